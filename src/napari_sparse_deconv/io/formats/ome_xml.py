"""The OME-XML that describes an OME-TIFF."""

import json
import math
import re
import uuid
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.image.version import __version__
from napari_sparse_deconv.io.metadata.axis_order import sizes_of
from napari_sparse_deconv.io.metadata.colours import hex_of, stated_colours
from napari_sparse_deconv.io.metadata.kinds import WITH_PINHOLE, kind_named
from napari_sparse_deconv.io.metadata.note import NOTE_KEY, Note, parse_note
from napari_sparse_deconv.io.metadata.pinholes import airy_units, scan_head_factor
from napari_sparse_deconv.io.metadata.sixteen_bits import scaling_in_words, scaling_of
from napari_sparse_deconv.io.metadata.stated import (
    micrometres,
    seconds,
    stated_names,
    stated_optics,
    stated_positions,
    stated_spacing,
    usual_step,
)

PIXEL_TYPES = {name: name for name in ("uint8", "int8", "uint16", "int16", "uint32", "int32")} | {
    "float32": "float",
    "float64": "double",
}
_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disk": "SpinningDiskConfocal",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "sted": "STED",
    "transmitted": "BrightField",
}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def claimed_planes(ome: Element | None) -> int:
    """The most planes that any one image, or any one run of its pages, is said to have."""
    claims = [0]
    for pixels in [] if ome is None else ome.iterfind("{*}Image/{*}Pixels"):
        claims.append(math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "TCZ"))
        runs = pixels.iterfind("{*}TiffData")
        claims.extend(int(run.get("PlaneCount", run.get("NumPlanes", 0))) for run in runs)
    return max(claims)


def described(ome: Element, index: int, name: str = "") -> dict[str, Any]:
    """The spacing, optics and channel names of the image of this name, or else at this index."""
    images = ome.findall("{*}Image")
    namesakes = [image for image in images if image.get("Name") == name]
    image = namesakes[0] if len(namesakes) == 1 else images[index]

    def attributes(parent: Element, path: str) -> dict[str, str]:
        return next((element.attrib for element in parent.iterfind(path)), {})

    def nanometres(channel: dict[str, str], name: str) -> float | None:
        length = micrometres(channel.get(name), channel.get(f"{name}Unit", "nm"))
        return length and 1000 * length

    pixels, settings = attributes(image, "{*}Pixels"), attributes(image, "{*}ObjectiveSettings")
    channels = [channel.attrib for channel in image.iterfind("{*}Pixels/{*}Channel")]
    lenses = [lens.attrib for lens in ome.iterfind("{*}Instrument/{*}Objective")]
    in_use = [lens for lens in lenses if len(lenses) == 1 or lens.get("ID") == settings.get("ID")]
    lens = in_use[0] if in_use else {}
    emissions = [nanometres(channel, "EmissionWavelength") for channel in channels]
    # A point scanner magnifies by its own factor, which follows from its name. A disk does not.
    factor = scan_head_factor(
        [
            f"{part.get('Manufacturer')} {part.get('Model')}"
            for name in ("Microscope", "Detector")
            for part in ome.iterfind(f"{{*}}Instrument/{{*}}{name}")
        ]
    )
    pinholes = [
        airy_units(
            _pinhole(channel),
            lens.get("NominalMagnification"),
            lens.get("LensNA"),
            emission,
            1 if _kind(channel) == "spinning-disk" else factor,
        )
        for channel, emission in zip(channels, emissions, strict=True)
    ]
    sides = {
        axis: micrometres(pixels.get(key), pixels.get(f"{key}Unit", "um"))
        for axis in "ZYX"
        for key in [f"PhysicalSize{axis}"]
    }
    return {
        "spacing": stated_spacing(sides),
        "optics": stated_optics(
            na=lens.get("LensNA"),
            index=settings.get("RefractiveIndex"),
            immersion=(lens.get("Immersion"), settings.get("Medium")),
            emissions=emissions,
            excitations=[nanometres(channel, "ExcitationWavelength") for channel in channels],
            modes=map(_kind, channels),
            pinholes_au=pinholes,
        ),
        "channel_names": stated_names(channel.get("Name") for channel in channels),
        "colours": stated_colours(map(_colour, channels)),
        **_time_and_place(image, pixels),
    }


def _colour(channel: dict[str, str]) -> bytes | None:
    """A signed integer of red, green, blue and opacity."""
    with suppress(KeyError, ValueError):
        return (int(channel["Color"]) % 2**32).to_bytes(4)[:3]
    return None


def _time_and_place(image: Element, pixels: dict[str, str]) -> dict[str, Any]:
    planes = [plane.attrib for plane in image.iterfind("{*}Pixels/{*}Plane")]
    firsts = [plane for plane in planes if plane.get("TheZ") == plane.get("TheC") == "0"]
    label = next((each.attrib for each in image.iterfind("{*}StageLabel")), {})
    first = {f"Position{name}": value for name, value in label.items()} | next(iter(firsts), {})
    place: dict[str, float] = {}
    for axis in "XYZ":
        # Bio-Formats gives micrometres as "reference frame" where it is not sure of them.
        unit = first.get(f"Position{axis}Unit", "um").replace("reference frame", "um")
        for found in stated_positions({axis: first.get(f"Position{axis}")}, unit=unit):
            place |= found
    interval = seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    stamps = [plane.get("DeltaT") for plane in firsts], first.get("DeltaTUnit", "s")
    return {
        "frame_interval": interval or usual_step(*stamps),
        "stage_positions": stated_positions(place),
    }


def _kind(channel: dict[str, str]) -> str | None:
    """Bio-Formats gives a converted confocal its pinhole, and often no mode."""
    light = kind_named(f"{channel.get('IlluminationType')} {channel.get('ContrastMethod')}")
    return (
        light
        or kind_named(channel.get("AcquisitionMode"))
        or ("confocal" if _pinhole(channel) else None)
    )


def _pinhole(channel: dict[str, str]) -> float | None:
    return micrometres(channel.get("PinholeSize"), channel.get("PinholeSizeUnit", "um"))


def note_in(ome: Element) -> Note:
    path = f"{{*}}StructuredAnnotations/{{*}}CommentAnnotation[@Namespace='{NOTE_KEY}']/{{*}}Value"
    return parse_note(ome.findtext(path))


def ome_xml_for(
    image: Image, planes: Mapping[str, int], samples: int, dtype: np.dtype, note: Note | None
) -> bytes:
    """`planes` has the lengths of T, C and Z as stored, the slowest first.

    Without a note, it describes voxels that are stored elsewhere, as in an OME-Zarr.
    """
    sizes, optics = sizes_of(image.axes, image.shape), image.optics
    count = math.prod(planes.values())
    ome = Element("OME", xmlns=_SCHEMA, UUID=uuid.uuid4().urn, Creator=f"{NOTE_KEY} {__version__}")
    if has_lens := bool(optics.na or optics.immersion_index):
        instrument = _add(ome, "Instrument", ID="Instrument:0")
        _add(instrument, "Objective", ID="Objective:0", LensNA=optics.na)
    for position in range(sizes["P"]):
        scene = _add(ome, "Image", ID=f"Image:{position}", Name=f"Position {position}")
        if scaling := scaling_of(image):
            _add(scene, "Description").text = f"{scaling_in_words(**scaling)} to get the counts."
        if has_lens:
            _add(scene, "InstrumentRef", ID="Instrument:0")
            _add(
                scene, "ObjectiveSettings", ID="Objective:0", RefractiveIndex=optics.immersion_index
            )
        pixels = _add(
            scene,
            "Pixels",
            ID=f"Pixels:{position}",
            DimensionOrder="".join(dict.fromkeys(["X", "Y", *list(planes)[::-1], *"CZT"])),
            Type=PIXEL_TYPES.get(dtype.name, "double"),
            Interleaved=str(samples > 1).lower(),
            SizeC=image.channel_count,
            **{f"Size{axis}": sizes[axis] for axis in "XYZT"},
            **{f"PhysicalSize{axis}": side for axis, side in image.spacing.items()},
            TimeIncrement=image.frame_interval,
        )
        for channel in range(image.channel_count // samples):
            own = optics.of_channel(channel * samples)
            _add(
                pixels,
                "Channel",
                ID=f"Channel:{position}:{channel}",
                SamplesPerPixel=samples,
                Name="".join(image.channel_names[channel : channel + 1]) if samples == 1 else None,
                AcquisitionMode=_MODES.get(own.modality or ""),
                EmissionWavelength=next(iter(own.wavelengths_nm), None),
                ExcitationWavelength=next(iter(own.excitations_nm), None),
                PinholeSize=_pinhole_in_specimen(own),
                Color=_packed("".join(image.colours[channel : channel + 1]))
                if samples == 1
                else None,
            )
        if note is None:
            _add(pixels, "MetadataOnly")
        else:
            _add(pixels, "TiffData", IFD=position * count, PlaneCount=count)
            _add(scene, "AnnotationRef", ID="Annotation:0")
        for place in image.stage_positions[position : position + 1]:
            units = {f"Position{axis}Unit": "µm" for axis in place}
            places = {f"Position{axis}": float(at) for axis, at in place.items()}
            _add(pixels, "Plane", TheZ=0, TheT=0, TheC=0, **places, **units)
    if note is not None:
        annotations = _add(ome, "StructuredAnnotations")
        comment = _add(annotations, "CommentAnnotation", ID="Annotation:0", Namespace=NOTE_KEY)
        _add(comment, "Value").text = json.dumps(note)
    return b'<?xml version="1.0" encoding="UTF-8"?>' + tostring(ome, "us-ascii")


def _pinhole_in_specimen(optics: Optics) -> float | None:
    """Its diameter in micrometres there, since the scanner's magnification is not known."""
    emission = next(iter(optics.wavelengths_nm), None)
    if not (optics.pinhole_au and optics.na and emission and optics.modality in WITH_PINHOLE):
        return None
    return round(optics.pinhole_au * 1.22e-3 * emission / optics.na, 4) or None


def _packed(colour: str) -> int | None:
    digits = hex_of(colour)
    return None if digits is None else int.from_bytes(bytes.fromhex(f"{digits}FF"), signed=True)


def printable(text: str) -> str:
    """Without the characters that XML cannot hold."""
    return _NOT_IN_XML.sub("", text)


def _add(parent: Element, tag: str, **values: Any) -> Element:
    given = {name: value for name, value in values.items() if value not in (None, "")}
    return SubElement(parent, tag, {k: printable(str(v)) for k, v in given.items()})
