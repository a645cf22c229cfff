"""Working through a job's channels, time points and tiles."""

import math
from collections.abc import Generator, Iterable
from dataclasses import replace
from itertools import chain
from typing import TypeAlias

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.estimators.stopping import RunToEnd
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.image import Index
from napari_sparse_deconv.operators.threads import with_one_blas_thread
from napari_sparse_deconv.operators.warp import Warp
from napari_sparse_deconv.pipeline.analysis.alignment import warp_of
from napari_sparse_deconv.pipeline.analysis.analyse import analyse
from napari_sparse_deconv.pipeline.analysis.relay import Relay
from napari_sparse_deconv.pipeline.channel import ChannelPlan
from napari_sparse_deconv.pipeline.cluster import connected
from napari_sparse_deconv.pipeline.executors import (
    Executor,
    Tasks,
    first_task,
    run_here,
    tasks_of,
)
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.results import Checked, Planned, Result, Step
from napari_sparse_deconv.pipeline.tiles.checkpoint import Checkpoint
from napari_sparse_deconv.pipeline.tiles.memory import spare_bytes, worker_spare_bytes
from napari_sparse_deconv.pipeline.tiles.mosaic import Canvas, Mosaic, Sheet
from napari_sparse_deconv.pipeline.tiles.parts import Part, channel_at, channel_prefix
from napari_sparse_deconv.pipeline.tiles.store import TileStore
from napari_sparse_deconv.refinement.resolution import resolution_of

Events: TypeAlias = Generator[Step | Status, None, None]

_SLACK = 1.1  # a rerun keeps its tiles if the memory left has shrunk by no more than this


@with_one_blas_thread
def run(job: Job, store: TileStore | None = None) -> Events:
    """Every iterate of every part, with signs of life between them.

    A channel starts with the part that shows most, and its other parts take the settings chosen
    there. Given a `store`, finished parts are kept in it, and those that it holds are not redone.
    """
    spare = spare_bytes(job.memory)
    if job.scheduler is None:
        yield from _Run(job, store, run_here).events(spare)
        return
    with connected(job.scheduler) as cluster:
        if (limit := (yield from cluster.memory_limit())) and job.memory is None:
            spare = min(spare, worker_spare_bytes(limit))
        yield from _Run(job, store, cluster).events(spare)


def collect(job: Job, events: Iterable[Step | Status]) -> Result:
    """The result that the last of these steps leaves."""
    history = []
    for event in events:
        if isinstance(event, Step):
            history.append(event.record)
            last = event
    image = last.image if isinstance(last.canvas, Mosaic) else last.canvas
    return Result(image, last.recipe, tuple(history), job.image)


class _Run:
    def __init__(self, job: Job, store: TileStore | None, execute: Executor) -> None:
        self._job, self._image, self._store, self._execute = job, job.image, store, execute
        self._entries = list(job.recipe.channels)
        self._done = 0

    def events(self, spare: int) -> Events:
        relay, earlier = Relay(len(self._entries)), {}
        for channel, entry in enumerate(self._entries):
            if saved := _usable_checkpoint(self._store, channel, entry, spare):
                earlier[channel] = saved
        is_all_known = len(earlier) == len(self._entries)
        plans = (
            {} if is_all_known else dict(enumerate((yield from analyse(self._job, spare, relay))))
        )
        for channel, saved in earlier.items():
            plans[channel] = ChannelPlan(channel, saved.settings, saved.model, budget=saved.budget)
        self._prepare_canvas(list(plans.values()), spare)
        for channel, plan in plans.items():
            work = self._resume(plan, earlier[channel]) if channel in earlier else self._begin(plan)
            yield from relay(channel, work)
            yield Status("Finishing")

    def _prepare_canvas(self, plans: list[ChannelPlan], spare: int) -> None:
        image, budgets = self._image, [plan.budget for plan in plans]
        settings = [plan.settings for plan in plans]

        def warps(index: Index) -> Warp | None:
            return warp_of(image, settings[channel_at(image, index)], index)

        self._volumes = math.prod(image.shape) // math.prod(image.volume_shape) // len(budgets)
        self._total = self._volumes * sum(budget.tiling.count for budget in budgets)
        self._room = spare - 4 * math.prod(image.shape)  # once the whole result is held
        fits = all(not each.is_tiled and each.needed <= self._room for each in budgets)
        self._canvas: Canvas
        if self._total == 1 or (fits and self._store is None):
            self._store, self._canvas = None, Sheet(image, warps)
        else:
            self._store = self._store or TileStore.temporary()
            self._canvas = Mosaic(
                image, [each.tiling for each in budgets], self._store, spare, warps
            )

    def _begin(self, plan: ChannelPlan) -> Events:
        tasks = tasks_of(self._image, plan, self._store)
        first = [replace((yield from first_task(tasks)), is_checked=True)]
        yield Planned("Planning", None, plan, first[0].part.volume, first[0].plan)
        settings = plan.settings
        if settings.restore and "X" in self._image.spacing and not self._image.processing:
            periods = resolution_of(first[0].pose()).items()
            known = {axes: um for axes, um in periods if axes[0] in self._image.spacing}
            settings = settings.replace(resolution_um=known)
        yield from self._restore(plan, first, settings, is_first=True)
        del first
        yield from self._restore(plan, tasks, self._entries[plan.channel], is_first=False)

    def _resume(self, plan: ChannelPlan, checkpoint: Checkpoint) -> Events:
        assert isinstance(self._canvas, Mosaic) and self._store is not None
        settings = self._entries[plan.channel] = checkpoint.settings
        finished = list(filter(self._canvas.recover, chain(*plan.volumes(self._image))))
        if finished:
            self._done += len(finished) - 1
            earlier = Step(
                checkpoint.record, np.array(self._store.load(finished[0].name)), settings
            )
            yield replace(
                self._placed(plan, finished[0], earlier, settings.iterations), is_resumed=True
            )
            del earlier
            self._done += 1
        tasks = tasks_of(self._image, plan, self._store, {part.name for part in finished})
        yield from self._restore(plan, tasks, settings, is_first=False)

    def _restore(
        self, plan: ChannelPlan, tasks: Tasks, settings: ChannelRecipe, *, is_first: bool
    ) -> Events:
        is_shared = self._volumes > 1 or plan.budget.is_tiled
        for event in self._execute(tasks, settings):
            if isinstance(event, Status):
                yield event
                continue
            part, step = event.part, event.step
            if not event.is_finished:
                if is_first:
                    chosen = for_all_parts(settings, step.settings) if is_shared else step.settings
                    self._entries[plan.channel] = chosen
                self._canvas.show(part, step.volume)
                yield self._placed(plan, part, step, settings.iterations)
                continue
            if is_first and self._store is not None:
                chosen = self._entries[plan.channel]
                Checkpoint(plan.model, plan.budget, chosen, step.record).save(
                    self._store, plan.channel
                )
            self._canvas.keep(part, step.volume)
            self._done += 1
            if event.residuals is not None:
                yield Checked("Checking the result", None, part.region, event.residuals)

    def _placed(self, plan: ChannelPlan, part: Part, step: Step, iterations: int | None) -> Step:
        # A caller may hold this step, and its solver with it, while the next part starts.
        has_room = self._done + 1 == self._total or 2 * plan.budget.needed <= self._room
        return replace(
            step,
            solver=step.solver if has_room and not plan.budget.is_tiled else None,
            patch=self._image.from_volume(step.volume),
            region=part.region,
            part=self._done,
            parts=self._total,
            tiles=plan.budget.tiling.count,
            recipe=self._job.recipe.replace(channels=tuple(self._entries)),
            canvas=self._canvas.array,
            _iterations=iterations,
        )


def for_all_parts(asked: ChannelRecipe, chosen: ChannelRecipe) -> ChannelRecipe:
    """A part that happened to end by itself says nothing of how long the others need."""
    is_counted = asked.iterations is None and not isinstance(
        chosen.method.stopping_rule(), RunToEnd
    )
    return chosen.replace(iterations=chosen.iterations if is_counted else asked.iterations)


def _usable_checkpoint(
    store: TileStore | None, channel: int, asked: ChannelRecipe, spare: int
) -> Checkpoint | None:
    if store is None:
        return None
    checkpoint = Checkpoint.load(store, channel, asked)
    if checkpoint and checkpoint.budget.needed <= _SLACK * spare:
        return checkpoint
    if checkpoint:
        warn(
            "The tiles of the earlier run need more memory than there is now, so it starts anew.",
            "restart",
        )
    store.forget(channel_prefix(channel))
    return None
