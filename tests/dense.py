"""Operators written out as matrices, with no Fourier transform and none of the product's code."""

import numpy as np
from scipy import special


def blur_matrix(kernel, shape, grid):
    """Periodic convolution on `grid`, cropped to the corner `shape`."""
    matrix = np.zeros((*shape, *grid))
    centre = np.array(kernel.shape) // 2
    for voxel in np.ndindex(shape):
        for tap in np.ndindex(kernel.shape):
            source = (np.array(voxel) - (tap - centre)) % grid
            matrix[(*voxel, *source)] += kernel[tap]
    return matrix.reshape(np.prod(shape), np.prod(grid))


def plain_prior(name, x, level, sides=(1, 1, 1)):
    """A prior of strength 1 on a periodic grid, with every second derivative spelled out."""

    def slopes(volume):
        return [(np.roll(volume, -1, axis) - volume) / side for axis, side in enumerate(sides)]

    def hessian(volume):
        return sum(np.sum(second**2) for first in slopes(volume) for second in slopes(first)) / 2

    knee, length = 0.02 * level, np.linalg.norm(slopes(x), axis=0)
    return {
        "tikhonov": lambda: np.sum(x**2) / 2 / level,
        "smoothness": lambda: np.sum(length**2) / 2 / level,
        "total-variation": lambda: special.huber(knee, length).sum() / knee,
        "hessian": lambda: hessian(x) / level,
        "sqrt-hessian": lambda: hessian(np.sqrt(x + knee)),
        "l1": x.sum,
        "l1-hessian": lambda: x.sum() + hessian(x) / level,
    }[name]()
