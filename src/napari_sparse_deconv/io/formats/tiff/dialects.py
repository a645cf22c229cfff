"""The voxel size, channel names and optics, as each dialect of TIFF other than OME states them."""

import re
from contextlib import suppress
from itertools import zip_longest
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.image import AIRYSCAN_PROCESSED
from napari_sparse_deconv.io.metadata.colours import stated_colours
from napari_sparse_deconv.io.metadata.kinds import is_airyscan_processed
from napari_sparse_deconv.io.metadata.note import NOTE_KEY, parse_note
from napari_sparse_deconv.io.metadata.pinholes import airy_units, scan_head_factor
from napari_sparse_deconv.io.metadata.stated import (
    micrometres,
    seconds,
    stated_names,
    stated_optics,
    stated_positions,
    stated_spacing,
)

Facts = dict[str, Any]  # fields of a Scene

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_COARSEST_FROM_PRINT_UNITS = 10.0  # micrometres; coarser pixels per inch or cm are a page layout


def dialect_facts(tiff: Any, page: Any, channels: int) -> Facts:
    """`page` is the image's first, which may follow a thumbnail or another image."""
    dialects = (
        (tiff.is_lsm, _lsm),
        (tiff.is_stk, _stk),
        (tiff.is_metaseries, _metaseries),
        (tiff.is_micromanager, _micromanager),
        (tiff.is_imagej, _imagej),
        (tiff.is_scanimage, _scanimage),
        (True, _plain),
    )
    for applies, facts_of in dialects:
        # Vendors' fields come and go. Without them the voxels can still be restored.
        with suppress(AttributeError, LookupError, TypeError, ValueError):
            if applies:
                return facts_of(tiff, page, channels)
    return {}


def _plain(tiff: Any, page: Any, channels: int) -> Facts:
    if box := re.match(r"BoundingBox((?: +[-+.\de]+){6})", page.description):
        extents = np.diff(np.array(box[1].split(), float))[::2]
        steps = np.maximum([page.imagewidth - 1, page.imagelength - 1, len(tiff.pages) - 1], 1)
        sides = ",".join(f"{side:.4g}" for side in (extents / steps)[::-1])
        warn(
            f"{tiff.filename} states no voxel size. Its bounding box suggests {sides} µm (z,y,x), "
            "but such boxes can be wrong, so it is not used.",
            "voxel-size",
        )
    unit = _RESOLUTION_UNITS.get(page.resolutionunit)
    return {"spacing": _from_resolution(page, unit, unit)}


def _from_resolution(page: Any, y_unit: Any, x_unit: Any) -> dict[str, float]:
    sides = {}
    for axis, unit in (("Y", y_unit), ("X", x_unit)):
        pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))[:2]
        side = micrometres(length / pixels, unit) if pixels else None
        is_print_unit = str(unit).startswith(("in", "cm", "centi"))
        if side and not (is_print_unit and side > _COARSEST_FROM_PRINT_UNITS):
            sides[axis] = side
    return stated_spacing(sides)


def _imagej(tiff: Any, page: Any, channels: int) -> Facts:
    imagej = tiff.imagej_metadata
    unit = across = imagej.get("unit")
    if unit is None or (unit == "um" and page.resolutionunit == 3):  # as ImageJ reads it
        across = _RESOLUTION_UNITS.get(page.resolutionunit)
    step = imagej.get("spacing")
    step = abs(step) if isinstance(step, int | float) else None
    spacing = stated_spacing({"Z": step}, imagej.get("zunit", unit))
    spacing |= _from_resolution(page, imagej.get("yunit", across), across)

    labels = imagej.get("Labels", [])
    labels = [label.partition("\n")[0] for label in labels] if isinstance(labels, list) else []
    names = labels[:channels]
    are_channels = len(set(labels)) == len(set(names)) == channels > 1
    lines = (line.partition(" = ") for line in str(imagej.get("Info", "")).splitlines())
    info = {key.strip(): value for key, _, value in lines}
    return {
        "spacing": spacing,
        "optics": _imported_optics(info, channels),
        "channel_names": stated_names(names) if are_channels else (),
        "processing": (AIRYSCAN_PROCESSED,)
        * is_airyscan_processed(value for key, value in info.items() if "|ChannelType" in key),
        "note": parse_note(info.get(NOTE_KEY)),
        "colours": stated_colours(
            map(_colour_of, np.reshape(imagej.get("LUTs", ()), (-1, 3, 256)))
        ),
        "frame_interval": seconds(imagej.get("finterval"), imagej.get("tunit", "s")),
        "stage_positions": stated_positions(
            {
                axis: -origin * side
                for axis, side in spacing.items()
                if isinstance(origin := imagej.get(f"{axis.lower()}origin"), int | float)
            }
        ),
    }


def _colour_of(table: Any) -> list[int] | None:
    """That of a look-up table which runs straight from black to one colour."""
    is_straight = np.abs(table - np.outer(table[:, -1], np.arange(256) / 255)).max() < 2
    return table[:, -1].tolist() if is_straight else None


def _imported_optics(info: dict[str, str], channels: int) -> Any:
    """Fiji keeps the vendor's fields when it imports a file, even after channels are removed."""

    def values(name: str) -> list[str]:
        pattern = re.compile(rf"(?:^|\|)(?:{name})(?: #\d+)?$")
        return [value for key, value in info.items() if pattern.search(key)]

    def agreed(name: str) -> str | None:
        found = set(values(name))
        return found.pop() if len(found) == 1 else None

    def of_channels(name: str) -> list[str]:
        found = values(rf"Image\|Channel\|{name}")
        return found if len(found) == channels and info.get("SizeC") == str(channels) else []

    fields = (of_channels(name) for name in ("ContrastMethod", "AcquisitionMode"))
    modes = [f"{contrast} {mode}" for contrast, mode in zip_longest(*fields)]
    if not of_channels("AcquisitionMode"):
        modes = [agreed(r"Image\|Channel\|AcquisitionMode") or ""]
    return stated_optics(
        na=agreed("LensNA|Numerical ?Aperture|dObjectiveNA"),
        index=agreed(r"ObjectiveSettings\|RefractiveIndex|Refractive Index|RefractionIndex"),
        immersion=agreed("Immersion"),
        emissions=of_channels("EmissionWavelength"),
        excitations=of_channels("ExcitationWavelength"),
        modes=modes,
        # An Airyscan's pinhole is wide open, and its detector does the work of one.
        pinholes_au=()
        if "airyscan" in str(of_channels("ChannelType")).lower()
        else of_channels("PinholeSizeAiry"),
    )


def _lsm(tiff: Any, page: Any, channels: int) -> Facts:
    lsm = tiff.lsm_metadata
    scan = lsm.get("ScanInformation", {})
    objective = scan.get("Objective", "")  # such as "C-Apochromat 40x/1.20 W Korr"
    aperture = re.search(r"x\s*/\s*(\d[.,]\d+)", objective)
    na = float(aperture[1].replace(",", ".")) if aperture else None
    is_dry = na and na < 1 and not re.search(r"\b(Imm|Oil|Gly|W)", objective, re.IGNORECASE)
    tracks = _in_use(scan, "Tracks")
    detectors = [detector for track in tracks for detector in _in_use(track, "DetectionChannels")]
    bands = [
        (detector.get("SpiWavelengthStart", 0), detector.get("SpiWavelengthStop", 0))
        for detector in detectors
    ]
    # Of several lasers in one track, the file does not say which excites which channel.
    lasers = [
        lines[0] if len(lines) == 1 else None
        for track in tracks
        for lines in [[line.get("Wavelength") for line in _in_use(track, "IlluminationChannels")]]
        for _ in _in_use(track, "DetectionChannels")
    ]
    if len(bands) != channels:
        bands, detectors = [1e9 * band for band in lsm.get("ChannelWavelength", [])], []
    emissions = [sum(band) / 2 for band in bands] if len(bands) == channels else []
    power, factor = re.search(r"([\d.]+)x", objective), scan_head_factor(_lsm_model(tracks))
    return {
        "spacing": stated_spacing({axis: lsm.get(f"VoxelSize{axis}") for axis in "ZYX"}, "m"),
        "optics": stated_optics(
            na=na,
            immersion="air" if is_dry else re.sub(r"\bW\b", "water", objective),
            emissions=emissions,
            excitations=lasers if len(lasers) == channels else (),
            modes=["confocal"],
            pinholes_au=[
                airy_units(detector.get("PinholeDiameter"), power and power[1], na, middle, factor)
                for detector, middle in zip(detectors, emissions, strict=False)
            ],
        ),
        "channel_names": stated_names(lsm.get("ChannelColors", {}).get("ColorNames", [])),
        "colours": stated_colours(c[:3] for c in lsm.get("ChannelColors", {}).get("Colors", [])),
        "frame_interval": seconds(lsm.get("TimeIntervall")),
    }


def _lsm_model(tracks: list[dict[str, Any]]) -> str | None:
    """The file does not name its scan head, but each generation names its beam splitters anew."""
    splitters = str([each.get("Filter") for t in tracks for each in t.get("BeamSplitters", [])])
    models = {"HFT": "LSM 510", r"MBS[^']*(555|639)": "LSM 700", "MBS": "LSM 710"}
    return next((model for name, model in models.items() if re.search(name, splitters)), None)


def _in_use(parent: dict[str, Any], name: str) -> list[dict[str, Any]]:
    return [entry for entry in parent.get(name, []) if entry.get("Acquire", 1)]


def _scanimage(tiff: Any, page: Any, channels: int) -> Facts:
    """ScanImage drives two-photon microscopes."""
    return _plain(tiff, page, channels) | {"optics": stated_optics(modes=["two-photon"])}


def _stk(tiff: Any, page: Any, channels: int) -> Facts:
    stk = tiff.stk_metadata
    sides = {axis: stk.get(f"{axis}Calibration") for axis in "YX" if stk.get("SpatialCalibration")}
    steps = np.abs(stk.get("ZDistance", [0]))
    return {
        "spacing": stated_spacing({"Z": np.median(steps)})
        | stated_spacing(sides, stk.get("CalibrationUnits")),
        "optics": stated_optics(emissions=list(set(np.ravel(stk.get("Wavelengths", []))))[:1]),
    }


def _metaseries(tiff: Any, page: Any, channels: int) -> Facts:
    plane = tiff.metaseries_metadata["PlaneInfo"]
    is_calibrated = plane.get("spatial-calibration-state", True)
    sides = {axis: plane.get(f"spatial-calibration-{axis.lower()}") for axis in "YX"}
    spacing = stated_spacing(sides if is_calibrated else {}, plane.get("spatial-calibration-units"))
    if (count := len(tiff.pages)) > 1:
        with suppress(KeyError, SyntaxError, ValueError):
            last = ElementTree.fromstring(tiff.pages[count - 1].aspage().description)
            z = float({p.get("id"): p.attrib for p in last.iter()}["z-position"]["value"])
            step = abs(z - plane["z-position"]) / (count - 1)
            spacing |= stated_spacing({"Z": step})
    return {
        "spacing": spacing,
        "optics": stated_optics(
            na=plane.get("_MagNA_"), index=plane.get("_MagRI_"), emissions=[plane.get("wavelength")]
        ),
        "channel_names": stated_names([plane.get("_IllumSetting_")]),
    }


def _micromanager(tiff: Any, page: Any, channels: int) -> Facts:
    summary = tiff.micromanager_metadata["Summary"]
    plane = tiff.pages.first.tags.valueof("MicroManagerMetadata", {})
    side = summary.get("PixelSize_um") or plane.get("PixelSizeUm")
    step = abs(float(summary.get("z-step_um") or 0))
    return {
        "spacing": stated_spacing({"Z": step, "Y": side, "X": side}),
        "channel_names": stated_names(summary.get("ChNames", [])),
        "frame_interval": seconds(summary.get("Interval_ms"), "ms"),
    }
