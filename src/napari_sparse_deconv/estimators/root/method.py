"""What the methods that descend on the specimen's square root have in common."""

import math
from abc import abstractmethod
from collections.abc import Generator
from typing import ClassVar, Self

from napari_sparse_deconv.estimators.method import Status, Steps, Tunable
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.far_light import framing
from napari_sparse_deconv.estimators.root.quasi_newton import MEMORY
from napari_sparse_deconv.estimators.root.solver import Solver
from napari_sparse_deconv.estimators.root.strength import strength_by_evidence
from napari_sparse_deconv.estimators.stopping import Settled, StoppingRule
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.blur import framed_grids, trimmed
from napari_sparse_deconv.operators.forward_model import ForwardModel


class RootMethod(Tunable):
    """A solver, and the choice of its strength. Strengths are for the result's unit."""

    has_error_bars: ClassVar[bool] = True
    ample_bytes: ClassVar[float] = 2e9

    @abstractmethod
    def solver(self, problem: Problem) -> Solver:
        """With this method's prior and schedule."""

    def prepared(self, problem: Problem) -> Generator[Status, None, Problem]:
        return self.solver(problem).prepared(problem)

    def pinned(self, problem: Problem) -> Generator[Status, None, Self]:
        unit = problem.model.unit  # a strength is for the specimen in the result's unit
        strength = (
            self.strength or (yield from strength_by_evidence(problem, self.solver(problem))) / unit
        )
        return self.sharpened(self.replace(strength=strength))

    def steps(self, problem: Problem) -> Steps:
        pinned = yield from self.pinned(problem)
        assert pinned.strength is not None
        yield from pinned.solver(problem).iterates(
            problem, pinned.strength * problem.model.unit, pinned
        )

    def stopping_rule(self) -> StoppingRule:
        return Settled(tolerance=5e-3, window=8)  # L-BFGS pauses for a few steps now and then

    def working_bytes(self, shape: Shape, kernel: Array) -> int:
        kernel = trimmed(kernel)
        grid, _, transforms = framed_grids(
            kernel.shape, shape, framing(ForwardModel(kernel), shape).frame
        )
        volumes = (2 * MEMORY + 11) * math.prod(grid) + 2 * math.prod(transforms)
        return 4 * (volumes + 6 * math.prod(shape) + 2 * kernel.size)
