"""A prior that smooths along lines and sheets, and more where there is no detail.

D root = trace(M H), with H the root's Hessian. Where M is the identity, that is the Laplacian. M
comes from the structure tensor of an earlier root: it is large along the directions in which that
root hardly changed.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.estimators.root.prior import LaplacianPrior
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.differences import axis_weights
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.fusing import rowwise
from napari_sparse_deconv.operators.resampling import binned, interpolated

_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))  # the entries of a symmetric matrix
_WINDOW = 1.3  # of the PSF's sigma, over which slopes are gathered
_AXIAL_SLOPES = 1.5  # times those of the earlier root, since a lens passes less of them
_DETAIL = (
    0.3  # values that the data fix in each core of a PSF; M is 1 at the slopes that those give
)
_EVENNESS = 0.05  # M along a line is at most 1 + 3 / this times M across it
_NOISE = 0.2  # of those slopes' square: weaker ones may be noise, and so set no direction
_EMPTY = 0.03  # of the same: M stops growing below it
_ADAPTING = 0.35  # M's power of the slopes' square. At 0.5, every place would be judged alone
_DIM_STIFFNESS = 10.0  # about M squared, where there is no detail


@dataclass(frozen=True)
class SteeredPrior(LaplacianPrior):
    """`width` is the PSF's sigma across, and `detail` the variance expected of D root."""

    width: float = 1.0
    detail: float = 1.0
    steering: Array | None = field(default=None, repr=False)  # M's entries; two rows share one

    @classmethod
    def of(cls, model: ForwardModel, shape: Shape, strength: float = 1.0) -> Self:
        detail = _DETAIL / (strength * _above_half(model.kernel))
        return cls(axis_weights(model.sides, shape), psf_width(model, shape), detail)

    @property
    def dim_stiffness(self) -> float:
        return 1.0 if self.steering is None else _DIM_STIFFNESS

    def binned(self, block: Shape) -> Self:
        return replace(super().binned(block), steering=None)

    def following(self, root: Array) -> Self:
        weights = np.array(self.weights)
        sigmas = _WINDOW * self.width * weights
        block = tuple(np.rint(sigmas).clip(1).astype(int).tolist())
        tensor = _structure_tensor(root, weights * (_AXIAL_SLOPES, 1, 1), sigmas, block)
        tensor /= np.float32(self.detail * self.width**2)
        depth, height, width = root.shape
        steering = np.empty((6, depth, (height + 1) // 2, width), np.float32)
        entries = _steering(tensor, max(int(np.count_nonzero(weights)), 1))
        for out, entry, (i, j) in zip(steering, entries, _PAIRS, strict=True):
            entry *= weights[i] * weights[j] / (1 if i == j else 2)
            out[...] = interpolated(entry, (block[0], block[1] / 2, block[2]), out.shape)  # type: ignore[arg-type]
            for axis in {i, j} if i != j else ():  # so that the edges need no case of their own
                out.swapaxes(0, axis)[[0, -1]] = 0
        return replace(self, steering=steering)

    def apply(self, root: Array, out: Array) -> float:
        if self.steering is None:
            return super().apply(root, out)
        return _apply(out, root, self.steering)

    def add_adjoint(self, total: Array, factor: float, values: Array) -> None:
        if self.steering is None:
            return super().add_adjoint(total, factor, values)
        return _add_adjoint(total, float(factor), values, self.steering)


def psf_width(model: ForwardModel, shape: Shape) -> float:
    """The sigma of a Gaussian that is as wide across at half its height, in the shortest side."""
    focal = model.kernel[np.unravel_index(model.kernel.argmax(), model.kernel.shape)[0]]
    across = max(axis_weights(model.sides, shape)[1:]) or 1
    return math.sqrt(_above_half(focal) / (2 * math.pi * math.log(2))) / float(across)


def _above_half(kernel: Array) -> float:
    """How many voxels have over half of the peak, with a soft edge."""
    return float(np.clip(4 * kernel / kernel.max() - 1.5, 0, 1).sum())


def _structure_tensor(root: Array, weights: Array, sigmas: Array, block: Shape) -> Array:
    """The mean products of the slopes around each block."""
    size = np.abs(root)
    slopes = [
        ndimage.correlate1d(size, np.array([-0.5, 0, 0.5]) * weight, axis)
        for axis, weight in enumerate(weights)
    ]
    products = np.stack([binned(slopes[i] * slopes[j], block) for i, j in _PAIRS])
    return ndimage.gaussian_filter(products, (0, *sigmas / block), truncate=2.5)


def _steering(tensor: Array, dimensions: int) -> list[Array]:
    """M's entries: the inverse of the tensor's shape, once evened, times a power of its size."""
    mean = tensor[:3].sum(axis=0) / np.float32(dimensions)
    floor = _EVENNESS * mean + np.float32(_NOISE)
    tensor[:3] += floor
    zz, yy, xx, zy, zx, yx = tensor / (mean + floor)
    diagonal = [yy * xx - yx * yx, zz * xx - zx * zx, zz * yy - zy * zy]
    mixed = [zx * yx - zy * xx, zy * yx - zx * yy, zy * zx - zz * yx]
    scale = (mean + _EMPTY) ** -_ADAPTING / (zz * diagonal[0] + zy * mixed[0] + zx * mixed[1])
    return [cofactor * scale for cofactor in diagonal + mixed]


@rowwise
def _apply(first: int, last: int, out: Array, root: Array, steering: Array) -> float:
    depth, height, width = root.shape
    total = 0.0
    for row in range(first, last):
        z, y = divmod(row, height)
        z0, z1, y0, y1 = max(z - 1, 0), min(z + 1, depth - 1), max(y - 1, 0), min(y + 1, height - 1)
        here, line = root[z, y], out[z, y]
        below, above, north, south = root[z0, y], root[z1, y], root[z, y0], root[z, y1]
        a, b, c, d = root[z0, y0], root[z0, y1], root[z1, y0], root[z1, y1]
        zz, yy, xx = steering[0, z, y // 2], steering[1, z, y // 2], steering[2, z, y // 2]
        zy, zx, yx = steering[3, z, y // 2], steering[4, z, y // 2], steering[5, z, y // 2]
        for x in range(width):
            twice = here[x] + here[x]
            line[x] = (
                zz[x] * (below[x] + above[x] - twice)
                + yy[x] * (north[x] + south[x] - twice)
                + zy[x] * (a[x] - b[x] - c[x] + d[x])
            )
        for x in range(width - 2):
            line[x + 1] += (
                xx[x + 1] * (here[x] + here[x + 2] - here[x + 1] - here[x + 1])
                + zx[x + 1] * (above[x + 2] - above[x] - below[x + 2] + below[x])
                + yx[x + 1] * (south[x + 2] - south[x] - north[x + 2] + north[x])
            )
        if width > 1:
            line[0] += xx[0] * (here[1] - here[0])
            line[-1] += xx[-1] * (here[-2] - here[-1])
        squares = np.float32(0)
        for x in range(width):
            squares += line[x] * line[x]
        total += float(squares)
    return total


@rowwise
def _add_adjoint(
    first: int, last: int, total: Array, factor: float, values: Array, steering: Array
) -> None:
    depth, height, width = total.shape
    even, odd = np.zeros((2, width + 2), np.float32)  # before their differences along x
    zz, yy, xx = steering[0], steering[1], steering[2]
    zy, zx, yx = steering[3], steering[4], steering[5]
    for row in range(first, last):
        z, y = divmod(row, height)
        z0, z1, y0, y1 = max(z - 1, 0), min(z + 1, depth - 1), max(y - 1, 0), min(y + 1, height - 1)
        m, m0, m1 = y // 2, y0 // 2, y1 // 2
        here, line = values[z, y], total[z, y]
        below, above, north, south = values[z0, y], values[z1, y], values[z, y0], values[z, y1]
        for x in range(width):
            even[x + 1] = xx[z, m, x] * here[x]
        for x in range(width):
            odd[x + 1] = (
                zx[z1, m, x] * above[x]
                - zx[z0, m, x] * below[x]
                + yx[z, m1, x] * south[x]
                - yx[z, m0, x] * north[x]
            )
        even[0], even[-1] = even[1], even[-2]
        for x in range(width):
            line[x] += factor * (
                zz[z0, m, x] * below[x]
                + zz[z1, m, x] * above[x]
                + yy[z, m0, x] * north[x]
                + yy[z, m1, x] * south[x]
                - (zz[z, m, x] + yy[z, m, x]) * (here[x] + here[x])
            )
        for x in range(width):
            line[x] += factor * (
                zy[z0, m0, x] * values[z0, y0, x]
                - zy[z0, m1, x] * values[z0, y1, x]
                - zy[z1, m0, x] * values[z1, y0, x]
                + zy[z1, m1, x] * values[z1, y1, x]
                + (even[x] + even[x + 2] - even[x + 1] - even[x + 1])
                + (odd[x + 2] - odd[x])
            )
