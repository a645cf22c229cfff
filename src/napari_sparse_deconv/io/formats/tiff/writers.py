"""Writing OME-TIFF and ImageJ TIFF, block by block."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.io.formats.ome_xml import PIXEL_TYPES, ome_xml_for, printable
from napari_sparse_deconv.io.metadata.axis_order import blocks, sizes_of, transposed
from napari_sparse_deconv.io.metadata.colours import hex_of
from napari_sparse_deconv.io.metadata.note import NOTE_KEY, note_for
from napari_sparse_deconv.io.metadata.sixteen_bits import scaling_of

_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_BYTES_FOR_PAGE_HEADER = 512


def write_ome_tiff(path: Path, image: Image, recipe: Recipe | None) -> None:
    """T, C and Z keep their order. Each position is one OME image."""
    import tifffile

    sizes = sizes_of(image.axes, image.shape)
    is_rgb = image.axes[-1] == "S" and sizes["S"] == 3
    folded = image.axes if is_rgb else image.axes.replace("S", "" if "C" in image.axes else "C")
    leading = "".join(axis for axis in folded if axis in "TCZ")
    order = f"P{leading}YXS" if is_rgb else f"P{leading.replace('C', 'CS')}YX"
    samples = 3 if is_rgb else 1
    sizes["C"] = image.channel_count // samples
    dtype = _stored_type(image, tuple(PIXEL_TYPES))
    planes = {axis: sizes[axis] for axis in leading}
    xml = ome_xml_for(image, planes, samples, dtype, note_for(image, recipe))
    pages = sizes["P"] * math.prod(planes.values())
    size = math.prod(image.shape) * dtype.itemsize + len(xml) + pages * _BYTES_FOR_PAGE_HEADER
    shape = (pages, sizes["Y"], sizes["X"], *([3] if is_rgb else []))
    with tifffile.TiffWriter(path, bigtiff=size > _CLASSIC_TIFF_BYTES, ome=False) as tiff:
        tiff.write(
            _stream(image, order, dtype),
            shape=shape,
            dtype=dtype,
            photometric="rgb" if is_rgb else "minisblack",
            description=xml,
            metadata=None,
        )


def write_imagej_tiff(path: Path, image: Image, recipe: Recipe | None) -> None:
    """A hyperstack in ImageJ's one order, TZCYX. Positions count as frames, colours as channels."""
    import tifffile

    sizes, spacing = sizes_of(image.axes, image.shape), image.spacing
    shape = (sizes["P"] * sizes["T"], sizes["Z"], image.channel_count, sizes["Y"], sizes["X"])
    dtype = _stored_type(image, ("uint8", "uint16", "float32"), widest="float32")
    note = json.dumps(note_for(image, recipe))
    metadata: dict[str, Any] = {"axes": "TZCYXS", "Info": f"{NOTE_KEY} = {note}\n"}
    units = {axis: "micron" if axis in spacing else "pixel" for axis in "ZYX"}
    if spacing:
        metadata["unit"] = units["X"]
        metadata |= {f"{a.lower()}unit": units[a] for a in "ZY" if units[a] != units["X"]}
    if "Z" in spacing:
        metadata["spacing"] = spacing["Z"]
    metadata |= _imagej_fields(image)
    pages = math.prod(shape[:3])
    if len(image.channel_names) == image.channel_count:
        metadata["Labels"] = [printable(name) for name in image.channel_names] * (pages // shape[2])
    size = math.prod(shape) * dtype.itemsize + 2 * len(note) + pages * _BYTES_FOR_PAGE_HEADER
    with tifffile.TiffWriter(path, imagej=True) as tiff:
        tiff.write(
            _stream(image, "PTZCSYX", dtype),
            shape=(*shape, 1),
            dtype=dtype,
            photometric="minisblack",
            resolution=(1 / spacing.get("X", 1), 1 / spacing.get("Y", 1)),
            metadata=metadata,
            # Past 4 GB, ImageJ itself writes a header for the first plane alone.
            truncate=size > _CLASSIC_TIFF_BYTES,
        )


def _imagej_fields(image: Image) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    if image.frame_interval:
        fields["finterval"] = float(image.frame_interval)
    if len(image.stage_positions) == 1:  # ImageJ's origin is in pixels, and one for the whole file
        for axis in sorted(image.stage_positions[0].keys() & image.spacing.keys()):
            fields[f"{axis.lower()}origin"] = -image.stage_positions[0][axis] / image.spacing[axis]
    colours = [digits for colour in image.colours if (digits := hex_of(colour))]
    if len(colours) == image.channel_count:
        ramps = (np.outer(list(bytes.fromhex(each)), np.arange(256) / 255) for each in colours)
        fields |= {"LUTs": [np.rint(ramp).astype(np.uint8) for ramp in ramps]}
        fields |= {"mode": "composite"} if len(colours) > 1 else {}
    if scaling := scaling_of(image):  # a straight line, by which Fiji shows the true values
        fields |= {"cf": 0, "c0": scaling["offset"], "c1": scaling["scale"], "vunit": "counts"}
    return fields


def _stored_type(image: Image, types: tuple[str, ...], widest: str = "float64") -> np.dtype:
    """The image's own type, or else the first of the format's that holds its values."""
    own = image.data.dtype
    wide_enough = (name for name in types if np.can_cast(own, name))
    return np.dtype(own.name if own.name in types else next(wide_enough, widest))


def _stream(image: Image, order: str, dtype: np.dtype) -> Iterator[bytes]:
    for _, block in blocks(image, order):
        yield np.ascontiguousarray(transposed(block, image.axes, order), dtype).tobytes()
