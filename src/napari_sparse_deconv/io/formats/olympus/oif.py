"""Olympus OIF, a file beside a folder of planes, and OIB, the same in one file. Through oiffile."""

import itertools
import re
from collections import defaultdict
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.guards import vendor_library
from napari_sparse_deconv.io.metadata.pinholes import airy_units, scan_head_factor
from napari_sparse_deconv.io.metadata.stated import (
    micrometres,
    seconds,
    stated_names,
    stated_optics,
    stated_spacing,
)
from napari_sparse_deconv.io.scene import OTHER_AXIS, Choose, Region, Scene, from_frames

_PLANE = re.compile(r"_((?:[A-Z]\d+)+)\.tif$")  # such as s_C001Z002.tif; overviews end in -R001
_MEDIA = {"O": "oil", "W": "water", "S": "silicone"}


def read_oif(path: Path, choose: Choose) -> Scene:
    oiffile, folder = vendor_library("oiffile"), path.with_name(f"{path.name}.files")
    if path.suffix.lower() == ".oif" and not folder.is_dir():
        raise ValueError(f"it is incomplete: the folder {folder.name} is not beside it")
    _check_length(path)
    with oiffile.OifFile(path) as file:
        members = _members(path, file)
        letters, numbers, names = _planes(members)
        first, main = _plane(path, file, members[names[0]]), file.mainfile
        settings = members.get(names[0].removesuffix(".tif") + ".pty")
        own = oiffile.SettingsFile(_open(path, file, settings)) if settings else {}
    axes = {part.get("AxisCode"): part for name, part in main.items() if name.startswith("Axis ")}
    frame = main.get("Reference Image Parameter", {}) | own.get("Image Parameters", {})
    sides = {
        axis: micrometres(_number(frame.get(f"{side}ConvertValue")), frame.get(f"{side}Unit"))
        for axis, side in (("Y", "Height"), ("X", "Width"))
    }
    depth, time = axes.get("Z", {}), axes.get("T", {})
    sides["Z"] = micrometres(abs(_number(depth.get("Interval"))), depth.get("PixUnit"))
    rows = str(main.get("Axis Parameter Common", {}).get("AxisOrder", "XY"))[1:2]
    if rows != "Y":
        raise ValueError(f"it is a line scan (x{rows.lower()}), which is not supported")
    held = len(numbers[letters.index("Z")]) if "Z" in letters else 0
    if 0 < held < _number(depth.get("MaxSize")):
        warn(
            f"{path.name} is incomplete: it holds {held} of {depth['MaxSize']} planes.",
            "incomplete-file",
        )
    kept = {letter: len(own) for letter, own in zip(letters, numbers, strict=True) if len(own) > 1}
    spectrum = OTHER_AXIS if "C" in kept else "C"
    named = "".join(a if a in "CZT" else spectrum if a == "L" else OTHER_AXIS for a in kept)
    used = numbers[letters.index("C")] if "C" in letters and "L" not in kept else []
    channels = [main.get(f"Channel {number} Parameters", {}) for number in used]
    outer, system = tuple(kept.values()), main.get("Version Info", {}).get("SystemName", "FV1000")
    return Scene(
        f"{named}YX",
        outer + first.shape,
        first.dtype,
        partial(_read, path, [members[name] for name in names], outer, first.dtype),
        first.shape,
        stated_spacing(sides),
        _optics(own.get("Acquisition Parameters Common", {}), channels, system),
        stated_names(_name(channel) for channel in channels),
        files=frozenset({folder} if folder.is_dir() else ()),
        frame_interval=seconds(_number(time.get("Interval")), time.get("PixUnit")),
    )


def _check_length(path: Path) -> None:
    """An OIB is a compound file, whose header lists the sectors that hold its table of sectors."""
    with path.open("rb") as raw:
        header = raw.read(512)
        if not header.startswith(b"\xd0\xcf\x11\xe0"):
            return
        if len(header) == 512 and header[30] in (9, 12):
            side, tables = 2 ** header[30], np.frombuffer(header, "<i4", offset=76)
            count, last = path.stat().st_size // side - 1, 0
            for number, sector in enumerate(tables[tables >= 0].tolist()):
                raw.seek((sector + 1) * side)
                used = np.flatnonzero(np.frombuffer(raw.read(side).ljust(side, b"\0"), "<i4") != -1)
                last = max(
                    last, sector, number * side // 4 + int(used.max(initial=0)) if used.size else 0
                )
            if last <= count:
                return
    raise ValueError("it is incomplete: it is truncated")


def _members(path: Path, file: Any) -> dict[str, str]:
    """Each file of the set by its name. The library's search fails on a path with brackets."""
    if path.suffix.lower() == ".oif":
        return {entry.name: entry.name for entry in Path(f"{path}.files").iterdir()}
    return {PurePosixPath(name).name: name for name in file.glob()}


def _open(path: Path, file: Any, member: str) -> Any:
    is_folder = path.suffix.lower() == ".oif"
    return Path(f"{path}.files", member).open("rb") if is_folder else file.open_file(member)


def _plane(path: Path, file: Any, member: str) -> Array:
    import tifffile

    with _open(path, file, member) as stream, tifffile.TiffFile(stream, name="plane") as tiff:
        return tiff.pages.first.asarray()


def _planes(members: dict[str, str]) -> tuple[str, list[list[int]], list[str]]:
    """The letters in the planes' names, the numbers that each takes, and the names in order."""
    series: dict[str, dict[Shape, str]] = defaultdict(dict)
    for name in members:
        if (found := _PLANE.search(name)) and not name.startswith("."):
            place = tuple(map(int, re.findall(r"\d+", found[1])))
            series[re.sub(r"\d", "", found[1])][place] = name
    if not series:
        raise ValueError("it holds no planes")
    letters, planes = max(series.items(), key=lambda entry: len(entry[1]))
    numbers = [sorted(set(along)) for along in zip(*planes, strict=True)]
    for letter, own in zip(letters, numbers, strict=True):  # only channels may be passed over
        if letter in "ZT" and (lost := sorted(set(range(1, own[-1])) - set(own))):
            listed = ", ".join(f"{letter}{number:03}" for number in lost[:10])
            raise ValueError(f"it is incomplete: its planes {listed} are missing")
    try:
        return letters, numbers, [planes[place] for place in itertools.product(*numbers)]
    except KeyError:
        raise ValueError("it is incomplete: some of its planes are missing") from None


def _read(path: Path, members: list[str], outer: Shape, dtype: np.dtype, region: Region) -> Array:
    with vendor_library("oiffile").OifFile(path) as file:
        return from_frames(
            region, outer, dtype, lambda number, within: _plane(path, file, members[number])[within]
        )


def _optics(scan: dict[str, Any], channels: list[dict[str, Any]], system: str) -> Optics:
    na = _number(scan.get("ObjectiveLens NAValue"))
    # Such as "UPLSAPO 60X O NA:1.35". A dry lens has no letter.
    medium = re.search(r"\dX\s*([OWS])", str(scan.get("ObjectiveLens Name")).upper())
    power, factor = _number(scan.get("Magnification")), scan_head_factor(system)
    pinhole = micrometres(_number(scan.get("PinholeDiameter")), "nm")
    emissions = [_emission(channel) for channel in channels]
    return stated_optics(
        na=na,
        immersion=_MEDIA[medium[1]] if medium else "air" if na < 1 else None,
        emissions=emissions,
        excitations=[_number(channel.get("ExcitationWavelength")) for channel in channels],
        modes=[_mode(channel) for channel in channels] or ["confocal"],
        pinholes_au=[airy_units(pinhole, power, na, emission, factor) for emission in emissions],
    )


def _emission(channel: dict[str, Any]) -> float:
    """That of the dye or, where none was chosen, the middle of a filter such as "BA505-525"."""
    dye = _number(channel.get("EmissionWavelength"))
    band = re.search(r"(\d{3})-(\d{3})", str(channel.get("BF Name")))
    return (int(band[1]) + int(band[2])) / 2 if band and not dye > 0 else dye


def _mode(channel: dict[str, Any]) -> str:
    is_transmitted = str(channel.get("CH Name")).startswith("TD")
    return "transmitted" if is_transmitted else f"{channel.get('LightType')} confocal"


def _name(channel: dict[str, Any]) -> Any:
    dye = channel.get("DyeName")
    return channel.get("CH Name") if dye in (None, "", "None", "(null)") else dye


def _number(value: Any) -> float:
    """With a decimal comma, FluoView writes 0.207 as "0,207.0"."""
    try:
        return float(re.sub(r"^(-?\d+),(\d+)(\.0)?$", r"\1.\2", str(value)))
    except ValueError:
        return np.nan
