"""The most probable specimen under a Hessian prior on its square root."""

import math
from collections.abc import Generator
from typing import ClassVar, Literal

from napari_sparse_deconv.estimators.method import Status, Steps, Tunable
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.far_light import framing
from napari_sparse_deconv.estimators.root.quasi_newton import MEMORY
from napari_sparse_deconv.estimators.root.schedule import usual_schedule, version_1_schedule
from napari_sparse_deconv.estimators.root.solver import Solver
from napari_sparse_deconv.estimators.root.strength import strength_by_evidence
from napari_sparse_deconv.estimators.stopping import Settled, StoppingRule
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.blur import framed_grids, trimmed
from napari_sparse_deconv.operators.forward_model import ForwardModel


class Lbfgs(Tunable):
    """What Automatic runs, for when you want to set its strength yourself.

    Examples
    --------
    >>> result = nsd.deconvolve(cell, method=nsd.Lbfgs(strength=0.01))
    """

    title: ClassVar[str] = "Square-root Hessian (L-BFGS)"
    citation: ClassVar[str] = "Byrd, Nocedal and Schnabel 1994; MacKay 1992"
    has_error_bars: ClassVar[bool] = True
    ample_bytes: ClassVar[float] = 2e9
    name: Literal["l-bfgs"] = "l-bfgs"
    shortcuts: bool = True  # recipes of version 1 count their iterations without them

    def solver(self) -> Solver:
        return Solver(schedule=usual_schedule if self.shortcuts else version_1_schedule)

    def prepared(self, problem: Problem) -> Generator[Status, None, Problem]:
        return self.solver().prepared(problem)

    def pinned(self, problem: Problem) -> Generator[Status, None, "Lbfgs"]:
        unit = problem.model.unit  # a strength is for the specimen in the result's unit
        strength = self.strength or (yield from strength_by_evidence(problem, self.solver())) / unit
        return self.sharpened(self.replace(strength=strength))

    def steps(self, problem: Problem) -> Steps:
        pinned = yield from self.pinned(problem)
        assert pinned.strength is not None
        yield from self.solver().iterates(problem, pinned.strength * problem.model.unit, pinned)

    def stopping_rule(self) -> StoppingRule:
        return Settled(tolerance=5e-3, window=8)  # L-BFGS pauses for a few steps now and then

    def working_bytes(self, shape: Shape, kernel: Array) -> int:
        kernel = trimmed(kernel)
        grid, _, transforms = framed_grids(
            kernel.shape, shape, framing(ForwardModel(kernel), shape).frame
        )
        volumes = (2 * MEMORY + 11) * math.prod(grid) + 2 * math.prod(transforms)
        return 4 * (volumes + 6 * math.prod(shape) + 2 * kernel.size)
