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
    halves = zip(kernel.shape, reach(kernel, lost), strict=True)
    return kernel[tuple(slice(size // 2 - far, size // 2 + far + 1) for size, far in halves)]


def extended_grid(kernel: Array, shape: Shape) -> Shape:
    """A grid on which no light wraps from one edge of the image to the other."""
    sizes = zip(shape, kernel.shape, reach(kernel, _SHARED_LIGHT), strict=True)
    return fast_grid(
        tuple(max(size + width // 2, size + 2 * near, width) for size, width, near in sizes)
    )
