"""A Gaussian of any tilt, fitted to a peak by least squares, and `sg-peak`. Lengths are voxels."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from napari_sparse_deconv.calibration.beads.patches import Patches
from napari_sparse_deconv.calibration.beads.peaks import window_around
from napari_sparse_deconv.calibration.fits.average import Average
from napari_sparse_deconv.calibration.fits.candidate import Candidate
from napari_sparse_deconv.calibration.fits.kernels import FLAT, Kernels
from napari_sparse_deconv.calibration.scoring import Derivatives, descend
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.psf.gaussian import FWHM_PER_SIGMA

VOXEL_VARIANCE = 1 / 12  # what gathering light over a voxel adds
_REACH = 2.0  # FWHM around the peak
_TOP_MARGIN = 0.5  # variance added to the top's weights, so that coarse voxels still settle it
_LINE_WIDTH, _LINE_MARGIN = 0.3, 0.1  # of a profile, in sigmas; and likewise


@dataclass(frozen=True)
class Peak:
    """Along (z,) y, x. `errors` are the standard errors of the `profiles`, as shares of them."""

    height: float
    covariance: Array
    errors: Array
    profiles: Array  # the sigmas of the lines through the peak, fitted to those lines alone


def fit_peak(photons: Array, valid: Array, centre: Array, fwhm: Array, floor: float | None) -> Peak:
    """Without a `floor`, one is fitted too, and the Gaussian stands for the peak with its skirt.

    Above a known `floor` only the top counts.
    """
    window = window_around(centre, _REACH * fwhm + 1)
    is_thick = np.array(photons.shape) > 1
    sigmas = (fwhm / FWHM_PER_SIGMA)[is_thick]
    places = np.argwhere(valid[window]) + [side.start for side in window] - centre
    points, values = places[:, is_thick] / sigmas, photons[window][valid[window]].astype(float)
    ndim, level = len(sigmas), float(np.median(values)) if floor is None else floor
    height = max(float(values.max()) - level, 1e-9)
    rows, columns = np.triu_indices(ndim)
    is_diagonal = rows == columns

    def unpacked(parameters: Array) -> tuple[Array, Array]:
        precision = np.zeros((ndim, ndim))
        precision[rows, columns] = precision[columns, rows] = parameters[2 + ndim :]
        return points - parameters[2 : 2 + ndim], precision

    def model(parameters: Array) -> tuple[Array, Callable[[], Array]]:
        offsets, precision = unpacked(parameters)
        shape = _bell(offsets, precision)
        bell = parameters[0] * shape

        def slopes() -> Array:
            by_precision = -bell * (offsets[:, rows] * offsets[:, columns] / (1 + is_diagonal)).T
            by_floor = np.full_like(shape, floor is None)
            return np.vstack([shape, by_floor, bell * (offsets @ precision).T, by_precision])

        return (values - level) / height - bell - parameters[1], slopes

    def objective(parameters: Array) -> tuple[float, Derivatives]:
        residual, slopes = model(parameters)

        def derivatives() -> tuple[Array, Array]:
            jacobian = slopes()
            return -jacobian @ (weights * residual), (jacobian * weights) @ jacobian.T

        return float(weights @ residual**2) / 2, derivatives

    best, weights = np.array([0.9, 0, *np.zeros(ndim), *is_diagonal]), np.ones(len(values))
    low = np.array([0.01, -1, *[-3] * ndim, *np.where(is_diagonal, 0.03, -20)])
    high = np.array([3, 1, *[3] * ndim, *[20] * len(rows)])
    for turn in range(1 if floor is None else 3):
        if turn:
            offsets, precision = unpacked(best)
            wider = _inverse(precision) + np.diag(_TOP_MARGIN / sigmas**2)
            weights = _bell(offsets, np.linalg.inv(wider))
        best, _ = descend(objective, best, (low, high), np.full(len(best), 0.5), 20, 1e-4)
    covariance = _inverse(unpacked(best)[1]) * np.outer(sigmas, sigmas)
    # A lens's spot is no Gaussian: it lasts longer along z beside the axis than on it.
    offsets, precision = unpacked(best)
    aside = offsets**2 / (_LINE_WIDTH**2 / np.diag(precision) + _LINE_MARGIN / sigmas**2)
    weights = np.exp(np.maximum(aside - aside.sum(axis=1, keepdims=True), -100) / 2).sum(axis=1)
    weights *= _bell(offsets, precision / 3)
    is_free = np.array([True, False, *[False] * ndim, *is_diagonal])
    bounds = np.where(is_free, low, best), np.where(is_free, high, best)
    lines, _ = descend(objective, best, bounds, np.full(len(best), 0.5), 10, 1e-4)
    profiles = sigmas / np.sqrt(lines[2 + ndim :][is_diagonal])
    residual, slopes = model(lines)
    jacobian, variances = slopes()[is_free], (values - height * residual).clip(0) / height**2
    pulls = np.linalg.pinv((jacobian * weights) @ jacobian.T) @ (jacobian * weights)
    errors = np.sqrt(pulls**2 @ variances)[1:] / lines[2 + ndim :][is_diagonal] / 2
    return Peak(height * best[0], covariance, errors, profiles)


def narrowed(covariance: Array, variances: Array) -> Array:
    """Less a blur of these variances along the axes, but never to under a fifth of the width."""
    most = 0.96 * np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances))).min()
    return covariance - min(most, 1) * np.diag(variances)


def through_peak(covariance: Array) -> Array:
    """The sigma of the line through the peak along each axis. Tilt shortens them."""
    return np.asarray(np.diagonal(np.linalg.inv(covariance), 0, -2, -1) ** -0.5)


def fit_peak_gaussian(patches: Patches, survey: Candidate, average: Average) -> Candidate:
    """One Gaussian, with a width for each axis, for the peak of the mean bead."""
    field, own = patches.field, survey.placement
    everywhere, centre = np.ones(average.data.shape, bool), np.array(average.centre)
    peak = fit_peak(average.data, everywhere, centre, field.spots.fwhm, None)
    sigmas = through_peak(narrowed(peak.covariance, np.full(field.ndim, VOXEL_VARIANCE)))
    photons = peak.height * math.sqrt(np.linalg.det(2 * np.pi * peak.covariance))
    placement = replace(own, positions=own.positions + survey.centre)
    placement = placement.brightened(photons / own.photons[patches.beads].mean())
    kernel = Kernels(np.ones(1), np.zeros((1, 3)), np.array([[FLAT, *sigmas][-3:]]))
    return Candidate.of_mixture(patches, kernel, placement)


def _bell(offsets: Array, precision: Array) -> Array:
    return np.asarray(np.exp(-np.einsum("pa,pa->p", offsets @ precision, offsets).clip(0, 100) / 2))


def _inverse(precision: Array) -> Array:
    """A ridge with no end gets a finite length."""
    values, vectors = np.linalg.eigh(precision)
    return np.asarray(vectors / values.clip(0.01) @ vectors.T)
