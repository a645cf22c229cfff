"""Choosing a prior's strength by the discrepancy principle."""

import math
from collections.abc import Callable, Generator
from itertools import islice
from typing import Annotated

from pydantic import Field

from napari_sparse_deconv.estimators.method import Iterate, Method, Searching
from napari_sparse_deconv.estimators.problem import Problem

Strength = Annotated[
    float | None,
    Field(
        gt=0,
        le=1e6,
        title="Strength",
        description="Weight of the prior, with no unit: higher is smoother. "
        "Left out, it is chosen from the data.",
    ),
]

_TRIAL_VOXELS = 2**17
_TRIAL_ITERATIONS = 20
_LADDER = tuple(3.0**-rung for rung in range(-1, 14))


def strength_by_discrepancy(
    method_with: Callable[[float], Method], problem: Problem
) -> Generator[Searching, None, float]:
    """The strongest prior that explains the data to within its noise.

    It solves a small part from strong to weak, each solution starting the next. A PSF or gain that
    is slightly off keeps the misfit above 1, so it also stops where weakening no longer helps.
    """
    part = problem.busiest_part(_TRIAL_VOXELS)
    before, has_fallen = math.inf, False
    for strength in _LADDER:
        for step in islice(method_with(strength).steps(part), _TRIAL_ITERATIONS):
            yield Searching("Choosing the strength")
            if isinstance(step, Iterate):
                last = step
        gain = 1 - last.misfit / before
        if last.misfit <= 1 or (gain < 0.005 and (has_fallen or last.misfit < 1.5)):
            break
        has_fallen = has_fallen or 0.05 < gain < 1
        before, part = last.misfit, part.started_from(last.estimate)
    return strength
