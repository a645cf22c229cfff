"""DeltaVision, through mrc's layout of the header and its table of lenses.

Its reader of voxels knows neither panels nor most orders of planes, and maps a file before it
checks the file's size.
"""

import math
import struct
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.io.guards import vendor_library
from napari_sparse_deconv.io.limits import check_holds
from napari_sparse_deconv.io.metadata.kinds import processing_named
from napari_sparse_deconv.io.metadata.stated import (
    stated_optics,
    stated_positions,
    stated_spacing,
    usual_step,
)
from napari_sparse_deconv.io.scene import Choose, Scene, bottom_up, read_raw

_HEADER_BYTES = 1024
_BYTE_ORDERS = {b"\xa0\xc0": "<", b"\xc0\xa0": ">"}
_TITLES, _LONG_TIME_COUNT, _PANEL_COUNT = 224, 852, 880  # where they lie in the header
_TYPES = {0: "u1", 1: "i2", 2: "f4", 5: "i2", 6: "u2", 7: "i4", 8: "f8"}
# By the header's number for the order of planes, the slowest axis first. P counts panels.
_ORDERS = (
    *("PCTZ", "PTZC", "PTCZ", "TCPZ", "TPCZ", "TPZC", "ZTPC", "ZTCP"),
    *("ZCTP", "TCZP", "TZCP", "TZPC", "ZPTC", "ZPCT", "ZCPT"),
)
_TIME, _STAGE_Z = 1, 4  # among the floats that the extended header has for each plane
_FEWEST_SIM_PHASES = 3


def is_deltavision(header: bytes) -> bool:
    return header[96:98] in _BYTE_ORDERS


def read_deltavision(path: Path, choose: Choose) -> Scene:
    vendor_library("mrc")
    check_holds(_HEADER_BYTES, path.stat().st_size)
    with path.open("rb") as raw:
        head = raw.read(_HEADER_BYTES)
    if not is_deltavision(head):
        raise ValueError("it is not a DeltaVision file, although its name says so")
    order, library = _BYTE_ORDERS[head[96:98]], vendor_library("mrc._new")
    header = library.Header(*struct.unpack(order + library.HDR_FORMAT, head)[:-1])
    if header.pixel_type not in _TYPES:
        raise ValueError("its type of pixel is not supported")
    dtype, sizes = np.dtype(order + _TYPES[header.pixel_type]), _sizes(header, head, order)
    shape, start = tuple(sizes.values()), _HEADER_BYTES + header.ext_hdr_len
    check_holds(start + math.prod(shape) * dtype.itemsize, path.stat().st_size)
    records = _records(path, header, order, sizes)
    _refuse_raw_sim(records)
    lens = vendor_library("mrc.lenses").D.get(header.lens_num, {})
    waves = [getattr(header, f"wave{n + 1}", 0) for n in range(sizes.get("C", 1))]
    sides = {"Z": header.dz, "Y": header.dy, "X": header.dx}
    scene = Scene(
        "".join(sizes),
        shape,
        dtype,
        partial(read_raw, path, start, shape, dtype),
        spacing=stated_spacing({axis: f"{side:.7g}" for axis, side in sides.items()}),  # float32
        optics=stated_optics(
            na=lens.get("lensNA"),
            immersion=lens.get("immersion"),
            emissions=waves,
            # softWoRx gives transmitted light a negative wavelength.
            modes=["transmitted" if wave < 0 else "widefield" for wave in waves],
        ),
        channel_names=tuple(f"{wave} nm" for wave in waves) if min(waves) > 0 else (),
        processing=processing_named(head[_TITLES:].decode("latin-1")),
        frame_interval=usual_step(f"{time:.7g}" for time in records("T")[:, _TIME]),
        stage_positions=stated_positions(
            *(
                {a: f"{at:.7g}" for a, at in zip("XYZ", own, strict=True)}
                for own in records("P")[:, 2:5]
                if own.any()
            )
        ),
    )
    return bottom_up(scene)


def _sizes(header: Any, head: bytes, order: str) -> dict[str, int]:
    """Newer files keep two counts where older ones have titles, so each must fit the planes."""
    sizes = {"C": max(header.nc, 1), "T": header.nt % 2**16 or 1, "P": 1}
    for axis, at in (("T", _LONG_TIME_COUNT), ("P", _PANEL_COUNT)):
        [count] = struct.unpack_from(f"{order}i", head, at)
        fits = count > 0 and header.n_sections % math.prod((sizes | {axis: count}).values()) == 0
        if fits and (axis == "P" or count % 2**16 == header.nt % 2**16):
            sizes[axis] = count
    sizes["Z"], left = divmod(header.n_sections, math.prod(sizes.values()))
    if left or sizes["Z"] < 1:
        raise ValueError("it is incomplete: its planes do not fill its channels and time points")
    if header.img_seq not in range(len(_ORDERS)):
        raise ValueError(f"its order of planes, number {header.img_seq}, is not known")
    outer = {axis: sizes[axis] for axis in _ORDERS[header.img_seq] if sizes[axis] > 1}
    return outer | {"Y": header.height, "X": header.width}


def _records(path: Path, header: Any, order: str, sizes: dict[str, int]) -> Callable[[str], Array]:
    """Gives the extended header's floats for the planes along one axis. There may be none."""
    record, planes = header.n_ints + header.n_floats, tuple(sizes.values())[:-2]
    is_listed = header.n_ints >= 0 and 4 * record * header.n_sections <= header.ext_hdr_len

    def along(wanted: str) -> Array:
        if header.n_floats <= _STAGE_Z or not is_listed:
            return np.empty((0, _STAGE_Z + 1))
        stored = np.memmap(path, f"{order}f4", "r", _HEADER_BYTES, (*planes, record))
        line = tuple(slice(None) if axis == wanted else 0 for axis in list(sizes)[:-2])
        return np.array(stored[line]).reshape(-1, record)[:, header.n_ints :]

    return along


def _refuse_raw_sim(records: Callable[[str], Array]) -> None:
    """An OMX stores phases and angles as planes. Only then does a stack repeat its heights."""
    stack = records("Z")[:, _STAGE_Z]
    heights = len(np.unique(stack))
    repeats, left = divmod(len(stack), heights or 1)
    if heights > 1 and repeats >= _FEWEST_SIM_PHASES and not left:
        raise ValueError(
            f"it is raw structured illumination (SIM), with {repeats} images at each height. "
            "Convert it to a widefield image in softWoRx first"
        )
