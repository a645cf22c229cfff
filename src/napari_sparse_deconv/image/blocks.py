"""Means over blocks of voxels, and the brightest region of such means."""

import math
from collections.abc import Sequence

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from napari_sparse_deconv.image.image import Array, Shape


def block_means(volume: Array, block: tuple[int, ...]) -> Array:
    """Means over whole blocks of voxels; what is left over at the far edges is dropped."""
    for axis, side in enumerate(block):
        along = np.moveaxis(volume, axis, 0)
        end = len(along) // side * side
        total = along[0:end:side].astype(np.result_type(volume.dtype, np.float32), order="K")
        for start in range(1, side):
            total += along[start:end:side]
        volume = np.moveaxis(total, 0, axis)
    return volume / math.prod(block)


def brightest_box(
    light: Array, cell: Shape, sides: Shape, shape: Shape, window: Shape = (1, 1, 1)
) -> tuple[tuple[slice, ...], float]:
    """The box of `sides` voxels around the brightest `window` of cells, and that window's mean.

    `light` has a value for each `cell` of a volume of `shape`, and NaN where it is not known.
    """
    known = np.nan_to_num(light, nan=np.nanmin(light))
    means = sliding_window_view(known, window).mean(axis=(3, 4, 5))
    middle = (np.unravel_index(means.argmax(), means.shape) + np.divide(window, 2)) * cell
    starts = np.clip(middle - np.divide(sides, 2), 0, np.subtract(shape, sides)).astype(int)
    return tuple(map(slice, starts.tolist(), (starts + sides).tolist())), float(means.max())


def along_axes(matrices: Sequence[Array], volume: Array) -> Array:
    """Apply a matrix along each of z, y and x."""
    z, y, x = matrices
    return y @ np.tensordot(z, volume, 1) @ x.T


def lateral_detail(photons: Array) -> Array:
    """How far each root stands out from its neighbours, squared. Noise adds to all alike."""
    root = np.sqrt(np.nan_to_num(photons).clip(0))
    ripple = (root - scipy.ndimage.uniform_filter(root, (1, 3, 3))) ** 2
    ripple[scipy.ndimage.maximum_filter(np.isnan(photons), (1, 3, 3))] = 0
    return ripple
