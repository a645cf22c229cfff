"""MRC, through mrcfile. Priism and softWoRx give their own variant the same ending."""

import math
import struct
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.io.formats.deltavision import is_deltavision, read_deltavision
from napari_sparse_deconv.io.guards import vendor_library
from napari_sparse_deconv.io.limits import check_holds
from napari_sparse_deconv.io.metadata.kinds import processing_named
from napari_sparse_deconv.io.metadata.stated import stated_spacing
from napari_sparse_deconv.io.scene import Choose, Scene, bottom_up, read_raw

_HEADER_BYTES = 1024
_IMOD_STAMP, _IMOD_SIGNED_BYTES = 1146047817, 1


def read_mrc(path: Path, choose: Choose) -> Scene:
    check_holds(_HEADER_BYTES, path.stat().st_size)
    with path.open("rb") as raw:
        head = raw.read(_HEADER_BYTES)
    if is_deltavision(head):
        return read_deltavision(path, choose)
    mrcfile = vendor_library("mrcfile")
    with warnings.catch_warnings():  # about marks that older programs leave out
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="mrcfile")
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            header = file.header.copy()
    dtype = mrcfile.utils.data_dtype_from_header(header)
    stamp, flags = struct.unpack_from("<ii", head, 152)
    if header.mode == 0 and stamp == _IMOD_STAMP and not flags & _IMOD_SIGNED_BYTES:
        dtype = np.dtype("u1")
    elif dtype.kind == "i" and header.dmin >= 0 and header.dmax > np.iinfo(dtype).max:
        dtype = np.dtype(dtype.str.replace("i", "u"))
        warn(
            f"{path.name} calls its voxels signed, but its highest value does not fit that. "
            "They are read as unsigned.",
            "unsigned",
        )
    shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)))
    start = _HEADER_BYTES + int(header.nsymbt)
    check_holds(start + math.prod(shape) * dtype.itemsize, path.stat().st_size)
    # Columns, rows and sections may each run along any side of the cell. 1 Å stands for unknown.
    along = [int(header.mapc), int(header.mapr), int(header.maps)]
    along = along if sorted(along) == [1, 2, 3] else [1, 2, 3]
    cell, counts = header.cella.tolist(), (header.mx, header.my, header.mz)
    sides = {
        axis: f"{side:.7g}"
        for axis, n in zip("XYZ", along, strict=True)
        if counts[n - 1] > 0 and (side := cell[n - 1] / int(counts[n - 1])) != 1
    }
    scene = Scene(
        "TZYX"[-len(shape) :],
        shape,
        dtype,
        partial(read_raw, path, start, shape, dtype),
        spacing=stated_spacing(sides, "angstrom"),
        processing=processing_named(head[224:].decode("latin-1")),
    )
    return bottom_up(scene)
