"""What all samples around one restoration start from."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.coarse import BLOCK, CoarseLevel
from napari_sparse_deconv.estimators.root.padding import PaddedProblem, Preconditioner
from napari_sparse_deconv.estimators.root.solver import Solver
from napari_sparse_deconv.estimators.root.strength import strength_by_evidence
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.resampling import binned
from napari_sparse_deconv.posterior.finest import FinestDetail
from napari_sparse_deconv.posterior.unseen import relative_roughness

_ITERATIONS_TO_SETTLE = 4  # or as many on binned voxels as cost the same: little has to move


@dataclass(frozen=True, eq=False)
class SamplerState:
    """Each voxel of `frame` is a `block` of the image's, and `root` is the restoration there.

    Attributes
    ----------
    misfit
        The restoration's mean squared residual over its variance.
    roughness
        The variance of the prior's draws at each voxel.
    """

    frame: PaddedProblem
    block: Shape
    root: Array
    misfit: float
    roughness: Array
    preconditioner: Preconditioner
    finest: FinestDetail | None

    def specimen(self, root: Array, rng: np.random.Generator) -> Array:
        """On the image's own voxels, for a sample's root."""
        return self.finest.sample(root, rng) if self.finest else root[self.frame.blur.view] ** 2


def sampler_state(
    problem: Problem, specimen: Array, strength: float, solver: Solver
) -> Generator[Status, None, SamplerState]:
    """Around the `specimen` that this `strength` gave, in photons."""
    # How rough the specimen is follows from the data, however smooth its picture was made.
    inferred = yield from strength_by_evidence(problem, solver)
    fine = yield from solver.padded(problem)
    coarse = CoarseLevel(fine) if solver.schedule(problem).binned else None
    frame, block = (coarse.padded, BLOCK) if coarse else (fine, (1, 1, 1))
    root, objective = np.sqrt(frame.start), frame.objective(strength)
    root[frame.blur.view] = np.sqrt(binned(specimen, block))
    objective.prior = frame.prior.following(root)
    iterations = _ITERATIONS_TO_SETTLE * math.prod(block)
    for done, _ in enumerate(islice(frame.descend(objective, root), iterations), 1):
        yield Status("Preparing to sample", done / iterations)
    np.abs(root, out=root)
    misfit = coarse.misfit(objective) if coarse else objective.squared_residuals / problem.count
    # Misfit beyond the noise, as from a wrong PSF or gain, counts as that much more noise.
    usual = max(misfit, 1.0) / inferred
    contrast = objective.specimen[frame.blur.view] / objective.expected()
    roughness = relative_roughness(frame, objective, contrast)
    roughness *= usual / math.prod(block)
    finest = None
    if coarse:
        finest = FinestDetail(fine, coarse, specimen, root, contrast, strength, usual)
    preconditioner = frame.local_preconditioner(objective, root)
    return SamplerState(
        replace(frame, prior=objective.prior),
        block,
        root,
        misfit,
        roughness,
        preconditioner,
        finest,
    )
