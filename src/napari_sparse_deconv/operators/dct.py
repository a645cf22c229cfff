"""Real orthonormal bases in which a blur and the Laplacian are both diagonal.

Each stands for an assumption about what lies outside the image: its mirror image, or its far side.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import fft

from napari_sparse_deconv.image.image import Array, Shape, Spacing
from napari_sparse_deconv.operators.threads import thread_count

_ASYMMETRY = 1e-5  # of the peak: rounding, not optics
_FEWEST_FOR_THREADS = 2**17


class Basis(Protocol):
    """|blur(volume(c)) - image| equals |`blur` * c - of_image(image)| for any coefficients c."""

    blur: Array
    laplacian: Array

    def of_image(self, image: Array) -> Array: ...

    def volume(self, coefficients: Array) -> Array: ...


class CosineBasis:
    """The DCT-II, for mirrored (Neumann) edges. The kernel must be `is_symmetric`."""

    def __init__(self, kernel: Array, shape: Shape, sides: Spacing) -> None:
        angles = [np.pi * np.arange(size) / size for size in shape]
        self.blur = _response(kernel, angles, np.cos).astype(np.float32)
        self.laplacian = laplacian_eigenvalues(angles, sides)
        self._axes = [axis for axis, size in enumerate(shape) if size > 1] or [0]

    def of_image(self, image: Array) -> Array:
        return fft.dctn(image, axes=self._axes, norm="ortho", workers=_workers(image))

    def volume(self, coefficients: Array) -> Array:
        workers = _workers(coefficients)
        return fft.idctn(coefficients, axes=self._axes, norm="ortho", workers=workers)


class PeriodicBasis:
    """The Hartley transform, for edges that wrap around.

    Any kernel will do: the phase of its transfer function is taken off the image instead.
    """

    def __init__(self, kernel: Array, shape: Shape, sides: Spacing) -> None:
        angles = [2 * np.pi * fft.fftfreq(size) for size in shape]
        transfer = _response(kernel, angles, lambda phase: np.exp(-1j * phase))
        self.blur = np.abs(transfer).astype(np.float32)
        self.laplacian = laplacian_eigenvalues(angles, sides)
        # The phase of a response that is lost in rounding is arbitrary, and would not be odd.
        phase = np.where(self.blur > 1e-10, np.angle(transfer), 0)
        self._unshift = np.exp(-1j * phase).astype(np.complex64)

    def of_image(self, image: Array) -> Array:
        spectrum = fft.fftn(image, norm="ortho", workers=_workers(image)) * self._unshift
        return spectrum.real - spectrum.imag

    def volume(self, coefficients: Array) -> Array:
        spectrum = fft.fftn(coefficients, norm="ortho", workers=_workers(coefficients))
        return spectrum.real - spectrum.imag


def is_symmetric(kernel: Array) -> bool:
    """Whether a kernel centred on `shape // 2` is its own mirror image along each axis."""
    odd = np.pad(kernel, [(0, 1 - size % 2) for size in kernel.shape])
    worst = max(np.abs(odd - np.flip(odd, axis)).max() for axis in range(odd.ndim))
    return bool(worst <= _ASYMMETRY * odd.max())


def laplacian_eigenvalues(angles: list[Array], sides: Spacing) -> Array:
    """Of minus the discrete Laplacian, at these radians per voxel along z, y and x.

    Lengths are in units of the shortest side of a voxel.
    """
    lines = [np.ravel(angle).astype(np.float64) for angle in angles]
    unit = min((side for side, line in zip(sides, lines, strict=True) if line.size > 1), default=1)
    z, y, x = (
        (2 * np.sin(line / 2) * unit / side).astype(np.float32) ** 2
        for line, side in zip(np.ix_(*lines), sides, strict=True)
    )
    return z + y + x


def _response(kernel: Array, angles: list[Array], wave: Callable[[Array], Array]) -> Array:
    """The kernel summed against a separable wave, for each combination of angles."""
    response = kernel.astype(np.float64)
    for size, angle in zip(kernel.shape, angles, strict=True):
        response = np.tensordot(
            response, wave(np.outer(np.arange(size) - size // 2, angle)), (0, 0)
        )
    return response


def _workers(volume: Array) -> int:
    return thread_count() if volume.size >= _FEWEST_FOR_THREADS else 1
