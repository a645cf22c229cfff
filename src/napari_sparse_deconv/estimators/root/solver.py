"""The default solver: a prior and a schedule, applied to a problem."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice

import numpy as np

from napari_sparse_deconv.estimators.method import Iterate, Method, Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.coarse import BLOCK, CoarseLevel
from napari_sparse_deconv.estimators.root.far_light import traced_far_light
from napari_sparse_deconv.estimators.root.objective import RootObjective
from napari_sparse_deconv.estimators.root.padding import PaddedProblem, PriorMaker
from napari_sparse_deconv.estimators.root.prior import LaplacianPrior
from napari_sparse_deconv.estimators.root.schedule import Schedule, Stage, usual_schedule
from napari_sparse_deconv.estimators.stopping import RunToEnd, StoppingRule
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.blur import corner

_LEAST_START = 1e-6  # of the mean level: a root at zero has no gradient


@dataclass(frozen=True)
class Solver:
    """Restorations, the choice of the strength, the PSF's fit and the posterior all use one."""

    prior: PriorMaker = LaplacianPrior.of
    schedule: Callable[[Problem], Schedule] = usual_schedule

    def prepared(self, problem: Problem) -> Generator[Status, None, Problem]:
        """The problem with its far light, which holds for any strength and start."""
        schedule = self.schedule(problem)
        if problem.far_light or not schedule.far_iterations:
            return problem
        tracing = traced_far_light(problem, schedule.far_iterations, schedule.far_descent)
        return replace(problem, far_light=(yield from tracing))

    def padded(self, problem: Problem) -> Generator[Status, None, PaddedProblem]:
        return PaddedProblem.of((yield from self.prepared(problem)), self.prior)

    def iterates(
        self, problem: Problem, strength: float, method: Method
    ) -> Iterator[Iterate | Status]:
        """`method` is the settings that the iterates name as their own."""
        schedule, fine = self.schedule(problem), (yield from self.padded(problem))
        rule, is_worth_showing = schedule.rule, False
        if problem.start is not None:
            root, start = np.sqrt(fine.start), problem.start[corner(problem.shape)]
            root[fine.blur.view] = np.sqrt(np.maximum(start, _LEAST_START * problem.level))
        elif schedule.binned:
            root, rule = yield from _binned_iterates(fine, schedule, strength, method)
        else:
            root, is_worth_showing = first_root(fine, schedule, strength), schedule.filters
        objective = fine.objective(strength)
        steps = _steps(fine, objective, root, schedule.fine)
        if is_worth_showing:
            steps = chain([objective.measure(root)], steps)
        for _ in steps:
            shown, misfit = objective.specimen[fine.blur.view], objective.squared_residuals
            yield Iterate(shown, misfit / problem.count, method, None, objective.expected, rule)


def first_root(level: PaddedProblem, schedule: Schedule, strength: float) -> Array:
    return np.sqrt(level.filtered(strength) if schedule.filters else level.start)


def _steps(
    level: PaddedProblem,
    objective: RootObjective,
    root: Array,
    stages: tuple[Stage, ...],
    steps_per_iterate: int = 1,
) -> Iterator[float]:
    for stage in stages:
        if stage.adapts:
            objective.prior = level.prior  # frees the earlier one first
            objective.prior = level.prior.following(root)
        even = level.even_preconditioner(objective) if stage.is_even else None
        count = stage.iterates and stage.iterates * steps_per_iterate
        yield from islice(level.descend(objective, root, even, stage.memory), count)


def _binned_iterates(
    fine: PaddedProblem, schedule: Schedule, strength: float, method: Method
) -> Generator[Iterate, None, tuple[Array, StoppingRule]]:
    """Each costs as much as a fine one. Returns the fine root, and when to stop there."""
    coarse, count = CoarseLevel(fine), sum(stage.iterates or 0 for stage in schedule.binned)
    root, objective = (
        first_root(coarse.padded, schedule, strength),
        coarse.padded.objective(strength),
    )
    steps = _steps(coarse.padded, objective, root, schedule.binned, math.prod(BLOCK))
    rule: StoppingRule = RunToEnd()
    for done in range(1, count + 1):
        deque(islice(steps, math.prod(BLOCK)), maxlen=0)
        if done == count:  # what is left to gain goes with the light that binning cannot resolve
            share = coarse.sharp_share(objective.specimen)
            rule = replace(next(own for most, own in schedule.rules if share < most), after=done)
        specimen = coarse.refined(root)
        np.square(specimen, out=specimen)
        misfit, expected = coarse.misfit(objective), partial(fine.expected, specimen)
        yield Iterate(specimen[fine.blur.view], misfit, method, None, expected, rule)
    return coarse.refined(root), rule
