"""The light from beyond a thin frame around the image.

A widefield PSF carries light from far outside the image, and a margin wide enough for it holds
many times the image's voxels. That light is smooth, so it is worked out once on a coarse grid and
then counts as background. The coarse solution is also a good start: the slow work of drawing haze
back to its source has been done, at a small part of the cost.
"""

from collections.abc import Callable, Generator, Iterator
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import FarLight, Problem
from napari_sparse_deconv.estimators.root.objective import RootObjective
from napari_sparse_deconv.estimators.root.prior import LaplacianPrior
from napari_sparse_deconv.estimators.root.quasi_newton import FIRST_STEP, minimise
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.objectives.momentum import nesterov
from napari_sparse_deconv.operators.blur import framed_grids, margin_before
from napari_sparse_deconv.operators.differences import axis_weights
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.resampling import binned

_BLOCK_SIDE = 4  # voxels along the finest axis: haze is smooth on that scale
_FRAME_IN_BLOCKS = 2  # so that the seam with the coarse solution lies outside the image
_UNFRAMED_LIGHT = 0.02  # the frame is no wider than it takes to hold all but this much
_FAR_LIGHT = 0.1  # if more than this goes where no frame stands in, the coarse grid is solved
_STANDING_IN = 3  # frames: a brighter voxel in the frame passes for the light from so far out
_STEP = 0.32  # a little over Richardson-Lucy's, which on the root is a quarter
_STRENGTH = 3e-5  # blocks hold little noise, so they need next to no smoothing
_LEAST_SENSITIVITY = 0.01  # bounds the steps of voxels that the image barely sees

Descent: TypeAlias = Callable[[RootObjective, Array, Array], Iterator[float]]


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


def by_momentum(objective: RootObjective, root: Array, sensitivity: Array) -> Iterator[float]:
    return nesterov(objective, root, _STEP / sensitivity)


def by_quasi_newton(objective: RootObjective, root: Array, sensitivity: Array) -> Iterator[float]:
    return minimise(
        objective, root, lambda g, out: np.divide(g, sensitivity, out=out), FIRST_STEP / 2
    )


def traced_far_light(
    problem: Problem, iterations: int, descent: Descent
) -> Generator[Status, None, FarLight]:
    """Solve the problem on the coarse grid, with a margin for nearly all of the light."""
    fine = problem.model.trimmed()
    block, frame, _ = framing(fine, problem.shape)
    model, photons = fine.binned(block), binned(problem.photons, block)
    # Planes a little beyond the stack can stand in for all those farther away.
    widest = (len(photons) // 4 + 4, *photons.shape[1:])
    blur = model.operator(photons.shape, tuple(map(min, model.reach(_FAR_LIGHT), widest)))
    prior = LaplacianPrior(axis_weights(model.sides, photons.shape))
    background = np.full_like(photons, problem.background)
    objective = RootObjective(blur, photons, background, prior, _STRENGTH)
    # Voxels that the image barely sees start faint, and take larger steps.
    sensitivity = blur.adjoint(np.isfinite(photons).astype(np.float32)).clip(_LEAST_SENSITIVITY)
    steps = descent(objective, np.sqrt(problem.level * sensitivity), sensitivity)
    for done, _ in enumerate(islice(steps, iterations)):
        yield Status("Tracing the out-of-focus light", done / iterations)
    specimen = objective.specimen / np.float32(problem.level)
    before = np.multiply(margin_before(blur), block)
    grid = framed_grids(fine.kernel.shape, problem.shape, frame)[0]
    origin = before - np.subtract(grid, problem.shape) // 2
    beyond = specimen * (1 - _covered(specimen.shape, block, origin, grid))
    return FarLight(block, blur(beyond).clip(0), specimen, tuple(before.tolist()))


def _covered(coarse: Shape, block: Shape, origin: Array, grid: Shape) -> Array:
    """The share of each coarse voxel that lies within the fine grid."""
    z, y, x = np.ix_(
        *(
            np.diff((np.arange(size + 1) * side).clip(start, start + length)) / side
            for size, side, start, length in zip(coarse, block, origin, grid, strict=True)
        )
    )
    return (z * y * x).astype(np.float32)
