"""A result's check of itself: blurred again, it should differ from the image only by noise."""

from dataclasses import dataclass

import numpy as np

from napari_sparse_deconv.estimators.stopping import Discrepancy, RunToEnd
from napari_sparse_deconv.image.camera import block_means
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.pipeline.volume import Frame

_BLOCK = (1, 3, 3)
_FEWEST_BLOCKS = 50
_BRIGHTEST = 0.05
_MOST_STRUCTURE = 2.0  # times that of the residuals in the dark
_HARMLESS = 0.03  # of the signal
_STILL_CHANGING = 0.02


@dataclass(frozen=True)
class Check:
    """`residuals` are (z, y, x), in noise deviations, and 0 where a voxel was left out."""

    residuals: Array
    warnings: tuple[str, ...]


def check(frame: Frame, *, was_cut_short: bool = False) -> Check:
    """`was_cut_short` is for a run that did not end by its own rule."""
    problem = frame.problem
    expected = np.maximum(frame.expected(), np.float32(problem.background))
    residuals = problem.photons - expected
    residuals /= np.sqrt(expected)
    signal = np.subtract(expected, problem.background, out=expected)
    warnings = []
    if was_cut_short and _is_unfinished(frame):
        warnings.append(
            f"The run had not converged: the picture still changed by {frame.record.change:.1%} "
            "in its last iteration. Leave Iterations blank, and let it finish."
        )
    elif _has_structure(residuals, signal, problem.background):
        warnings.append(
            "The PSF may not fit: blurred again, the result misses the image's bright structures "
            "by more than noise. Check the optics and the voxel size, or calibrate from beads. "
            "Too smooth a setting does this too."
        )
    return Check(np.nan_to_num(residuals, copy=False), tuple(warnings))


def _is_unfinished(frame: Frame) -> bool:
    rule = frame.settings.method.stopping_rule()
    if isinstance(rule, Discrepancy) and frame.record.misfit <= 1:
        return False
    is_one_step = isinstance(rule, RunToEnd) and frame.record.iteration == 1
    return not is_one_step and frame.record.change > _STILL_CHANGING


def _has_structure(residuals: Array, signal: Array, background: float) -> bool:
    """Whether neighbouring residuals agree more where it is bright than where it is dark.

    A ratio of ratios, so that neither a wrong gain nor noise shared by neighbours counts.
    """
    means, squares, light = (block_means(v, _BLOCK) for v in (residuals, residuals**2, signal))
    usable = np.isfinite(means)
    means, light = means[usable], light[usable]
    scatter = squares[usable] - means**2
    if means.size * _BRIGHTEST < _FEWEST_BLOCKS:
        return False
    middle, top = np.quantile(light, (0.25, 1 - _BRIGHTEST))
    bright, dark = light >= top, light <= middle
    # About their own mean, since a wrong PSF or background shifts the residuals in the dark too.
    expected = scatter[bright].mean() * means[dark].var()
    shared = np.mean(means[bright] ** 2) * scatter[dark].mean()
    missed = np.sum(means[bright] ** 2 * (light[bright] + background))
    return bool(
        shared > _MOST_STRUCTURE * expected and missed > _HARMLESS**2 * np.sum(light[bright] ** 2)
    )
