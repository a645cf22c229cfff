"""The microscope's blur, from an extended domain to the image.

The unknown lives on a periodic grid larger than the image, because light enters from outside the
field of view. The image is the grid's corner at the origin, and the margin wraps around it.
"""

from collections.abc import Sequence
from copy import copy
from itertools import compress, pairwise
from typing import Protocol

import numpy as np

from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.fourier import Fourier, fast_grid

_NEGLIGIBLE_LIGHT = 1e-5  # a kernel's outer slices are dropped if together they hold less
_SHARED_LIGHT = 5e-3  # opposite edges share the margin beyond the reach of all but this much


class Operator(Protocol):
    """A linear map from volumes on `grid` to images of `shape`: all that a solver needs.

    `view` is where the image lies within the grid.
    """

    grid: Shape
    shape: Shape
    view: tuple[slice, ...]

    def __call__(self, volume: Array, out: Array | None = None) -> Array: ...

    def adjoint(self, image: Array, out: Array | None = None) -> Array: ...

    def squared(self) -> "Operator":
        """The operator whose matrix has the squares of this one's entries."""


class _OnGrid:
    """Where a specimen lies around its image, and the transforms between the two.

    Given a `frame`, the specimen fills only the image and that many voxels around it, which can be
    far fewer than the kernel spans. Beyond them it is zero, so the transforms are pruned on both
    sides and a solver's volumes stay small.

    It keeps scratch space, so one thread at a time may use it.
    """

    def __init__(self, kernel: Array, shape: Shape, frame: Shape | None) -> None:
        self.shape, self._before = shape, (0,) * len(shape)
        if frame is None:
            self._reaches = reach(kernel, _NEGLIGIBLE_LIGHT)
            self.grid = transform_grid = extended_grid(within(kernel, self._reaches), shape)
        else:
            self.grid, self._reaches, transform_grid = framed_grids(kernel.shape, shape, frame)
            self._before = tuple((np.subtract(self.grid, shape) // 2).tolist())
        self.view = tuple(slice(at, at + n) for at, n in zip(self._before, shape, strict=True))
        self.fourier = Fourier(transform_grid)

    def transfer_of(self, kernel: Array) -> Array:
        return self.fourier.transfer_function(within(kernel, self._reaches), self._before)


class Blur(_OnGrid):
    """Convolve with a (z, y, x) kernel centred on `shape // 2`, then crop to the image."""

    def __init__(self, kernel: Array, shape: Shape, frame: Shape | None = None) -> None:
        super().__init__(kernel, shape, frame)
        self.kernel, self.transfer = within(kernel, self._reaches), self.transfer_of(kernel)

    def __call__(self, volume: Array, out: Array | None = None) -> Array:
        out = np.empty(self.shape, np.float32) if out is None else out
        return self.fourier.filter(volume, self.transfer, out)

    def adjoint(self, image: Array, out: Array | None = None) -> Array:
        out = np.empty(self.grid, np.float32) if out is None else out
        return self.fourier.filter(image, self.transfer, out, conjugate=True)

    def kernel_of(self, transfer: Array, shape: Shape) -> Array:
        """The kernel of this odd shape that has such a transfer function."""
        whole = self.fourier.inverse(transfer, np.empty(self.fourier.grid, np.float32))
        sizes = zip(shape, self._before, whole.shape, strict=True)
        return whole[np.ix_(*((np.arange(n) - n // 2 - by) % side for n, by, side in sizes))]

    def squared(self) -> "Blur":
        squared = copy(self)
        squared.kernel, squared.transfer = self.kernel**2, self.transfer_of(self.kernel**2)
        return squared


class DepthBlur(_OnGrid):
    """As `Blur`, with each of `kernels` for the sources at one of `planes`, and blends between."""

    def __init__(
        self, kernels: Sequence[Array], planes: Array, shape: Shape, frame: Shape | None = None
    ) -> None:
        super().__init__(kernels[len(kernels) // 2], shape, frame)
        places = np.arange(self.grid[0]) - self._before[0]
        if frame is None:  # the far half of the margin lies before the image
            places[places >= (self.grid[0] + shape[0] + 1) // 2] -= self.grid[0]
        shares = np.array([np.interp(places, planes, own) for own in np.eye(len(planes))], "f4")
        used = [bool(share.any()) for share in shares]
        self._kernels, self._shares = list(compress(kernels, used)), shares[used]
        self._transfers = list(map(self.transfer_of, self._kernels))

    def __call__(self, volume: Array, out: Array | None = None) -> Array:
        out = np.empty(self.shape, np.float32) if out is None else out
        return self.fourier.blend(volume, self._transfers, self._shares, out, adjoint=False)

    def adjoint(self, image: Array, out: Array | None = None) -> Array:
        out = np.empty(self.grid, np.float32) if out is None else out
        return self.fourier.blend(image, self._transfers, self._shares, out, adjoint=True)

    def squared(self) -> "DepthBlur":
        """The square of a blend of two neighbours has their squares and twice their product."""
        squared, kernels, shares = copy(self), self._kernels, self._shares
        squared._kernels = [k * k for k in kernels] + [a * b for a, b in pairwise(kernels)]
        squared._shares = np.concatenate([shares**2, 2 * shares[:-1] * shares[1:]])
        squared._transfers = list(map(self.transfer_of, squared._kernels))
        return squared


def margin_before(operator: Operator) -> Shape:
    """How many voxels of the grid come before the image, along each axis."""
    return tuple(span.start for span in operator.view)


def framed_grids(kernel_shape: Shape, shape: Shape, frame: Shape) -> tuple[Shape, Shape, Shape]:
    """The specimen's grid, the kernel's useful reach, and a grid on which no light wraps."""
    framed = np.where(frame, fast_grid(tuple(np.add(shape, np.multiply(frame, 2)))), shape)
    span = -(-(framed + shape) // 2)  # from an edge of the image to the frame's far side
    reaches = np.minimum(np.array(kernel_shape) // 2, span - 1)
    needed = np.maximum(span + reaches, framed)
    return tuple(framed.tolist()), tuple(reaches.tolist()), fast_grid(tuple(needed.tolist()))


def corner(shape: Shape) -> tuple[slice, ...]:
    """The index of the image within its grid."""
    return tuple(slice(size) for size in shape)


def reach(kernel: Array, lost: float) -> Shape:
    """Along each axis, how many voxels from the centre hold all but `lost` of the light."""
    planes = kernel.sum(axis=0, dtype=np.float64)
    profiles = (kernel.sum(axis=(1, 2), dtype=np.float64), planes.sum(axis=1), planes.sum(axis=0))
    reaches = []
    for profile in profiles:
        distance = np.abs(np.arange(len(profile)) - len(profile) // 2)
        within = np.cumsum(np.bincount(distance, profile))
        reaches.append(int(np.searchsorted(within, (1 - lost) * within[-1])))
    return tuple(reaches)


def trimmed(kernel: Array, lost: float = _NEGLIGIBLE_LIGHT) -> Array:
    """The kernel without outer slices that hold next to no light."""
    return within(kernel, reach(kernel, lost))


def within(kernel: Array, reaches: Shape) -> Array:
    """The part of the kernel that is no farther than this from its centre."""
    halves = zip((size // 2 for size in kernel.shape), reaches, strict=True)
    return kernel[tuple(slice(max(half - far, 0), half + far + 1) for half, far in halves)]


def extended_grid(kernel: Array, shape: Shape) -> Shape:
    """A grid on which no light wraps from one edge of the image to the other."""
    sizes = zip(shape, kernel.shape, reach(kernel, _SHARED_LIGHT), strict=True)
    return fast_grid(
        tuple(max(size + width // 2, size + 2 * near, width) for size, width, near in sizes)
    )
