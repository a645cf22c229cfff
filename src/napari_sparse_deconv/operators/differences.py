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
        total += float(squares)
    return total


@rowwise
def periodic_laplacian(first: int, last: int, volume: Array, weights: Weights, out: Array) -> None:
    """Fill `out` with the Laplacian on a periodic grid."""
    depth, height, _ = volume.shape
    for row in range(first, last):
        z, y = divmod(row, height)
        here, line = volume[z, y], out[z, y]
        laplacian_row(volume, z, y, weights, line)
        # Add the links across the edges, which mirroring leaves out.
        if z in (0, depth - 1):
            line += weights[0] ** 2 * (volume[depth - 1 - z, y] - here)
        if y in (0, height - 1):
            line += weights[1] ** 2 * (volume[z, height - 1 - y] - here)
        across = weights[2] ** 2 * (here[-1] - here[0])
        line[0] += across
        line[-1] -= across


@rowwise
def slopes(first: int, last: int, volume: Array, weights: Weights, out: Array) -> None:
    """Fill `out[axis]` with forward differences on a periodic grid."""
    depth, height, width = volume.shape
    for row in range(first, last):
        z, y = divmod(row, height)
        here, above, south = volume[z, y], volume[(z + 1) % depth, y], volume[z, (y + 1) % height]
        for x in range(width):
            out[0, z, y, x] = weights[0] * (above[x] - here[x])
            out[1, z, y, x] = weights[1] * (south[x] - here[x])
            out[2, z, y, x - 1] = weights[2] * (here[x] - here[x - 1])


@rowwise
def add_slopes_adjoint(
    first: int, last: int, total: Array, factor: float, field: Array, weights: Weights
) -> None:
    """total += factor * the adjoint of `slopes`, applied to `field`."""
    for row in range(first, last):
        z, y = divmod(row, total.shape[1])
        for x in range(total.shape[2]):
            total[z, y, x] += factor * (
                weights[0] * (field[0, z - 1, y, x] - field[0, z, y, x])
                + weights[1] * (field[1, z, y - 1, x] - field[1, z, y, x])
                + weights[2] * (field[2, z, y, x - 1] - field[2, z, y, x])
            )
