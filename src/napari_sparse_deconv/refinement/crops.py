"""Where in a volume the PSF shows best."""

import math

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.image.blocks import brightest_box, lateral_detail
from napari_sparse_deconv.image.image import Array, Shape

_VOXELS = 36 * 48 * 48  # in all crops together; it sets the time that a fit takes
_MOST_PLANES = 48  # deep enough to show how the PSF changes
_LEAST_SIDE, _MOST_SIDE = 48, 160  # voxels: at least two stencils wide, and not the whole field
_MOST_CROPS = 3


def sharpest_boxes(
    light: Array, cell: Shape, shape: Shape, binning: int
) -> list[tuple[slice, ...]]:
    """Boxes in the same planes with the most lateral detail, from the mean photons in cells.

    Their sides are for voxels that are then binned by `binning` along y and x.
    """
    depth = min(shape[0], _MOST_PLANES)
    side = min(max(math.isqrt(_VOXELS // depth), _LEAST_SIDE), _MOST_SIDE)
    sides = np.array([depth, *(min(side, size // binning) * binning for size in shape[1:])])
    count = min(max(_VOXELS * binning**2 // int(sides.prod()), 1), _MOST_CROPS)
    inner = np.maximum(np.rint(sides * (1, 0.75, 0.75) / cell), 1).astype(int)
    detail = ndimage.uniform_filter(lateral_detail(light), inner, mode="constant")
    boxes: list[tuple[slice, ...]] = []
    while len(boxes) < count and (not boxes or detail.max() > 0):
        box, _ = brightest_box(detail, cell, tuple(sides), shape)
        boxes.append(box)
        detail[np.arange(len(detail)) != detail.max(axis=(1, 2)).argmax()] = 0
        near = (
            slice(max(span.start + n // 2 - n, 0) // c, -(-(span.stop + n // 2) // c))
            for span, n, c in zip(box[1:], sides[1:], cell[1:], strict=True)
        )
        detail[(slice(None), *near)] = 0
    return boxes
