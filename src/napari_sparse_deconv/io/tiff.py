"""Plain, ImageJ and OME TIFF."""

from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import AXES, Image
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.units import micrometres

_BEST_COMPRESSION = 100_000
_IMMERSIONS = {"Air": 1.0, "Water": 1.333, "Glycerol": 1.47, "Oil": 1.518}


def read_tiff(path: Path) -> Image:
    with tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        compressed = series.keyframe.compression != tifffile.COMPRESSION.NONE
        if series.nbytes > tiff.filehandle.size * (_BEST_COMPRESSION if compressed else 8):
            raise ValueError(f"its header claims {series.nbytes:,} bytes, more than it holds")
        planes = (tiff.imagej_metadata or {}).get("images", 1)
        if series.kind == "generic" and len(tiff.pages) < planes:
            raise ValueError("it is truncated")
        data, axes = series.asarray(), _named_axes(series.axes)
        if tiff.ome_metadata:
            return _from_ome(data, axes, ElementTree.fromstring(tiff.ome_metadata))
        return Image(data, axes, _imagej_spacing(tiff))


def _named_axes(axes: str) -> str:
    """Axes that the file leaves unnamed are taken as z, then time, from the inside out."""
    spare = [axis for axis in "CTZ" if axis not in axes]
    return "".join([axis if axis in AXES else spare.pop() for axis in axes[::-1]][::-1])


def _imagej_spacing(tiff: tifffile.TiffFile) -> dict[str, float]:
    imagej = tiff.imagej_metadata or {}
    unit = imagej.get("unit")
    x, y = (1 / value if value else None for value in tiff.pages.first.resolution)
    sides = {
        "Z": micrometres(imagej.get("spacing"), imagej.get("zunit", unit)),
        "Y": micrometres(y, imagej.get("yunit", unit)),
        "X": micrometres(x, unit),
    }
    return {axis: side for axis, side in sides.items() if side}


def _from_ome(data: Any, axes: str, ome: ElementTree.Element) -> Image:
    def first(tag: str) -> dict[str, str]:
        return next((element.attrib for element in ome.iterfind(f".//{{*}}{tag}")), {})

    def nanometres(channel: dict[str, str], name: str) -> float | None:
        length = micrometres(channel.get(name), channel.get(f"{name}Unit", "nm"))
        return round(1000 * length, 6) if length else None

    pixels, objective = first("Pixels"), first("Objective")
    channels = [c.attrib for c in ome.iterfind("{*}Image[1]/{*}Pixels/{*}Channel")]
    sides = {
        axis: micrometres(pixels.get(key), pixels.get(f"{key}Unit", "um"))
        for axis in "ZYX"
        for key in [f"PhysicalSize{axis}"]
    }
    stated = {
        "na": objective.get("LensNA"),
        "immersion_index": first("ObjectiveSettings").get("RefractiveIndex")
        or _IMMERSIONS.get(objective.get("Immersion", "")),
        "wavelengths_nm": [nanometres(c, "EmissionWavelength") for c in channels],
        "excitations_nm": [nanometres(c, "ExcitationWavelength") for c in channels],
        "modality": "confocal"
        if "Confocal" in first("Channel").get("AcquisitionMode", "")
        else None,
    }
    optics = Optics()
    for name, value in stated.items():
        with suppress(InputError):
            optics = optics.replace(**{name: value})
    names = tuple(c.get("Name", "") for c in channels)
    spacing = {axis: side for axis, side in sides.items() if side}
    return Image(data, axes, spacing, optics, names if any(names) else ())
