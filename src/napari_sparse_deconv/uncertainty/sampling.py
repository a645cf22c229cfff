"""Sampling a job's channels, time points and tiles, with the posterior as it grows."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.estimators.root.method import RootMethod
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.threads import with_one_blas_thread
from napari_sparse_deconv.pipeline.analysis.alignment import warp_of
from napari_sparse_deconv.pipeline.analysis.analyse import analyse
from napari_sparse_deconv.pipeline.analysis.relay import Relay
from napari_sparse_deconv.pipeline.channel import ChannelPlan
from napari_sparse_deconv.pipeline.check import check
from napari_sparse_deconv.pipeline.executors import tasks_of
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.solve import solve
from napari_sparse_deconv.pipeline.tiles.memory import spare_bytes
from napari_sparse_deconv.pipeline.tiles.store import TileStore
from napari_sparse_deconv.posterior.auto import AutoPosterior, PerturbingSampler
from napari_sparse_deconv.posterior.gmrf import GibbsSampler, Gmrf
from napari_sparse_deconv.posterior.sampler import Draw, RandomStreams, Report, Sampler
from napari_sparse_deconv.posterior.store import MOST_SAMPLES
from napari_sparse_deconv.posterior.table import AnyModel
from napari_sparse_deconv.uncertainty.maps import Sampling, WholeMaps

_MEMORY_OVER_RESTORING = 1.3  # a sample also holds its centre and its perturbation


@with_one_blas_thread
def sample(
    job: Job, model: AnyModel, seed: int, *, keeps_samples: bool = True
) -> Generator[Sampling, None, None]:
    """Signs of life, and the posterior as it grows. The last item has all of it."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed is {seed!r}. Give a whole number from 0 up.", "seed")
    maps = WholeMaps(job, model, int(seed), keeps_samples=keeps_samples)
    if job.scheduler is not None:
        warn("Error bars are made on this machine, not on the cluster.", "no-cluster")
    entries = [_entry_for(model, entry) for entry in job.recipe.channels]
    spare = int((spare_bytes(job.memory) - maps.nbytes) / _MEMORY_OVER_RESTORING)
    seeds = np.random.SeedSequence(int(seed))
    relay, job = Relay(len(entries)), replace(job, recipe=job.recipe.replace(channels=entries))

    def channel_samples(plan: ChannelPlan) -> Generator[Sampling, None, None]:
        settings, tiling, volume = plan.settings, plan.budget.tiling, None
        store = TileStore.temporary() if plan.budget.is_tiled else None
        for task in tasks_of(job.image, plan, store):
            if isinstance(task, Status):
                yield maps.doing(task)
                continue
            if task.part.volume != volume:
                volume, (shared,) = task.part.volume, seeds.spawn(1)
            warp = warp_of(job.image, plan.settings, task.part.volume)
            if task.plan is None:
                unchanged = _Unchanged(task.counts.astype(np.float32))
                yield from maps.through(unchanged, task.part, tiling, warp)
                continue
            problem, streams = task.pose(), RandomStreams.of(*shared.spawn(1), shared)
            sampler, pinned = yield from maps.relaying(_prepare(model, problem, settings, streams))
            if settings is plan.settings:  # all parts share those chosen where most shows
                settings = entries[plan.channel] = pinned
                maps.recipe = job.recipe.replace(channels=tuple(entries))
            yield from maps.through(sampler, task.part, tiling, warp, problem.shown)
            del sampler, problem  # before the next one takes its memory

    for plan in (yield from maps.relaying(analyse(job, spare, relay))):
        yield from relay(plan.channel, channel_samples(plan))


def _prepare(
    model: AnyModel, problem: Problem, settings: ChannelRecipe, streams: RandomStreams
) -> Generator[Status, None, tuple[Sampler, ChannelRecipe]]:
    """The sampler of one volume, and the settings with all that was chosen for it."""
    gain = settings.camera.gain * problem.model.unit
    if isinstance(model, Gmrf):  # it infers its own noise
        problem = problem.stationary()
        signal = (problem.photons - np.float32(problem.background)) * np.float32(gain)
        return GibbsSampler(model, signal, problem.model, streams.own), settings
    problem = yield from settings.method.prepared(problem)
    for step in solve(problem, settings):
        if isinstance(step, Status):
            yield step
        else:
            last = step
            yield Status(f"Restoring, iteration {last.iteration}", last.fraction())
    check(last, was_cut_short=settings.iterations is not None)
    sampler = PerturbingSampler(
        model,
        problem,
        last.volume,
        streams,
        method=cast(RootMethod, last.settings.method),
        iterations=last.iteration,
        gain=gain,
        is_background_given=settings.origins["background"] == "given",
    )
    return sampler, last.settings


def _entry_for(model: AnyModel, entry: ChannelRecipe) -> ChannelRecipe:
    if entry.method.has_error_bars:
        return entry
    default = ChannelRecipe().method
    if isinstance(model, AutoPosterior):
        warn(
            f"The error bars are those of the method {default.title}, not of {entry.method.title}.",
            "other-method",
        )
    return entry.replace(method=default, iterations=None)


@dataclass(frozen=True, eq=False)
class _Unchanged:
    """The sampler of a channel that is passed on."""

    centre: Array

    def draws(self) -> Iterator[Draw | Status]:
        return (Draw(self.centre, number) for number in range(MOST_SAMPLES))

    def report(self) -> Report:
        return Report(self.centre, {}, 1.0, "")
