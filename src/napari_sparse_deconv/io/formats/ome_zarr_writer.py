"""Writing OME-Zarr 0.5, block by block.

It has one order of axes, TCZYX. Colours become channels, and positions separate images.
"""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.image.blocks import block_means
from napari_sparse_deconv.image.image import AXES, Array, Image
from napari_sparse_deconv.io.formats.ome_xml import ome_xml_for
from napari_sparse_deconv.io.metadata.axis_order import blocks, sizes_of, transposed
from napari_sparse_deconv.io.metadata.colours import hex_of
from napari_sparse_deconv.io.metadata.note import NOTE_KEY, note_for

_NGFF = {"version": "0.5"}
_CHUNK_SIDE = 1024
_SMALLEST_LEVEL = 512  # pixels along the longer side, which a viewer draws at once
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")


def write_ome_zarr(folder: Path, image: Image, recipe: Recipe | None) -> None:
    import zarr

    note, sizes = note_for(image, recipe), sizes_of(image.axes, image.shape)
    stored = "".join(axis for axis in "TCZYX" if axis in image.axes.replace("S", "C"))
    shape = {axis: int(image.channel_count if axis == "C" else sizes[axis]) for axis in stored}
    root = zarr.create_group(folder, zarr_format=3)
    groups = [root.create_group(str(n)) for n in range(sizes["P"])] if "P" in image.axes else [root]
    arrays = [_new_array(group, 0, shape, image.data.dtype) for group in groups]
    ranges = _fill(arrays, image, stored)
    for position, (group, array) in enumerate(zip(groups, arrays, strict=True)):
        levels = 1
        while max(array.shape[-2:]) > _SMALLEST_LEVEL and min(array.shape[-2:]) > 1:
            halved = shape | {"Y": array.shape[-2] // 2, "X": array.shape[-1] // 2}
            _halve(array, array := _new_array(group, levels, halved, array.dtype))
            levels += 1
        place = next(iter(image.stage_positions[position:]), {})
        group.update_attributes({"ome": _described(image, stored, ranges, levels, place)})
    collection = {"ome": {**_NGFF, "bioformats2raw.layout": 3}} if "P" in image.axes else {}
    if collection:
        series = [str(position) for position in range(sizes["P"])]
        root.create_group("OME", attributes={"ome": {**_NGFF, "series": series}})
        planes = {axis: size for axis, size in shape.items() if axis in "TCZ"}
        xml = ome_xml_for(image, planes, 1, image.data.dtype, None)
        (folder / "OME" / "METADATA.ome.xml").write_bytes(xml)
    root.update_attributes(collection | {NOTE_KEY: note | {"has_every_chunk": True}})


def _new_array(group: Any, level: int, shape: dict[str, int], dtype: np.dtype) -> Any:
    return group.create_array(
        str(level),
        shape=list(shape.values()),
        chunks=tuple(min(size, _CHUNK_SIDE) if axis in "YX" else 1 for axis, size in shape.items()),
        dtype=dtype.newbyteorder("="),
        dimension_names=[axis.lower() for axis in shape],
        config={"write_empty_chunks": True},  # so that a chunk that is absent is known as lost
    )


def _halve(fine: Any, coarse: Any) -> None:
    """The next level of the pyramid: means of 2 x 2 pixels, a chunk at a time."""
    ys, xs = (range(0, size, _CHUNK_SIDE) for size in coarse.shape[-2:])
    for plane, y, x in itertools.product(np.ndindex(coarse.shape[:-2]), ys, xs):
        rows, columns = (slice(2 * at, 2 * (at + _CHUNK_SIDE)) for at in (y, x))
        means = block_means(fine[(*plane, rows, columns)], (2, 2))
        target = (*plane, slice(y, y + _CHUNK_SIDE), slice(x, x + _CHUNK_SIDE))
        coarse[target] = (means if coarse.dtype.kind == "f" else np.rint(means)).astype(
            coarse.dtype
        )


def _fill(arrays: list[Any], image: Image, stored: str) -> Array:
    """Copy the voxels to each position's array. Gives each channel's least and greatest value."""
    colours = sizes_of(image.axes, image.shape)["S"]
    ranges = np.zeros((image.channel_count, 2))
    for index, block in blocks(image, AXES):
        sizes = sizes_of(image.axes, block.shape)
        starts = dict.fromkeys(AXES, 0) | {
            axis: getattr(span, "start", 0) or 0
            for axis, span in zip(image.axes, index, strict=True)
        }
        region: dict[str, Any] = {a: slice(starts[a], starts[a] + sizes[a]) for a in "TZYX"}
        parts = transposed(block, image.axes, "PCSTZYX").reshape(
            [sizes[axis] for axis in "PCS" + stored.replace("C", "")]
        )
        for p, c, s in np.ndindex(parts.shape[:3]):
            region["C"] = channel = (starts["C"] + c) * colours + starts["S"] + s
            arrays[starts["P"] + p][tuple(region[axis] for axis in stored)] = part = parts[p, c, s]
            if image.channel_names or image.colours:
                (low, high), finite = ranges[channel], {"where": np.isfinite(part), "initial": 0}
                ranges[channel] = min(low, part.min(**finite)), max(high, part.max(**finite))
    return ranges


def _described(
    image: Image, stored: str, ranges: Array, levels: int, place: Mapping[str, float]
) -> dict[str, Any]:
    sides = dict(image.spacing) | ({"T": image.frame_interval} if image.frame_interval else {})
    axes = [
        {"name": axis.lower(), "type": {"T": "time", "C": "channel"}.get(axis, "space")}
        | ({"unit": "second" if axis == "T" else "micrometer"} if axis in sides else {})
        for axis in stored
    ]
    scale = np.array([sides.get(axis, 1.0) for axis in stored])
    origin = np.array([place.get(axis, 0.0) * (axis in sides) for axis in stored])
    datasets = []
    for level in range(levels):
        own = scale * [2**level if axis in "YX" else 1 for axis in stored]
        steps = [{"type": "scale", "scale": own.tolist()}]
        if (first_centre := origin + (own - scale) / 2).any():
            steps.append({"type": "translation", "translation": first_centre.tolist()})
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    ome: dict[str, Any] = {**_NGFF, "multiscales": [{"axes": axes, "datasets": datasets}]}
    if image.channel_count in (len(image.channel_names), len(image.colours)):
        # A channel cannot have a name without a colour and contrast limits.
        names = image.channel_names or [f"Channel {n}" for n in range(image.channel_count)]
        own_colours = [*map(hex_of, image.colours), *[None] * len(names)]
        colours = (own or usual for own, usual in zip(own_colours, itertools.cycle(_COLOURS)))
        looks = zip(names, colours, ranges.tolist(), strict=False)
        channels = [
            {
                "label": name,
                "color": colour,
                "active": True,
                "window": {"min": low, "start": low, "end": high or 1, "max": high or 1},
            }
            for name, colour, (low, high) in looks
        ]
        ome["omero"] = {"channels": channels}
    return ome
