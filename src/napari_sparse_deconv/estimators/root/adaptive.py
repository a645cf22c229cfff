"""The most probable specimen under a prior that follows it."""

import math
from collections.abc import Generator
from functools import partial
from typing import ClassVar, Literal, Self

from pydantic import Field

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.method import RootMethod
from napari_sparse_deconv.estimators.root.schedule import adapting_schedule
from napari_sparse_deconv.estimators.root.solver import Solver
from napari_sparse_deconv.estimators.root.steered import SteeredPrior, psf_width
from napari_sparse_deconv.estimators.root.strength import strength_by_evidence
from napari_sparse_deconv.image.image import Array, Shape

# Times the fourth power of the PSF's width. The first solution must keep any detail that stands out
# of the noise, even where the strength was chosen on a smooth cell, or the prior cannot follow it.
_MOST_STRENGTH = 0.15
_STEERING_VOLUMES = 7  # three for its entries, and what it takes to work them out


class Adaptive(RootMethod):
    """What Automatic runs: it smooths along lines and sheets, and more where there is no detail.

    `neutral_strength` is the one that the data call for. It sets what counts as detail.

    Examples
    --------
    >>> result = nsd.deconvolve(cell, method=nsd.Adaptive(strength=0.01))
    """

    title: ClassVar[str] = "Adaptive square-root Hessian"
    citation: ClassVar[str] = "Byrd, Nocedal and Schnabel 1994; MacKay 1992; Weickert 1999"
    name: Literal["adaptive"] = "adaptive"
    neutral_strength: float | None = Field(default=None, gt=0, le=1e6)

    def solver(self, problem: Problem) -> Solver:
        neutral = (self.neutral_strength or 1) * problem.model.unit
        return Solver(partial(SteeredPrior.of, strength=neutral), adapting_schedule)

    def pinned(self, problem: Problem) -> Generator[Status, None, Self]:
        if (neutral := self.neutral_strength) is None:
            found = yield from strength_by_evidence(problem, self.solver(problem), by_detail=True)
            most = _MOST_STRENGTH * psf_width(problem.model, problem.shape) ** 4
            neutral = min(found, float(f"{most:.2g}")) / problem.model.unit
        return self.sharpened(
            self.replace(strength=self.strength or neutral, neutral_strength=neutral)
        )

    def working_bytes(self, shape: Shape, kernel: Array) -> int:
        return super().working_bytes(shape, kernel) + 4 * _STEERING_VOLUMES * math.prod(shape)
