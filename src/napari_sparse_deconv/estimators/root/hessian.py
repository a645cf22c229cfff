"""The root objective's Hessian where the specimen is even, which is diagonal in Fourier space."""

import math
from collections.abc import Callable

import numpy as np

from napari_sparse_deconv.estimators.root.prior import RootPrior
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.objectives.arithmetic import ONE, ZERO, logarithm
from napari_sparse_deconv.operators.fourier import Fourier, wrapped
from napari_sparse_deconv.operators.fusing import voxelwise

_CONTRASTS = np.geomspace(1e-4, 1e3, 15, dtype=np.float32)  # from empty to a lone point
_USUAL_CONTRAST = 0.5  # of the voxels that matter, between a bright object and its surroundings
_DIM, _BRIGHT = 0.03, 2.0  # the contrasts of haze, and of the specimen's sharp structures
_DAMPING, _LEAST_DAMPED = 0.1, 0.3  # it goes with the contrast, but the faint need some too
_SPECTRUM_SAMPLE = 20_000  # frequencies, which give a mean over all to 1%


class CirculantHessian:
    """At each frequency it is contrast * `of_data` + strength * `of_prior`.

    A voxel's contrast is its specimen over its expected light: 1 inside a large bright object.
    """

    def __init__(self, kernel: Array, grid: Shape, prior: RootPrior) -> None:
        self._fourier = Fourier(grid)
        self._kernel, self._centre = 2 * wrapped(kernel, grid), np.array(kernel.shape) // 2
        self.of_data = np.abs(self._fourier.forward(self._kernel))
        self.of_data *= self.of_data
        self.of_prior = prior.spectrum(grid)
        # Real specimens are uneven, which bounds how far a faint frequency can be boosted.
        self._damping = math.sqrt(np.sum(kernel**2, dtype=np.float64))

    def preconditioner(
        self, strength: float, contrast: Array, held: float, dim_stiffness: float
    ) -> Callable[[Array, Array], Array]:
        """A function of (gradient, out) that applies a guess at the inverse. It keeps `contrast`.

        The data hold a bright voxel far more firmly than a dim one, so each gets its own blend of
        the inverses for two contrasts. `held` is what else pulls the dim ones toward zero.
        """
        bright, dim = (
            self._inverse(
                strength * times, _DAMPING * max(level, _LEAST_DAMPED) * self._damping + more, level
            )
            for level, more, times in ((_BRIGHT, 0.0, 1.0), (_DIM, held, dim_stiffness))
        )
        _to_share(contrast)
        spare = np.empty_like(contrast)

        def apply(gradient: Array, out: Array) -> Array:
            _split(gradient, contrast, out, spare)
            self._fourier.filter(out, bright, out)
            self._fourier.filter(spare, dim, spare)
            _join(out, spare, contrast)
            return out

        return apply

    def even_preconditioner(self, strength: float) -> Callable[[Array, Array], Array]:
        """The same for a specimen of one contrast, which takes about twice the iterations."""
        inverse, fourier = self._inverse(strength, self._damping), self._fourier
        return lambda gradient, out: fourier.filter(gradient, inverse, out)

    def deblurred(self, light: Array, strength: float) -> Array:
        """The Wiener filter: the minimum if the specimen were even, and could be negative."""
        inverse = self._inverse(strength / _USUAL_CONTRAST, self._damping / 4)
        inverse *= 2
        # The spectrum is that of the kernel in the corner, and correlating with it shifts back.
        shifted = np.roll(light, self._centre, (0, 1, 2))
        transfer = inverse * self._fourier.forward(self._kernel)
        return self._fourier.filter(shifted, transfer, shifted, conjugate=True)

    def effective_dof(self, contrast: Array, strength: float) -> float:
        """How many parameters the data fix, rather than the prior, in voxels of these contrasts."""
        return float(self.local_dof(contrast, strength).sum())

    def local_dof(self, contrast: Array, strength: float) -> Array:
        """Each voxel's share of `effective_dof`."""
        thinning = self.of_data.size // _SPECTRUM_SAMPLE | 1
        data, prior = (part.ravel()[::thinning] for part in (self.of_data, self.of_prior))
        shares = [np.mean(c * data / (c * data + strength * prior + 1e-20)) for c in _CONTRASTS]
        return np.interp(np.log(contrast + 1e-20), np.log(_CONTRASTS), shares)

    def variance(self, contrast: Array, strength: float, power: Array, where: Array) -> Array:
        """What the frequencies `where` add to each voxel's root, if `power` perturbs the prior."""
        thinning = self.of_data.size // _SPECTRUM_SAMPLE | 1
        data, prior, power, where = (
            np.broadcast_to(part, self.of_data.shape).flat[::thinning]
            for part in (self.of_data, self.of_prior, power, where)
        )
        data, prior = data[where] * _CONTRASTS[:, np.newaxis], strength * prior[where]
        table = np.sum(power[where] * strength * prior / (data + prior) ** 2, axis=1) / where.size
        return np.interp(np.log(contrast + 1e-20), np.log(_CONTRASTS), table).astype(np.float32)

    def _inverse(self, strength: float, damping: float, contrast: float = 1.0) -> Array:
        inverse = strength / contrast * self.of_prior
        inverse += self.of_data
        inverse += damping / contrast
        return np.divide(np.float32(1 / contrast), inverse, out=inverse)


@voxelwise
def _to_share(contrast: Array) -> None:
    """How far each contrast is from the dim one toward the bright one, on a logarithmic scale."""
    for i in range(contrast.size):
        ratio = min(max(contrast[i], np.float32(_DIM)), np.float32(_BRIGHT)) / np.float32(_DIM)
        contrast[i] = min(max(logarithm(ratio) / np.float32(math.log(_BRIGHT / _DIM)), ZERO), ONE)


@voxelwise
def _split(gradient: Array, share: Array, bright: Array, dim: Array) -> None:
    for i in range(gradient.size):
        bright[i], dim[i] = gradient[i] * np.sqrt(share[i]), gradient[i] * np.sqrt(ONE - share[i])


@voxelwise
def _join(bright: Array, dim: Array, share: Array) -> None:
    for i in range(bright.size):
        bright[i] = bright[i] * np.sqrt(share[i]) + dim[i] * np.sqrt(ONE - share[i])
