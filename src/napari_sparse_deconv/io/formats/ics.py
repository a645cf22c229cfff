"""The Image Cytometry Standard, versions 1 and 2, as Huygens saves its images and PSFs.

The header is lines of words. The voxels follow it, or lie in an `.ids` file of the same name.
No library for it installs without a compiler.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.gzip_stream import gzip_stream
from napari_sparse_deconv.io.limits import MOST_METADATA_BYTES, check_holds, check_limit
from napari_sparse_deconv.io.metadata.kinds import processing_named
from napari_sparse_deconv.io.metadata.pinholes import airy_units
from napari_sparse_deconv.io.metadata.stated import (
    micrometres,
    seconds,
    stated_names,
    stated_optics,
    stated_spacing,
)
from napari_sparse_deconv.io.scene import (
    OTHER_AXIS,
    Choose,
    Region,
    Scene,
    bottom_up,
    from_frames,
    read_raw,
)

_AXES = {"x": "X", "y": "Y", "z": "Z", "t": "T", "time": "T", "f": OTHER_AXIS}
_AXES |= dict.fromkeys(("c", "ch", "channel", "channels", "p", "probe", "tensor"), "C")
_BEST_DEFLATE_RATIO = 1100
_SMALLEST_IN_NM = 10  # writers give lengths of light in nm or in µm, and say neither


class _Header:
    """`end` is where the voxels start, if they follow."""

    def __init__(self, path: Path) -> None:
        self.lines: list[list[str]] = []
        with path.open("rb") as file:
            separator = file.readline(8)[:1].decode("latin-1")
            if b"ics_version" not in (first := file.readline(256)):
                raise ValueError("it is not an ICS image, although its name says so")
            self.is_one_file = b"2." in first
            while line := file.readline(MOST_METADATA_BYTES):
                check_limit(file.tell(), MOST_METADATA_BYTES, "bytes of metadata")
                words = [word.strip() for word in line.decode("latin-1").split(separator)]
                if words[0] == "end":
                    break
                self.lines.append(list(filter(None, words)))
            self.end = file.tell()

    def __call__(self, *key: str) -> list[str]:
        """The words that follow these."""
        wanted = [word.lower() for word in key]
        found = (line for line in self.lines if [w.lower() for w in line[: len(key)]] == wanted)
        return next(found, [])[len(key) :]

    def first(self, *key: str) -> str | None:
        return next(iter(self(*key)), None)


def read_ics(path: Path, choose: Choose) -> Scene:
    path = _sister(path, ".ics")
    header = _Header(path)
    names, sizes = header("layout", "order"), header("layout", "sizes")
    if len(names) != len(sizes) or len(names) < 3 or names[0] != "bits":
        raise ValueError("it is damaged: its header does not give the size of each axis")
    letters = [_AXES.get(name.lower(), "Q") for name in names[1:]]
    stored = list(zip(letters, map(int, sizes[1:]), strict=True))[::-1]
    stored = [(axis, size) for axis, size in stored if size != 1 or axis in "YX"]
    axes, shape = "".join(axis for axis, _ in stored), tuple(size for _, size in stored)
    dtype = _pixel_type(header, int(sizes[0]))
    source, start = _voxels_at(path, header)
    needed, compression = (
        math.prod(shape) * dtype.itemsize,
        header.first("representation", "compression"),
    )
    if compression == "gzip" or source.suffix.lower() == ".gz":
        check_holds(needed, _BEST_DEFLATE_RATIO * source.stat().st_size)
        read, piece = partial(_read_packed, source, start, shape, dtype), shape[-2:]
    elif compression in (None, "uncompressed"):
        check_holds(start + needed, source.stat().st_size)
        read, piece = partial(read_raw, source, start, shape, dtype), ()
    else:
        raise ValueError(f"its compression, {compression}, is not supported. Save it without")
    scales = list(
        zip(
            letters,
            header("parameter", "scale")[1:],
            header("parameter", "units")[1:],
            strict=False,
        )
    )
    sides = {axis: micrometres(scale, unit) for axis, scale, unit in scales if axis in "ZYX"}
    channels = shape[axes.index("C")] if "C" in axes else 1
    labels = header("history", "labels")
    scene = Scene(
        axes,
        shape,
        dtype,
        read,
        piece,
        stated_spacing(sides),
        _optics(header, channels),
        stated_names(labels if len(labels) == channels > 1 and "x" not in labels else ()),
        processing_named([line for line in header.lines if line[:1] == ["history"]]),
        files=frozenset({path, source}),
        frame_interval=next(
            (seconds(step, unit) for axis, step, unit in scales if axis == "T"), None
        ),
    )
    is_from_huygens = "SVI" in " ".join(header("history", "software"))
    is_cartesian = str(header.first("layout", "coordinates")).lower() == "cartesian"
    return bottom_up(scene) if "Y" in axes and (is_from_huygens or is_cartesian) else scene


def _sister(path: Path, suffix: str) -> Path:
    for ending in (path.suffix, suffix, suffix.upper()):
        if ending.lower() == suffix and (sister := path.with_suffix(ending)).is_file():
            return sister
    if (packed := path.with_suffix(f"{suffix}.gz")).is_file() and suffix == ".ids":
        return packed
    if path.with_suffix(f"{suffix}.Z").is_file():
        raise ValueError("its voxels are packed as .ids.Z. Unpack that file first")
    raise ValueError(f"it is incomplete: its other half, {path.stem}{suffix}, is not beside it")


def _voxels_at(path: Path, header: _Header) -> tuple[Path, int]:
    if name := header.first("source", "file"):
        beside = path.parent / name.replace("\\", "/").rpartition("/")[2]
        return beside, int(header.first("source", "offset") or 0)
    return (path, header.end) if header.is_one_file else (_sister(path, ".ids"), 0)


def _pixel_type(header: _Header, bits: int) -> np.dtype:
    form = header.first("representation", "format") or "integer"
    is_signed = header.first("representation", "sign") == "signed"
    kind = {"real": "f", "float": "f", "integer": "i" if is_signed else "u"}.get(form)
    if kind is None or bits not in (8, 16, 32, 64) or (kind, bits) == ("f", 8):
        raise ValueError(f"its type of pixel, {form} of {bits} bits, is not supported")
    is_little = header.first("representation", "byte_order") in (None, "1")
    return np.dtype(f"{'<' if is_little else '>'}{kind}{bits // 8}")


def _read_packed(path: Path, start: int, shape: Shape, dtype: np.dtype, region: Region) -> Array:
    size = math.prod(shape[-2:]) * dtype.itemsize
    stream = gzip_stream(path, start, math.prod(shape) * dtype.itemsize)

    def plane(number: int, within: Region) -> Array:
        if len(held := stream.read(number * size, size)) < size:
            raise ValueError("it is truncated: some of its planes are missing")
        return np.ndarray(shape[-2:], dtype, held)[within]

    return from_frames(region, shape[:-2], dtype, plane)


def _optics(header: _Header, channels: int) -> Optics:
    """The pinhole is stated as its radius in the specimen."""

    def of_channels(*key: str) -> Sequence[Any]:
        values, states = header("sensor", *key), header("sensor", "s_states", key[-1])
        if len(states) == 1:
            states *= len(values)
        # A value that nobody entered is marked as the default.
        values = [
            "" if state == "default" else value
            for value, state in zip_longest(values, states[: len(values)])
        ]
        return values * channels if len(values) == 1 else [*values, *[""] * channels][:channels]

    def nanometres(name: str) -> list[float]:
        return [_in_nm(value) for value in of_channels("s_params", name)]

    na, emissions = of_channels("s_params", "NumAperture")[0], nanometres("LambdaEm")
    photons = of_channels("s_params", "ExPhotonCnt")
    return stated_optics(
        na=na,
        index=of_channels("s_params", "RefrInxLensMedium")[0],
        sample_index=of_channels("s_params", "RefrInxMedium")[0],
        emissions=emissions,
        excitations=nanometres("LambdaEx"),
        modes=[
            "two-photon" if count == "2" else kind
            for kind, count in zip(of_channels("type"), photons, strict=True)
        ],
        pinholes_au=[
            airy_units(2e-3 * radius, 1, na, emission)
            for radius, emission in zip(nanometres("PinholeRadius"), emissions, strict=True)
        ],
    )


def _in_nm(text: str) -> float:
    try:
        return (length := float(text)) * (1000 if length < _SMALLEST_IN_NM else 1)
    except ValueError:
        return math.nan
