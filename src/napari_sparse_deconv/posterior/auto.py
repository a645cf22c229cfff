"""The default model."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from napari_sparse_deconv.estimators.method import Iterate, Method, Searching
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.blur import corner
from napari_sparse_deconv.posterior.diagnostics import Trace
from napari_sparse_deconv.posterior.sampler import Draw, Model, Report


class AutoPosterior(Model):
    """Error bars for the automatic restoration, from photon noise and from detail lost to blur."""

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
    def __init__(
        self,
        model: AutoPosterior,
        problem: Problem,
        method: Method,
        centre: Array,
        gain: float,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._problem, self._method = model, problem, method
        self.centre, self._gain, self._rng = centre, gain, rng
        self._totals: list[float] = []

    def draws(self) -> Iterator[Draw | Searching]:
        problem = self._problem
        for number in range(self._model.samples):
            noise = self._rng.standard_normal(problem.shape, np.float32)
            photons = problem.photons + np.sqrt(np.abs(problem.photons)) * noise
            steps = self._method.steps(
                replace(problem, photons=photons, start=self.centre / self._gain)
            )
            *_, last = islice((step for step in steps if isinstance(step, Iterate)), 10)
            volume = self._gain * last.estimate[corner(problem.shape)]
            self._totals.append(float(volume.sum(dtype=np.float64)))
            yield Draw(volume, number)

    def report(self) -> Report:
        done, wanted = len(self._totals), self._model.samples
        traces = {"total": Trace("Total intensity (counts)", np.array([self._totals]))}
        shortfall = f"only {done} of {wanted} samples were drawn" if done < wanted else ""
        return Report(self.centre, traces, done / wanted, shortfall)
