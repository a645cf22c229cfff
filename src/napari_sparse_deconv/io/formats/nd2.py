"""Nikon ND2, through nd2."""

import math
import re
import struct
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse_deconv.image.image import DECONVOLVED, DENOISED, Array, Shape
from napari_sparse_deconv.image.optics import OTHER_KIND
from napari_sparse_deconv.io.guards import vendor_library
from napari_sparse_deconv.io.limits import MOST_METADATA_BYTES, MOST_PLANES
from napari_sparse_deconv.io.metadata.colours import stated_colours
from napari_sparse_deconv.io.metadata.pinholes import airy_units, scan_head_factor
from napari_sparse_deconv.io.metadata.stated import (
    stated_names,
    stated_optics,
    stated_positions,
    stated_spacing,
    usual_step,
)
from napari_sparse_deconv.io.scene import Choose, Region, Scene, from_frames

_MAGIC, _END_MARK = b"\xda\xce\xbe\x0a", b"ND2 CHUNK MAP SIGNATURE 0000001!"
_CAMERA_STEPS = {"Denoise.ai": DENOISED, "Clarify.ai": DECONVOLVED}
_OTHER_KINDS = {"sora": "SoRa", "liveSR": "Live-SR", "RCM": "re-scan confocal"}
_PINHOLE_UM = 50.0  # on every Yokogawa disk but the CSU-W1's optional one
_MOST_STAMPS = 16
_LARGE_FRAME = 2**24  # voxels


def read_nd2(path: Path, choose: Choose) -> Scene:
    held = _bytes_of_first_frame(path)
    with vendor_library("nd2").ND2File(path) as file:
        sizes, dtype = dict(file.sizes), np.dtype(file.dtype)
        channels = getattr(file.metadata, "channels", None) or []
        sides = file.voxel_size()
        # The library answers 1 where the file is not calibrated.
        is_known = channels[0].volume.axesCalibrated if channels else [s != 1 for s in sides]
        is_raw = not file.is_legacy and file.attributes.compressionType != "lossless"
        rows, row_bytes = file.attributes.heightPx, file.attributes.widthBytes or 0
        description = "" if file.is_legacy else file.text_info.get("description", "")
        known = {} if file.is_legacy else _time_and_place(file)
    frame = tuple(size for axis, size in sizes.items() if axis in "CYXS")
    if is_raw and held and max(rows * row_bytes, math.prod(frame) * dtype.itemsize) > held:
        raise ValueError("it is incomplete: a plane holds fewer pixels than its header claims")
    outer = tuple(sizes.values())[: -len(frame)]
    lens = channels[0].microscope if channels else None
    return Scene(
        "".join(sizes),
        outer + frame,
        dtype,
        partial(_read, path, outer, frame, dtype),
        # Opening costs more than reading a frame, unless that is a stitched giant.
        () if is_raw and math.prod(frame) > _LARGE_FRAME else frame,
        stated_spacing({a: s for a, s, known in zip("XYZ", sides, is_known, strict=True) if known}),
        stated_optics(
            na=lens and lens.objectiveNumericalAperture,
            index=lens and lens.immersionRefractiveIndex,
            immersion=lens and lens.objectiveName,
            emissions=[each.channel.emissionLambdaNm for each in channels],
            excitations=[_excitation(each.channel, description) for each in channels],
            modes=[_mode(each, channels, description) for each in channels],
            pinholes_au=[_pinhole(each, description) for each in channels],
            pinhole_pitch=next(
                filter(None, (_disk(each, description)[1] for each in channels)), None
            ),
        ),
        stated_names(each.channel.name for each in channels),
        tuple(name for step, name in _CAMERA_STEPS.items() if f"{step} ON" in description),
        colours=stated_colours(tuple(each.channel.color)[:3] for each in channels),
        **known,
    )


def _time_and_place(file: Any) -> dict[str, Any]:
    """From the frames' own records, since a loop states only what was asked for."""
    loops = {axis: size for axis, size in file.sizes.items() if axis not in "CYXS"}

    def records(axis: str, most: int) -> list[Any]:
        stride = (
            math.prod(list(loops.values())[list(loops).index(axis) + 1 :]) if axis in loops else 1
        )
        numbers = range(min(loops.get(axis, 1), most))
        return [file.frame_metadata(n * stride).channels[0] for n in numbers]

    with suppress(AttributeError, LookupError, TypeError, ValueError):
        places = (each.position.stagePositionUm for each in records("P", MOST_PLANES))
        times = (each.time.relativeTimeMs for each in records("T", _MOST_STAMPS))
        return {
            "stage_positions": stated_positions(*({"X": p.x, "Y": p.y, "Z": p.z} for p in places)),
            "frame_interval": usual_step(times, "ms"),
        }
    return {}


def _own_text(channel: Any, description: str) -> str:
    planes = re.split(r"Plane #\d+", description)
    return "".join((planes[1:] or planes)[channel.index : channel.index + 1])


def _disk(own: Any, description: str) -> tuple[float | None, float | None]:
    """The pinholes' diameter and pitch, if the text names a Yokogawa disk in the light's path."""
    lines = "\n".join(re.findall(r".*\bCSU.*", _own_text(own.channel, description)))
    if "Observation Mode: " not in lines:  # it may be stated once for all channels
        lines += "".join(re.findall(r"\n.*CSU.*Observation Mode: .*", description)[-1:]) * bool(
            lines
        )
    is_out = re.search(
        r"(mode|bypass|disk)\b.*:.*(bright|wide|bypass|\bout\b)|Shutter.*Closed", lines, re.I
    )
    if not lines or is_out:
        return None, None
    size = re.search(r"\b(25|50) ?[uµμ]m", lines)
    return float(size[1]) if size else _PINHOLE_UM, 10.0 if "W1" in lines else 5.0


def _bytes_of_first_frame(path: Path) -> int | None:
    """The library reads on past a frame's end. None if the file is of the old kind."""
    with path.open("rb") as raw:
        if raw.read(4) != _MAGIC:
            return None
        raw.seek(max(path.stat().st_size - len(_END_MARK) - 8, 0))
        if raw.read(len(_END_MARK)) != _END_MARK:
            raise ValueError("it is incomplete: it is truncated before its list of planes")
        raw.seek(int.from_bytes(raw.read(8), "little"))
        listing = raw.read(min(path.stat().st_size - raw.tell(), MOST_METADATA_BYTES))
        if not (entry := re.search(rb"ImageDataSeq\|\d+!(.{8})", listing, re.DOTALL)):
            return None
        raw.seek(int.from_bytes(entry[1], "little"))
        magic, size = struct.unpack("<4s4xQ", raw.read(16).ljust(16))
    return size - 8 if magic == _MAGIC else None  # a time stamp comes first


def _mode(own: Any, channels: list[Any], description: str) -> str:
    flags = own.microscope.modalityFlags
    if other := next((name for flag, name in _OTHER_KINDS.items() if flag in flags), None):
        return OTHER_KIND + other
    if set(flags) != {"fluorescence", "camera"}:
        return " ".join(flags)
    # NIS calls every camera channel fluorescence. One without a dye, beside others, is the lamp's.
    has_dye = own.channel.emissionLambdaNm or own.channel.excitationLambdaNm
    is_lamp = not has_dye and any(other.channel.emissionLambdaNm for other in channels)
    return (
        "transmitted" if is_lamp else "spinning disk" if _disk(own, description)[0] else "widefield"
    )


def _pinhole(own: Any, description: str) -> float | None:
    """Nikon's scan heads do not magnify. A disk lies behind the tube lens's zoom."""
    lens, on_disk = own.microscope, _disk(own, description)[0]
    zoom = lens.zoomMagnification if "spinningDiskConfocal" in lens.modalityFlags or on_disk else 1
    return airy_units(
        lens.pinholeDiameterUm or on_disk,
        lens.objectiveMagnification,
        lens.objectiveNumericalAperture,
        own.channel.emissionLambdaNm,
        scan_head_factor(re.findall("Camera Name:.*", description)) or zoom or 1,
    )


def _excitation(channel: Any, description: str) -> float | None:
    """Behind a filter of several bands, NIS states the first band whichever laser was on."""
    stated, emission = channel.excitationLambdaNm, channel.emissionLambdaNm or 0
    own = _own_text(channel, description)
    lines = map(float, re.findall(r"ExW:(\d+);[^\n]*; On", own))
    return max((line for line in lines if line < emission), default=stated)


def _read(path: Path, outer: Shape, frame: Shape, dtype: np.dtype, region: Region) -> Array:
    with vendor_library("nd2").ND2File(path) as file:
        return from_frames(
            region,
            outer,
            dtype,
            lambda number, within: file.read_frame(number).reshape(frame)[within],
        )
