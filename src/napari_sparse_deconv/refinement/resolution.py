"""The finest detail that an image's data hold, across and along z.

It is the shortest period at which the raw image has more power than its noise explains. No
restoration enters it, so no sharpening can raise it. The threshold, a signal of a third of the
noise, is where the Fourier ring correlation of two halves of the light falls to the usual 1/7.
"""

import math

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.fourier import Fourier, frequencies, wrapped

_VOXELS = 2**19  # of the busiest part: empty field adds noise, and no detail
_SIGNAL = 1 / 3  # of the noise's power
_SURE = 3.0  # standard errors above the noise, since the finest of many bins is taken
_TAPERED = 0.5  # of each side, so that the edges of the image do not pass for detail
_MOST_BINS = (10, 20)  # along z and across
_LEAST_SIDE = 8  # voxels
_STRONG = 10  # times the noise, where the specimen's own power is plain to see
_SLACK = 4  # times that power, which a specimen may have at a higher frequency


def resolution_of(problem: Problem) -> dict[str, float]:
    """The period under "XY" and under "Z", in the units of the model's sides, if there is one."""
    part = problem.busiest_part(_VOXELS)
    if min(part.shape[1:]) < _LEAST_SIDE:
        return {}
    ratio, passed, error, centres = _spectra(part)
    # Flicker, a camera's pattern and earlier processing add power where the PSF lets none through.
    if (is_strong := ratio > min(_STRONG, ratio.max() / 2)).any():
        specimen = np.median((ratio - 1)[is_strong] / passed[is_strong])
        ratio = np.minimum(ratio, 1 + _SLACK * max(specimen, 0) * passed)
    margin = np.log(np.maximum(ratio, 1e-3)) - np.maximum(math.log1p(_SIGNAL), _SURE * error)
    if margin.max() < math.log(2):  # chance may lift one bin over the threshold, but not so far
        return {}
    patches, _ = ndimage.label(margin > 0)
    margin[(patches != patches.flat[margin.argmax()]) & (margin > 0)] = -1e-6
    periods = {"XY": 1 / _reach(margin, centres[1], 0.5 / max(part.model.sides[1:]))}
    if part.shape[0] >= _LEAST_SIDE:
        periods["Z"] = 1 / _reach(margin.T, centres[0], 0.5 / part.model.sides[0])
    return {axes: float(f"{period:.3g}") for axes, period in periods.items()}


def _spectra(part: Problem) -> tuple[Array, Array, Array, tuple[Array, Array]]:
    """By axial and lateral frequency: the power over the noise's, and what the PSF lets through.

    Also the relative standard error of the first, and the bins' frequencies.
    """
    model, photons, shape = part.model, _filled(part.photons), part.shape
    window = _window(shape)
    light = model.evened(photons - np.float32(part.background))
    light = (light - np.float32(np.average(light, weights=window))) * window
    variance = max(float(np.average(photons, weights=window**2)), part.background)
    noise = variance * np.sum(window**2, dtype=np.float64)
    kernel = model.within(tuple(size // 2 for size in shape)).kernel
    z, y, x = (
        np.abs(k) / (2 * np.pi * d) for k, d in zip(frequencies(shape), model.sides, strict=True)
    )
    counts = (min(_MOST_BINS[0], (shape[0] + 1) // 2), min(_MOST_BINS[1], min(shape[1:]) // 2))
    steps = 0.5 / model.sides[0] / counts[0], 0.5 / max(model.sides[1:]) / counts[1]
    rows, columns = (
        np.rint(z / steps[0]).astype(int),
        np.rint(np.hypot(y, x) / steps[1]).astype(int),
    )
    grid = (int(rows.max()) + 1, counts[1] + 2)  # the last column gathers the corners
    bins = (rows * grid[1] + columns.clip(0, grid[1] - 1)).ravel()

    def means(volume: Array) -> Array:
        power = np.abs(Fourier(shape).forward(volume)).ravel().astype(np.float64) ** 2
        return (np.bincount(bins, power, math.prod(grid)) / sizes).reshape(grid)[:, :-1]

    sizes = np.bincount(bins, minlength=math.prod(grid)).clip(1)
    tapered = kernel * _window(kernel.shape)  # an abrupt end would leak too
    overlap = np.mean(window**4) / np.mean(window**2) ** 2  # so many frequencies are worth one
    error = np.sqrt(overlap / sizes)
    centres = steps[0] * np.arange(grid[0]), steps[1] * np.arange(grid[1] - 1)
    passed = means(wrapped(tapered, shape)) + 1e-30
    return means(light) / noise, passed, error.reshape(grid)[:, :-1], centres


def _reach(margin: Array, centres: Array, nyquist: float) -> float:
    """The highest frequency, along the rows, at which the margin falls through zero."""
    last = int(np.flatnonzero((margin > 0).any(axis=0))[-1])
    if last + 1 == len(centres):
        return nyquist
    inside, outside = margin[margin[:, last] > 0, last : last + 2].T
    share = float(np.max(inside / (inside - outside)))
    return float(centres[last] + share * (centres[1] - centres[0]))


def _window(shape: tuple[int, ...]) -> Array:
    depths = (
        np.minimum(np.arange(size) + 1, size - np.arange(size)) / (size + 1) for size in shape
    )
    z, y, x = np.ix_(
        *(np.sin(np.pi * np.minimum(d / _TAPERED, 0.5), dtype="f4") ** 2 for d in depths)
    )
    return z * y * x


def _filled(photons: Array) -> Array:
    """A voxel that is left out takes its neighbours' mean, since a hole would pass for detail."""
    if (known := np.isfinite(photons)).all():
        return photons
    usual, zeroed = np.mean(photons[known]) if known.any() else 0, np.where(known, photons, 0)
    total, weight = (
        ndimage.gaussian_filter(v.astype(np.float32), (0, 1, 1)) for v in (zeroed, known)
    )
    return np.where(known, photons, (total + 1e-4 * usual) / (weight + 1e-4)).astype(np.float32)
