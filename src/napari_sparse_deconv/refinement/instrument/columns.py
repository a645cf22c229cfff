"""The offsets of a camera's columns, which are the same in every row and plane."""

import numpy as np
from scipy import linalg, ndimage

from napari_sparse_deconv.image.detector.noise import MEDIAN_SQUARE, SIGNIFICANT
from napari_sparse_deconv.image.image import Array, Shape

_BANDS = (4, 16)  # along z and y, so that most bands of a column are free of the specimen
_FEWEST_COLUMNS = 32
_AGREEMENT = 0.6  # the rank correlation between the upper and the lower half of the image
_WHITE = 0.7  # a pattern's finest detail over its coarser: no lens draws lines as sharp
_BROAD = 8  # columns. What changes more slowly may be light


class ColumnMeans:
    """Each column's mean in some bands of planes and rows, gathered from blocks of whole rows."""

    def __init__(self, shape: Shape) -> None:
        self._shape, self._bands = shape, tuple(map(min, _BANDS, shape))
        self._sums = np.zeros((*self._bands, shape[2]))
        self._counts = np.zeros((*self._bands, 1))

    def add(self, counts: Array, origin: Shape) -> None:
        rows = (np.arange(counts.shape[1]) + origin[1]) * self._bands[1] // self._shape[1]
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        for z, plane in enumerate(counts, origin[0]):
            band = z * self._bands[0] // self._shape[0], rows[firsts]
            with np.errstate(invalid="ignore"):
                self._sums[band] += np.add.reduceat(plane, firsts, dtype=np.float64)
            self._counts[band] += np.diff(firsts, append=len(rows))[:, np.newaxis]

    @property
    def means(self) -> Array:
        return self._sums / self._counts


def column_offsets(means: Array) -> Array | None:
    """From `ColumnMeans.means`. None unless both halves of the image clearly show the same."""
    half, width = means.shape[1] // 2, means.shape[2]
    if half < 2 or width < _FEWEST_COLUMNS:
        return None
    steps = np.diff(np.where(np.isfinite(means), means, np.nan))
    steps[ndimage.binary_opening(steps == 0, np.ones((1, 1, 3), bool))] = np.nan  # a mask
    upper, lower = (np.diff(_shared(part)[0], 3) for part in (steps[:, :half], steps[:, half:]))
    step, error = _shared(steps)
    if not (upper.any() and lower.any()):
        return None
    agreement = np.corrcoef(upper.argsort().argsort(), lower.argsort().argsort())[0, 1]
    # The differences of neighbours overlap, so a third of them are independent.
    if agreement < max(_AGREEMENT, (SIGNIFICANT + 1) / (width / 3 + SIGNIFICANT**3) ** 0.5):
        return None
    finest, coarser = (np.median(np.diff(step, n) ** 2) / k for n, k in ((3, 70), (1, 6)))
    if not finest > _WHITE**2 * coarser > 0:
        return None
    variance = finest / MEDIAN_SQUARE
    # The most probable white pattern, given steps that are known only so well.
    weights = 1 / (error**2 + variance / _BROAD**2)
    pull = -np.diff(np.pad(weights * step, 1))
    matrix = [np.pad(-weights, (1, 0)), np.pad(weights, (1, 0)) + np.pad(weights, (0, 1))]
    offsets = linalg.solveh_banded(np.add(matrix, [[0], [1 / variance]]), pull)
    offsets -= ndimage.gaussian_filter1d(offsets, _BROAD)
    # The slow rest shows in the darkest bands, unless light makes it larger than such a pattern's.
    bands = np.sort(means.reshape(-1, width) - offsets, axis=0)
    darkest = ndimage.gaussian_filter1d(bands[: len(bands) // 2].mean(axis=0), 1)
    is_pattern = darkest.var() < variance / _BROAD + np.median(error) ** 2
    return offsets + darkest - darkest.mean() if is_pattern else offsets


def _shared(steps: Array) -> tuple[Array, Array]:
    """The step from each column to the next that the bands share, and its standard error.

    A band counts for less where it strays from the others, as it does on the specimen.
    """
    steps = np.ma.masked_invalid(steps.reshape(-1, steps.shape[-1]))
    misses = (steps - np.ma.median(steps, axis=0)).filled(0) ** 2
    scatter = np.maximum(ndimage.uniform_filter1d(misses, _BROAD + 1), np.median(misses))
    weights = ~np.ma.getmaskarray(steps) / (scatter + 1e-9 * misses.mean() + 1e-30)
    total = weights.sum(axis=0) + 1e-30
    return (weights * steps.filled(0)).sum(axis=0) / total, total**-0.5
