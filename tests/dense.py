"""Operators written out as matrices, with no Fourier transform and none of the product's code."""

import numpy as np


def blur_matrix(kernel, shape, grid):
    """Periodic convolution on `grid`, cropped to the corner `shape`."""
    matrix = np.zeros((*shape, *grid))
    centre = np.array(kernel.shape) // 2
    for voxel in np.ndindex(shape):
        for tap in np.ndindex(kernel.shape):
            source = (np.array(voxel) - (tap - centre)) % grid
            matrix[(*voxel, *source)] += kernel[tap]
    return matrix.reshape(np.prod(shape), np.prod(grid))
