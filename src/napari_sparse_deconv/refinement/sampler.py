"""The middle of a PSF, which is all that a fit needs to work out again and again."""

import math

import numpy as np
from scipy import fft

from napari_sparse_deconv.image.image import Array, Shape, Spacing
from napari_sparse_deconv.operators.blur import corner
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.fourier import fast_grid, frequencies
from napari_sparse_deconv.psf.optical.lens import integrated, moved, spot_of, stretch
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.psf.optical.widefield import Widefield

_RADII = 10  # of the Airy disc: light that goes farther is smooth, and counts as haze
_DEPTHS = 6  # of focus, likewise
_SECTIONED_RADII, _SECTIONED_DEPTHS = 5, 4  # a scanned spot has no cone to follow
_LEAST_REACH = 5  # voxels, however coarse they are
_CORRECTED = 0.65  # of the reach in a cone: a correction farther out would take in the haze
_FADE = 0.5  # of the reach, so that what is left out has no edge
_MOST_TERMS = 12  # of haze along each axis, since their cost goes with the sixth power
# Only widefield has such haze. A sheet or a pinhole keeps the light near, where it shows the PSF.
_SMOOTHING = 0.5  # of the spot: specimens have most of their contrast at coarser scales
_HAZE_SCALE = 0.4  # of the reach: the finest ripple that such light has
_SAME = 0.05  # of a kernel's norm: a smaller change with depth is not worth following


class PsfSampler:
    """The voxels on which a PSF is sampled for crops of one `shape`, at up to three depths."""

    def __init__(self, stated: OpticalModel, shape: Shape, sides: Spacing) -> None:
        depth, radius, side = spot_of(stated)
        across = min(0.42 * radius, 1.2 * side)  # a depleted spot is narrower than the lens's
        self.half_widths = (0.45 * depth, across, across)
        radii, depths = (
            (_RADII, _DEPTHS) if stated.has_camera else (_SECTIONED_RADII, _SECTIONED_DEPTHS)
        )
        lengths = np.array([depths * depth, radii * radius, radii * radius])
        reach = np.ceil(lengths / sides).clip(_LEAST_REACH, None).clip(0, np.subtract(shape, 1))
        self.sides, self._voxel = sides, (sides[0] * (shape[0] > 1), *sides[1:])
        z, y, x = (np.arange(-far, far + 1) for far in reach)
        self.centres = [z * sides[0], y * sides[1], x * sides[2]]
        fade = _FADE if stated.has_camera else _FADE / 2
        lateral = np.hypot(y[:, np.newaxis] / (reach[1] + 1), x / (reach[2] + 1))
        axial = np.abs(z / (reach[0] + 1)).reshape(-1, 1, 1)
        self.window = (_fading(axial, fade) * _fading(lateral, fade)).astype(np.float32)
        self.near = (
            _fading(axial / _CORRECTED, fade) * _fading(lateral / _CORRECTED, fade)
        ).astype(np.float32)
        self._grid = fast_grid(self.window.shape)
        sigmas = _SMOOTHING * np.array([depth, radius, radius]) / sides
        self._smoothing = np.exp(
            -sum((a * float(s)) ** 2 for a, s in zip(frequencies(self._grid), sigmas, strict=True))
            / 2
        )
        ripple = np.maximum(_HAZE_SCALE * _RADII * radius / np.array(sides[1:]), _LEAST_REACH)
        self.haze_terms = tuple(
            min(math.ceil(count), _MOST_TERMS) * isinstance(stated, Widefield)
            for count in shape[1:] / ripple
        )

    def kernel(self, psf: OpticalModel, *, rough: bool = False) -> Array:
        return self.centred(psf, rough=rough)[0]

    def centred(self, psf: OpticalModel, *, rough: bool = False) -> tuple[Array, Array, float]:
        """A kernel that sums to 1 with its light balanced on the middle voxel.

        Also the micrometres by which it was moved back, and the sum that it was divided by.
        A moved PSF gives the same image of a specimen that is moved the other way. Specimens are
        slow to follow, so no unknown is allowed to move the PSF.
        """
        kernel = integrated(psf, self.centres, self._voxel, rough) * self.window
        spectrum, offsets = fft.rfftn(kernel, self._grid), np.zeros(3)
        core = fft.irfftn(spectrum * self._smoothing, self._grid)[corner(kernel.shape)] ** 2
        for axis, angles in enumerate(frequencies(self._grid)):
            profile = core.sum(axis=tuple({0, 1, 2} - {axis}), dtype=float)
            offsets[axis] = np.average(np.arange(len(profile)) - len(profile) // 2, weights=profile)
            spectrum *= np.exp(1j * np.float32(offsets[axis]) * angles)
        kernel = fft.irfftn(spectrum, self._grid)[corner(kernel.shape)]
        total = float(kernel.sum(dtype=float))
        return kernel / np.float32(total), offsets * self.sides, total

    def kernels(self, psf: OpticalModel, offsets: Array, *, rough: bool = False) -> Array:
        """At these micrometres from the stack's middle."""
        if stretch(psf) == 1:
            return np.stack([self.kernel(psf, rough=rough)] * len(offsets))
        return np.stack([self.kernel(moved(psf, z), rough=rough) for z in offsets])

    def model(self, kernels: Array, planes: Array) -> ForwardModel:
        middle = kernels[len(kernels) // 2]
        if np.linalg.norm(kernels[0] - kernels[-1]) <= _SAME * np.linalg.norm(middle):
            return ForwardModel(middle, self.sides)
        return ForwardModel(middle, self.sides, kernels=tuple(kernels), planes=tuple(planes))


def _fading(distance: Array, fade: float) -> Array:
    return np.sin(np.pi / 2 * np.clip((1 - distance) / fade, 0, 1)) ** 2
