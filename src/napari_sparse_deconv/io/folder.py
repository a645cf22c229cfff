"""A folder with one file for each plane."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse_deconv.image.errors import InputError, doubts_to, warn
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.io.guards import reading
from napari_sparse_deconv.io.png import read_png
from napari_sparse_deconv.io.scene import Choose, Region, Scene, from_frames
from napari_sparse_deconv.io.tiff import TIFF_SUFFIXES, read_tiff

_AXIS_OF_WORD = {
    **dict.fromkeys(("z", "slice", "plane"), "Z"),
    **dict.fromkeys(("t", "time", "tp"), "T"),
    **dict.fromkeys(("c", "ch", "chan", "channel", "w"), "C"),
    **dict.fromkeys(("pos", "position", "xy"), "P"),
}
_PLANE_AXES = ("YX", "YXS", "SYX")


def natural_key(path: Path) -> list[Any]:
    """Sorts z2 before z10. Text and numbers alternate in it, with text first."""
    parts = re.split(r"([0-9]+)", path.name.casefold())
    return [int(part) if n % 2 else part for n, part in enumerate(parts)]


def is_plane_folder(folder: Path) -> bool:
    """Whether it holds two or more files, all of them single planes of one shape."""
    try:
        with reading(folder), doubts_to(lambda doubt: None):
            return len(_planes(_files_in(folder))) > 1
    except InputError:
        return False


def read_folder(folder: Path, choose: Choose) -> Scene:
    files = _files_in(folder)
    if files[0].name.lower().endswith((".ome.tif", ".ome.tiff")):
        whole_set = read_tiff(files[0], choose)
        if whole_set.axes not in _PLANE_AXES and _is_one_set(files):
            return whole_set
    planes = _planes(files)
    first = planes[0]
    axes, outer, names = _arrangement(files)
    dtype = np.result_type(*{plane.dtype for plane in planes})
    channels_differ = "C" in axes and "S" not in first.axes
    if channels_differ:
        stride = math.prod(outer[axes.index("C") + 1 :])
        channels = planes[::stride][: outer[axes.index("C")]]
        first = replace(first, optics=_optics_of(channels), channel_names=names)
    return replace(
        first,
        axes=axes + first.axes,
        shape=outer + first.shape,
        dtype=dtype,
        read=partial(_read, [plane.read for plane in planes], outer, dtype),
        note={},
    )


def _files_in(folder: Path) -> list[Path]:
    visible = [path for path in folder.iterdir() if path.name[0] != "." and path.is_file()]
    for suffixes in (TIFF_SUFFIXES, (".png",)):
        if files := [path for path in visible if path.suffix.lower() in suffixes]:
            return sorted(files, key=natural_key)
    raise ValueError("the folder holds no TIFF or PNG files")


def _is_one_set(files: Sequence[Path]) -> bool:
    """Whether the first file's description takes in all the others."""
    import tifffile

    description = tifffile.tiffcomment(files[0]) or ""
    return all(file.name in description for file in files[1:])


def _planes(files: Sequence[Path]) -> list[Scene]:
    planes: list[Scene] = []
    for file in files:
        with reading(file):
            plane = (read_png if file.suffix.lower() == ".png" else read_tiff)(file, lambda _: 0)
        planes.append(plane)
        if plane.axes not in _PLANE_AXES:
            raise ValueError(f"{file.name} is a stack, not a plane. Open the files one by one")
        if plane.shape != planes[0].shape:
            raise ValueError(
                f"its planes differ in shape: {files[0].name} is {planes[0].shape} "
                f"and {file.name} is {plane.shape}"
            )
    return planes


def _arrangement(files: Sequence[Path]) -> tuple[str, Shape, tuple[str, ...]]:
    """The axes and lengths that the parts of the names count along, and the channels' names."""
    keys = [natural_key(file) for file in files]
    plain = ("Q", (len(files),), ())
    if len({len(key) for key in keys}) > 1:
        return plain
    columns = {n: sorted(set(column)) for n, column in enumerate(zip(*keys, strict=True))}
    columns = {n: values for n, values in columns.items() if len(values) > 1}
    axes = "".join(_axis_of(keys[0], n, is_alone=len(columns) == 1) for n in columns)
    if "C" in axes and axes.count("C") == 2:  # a channel's number and its name: w1DAPI, w2GFP
        del columns[max(n for n, axis in zip(columns, axes, strict=True) if axis == "C")]
        axes = "".join(_axis_of(keys[0], n, is_alone=False) for n in columns)
    shape = tuple(map(len, columns.values()))
    if not columns or math.prod(shape) != len(files):
        if (
            set(axes) <= set("PTCZ")
            and len(set(axes)) == len(axes) > 1
            and all(n % 2 for n in columns)
        ):
            raise ValueError(
                f"the names count {shape} along {axes}, but there are {len(files)} files, "
                "so some are missing"
            )
        return plain
    names: tuple[str, ...] = ()
    for (n, values), axis in zip(columns.items(), axes, strict=True):
        if n % 2 and axis in "ZQ" and len({b - a for a, b in itertools.pairwise(values)}) > 1:
            warn(f"The numbers of the files in {files[0].parent.name} have gaps. Is one missing?")
        if not n % 2 and axis == "C":
            texts = {
                key[n]: re.split("([0-9]+)", f.stem)[n] for key, f in zip(keys, files, strict=True)
            }
            names = tuple(
                re.sub(r"[-_ ]+[zt]?$", "", texts[value]).strip("-_ ") for value in values
            )
    return axes, shape, names


def _axis_of(key: list[Any], part: int, is_alone: bool) -> str:
    """A number counts along the axis that the word before it names. Differing words are dyes."""
    if not part % 2:
        return "Q" if is_alone else "C"
    word = re.search(r"([a-z]*)[-_ =]?$", key[part - 1])
    return _AXIS_OF_WORD.get(word[1] if word else "", "Q")


def _optics_of(channels: Sequence[Scene]) -> Any:
    return channels[0].optics.replace(
        **{
            name: values if any(values) else ()
            for name in ("wavelengths_nm", "excitations_nm")
            for values in [[next(iter(getattr(each.optics, name)), None) for each in channels]]
        }
    )


def _read(
    reads: Sequence[Callable[[Region], Array]], outer: Shape, dtype: np.dtype, region: Region
) -> Array:
    return from_frames(region, outer, dtype, lambda number, within: reads[number](within))
