"""A result's check of itself: blurred again, it should differ from the image only by noise."""

import math
from itertools import product

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.stopping import Discrepancy, RunToEnd
from napari_sparse_deconv.image.blocks import block_means
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.resampling import binned
from napari_sparse_deconv.pipeline.results import Step

_BLOCK = (2, 6, 6)  # about two widths of a PSF, over which neighbours' noise is independent
_BORDER = (1, 4, 4)  # voxels, whose light comes largely from outside the image
_FEWEST_BLOCKS = 30  # fewer differ twofold by chance
_LIT = 0.1  # of the brightest blocks
_ROUNDING = 1e-6  # of the noise's variance: all that is left of an image without noise
# The residuals' structure over that of noise, and the miss as a share of the image's contrast.
# Good results are mostly below 1.5. Through a flawed lens they reach 7, but miss little.
_MISFITS = ((3.5, 0.035), (4.5, 0.025))
_PART, _LOST_DETAIL = (
    10,
    ((4.5, 0.25),),
)  # blocks along a part's side; parts are many, so a wider miss
_SIGNIFICANT = 5.0  # noise deviations
_BY_CHANCE = 3.0  # noise deviations, which the brightest of 27 dark blocks seldom reaches
_NEXT_TO_NONE = 0.01  # of the brightest block's light
_TOTAL_TOLERANCE = 0.1  # of the image's light above the background
_ESCAPE_TOLERANCE = 3.0  # times the light that crosses the edges of an even specimen
_STILL_CHANGING = 0.02  # in one iteration, which is plain to see


def check(step: Step, *, was_cut_short: bool = False) -> Array:
    """Raise the doubts about a result. `was_cut_short` is for one not ended by its own rule.

    Returns the (z, y, x) residuals in noise deviations, with 0 where a voxel was left out.
    """
    assert step.solver is not None
    problem, iterate = step.solver
    expected = iterate.expected() if iterate.expected else problem.expected(iterate.estimate)
    expected = np.maximum(expected, np.float32(problem.background))
    residuals = problem.photons - expected
    residuals /= np.sqrt(expected)
    signal = np.subtract(expected, problem.background, out=expected)
    if was_cut_short and _is_unfinished(step):
        warn(
            f"The run had not converged: the picture still changed by {step.record.change:.1%} "
            "in its last iteration. Leave Iterations blank, and let it finish.",
            "cut-short",
        )
    elif not _is_within_noise(step):
        _check_misfit(residuals, signal, problem.background)
    gain = step.settings.camera.gain * problem.model.unit
    _check_dark_regions(problem, step.volume, gain)
    _check_total(problem, step.volume, gain)
    return np.nan_to_num(residuals, copy=False)


def _is_within_noise(step: Step) -> bool:
    """Such a method stops as soon as it can, and leaves bright structures for last."""
    return isinstance(step.settings.method.stopping_rule(), Discrepancy) and step.record.misfit <= 1


def _is_unfinished(step: Step) -> bool:
    if _is_within_noise(step):
        return False
    rule = step.settings.method.stopping_rule()
    is_one_step = isinstance(rule, RunToEnd) and step.record.iteration == 1
    return not is_one_step and step.record.change > _STILL_CHANGING


def _check_misfit(residuals: Array, signal: Array, background: float) -> None:
    """Of the whole, and then of each part, since a bright neighbour would hide a part's."""
    inner = tuple(
        slice(edge, size - edge) if size > 8 * edge else slice(None)
        for size, edge in zip(residuals.shape, _BORDER, strict=True)
    )
    residuals, block = residuals[inner], _block_in(residuals[inner].shape)
    means, squares, light = (
        block_means(v, block) for v in (residuals, residuals**2, signal[inner])
    )
    if math.prod(block) == 1:
        return
    blocks = np.stack([means, (squares - means**2) / (math.prod(block) - 1), light])
    if _has_structure(blocks, background, _MISFITS):
        warn(
            "The PSF may not fit: blurred again, the result misses the image by more than noise, "
            "so it may be worse than the raw image. Check the kind of microscope, the optics and "
            "the voxel size, or calibrate from beads. Too smooth a setting does this too.",
            "psf-misfit",
        )
        return
    for y, x in product(*(range(0, size, _PART) for size in means.shape[1:])):
        if _has_structure(blocks[..., y : y + _PART, x : x + _PART], background, _LOST_DETAIL):
            warn(
                "A part of the image has detail that the result lacks: it was smoothed away. "
                "Compare the result with the raw image, and try a sharper setting.",
                "smoothed-away",
            )
            return


def _has_structure(
    blocks: Array, background: float, limits: tuple[tuple[float, float], ...]
) -> bool:
    """Whether neighbouring residuals agree more than noise does, and by enough to matter.

    Each block has its residuals' mean, the variance of that, and its light. The variance is from
    their own scatter, so that a wrong gain does not count. The lit blocks are also judged alone,
    since a large empty field would hide them.
    """
    means, noise, light = blocks[:, np.isfinite(blocks[0])].astype(np.float64)
    if len(means) < _FEWEST_BLOCKS:
        return False
    shared = (means - np.median(means)) ** 2  # a background that is off shifts them all alike
    lit = light >= min(_LIT * np.quantile(light, 0.999), np.sort(light)[-_FEWEST_BLOCKS])
    for chosen in (lit, np.ones_like(lit)):
        by_chance = max(noise[chosen].mean(), _ROUNDING)
        missed = np.sum((shared[chosen] - by_chance) * (light[chosen] + background))
        structure, contrast = shared[chosen].mean() / by_chance, light.var() * light.size
        if any(structure > times and missed > share**2 * contrast for times, share in limits):
            return True
    return False


def _check_dark_regions(problem: Problem, volume: Array, gain: float) -> None:
    """Restoring moves light toward its source, and never to where the image has none around."""
    block = _block_in(problem.shape)
    seen = binned(problem.photons, block) - np.float32(problem.background)
    noise = _BY_CHANCE * math.sqrt(problem.background / math.prod(block))
    around = ndimage.maximum_filter(np.nan_to_num(seen, nan=np.inf), 3)
    is_dark = around < max(noise, _NEXT_TO_NONE * np.nanmax(seen))
    restored = binned(volume, block) / np.float32(gain)
    least = max(_LIT * restored.max(), _SIGNIFICANT * math.sqrt(problem.background), problem.level)
    if np.any(restored[is_dark] > least):
        warn(
            "The result has light where the image has none, so some of its structures are not "
            'real. Check the PSF, or use the method "auto".',
            "light-invented",
        )


def _check_total(problem: Problem, volume: Array, gain: float) -> None:
    valid = np.isfinite(problem.photons)
    measured = float(problem.photons.sum(dtype=np.float64, where=valid))
    seen = measured - problem.count * problem.background
    if seen <= _SIGNIFICANT * math.sqrt(abs(measured)):
        return
    excess = float(volume.sum(dtype=np.float64, where=valid)) / gain - seen
    kept = _share_kept(problem.model.kernel, problem.shape)
    tolerance = max(_TOTAL_TOLERANCE, _ESCAPE_TOLERANCE * (1 / kept - 1))
    if excess < 0:  # what enters from outside is at most all that there is
        tolerance = max(_TOTAL_TOLERANCE, tolerance / (1 + tolerance))
    # A tile or time point that is nearly empty is held against the light of the whole.
    if abs(excess) > tolerance * max(seen, problem.level * problem.count):
        cause = (
            "Noise in a faint image adds a floor of light."
            if excess > 0
            else "Faint or diffuse light was taken for background."
        )
        warn(
            f"The result holds {1 + excess / seen:.0%} of the image's light above the background. "
            f"{cause} Measure total intensities on the raw image.",
            "light-total",
        )


def _share_kept(kernel: Array, shape: Shape) -> float:
    """Of the light of a specimen that fills the image evenly, the share that lands within it."""
    kept, total = 1.0, float(kernel.sum())
    for axis, size in enumerate(shape):
        profile = kernel.sum(axis=tuple({0, 1, 2} - {axis})) / total
        distances = np.abs(np.arange(len(profile)) - len(profile) // 2)
        kept *= float(profile @ np.maximum(1 - distances / size, 0))
    return kept


def _block_in(shape: Shape) -> Shape:
    return tuple(map(min, _BLOCK, shape))
