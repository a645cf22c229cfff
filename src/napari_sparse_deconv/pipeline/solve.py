"""A solver under its stopping rule, with its iterates turned back into counts."""

import math
import time
from collections.abc import Iterator

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.estimators.stopping import Record
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.fusing import rowwise
from napari_sparse_deconv.pipeline.results import Step


def solve(problem: Problem, settings: ChannelRecipe) -> Iterator[Step | Status]:
    """Run the method until its rule is met, or for the iterations that were given."""
    rule, started = settings.method.stopping_rule(), time.perf_counter()
    history: list[Record] = []
    problem = yield from settings.method.prepared(problem)
    scale = settings.camera.gain * problem.model.unit
    volume = np.zeros(problem.shape, np.float32)
    for iterate in settings.method.steps(problem):
        if isinstance(iterate, Status):
            yield iterate
            continue
        volume, change = _in_counts(iterate.estimate, scale, volume)
        record = Record(len(history) + 1, iterate.misfit, change, time.perf_counter() - started)
        history.append(record)
        pinned = settings.filled(method=iterate.method, iterations=record.iteration)
        yield Step(record, problem.shown(volume), pinned, iterate.curve, (problem, iterate))
        if record.iteration == settings.iterations:
            return
        if settings.iterations is None and (iterate.rule or rule).is_met(history):
            return
        if settings.iterations is None and record.iteration >= rule.most_iterations:
            warn(f"The run had not converged after {record.iteration} iterations.", "not-converged")
            return


def _in_counts(estimate: Array, gain: float, previous: Array) -> tuple[Array, float]:
    """A new volume of the image's voxels, and its relative distance from the previous one."""
    volume = np.empty_like(previous)
    moved, size = _copy_corner(volume, estimate.astype(np.float32, copy=False), gain, previous)
    return volume, math.sqrt(moved / size) if size else 0.0


@rowwise
def _copy_corner(
    first: int, last: int, out: Array, estimate: Array, gain: float, previous: Array
) -> tuple[float, float]:
    moved = size = 0.0
    for row in range(first, last):
        z, y = divmod(row, out.shape[1])
        for x in range(out.shape[2]):
            value = gain * estimate[z, y, x]
            out[z, y, x] = value
            moved += np.float64(value - previous[z, y, x]) ** 2
            size += np.float64(value) ** 2
    return moved, size
