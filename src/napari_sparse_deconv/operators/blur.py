"""The microscope's blur, from an extended domain to the image.

The unknown lives on a periodic grid larger than the image, because light enters from outside the
field of view. The image is the grid's corner at the origin, and the margin wraps around it.
"""

from typing import Protocol

import numpy as np

from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.fourier import Fourier, fast_grid

_NEGLIGIBLE_LIGHT = 1e-5  # a kernel's outer slices are dropped if together they hold less
_SHARED_LIGHT = 5e-3  # opposite edges share the margin beyond the reach of all but this much


class Operator(Protocol):
    """A linear map from volumes on `grid` to volumes of `shape`: all that a solver needs."""

    grid: Shape
    shape: Shape

    def __call__(self, volume: Array, out: Array | None = None) -> Array: ...

    def adjoint(self, image: Array, out: Array | None = None) -> Array: ...


class Blur:
    """Convolve with a (z, y, x) kernel centred on `shape // 2`, then crop to the image.

    It keeps scratch space, so one thread at a time may use it.
    """

    def __init__(self, kernel: Array, shape: Shape, grid: Shape | None = None) -> None:
        self.kernel = trimmed(kernel) if grid is None else kernel
        self.shape = shape
        self.grid = grid or extended_grid(self.kernel, shape)
        self.fourier = Fourier(self.grid)
        self.transfer = self.fourier.transfer_function(self.kernel.astype(np.float32, copy=False))

    def __call__(self, volume: Array, out: Array | None = None) -> Array:
        out = np.empty(self.shape, np.float32) if out is None else out
        return self.fourier.filter(volume, self.transfer, out)

    def adjoint(self, image: Array, out: Array | None = None) -> Array:
        out = np.empty(self.grid, np.float32) if out is None else out
        return self.fourier.filter(image, self.transfer, out, conjugate=True)

    def squared(self) -> "Blur":
        """The operator whose matrix has the squares of this one's entries."""
        return Blur(self.kernel**2, self.shape, self.grid)


class FramedBlur:
    """As `Blur`, for a specimen that fills only the image and a frame around it.

    The frame can be far thinner than the kernel. Beyond it the specimen is zero, so the transforms
    are pruned on both sides and a solver's volumes stay small. `view` is the image within `grid`.
    """

    def __init__(self, kernel: Array, shape: Shape, frame: Shape) -> None:
        self.shape = shape
        self.grid, reaches, transform_grid = framed_grids(kernel.shape, shape, frame)
        self.kernel = _within(kernel, reaches)
        self.before = tuple((side - size) // 2 for side, size in zip(self.grid, shape, strict=True))
        self.view = tuple(slice(at, at + size) for at, size in zip(self.before, shape, strict=True))
        self._fourier = Fourier(transform_grid)
        self._transfer = self._fourier.transfer_function(self.kernel, self.before)

    def __call__(self, volume: Array, out: Array | None = None) -> Array:
        out = np.empty(self.shape, np.float32) if out is None else out
        return self._fourier.filter(volume, self._transfer, out)

    def adjoint(self, image: Array, out: Array | None = None) -> Array:
        out = np.empty(self.grid, np.float32) if out is None else out
        return self._fourier.filter(image, self._transfer, out, conjugate=True)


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
    return _within(kernel, reach(kernel, lost))


def _within(kernel: Array, reaches: Shape) -> Array:
    halves = zip(kernel.shape, reaches, strict=True)
    return kernel[tuple(slice(size // 2 - far, size // 2 + far + 1) for size, far in halves)]


def extended_grid(kernel: Array, shape: Shape) -> Shape:
    """A grid on which no light wraps from one edge of the image to the other."""
    sizes = zip(shape, kernel.shape, reach(kernel, _SHARED_LIGHT), strict=True)
    return fast_grid(
        tuple(max(size + width // 2, size + 2 * near, width) for size, width, near in sizes)
    )
