"""Reading OME-Zarr of versions 0.1 to 0.5: images, plates and collections."""

import math
import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.io.atomic import ZARR_METADATA, is_zarr_folder
from napari_sparse_deconv.io.formats.ome_xml import described
from napari_sparse_deconv.io.limits import (
    MOST_CHUNKS,
    MOST_METADATA_BYTES,
    MOST_SMALL_CHUNKS,
    MOST_VOXELS,
    SMALL_CHUNK_VOXELS,
    check_limit,
)
from napari_sparse_deconv.io.metadata.colours import stated_colours
from napari_sparse_deconv.io.metadata.note import NOTE_KEY, parse_note
from napari_sparse_deconv.io.metadata.stated import (
    micrometres,
    seconds,
    stated_names,
    stated_positions,
    stated_spacing,
)
from napari_sparse_deconv.io.scene import OTHER_AXIS, Choose, Region, Scene

_AXIS_OF_WORD = {"time": "T", "channel": "C"} | {axis.lower(): axis for axis in "TCZYX"}


def read_ome_zarr(folder: Path, choose: Choose) -> Scene:
    root = _opened(folder)
    if hasattr(root, "shape"):  # a bare array
        names = getattr(root.metadata, "dimension_names", None) or [None] * root.ndim
        axes = _letters([{"name": name} for name in root.attrs.get("_ARRAY_DIMENSIONS", names)])
        return Scene(axes, root.shape, root.dtype, partial(_read_array, folder), root.chunks)
    note, names = parse_note(root.attrs.get(NOTE_KEY)), _images_in(folder, _ome(root))
    has_positions = len(names) > 1 and "P" in str(note.get("axes"))
    index = 0 if has_positions else choose(names)
    ome = _ome(_opened(folder / names[index]))
    multiscale = ome["multiscales"][0]
    finest = multiscale["datasets"][0]
    array = _opened(folder / names[index] / finest["path"])
    listed = multiscale.get("axes") or list("tczyx"[-array.ndim :])
    listed = [{"name": axis} if isinstance(axis, str) else axis for axis in listed]
    axes = _letters(listed)
    if len(axes) != array.ndim:
        raise ValueError(f"it names {len(axes)} axes for an array of shape {array.shape}")
    facts = _from_ome_xml(folder, index)
    facts.update(spacing=_spacing(folder, multiscale, listed), note=note)
    channels = (ome.get("omero") or {}).get("channels") or []
    if labels := stated_names(channel.get("label") for channel in channels):
        facts.update(channel_names=labels)
    if colours := stated_colours(str(channel.get("color")) for channel in channels):
        facts.update(colours=colours)
    facts.update({name: value for name, value in _time_and_place(multiscale, listed) if value})
    arrays = [folder / name / finest["path"] for name in names]
    if note.get("has_every_chunk"):
        _check_every_chunk(folder, arrays, array)
    if has_positions:
        shape, read = (len(names), *array.shape), partial(_read_positions, arrays)
        return Scene(f"P{axes}", shape, array.dtype, read, array.chunks, **facts)
    read = partial(_read_array, arrays[index])
    return Scene(axes, array.shape, array.dtype, read, array.chunks, **facts)


def _opened(folder: Path) -> Any:
    import zarr

    sizes = [file.stat().st_size for name in ZARR_METADATA if (file := folder / name).is_file()]
    if not sizes:
        raise ValueError(f"{folder.name} has no Zarr metadata, so it is unfinished or no OME-Zarr")
    check_limit(max(sizes), MOST_METADATA_BYTES, "bytes of metadata")
    opened = zarr.open(folder, mode="r")
    if isinstance(opened, zarr.Array):
        check_limit(math.prod(opened.shape), MOST_VOXELS, "voxels")
        check_limit(count := _chunk_count(opened), MOST_CHUNKS, "chunks")
        if (voxels := math.prod(opened.chunks)) < SMALL_CHUNK_VOXELS:
            check_limit(count, MOST_SMALL_CHUNKS, f"chunks of only {voxels} voxels")
    return opened


def _chunk_count(array: Any) -> int:
    return math.prod(-(-size // side) for size, side in zip(array.shape, array.chunks, strict=True))


def _check_every_chunk(folder: Path, arrays: list[Path], array: Any) -> None:
    """Our own files leave no chunk out, so one that is absent was lost, as in a copy cut short."""
    found = sum(len(files) for path in arrays for _, _, files in os.walk(path / "c"))
    if not array.shards and found < (due := len(arrays) * _chunk_count(array)):
        warn(
            f"{folder.name} is incomplete: {due - found:,} of its {due:,} chunks are missing, "
            "and are read as zeros.",
            "incomplete-file",
        )


def _ome(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def _images_in(folder: Path, ome: dict[str, Any]) -> list[str]:
    """The paths of the images within an image, a plate, a well or a collection."""
    if "multiscales" in ome:
        return [""]
    if "plate" in ome:
        wells = [well["path"] for well in ome["plate"]["wells"]]
        fields = (_ome(_opened(folder / well))["well"]["images"] for well in wells)
        return [f"{well}/{f['path']}" for well, own in zip(wells, fields, strict=True) for f in own]
    if "well" in ome:
        return [field["path"] for field in ome["well"]["images"]]
    if "bioformats2raw.layout" in ome:
        if is_zarr_folder(folder / "OME") and (
            named := _ome(_opened(folder / "OME")).get("series")
        ):
            return list(map(str, named))
        return sorted((entry.name for entry in folder.iterdir() if entry.name.isdecimal()), key=int)
    raise ValueError("it describes no image, so it is unfinished or no OME-Zarr")


def _letters(axes: list[dict[str, Any]]) -> str:
    """Names are free. If none says y or x, the axes of space come in the order z, y, x."""
    letters = "".join(map(_letter, axes))
    if not set("YX") & set(letters):
        for letter in "XY" if "Z" in letters else "XYZ":
            letters = letter.join(letters.rsplit("Q", 1))
    return letters


def _letter(axis: dict[str, Any]) -> str:
    kind, name = axis.get("type") or "space", str(axis["name"]).lower()
    unknown = "Q" if kind == "space" else OTHER_AXIS
    return _AXIS_OF_WORD.get(kind) or _AXIS_OF_WORD.get(name, unknown)


def _spacing(folder: Path, multiscale: Any, axes: list[dict[str, Any]]) -> dict[str, float]:
    steps = [
        step["scale"]
        for owner in (multiscale["datasets"][0], multiscale)
        for step in owner.get("coordinateTransformations", [])
        if "scale" in step
    ]
    stated = {
        letter: (math.prod(scales), axis.get("unit"))
        for letter, axis, *scales in zip(_letters(axes), axes, *steps, strict=True)
        if letter in "ZYX" and scales
    }
    if any(unit for _, unit in stated.values()):
        return stated_spacing({axis: micrometres(*length) for axis, length in stated.items()})
    # The unit is optional, and 1 is what writers put where they know nothing.
    if spacing := stated_spacing({axis: side for axis, (side, _) in stated.items() if side != 1}):
        warn(
            f"{folder.name} gives its voxel size without a unit, so it is taken as micrometres.",
            "voxel-size",
        )
    return spacing


def _time_and_place(multiscale: Any, axes: list[dict[str, Any]]) -> list[tuple[str, Any]]:
    scale, shift = np.ones(len(axes)), np.full(len(axes), np.nan)
    for owner in (multiscale["datasets"][0], multiscale):
        for step in owner.get("coordinateTransformations", []):
            scale, shift = scale * step.get("scale", 1), shift * step.get("scale", 1)
            shift = np.nan_to_num(shift) + step["translation"] if "translation" in step else shift
    interval, place = None, dict[str, float]()
    for letter, axis, side, at in zip(_letters(axes), axes, scale, shift, strict=True):
        if letter == "T":
            interval = seconds(side, axis.get("unit"))
        elif letter in "ZYX":
            place |= next(iter(stated_positions({letter: at}, unit=axis.get("unit"))), {})
    return [("frame_interval", interval), ("stage_positions", (place,) * any(place.values()))]


def _from_ome_xml(folder: Path, index: int) -> dict[str, Any]:
    """OME-Zarr has no fields for optics, but converters leave OME-XML beside the images."""
    xml = folder / "OME" / "METADATA.ome.xml"
    with suppress(OSError, IndexError, ElementTree.ParseError):
        check_limit(xml.stat().st_size, MOST_METADATA_BYTES, "bytes of metadata")
        return described(ElementTree.parse(xml).getroot(), index)
    return {}


def _read_array(folder: Path, region: Region) -> Array:
    return np.asarray(_opened(folder)[region])


def _read_positions(arrays: list[Path], region: Region) -> Array:
    return np.stack([_read_array(array, region[1:]) for array in arrays[region[0]]])
