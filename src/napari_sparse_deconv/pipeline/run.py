"""Working through a job's channels, time points and tiles."""

import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain
from typing import TypeAlias

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.estimators.stopping import RunToEnd
from napari_sparse_deconv.image.doubts import Doubt, capture_warnings, warn
from napari_sparse_deconv.operators.threads import with_one_blas_thread
from napari_sparse_deconv.pipeline.channel import ChannelPlan
from napari_sparse_deconv.pipeline.cluster import connected
from napari_sparse_deconv.pipeline.executors import (
    Executor,
    Task,
    Tasks,
    first_task,
    run_here,
    tasks_of,
)
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.refining import refined_channel
from napari_sparse_deconv.pipeline.results import Checked, Result, Step
from napari_sparse_deconv.pipeline.tiles.checkpoint import Checkpoint
from napari_sparse_deconv.pipeline.tiles.memory import spare_bytes, worker_spare_bytes
from napari_sparse_deconv.pipeline.tiles.mosaic import Canvas, Mosaic, Sheet
from napari_sparse_deconv.pipeline.tiles.parts import Part, channel_prefix
from napari_sparse_deconv.pipeline.tiles.store import TileStore

Events: TypeAlias = Generator[Step | Status, None, None]

_SLACK = 1.1  # a rerun keeps its tiles if the memory left has shrunk by no more than this


@with_one_blas_thread
def run(job: Job, store: TileStore | None = None) -> Events:
    """Every iterate of every part, with signs of life between them.

    A channel starts with the part that shows most, and its other parts take the settings chosen
    there. Given a `store`, finished parts are kept in it, and those that it holds are not redone.
    """
    said: set[object] = set()
    work = _Run(job, store)
    with closing(work.events()) as events:
        while True:
            try:
                with capture_warnings() as doubts:
                    event = next(events, None)
            finally:
                _say_once(doubts, said, work.channel if job.image.channel_count > 1 else None)
            if event is None:
                return
            if isinstance(event, Status) and job.image.channel_count > 1:
                event = replace(event, activity=f"Channel {work.channel}: {event.activity}")
            yield event


def collect(job: Job, events: Iterable[Step | Status]) -> Result:
    """The result that the last of these steps leaves."""
    history = []
    for event in events:
        if isinstance(event, Step):
            history.append(event.record)
            last = event
    image = last.image if isinstance(last.canvas, Mosaic) else last.canvas
    return Result(image, last.recipe, tuple(history), job.image)


def _say_once(doubts: list[Doubt], said: set[object], channel: int | None) -> None:
    """Pass on each channel's first doubt of each kind."""
    for doubt in doubts:
        if (channel, doubt.kind) not in said:
            said.add((channel, doubt.kind))
            warn(doubt if channel is None else f"Channel {channel}: {doubt}", doubt.kind)


class _Run:
    """`channel` is the one that is being worked on."""

    def __init__(self, job: Job, store: TileStore | None) -> None:
        self._job, self._image, self._store = job, job.image, store
        self._entries = list(job.recipe.channels)
        self.channel = self._done = 0

    def events(self) -> Events:
        spare = spare_bytes(self._job.memory)
        if self._job.scheduler is None:
            yield from self._events(spare, run_here)
            return
        with connected(self._job.scheduler) as cluster:
            if (limit := (yield from cluster.memory_limit())) and self._job.memory is None:
                spare = min(spare, worker_spare_bytes(limit))
            yield from self._events(spare, cluster)

    def _events(self, spare: int, execute: Executor) -> Events:
        self._execute, checkpoints = execute, []
        self._plans: list[ChannelPlan] = []
        for channel, entry in enumerate(self._entries):
            self.channel = channel
            checkpoints.append(earlier := _usable_checkpoint(self._store, channel, entry, spare))
            self._plans.append(
                ChannelPlan(channel, earlier.settings, earlier.budget)
                if earlier
                else (yield from refined_channel(self._image, channel, entry, spare))
            )
            yield Status("Planning")  # so that its doubts are put down to this channel
        self._prepare_canvas(spare)
        for plan, earlier in zip(self._plans, checkpoints, strict=True):
            self.channel = plan.channel
            yield from self._resume(plan, earlier) if earlier else self._begin(plan)
            yield Status("Finishing")

    def _prepare_canvas(self, spare: int) -> None:
        image, budgets = self._image, [plan.budget for plan in self._plans]
        self._volumes = math.prod(image.shape) // math.prod(image.volume_shape) // len(budgets)
        self._total = self._volumes * sum(budget.tiling.count for budget in budgets)
        self._room = spare - 4 * math.prod(image.shape)  # once the whole result is held
        fits = all(not each.is_tiled and each.needed <= self._room for each in budgets)
        self._canvas: Canvas
        if self._total == 1 or (fits and self._store is None):
            self._store, self._canvas = None, Sheet(image)
        else:
            self._store = self._store or TileStore.temporary()
            self._canvas = Mosaic(image, [each.tiling for each in budgets], self._store, spare)

    def _begin(self, plan: ChannelPlan) -> Events:
        tasks = self._tasks(plan, plan.volumes(self._image))
        first = [replace((yield from first_task(tasks)), is_checked=True)]
        yield from self._restore(plan, first, plan.settings, is_first=True)
        del first
        yield from self._restore(plan, tasks, self._entries[plan.channel], is_first=False)

    def _resume(self, plan: ChannelPlan, checkpoint: Checkpoint) -> Events:
        assert isinstance(self._canvas, Mosaic) and self._store is not None
        settings = self._entries[plan.channel] = checkpoint.settings
        volumes = plan.volumes(self._image)
        finished = dict.fromkeys(filter(self._canvas.recover, chain(*volumes)))
        if finished:
            self._done += len(finished) - 1
            part = next(iter(finished))
            volume = np.array(self._store.load(part.name))
            earlier = Step(checkpoint.record, volume, settings, place=part, is_finished=True)
            yield self._placed(plan, earlier, settings.iterations)
            del volume, earlier
            self._done += 1
        left = [[part for part in parts if part not in finished] for parts in volumes]
        tasks = self._tasks(plan, list(filter(None, left)))
        yield from self._restore(plan, tasks, settings, is_first=False)

    def _tasks(self, plan: ChannelPlan, volumes: list[list[Part]]) -> Iterator[Task | Status]:
        for parts in volumes:
            yield from tasks_of(self._image, parts, plan, self._store)

    def _restore(
        self, plan: ChannelPlan, tasks: Tasks, settings: ChannelRecipe, *, is_first: bool
    ) -> Events:
        is_shared = self._volumes > 1 or plan.budget.is_tiled
        for step in self._execute(tasks, settings):
            if isinstance(step, Status):
                yield step
                continue
            assert step.place is not None
            if not step.is_finished:
                if is_first:
                    chosen = for_all_parts(settings, step.settings) if is_shared else step.settings
                    self._entries[plan.channel] = chosen
                self._canvas.show(step.place, step.volume)
                yield self._placed(plan, step, settings.iterations)
                continue
            if is_first and self._store is not None:
                checkpoint = Checkpoint(plan.budget, self._entries[plan.channel], step.record)
                checkpoint.save(self._store, plan.channel)
            self._canvas.keep(step.place, step.volume)
            self._done += 1
            if step.residuals is not None:
                yield Checked("Checking the result", None, step.place.region, step.residuals)

    def _placed(self, plan: ChannelPlan, step: Step, iterations: int | None) -> Step:
        assert step.place is not None
        # A caller may hold this step, and its solver with it, while the next part starts.
        has_room = self._done + 1 == self._total or 2 * plan.budget.needed <= self._room
        return replace(
            step,
            solver=step.solver if has_room and not plan.budget.is_tiled else None,
            patch=self._image.from_volume(step.volume),
            region=step.place.region,
            part=self._done,
            parts=self._total,
            tiles=plan.budget.tiling.count,
            recipe=self._job.recipe.replace(channels=tuple(self._entries)),
            canvas=self._canvas.array,
            _iterations=iterations,
            _snapshot=self._canvas.snapshot,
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
