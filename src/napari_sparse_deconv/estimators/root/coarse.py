"""The same problem on voxels binned 2 x 2, where an iteration costs a quarter as much.

A microscope's pixels are finer than most of what it resolves. So the slow part of the descent is
made on the binned voxels, and the image's own have only the finest detail left to find.
"""

import math

import numpy as np

from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.objective import RootObjective
from napari_sparse_deconv.estimators.root.padding import PaddedProblem
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.blur import margin_before
from napari_sparse_deconv.operators.differences import laplacian
from napari_sparse_deconv.operators.resampling import binned, interpolated

BLOCK = (1, 2, 2)  # planes are seldom closer than they need to be
_LEAST_VOXELS = 2**19  # fewer are quick anyway
_LEAST_SIDE = 96  # voxels: a narrower image would be mostly edge
_LEAST_NEIGHBOUR = 0.55  # of the PSF's peak, one voxel away: a FWHM of 2.2 voxels
_SHARPENING = 0.1  # of the Laplacian: it makes up for what averaging and interpolating blur
_CREST = 2.0  # the relative curvature of a line one voxel wide, which may be thinner still


def can_bin(problem: Problem) -> bool:
    """Whether this is a large stack with pixels fine enough for its PSF."""
    kernel, (depth, *sides) = problem.model.kernel, problem.shape
    if depth == 1 or min(sides) < _LEAST_SIDE or problem.photons.size < _LEAST_VOXELS:
        return False
    z, y, x = np.unravel_index(kernel.argmax(), kernel.shape)
    around = (kernel[z, max(y - 1, 0) : y + 2, x], kernel[z, y, max(x - 1, 0) : x + 2])
    return all(line.sum() >= (1 + 2 * _LEAST_NEIGHBOUR) * kernel[z, y, x] for line in around)


class CoarseLevel:
    """`padded` is the problem on the binned voxels. The same strength means the same on both."""

    def __init__(self, fine: PaddedProblem) -> None:
        model, photons = fine.model.binned(BLOCK), binned(fine.photons, BLOCK)
        before = np.array(margin_before(fine.blur))
        blur = model.operator(photons.shape, tuple((-(-before // BLOCK)).tolist()))
        self._fine, self._count = fine.blur, max(np.count_nonzero(np.isfinite(photons)), 1)
        self._origin = np.multiply(margin_before(blur), BLOCK) - before
        places = zip(blur.grid, BLOCK, self._origin, fine.blur.grid, strict=True)
        nearest = [(np.arange(n) * side - at).clip(0, most - 1) for n, side, at, most in places]
        prior = fine.prior.binned(BLOCK)
        background, start = binned(fine.background, BLOCK), fine.start[np.ix_(*nearest)]
        self.padded = PaddedProblem(model, blur, photons, background, prior, start)

    def misfit(self, objective: RootObjective) -> float:
        """The mean squared residual over its variance, which is less for the mean of a block."""
        return math.prod(BLOCK) * objective.squared_residuals / self._count

    def sharp_share(self, specimen: Array) -> float:
        """How much of a specimen's light is in structures too thin for the binned voxels."""
        seen = np.ascontiguousarray(specimen[self.padded.blur.view])
        curvature, is_lit = _lateral_laplacian(seen, 1.0), seen > seen.mean()
        is_sharp = is_lit & (curvature < -_CREST * seen)
        return float(seen.sum(where=is_sharp) / (seen.sum(where=is_lit) or 1))

    def refined(self, root: Array, *, has_frame: bool = True) -> Array:
        """A root of the binned voxels, on the fine ones."""
        sharp = root - _lateral_laplacian(root, _SHARPENING)
        if has_frame:
            return interpolated(sharp, BLOCK, self._fine.grid, tuple(self._origin))
        origin = self._origin + margin_before(self._fine)
        return interpolated(sharp, BLOCK, self._fine.shape, tuple(origin))


def _lateral_laplacian(volume: Array, factor: float) -> Array:
    out = np.empty_like(volume)
    laplacian(volume, tuple(np.sqrt([0, factor, factor], dtype=np.float32)), out)
    return out
