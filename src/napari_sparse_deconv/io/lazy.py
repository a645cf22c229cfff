"""A scene's voxels as an array: in memory if they are few, otherwise read as they are sliced."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.io.guards import reading
from napari_sparse_deconv.io.limits import MOST_PIECE_BYTES, MOST_PLANES, MOST_VOXELS, check_limit
from napari_sparse_deconv.io.scene import Region, Scene, whole

EAGER_BYTES = 2**25
_CHUNK_SIDE = 1024


def voxels_of(scene: Scene, axes: str, path: Path) -> Any:
    """A NumPy or a dask array. Neither keeps the file open."""
    shape, dtype = tuple(map(int, scene.shape)), scene.dtype.newbyteorder("=")
    if min(shape) < 1:
        raise ValueError(f"it is empty, with shape {shape}")
    planes = (size for axis, size in zip(axes, shape, strict=True) if axis not in "YXS")
    check_limit(math.prod(shape), MOST_VOXELS, "voxels")
    check_limit(math.prod(planes), MOST_PLANES, "planes")
    check_limit(math.prod(scene.piece) * dtype.itemsize, MOST_PIECE_BYTES, "bytes in one piece")
    if math.prod(shape) * dtype.itemsize <= EAGER_BYTES:
        return np.asarray(scene.read(whole(shape)), dtype)

    import dask.array

    return dask.array.from_array(
        _Source(path, _size_of(path), shape, dtype, scene.read),
        chunks=_chunks(axes, shape, scene.piece),
        name=f"read-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0,) * len(shape), dtype),
    )


@dataclass(frozen=True)
class _Source:
    """What dask slices. It may merge a chunk's slice with the user's: steps and integers come."""

    path: Path
    file_size: int | None
    shape: Shape
    dtype: np.dtype
    read: Callable[[Region], Array]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: tuple[int | slice, ...]) -> Array:
        keys = (*index, *[slice(None)] * (self.ndim - len(index)))
        taken = [range(size)[key] for size, key in zip(self.shape, keys, strict=True)]
        if not all(at for at in taken if isinstance(at, range)):
            return np.empty([len(at) for at in taken if isinstance(at, range)], self.dtype)
        ends = [(at[0], at[-1]) if isinstance(at, range) else (at, at) for at in taken]
        with reading(self.path):
            if _size_of(self.path) != self.file_size:
                raise ValueError("it has changed since it was opened. Open it again")
            voxels = self.read(tuple(slice(min(pair), max(pair) + 1) for pair in ends))
        within = tuple(slice(None, None, at.step) if isinstance(at, range) else 0 for at in taken)
        return np.asarray(voxels[within], self.dtype)


def _size_of(path: Path) -> int | None:
    return None if path.is_dir() else path.stat().st_size


def _chunks(axes: str, shape: Shape, piece: Shape) -> Shape:
    """Whole pieces, gathered along x, y and then z or time, up to a million voxels."""
    chunks = [1] * (len(shape) - len(piece)) + [int(size) for size in piece]
    for axis in "SXY" + ("Z" if "Z" in axes else "T"):
        if axis in axes:
            at = axes.index(axis)
            room = (
                _CHUNK_SIDE // chunks[at] if axis in "SX" else _CHUNK_SIDE**2 // math.prod(chunks)
            )
            chunks[at] = min(chunks[at] * max(room, 1), shape[at])
    return tuple(chunks)
