"""A PSF's correction while it is fitted: smooth bumps at three scales, each with a normal prior."""

import math
from collections.abc import Sequence

import numpy as np

from napari_sparse_deconv.image.blocks import along_axes
from napari_sparse_deconv.image.image import Array, Spacing
from napari_sparse_deconv.operators.fourier import Fourier, frequencies
from napari_sparse_deconv.psf.optical.correction import Correction, halo, tabulated
from napari_sparse_deconv.psf.optical.lens import moved
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.refinement.sampler import PsfSampler

# The bumps' spacing in half widths of the PSF, and the deviation that they give the logarithm.
# Real PSFs differ from their optics by a factor of ten in broad regions, and little in fine ones.
_SCALES = ((1.0, 0.3), (2.0, 0.6), (4.0, 1.2))
_BUMP = 0.7  # of the spacing: such Gaussians add up to an even level


class SmoothField:
    """From `size` amounts, each of deviation 1, to the logarithm of a factor at `centres`."""

    def __init__(self, centres: Sequence[Array], halves: Spacing) -> None:
        self._bumps = [
            [_bumps(at / half, spacing) for at, half in zip(centres, halves, strict=True)]
            for spacing, _ in _SCALES
        ]
        self._shapes = [[bumps.shape[1] for bumps in each] for each in self._bumps]
        counts = [math.prod(shape) for shape in self._shapes]
        self._ends, self.size = np.cumsum(counts)[:-1], sum(counts)
        self.deviations = np.repeat([deviation for _, deviation in _SCALES], counts)

    def __call__(self, amounts: Array) -> Array:
        parts = np.split((amounts * self.deviations).astype(np.float32), self._ends)
        each = zip(self._bumps, parts, self._shapes, strict=True)
        return np.sum([along_axes(bumps, part.reshape(shape)) for bumps, part, shape in each], 0)

    def adjoint(self, slopes: Array) -> Array:
        parts = [along_axes([b.T for b in bumps], slopes).ravel() for bumps in self._bumps]
        return np.concatenate(parts) * self.deviations


class FreeForm:
    """From the amounts of a `field` to a model's corrected kernels at some depths."""

    def __init__(self, sampler: PsfSampler, psf: OpticalModel, offsets: Array) -> None:
        self._sampler, self._optics = sampler, sampler.kernels(psf, offsets).clip(0)
        self._near = sampler.near if psf.has_camera else np.float32(1)
        self._shift = sampler.centred(moved(psf, offsets.mean()), rough=True)[1]
        centres, halves = sampler.centres, sampler.half_widths
        glow = halo(centres, halves, [at[-1] for at in centres]) * sampler.window
        self._base = self._optics + self._optics.max(axis=(1, 2, 3), keepdims=True) * glow
        # A lens in front of a camera only moves light about within each plane.
        self._axes = (2, 3) if psf.has_camera else (1, 2, 3)
        self._totals = self._sums(self._optics)
        self.field = SmoothField(centres, halves)

    def kernels(self, amounts: Array) -> Array:
        return self._base * self._factors(amounts)

    def gradient(self, kernels: Array, slopes: Array) -> Array:
        """By the amounts that gave these `kernels`, from the `slopes` by their voxels."""
        slopes = slopes - np.sum(slopes * kernels, self._axes, keepdims=True) / self._totals
        return self.field.adjoint(self._near * np.sum(slopes * kernels, axis=0))

    def asymmetry(self, amounts: Array) -> float:
        """Radians (root mean square) by which the transfer function's phase leaves the optics'."""
        middle = len(self._base) // 2
        fourier = Fourier(self._base.shape[1:])
        product = (
            fourier.forward(self.kernels(amounts)[middle])
            * fourier.forward(self._optics[middle]).conj()
        )
        weights = np.abs(product).ravel() ** 0.5
        shifts = np.reshape(np.broadcast_arrays(*frequencies(fourier.grid)), (3, -1)) * weights
        phases = np.angle(product).ravel() * weights
        left = phases - np.linalg.lstsq(shifts.T, phases)[0] @ shifts
        return float(np.linalg.norm(left) / np.linalg.norm(weights))

    def correction(self, amounts: Array, share: float) -> Correction:
        """That goes this share of the way from the optics."""
        sampler, factor = self._sampler, self._factors(amounts)[len(self._base) // 2]
        logarithms = np.log1p(share * sampler.window * (factor - 1) + 1e-6)
        return tabulated(logarithms, sampler.centres, self._shift, sampler.half_widths)

    def _factors(self, amounts: Array) -> Array:
        factor = np.exp(self._near * self.field(amounts))
        return factor * (self._totals / self._sums(self._base * factor))

    def _sums(self, kernels: Array) -> Array:
        return kernels.sum(self._axes, keepdims=True) + np.float32(1e-20)


def _bumps(places: Array, spacing: float) -> Array:
    """A column for each, and no more than there are places. Every place gets a variance of 1."""
    count = math.ceil(places[-1] / spacing)
    middles = np.arange(-count, count + 1) * spacing if 2 * count < len(places) else places
    bumps = np.exp(-0.5 * ((places[:, np.newaxis] - middles) / (_BUMP * spacing)) ** 2)
    bumps[bumps < 1e-6] = 0  # denormal numbers are slow
    return (bumps / np.linalg.norm(bumps, axis=1, keepdims=True)).astype(np.float32)
