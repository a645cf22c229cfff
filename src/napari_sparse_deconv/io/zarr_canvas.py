"""The arrays of an OME-Zarr, seen with an image's own axes and written piece by piece."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse_deconv.image.image import Array, Image, Shape
from napari_sparse_deconv.io.layout import sizes_of

_CHUNKS = (16, 512, 512)


def stored_axes(axes: str) -> str:
    """OME-Zarr has one order of axes. Colours become channels, and positions separate images."""
    return "".join(axis for axis in "TCZYX" if axis in axes.replace("S", "C"))


def image_groups(axes: str, shape: Shape) -> list[str]:
    """Where each position's image lies within the folder."""
    return [str(position) for position in range(shape[axes.index("P")])] if "P" in axes else [""]


@dataclass(frozen=True)
class ZarrCanvas:
    """Indexed by integers and slices, like an array of `shape`. It holds nothing open."""

    folder: Path
    axes: str
    shape: Shape
    dtype: np.dtype = np.dtype(np.float32)  # noqa: RUF009 (a dtype is immutable)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)

    def __getitem__(self, index: Any) -> Array:
        spans, shape = self._spans(index)
        voxels = np.empty([len(span) for span in spans.values()], self.dtype)
        for part, array, region in self._parts(voxels, spans, "r"):
            part[...] = array[region]
        return voxels.reshape(shape)

    def __setitem__(self, index: Any, values: Any) -> None:
        spans, shape = self._spans(index)
        voxels = np.broadcast_to(np.asarray(values, self.dtype), shape)
        voxels = voxels.reshape([len(span) for span in spans.values()])
        for part, array, region in self._parts(voxels, spans, "r+"):
            array[region] = part

    def _spans(self, index: Any) -> tuple[dict[str, range], Shape]:
        """What `index` takes along each axis, and the shape that NumPy would give it."""
        keys = list(index) if isinstance(index, tuple) else [index]
        gap = next((n for n, key in enumerate(keys) if key is ...), len(keys))
        keys[gap : gap + 1] = [slice(None)] * (self.ndim - sum(key is not ... for key in keys))
        taken = [range(size)[key] for size, key in zip(self.shape, keys, strict=True)]
        spans = [at if isinstance(at, range) else range(at, at + 1) for at in taken]
        shape = tuple(len(at) for at in taken if isinstance(at, range))
        return dict(zip(self.axes, spans, strict=True)), shape

    def _parts(
        self, voxels: Array, spans: dict[str, range], mode: Any
    ) -> Iterator[tuple[Array, Any, tuple[int | slice, ...]]]:
        """For each position and channel: its view of `voxels`, its Zarr array, and its region."""
        import zarr

        stored, groups = stored_axes(self.axes), image_groups(self.axes, self.shape)
        outer = [axis for axis in "PCS" if axis in spans]
        order = [*outer, *stored.replace("C", "")]
        voxels = voxels.transpose([self.axes.index(axis) for axis in order])
        region: dict[str, int | slice] = {
            a: slice(s.start, s.stop, s.step) for a, s in spans.items()
        }
        colours = sizes_of(self.axes, self.shape)["S"]
        for within in itertools.product(*(range(len(spans[axis])) for axis in outer)):
            at = dict.fromkeys("PCS", 0) | {
                a: spans[a][n] for a, n in zip(outer, within, strict=True)
            }
            region["C"] = at["C"] * colours + at["S"]
            array = zarr.open_array(self.folder / groups[at["P"]] / "0", mode=mode)
            yield voxels[within], array, tuple(region[axis] for axis in stored)


def create_canvas(
    folder: Path, image: Image, chunks: Shape | None = None, dtype: Any = np.float32
) -> ZarrCanvas:
    """Empty arrays for an image, in (z, y, x) `chunks`. They are no image until finished."""
    import zarr

    sizes = sizes_of(image.axes, image.shape) | {"C": image.channel_count}
    sides = dict(zip("ZYX", chunks or _CHUNKS, strict=True))
    stored = stored_axes(image.axes)
    root = zarr.open_group(folder, mode="a", zarr_format=3)
    for name in image_groups(image.axes, image.shape):
        (root.require_group(name) if name else root).create_array(
            "0",
            shape=[int(sizes[axis]) for axis in stored],
            chunks=tuple(int(min(sides.get(axis, 1), sizes[axis])) for axis in stored),
            dtype=dtype,
            fill_value=0,
            dimension_names=list(stored.lower()),
            overwrite=True,
        )
    return ZarrCanvas(folder, image.axes, image.shape, np.dtype(dtype))
