"""Zeiss CZI, through czifile.

A CZI is a heap of blocks, each with its place. Python 3.11 gets a czifile that knows no scenes and
reads only whole files, so both it and later ones are asked for single blocks.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree

import numpy as np

from napari_sparse_deconv.image.image import (
    AIRYSCAN_PROCESSED,
    DECONVOLVED,
    SIM_RECONSTRUCTED,
    Array,
    Shape,
)
from napari_sparse_deconv.io.guards import vendor_library
from napari_sparse_deconv.io.limits import MOST_METADATA_BYTES, check_holds, check_limit
from napari_sparse_deconv.io.metadata.colours import stated_colours
from napari_sparse_deconv.io.metadata.kinds import is_airyscan_processed
from napari_sparse_deconv.io.metadata.stated import (
    seconds,
    stated_names,
    stated_optics,
    stated_positions,
    stated_spacing,
)
from napari_sparse_deconv.io.scene import Choose, Region, Scene, shape_of

_AXES = "TCZYXS"
_SEPARATE = {"scene": "Scene", "B": "block", "V": "view", "I": "light", "R": "angle", "H": "phase"}
_KIND_FIELDS = ("IlluminationType", "ContrastMethod", "AcquisitionMode")
_ALGORITHM = re.compile(
    "<Algorithm>(ConstrainedIterative|FastIterative|Regulari[sz]edInverse|NearestNeighbo)"
)
_SPARSEST = 1000  # mosaics and interrupted series have gaps
_ZSTD, _ZSTD_WITH_HEADER = 5, 6
_LOW_BYTES_FIRST = b"\x03\x01\x01"


class _Block(NamedTuple):
    position: int
    start: Shape
    shape: Shape
    dtype: np.dtype


def read_czi(path: Path, choose: Choose) -> Scene:
    czifile = vendor_library("czifile")
    _check_directory(path)
    scenes: dict[Shape, list[_Block]] = defaultdict(list)
    with czifile.CziFile(path) as file, path.open("rb") as raw:
        for key, block in _blocks(file, raw):
            scenes[key].append(block)
        _check_metadata_size(path, file.header.metadata_position)
        xml = ElementTree.fromstring(file.metadata() or "<ImageDocument/>")
    if not scenes:
        raise ValueError("it holds no planes at full resolution")
    keys = sorted(scenes)
    _refuse_raw_phases(len({key[-1] for key in keys}), xml)
    blocks = scenes[chosen := keys[choose([_scene_name(key, keys, xml) for key in keys])]]
    centre = xml.findtext(f".//Dimensions/S/Scenes/Scene[@Index='{chosen[0]}']/CenterPosition", "")
    starts = np.array([block.start for block in blocks])
    shapes = np.array([block.shape for block in blocks])
    check_holds(max(block.position for block in blocks), path.stat().st_size)
    origin = starts.min(axis=0)
    sizes = (starts + shapes).max(axis=0) - origin
    if math.prod(sizes.tolist()) > _SPARSEST * shapes.astype(float).prod(axis=1).sum():
        raise ValueError("its directory is damaged: its blocks fill almost none of the image")
    kept = [n for n, axis in enumerate(_AXES) if sizes[n] > 1 or axis in "YX"]
    dtype = np.result_type(*{block.dtype for block in blocks})
    positions = np.array([block.position for block in blocks])
    return Scene(
        "".join(_AXES[n] for n in kept),
        tuple(sizes[kept].tolist()),
        dtype,
        partial(_read, path, positions, (starts - origin)[:, kept], shapes[:, kept], dtype),
        tuple(shapes.max(axis=0)[kept].tolist()),
        stage_positions=stated_positions(dict(zip("XY", centre.split(","), strict=False))),
        **_facts(xml, slice(origin[1], origin[1] + sizes[1])),
    )


def _blocks(file: Any, raw: BinaryIO) -> Iterator[tuple[Shape, _Block]]:
    """Each block at full resolution with the key of its scene, later mosaic tiles last."""
    for entry in sorted(file.subblock_directory, key=lambda entry: entry.mosaic_index or 0):
        scaled = sum(a != b for a, b in zip(entry.stored_shape, entry.shape, strict=True))
        if scaled > 1 or (scaled and entry.pyramid_type):  # a coarser level of a pyramid
            continue
        claimed = math.prod(entry.shape) * np.dtype(entry.dtype).base.itemsize
        if scaled or (not entry.compression and claimed > _data_size(raw, entry.file_position)):
            raise ValueError("it is incomplete: a plane holds fewer pixels than its header claims")
        if hasattr(entry, "dims"):
            axes, start = entry.dims, {"scene": max(entry.scene_index, 0)}
        else:
            axes, start = [{"S": "scene", "0": "S"}.get(axis, axis) for axis in entry.axes], {}
        start |= dict(zip(axes, entry.start, strict=True))
        sizes = dict(zip(axes, entry.shape, strict=True))
        block = _Block(
            entry.file_position,
            tuple(start.get(axis, 0) for axis in _AXES),
            tuple(sizes.get(axis, 1) for axis in _AXES),
            np.dtype(entry.dtype).base,
        )
        yield tuple(start.get(axis, 0) for axis in _SEPARATE), block


def _data_size(raw: BinaryIO, position: int) -> int:
    raw.seek(position + 40)  # past the segment's header and two other sizes
    return int.from_bytes(raw.read(8), "little")


def _refuse_raw_phases(count: int, xml: ElementTree.Element) -> None:
    """Each phase alone is no image of the specimen."""
    if count < 2:
        return
    if any("airyscan" in (kind.text or "").lower() for kind in xml.iter("ChannelType")):
        raise ValueError(
            f"it is raw Airyscan data, from {count} detector elements. "
            "Combine them in ZEN first, with its Sheppard sum"
        )
    raise ValueError(
        f"it is raw structured illumination (SIM or Apotome), with {count} phases. "
        "Convert it to a widefield image in ZEN first"
    )


def _read(
    path: Path, positions: Array, starts: Array, shapes: Array, dtype: np.dtype, region: Region
) -> Array:
    import tifffile

    czifile = vendor_library("czifile")
    voxels = np.zeros(shape_of(region), dtype)
    corner = np.array([span.start for span in region])
    lows, highs = np.maximum(starts, corner), np.minimum(starts + shapes, corner + voxels.shape)
    with ExitStack() as stack:
        if hasattr(czifile, "CziSegment"):
            segment_at = partial(czifile.CziSegment, stack.enter_context(czifile.CziFile(path)))
        else:
            segment_at = partial(czifile.Segment, stack.enter_context(tifffile.FileHandle(path)))
        for n in np.flatnonzero((lows < highs).all(axis=1)):
            block = _decoded(segment_at(int(positions[n])).data()).reshape(shapes[n])
            target, source = (
                tuple(map(slice, lows[n] - at, highs[n] - at)) for at in (corner, starts[n])
            )
            voxels[target] = block[source]
    return voxels


def _decoded(block: Any) -> Array:
    """The czifile for Python 3.11 predates Zstandard, which today's Zeiss software writes."""
    entry = block.directory_entry
    if hasattr(entry, "dims") or entry.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        return block.data()

    import imagecodecs

    packed = block.data(raw=True)
    header = packed[: packed[0]] if entry.compression == _ZSTD_WITH_HEADER else b""
    dtype = np.dtype(entry.dtype).base
    raw = np.empty(math.prod(entry.shape) * dtype.itemsize, np.uint8)
    if len(imagecodecs.zstd_decode(packed[len(header) :], out=raw.data)) < raw.size:
        raise ValueError("it is damaged: a plane holds fewer pixels than its header claims")
    if header == _LOW_BYTES_FIRST and dtype.itemsize == 2:
        raw = raw.reshape(2, -1).T.ravel()
    return raw.view(dtype).reshape(entry.shape)[..., ::-1]  # colours are stored blue first


def _check_directory(path: Path) -> None:
    """The list of blocks comes late in the file, so a file that was cut short lacks it."""
    with path.open("rb") as raw:
        header = raw.read(92)
    if not header.startswith(b"ZISRAWFILE"):
        raise ValueError("it is not a CZI file, although its name says so")
    if len(header) < 92 or int.from_bytes(header[84:], "little") >= path.stat().st_size:
        raise ValueError("it is incomplete: it is truncated before its list of planes")


def _check_metadata_size(path: Path, position: int) -> None:
    with path.open("rb") as raw:
        raw.seek(position + 32)  # past the segment's header
        size = int.from_bytes(raw.read(4), "little") if position else 0
    check_holds(position + size, path.stat().st_size)
    check_limit(size, MOST_METADATA_BYTES, "bytes of metadata")


def _scene_name(key: Shape, keys: list[Shape], xml: ElementTree.Element) -> str:
    scene = xml.find(f".//Dimensions/S/Scenes/Scene[@Index='{key[0]}'][@Name]")
    parts = [f"Scene {key[0]}" if scene is None else scene.attrib["Name"]]
    for n, word in enumerate(_SEPARATE.values()):
        if n and any(other[n] != key[n] for other in keys):
            parts.append(f"{word} {key[n]}")
    return ", ".join(parts)


def _facts(xml: ElementTree.Element, in_use: slice) -> dict[str, Any]:
    def of_channels(name: str) -> list[str | None]:
        return [channel.findtext(name) for channel in channels]

    image = "Metadata/Information/Image"
    channels = xml.findall(f"{image}/Dimensions/Channels/Channel")[in_use]
    lenses = xml.findall("Metadata/Information/Instrument/Objectives/Objective")
    chosen = {ref.get("Id") for ref in xml.iterfind(f"{image}/ObjectiveSettings/ObjectiveRef")}
    lenses = [lens for lens in lenses if len(lenses) == 1 or lens.get("Id") in chosen]
    sides = {a: xml.findtext(f"Metadata/Scaling/Items/Distance[@Id='{a}']/Value") for a in "ZYX"}
    # An Airyscan's pinhole is wide open, and its detector does the work of one.
    is_airyscan = "airyscan" in str(of_channels("ChannelType")).lower()
    return {
        "spacing": stated_spacing(sides, "m"),
        "optics": stated_optics(
            na=lenses and lenses[0].findtext("LensNA"),
            index=xml.findtext(f"{image}/ObjectiveSettings/RefractiveIndex"),
            immersion=lenses and lenses[0].findtext("Immersion"),
            emissions=of_channels("EmissionWavelength"),
            excitations=of_channels("ExcitationWavelength"),
            modes=[
                " ".join(channel.findtext(name, "") for name in _KIND_FIELDS)
                for channel in channels
            ],
            sample_index=xml.findtext("Metadata/Information/Processing/PSF/EmbeddingIndex"),
            pinholes_au=() if is_airyscan else of_channels("PinholeSizeAiry"),
        ),
        "channel_names": stated_names(channel.get("Name") for channel in channels),
        "processing": _processing(xml, of_channels("ChannelType")),
        "colours": stated_colours((colour or "")[-6:] for colour in of_channels("Color")),
        "frame_interval": seconds(
            xml.findtext(f"{image}/Dimensions/T/Positions/Interval/Increment")
        ),
    }


def _processing(xml: ElementTree.Element, channel_types: list[str | None]) -> tuple[str, ...]:
    """ZEN keeps the settings of each step as text. Only deconvolution has these algorithms."""
    steps = "".join(xml.itertext())
    done = {
        AIRYSCAN_PROCESSED: is_airyscan_processed(channel_types),
        SIM_RECONSTRUCTED: "SimSuperResolution" in channel_types,
        DECONVOLVED: "SimDeconvolvedWidefield" in channel_types or _ALGORITHM.search(steps),
    }
    return tuple(name for name, is_done in done.items() if is_done)
