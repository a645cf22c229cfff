"""The paper's problem, y = Hx + noise of unit variance with columns of unit norm, from photons.

Amplitudes and thresholds are therefore in standard errors of a lone point, whatever the units of
the image. A voxel is named by its flat index in the blur's grid.
"""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.estimators.method import Searching
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.sparse.baseline import Baseline
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.blur import corner, reach

Outcome = TypeVar("Outcome")
Work: TypeAlias = Generator[Searching, None, Outcome]

_CORE_LOSS = 1e-6  # of the kernel's energy
_MOST_CORE_TAPS = 6000
_SEEN_INSIDE, _SEEN_OUTSIDE = 1e-4, 2e-2  # least share of a column's energy that is measured
_PLAUSIBLE = 2.5  # noise deviations between a voxel's count and its mean
_MOST_RANKED = 200_000


class System:
    """Maps amplitudes on some voxels to the misfit and to every column's correlation with it.

    Attributes
    ----------
    scale
        Photons for each unit of amplitude, on the grid. It is 0 where no point may lie.
    core
        The middle of the kernel, which stands for it when columns are compared with each other.
    curvature
        The paper's L: the largest eigenvalue of H'H, under white noise.
    """

    def __init__(self, problem: Problem, signed: bool, fit_background: bool) -> None:
        self.blur, self.signed, self.count = problem.blur, signed, problem.count
        measured = np.isfinite(problem.photons)
        photons = np.where(measured, problem.photons, np.float32(problem.background))
        self.weights = measured / _variance(photons, problem.background)
        self._background = np.float32(problem.background)
        self._signal = photons - self._background
        self.core = _core(self.blur.kernel)
        self.baseline = Baseline(self.weights, self.core.shape) if fit_background else None
        self.curvature = float(self.blur.kernel.sum() ** 2 / np.sum(self.blur.kernel**2))
        self.scale = self._unit_columns(measured)
        self.candidates = max(1, int(np.count_nonzero(self.scale)))

    def correlate(
        self, voxels: Array, amplitudes: Array, *, data: bool = True
    ) -> tuple[Array, float]:
        """H'(y - Hx) on the flat grid, and |y - Hx|². Without `data`, y is 0."""
        volume = self.photons(voxels, amplitudes)
        residual, squares = self.weighted_residual(volume if amplitudes.any() else None, data=data)
        correlation = self.blur.adjoint(residual, volume).reshape(-1)
        correlation *= self.scale
        return correlation, squares

    def weighted_residual(self, photons: Array | None, *, data: bool = True) -> tuple[Array, float]:
        """What a specimen on the grid leaves unexplained, over its variance; and its chi-square."""
        residual = np.zeros_like(self._signal) if photons is None else self.blur(photons)
        np.subtract(self._signal if data else 0, residual, out=residual)
        if self.baseline is not None:
            residual -= self.baseline.under(residual)
        weighted = residual * self.weights
        residual *= weighted
        return weighted, float(residual.sum(dtype=np.float64))

    def photons(self, voxels: Array, amplitudes: Array) -> Array:
        """The points as a specimen on the grid."""
        volume = np.zeros(self.blur.grid, np.float32)
        volume.flat[voxels] = amplitudes * self.scale[voxels]
        return volume

    def expected(self, photons: Array) -> Array:
        """The mean image of a specimen on the grid, with the background as corrected for it."""
        light = self.blur(photons)
        if self.baseline is not None:
            light += self.baseline.under(self._signal - light)
        return light + self._background

    def places(self, voxels: Array) -> Array:
        """A (z, y, x) row for each voxel. The margin before the image has negative ones."""
        places = np.stack(np.unravel_index(voxels, self.blur.grid), axis=1)
        is_before = 2 * places >= np.add(self.blur.grid, self.blur.shape)
        return places - is_before * self.blur.grid

    def around(self, voxels: Array) -> Array:
        """For each voxel a row of those that touch it, itself included."""
        grid, flat = self.blur.grid, np.zeros((len(voxels), 1), np.intp)
        for at, side, width in zip(
            np.unravel_index(voxels, grid), grid, self.core.shape, strict=True
        ):
            line = (at[:, np.newaxis] + ([-1, 0, 1] if width > 1 else [0])) % side
            flat = flat.repeat(line.shape[1], axis=1) * side + np.tile(line, flat.shape[1])
        return flat

    def pull(self, correlation: Array) -> Array:
        """How strongly each voxel would leave zero, in a direction that is allowed."""
        return np.abs(correlation) if self.signed else correlation

    def peaks(self, correlation: Array, above: float, taken: Array, breadth: float = 0) -> Array:
        """Voxels not `taken` that pull by more than `above`, strongest first.

        Each is outdone by at most the share `breadth` of its neighbours.
        """
        pull = self.pull(correlation)
        voxels = np.setdiff1d(np.flatnonzero(pull > above), taken, assume_unique=True)
        if len(voxels) > _MOST_RANKED:
            voxels = voxels[np.argpartition(-pull[voxels], _MOST_RANKED)[:_MOST_RANKED]]
        stronger = pull[self.around(voxels)] > pull[voxels, np.newaxis]
        voxels = voxels[stronger.mean(axis=1) <= breadth]
        return voxels[np.argsort(-pull[voxels], kind="stable")]

    def _unit_columns(self, measured: Array) -> Array:
        """Points may also lie just outside the image, since their light enters it."""
        squared, shape, grid = self.blur.squared(), self.blur.shape, self.blur.grid
        seen = squared.adjoint(measured.astype(np.float32))
        energy = float(np.sum(self.blur.kernel**2))
        allowed = seen > _SEEN_OUTSIDE * energy
        for axis, width in enumerate(self.core.shape):
            np.moveaxis(allowed, axis, 0)[shape[axis] + width // 3 : grid[axis] - width // 3] = 0
        allowed[corner(shape)] = seen[corner(shape)] > _SEEN_INSIDE * energy
        norms = squared.adjoint(self.weights, seen)
        # Below this the transform's rounding error would pass for a norm.
        np.maximum(norms, 1e-6 * norms.max() + np.finfo(np.float32).tiny, out=norms)
        return np.divide(allowed, np.sqrt(norms, out=norms), out=norms).reshape(-1)


def _variance(photons: Array, background: float) -> Array:
    """Each voxel's mean, judged from its neighbours.

    Its own count would give less weight to upward noise, and so bias every amplitude down. It
    only sets limits, for peaks too sharp for the neighbours to follow.
    """
    window = [3 if size > 1 else 1 for size in photons.shape]
    voxels = np.prod(window)
    box = ndimage.uniform_filter(photons, window)
    neighbours = box + (box - photons) / np.float32(max(voxels - 1, 1))
    slack = _PLAUSIBLE * np.sqrt(np.maximum(photons, max(background, 1)), dtype=np.float32)
    return np.maximum(neighbours.clip(photons - slack, photons + slack), np.float32(background))


def _core(kernel: Array) -> Array:
    """All of a compact kernel's energy, or as much of a wide one's as is cheap to handle."""
    energy, lost = kernel**2, _CORE_LOSS
    while np.prod(2 * np.array(halves := reach(energy, lost)) + 1) > _MOST_CORE_TAPS:
        lost *= 1.5
    # An even size leaves one more slice before the centre than after it.
    padded = np.pad(kernel, [(0, 1 - size % 2) for size in kernel.shape])
    middle = zip(kernel.shape, halves, strict=True)
    core = padded[tuple(slice(size // 2 - half, size // 2 + half + 1) for size, half in middle)]
    return np.ascontiguousarray(core, np.float32)
