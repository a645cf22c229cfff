"""What a reader finds in a file, before any voxel is read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.image.optics import Optics

Region: TypeAlias = tuple[slice, ...]  # a start and a stop along every axis
Choose: TypeAlias = Callable[[Sequence[str]], int]  # given the scenes' names, picks one

UNNAMED_AXES = "QI"
OTHER_AXIS = "?"
MOST_LIKELY_CHANNELS = 8


@dataclass(frozen=True)
class Scene:
    """One image in a file.

    Attributes
    ----------
    axes
        `UNNAMED_AXES` stand for axes that the file leaves unnamed. Any other letter that `Image`
        does not know, or that comes twice, is an axis such as lifetime or angle.
    read
        Opens the file, reads a region and closes it. It must pickle, to reach a cluster.
    piece
        The lengths, along the last axes, of what can only be read whole.
    note
        Our own note, if we wrote the file.
    files
        All files of the set, if the image or its sister scenes are spread over several.
    """

    axes: str
    shape: Shape
    dtype: np.dtype
    read: Callable[[Region], Array]
    piece: Shape = ()
    spacing: Mapping[str, float] = field(default_factory=dict)
    optics: Optics = field(default_factory=Optics)
    channel_names: tuple[str, ...] = ()
    processing: tuple[str, ...] = ()
    note: dict[str, Any] = field(default_factory=dict)
    files: frozenset[Path] = frozenset()
    colours: tuple[str, ...] = ()
    frame_interval: float | None = None
    stage_positions: tuple[Mapping[str, float], ...] = ()


Reader: TypeAlias = Callable[[Path, Choose], Scene]


def bottom_up(scene: Scene) -> Scene:
    """For a format that stores a picture's bottom row first. Fiji turns those over too."""
    axis = scene.axes.index("Y")
    return replace(scene, read=partial(_read_turned, scene.read, axis, scene.shape[axis]))


def _read_turned(read: Callable[[Region], Array], axis: int, rows: int, region: Region) -> Array:
    turned = slice(rows - region[axis].stop, rows - region[axis].start)
    return np.ascontiguousarray(np.flip(read((*region[:axis], turned, *region[axis + 1 :])), axis))


def shape_of(region: Region) -> Shape:
    return tuple(span.stop - span.start for span in region)


def whole(shape: Sequence[int]) -> Region:
    return tuple(slice(0, size) for size in shape)


def from_frames(
    region: Region, outer: Shape, dtype: np.dtype, read_frame: Callable[[int, Region], Array]
) -> Array:
    """A region of an image whose frames are numbered along its `outer` axes, the last fastest."""
    voxels = np.empty(shape_of(region), dtype.newbyteorder("="))
    for at in np.ndindex(voxels.shape[: len(outer)]):
        number = 0
        for size, span, step in zip(outer, region, at, strict=False):
            number = number * size + span.start + step
        voxels[at] = read_frame(number, region[len(outer) :])
    return voxels


def read_raw(path: Path, offset: int, shape: Shape, dtype: np.dtype, region: Region) -> Array:
    """A region of an array that is stored as it lies in memory."""
    stored = np.memmap(path, dtype, "r", offset, shape)
    return np.array(stored[region], dtype.newbyteorder("="))
