"""Planes, and rows within them, whose pictures lie a little off."""

from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.blur import Operator


class Shifts:
    """Moves each plane by its (y, x) `shifts`, and its odd rows by `lag` beyond its even ones.

    Where rows were binned, `first_row` is None, and each holds both. Edges are held.
    """

    def __init__(self, shape: Shape, shifts: Array | None, lag: float, first_row: int | None):
        self._planes = []
        for down, along in np.zeros((shape[0], 2)) if shifts is None else shifts:
            even, odd = (_moving(shape[2], along + side * lag / 2) for side in (-1, 1))
            if first_row is None:
                even = odd = (even + odd) / 2
            rows = (odd, even) if (first_row or 0) % 2 else (even, odd)
            self._planes.append([_moving(shape[1], down), *rows])

    def apply(self, image: Array) -> Array:
        """In place."""
        for plane, (down, *rows) in zip(image, self._planes, strict=True):
            moved = down @ plane
            for first, along in enumerate(rows):
                plane[first::2] = (along @ moved[first::2].T).T
        return image

    def adjoint(self, image: Array) -> Array:
        out = np.empty_like(image)
        for plane, target, (down, *rows) in zip(image, out, self._planes, strict=True):
            for first, along in enumerate(rows):
                target[first::2] = (along.T @ plane[first::2].T).T
            target[:] = down.T @ target
        return out


class PlaneShifts:
    """Another operator, with its image moved."""

    def __init__(self, inner: Operator, shifts: Shifts) -> None:
        self.grid, self.shape, self.view = inner.grid, inner.shape, inner.view
        self._inner, self._shifts = inner, shifts

    def __call__(self, volume: Array, out: Array | None = None) -> Array:
        return self._shifts.apply(self._inner(volume, out))

    def adjoint(self, image: Array, out: Array | None = None) -> Array:
        return self._inner.adjoint(self._shifts.adjoint(image), out)

    def squared(self) -> "PlaneShifts":
        """Exact for whole pixels. Between them, the square of a smooth PSF moves as it does."""
        squared = copy(self)
        squared._inner = self._inner.squared()
        return squared


def _moving(size: int, by: float) -> Any:
    """The matrix of Keys's cubic interpolation, which moves a line without blurring it."""
    taps = np.floor(-by) + np.arange(-1, 3)
    d = np.abs(taps + by)
    weights = np.where(d <= 1, (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)
    sources = np.add.outer(np.arange(size), taps.astype(int)).clip(0, size - 1)
    values = np.tile(weights.astype(np.float32), size)
    return sparse.csr_array((values, sources.ravel(), np.arange(size + 1) * 4), (size, size))
