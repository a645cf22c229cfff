"""Choosing the root prior's strength by the evidence (MacKay 1992).

The strength under which the data are most probable satisfies

    strength = (parameters that the data fix) / (roughness of the solution),

and putting each side's value into the other finds it within a few rounds.
"""

import math
from collections.abc import Generator
from itertools import islice

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.solver import Solver

_TRIAL_VOXELS = 2**17  # a few cells, and a small part of the time of a run
_FIRST_STRENGTH = 0.1  # in the middle of what specimens call for
_RANGE = (1e-5, 1e3)  # beyond it the picture no longer changes
_ITERATIONS_PER_ROUND = 5  # each round starts from the last, so few are enough
_MOST_ROUNDS = 8  # a guard, for pure noise drives the strength up without end
_CLOSE_ENOUGH = math.log(1.5)  # the error is flat within a factor of 2 of the best strength


def next_strength(misfit: float, effective_dof: float, roughness: float) -> float:
    """Misfit beyond the noise, as from a wrong PSF, makes the data worth that much less."""
    return max(misfit, 1.0) * effective_dof / max(roughness, 1e-30)


def strength_by_evidence(
    problem: Problem, solver: Solver, *, by_detail: bool = False
) -> Generator[Status, None, float]:
    """The strength for the busiest part of the image, where most of the error is made."""
    part = problem.busiest_part(_TRIAL_VOXELS, by_detail=by_detail)
    padded = yield from solver.padded(part)
    root, strength = np.sqrt(padded.start), _FIRST_STRENGTH
    for finished in range(_MOST_ROUNDS):
        objective = padded.objective(strength)
        # Local steps settle a smooth start soonest, but more of them over-sharpen thin lines.
        even = padded.even_preconditioner(objective) if finished else None
        for _ in islice(padded.descend(objective, root, even), _ITERATIONS_PER_ROUND):
            yield Status("Choosing the strength", 1 - 0.5**finished)  # most end in a few rounds
        seen = np.isfinite(part.photons)
        contrast = (objective.specimen[padded.blur.view] / objective.expected())[seen]
        roughness = np.sum(objective.prior_residuals[padded.blur.view][seen] ** 2, dtype=np.float64)
        dof = padded.hessian.effective_dof(contrast, strength)
        wanted = next_strength(objective.squared_residuals / part.count, dof, float(roughness))
        before, strength = strength, float(np.clip(wanted, *_RANGE))
        if finished and abs(math.log(strength / before)) < _CLOSE_ENOUGH:
            break
    return float(f"{strength:.2g}")
