"""Leica LIF, through liffile."""

import math
import re
import struct
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from napari_sparse_deconv.image.image import DECONVOLVED, Array
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.guards import vendor_library
from napari_sparse_deconv.io.limits import MOST_METADATA_BYTES, check_holds, check_limit
from napari_sparse_deconv.io.metadata.colours import stated_colours
from napari_sparse_deconv.io.metadata.stated import (
    micrometres,
    seconds,
    stated_names,
    stated_optics,
    stated_positions,
    stated_spacing,
)
from napari_sparse_deconv.io.scene import OTHER_AXIS, Choose, Region, Scene, from_frames, read_raw

# LAS X adds these to the names of what Lightning and Thunder have made.
_DECONVOLVED_NAME = re.compile(r"_(Lng|[LS]VCC|[Dd]econ(volved)?)(_|\b)")
_SPATIAL_IDS = {"1": "X", "2": "Y", "3": "Z"}


def read_lif(path: Path, choose: Choose) -> Scene:
    with path.open("rb") as raw:
        mark, characters = struct.unpack("<I5xI", raw.read(13).ljust(13))
    if mark != 0x70:
        raise ValueError("it is not a LIF file")
    check_holds(2 * characters, path.stat().st_size)
    check_limit(2 * characters, MOST_METADATA_BYTES, "bytes of metadata")
    with vendor_library("liffile").LifFile(path) as file:
        images = [(n, image) for n, image in enumerate(file.images) if not image.is_flim]
        if not images:
            raise ValueError("it holds no images")
        number, image = images[choose([image.path for _, image in images])]
        block, sizes = image.memory_block, list(image.sizes.items())
        check_holds(image.nbytes, block.size)
        check_holds(block.offset + block.size, path.stat().st_size)
        if "Y" not in image.sizes:  # an xz scan
            sizes.insert(-1, ("Y", 1))
        axes, shape = "".join(axis[0] for axis, _ in sizes), tuple(size for _, size in sizes)
        axes = axes.replace("M", "P").replace("Q", OTHER_AXIS)  # the library's Q is time slices
        # The steps of a sweep of the emission (λ) or the excitation (Λ) are channels.
        axes = axes if "C" in axes else re.sub("[λΛ]", "C", axes, count=1)
        # Rows of colour images are padded and stored blue first, which the library undoes.
        read = (
            partial(_read_colours, path, number)
            if "S" in axes
            else partial(read_raw, path, block.offset, shape, image.dtype)
        )
        return Scene(
            axes,
            shape,
            image.dtype,
            read,
            shape[-3:] if "S" in axes else (),
            _spacing(image.xml_element),
            _optics(image.xml_element, shape[axes.index("C")] if "C" in axes else 1),
            # The library numbers the channels that have no name.
            stated_names(re.sub(r"^Ch\d+$", "", name) for name in image.coords.get("C", [])),
            (DECONVOLVED,) if _DECONVOLVED_NAME.search(image.name) else (),
            **_looks_time_and_place(image.xml_element),
        )


def _read_colours(path: Path, number: int, region: Region) -> Array:
    with vendor_library("liffile").LifFile(path) as file:
        image = file.images[number]
        return from_frames(
            region, image.shape[:-3], image.dtype, lambda at, within: image.frames[at][within]
        )


def _spacing(image: Element) -> dict[str, float]:
    """An axis's length runs from the centre of its first voxel to that of its last."""
    sides = {}
    for axis in image.iterfind("Data/Image/ImageDescription/Dimensions/DimensionDescription"):
        steps = int(axis.attrib["NumberOfElements"]) - 1
        if steps and (name := _SPATIAL_IDS.get(axis.attrib["DimID"])):
            sides[name] = micrometres(abs(float(axis.attrib["Length"])) / steps, axis.get("Unit"))
    return stated_spacing(sides)


def _looks_time_and_place(image: Element) -> dict[str, Any]:
    described = "Data/Image/ImageDescription"
    time = image.find(f"{described}/Dimensions/DimensionDescription[@DimID='4']")
    steps = 0 if time is None else int(time.attrib["NumberOfElements"]) - 1
    records = {
        each.get("Attribute"): each.get("Variant") for each in image.iter("FilterSettingRecord")
    }
    places = [
        {a: tile.get(f"Pos{a}") for a in "XY"}
        for tile in image.iterfind("Data/Image/Attachment/Tile")
    ]
    settings = next((each.attrib for each in image.iter() if each.get("StagePosX")), {})
    alone = {axis: settings.get(f"StagePos{axis}") or records.get(f"{axis}Pos") for axis in "XY"}
    has_tiles = image.find(f"{described}/Dimensions/DimensionDescription[@DimID='10']") is not None
    channels = image.iterfind(f"{described}/Channels/ChannelDescription")
    return {
        "colours": stated_colours(channel.get("LUTName", "") for channel in channels),
        "frame_interval": seconds(float(time.attrib["Length"]) / steps, time.get("Unit"))
        if time is not None and steps
        else None,
        "stage_positions": stated_positions(*(places if has_tiles else [alone]), unit="m"),
    }


def _optics(image: Element, channels: int) -> Optics:
    attachments = image.findall("Data/Image/Attachment")
    elements = [element for attachment in attachments for element in attachment.iter()]
    setting = next((element for element in elements if element.get("NumericalAperture")), None)
    # Older software lists its settings as records.
    records = {element.get("Attribute"): element.get("Variant") for element in elements}
    values: Any = records if setting is None else setting.attrib
    tags = {element.tag for element in elements}
    is_confocal = bool(tags & {"ATLConfocalSettingDefinition", "ScannerSettingRecord"})
    filters = [e.get("EmissionWavelength") for e in elements if e.tag == "WideFieldChannelInfo"]
    scanner = {element.get("Identifier"): element.get("Variant") for element in elements}
    detectors = _detectors(attachments)
    if len(detectors) != channels or not any(each.emission > 0 for each in detectors):
        detectors = _older_detectors(elements) or detectors
    usual = _pinhole(values) or _pinhole({"PinholeAiry": scanner.get("dblPinholeAiry")})
    detectors = detectors if len(detectors) == channels else []
    emissions = [detector.emission for detector in detectors] or filters
    kind = "confocal" if is_confocal else "widefield" if filters else None
    return stated_optics(
        na=values.get("NumericalAperture"),
        index=values.get("RefractionIndex"),
        immersion=values.get("Immersion"),
        emissions=emissions if len(emissions) == channels else (),
        excitations=[detector.excitation for detector in detectors],
        modes=[detector.kind for detector in detectors] or [_scan_kind(values) or kind],
        pinholes_au=[_at_own_wavelength(each.pinhole or usual, each.emission) for each in detectors]
        or [_at_own_wavelength(usual, math.nan)],
    )


class _Detector(NamedTuple):
    kind: str
    emission: float  # the middle of its band
    excitation: float | None
    pinhole: tuple[float, float] | None


def _pinhole(settings: Any) -> tuple[float, float] | None:
    """Its size in Airy units, and the wavelength at which that holds: NaN if none is named."""
    try:
        named = settings.get("EmissionWavelengthForPinholeAiryCalculation") or math.nan
        return float(settings.get("PinholeAiry")), float(named)
    except (TypeError, ValueError):
        return None


def _at_own_wavelength(pinhole: tuple[float, float] | None, emission: float) -> float | None:
    if pinhole is None:
        return None
    size, named = pinhole
    return round(size * named / emission, 3) if named > 0 and emission > 0 else size


def _older_detectors(elements: list[Element]) -> list[_Detector]:
    """LAS AF lists each part of the hardware as records. A band has its detector's number."""
    records = [each.attrib for each in elements if each.tag == "FilterSettingRecord"]

    def of(kind: str, attribute: str) -> list[tuple[str, str]]:
        own = (r for r in records if (r.get("ClassName"), r.get("Attribute")) == (kind, attribute))
        return [(record.get("ObjectName", ""), record.get("Variant", "")) for record in own]

    found, ends = [], of("CSpectrophotometerUnit", "Wavelength")
    for name, state in of("CDetectionUnit", "State"):
        band = [
            float(end) for own, end in ends if re.findall(r"\d+", own) == re.findall(r"\d+", name)
        ]
        kind = "transmitted" if "Trans" in name else "two-photon" if "NDD" in name else "confocal"
        if state == "Active":
            middle = sum(band) / 2 if len(band) == 2 and kind == "confocal" else math.nan
            found.append(_Detector(kind, middle, None, None))
    return found


def _scan_kind(settings: Any) -> str | None:
    return "sted" if settings.get("IsSTEDActive") == "1" else None


def _detectors(attachments: list[Element]) -> list[_Detector]:
    """The active detectors, scan after scan."""

    def scans(path: str) -> list[Element]:
        return [scan for attachment in attachments for scan in attachment.iterfind(path)]

    found = []
    in_sequence = scans(
        "LDM_Block_Sequential/LDM_Block_Sequential_List/ATLConfocalSettingDefinition"
    )
    for scan in in_sequence or scans("ATLConfocalSettingDefinition"):
        bands = {band.get("Channel"): band.attrib for band in scan.iterfind("Spectro/MultiBand")}
        lines = {
            float(line.get("LaserLine", 0))
            for line in scan.iter("LaserLineSetting")
            if float(line.get("IntensityDev", 0)) > 0
        }
        for detector in scan.iterfind("DetectorList/Detector[@IsActive='1']"):
            band = bands.get(detector.get("Channel"), {})  # transmitted light has none
            ends = (float(band.get(end, math.nan)) for end in ("LeftWorld", "RightWorld"))
            low, high = ends
            place = f"{detector.get('ScanType')} {detector.get('Name')}"
            kind = "transmitted" if re.search("TLD|Trans", place) else _scan_kind(scan.attrib)
            kind = kind or ("two-photon" if "NDD" in place else "confocal")
            # The dye is taken to be excited by the nearest line below its band.
            laser = max((line for line in lines if line < low), default=max(lines, default=None))
            found.append(_Detector(kind, (low + high) / 2, laser, _pinhole(scan.attrib)))
    return found
