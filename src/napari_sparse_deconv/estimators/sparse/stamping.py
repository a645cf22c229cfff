"""The image of a few points, made by adding a copy of the kernel for each."""

import math

import numpy as np

from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.fusing import compiled
from napari_sparse_deconv.operators.threads import in_parallel, spans

_TAPS_PER_TRANSFORMED_VOXEL = 20  # take about the same time
_TAPS_PER_SPAN = 2**20


def beats_a_transform(points: int, kernel: Array, shape: Shape) -> bool:
    transformed = math.prod(np.add(shape, np.array(kernel.shape) // 2).tolist())
    return points * _taps(kernel, shape) < _TAPS_PER_TRANSFORMED_VOXEL * transformed


def stamped(kernel: Array, places: Array, photons: Array, shape: Shape) -> Array:
    """The light of `photons` at each (z, y, x) of `places`, which may lie outside the image."""
    light, corners = np.zeros(shape, np.float32), places - np.array(kernel.shape) // 2
    photons, taps = photons.astype(np.float32), max(len(places) * _taps(kernel, shape), 1)
    in_parallel(
        lambda planes: _add_copies(light, planes.start, planes.stop, kernel, corners, photons),
        spans(shape[0], shape[0] * _TAPS_PER_SPAN // taps),
    )
    return light


def _taps(kernel: Array, shape: Shape) -> int:
    return math.prod(map(min, kernel.shape, shape))


@compiled
def _add_copies(
    light: Array, first: int, last: int, kernel: Array, corners: Array, photons: Array
) -> None:
    depth, height, width = kernel.shape
    for z in range(first, last):
        for point in range(len(photons)):
            top, back, left = corners[point, 0], corners[point, 1], corners[point, 2]
            if not top <= z < top + depth:
                continue
            start, brightness = max(left, 0), photons[point]
            length = np.uint64(max(min(left + width, light.shape[2]) - start, 0))
            # Unsigned indices spare numba its test for negative ones.
            into, out_of = np.uint64(start), np.uint64(start - left)
            for y in range(max(back, 0), min(back + height, light.shape[1])):
                for x in range(length):
                    light[z, y, into + x] += brightness * kernel[z - top, y - back, out_of + x]
