"""Methods that take any prior, with its strength chosen by the discrepancy principle."""

import math
from abc import abstractmethod
from collections.abc import Generator, Iterator
from itertools import islice
from typing import Any, Self

import numpy as np

from napari_sparse_deconv.estimators.method import Iterate, Method, Status, Steps, Tunable
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.image.detector.noise import MEDIAN_SQUARE
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.objectives.likelihoods import Likelihood
from napari_sparse_deconv.objectives.priors import Prior, PriorName, make_prior
from napari_sparse_deconv.operators.differences import axis_weights

_TRIAL_VOXELS = 2**16  # enough to measure a misfit to half a per cent
_TRIAL_ITERATIONS = 20  # for each rung, which starts from the last one's solution
_NO_GAIN = 0.005  # a fall in the misfit that is within its own noise
_SLOW_GAIN = 0.2  # fitting noise and flaws lowers it by less than this for each rung
_AS_NOISE = 1.1  # a misfit within the error of the camera's estimate
_CLEAR_GAIN = 0.05  # before the first such fall, the prior may still be hiding everything
_NEARLY_NOISE = 1.5  # a misfit that a slightly wrong PSF or gain explains
_LADDER = tuple(float(f"{3.0**-rung:.2g}") for rung in range(-1, 14))  # from flat to unsmoothed


class _WithPrior(Method):
    prior: PriorName = "none"


class Regularised(Tunable, _WithPrior):
    """In this order of bases, forms show the prior before its strength."""

    @abstractmethod
    def _descend(self, problem: Problem, prior: Prior) -> Iterator[Iterate]:
        """Iterates toward the minimum of the misfit plus the prior."""

    def steps(self, problem: Problem) -> Steps:
        pinned = yield from self.pinned(problem)
        yield from pinned._iterates(problem)

    def pinned(self, problem: Problem) -> Generator[Status, None, Self]:
        """Take the strongest prior that explains the data to within its noise.

        It solves a small part from strong to weak, each solution starting the next. A PSF or gain
        that is slightly off keeps the misfit above 1, so it also stops where weakening no longer
        helps, or helps only a few voxels that no specimen explains, such as a darkened border.
        """
        if self.prior == "none" or self.strength is not None:
            return self.sharpened(self)
        part = problem.busiest_part(_TRIAL_VOXELS)
        likelihood, scratch = Likelihood(part.photons), np.empty_like(part.photons)
        before, has_fallen = math.inf, False
        for rung, strength in enumerate(_LADDER):
            trial = self.replace(strength=strength)
            for done, step in enumerate(islice(trial._iterates(part), _TRIAL_ITERATIONS)):
                estimate = step.estimate
                share = (rung + done / _TRIAL_ITERATIONS) / len(_LADDER)
                yield Status("Choosing the strength", share * (2 - share))  # most end half way
            expected = part.expected(estimate)
            misfit = likelihood.gradient(expected, scratch) / part.count
            squares = (part.photons - expected) ** 2 / np.maximum(expected, part.background)
            typical, gain = np.nanmedian(squares) / MEDIAN_SQUARE, 1 - misfit / before
            is_local = typical < _AS_NOISE < misfit / max(typical, 1)
            is_stuck = gain < (_SLOW_GAIN if is_local else _NO_GAIN)
            if misfit <= 1 or (is_stuck and (has_fallen or misfit < _NEARLY_NOISE)):
                break
            has_fallen = has_fallen or _CLEAR_GAIN < gain < 1
            before, part = misfit, part.started_from(estimate)
        return self.sharpened(trial)

    def sharpened(self, neutral: Method) -> Any:
        if self.prior == "none" and self.sharpness:
            warn("The sharpness has no effect without a prior. Choose one.", "no-prior")
        return super().sharpened(neutral)

    def _iterates(self, problem: Problem) -> Iterator[Iterate]:
        axes = axis_weights(problem.model.sides, problem.blur.grid)
        return self._descend(problem, make_prior(self.prior, self.strength, problem.level, axes))
