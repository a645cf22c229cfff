"""The boxes of an image that are restored while someone looks at them."""

import math
from collections.abc import Mapping

from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image, Index

REGION_SIDES = {"Z": 32, "Y": 128, "X": 128}
_FEWEST_PLANES = 8  # fewer would hold too little of a plane's haze
_BLOCK = 4  # solvers bin voxels by up to this many, and the region's bins must be the whole's


def sides_for(image: Image, height: float, width: float, voxels: int) -> dict[str, int]:
    """As much of a view of so many pixels as `voxels` allow, with the planes that they leave."""
    depth, *sizes = image.volume_shape
    pixels = voxels // min(depth, _FEWEST_PLANES)
    height, width = (
        max(min(math.ceil(a), b), 1) for a, b in zip((height, width), sizes, strict=True)
    )
    height = min(height, max(math.isqrt(pixels), pixels // width))
    width = min(width, pixels // height)
    return {"Z": min(voxels // (height * width), REGION_SIDES["Z"]), "Y": height, "X": width}


def region_around(
    image: Image, centre: Mapping[str, float], sides: Mapping[str, int] = REGION_SIDES
) -> Index:
    """A box of one volume, moved to lie within the image. `centre` is in voxels, by axis."""
    index: list[int | slice] = []
    for axis, size in zip(image.axes, image.shape, strict=True):
        side = max(1, min(sides.get(axis, 1), size))
        middle = centre.get(axis, size / 2 if axis in SPATIAL_AXES else 0)
        start = min(max(math.floor(middle - side / 2 + 1), 0), size - side)
        index.append(slice(start, start + side) if axis in SPATIAL_AXES else start)
    return tuple(index)


def keeping_axes(patch: Array, region: Index) -> Array:
    """`data[region]` with the axes that it dropped back in, at length 1."""
    return patch[tuple(slice(None) if isinstance(at, slice) else None for at in region)]


def with_context(
    image: Image, region: Index, context: Mapping[str, int]
) -> tuple[Index, tuple[slice, ...]]:
    """The region with so many voxels around it, and where it lies among them."""
    wider: list[int | slice] = []
    inner = []
    for axis, at, size in zip(image.axes, region, image.shape, strict=True):
        if isinstance(at, slice):
            start = max(at.start - context[axis], 0) // _BLOCK * _BLOCK
            inner.append(slice(at.start - start, at.stop - start))
            at = slice(start, min(at.stop + context[axis], size))
        wider.append(at)
    return tuple(wider), tuple(inner)


def box_of(image: Image, region: Index) -> tuple[slice, ...]:
    """Along z, y and x."""
    spans = {a: at for a, at in zip(image.axes, region, strict=True) if isinstance(at, slice)}
    return tuple(spans.get(axis, slice(0, 1)) for axis in SPATIAL_AXES)
