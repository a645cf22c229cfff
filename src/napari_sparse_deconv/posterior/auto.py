"""The default model: the automatic restoration, solved again with its data and prior perturbed.

That samples a linear Gaussian model exactly. Poisson noise and a
prior on the square root are only nearly one, so these samples are approximate.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import islice
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy import ndimage

from napari_sparse_deconv.estimators.framing import Framed, framed, layout
from napari_sparse_deconv.estimators.lbfgs import Lbfgs
from napari_sparse_deconv.estimators.method import Searching
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.quasi_newton import minimise
from napari_sparse_deconv.image.camera import block_means
from napari_sparse_deconv.image.errors import warn
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.objectives.arithmetic import accumulate, dot
from napari_sparse_deconv.operators.differences import laplacian
from napari_sparse_deconv.posterior.diagnostics import Trace
from napari_sparse_deconv.posterior.sampler import Draw, Model, Report, white_noise

_ITERATIONS_TO_SETTLE = 4
_ITERATIONS_PER_SAMPLE = 10
_WORST_MISFIT = 1.25
_FEWEST_SAMPLES = 8  # below this, the map is mostly its own noise
# A voxel holds the specimen's mean over its volume, which is smoother than a point's value.
# Without this, intervals on simulated specimens are a third too wide.
_VOXEL_MEAN = (1 / 7, 5 / 7, 1 / 7)
_DARK_BLOCK = 256  # voxels
_DARK_SHARE = 0.05


class AutoPosterior(Model):
    """Approximate error bars for the automatic restoration, from photon noise and lost detail."""

    title: ClassVar[str] = "Automatic"
    is_non_negative: ClassVar[bool] = True
    name: Literal["auto"] = "auto"
    samples: int = Field(
        default=24,
        ge=2,
        le=10_000,
        title="Samples",
        description="More take longer, and give a less grainy map and slightly narrower intervals.",
    )


class PerturbingSampler:
    """Independent draws around `centre`, the restoration in counts at this `strength`."""

    def __init__(
        self,
        model: AutoPosterior,
        problem: Problem,
        centre: Array,
        rng: np.random.Generator,
        *,
        strength: float,
        gain: float,
        is_background_given: bool,
    ) -> None:
        self._model, self._problem, self.centre, self._rng = model, problem, centre, rng
        self._strength, self._gain = strength, gain
        self._background_std = 0.0 if is_background_given else background_std(problem)
        self._totals: list[float] = []
        self._misfits: list[float] = []

    def draws(self) -> Iterator[Draw | Searching]:
        # How rough the specimen is follows from the data, however smooth its picture was made.
        inferred = (yield from Lbfgs().pinned(self._problem)).strength
        assert inferred is not None
        frame = yield from framed(self._problem)
        root = yield from self._settled_root(frame)
        for number in range(self._model.samples):
            volume = yield from self._draw(frame, root, inferred)
            self._totals.append(float(volume.sum(dtype=np.float64)))
            yield Draw(volume, number)
            del volume
        self._voice_doubts()

    def report(self) -> Report:
        done, wanted = len(self._totals), max(self._model.samples, _FEWEST_SAMPLES)
        traces = {
            "total": Trace("Total intensity (counts)", np.array([self._totals])),
            "misfit": Trace("Misfit (1 = only noise)", np.array([self._misfits])),
        }
        shortfall = f"only {done} of {wanted} samples were drawn" if done < wanted else ""
        return Report(self.centre, traces, done / self._model.samples, shortfall)

    def _voice_doubts(self) -> None:
        problem = self._problem
        if (misfit := float(np.mean(self._misfits))) > _WORST_MISFIT:
            warn(
                f"The samples miss the image by {misfit:.2g} times the variance of its noise, so "
                "the error bars are too narrow. Check the PSF and the camera's gain."
            )
        *_, has_far_light = layout(problem.kernel, problem.shape, problem.sides)
        if has_far_light and problem.shape[0] > 1:
            warn(
                "This PSF spreads light far out of focus, and the error bars leave out the doubt "
                "about where that haze came from. Those of bright voxels and of region totals "
                "are too narrow."
            )

    def _settled_root(self, frame: Framed) -> Generator[Searching, None, Array]:
        """The centre's root, with the frame around it that the picture leaves out."""
        root = np.sqrt(frame.start)
        root[frame.blur.view] = np.sqrt(self.centre / np.float32(self._gain))
        steps = frame.descend(frame.objective(self._strength), root)
        for _ in islice(steps, _ITERATIONS_TO_SETTLE):
            yield Searching("Preparing to sample")
        return root

    def _draw(
        self, frame: Framed, centre: Array, inferred: float
    ) -> Generator[Searching, None, Array]:
        objective, tilt = (
            self._perturbed(frame).objective(self._strength),
            self._tilt(frame, inferred),
        )

        def tilted(root: Array, gradient: Array) -> float:
            value = objective(root, gradient)
            accumulate(gradient, -1.0, tilt)
            return value - dot(tilt, root)

        preconditioner = frame.curvature.preconditioner(self._strength)
        for _ in islice(
            minimise(tilted, centre.copy(), preconditioner, 0.5), _ITERATIONS_PER_SAMPLE
        ):
            yield Searching("Drawing the first sample")
        expected = objective.expected()
        squares = np.nansum((expected - frame.photons) ** 2 / expected, dtype=np.float64)
        self._misfits.append(float(squares) / self._problem.count)
        return objective.specimen[frame.blur.view] * np.float32(self._gain)

    def _perturbed(self, frame: Framed) -> Framed:
        """A Gamma variable has the mean and variance of the count, and is never negative."""
        photons = self._rng.standard_gamma(np.fmax(frame.photons, 0), dtype=np.float32)
        photons[np.isnan(frame.photons)] = np.nan
        shift = max(self._rng.normal(0, self._background_std), -0.9 * self._problem.background)
        return replace(frame, photons=photons, background=frame.background + shift)

    def _tilt(self, frame: Framed, inferred: float) -> Array:
        """The force that draws the root's Laplacian toward a random one, in place of zero."""
        target = white_noise(frame.blur.grid, self._rng)
        for axis in np.flatnonzero(frame.weights):
            target = ndimage.correlate1d(target, _VOXEL_MEAN, axis)
        target *= self._strength / math.sqrt(inferred)
        tilt = np.empty_like(target)
        laplacian(target, frame.weights, tilt)
        return tilt


def background_std(problem: Problem) -> float:
    """How far off, in photons, a background may be that was read from the darkest regions.

    It is known well only if a fair share of the image is as dark as that.
    """
    depth = min(4, problem.shape[0])
    side = math.isqrt(_DARK_BLOCK // depth)
    block = (depth, *(min(side, size) for size in problem.shape[1:]))
    light = block_means(problem.photons, block) - problem.background
    light, scatter = light[np.isfinite(light)], math.sqrt(problem.background / math.prod(block))
    if not light.size:
        return scatter
    dark_blocks = max(np.count_nonzero(light < 2 * scatter), 1)
    unexplained = min(max(float(np.quantile(light, _DARK_SHARE)), 0.0), problem.background / 2)
    return math.hypot(scatter / math.sqrt(dark_blocks), unexplained)
