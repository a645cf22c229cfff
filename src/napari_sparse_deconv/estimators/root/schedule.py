"""The way to the minimum, as data: where to start, and what to do on which level."""

import math
from dataclasses import dataclass, replace

from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.coarse import can_bin
from napari_sparse_deconv.estimators.root.far_light import (
    Descent,
    by_momentum,
    by_quasi_newton,
    framing,
)
from napari_sparse_deconv.estimators.root.quasi_newton import MEMORY
from napari_sparse_deconv.estimators.stopping import Settled, StoppingRule


@dataclass(frozen=True)
class Stage:
    """One run of L-BFGS, with a preconditioner for the specimen found so far."""

    iterates: int | None = None  # None goes on until the run is stopped
    is_even: bool = False  # steps do not follow the local brightness
    memory: int = MEMORY
    adapts: bool = False  # the prior first follows the specimen found so far


@dataclass(frozen=True)
class Schedule:
    """Far light, then a first guess, then stages on binned voxels, then on the image's own.

    Attributes
    ----------
    far_iterations
        On the coarse grid of far light, if there is any. A hundred cost about ten fine ones.
    filters
        Whether the first guess is a Wiener filter's, or the smooth start.
    rule
        When to stop, if not by the method's own rule.
    rules
        After binned stages: when to stop, by the largest share of sharp light that each is for.
    sample_steps
        The fewest and the most steps for a posterior sample, which starts close to its end.
    """

    fine: tuple[Stage, ...] = (Stage(),)
    binned: tuple[Stage, ...] = ()
    far_iterations: int = 0
    far_descent: Descent = by_momentum
    filters: bool = True
    rule: StoppingRule | None = None
    rules: tuple[tuple[float, Settled], ...] = ()
    sample_steps: tuple[int, int] = (10, 10)


# The finest detail gains nothing from local steps or a long history.
_LAST_DETAIL = (Stage(is_even=True, memory=MEMORY - 1),)
_NO_DETAIL_LEFT = (2e-3, Settled(math.inf, 1))  # no more sharp light than noise gives

_CLEAR = Schedule()
_CLEAR_BINNED = Schedule(
    _LAST_DETAIL, (Stage(1), Stage(3)), rules=(_NO_DETAIL_LEFT, (math.inf, Settled(9e-3, 3)))
)
# A hazy guess has too little detail to say where bold steps are safe, so the first ones are even.
_HAZY = Schedule(
    (Stage(8, is_even=True), Stage()), far_iterations=100, filters=False, sample_steps=(10, 25)
)
_HAZY_BINNED = replace(
    _HAZY,
    fine=_LAST_DETAIL,
    binned=(Stage(2), Stage(3), Stage(3), Stage(4)),
    far_iterations=70,
    # Haze creeps back into thin lines in many small steps. Spots have less sharp light than 0.05.
    rules=(_NO_DETAIL_LEFT, (0.05, Settled(9e-3, 6)), (math.inf, Settled(3.5e-3, 12))),
)
# An adapting prior sharpens the edges even of a smooth specimen, and in haze it does so slowly.
_ADAPTING_IN_CLEAR = ((math.inf, Settled(9e-3, 3)),)
_ADAPTING_IN_HAZE = (_NO_DETAIL_LEFT, (0.05, Settled(5e-3, 6)), _HAZY_BINNED.rules[-1])


def small_schedule(problem: Problem) -> Schedule:
    """On the image's own voxels alone."""
    return _HAZY if framing(problem.model.trimmed(), problem.shape).is_hazy else _CLEAR


def usual_schedule(problem: Problem) -> Schedule:
    small = small_schedule(problem)
    if problem.start is not None:
        return replace(small, fine=(Stage(),))
    if can_bin(problem):
        return _HAZY_BINNED if small is _HAZY else _CLEAR_BINNED
    return small


def adapting_schedule(problem: Problem) -> Schedule:
    """The usual one, in which the prior takes its form from the specimen as that comes out."""
    usual, is_hazy = usual_schedule(problem), small_schedule(problem) is _HAZY
    if usual.binned:
        first, *rest = usual.binned if is_hazy else (Stage(1), Stage(2), Stage(2))
        binned = (first, *(replace(stage, adapts=True) for stage in rest))
        last = Stage(memory=MEMORY - 1, adapts=True)
        return replace(
            usual,
            binned=binned,
            fine=(last,),
            rules=_ADAPTING_IN_HAZE if is_hazy else _ADAPTING_IN_CLEAR,
        )
    first = Stage(8, is_even=True) if is_hazy and problem.start is None else Stage(4)
    fine = (first, Stage(12 if is_hazy else 6, adapts=True), Stage(adapts=True))
    before_last = sum(stage.iterates or 0 for stage in fine)
    return replace(usual, fine=fine, rule=Settled(5e-3, 8, after=before_last))


def version_1_schedule(problem: Problem) -> Schedule:
    """Recipes of version 1 count their iterations along this path."""
    return replace(
        small_schedule(problem), fine=(Stage(is_even=True),), far_descent=by_quasi_newton
    )
