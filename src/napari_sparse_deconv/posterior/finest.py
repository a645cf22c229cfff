"""From a sample on binned voxels to one on the image's own.

The image says little of how a binned voxel's light is shared among its four fine ones. So that
share is drawn at once, with the variance that an even specimen of the same contrast would have.
"""

import math

import numpy as np

from napari_sparse_deconv.estimators.root.coarse import BLOCK, CoarseLevel
from napari_sparse_deconv.estimators.root.hessian import CirculantHessian
from napari_sparse_deconv.estimators.root.padding import PaddedProblem
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.fourier import frequencies
from napari_sparse_deconv.operators.fusing import rowwise
from napari_sparse_deconv.posterior.sampler import tabled_noise

_SPECTRUM_GRID = (16, 48, 48)  # holds a PSF's core, which is all that fine frequencies see
_KEPT = 0.75  # of white noise's variance, once each block's mean is taken out


class FinestDetail:
    """Around the `specimen` on the fine voxels, whose root is `binned_root` on the binned ones.

    `roughness` is the variance of the prior's draws, and `contrast` is that of each binned voxel.
    """

    def __init__(
        self,
        fine: PaddedProblem,
        coarse: CoarseLevel,
        specimen: Array,
        binned_root: Array,
        contrast: Array,
        strength: float,
        roughness: float,
    ) -> None:
        self._coarse, self._root, self._binned_root = coarse, np.sqrt(specimen), binned_root
        core = fine.model.within(tuple(side // 2 - 1 for side in _SPECTRUM_GRID)).kernel
        hessian = CirculantHessian(core, _SPECTRUM_GRID, fine.prior)
        _, y, x = angles = frequencies(_SPECTRUM_GRID)
        is_fine = np.maximum(abs(y), abs(x)) > math.pi / BLOCK[-1]
        variance = hessian.variance(contrast, strength, fine.prior.draw_power(angles), is_fine)
        self._spread = np.sqrt(variance * roughness / _KEPT)

    def sample(self, binned_root: Array, rng: np.random.Generator) -> Array:
        """The specimen, moved as the binned voxels have moved."""
        moved = self._coarse.refined(binned_root - self._binned_root, has_frame=False)
        _share_out(self._spread, self._root, tabled_noise(moved.shape, rng), moved)
        return moved


@rowwise
def _share_out(
    first: int, last: int, spread: Array, root: Array, noise: Array, moved: Array
) -> None:
    """moved = (root + moved + spread * noise)**2, with the light that it has without the noise."""
    for row in range(first, last):
        z, binned_y = divmod(row, spread.shape[1])
        ys = range(2 * binned_y, min(2 * binned_y + 2, root.shape[1]))
        for binned_x in range(spread.shape[2]):
            xs = range(2 * binned_x, min(2 * binned_x + 2, root.shape[2]))
            light, noisy = np.float32(0), np.float32(1e-20)
            for y in ys:
                for x in xs:
                    smooth = root[z, y, x] + moved[z, y, x]
                    moved[z, y, x] = (smooth + spread[z, binned_y, binned_x] * noise[z, y, x]) ** 2
                    light += smooth * smooth
                    noisy += moved[z, y, x]
            for y in ys:
                for x in xs:
                    moved[z, y, x] *= light / noisy
