"""Shrinking the unknown to the image and a thin frame.

A widefield PSF carries light from far outside the image, and a margin wide enough for it holds
many times the image's voxels. That light is smooth, so it is worked out once on a coarse grid and
then counts as background. The coarse solution is also a good start: the slow work of drawing haze
back to its source has been done, at a small part of the cost.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.curvature import Curvature
from napari_sparse_deconv.estimators.root.momentum import nesterov
from napari_sparse_deconv.estimators.root.objective import RootObjective
from napari_sparse_deconv.estimators.root.prior import CurvaturePrior
from napari_sparse_deconv.estimators.root.quasi_newton import MEMORY, minimise
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.blur import Operator, framed_grids, margin_before
from napari_sparse_deconv.operators.differences import axis_weights
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.resampling import binned, interpolated

_BLOCK_SIDE = 4  # voxels along the finest axis: haze is smooth on that scale
_FRAME_IN_BLOCKS = 2  # so that the seam with the coarse solution lies outside the image
_UNFRAMED_LIGHT = 0.02  # the frame is no wider than it takes to hold all but this much
_FAR_LIGHT = 0.1  # if more than this goes where no frame stands in, the coarse grid is solved
_STANDING_IN = 3  # frames: a brighter voxel in the frame passes for the light from so far out
_COARSE_ITERATIONS = 100  # together they cost as much as about ten fine ones
_BRIEF_ITERATIONS = 70  # where the haze is followed further on a finer grid
_COARSE_STEP = 0.32  # a little over Richardson-Lucy's, which on the root is a quarter
_COARSE_STRENGTH = 3e-5  # blocks hold little noise, so they need next to no smoothing
_LEAST_SENSITIVITY = 0.01  # bounds the steps of voxels that the image barely sees
_FADING = 4.0  # e-foldings, across the frame, of how firmly the image holds a voxel
FIRST_STEP = 0.5  # of the preconditioned gradient; later steps scale themselves
# Non-negativity turns noise into a faint floor of light. Lifting the background by this many noise
# deviations takes about as much away, so that sums stay true.
_LIFT = 0.05
_EVEN_STEPS = 8  # they bring out the structures that the local steps then follow
_LEAST_START = 0.01  # of the mean level: a root at zero has no gradient
_LEAST_GUESS = 0.02  # of the smooth start, where the filter rings below zero


@dataclass(frozen=True, eq=False)
class Framed:
    """A problem on `blur.grid`. `background` includes the light from beyond the frame."""

    model: ForwardModel
    blur: Operator
    photons: Array
    background: Array
    prior: CurvaturePrior
    start: Array
    is_hazy: bool

    def objective(self, strength: float) -> RootObjective:
        return RootObjective(self.blur, self.photons, self.background, self.prior, strength)

    def expected(self, specimen: Array) -> Array:
        """The mean photons."""
        return np.maximum(self.blur(specimen), 0) + self.background

    @cached_property
    def curvature(self) -> Curvature:
        return self._new_curvature()

    def _new_curvature(self) -> Curvature:
        _, reaches, _ = framed_grids(
            self.model.kernel.shape, self.blur.shape, margin_before(self.blur)
        )
        return Curvature(self.model.within(reaches).kernel, self.blur.grid, self.prior)

    def first_guess(self, strength: float) -> Array:
        """A specimen to descend from. A filter gives a good one, unless haze fills the image."""
        if self.is_hazy:
            return self.start
        light = self.model.evened(self.photons - self.background)
        np.copyto(light, self.start[self.blur.view], where=np.isnan(light))
        sides = zip(self.blur.view, self.blur.grid, strict=True)
        light = np.pad(light, [(at.start, side - at.stop) for at, side in sides], "edge")
        guess = self.curvature.deblurred(light, strength)
        return np.maximum(guess, np.float32(_LEAST_GUESS) * self.start, out=guess)

    def descend(self, objective: RootObjective, root: Array) -> Iterator[float]:
        """Move `root` toward the objective's minimum, a step for each item."""
        return minimise(objective, root, self.preconditioner(objective.strength, root), FIRST_STEP)

    def descend_from_guess(self, objective: RootObjective, root: Array) -> Iterator[float]:
        """As `descend`. A hazy guess has too little detail to say where bold steps are safe."""
        if self.is_hazy:
            yield from islice(self.descend_evenly(objective, root), _EVEN_STEPS)
        yield from self.descend(objective, root)

    def descend_evenly(
        self, objective: RootObjective, root: Array, memory: int = MEMORY
    ) -> Iterator[float]:
        """As `descend` in less memory, with steps that do not follow the local brightness."""
        preconditioner = self._new_curvature().even_preconditioner(objective.strength)
        return minimise(objective, root, preconditioner, FIRST_STEP, memory)

    def preconditioner(
        self, strength: float, root: Array, held: float = 0.0
    ) -> Callable[[Array, Array], Array]:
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
        return self.curvature.preconditioner(strength, contrast, held)


class Framing(NamedTuple):
    block: Shape  # fine voxels in a coarse one
    frame: Shape  # the least width on each side
    is_hazy: bool  # most light comes from beyond the frame, or some from far beyond


def framing(model: ForwardModel, shape: Shape) -> Framing:
    weights = axis_weights(model.sides, shape)
    block = tuple(max(1, int(_BLOCK_SIDE * float(weight) + 0.1)) for weight in weights)
    widest = tuple(_FRAME_IN_BLOCKS * max(side, 2) for side in block)
    is_far = any(np.greater(model.reach(_FAR_LIGHT), np.multiply(widest, _STANDING_IN)))
    is_hazy = is_far or bool(model.within(widest).kernel.sum() < model.kernel.sum() / 2)
    return Framing(block, tuple(map(min, model.reach(_UNFRAMED_LIGHT), widest)), is_hazy)


def framed(
    problem: Problem, *, is_brief: bool = False, has_momentum: bool = True
) -> Generator[Status, None, Framed]:
    """The framed form of a problem. It is worked out once, and kept with the problem.

    `is_brief` is for a solver that goes on with the haze on a grid between the two. Recipes of
    version 1 traced the haze by L-BFGS, and so without momentum.
    """
    if Framed not in problem.memo:
        iterations = _BRIEF_ITERATIONS if is_brief else _COARSE_ITERATIONS
        problem.memo[Framed] = yield from _frame(problem, iterations, has_momentum)
    return problem.memo[Framed]


def borrow_far_light(problem: Problem, earlier: Problem) -> None:
    """Frame a problem as an earlier one of the same voxels was, since a new PSF changes little."""
    if (old := earlier.memo.get(Framed)) is not None:
        scale, model = np.float32(problem.level / earlier.level), problem.model.trimmed()
        problem.memo[Framed] = replace(
            old,
            model=model,
            blur=model.operator(problem.shape, margin_before(old.blur)),
            photons=problem.photons,
            background=scale * (old.background - earlier.background) + problem.background,
            start=scale * old.start,
        )


def _frame(
    problem: Problem, iterations: int, has_momentum: bool
) -> Generator[Status, None, Framed]:
    model, shape = problem.model.trimmed(), problem.shape
    block, frame, is_hazy = framing(model, shape)
    blur = model.operator(shape, frame)
    photons = binned(problem.photons, block)
    if is_hazy:
        solving = _solve_coarse(problem, model.binned(block), photons, iterations, has_momentum)
        coarse_blur, coarse = yield from solving
        origin = np.multiply(margin_before(coarse_blur), block) - margin_before(blur)
        beyond = coarse * (1 - _covered(coarse.shape, block, origin, blur.grid))
        background = interpolated(coarse_blur(beyond).clip(0) + problem.background, block, shape)
    else:
        coarse = np.nan_to_num(photons - problem.background, nan=problem.level)
        origin = np.negative(margin_before(blur))
        background = np.full(shape, problem.background, np.float32)
    background += _LIFT * problem.background**0.5
    start = interpolated(
        coarse.clip(0) + _LEAST_START * problem.level, block, blur.grid, tuple(origin)
    )
    prior = CurvaturePrior(axis_weights(model.sides, shape))
    return Framed(model, blur, problem.photons, background, prior, start, is_hazy)


def _solve_coarse(
    problem: Problem, model: ForwardModel, photons: Array, iterations: int, has_momentum: bool
) -> Generator[Status, None, tuple[Operator, Array]]:
    # Planes a little beyond the stack can stand in for all those farther away.
    widest = (len(photons) // 4 + 4, *photons.shape[1:])
    blur = model.operator(photons.shape, tuple(map(min, model.reach(_FAR_LIGHT), widest)))
    prior = CurvaturePrior(axis_weights(model.sides, photons.shape))
    background = np.full_like(photons, problem.background)
    objective = RootObjective(blur, photons, background, prior, _COARSE_STRENGTH)
    # Voxels that the image barely sees start faint, and take larger steps.
    sensitivity = blur.adjoint(np.isfinite(photons).astype(np.float32)).clip(_LEAST_SENSITIVITY)
    root = np.sqrt(problem.level * sensitivity)
    steps = (
        nesterov(objective, root, _COARSE_STEP / sensitivity)
        if has_momentum
        else minimise(
            objective, root, lambda g, out: np.divide(g, sensitivity, out=out), FIRST_STEP / 2
        )
    )
    for done, _ in enumerate(islice(steps, iterations)):
        yield Status("Tracing the out-of-focus light", done / iterations)
    return blur, objective.specimen


def _covered(coarse: Shape, block: Shape, origin: Array, grid: Shape) -> Array:
    """The share of each coarse voxel that lies within the fine grid."""
    z, y, x = np.ix_(
        *(
            np.diff((np.arange(size + 1) * side).clip(start, start + length)) / side
            for size, side, start, length in zip(coarse, block, origin, grid, strict=True)
        )
    )
    return (z * y * x).astype(np.float32)
