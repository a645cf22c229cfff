"""A folder with one file for each plane."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.io.formats.file_names import arranged, natural_key
from napari_sparse_deconv.io.formats.png import read_png
from napari_sparse_deconv.io.formats.tiff.reader import TIFF_SUFFIXES, read_tiff
from napari_sparse_deconv.io.guards import reading
from napari_sparse_deconv.io.metadata.stated import joined_optics, stated_names
from napari_sparse_deconv.io.scene import Choose, Region, Scene, from_frames, whole

_PLANE_AXES = ("YX", "YXS", "SYX")


def is_plane_folder(folder: Path) -> bool:
    """Whether it holds two or more files, all of them single planes of one shape."""
    try:
        with reading(folder), capture_warnings():  # they come when the voxels are read
            return len(_planes(_files_in(folder))) > 1
    except InputError:
        return False


def read_folder(folder: Path, choose: Choose) -> Scene:
    files = _files_in(folder)
    if files[0].name.lower().endswith((".ome.tif", ".ome.tiff")):
        whole_set = read_tiff(files[0], choose)
        is_one_set = {file.resolve() for file in files} <= set(map(Path.resolve, whole_set.files))
        if whole_set.axes not in _PLANE_AXES and is_one_set:
            return whole_set
    files, axes, outer, names = arranged(files)
    planes = _planes(files)
    first = planes[0]
    dtype = np.result_type(*{plane.dtype for plane in planes})
    if "C" in axes and "S" not in first.axes:
        stride = math.prod(outer[axes.index("C") + 1 :])
        channels = planes[::stride][: outer[axes.index("C")]]
        names = names or stated_names("".join(each.channel_names) for each in channels)
        first = replace(
            first, optics=joined_optics([c.optics for c in channels]), channel_names=names
        )
    return replace(
        first,
        axes=axes + first.axes,
        shape=outer + first.shape,
        dtype=dtype,
        read=partial(_read, [plane.read for plane in planes], outer, dtype),
        note={},
        files=frozenset(),
    )


def _files_in(folder: Path) -> list[Path]:
    visible = [path for path in folder.iterdir() if path.name[0] != "." and path.is_file()]
    for suffixes in (TIFF_SUFFIXES, (".png",)):
        if files := [path for path in visible if path.suffix.lower() in suffixes]:
            return sorted(files, key=natural_key)
    raise ValueError("the folder holds no TIFF or PNG files")


def _planes(files: Sequence[Path]) -> list[Scene]:
    planes: list[Scene] = []
    for file in files:
        with reading(file):
            plane = (read_png if file.suffix.lower() == ".png" else read_tiff)(file, lambda _: 0)
        planes.append(plane := _without_lone_axes(plane))
        if plane.axes not in _PLANE_AXES:
            raise ValueError(f"{file.name} is a stack, not a plane. Open the files one by one")
        if plane.shape != planes[0].shape:
            raise ValueError(
                f"its planes differ in shape: {files[0].name} is {planes[0].shape} "
                f"and {file.name} is {plane.shape}"
            )
    return planes


def _without_lone_axes(plane: Scene) -> Scene:
    """A plane may be stored as (1, y, x)."""
    count = max(plane.axes.find("Y"), 0)
    if math.prod(plane.shape[:count]) > 1:
        return plane
    shape, read = plane.shape[count:], partial(_read_first, plane.read, count)
    piece = plane.piece[-len(shape) :]
    return replace(plane, axes=plane.axes[count:], shape=shape, read=read, piece=piece)


def _read_first(read: Callable[[Region], Array], count: int, region: Region) -> Array:
    return read(whole([1] * count) + region)[(0,) * count]


def _read(
    reads: Sequence[Callable[[Region], Array]], outer: Shape, dtype: np.dtype, region: Region
) -> Array:
    return from_frames(region, outer, dtype, lambda number, within: reads[number](within))
