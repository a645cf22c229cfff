"""A problem whose unknown fills the image and a thin frame, ready to be descended on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.far_light import framing
from napari_sparse_deconv.estimators.root.hessian import CirculantHessian
from napari_sparse_deconv.estimators.root.objective import RootObjective
from napari_sparse_deconv.estimators.root.prior import RootPrior
from napari_sparse_deconv.estimators.root.quasi_newton import FIRST_STEP, MEMORY, minimise
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.blur import Operator, framed_grids, margin_before
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.resampling import binned, interpolated

_FADING = 4.0  # e-foldings, across the frame, of how firmly the image holds a voxel
# Non-negativity turns noise into a faint floor of light. Lifting the background by this many noise
# deviations takes about as much away, so that sums stay true.
_LIFT = 0.05
_LEAST_START = 0.01  # of the mean level: a root at zero has no gradient
_LEAST_GUESS = 0.02  # of the smooth start, where the filter rings below zero

PriorMaker: TypeAlias = Callable[[ForwardModel, Shape], RootPrior]
Preconditioner: TypeAlias = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class PaddedProblem:
    """A problem on `blur.grid`. `background` includes the light from beyond the frame."""

    model: ForwardModel
    blur: Operator
    photons: Array
    background: Array
    prior: RootPrior
    start: Array  # a smooth specimen

    @classmethod
    def of(cls, problem: Problem, prior: PriorMaker) -> "PaddedProblem":
        """From a prepared problem."""
        model, shape, level = problem.model.trimmed(), problem.shape, problem.level
        block, frame, _ = framing(model, shape)
        blur = model.operator(shape, frame)
        origin = np.negative(margin_before(blur))
        if far := problem.far_light:
            block, coarse, origin = far.block, level * far.specimen, origin + far.before
            background = interpolated(level * far.light + problem.background, block, shape)
        else:
            coarse = np.nan_to_num(binned(problem.photons, block) - problem.background, nan=level)
            background = np.full(shape, problem.background, np.float32)
        background += _LIFT * problem.background**0.5
        start = interpolated(coarse.clip(0) + _LEAST_START * level, block, blur.grid, tuple(origin))
        return cls(model, blur, problem.photons, background, prior(model, shape), start)

    def objective(self, strength: float) -> RootObjective:
        return RootObjective(self.blur, self.photons, self.background, self.prior, strength)

    def expected(self, specimen: Array) -> Array:
        """The mean photons."""
        return np.maximum(self.blur(specimen), 0) + self.background

    @cached_property
    def hessian(self) -> CirculantHessian:
        return self._new_hessian()

    def _new_hessian(self) -> CirculantHessian:
        _, reaches, _ = framed_grids(
            self.model.kernel.shape, self.blur.shape, margin_before(self.blur)
        )
        return CirculantHessian(self.model.within(reaches).kernel, self.blur.grid, self.prior)

    def filtered(self, strength: float) -> Array:
        """A specimen from a Wiener filter: a good start, unless haze fills the image."""
        light = self.model.evened(self.photons - self.background)
        np.copyto(light, self.start[self.blur.view], where=np.isnan(light))
        sides = zip(self.blur.view, self.blur.grid, strict=True)
        light = np.pad(light, [(at.start, side - at.stop) for at, side in sides], "edge")
        guess = self.hessian.deblurred(light, strength)
        return np.maximum(guess, np.float32(_LEAST_GUESS) * self.start, out=guess)

    def descend(
        self,
        objective: RootObjective,
        root: Array,
        preconditioner: Preconditioner | None = None,
        memory: int = MEMORY,
    ) -> Iterator[float]:
        """Move `root` toward the objective's minimum, a step for each item."""
        preconditioner = preconditioner or self.local_preconditioner(objective, root)
        return minimise(objective, root, preconditioner, FIRST_STEP, memory)

    def even_preconditioner(self, objective: RootObjective) -> Preconditioner:
        """Its steps do not follow the local brightness. It takes less memory."""
        return self._new_hessian().even_preconditioner(objective.strength)

    def local_preconditioner(self, objective: RootObjective, root: Array) -> Preconditioner:
        """For specimens like this one."""
        block = tuple(2 if size > 1 else 1 for size in self.blur.shape)
        light = np.fmax(binned(self.photons, block), binned(self.background, block))
        before = margin_before(self.blur)
        contrast = interpolated(binned(root * root, block), block, root.shape)
        contrast /= interpolated(light, block, root.shape, tuple(np.negative(before)))
        for axis, (start, size) in enumerate(zip(before, self.blur.shape, strict=True)):
            # The image holds the frame ever less firmly, the farther out it lies.
            places = np.arange(root.shape[axis])
            outside = np.maximum(start - places, places + 1 - start - size).clip(0)
            seen = np.exp(-_FADING * outside / max(start, 1)).astype(np.float32)
            contrast *= seen.reshape([-1 if other == axis else 1 for other in range(3)])
        held = 0.0 if objective.penalty is None else 2 * float(objective.penalty.mean())
        return self.hessian.preconditioner(
            objective.strength, contrast, held, objective.prior.dim_stiffness
        )
