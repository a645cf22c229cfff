"""Imaris 5.5 and later, through h5py."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.guards import vendor_library
from napari_sparse_deconv.io.metadata.colours import stated_colours
from napari_sparse_deconv.io.metadata.kinds import kind_named, processing_named
from napari_sparse_deconv.io.metadata.pinholes import airy_units, scan_head_factor
from napari_sparse_deconv.io.metadata.stated import (
    stated_names,
    stated_optics,
    stated_positions,
    stated_spacing,
    usual_step,
)
from napari_sparse_deconv.io.scene import Choose, Region, Scene, from_frames, shape_of

_SHUFFLE, _LZ4 = 2, 32004  # HDF5's numbers for its filters
_FINEST = "DataSet/ResolutionLevel 0"


def read_imaris(path: Path, choose: Choose) -> Scene:
    with _opened(path) as file:
        if _FINEST not in file:
            raise ValueError("it holds no Imaris image")
        outer = (len(file[_FINEST]), len(file[f"{_FINEST}/TimePoint 0"]))
        for time, channel in np.ndindex(outer):
            if f"{_FINEST}/TimePoint {time}/Channel {channel}/Data" not in file:
                raise ValueError(f"it is incomplete: time point {time} lacks channel {channel}")
        first = file[f"{_FINEST}/TimePoint 0/Channel 0"]
        stamps = _texts(file.get("DataSetInfo/TimeInfo"))
        dtype, padded, chunks = first["Data"].dtype, first["Data"].shape, first["Data"].chunks
        stated, image = _texts(first), _texts(file.get("DataSetInfo/Image"))
        channels = [_texts(file.get(f"DataSetInfo/Channel {n}")) for n in range(outer[1])]
        log, maker = (_texts(file.get(f"DataSetInfo/{name}")) for name in ("Log", "Imaris"))
    # The arrays are padded to whole chunks.
    volume = [
        int(stated.get(f"ImageSize{axis}") or image.get(axis) or size)
        for axis, size in zip("ZYX", padded, strict=True)
    ]
    if any(size > held for size, held in zip(volume, padded, strict=True)):
        raise ValueError("it is incomplete: it holds fewer voxels than its header claims")
    # The extent runs from the outer face of the first voxel to that of the last.
    extents = (_number(image, f"ExtMax{n}") - _number(image, f"ExtMin{n}") for n in (2, 1, 0))
    sides = {a: abs(extent) / size for a, extent, size in zip("ZYX", extents, volume, strict=True)}
    # Converters that know no voxel size put 1.
    sides = {} if sides["X"] == sides["Y"] == 1 else sides
    corner = {axis: _number(image, f"ExtMin{n}") for n, axis in enumerate("XYZ")}
    sizes = dict(zip("TCZYX", (*outer, *volume), strict=True))
    axes = "".join(axis for axis in sizes if sizes[axis] > 1 or axis in "YX")
    piece = tuple(
        min(side, sizes[a]) for a, side in zip("ZYX", chunks or (), strict=False) if a in axes
    )
    return Scene(
        axes,
        tuple(sizes[axis] for axis in axes),
        dtype,
        partial(_read, path, axes, outer, dtype),
        piece,
        stated_spacing(sides, image.get("Unit") or "um"),
        _optics(image, channels, maker.get("ManufactorString")),
        stated_names(each.get("Name", "").replace("(name not specified)", "") for each in channels),
        processing_named(list(log.values())),
        colours=stated_colours(map(_colour, channels)),
        frame_interval=usual_step(_time(stamps.get(f"TimePoint{n + 1}")) for n in range(outer[0])),
        stage_positions=stated_positions(corner, unit=image.get("Unit") or "um")
        if any(corner.values())
        else (),
    )


def _colour(channel: dict[str, str]) -> list[int] | None:
    with suppress(KeyError, OverflowError, ValueError):
        return [round(255 * float(part)) for part in channel["Color"].split()]
    return None


def _time(stamp: str | None) -> float:
    return (datetime.fromisoformat(stamp or "") - datetime(2000, 1, 1)).total_seconds()


def _optics(image: dict[str, str], channels: list[dict[str, str]], maker: str | None) -> Optics:
    lens = {name: text for each in (*channels, image) for name, text in each.items() if text}
    na, power = lens.get("NumericalAperture"), _number(lens, "LensPower")
    emissions = [_number(each, "LSMEmissionWavelength") for each in channels]
    modes = [each.get("MicroscopeMode") or image.get("MicroscopeMode") for each in channels]
    scanner = scan_head_factor((maker, image.get("Description")))
    factors = [1 if kind_named(mode) == "spinning-disk" else scanner for mode in modes]
    return stated_optics(
        na=na,
        index=lens.get("RefractionIndexImmersion"),
        sample_index=lens.get("RefractionIndexEmbedding"),
        emissions=emissions,
        excitations=[_number(each, "LSMExcitationWavelength") for each in channels],
        modes=modes,
        pinholes_au=[
            airy_units(_number(each, "LSMPinhole"), power, na, emission, factor)
            for each, emission, factor in zip(channels, emissions, factors, strict=True)
        ],
    )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = vendor_library("h5py")
    if not h5py.is_hdf5(path):
        raise ValueError("it is not an Imaris file of version 5.5 or later")
    # Given the path, HDF5 would refuse a file that Imaris or another plugin has open.
    with path.open("rb") as raw:
        try:
            file = h5py.File(raw, "r")
        except OSError as error:
            if "truncated" in str(error):
                raise ValueError("it is incomplete: it is truncated") from None
            raise
        with file:
            try:
                yield file
            except (KeyError, OSError, RuntimeError) as error:
                raise ValueError("it is incomplete or damaged: a part of it is missing") from error


def _voxels(data: Any, within: Region) -> Array:
    """h5py has no LZ4, which Imaris 9 and Dragonfly use, so those chunks are unpacked here."""
    listed = data.id.get_create_plist()
    filters = [listed.get_filter(n)[0] for n in range(listed.get_nfilters())]
    if _LZ4 not in filters:
        return data[within]
    import imagecodecs

    out = np.zeros(shape_of(within), data.dtype)
    for part in data.iter_chunks(within):
        corner = tuple(s.start // side * side for s, side in zip(part, data.chunks, strict=True))
        if not data.id.get_chunk_info_by_coord(corner).size:
            continue
        skipped, held = data.id.read_direct_chunk(corner)
        for number, code in reversed(list(enumerate(filters))):
            if code not in (_LZ4, _SHUFFLE):
                raise ValueError(f"its compression, number {code} beside LZ4, is not supported")
            if not skipped >> number & 1:
                held = (
                    imagecodecs.lz4h5_decode(held)
                    if code == _LZ4
                    else np.frombuffer(held, "u1").reshape(data.dtype.itemsize, -1).T.tobytes()
                )
        source, target = (
            tuple(slice(s.start - at, s.stop - at) for s, at in zip(part, origin, strict=True))
            for origin in (corner, [span.start for span in within])
        )
        out[target] = np.frombuffer(held, data.dtype).reshape(data.chunks)[source]
    return out


def _texts(group: Any) -> dict[str, str]:
    """Imaris stores each attribute as an array of single characters."""

    def text(value: Any) -> str:
        value = np.asarray(value)
        if value.dtype.kind != "S":
            return "".join(map(str, value.ravel()))
        return value.tobytes().decode(errors="replace").replace("\0", "").strip()

    return {} if group is None else {name: text(value) for name, value in group.attrs.items()}


def _number(texts: dict[str, str], name: str) -> float:
    """From "520", "520 nm", or the middle of "500-550"."""
    text = texts.get(name, "")
    if band := re.match(r"([\d.]+)\s*-\s*([\d.]+)", text):
        return (float(band[1]) + float(band[2])) / 2
    found = re.match(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?", text)
    return float(found[0]) if found else np.nan


def _read(path: Path, axes: str, outer: tuple[int, int], dtype: np.dtype, region: Region) -> Array:
    spans = dict(zip(axes, region, strict=True))
    with _opened(path) as file:

        def volume(number: int, within: Region) -> Array:
            time, channel = divmod(number, outer[1])
            return _voxels(file[f"{_FINEST}/TimePoint {time}/Channel {channel}/Data"], within)

        voxels = from_frames(
            tuple(spans.get(a, slice(0, 1)) for a in "TCZYX"), outer, dtype, volume
        )
    return voxels[tuple(slice(None) if axis in axes else 0 for axis in "TCZYX")]
