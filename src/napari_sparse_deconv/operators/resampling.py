"""Between a grid and a coarser one whose voxels are whole blocks of it."""

import numpy as np

from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.fusing import rowwise


def binned(volume: Array, block: Shape) -> Array:
    """The mean of each block. Blocks at the far edges may be partial, and NaN is passed over."""
    shape = tuple(-(-size // side) for size, side in zip(volume.shape, block, strict=True))
    out = np.empty(shape, np.float32)
    _bin(out, volume, block)
    return out


def binned_kernel(kernel: Array, block: Shape) -> Array:
    """The kernel that takes the means of blocks to the means of blocks."""
    for axis, side in enumerate(block):
        size = kernel.shape[axis]
        offsets, far = (np.arange(size) - size // 2) / side, -(-(size // 2) // side)
        shares = np.maximum(1 - np.abs(offsets - np.arange(-far, far + 1)[:, np.newaxis]), 0)
        kernel = np.moveaxis(np.tensordot(shares.astype(np.float32), kernel, (1, axis)), 0, axis)
    return np.ascontiguousarray(kernel)


def interpolated(coarse: Array, block: Shape, shape: Shape, origin: Shape = (0, 0, 0)) -> Array:
    """A fine volume of `shape`, by linear interpolation. Beyond its edges `coarse` is held.

    `origin` is where the volume begins, in fine voxels from the corner of `coarse`.
    """
    places = [
        ((np.arange(size) + start + 0.5) / side - 0.5).clip(0, limit - 1).astype(np.float32)
        for size, start, side, limit in zip(shape, origin, block, coarse.shape, strict=True)
    ]
    out = np.empty(shape, np.float32)
    _interpolate(out, np.ascontiguousarray(coarse, np.float32), *places)
    return out


@rowwise
def _bin(first: int, last: int, out: Array, volume: Array, block: Shape) -> None:
    totals, counts = np.empty((2, volume.shape[2]), np.float32)
    for row in range(first, last):
        z, y = divmod(row, out.shape[1])
        totals[:], counts[:] = 0, 0
        for fine_z in range(z * block[0], min((z + 1) * block[0], volume.shape[0])):
            for fine_y in range(y * block[1], min((y + 1) * block[1], volume.shape[1])):
                for x in range(volume.shape[2]):
                    known = not np.isnan(volume[fine_z, fine_y, x])
                    totals[x] += volume[fine_z, fine_y, x] if known else np.float32(0)
                    counts[x] += np.float32(known)
        for x in range(out.shape[2]):
            total = count = np.float32(0)
            for fine_x in range(x * block[2], min((x + 1) * block[2], volume.shape[2])):
                total, count = total + totals[fine_x], count + counts[fine_x]
            out[z, y, x] = total / count


@rowwise
def _interpolate(
    first: int, last: int, out: Array, coarse: Array, zs: Array, ys: Array, xs: Array
) -> None:
    depth, height, width = coarse.shape
    line = np.zeros(width + 1, np.float32)
    for row in range(first, last):
        z, y = divmod(row, out.shape[1])
        z0, y0 = int(zs[z]), int(ys[y])
        z1, y1, dz, dy = min(z0 + 1, depth - 1), min(y0 + 1, height - 1), zs[z] - z0, ys[y] - y0
        for x in range(width):
            near = coarse[z0, y0, x] * (1 - dy) + coarse[z0, y1, x] * dy
            far = coarse[z1, y0, x] * (1 - dy) + coarse[z1, y1, x] * dy
            line[x] = near * (1 - dz) + far * dz
        for x in range(out.shape[2]):
            x0 = np.uint32(xs[x])
            out[z, y, x] = line[x0] + (xs[x] - np.float32(x0)) * (line[x0 + 1] - line[x0])
