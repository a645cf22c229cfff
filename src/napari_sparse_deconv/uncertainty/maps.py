"""Gathering the draws of each channel, time point and tile into maps of the whole image."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.image.image import Array, Image, Index
from napari_sparse_deconv.operators.warp import Warp
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.tiles.grid import Tiling
from napari_sparse_deconv.pipeline.tiles.memory import spare_bytes
from napari_sparse_deconv.pipeline.tiles.parts import Part, within
from napari_sparse_deconv.posterior.auto import AutoPosterior
from napari_sparse_deconv.posterior.moments import RunningMoments
from napari_sparse_deconv.posterior.sampler import Sampler
from napari_sparse_deconv.posterior.store import (
    MOST_SAMPLES,
    copies_that_fit,
    release,
    zeros_on_disk,
)
from napari_sparse_deconv.posterior.table import AnyModel
from napari_sparse_deconv.uncertainty.posterior import Posterior, SampledVolume, name_of

Made = TypeVar("Made")

_MAPS = 3
_MOVED_VOXELS = 2**22
_SHARE_OF_MEMORY = 0.25  # maps that take more are kept on disk
_FEWEST_KEPT = 8  # samples
_SECONDS_BETWEEN_UPDATES = 0.25
_WORK_PER_UPDATE = 5  # times as long as the last update took


@dataclass(frozen=True)
class Sampling:
    """A run so far. Later posteriors of the same run write into the same arrays.

    `fraction` is of the whole run, and `step_fraction` of the activity, where that is known.
    """

    activity: str
    fraction: float = 0.0
    posterior: Posterior | None = None
    step_fraction: float | None = None


def check_room(job: Job) -> int:
    """The memory that the maps take: none if they go to disk, which must then have room."""
    size = 4 * _MAPS * math.prod(job.image.shape)
    if size <= _SHARE_OF_MEMORY * spare_bytes(job.memory):
        return size
    copies_that_fit(job.image.shape, _MAPS)
    return 0


class WholeMaps:
    """The tiles' means are blended as a restoration's are. A voxel's samples come from one tile."""

    def __init__(self, job: Job, model: AnyModel, seed: int, *, keeps_samples: bool) -> None:
        self._image, self._model, self._seed, self.recipe = job.image, model, seed, job.recipe
        shape, self.nbytes, kept = job.image.shape, check_room(job), 0
        self._volumes = math.prod(shape) // math.prod(job.image.volume_shape)
        if keeps_samples:
            wanted = min(getattr(model, "samples", MOST_SAMPLES), MOST_SAMPLES)
            kept = min(wanted, copies_that_fit(shape, min(wanted, _FEWEST_KEPT)))
        self._samples = zeros_on_disk((kept, *shape))
        self._mean, self._std = self._zeros(), self._zeros()
        self._map = self._mean if isinstance(model, AutoPosterior) else self._zeros()
        self._finished: Posterior | None = None
        self._latest, self._volumes_done = Sampling(""), 0.0

    def relaying(self, work: Generator[Status, None, Made]) -> Generator[Sampling, None, Made]:
        """Pass on the signs of life of `work`, and return what it does."""
        while True:
            try:
                yield self.doing(next(work))
            except StopIteration as end:
                return end.value

    def through(
        self,
        sampler: Sampler,
        part: Part,
        tiling: Tiling,
        warp: Warp | None = None,
        shown: Callable[[Array], Array] = np.asarray,
    ) -> Iterator[Sampling]:
        """Sample one part. A volume's parts come one after the other.

        `warp` brings the volume into line: a whole one at once, and tiles when all are done.
        """
        move = warp if warp and tiling.count == 1 else np.asarray
        due, place = 0.0, _Place(self._image, part, tiling, lambda volume: move(shown(volume)))
        for event in sampler.draws():
            if isinstance(event, Status):
                yield self._latest if due else self.doing(event)
                continue
            volume, number = place.shown(event.volume), event.number
            if number == 0:
                centre = sampler.centre
                moments = RunningMoments(volume, None if centre is None else move(centre))
            else:
                moments.add(volume)
            if number < len(self._samples):
                place.put(self._samples[number], volume)
            del event, volume
            if moments.freedom and (started := time.monotonic()) >= due:
                self._update(sampler, moments, place)
                cost = time.monotonic() - started
                due = started + max(_SECONDS_BETWEEN_UPDATES, _WORK_PER_UPDATE * cost)
            yield self._latest
        self._update(sampler, moments, place)
        self._finished = self._latest.posterior
        self._volumes_done += 1 / tiling.count
        if warp and move is not warp and round(self._volumes_done, 9).is_integer():
            maps = {id(each): each for each in (self._mean, self._std, self._map)}
            for each in (*maps.values(), *self._samples):
                self._move(each, part.volume, warp)
        yield self._latest

    def _move(self, target: Array, index: Index, warp: Warp) -> None:
        """Some planes at a time, from a copy on disk."""
        (depth, height, width), image = warp.shape, self._image
        before, own = zeros_on_disk(warp.shape), replace(image, data=target).volume(index)
        for z in range(depth):
            before[z] = own[z]
            release(before)
        for z in range(0, depth, step := max(_MOVED_VOXELS // (height * width), 1)):
            box = np.s_[z : min(z + step, depth), 0:height, 0:width]
            own[box] = warp.read(before.__getitem__, box)
            release(before)
            release(target)

    def _zeros(self) -> Array:
        shape = self._image.shape
        return np.zeros(shape, np.float32) if self.nbytes else zeros_on_disk(shape)

    def doing(self, event: Status) -> Sampling:
        return replace(self._latest, activity=f"{event.activity}…", step_fraction=event.fraction)

    def _update(self, sampler: Sampler, moments: RunningMoments, place: "_Place") -> None:
        report, before, index = sampler.report(), self._finished, place.part.volume
        place.blend(self._mean, moments.mean)
        if self._map is not self._mean:
            place.blend(self._map, place.shown(report.most_probable))
        place.put(self._std, moments.std())
        part = SampledVolume(name_of(self._image, index), index, report.traces, report.shortfall)
        parts = before.parts if before else ()
        if parts and parts[-1].index == index:  # its first tile, the busiest, gives the traces
            part = replace(parts[-1], shortfall=parts[-1].shortfall or report.shortfall)
            parts = parts[:-1]
        count = min(moments.count, before.count) if before else moments.count
        samples, share = self._samples[:count], 1 / place.tiling.count
        samples.flags.writeable = False
        posterior = Posterior(
            mean=self._mean,
            std=self._std,
            map=self._map,
            samples=samples,
            count=count,
            model=self._model,
            seed=self._seed,
            recipe=self.recipe,
            parts=(*parts, part),
            _parts_left=math.ceil(self._volumes - self._volumes_done - share * 1.5),
            _freedom=count - (moments.count - moments.freedom),
            _source=self._image,
        )
        activity = f"Sample {moments.count}{f' of {part.name}' if part.name else ''}"
        if place.tiling.count > 1:
            tile = round((self._volumes_done - len(parts)) / share) + 1
            activity += f", tile {tile} of {place.tiling.count}"
        done = round(self._volumes_done + share * report.fraction, 9)
        self._latest = Sampling(activity, done / self._volumes, posterior)


class _Place:
    """Writes one part's (z, y, x) volumes into arrays of the whole image."""

    def __init__(
        self, image: Image, part: Part, tiling: Tiling, shown: Callable[[Array], Array]
    ) -> None:
        self._image, self.part, self.tiling, self.shown = image, part, tiling, shown
        self._blended: dict[int, Array] = {}

    def put(self, target: Array, volume: Array) -> None:
        """The voxels that lie nearer to this tile's middle than to another's."""
        own = self.tiling.core(self.part.position)
        inner = (
            slice(span.start - at, span.stop - at)
            for span, at in zip(own, self.part.origin, strict=True)
        )
        region = within(self._image, self.part.volume, own)
        target[region] = self._image.from_volume(volume[tuple(inner)])
        release(target)

    def blend(self, target: Array, volume: Array) -> None:
        """This tile's share, in place of the one that it gave before."""
        if self.tiling.count == 1:
            self.put(target, volume)
            return
        cuts = zip(self.tiling.cuts, self.part.position, strict=True)
        z, y, x = np.ix_(*(cut.weights(number) for cut, number in cuts))
        share = self._image.from_volume(volume * (y * x) * z)
        target[self.part.region] += share - self._blended.get(id(target), 0)
        self._blended[id(target)] = share
        release(target)
