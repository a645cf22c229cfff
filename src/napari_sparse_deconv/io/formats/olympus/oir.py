"""Olympus OIR, through oirfile."""

import re
import sys
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.guards import vendor_library
from napari_sparse_deconv.io.limits import check_holds
from napari_sparse_deconv.io.metadata.pinholes import airy_units, scan_head_factor
from napari_sparse_deconv.io.metadata.stated import stated_names, stated_optics, stated_spacing
from napari_sparse_deconv.io.scene import OTHER_AXIS, Choose, Region, Scene

_OLDEST_PYTHON = (3, 12)  # that oirfile runs on


def read_oir(path: Path, choose: Choose) -> Scene:
    with path.open("rb") as raw:
        header = raw.read(40)
    if not header.startswith(b"OLYMPUSRAWFORMAT"):
        raise ValueError("it is not an OIR file, although its name says so")
    check_holds(int.from_bytes(header[32:], "little"), path.stat().st_size)
    if sys.version_info < _OLDEST_PYTHON:
        raise ValueError(
            "the reader of Olympus OIR needs Python 3.12 or newer. "
            "Use that, or convert the file to OME-TIFF"
        )
    oirfile = vendor_library("oirfile")
    with oirfile.OirFile(path) as file:
        if not (sizes := dict(file.sizes)):
            raise ValueError("it holds no planes")
        if file.is_linescan:
            raise ValueError("it is a line scan, which is not supported")
        dtype, sides, others = np.dtype(file.dtype), dict(file.coord_scales), file.companion_files
        by_name = {channel.name: channel for channel in file.channels}
        lone = list(by_name) if len(by_name) == 1 else []
        names = list(map(str, file.coords.get("C", lone)))
        texts = [text for each in file.xml_metadata.values() for text in each]
        settings, about = (
            ElementTree.fromstring(next(iter(file.xml_metadata.get(kind, [])), "<none/>"))
            for kind in (oirfile.METADATA.LSMIMAGE, oirfile.METADATA.FILEINFO)
        )
    files = frozenset(map(Path, (path, *others)))
    _check_whole(path, sizes, texts)
    if "L" in sizes and "C" not in sizes:  # the bands of a spectrum become the channels
        names = []
    system = settings.findtext(".//{*}systemName") or about.findtext(".//{*}systemName", "")
    stamp = tuple(sorted((each.stat().st_mtime_ns, each.stat().st_size) for each in files))
    return Scene(
        "".join(sizes).replace("L", OTHER_AXIS if "C" in sizes else "C"),
        tuple(sizes.values()),
        dtype,
        partial(_read, path, stamp),
        spacing=stated_spacing({axis: abs(sides[axis]) for axis in "ZYX" if axis in sides}),
        optics=_optics(settings, system, [by_name.get(name) for name in names]),
        channel_names=stated_names(names),
        files=files,
    )


def _check_whole(path: Path, sizes: dict[str, int], texts: list[str]) -> None:
    """A large image goes on in files that end in _00001 and so on, which may be missing."""
    ending = re.compile(rf"{re.escape(path.stem)}_(\d{{5}})")
    numbers = {
        int(found[1]) for each in path.parent.iterdir() if (found := ending.fullmatch(each.name))
    }
    if lost := set(range(1, max(numbers, default=0))) - numbers:
        raise ValueError(f"it is incomplete: {path.stem}_{min(lost):05} is not beside it")
    roots = (ElementTree.fromstring(text) for text in texts if "imageInfo" in text)
    for axis in (axis for root in roots for axis in root.iterfind(".//{*}imageInfo/{*}axis")):
        letter = {"ZSTACK": "Z", "TIMELAPSE": "T"}.get(axis.findtext("{*}axis", ""))
        if letter and sizes.get(letter, 1) < (due := int(axis.findtext("{*}maxSize", "0"))):
            warn(
                f"{path.name} is incomplete: it holds {sizes.get(letter, 1)} of {due} along "
                f"{letter.lower()}. Check that {path.stem}_{len(numbers) + 1:05} was copied too.",
                "incomplete-file",
            )
            return


def _optics(settings: ElementTree.Element, system: str, channels: list[Any]) -> Optics:
    def of_lens(name: str) -> str | None:
        return settings.findtext(f".//{{*}}objectiveLens//{{*}}{name}")

    sizes = {
        channel.get("id"): size
        for channel in settings.iterfind(".//{*}channel")
        if (size := channel.findtext(".//{*}pinholeDiameter"))
    }
    na, power, factor = of_lens("naValue"), of_lens("magnification"), scan_head_factor(system)
    emissions = list(map(_middle_of_band, channels))
    return stated_optics(
        na=na,
        index=of_lens("refraction"),
        immersion=of_lens("immersion"),
        emissions=emissions,
        modes=["two-photon" if "MPE" in system else "confocal" if len(settings) else None],
        pinholes_au=[
            airy_units(channel and sizes.get(channel.id), power, na, emission, factor)
            for channel, emission in zip(channels, emissions, strict=True)
        ],
    )


def _middle_of_band(channel: Any) -> float | None:
    ends = (channel.start_wavelength, channel.end_wavelength) if channel else (None,)
    return sum(ends) / 2 if all(ends) else None  # type: ignore[arg-type]


def _read(path: Path, stamp: object, region: Region) -> Array:
    return np.array(_unpacked(path, stamp)[region])


@lru_cache(maxsize=1)
def _unpacked(path: Path, stamp: object) -> Array:
    """The library reads only whole images, so the latest is kept in a temporary file."""
    with vendor_library("oirfile").OirFile(path) as file:
        return file.asarray(out="memmap")
