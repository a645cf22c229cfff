"""The shift between two pictures of one specimen, by their correlation."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy
from scipy import fft, ndimage

from napari_sparse_deconv.image.image import Array, Shape

_SMOOTHINGS = (1.0, 2.0, 4.0)  # sigmas in pixels. Dim images need more, and sharp ones less
_GLOW = 3.0  # times that: what is broader is haze or uneven light, and marks no place
_BLOCKS = 6  # along y and x, whose disagreement gives the error
_RIM = (1, 10, 10)  # voxels, in which the filters see the mirrored edge, which stays where it is
_FEWEST_PLANES = 4  # fewer show no shift along z
_FARTHEST = 0.4  # of the volume's sides
_SIGNIFICANT = 4.0  # times the correlation that chance gives
_UNRIVALLED = 1.3  # times the next peak: any two spots match under some shift
_MOST_CLIMBED = 8  # voxels


class Match(NamedTuple):
    """What lies at p in the fixed volume lies at p + `shift` in the moving one, in voxels."""

    shift: Array
    correlation: float
    error: float  # the standard error along the least certain axis


def detail_of(counts: Array, smoothing: float, kernel: Array | None = None) -> Array:
    """A volume without its noise, hot pixels and glow, and blurred by a further `kernel`."""
    volume, known = counts.astype(np.float32), np.isfinite(counts)
    volume[~known] = np.median(volume[known]) if known.any() else 0
    around = np.array([[[0, 1, 0], [1, 0, 1], [0, 1, 0]]], bool)
    volume = np.minimum(volume, ndimage.maximum_filter(volume, footprint=around, mode="mirror"))
    volume -= volume.mean()
    if kernel is not None:
        padded = np.pad(volume, [((n - 1) // 2, n // 2) for n in kernel.shape], "symmetric")
        volume = scipy.signal.fftconvolve(padded, kernel, "valid")
    volume = ndimage.gaussian_filter(volume, (0.7 * smoothing**0.5, smoothing, smoothing))
    return volume - ndimage.gaussian_filter(volume, _GLOW * smoothing, axes=(1, 2))


def best_smoothing(
    volumes: Sequence[Array], kernels: Sequence[Array | None] = (None, None)
) -> float:
    """That with which the shift between two volumes of counts is most certain."""

    def error(smoothing: float) -> float:
        match = register(*map(detail_of, volumes, (smoothing, smoothing), kernels))
        return match.error if match else math.inf

    return min(_SMOOTHINGS, key=error)


def register(fixed: Array, moving: Array) -> Match | None:
    """For the `detail_of` two volumes of one shape. None unless one shift clearly fits best."""
    reach = (_FARTHEST * np.array(fixed.shape)).astype(int) * (len(fixed) >= _FEWEST_PLANES, 1, 1)
    grid = [fft.next_fast_len(int(size), True) for size in fixed.shape + reach]
    every = fft.irfftn(fft.rfftn(moving, grid) * fft.rfftn(fixed, grid).conj(), grid)
    by_chance = np.sqrt(np.sum(np.square(every, dtype=np.float64)) / fixed.size)
    near = every[np.ix_(*(np.arange(-far, far + 1) for far in reach))]
    *_, rival, best = 0, *np.sort(near[near == ndimage.maximum_filter(near, 5)])
    if best <= max(_SIGNIFICANT * by_chance, _UNRIVALLED * rival):
        return None
    start = np.unravel_index(near.argmax(), near.shape) - reach
    return refined(fixed, moving, start, tuple(slice(0, size) for size in fixed.shape))


def refined(fixed: Array, moving: Array, start: Array, box: tuple[slice, ...]) -> Match | None:
    """The nearest peak of the correlation of a `box`, between voxels. None if there is none."""
    free = np.array([len(fixed) >= _FEWEST_PLANES, *np.greater(fixed.shape[1:], 2)])
    steps, at = np.eye(3, dtype=int)[free], np.rint(start).astype(int)
    rim = np.minimum(_RIM, np.array(fixed.shape) // 8)
    for _ in range(_MOST_CLIMBED):
        # One window serves every shift, or the overlap's size would favour the smaller ones.
        low = np.maximum([span.start for span in box], rim + np.maximum(free - at, 0))
        high = np.minimum([span.stop for span in box], fixed.shape - rim - np.maximum(at + free, 0))
        if (high <= low).any():
            return None
        own = _unit(fixed, low, high)

        def score(step: Array | int, own: Array = own, low: Array = low + at) -> float:
            return float(np.vdot(own, _unit(moving, low + step, low + step + own.shape)))

        middle, sides = score(0), np.array([(score(step), score(-step)) for step in steps])
        if sides.max() <= middle:
            break
        axis, side = np.unravel_index(sides.argmax(), sides.shape)
        at = at + steps[axis] * (1 - 2 * side)
    else:
        return None
    curvature = np.diag(2 * middle - sides.sum(axis=1))
    for i, j in combinations(range(len(steps)), 2):
        both, across = steps[i] + steps[j], steps[i] - steps[j]
        twist = score(across) + score(-across) - score(both) - score(-both)
        curvature[i, j] = curvature[j, i] = twist / 4
    if middle <= 0 or np.linalg.eigvalsh(curvature).min() <= 0:
        return None
    step = np.linalg.solve(curvature, (sides[:, 0] - sides[:, 1]) / 2)
    moved = [_unit(moving, low + at + by, high + at + by) for by in (0, *steps, *-steps)]
    slopes = (np.array(moved[1 : len(steps) + 1]) - moved[len(steps) + 1 :]) / 2
    pulls = (slopes * (own - middle * (moved[0] + np.tensordot(step, slopes, 1)))).sum(axis=1)
    for along, size in enumerate(own.shape[1:], 1):
        pulls = np.add.reduceat(pulls, range(0, size, math.ceil(size / _BLOCKS)), along)
    errors = np.linalg.norm(np.linalg.solve(curvature, pulls.reshape(len(steps), -1)), axis=1)
    return Match(at + step.clip(-1, 1) @ steps, middle, float(errors.max()))


def _unit(volume: Array, low: Array | Shape, high: Array) -> Array:
    window = volume[tuple(map(slice, low, high))].astype(np.float64)
    window -= window.mean()
    return window / (np.linalg.norm(window) or 1)
