"""What is left of the background: a surface too smooth to be taken for a point."""

import numpy as np

from napari_sparse_deconv.image.image import Array, Shape

_MOST_INTERVALS = 16
_SHORTEST_INTERVAL = 32  # voxels
_CORES_PER_INTERVAL = 2


class Baseline:
    """Bilinear between knots in y and x, and the same in every plane. A small image gets a level.

    A point's column adds up many voxels, so an error of a tenth of the noise in the background
    would shift every amplitude by about its own standard error.
    """

    def __init__(self, weights: Array, core_shape: Shape) -> None:
        self._weights = weights
        self.norm = float(np.sqrt(weights.sum(dtype=np.float64))) or 1.0  # of a flat one
        self._rows, self._columns = (
            _hats(size, max(_SHORTEST_INTERVAL, _CORES_PER_INTERVAL * core))
            for size, core in zip(weights.shape[1:], core_shape[1:], strict=True)
        )
        rows, columns = self._rows, self._columns
        along_x = np.einsum("yx,xb,xd->ybd", weights.sum(axis=0), columns, columns, optimize=True)
        normal = np.einsum("ya,yc,ybd->abcd", rows, rows, along_x, optimize=True)
        self.knots = rows.shape[1] * columns.shape[1]
        self._inverse = np.linalg.pinv(normal.reshape(self.knots, -1), 1e-10, hermitian=True)

    def under(self, volume: Array) -> Array:
        """The (y, x) surface that is nearest to `volume` in weighted least squares."""
        moments = self._rows.T @ np.einsum("zyx,zyx->yx", self._weights, volume) @ self._columns
        heights = (self._inverse @ moments.ravel()).reshape(moments.shape)
        return (self._rows @ heights @ self._columns.T).astype(np.float32)


def _hats(size: int, spacing: int) -> Array:
    """A column for each knot, falling from 1 there to 0 at its neighbours."""
    intervals = min(size // spacing, _MOST_INTERVALS)
    if intervals < 2:
        return np.ones((size, 1))
    places = np.linspace(0, intervals, size)[:, np.newaxis]
    return np.maximum(1 - np.abs(places - np.arange(intervals + 1)), 0)
