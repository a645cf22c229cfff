"""Any PSF model as a table, from which its light in any bins is quick to find."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.image.blocks import along_axes
from napari_sparse_deconv.image.image import Array, Spacing
from napari_sparse_deconv.psf.measured import rebinning
from napari_sparse_deconv.psf.model import PsfModel


@dataclass(frozen=True)
class PsfTable:
    """The light in cells of `steps` voxels along z, y and x, centred on `shape // 2`."""

    values: Array
    steps: Array

    @classmethod
    def of(cls, psf: PsfModel, voxel: Spacing, reach: Array, steps: Array) -> "PsfTable":
        """Tabulate out to `reach` voxels. A `voxel` of two sides gives the focal plane."""
        axes = slice(3 - len(voxel), 3)
        shape = 2 * np.ceil(reach / steps).astype(int)[axes] + 1
        values = psf.sample(shape.tolist(), (steps[axes] * voxel).tolist())
        return cls(values.reshape(-1, *shape[-2:]), np.concatenate([[1] * axes.start, steps[axes]]))

    def __call__(self, edges: Sequence[Array]) -> Array:
        sources = zip(*map(self.matrices, edges, range(3)), strict=True)
        return np.stack([along_axes(each, self.values) for each in sources]).clip(0)

    def matrices(self, edges: Array, axis: int) -> Array:
        """From the cells along one axis to the bins between `edges`."""
        cells = edges / self.steps[axis]
        matrices = rebinning(self.values.shape[axis], cells[..., :-1], cells[..., 1:])
        return np.where(np.abs(matrices) > 1e-7, matrices, 0).astype(np.float32)

    def widened(self, variance: Array) -> "PsfTable":
        """With this much variance, in square voxels, added along each axis."""
        return PsfTable(widened(self.values, variance / self.steps**2), self.steps)


def widened(values: Array, variances: Array) -> Array:
    """Blur by exactly these variances, which a sampled Gaussian misses below a voxel's width."""
    for axis, variance in enumerate(variances):
        passes = math.ceil(3 * variance)
        for _ in range(passes):
            side = variance / passes / 2
            values = ndimage.convolve1d(values, [side, 1 - 2 * side, side], axis)
    return values
