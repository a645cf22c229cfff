"""A Gaussian mixture while it is being fitted: plain arrays, in voxels, with derivatives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_sparse_deconv.image.image import Array, Spacing
from napari_sparse_deconv.psf.gaussian import FWHM_PER_SIGMA
from napari_sparse_deconv.psf.mixture import GaussianMixture
from napari_sparse_deconv.psf.profiles import peak_of

FLAT = 0.01  # the sigma along z that keeps all of a kernel's light in a single plane
PARAMETERS_PER_KERNEL = 7  # log weight, centre z, y, x, log sigma z, y, x
_NEGLIGIBLE = 1e-6  # smaller shares are zeroed: their products would be slow subnormal numbers
_AT_ONCE = 256  # kernels, to bound the memory
_ASYMMETRIC = 0.05  # in FWHM


@dataclass(frozen=True)
class Kernels:
    """A weight, and a row of z, y, x for the centre and the sigmas, of each kernel."""

    weights: Array
    centres: Array
    sigmas: Array

    @classmethod
    def from_parameters(cls, parameters: Array) -> "Kernels":
        rows = parameters.reshape(-1, PARAMETERS_PER_KERNEL)
        return cls(np.exp(rows[:, 0]), rows[:, 1:4], np.exp(rows[:, 4:]))

    def parameters(self) -> Array:
        return np.column_stack([np.log(self.weights), self.centres, np.log(self.sigmas)])

    def __len__(self) -> int:
        return len(self.weights)

    def __call__(self, edges: Sequence[Array]) -> Array:
        """The light in each source's bins. Gaussians are separable, so it is a matrix product."""
        if len(self) > _AT_ONCE:
            parts = (slice(_AT_ONCE), slice(_AT_ONCE, None))
            few, rest = (Kernels(self.weights[p], self.centres[p], self.sigmas[p]) for p in parts)
            return rest(edges) + few(edges)
        z, y, x = (shares(self._scores(edges, axis)) for axis in range(3))
        z *= self.weights.astype(np.float32)
        rows = (z[:, :, np.newaxis] * y[:, np.newaxis]).reshape(len(z), -1, len(self))
        return (rows @ x.transpose(0, 2, 1)).reshape(*z.shape[:2], y.shape[1], -1)

    def gradient(self, edges: Sequence[Array], pull: Array) -> Array:
        """The derivative of the sum of `pull` times the light, by each kernel's parameters."""
        factors = [self._factors(edges, axis) for axis in range(3)]
        z, y, x = (factor[0] for factor in factors)
        rows = pull.reshape(len(z), -1, pull.shape[-1])
        without_x = (rows @ x).reshape(*pull.shape[:3], -1)
        across = (z[:, :, np.newaxis] * y[:, np.newaxis]).reshape(len(z), -1, len(self))
        pulls = (
            np.einsum("bzyk,byk->bzk", without_x, y),
            np.einsum("bzyk,bzk->byk", without_x, z),
            rows.transpose(0, 2, 1) @ across,
        )
        sums = np.stack(
            [np.einsum("dbnk,bnk->kd", *pair) for pair in zip(factors, pulls, strict=True)], axis=2
        )
        return np.column_stack([sums[:, 0, 0], sums[:, 1], sums[:, 2]]) * self.weights[:, None]

    def slopes(self, edges: Sequence[Array], out: Array) -> None:
        """Fill (kernel, parameter, z, y, x) with the derivatives of the first source's light."""
        orders = np.vstack([np.zeros(3), np.eye(3), 2 * np.eye(3)]).astype(int)
        z, y, x = (
            self._factors(edges, axis)[orders[:, axis], 0].transpose(2, 0, 1) for axis in range(3)
        )
        z = z * self.weights.astype(np.float32)[:, np.newaxis, np.newaxis]
        planes = y[..., np.newaxis] * x[:, :, np.newaxis]
        np.multiply(z[..., np.newaxis, np.newaxis], planes[:, :, np.newaxis], out=out)

    def model(
        self, voxel: Spacing, fwhm: Array, bead_variance: Array
    ) -> tuple[GaussianMixture, Array]:
        """The centred PSF without the bead's own width, and where its centre was, in voxels."""
        axes = slice(3 - len(voxel), 3)

        def build(centre: Array, added_variance: Array) -> GaussianMixture:
            sigmas = np.sqrt(np.maximum(self.sigmas**2 + added_variance, self.sigmas**2 / 25))
            return GaussianMixture(
                weights=(self.weights / self.weights.sum()).tolist(),
                centres_um=((self.centres - centre)[:, axes] * voxel).tolist(),
                sigmas_um=(sigmas[:, axes] * voxel).tolist(),
            )

        centre, scale = np.zeros(3), tuple(fwhm[axes] * voxel)
        sharp, smooth = (
            peak_of(build(centre, (share * fwhm / FWHM_PER_SIGMA) ** 2), scale) / voxel
            for share in (0.4, 1)  # a flat top has no peak until it is rounded a little
        )
        # Smoothed by its own width, the peak is far less noisy, but moves if the PSF is lopsided.
        centre[axes] = np.where(np.abs(sharp - smooth) > _ASYMMETRIC * fwhm[axes], sharp, smooth)
        return build(centre, -bead_variance), centre

    def _scores(self, edges: Sequence[Array], axis: int) -> Array:
        """(source, edge, kernel): how many sigmas each edge is from each centre."""
        return (edges[axis][..., np.newaxis] - self.centres[:, axis]) / self.sigmas[:, axis]

    def _factors(self, edges: Sequence[Array], axis: int) -> Array:
        """Along one axis: the shares, and their derivatives by the centre and by log sigma."""
        scores = self._scores(edges, axis)
        density = np.exp(-0.5 * np.minimum(scores**2, 200)) / math.sqrt(2 * math.pi)
        share = shares(scores)
        by_centre = -np.diff(density, axis=-2) / self.sigmas[:, axis]
        by_width = -np.diff(density * scores, axis=-2)
        return (np.stack([share, by_centre, by_width]) * (share > 0)).astype(np.float32)


def shares(scores: Array) -> Array:
    """A standard Gaussian's mass between the edges that run along the last axis but one."""
    mass = np.diff(special.ndtr(scores), axis=-2).astype(np.float32)
    mass[mass < _NEGLIGIBLE] = 0
    return mass
