"""`gm-grid`: the sparse mixture on a digital dictionary, as Samuylov et al. fit it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy

from napari_sparse_deconv.calibration.beads.patches import Patches, Placement
from napari_sparse_deconv.calibration.evidence import BeadEvidence
from napari_sparse_deconv.calibration.fits.candidate import Candidate
from napari_sparse_deconv.calibration.fits.kernels import FLAT, Kernels, shares
from napari_sparse_deconv.calibration.fits.split_bregman import SplitBregman
from napari_sparse_deconv.calibration.scoring import FAINTEST, deviance
from napari_sparse_deconv.calibration.settings import CalibrationSettings
from napari_sparse_deconv.image.blocks import along_axes
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.psf.gaussian import FWHM_PER_SIGMA
from napari_sparse_deconv.psf.mixture import MOST_KERNELS

_REACH = np.array([5, 12, 12])  # of the dictionary, in FWHM
_FIRST_ITERATIONS, _LATER_ITERATIONS = 120, 60  # later fits start from the one before
_WEAKEST = 0.05


def sweep_dictionary(evidence: BeadEvidence, settings: CalibrationSettings) -> Iterator[Candidate]:
    """A mixture for each strength, or each pair of them, from sparse to rich."""
    patches, survey, average = evidence.patches, evidence.survey, evidence.average
    field, own = patches.field, survey.placement
    reach = np.ceil(_REACH * field.spots.fwhm).astype(int)
    low = np.maximum(np.array(average.centre) - reach, 0)
    region = tuple(map(slice, low, np.array(average.centre) + reach + 1))
    beads = len(patches.beads)
    background = max(beads * average.background, 0.01)
    photons = np.maximum(beads * average.data[region] + background, FAINTEST)
    sizes = _kernel_sizes(patches, evidence.single, settings)
    blurs = [list(map(_blur_matrix, photons.shape, sigmas)) for sigmas in sizes]
    # The paper's threshold: a kernel's peak must rise above what the background's noise reaches.
    noise = scipy.stats.poisson.ppf(0.99, background) - background if background < 1e9 else 0
    floor = max(noise, 1e-3 * (photons.max() - background))
    least = [floor / math.prod(matrix.max() for matrix in blur) for blur in blurs]
    emptying = [along_axes(blur, photons / background - 1).max() for blur in blurs]  # strengths
    solver, found = SplitBregman(photons, background, sizes), False
    for strengths in _strengths(settings, photons.max() / background):
        if all(np.greater_equal(strengths, emptying)):
            continue
        sparse = solver.solve(strengths, _LATER_ITERATIONS if found else _FIRST_ITERATIONS)
        least_now = [weight / (1 + s) for weight, s in zip(least, strengths, strict=True)]
        weights = _supported(np.stack(sparse), least_now, settings.max_kernels or MOST_KERNELS)
        if not weights.any():
            continue
        weights = _debiased(weights, blurs, photons, background)
        size, *where = np.nonzero(weights)
        centres = np.transpose(where) + low - average.centre
        total = float(weights.sum(dtype=np.float64))
        kernels = Kernels(weights[weights > 0] / total, centres.astype(float), sizes[size])
        scale = total / own.photons[patches.beads].sum()
        placement = Placement(own.positions + survey.centre, own.photons * scale, own.backgrounds)
        selected = tuple(centres[size == which] for which in range(len(sizes)))
        found = True
        candidate = Candidate.of_mixture(patches, kernels, placement)
        yield replace(candidate, selected=selected)
    if not found:
        raise InputError("No kernel is left at this strength. Lower it.", "strength")


def _kernel_sizes(patches: Patches, gaussian: Candidate, settings: CalibrationSettings) -> Array:
    """A row of sigmas for each dictionary: the single Gaussian's, shrunk."""
    field = patches.field
    assert isinstance(gaussian.light, Kernels)
    wide, core = gaussian.light.sigmas[0], field.spots.fwhm / FWHM_PER_SIGMA
    usual = math.ceil(1.1 * (wide / core)[1:].max())
    shrinks = [settings.shrink or usual, *filter(None, [settings.second_shrink])]
    least = np.sqrt(field.bead_variance + (core / 4) ** 2)
    sizes = np.maximum(wide / np.array(shrinks)[:, np.newaxis], least)
    sizes[:, : 3 - field.ndim] = FLAT
    return sizes


def _strengths(settings: CalibrationSettings, contrast: float) -> list[tuple[float, ...]]:
    """A strength s keeps kernels only where the bead is over s times the background."""
    given = [settings.strength, *([settings.second_strength] if settings.second_shrink else [])]
    count = 4 if given == [None, None] else 8
    tried = np.geomspace(max(contrast / 25, 10 * _WEAKEST), _WEAKEST, count).tolist()
    return list(itertools.product(*(tried if value is None else [value] for value in given)))


def _blur_matrix(size: int, sigma: float) -> Array:
    return shares((np.arange(size + 1)[:, np.newaxis] - 0.5 - np.arange(size)) / sigma)


def _supported(weights: Array, least: Sequence[float], most_kernels: int) -> Array:
    """The weights above their dictionary's threshold: the heaviest, if those are too many."""
    flat = np.where(weights > np.reshape(least, (-1, 1, 1, 1)), weights, 0).ravel()
    kept = np.flatnonzero(flat)
    flat[kept[np.argsort(-flat[kept])[most_kernels:]]] = 0
    return flat.reshape(weights.shape)


def _debiased(
    weights: Array, blurs: Sequence[Sequence[Array]], photons: Array, background: float
) -> Array:
    """The maximum-likelihood weights on the same support, by L-BFGS-B."""
    support = weights > 0

    def spread(values: Array) -> Array:
        full = np.zeros(weights.shape, np.float32)
        full[support] = values
        return full

    def gathered(volume: Array, power: int = 1) -> Array:
        return np.stack([along_axes([m**power for m in blur], volume) for blur in blurs])[support]

    # In units of each weight's standard error, the problem is far better conditioned.
    units = gathered(1 / np.maximum(photons, background), 2).astype(float) ** -0.5

    def objective(scaled: Array) -> tuple[float, Array]:
        images = list(map(along_axes, blurs, spread(scaled * units)))
        expected = np.sum(images, axis=0) + np.float32(background)
        return deviance(photons, expected), gathered(1 - photons / expected) * units

    best = scipy.optimize.minimize(
        objective,
        weights[support] / units,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(0, np.inf),
        options={"maxiter": 60, "ftol": 1e-6},
    )
    return spread(best.x * units) if best.x.any() else weights
