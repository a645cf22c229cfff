"""A part's counts with all that it takes to restore them, here or on another machine."""

from collections.abc import Container, Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.estimators.stopping import Record
from napari_sparse_deconv.image.image import Array, Image
from napari_sparse_deconv.pipeline.channel import ChannelPlan
from napari_sparse_deconv.pipeline.check import check
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.pipeline.solve import solve
from napari_sparse_deconv.pipeline.tiles.budget import block_voxels
from napari_sparse_deconv.pipeline.tiles.grid import Box
from napari_sparse_deconv.pipeline.tiles.parts import Part, read_box
from napari_sparse_deconv.pipeline.tiles.store import TileStore
from napari_sparse_deconv.pipeline.volume import VolumePlan, plan_volume


@dataclass(frozen=True, eq=False)
class Progress:
    """An iterate of a part. Its last comes a second time, finished and without the solver."""

    part: Part
    step: Step
    is_finished: bool = False
    residuals: Array | None = None


@dataclass(frozen=True, eq=False)
class Task:
    """Every part is checked, but only one that `is_checked` hands its residuals on."""

    part: Part
    counts: Array
    plan: VolumePlan | None  # None for a channel that is passed on
    is_checked: bool = False

    def pose(self) -> Problem:
        assert self.plan is not None
        return self.plan.pose(self.counts, self.part.origin)

    def run(self, settings: ChannelRecipe) -> Iterator[Progress | Status]:
        if self.plan is None:
            whole = Step(Record(1, 1.0, 0.0, 0.0), self.counts.astype(np.float32), settings)
            yield from (Progress(self.part, whole), Progress(self.part, whole, True))
            return
        yield Status("Preparing the blur")
        settings = settings.replace(**self.plan.report())
        for step in solve(self.pose(), settings):
            if isinstance(step, Step):
                yield Progress(self.part, last := step)
            else:
                yield step
        yield Status("Checking the result")
        # The other parts take their number of iterations from the first.
        was_cut_short = self.is_checked and settings.iterations is not None
        with self.plan.naming_its_faults():
            residuals = check(last, was_cut_short=was_cut_short)
        kept = residuals if self.is_checked else None
        yield Progress(self.part, replace(last, solver=None), True, kept)


Tasks: TypeAlias = Iterable[Task | Status]


class Executor(Protocol):
    def __call__(self, tasks: Tasks, settings: ChannelRecipe) -> Iterator[Progress | Status]: ...


def run_here(tasks: Tasks, settings: ChannelRecipe) -> Iterator[Progress | Status]:
    """One task after the other. Each uses every core, so a tile can have all of the memory."""
    for task in tasks:
        yield from [task] if isinstance(task, Status) else task.run(settings)


def tasks_of(
    image: Image, plan: ChannelPlan, store: TileStore | None = None, done: Container[str] = ()
) -> Generator[Task | Status, None, None]:
    """A channel's parts, starting with the one that shows most. `done` names those to leave out.

    A file decodes whole planes to give one tile. So, given a `store`, lazy data are cut up on disk
    in one pass, which keeps the time for each voxel from growing with the image.
    """
    voxels, dtype = block_voxels(plan.budget.needed), image.data.dtype
    for every in plan.volumes(image):
        if not (parts := [part for part in every if part.name not in done]):
            continue
        planning = partial(plan_volume, image, index := parts[0].volume, plan, voxels)
        if not plan.settings.restore:
            yield from (Task(part, read_box(image, index, part.box), None) for part in parts)
        elif not plan.budget.is_tiled:
            counts = image.volume(index)
            yield Task(parts[0], counts, (yield from planning(counts=counts)))
            del counts  # before the next volume is read
        elif store is None or isinstance(image.data, np.ndarray):
            shared = yield from planning()
            yield from (Task(part, read_box(image, index, part.box), shared) for part in parts)
        else:
            shared = yield from planning(each_block=partial(_stage, store, parts, dtype))
            for part in parts:
                yield Task(
                    part, store.take(part.name, plan.budget.tiling.tile_shape, dtype), shared
                )


def first_task(tasks: Iterator[Task | Status]) -> Generator[Status, None, Task]:
    """The rest stay in `tasks`."""
    while isinstance(task := next(tasks), Status):
        yield task
    return task


def _stage(store: TileStore, parts: list[Part], dtype: np.dtype, box: Box, block: Array) -> None:
    block = block.astype(dtype, copy=False)
    for part in parts:
        pairs = list(zip(part.box, box, strict=True))
        shared = [range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs]
        if all(shared):
            z, y, _ = (span.start - own.start for span, own in zip(shared, part.box, strict=True))
            spans = zip(shared, box, strict=True)
            rows = block[tuple(slice(s.start - b.start, s.stop - b.start) for s, b in spans)]
            store.stage(part.name, tuple(span.stop - span.start for span in part.box), z, y, rows)
