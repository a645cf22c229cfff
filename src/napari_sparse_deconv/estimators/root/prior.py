"""What is believed of the specimen's square root. Another prior is another such class."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.differences import (
    Weights,
    axis_weights,
    laplacian,
    laplacian_row,
    laplacian_spectrum,
)
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.fourier import Fourier
from napari_sparse_deconv.operators.fusing import rowwise

# A voxel holds the specimen's mean, which is smoother than its value at a point. Where a line's
# curvature is white noise, second differences of its means have 11/20 of that noise's variance.
# This is the filter of three taps that keeps the same share.
_SIDE_TAP = (2 - math.sqrt(6 * 11 / 20 - 2)) / 6
_VOXEL_MEAN = (_SIDE_TAP, 1 - 2 * _SIDE_TAP, _SIDE_TAP)


@dataclass(frozen=True)
class RootPrior(ABC):
    """The energy |D root|^2 / 2, for a linear D. `weights` are 1 / side along z, y and x."""

    weights: Weights

    @classmethod
    def of(cls, model: ForwardModel, shape: Shape) -> Self:
        return cls(axis_weights(model.sides, shape))

    @property
    def dim_stiffness(self) -> float:
        """How many times `spectrum` holds where the specimen is dim. It only speeds the descent."""
        return 1.0

    def following(self, root: Array) -> Self:
        """The prior for specimens like this one, if it adapts."""
        return self

    @abstractmethod
    def apply(self, root: Array, out: Array) -> float:
        """out = D root. Returns its sum of squares."""

    @abstractmethod
    def add_adjoint(self, total: Array, factor: float, values: Array) -> None:
        """total += factor * D' values"""

    def spectrum(self, grid: Shape) -> Array:
        """The eigenvalues of D'D on a periodic grid, if D were everywhere as in the middle."""
        point, response = np.zeros((2, *grid), np.float32)
        point[tuple(side // 2 for side in grid)] = 1
        self.apply(point, response)
        return np.abs(Fourier(grid).forward(response)) ** 2

    def binned(self, block: Shape) -> Self:
        """For the means of blocks of voxels, so that a strength means the same."""
        return replace(self, weights=tuple(np.divide(self.weights, block, dtype=np.float32)))

    def draw(self, white_noise: Array, block: Shape = (1, 1, 1)) -> Array:
        """D root, as a prior of strength 1 would draw it, for the means of blocks of voxels."""
        for axis in np.flatnonzero(self.weights):
            if block[axis] == 1:
                white_noise = ndimage.correlate1d(white_noise, _VOXEL_MEAN, axis)
        return white_noise

    def draw_power(self, angles: list[Array]) -> Array:
        """The power of `draw` at these frequencies along z, y and x."""
        z, y, x = (1 - 2 * _SIDE_TAP * (1 - np.cos(angle)) for angle in angles)
        return (z * y * x) ** 2


class LaplacianPrior(RootPrior):
    """D is the Laplacian with mirrored edges."""

    def apply(self, root: Array, out: Array) -> float:
        return laplacian(root, self.weights, out)

    def add_adjoint(self, total: Array, factor: float, values: Array) -> None:
        _add_laplacian(total, float(factor), values, self.weights)

    def spectrum(self, grid: Shape) -> Array:
        return laplacian_spectrum(grid, self.weights) ** 2


@rowwise
def _add_laplacian(
    first: int, last: int, total: Array, factor: float, volume: Array, weights: Weights
) -> None:
    line = np.empty(total.shape[2], np.float32)
    for row in range(first, last):
        z, y = divmod(row, total.shape[1])
        laplacian_row(volume, z, y, weights, line)
        for x in range(line.size):
            total[z, y, x] += factor * line[x]
