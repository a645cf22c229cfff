"""Sampling a job's channels and time points, with the posterior so far after each stretch."""

import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_sparse_deconv.estimators.auto import Auto
from napari_sparse_deconv.estimators.method import Searching
from napari_sparse_deconv.image.camera import estimate_camera
from napari_sparse_deconv.image.errors import InputError, warn
from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image, Index
from napari_sparse_deconv.image.validity import valid_voxels
from napari_sparse_deconv.io.recipe import ChannelRecipe
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.posterior import Part, Posterior
from napari_sparse_deconv.pipeline.volume import pose, solve, voxel_sides
from napari_sparse_deconv.posterior.auto import AutoPosterior, PerturbingSampler
from napari_sparse_deconv.posterior.gmrf import GibbsSampler, Gmrf
from napari_sparse_deconv.posterior.moments import RunningMoments
from napari_sparse_deconv.posterior.sampler import Sampler
from napari_sparse_deconv.posterior.store import MOST_SAMPLES, SampleStore
from napari_sparse_deconv.posterior.table import AnyModel
from napari_sparse_deconv.psf.kernel import kernel_for, psf_for_channel

_SECONDS_BETWEEN_UPDATES = 0.25
_WORK_PER_UPDATE = 5  # times as long as the last update took
_AXIS_NAMES = {"P": "position", "T": "time", "C": "channel", "S": "colour"}


@dataclass(frozen=True)
class Sampling:
    """A run so far. Later posteriors of the same run write into the same arrays."""

    activity: str
    fraction: float = 0.0
    posterior: Posterior | None = None


def sample(job: Job, model: AnyModel, seed: int) -> Generator[Sampling, None, None]:
    """Signs of life, and the posterior as it grows. The last item has all of it."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed is {seed!r}. Give a whole number from 0 up.", "seed")
    image = job.image
    entries = [_entry_for(model, entry) for entry in job.recipe.channels]
    kernels = [kernel_for(psf_for_channel(entry.psf, image), image) for entry in entries]
    run = _Run(job, model, int(seed))
    for number, (channel, index) in enumerate(run.places):
        yield run.doing("Measuring the noise")
        counts, kernel, settings = image.volume(index), kernels[channel], entries[channel]
        rng = np.random.Generator(np.random.SFC64([seed, number]))
        sampler: Sampler
        if isinstance(model, Gmrf):
            signal, pinned = _signal_of(counts, settings)
            sampler = GibbsSampler(model, signal, kernel, voxel_sides(image), rng)
        else:
            problem, camera = pose(counts, kernel, voxel_sides(image), settings)
            for event in solve(problem, camera, settings):
                if isinstance(event, Searching):
                    yield run.doing(event.activity)
                else:
                    frame, pinned = event, event.settings
                    yield run.doing(f"Restoring, iteration {frame.record.iteration}")
            sampler = PerturbingSampler(
                model, problem, pinned.method, frame.volume, camera.gain, rng
            )
        # As in a restoration, later time points take the settings chosen on the first.
        if number == 0 or run.places[number - 1][0] != channel:
            entries[channel] = pinned
            run.recipe = job.recipe.replace(channels=tuple(entries))
        yield from run.through(sampler, index)
        del sampler


def _entry_for(model: AnyModel, entry: ChannelRecipe) -> ChannelRecipe:
    if isinstance(entry.method, Auto):
        return entry
    if isinstance(model, AutoPosterior):
        warn(f"The error bars are those of the method {Auto.title}, not of {entry.method.title}.")
    return entry.replace(method=Auto(), iterations=None)


def _signal_of(counts: Array, settings: ChannelRecipe) -> tuple[Array, ChannelRecipe]:
    """The counts above the background, for a model that infers its own noise."""
    valid, background = valid_voxels(counts), settings.background
    origins = settings.origins | {"background": "estimated" if background is None else "given"}
    if background is None:
        background = estimate_camera(counts, valid).background
    signal = np.subtract(counts, background, dtype=np.result_type(counts.dtype, np.float32))
    if valid is not None:
        signal[~valid] = np.nan
    return signal, settings.replace(background=background, origins=origins)


class _Run:
    """Gathers the parts' draws into maps of the whole image."""

    def __init__(self, job: Job, model: AnyModel, seed: int) -> None:
        self._image, self._model, self._seed, self.recipe = job.image, model, seed, job.recipe
        self.places = [
            (channel, index)
            for channel in range(job.image.channel_count)
            for index in job.image.volume_indices(channel)
        ]
        shape, is_auto = job.image.shape, isinstance(model, AutoPosterior)
        self._store = SampleStore(shape, getattr(model, "samples", MOST_SAMPLES))
        self._mean, self._std = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
        self._map = self._mean if is_auto else np.zeros(shape, np.float32)
        self._finished: Posterior | None = None
        self._latest = Sampling("")

    def doing(self, activity: str) -> Sampling:
        return replace(self._latest, activity=f"{activity}…")

    def through(self, sampler: Sampler, index: Index) -> Iterator[Sampling]:
        due = 0.0
        for event in sampler.draws():
            if isinstance(event, Searching):
                yield self._latest if due else self.doing(event.activity)
                continue
            if event.number == 0:
                moments = RunningMoments(event.volume, sampler.centre)
            else:
                moments.add(event.volume)
            self._store.put(event.number, index, self._image.from_volume(event.volume))
            del event
            if moments.freedom and (started := time.monotonic()) >= due:
                self._update(sampler, moments, index)
                cost = time.monotonic() - started
                due = started + max(_SECONDS_BETWEEN_UPDATES, _WORK_PER_UPDATE * cost)
            yield self._latest
        self._update(sampler, moments, index)
        self._finished = self._latest.posterior
        yield self._latest

    def _update(self, sampler: Sampler, moments: RunningMoments, index: Index) -> None:
        image, report, before = self._image, sampler.report(), self._finished
        self._mean[index] = image.from_volume(moments.mean)
        self._std[index] = image.from_volume(moments.std())
        self._map[index] = image.from_volume(report.most_probable)
        part = Part(_name_of(image, index), index, report.traces, report.shortfall)
        parts = (*before.parts, part) if before else (part,)
        count = min(moments.count, before.count) if before else moments.count
        posterior = Posterior(
            mean=self._mean,
            std=self._std,
            map=self._map,
            samples=self._store.first(count),
            count=count,
            model=self._model,
            seed=self._seed,
            recipe=self.recipe,
            parts=parts,
            _parts_left=len(self.places) - len(parts),
            _freedom=count - (moments.count - moments.freedom),
            _source=image,
        )
        activity = f"Sample {moments.count}{f' of {part.name}' if part.name else ''}"
        fraction = (len(parts) - 1 + report.fraction) / len(self.places)
        self._latest = Sampling(activity, fraction, posterior)


def _name_of(image: Image, index: Index) -> str:
    places = zip(image.axes, image.shape, index, strict=True)
    return ", ".join(
        f"{_AXIS_NAMES[axis]} {at}"
        for axis, size, at in places
        if axis not in SPATIAL_AXES and size > 1
    )
