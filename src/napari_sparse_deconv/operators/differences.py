"""Finite differences that respect unequal voxel sides.

Lengths count in the shortest side, so a strength means the same whatever the magnification.
"""

import numpy as np

from napari_sparse_deconv.image.image import Array, Shape, Spacing
from napari_sparse_deconv.operators.fourier import frequencies
from napari_sparse_deconv.operators.fusing import inlined, rowwise

Weights = tuple[np.float32, ...]


def axis_weights(sides: Spacing, shape: Shape) -> Weights:
    """1 / side along z, y and x; 0 along an axis with a single voxel."""
    shortest = min((s for s, size in zip(sides, shape, strict=True) if size > 1), default=1.0)
    return tuple(
        np.float32((size > 1) * shortest / s) for s, size in zip(sides, shape, strict=True)
    )


def laplacian_spectrum(grid: Shape, weights: Weights) -> Array:
    """The eigenvalues of minus the Laplacian on a periodic grid."""
    z, y, x = (
        weight**2 * (2 - 2 * np.cos(angle))
        for weight, angle in zip(weights, frequencies(grid), strict=True)
    )
    return z + (y + x)


@inlined
def laplacian_row(volume: Array, z: int, y: int, weights: Weights, out: Array) -> None:
    """One row of the Laplacian with mirrored edges, which is its own adjoint."""
    depth, height, width = volume.shape
    wz, wy, wx = weights[0] * weights[0], weights[1] * weights[1], weights[2] * weights[2]
    here = volume[z, y]
    below, above = volume[max(z - 1, 0), y], volume[min(z + 1, depth - 1), y]
    north, south = volume[z, max(y - 1, 0)], volume[z, min(y + 1, height - 1)]
    for x in range(width):
        twice = here[x] + here[x]
        out[x] = wz * (below[x] + above[x] - twice) + wy * (north[x] + south[x] - twice)
    following, later = here[1:], out[1:]
    for x in range(width - 1):
        out[x] += wx * (following[x] - here[x])
    for x in range(width - 1):
        later[x] -= wx * (following[x] - here[x])


@rowwise
def laplacian(first: int, last: int, volume: Array, weights: Weights, out: Array) -> float:
    """Fill `out` with the Laplacian. Returns its sum of squares."""
    total = 0.0
    for row in range(first, last):
        z, y = divmod(row, volume.shape[1])
        line = out[z, y]
        laplacian_row(volume, z, y, weights, line)
        squares = np.float32(0)
        for x in range(line.size):
            squares += line[x] * line[x]
        total += squares
    return total
