"""The default model: the automatic restoration, solved again with its data and prior perturbed.

That samples a linear Gaussian model exactly. Poisson noise and a prior on the square root are only
nearly one, so these samples are approximate.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import islice
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.method import RootMethod
from napari_sparse_deconv.estimators.root.padding import PaddedProblem
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.blur import margin_before
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.resampling import binned_kernel
from napari_sparse_deconv.posterior.diagnostics import Trace
from napari_sparse_deconv.posterior.sampler import Draw, Model, RandomStreams, Report, tabled_noise
from napari_sparse_deconv.posterior.state import SamplerState, sampler_state
from napari_sparse_deconv.posterior.unseen import background_std, move_light, random_layers
from napari_sparse_deconv.refinement.draws import contrast_deviation, psf_errors

_WORST_MISFIT = 1.25  # beyond the error of an estimated gain
_FEWEST_SAMPLES = 8  # below this, the map is mostly its own noise


class AutoPosterior(Model):
    """Approximate error bars for the automatic restoration, from photon noise and lost detail.

    Examples
    --------
    >>> nsd.sample_posterior(cell, model=nsd.AutoPosterior(samples=8)).count
    8
    """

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
    """Independent draws around `centre`, the restoration in counts.

    It was made by this `method`, which has its strength, in so many `iterations`.
    """

    def __init__(
        self,
        model: AutoPosterior,
        problem: Problem,
        centre: Array,
        streams: RandomStreams,
        *,
        method: RootMethod,
        iterations: int,
        gain: float,
        is_background_given: bool,
    ) -> None:
        self._model, self._problem, self.centre = model, problem, centre
        self._rng, self._shared_rng = streams
        assert method.strength is not None
        self._solver, self._gain = method.solver(problem), gain
        self._strength = method.strength * problem.model.unit
        self._background_std = 0.0 if is_background_given else background_std(problem)
        # Haze slows a sample as it slowed the restoration, and one that is cut short varies less.
        fewest, most = self._solver.schedule(problem).sample_steps
        self._steps = min(max(iterations // 2, fewest), most)
        self._totals: list[float] = []
        self._misfits: list[float] = []
        self._contrasts: list[float] = []

    def draws(self) -> Iterator[Draw | Status]:
        specimen, model = self.centre / np.float32(self._gain), self._problem.model.trimmed()
        state = yield from sampler_state(self._problem, specimen, self._strength, self._solver)
        del specimen
        if (misfit := state.misfit) > _WORST_MISFIT:
            warn(
                f"The restoration misses the image by {misfit:.2g} times the variance of its "
                "noise. The error bars allow for that, but may still be too narrow. "
                "Check the PSF and the camera's gain.",
                "excess-misfit",
            )
        errors = psf_errors(model, self._problem.shape, self._shared_rng)
        blur, unsure = state.frame.blur, contrast_deviation(model)
        blurred = blur(state.root**2) if unsure else None
        for number in range(self._model.samples):
            root = yield from self._draw(state, self._perturbed(state, next(errors, None)))
            if blurred is not None:
                share = move_light(root[blur.view], blurred, self._shared_rng.normal(0, unsure))
                self._contrasts.append(1 + share)
            volume = state.specimen(root, self._rng)
            volume *= np.float32(self._gain)
            del root
            self._totals.append(float(volume.sum(dtype=np.float64)))
            yield Draw(volume, number)
            del volume

    def report(self) -> Report:
        done, wanted = len(self._totals), max(self._model.samples, _FEWEST_SAMPLES)
        traces = {
            "total": Trace("Total intensity (counts)", np.array([self._totals])),
            "misfit": Trace("Misfit (1 = only noise)", np.array([self._misfits])),
        }
        if self._contrasts:
            traces["contrast"] = Trace("Contrast (1 = as restored)", np.array([self._contrasts]))
        shortfall = f"only {done} of {wanted} samples were drawn" if done < wanted else ""
        return Report(self.centre, traces, done / self._model.samples, shortfall)

    def _draw(
        self, state: SamplerState, perturbed: PaddedProblem
    ) -> Generator[Status, None, Array]:
        """A sample's root."""
        frame, block, centre = state.frame, state.block, state.root
        objective = perturbed.objective(self._strength)
        root, prior = centre.copy(), frame.prior
        target = prior.draw(tabled_noise(root.shape, self._rng), block)
        target *= np.sqrt(state.roughness)
        if self._problem.far_light and self._problem.shape[0] > 1:
            # The prior now favours these layers, and the data undo those that they can see.
            layers = centre * random_layers(centre.shape, block, self._rng)
            prior.apply(layers, objective.prior_residuals)
            root += layers
            target += objective.prior_residuals
            del layers
        objective.target = target
        steps = frame.descend(objective, root, state.preconditioner)
        for done, _ in enumerate(islice(steps, self._steps), 1):
            yield Status("Drawing the first sample", done / self._steps)
        expected = objective.expected()
        squares = np.nansum((expected - frame.photons) ** 2 / expected, dtype=np.float64)
        count = int(np.count_nonzero(np.isfinite(frame.photons))) or 1
        self._misfits.append(float(squares) * math.prod(block) / count)
        return root

    def _perturbed(self, state: SamplerState, psf_error: Array | None) -> PaddedProblem:
        """Gamma variables, which are never negative, with the mean and variance of the photons."""
        frame, block, centre = state.frame, state.block, state.root
        excess = float(max(state.misfit, 1.0) / math.prod(block))
        photons = self._rng.standard_gamma(np.fmax(frame.photons, 0) / excess, dtype=np.float32)
        photons *= excess
        photons[np.isnan(frame.photons)] = np.nan
        shift = self._shared_rng.normal(0, self._background_std)
        shift = max(shift, -0.9 * self._problem.background)
        background = frame.background + shift
        if psf_error is not None:
            # To first order, another PSF adds the blur of the specimen by its difference.
            other = ForwardModel(binned_kernel(psf_error, block), gains=frame.model.gains)
            photons -= other.operator(photons.shape, margin_before(frame.blur))(centre**2)
        return replace(frame, photons=photons, background=background)
