"""Where a run puts its results: an array in memory, or a mosaic of tiles on disk."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, Protocol, TypeAlias

import numpy as np

from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image, Index
from napari_sparse_deconv.operators.warp import Warp
from napari_sparse_deconv.pipeline.tiles.grid import Cut, Tiling
from napari_sparse_deconv.pipeline.tiles.parts import Part, part_name
from napari_sparse_deconv.pipeline.tiles.store import TileStore

_VOXELS_PER_CHUNK = 2**22

Warps: TypeAlias = Callable[[Index], Warp | None]  # what brings the volume at an index into line


class Canvas(Protocol):
    @property
    def array(self) -> Any:
        """The image so far, at no copy."""

    def show(self, part: Part, volume: Array) -> None:
        """Put in an iterate, in place of the part's previous one."""

    def keep(self, part: Part, volume: Array) -> None:
        """The iterate last shown is the part's result."""


class Sheet:
    """For whole volumes whose results all fit into memory."""

    def __init__(self, image: Image, warps: Warps) -> None:
        self._image, self._warps = image, warps
        self.array = np.zeros(image.shape, np.float32)

    def show(self, part: Part, volume: Array) -> None:
        warp = self._warps(part.volume)
        patch = self._image.from_volume(warp(volume) if warp else volume)
        if patch.size == self.array.size:
            self.array = patch.reshape(self.array.shape)
        else:
            self.array[part.region] = patch

    def keep(self, part: Part, volume: Array) -> None:
        pass


class Mosaic:
    """A lazy array that blends tiles as it is sliced.

    Each tile stays a file of its own. So the result does not depend on the order in which tiles
    arrive, and a run that is killed can never have added one in twice.
    """

    dtype = np.dtype(np.float32)

    def __init__(
        self, image: Image, tilings: list[Tiling], store: TileStore, spare: int, warps: Warps
    ) -> None:
        self._warps = warps
        self.shape, self.ndim, self.size = image.shape, len(image.shape), math.prod(image.shape)
        self._axes, self._tilings, self._store, self._spare = image.axes, tilings, store, spare
        self._finished: set[str] = set()
        self._current: tuple[str, Array] | None = None

    @property
    def array(self) -> "Mosaic":
        return self

    def show(self, part: Part, volume: Array) -> None:
        self._current = part.name, volume

    def keep(self, part: Part, volume: Array) -> None:
        self._store.save(part.name, volume)
        self._finished.add(part.name)
        self._current = None

    def recover(self, part: Part) -> bool:
        """Take in the part's result from an earlier run, if there is one."""
        if self._store.holds(part.name, tuple(span.stop - span.start for span in part.box)):
            self._finished.add(part.name)
        return part.name in self._finished

    def snapshot(self) -> Any:
        """A NumPy array if there is room for one, or else a dask array."""
        has_room = 1.25 * self.size * self.dtype.itemsize <= self._spare
        return self[...] if has_room else in_strips(self, self._axes)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)

    def __getitem__(self, index: Any) -> Array:
        index = list(index) if isinstance(index, tuple) else [index]
        at = index.index(...) if ... in index else len(index)
        index[at : at + 1] = [slice(None)] * (self.ndim - len(index) + (at < len(index)))
        picked = [range(size)[key] for size, key in zip(self.shape, index, strict=True)]
        ranges = [range(at, at + 1) if isinstance(at, int) else at for at in picked]
        rising = {
            axis: span if span.step > 0 else span[::-1]
            for axis, span in zip(self._axes, ranges, strict=True)
        }
        out = np.zeros([len(span) for span in ranges], np.float32)
        self._fill(out, rising)
        return out[tuple(0 if isinstance(at, int) else np.s_[:: np.sign(at.step)] for at in picked)]

    def _fill(self, out: Array, wanted: dict[str, range]) -> None:
        others = [axis for axis in self._axes if axis not in SPATIAL_AXES]
        order = [self._axes.index(axis) for axis in (*others, *SPATIAL_AXES) if axis in wanted]
        volumes = out.transpose(order) if "Z" in wanted else out.transpose(order)[..., None, :, :]
        box = [wanted.get(axis, range(1)) for axis in SPATIAL_AXES]
        colours = self.shape[self._axes.index("S")] if "S" in wanted else 1
        for slot in np.ndindex(volumes.shape[:-3]):
            volume = {axis: wanted[axis][at] for axis, at in zip(others, slot, strict=True)}
            channel = volume.get("C", 0) * colours + volume.get("S", 0)
            blend = partial(self._blend, channel, tuple(volume.values()))
            if (warp := self._warps(tuple(volume.get(a, slice(None)) for a in self._axes))) is None:
                blend(box, volumes[slot])
            elif all(box):
                moved = warp.read(blend, tuple(slice(span[0], span[-1] + 1) for span in box))
                volumes[slot] = moved[tuple(slice(None, None, span.step) for span in box)]

    def _blend(self, channel: int, volume: Index, spans: Any, out: Array | None = None) -> Array:
        """`spans` are ranges or slices along z, y and x."""
        box = [range(span.start, span.stop, span.step or 1) for span in spans]
        out = np.zeros([len(span) for span in box], np.float32) if out is None else out
        cuts, current = self._tilings[channel].cuts, self._current
        for meeting in product(*map(_meetings, cuts, box)):
            position, source, target, weights = zip(*meeting, strict=True)
            name = part_name(channel, volume, position)
            if current is not None and name == current[0]:
                tile = current[1]
            elif name in self._finished:
                tile = self._store.load(name)
            else:
                continue
            z, y, x = weights
            lateral = np.outer(y, x)
            for plane, values, weight in zip(out[target], tile[source], z, strict=True):
                plane += values * (lateral * weight)
        return out


def in_strips(array: Any, axes: str) -> Any:
    """A dask array that reads some rows of one plane at a time."""
    import dask.array

    width = array.shape[axes.index("X")]
    sides = {"Y": max(1, _VOXELS_PER_CHUNK // width), "X": width}
    chunks, empty = [sides.get(axis, 1) for axis in axes], np.empty(0, array.dtype)
    return dask.array.from_array(array, chunks, name=False, fancy=False, meta=empty)


def _meetings(cut: Cut, wanted: range) -> list[tuple[int, slice, slice, Array]]:
    """Each tile that holds some of `wanted`: where in the tile, where in `wanted`, its weights."""
    meetings = []
    for number in range(cut.count):
        span = cut.span(number)
        target = slice(bisect_left(wanted, span.start), bisect_left(wanted, span.stop))
        if inside := wanted[target]:
            source = slice(inside[0] - span.start, inside[-1] - span.start + 1, inside.step)
            meetings.append((number, source, target, cut.weights(number)[source]))
    return meetings
