"""OME-Zarr: versions 0.1 to 0.5 are read, with plates and collections, and 0.5 is written."""

import itertools
import math
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_sparse_deconv.image.image import Array, Image
from napari_sparse_deconv.io.atomic import ZARR_METADATA
from napari_sparse_deconv.io.layout import blocks
from napari_sparse_deconv.io.limits import MOST_METADATA_BYTES, check_limit
from napari_sparse_deconv.io.note import NOTE_KEY, note_for, parse_note
from napari_sparse_deconv.io.ome_xml import described
from napari_sparse_deconv.io.recipe import Recipe
from napari_sparse_deconv.io.scene import Choose, Region, Scene
from napari_sparse_deconv.io.stated import stated_names, stated_spacing
from napari_sparse_deconv.io.units import micrometres
from napari_sparse_deconv.io.zarr_canvas import create_canvas, image_groups, stored_axes

_NGFF = {"version": "0.5"}
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")
_AXIS_OF_TYPE = {"time": "T", "channel": "C"}


def read_ome_zarr(folder: Path, choose: Choose) -> Scene:
    root = _opened(folder)
    if hasattr(root, "shape"):  # a bare array
        axes = "Q" * (root.ndim - 2) + "YX"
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
    axes = "".join(map(_letter, listed))
    if len(axes) != array.ndim:
        raise ValueError(f"it names {len(axes)} axes for an array of shape {array.shape}")
    steps = [
        step["scale"]
        for owner in (finest, multiscale)
        for step in owner.get("coordinateTransformations", [])
        if "scale" in step
    ]
    sides = {
        axis: micrometres(math.prod(scales), entry.get("unit"))
        for axis, entry, *scales in zip(axes, listed, *steps, strict=True)
        if axis in "ZYX" and scales
    }
    labels = stated_names(c.get("label") for c in ome.get("omero", {}).get("channels", []))
    facts = _from_ome_xml(folder, index) | {"spacing": stated_spacing(sides), "note": note}
    facts |= {"channel_names": labels} if labels else {}
    arrays = [folder / name / finest["path"] for name in names]
    if has_positions:
        shape, read = (len(names), *array.shape), partial(_read_positions, arrays)
        return Scene(f"P{axes}", shape, array.dtype, read, array.chunks, **facts)
    read = partial(_read_array, arrays[index])
    return Scene(axes, array.shape, array.dtype, read, array.chunks, **facts)


def write_ome_zarr(folder: Path, image: Image, recipe: Recipe | None) -> None:
    dtype = image.data.dtype.newbyteorder("=")
    canvas = create_canvas(folder, image, (1, 1024, 1024), dtype)
    for index, block in blocks(image, "PTCSZYX"):
        canvas[index] = block
    finish_ome_zarr(folder, image, recipe)


def finish_ome_zarr(folder: Path, image: Image, recipe: Recipe | None = None) -> None:
    """Write the metadata that turns a filled canvas into an image."""
    import zarr

    root = zarr.open_group(folder, mode="r+")
    groups = image_groups(image.axes, image.shape)
    ome = _image_metadata(image, _opened(folder / groups[0] / "0"))
    if "P" in image.axes:
        for name in groups:
            root.require_group(name).update_attributes({"ome": ome})
        ome = {**_NGFF, "bioformats2raw.layout": 3}
    root.update_attributes({"ome": ome, NOTE_KEY: note_for(image, recipe)})


def _image_metadata(image: Image, array: Any) -> dict[str, Any]:
    stored = stored_axes(image.axes)
    axes = [
        {"name": axis.lower(), "type": {"T": "time", "C": "channel"}.get(axis, "space")}
        | ({"unit": "micrometer"} if axis in image.spacing else {})
        for axis in stored
    ]
    scale = {"type": "scale", "scale": [image.spacing.get(axis, 1.0) for axis in stored]}
    datasets = [{"path": "0", "coordinateTransformations": [scale]}]
    ome: dict[str, Any] = {**_NGFF, "multiscales": [{"axes": axes, "datasets": datasets}]}
    if len(image.channel_names) == image.channel_count:
        looks = zip(image.channel_names, itertools.cycle(_COLOURS), strict=False)
        ome["omero"] = {
            "channels": [
                {
                    "label": name,
                    "color": colour,
                    "active": True,
                    "window": _window(array, stored, n),
                }
                for n, (name, colour) in enumerate(looks)
            ]
        }
    return ome


def _window(array: Any, axes: str, channel: int) -> dict[str, float]:
    """A named channel must come with contrast limits. The middle of the image gives them."""
    reach = {"Y": 256, "X": 256}
    middle = tuple(
        channel
        if axis == "C"
        else slice(max(size // 2 - reach.get(axis, 0), 0), size // 2 + reach.get(axis, 1))
        for axis, size in zip(axes, array.shape, strict=True)
    )
    sample = np.nan_to_num(array[middle], posinf=0, neginf=0)
    low, high = min(float(sample.min()), 0), float(sample.max())
    return {"min": low, "start": low, "end": max(high, low) or 1, "max": max(high, low) or 1}


def _opened(folder: Path) -> Any:
    import zarr

    sizes = [file.stat().st_size for name in ZARR_METADATA if (file := folder / name).is_file()]
    if not sizes:
        raise ValueError(f"{folder.name} has no Zarr metadata, so it is unfinished or no OME-Zarr")
    check_limit(max(sizes), MOST_METADATA_BYTES, "bytes of metadata")
    return zarr.open(folder, mode="r")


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
        return sorted((entry.name for entry in folder.iterdir() if entry.name.isdecimal()), key=int)
    raise ValueError("it describes no image, so it is unfinished or no OME-Zarr")


def _letter(axis: dict[str, Any]) -> str:
    name = axis["name"].upper()
    return _AXIS_OF_TYPE.get(axis.get("type", ""), name if name in tuple("TCZYX") else "Q")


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
