"""Restoring a small region again and again, as the whole image's run would."""

import math
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from napari_sparse_deconv.estimators.method import Method, Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.estimators.stopping import Discrepancy, RunToEnd
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image, Index
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.threads import with_one_blas_thread
from napari_sparse_deconv.pipeline.analysis.analyse import analyse_channel
from napari_sparse_deconv.pipeline.channel import ChannelPlan
from napari_sparse_deconv.pipeline.executors import first_task, tasks_of
from napari_sparse_deconv.pipeline.fitting import is_open
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.pipeline.solve import solve
from napari_sparse_deconv.pipeline.tiles.budget import block_voxels
from napari_sparse_deconv.pipeline.tiles.memory import spare_bytes
from napari_sparse_deconv.pipeline.tiles.parts import channel_at
from napari_sparse_deconv.pipeline.volume import VolumePlan, plan_volume
from napari_sparse_deconv.psf.kernel import psf_for_channel
from napari_sparse_deconv.psf.model import PsfModel

REGION_SIDES = {"Z": 32, "Y": 128, "X": 128}
_CONTEXT = {"Z": 8, "Y": 16, "X": 16}  # voxels solved on each side of a region, but not shown
_BLOCK = 4  # solvers bin voxels by up to this many, and the region's bins must be the whole's
_FIRST_LOOK = 4  # iterations shown while the whole image's choices are out of date

PreviewSteps: TypeAlias = Generator[Step | Status, None, None]


@dataclass
class _Decisions:
    """What the whole image decides, for one channel, PSF and set of camera values.

    `problem` is the part on which a run chooses its settings. `part` is the latest region under
    these values, with its context and its operators.
    """

    key: tuple[object, ...]
    plan: ChannelPlan
    problem: Problem
    volumes: dict[str, VolumePlan]
    pinned: dict[str, Method] = field(default_factory=dict)
    part: tuple[Index, Problem] | None = None

    def known(self, method: Method) -> Method | None:
        pinned = self.pinned.get(repr(method.neutral()))
        return None if pinned is None else method.sharpened(pinned)

    def part_at(self, region: Index) -> Problem | None:
        return self.part[1] if self.part is not None and self.part[0] == region else None


def region_around(
    image: Image, centre: Mapping[str, float], sides: Mapping[str, int] = REGION_SIDES
) -> Index:
    """A box of one volume, moved to lie within the image. `centre` is in voxels, by axis."""
    index: list[int | slice] = []
    for axis, size in zip(image.axes, image.shape, strict=True):
        side = max(1, min(sides.get(axis, 1), size))
        middle = centre.get(axis, size / 2 if axis in SPATIAL_AXES else 0)
        start = min(max(math.floor(middle - side / 2 + 1), 0), size - side)
        index.append(slice(start, start + side) if axis in SPATIAL_AXES else start)
    return tuple(index)


def keeping_axes(patch: Array, region: Index) -> Array:
    """`data[region]` with the axes that it dropped back in, at length 1."""
    return patch[tuple(slice(None) if isinstance(at, slice) else None for at in region)]


class Preview:
    """Keeps what a change of settings leaves valid: kernel, camera, strength, operator, result.

    One thread at a time may use it. `job` has the settings of the other channels, which bear on
    the PSF's fit. Without one, they are left out.
    """

    def __init__(self, image: Image, job: Job | None = None) -> None:
        self.image = image
        passed_on = (ChannelRecipe(restore=False),) * image.channel_count
        self.job = job or Job(image, Recipe(channels=passed_on))
        self._whole: _Decisions | None = None
        self._shown: _Decisions | None = None  # the latest that has got as far as an iterate
        self._last: Step | None = None
        self._fitted: tuple[object, PsfModel | None] | None = None

    @with_one_blas_thread
    def preview_steps(self, entry: ChannelRecipe, region: Index) -> PreviewSteps:
        """The iterates of a region, from the last result if there is one, until it has settled."""
        for item in chain(self._first_look(entry, region), self._warm_then_afresh(entry, region)):
            if isinstance(item, Step) and _converges(entry):
                self._last = item
            yield item

    @with_one_blas_thread
    def afresh(self, entry: ChannelRecipe, region: Index) -> PreviewSteps:
        """The iterates of a region, from where a run would start."""
        return self._solve(entry, region, warm=False)

    @with_one_blas_thread
    def pinned(self, entry: ChannelRecipe, region: Index) -> Generator[Status, None, Method]:
        """The method with the choices that it makes on the whole image."""
        if not entry.restore:
            raise InputError("This channel is passed on as it is. Preview another.", "channel")
        key = self._key(entry, region)
        whole = next((w for w in (self._shown, self._whole) if w and w.key == key), None)
        if whole is None:
            channel = channel_at(self.image, region)
            asked = (channel, entry.psf, entry.refine_psf, key[-1])
            if self._fitted is not None and self._fitted[0] == asked:  # a new camera leaves the fit
                entry = entry.replace(psf=self._fitted[1])
            job = self.job.with_entry(channel, entry)
            plan = yield from analyse_channel(job, channel, spare_bytes(None))
            self._fitted = asked, plan.settings.psf
            task = yield from first_task(tasks_of(self.image, plan))
            assert task.plan is not None
            whole = _Decisions(key, plan, task.pose(), {repr(task.part.volume): task.plan})
        self._whole = whole
        if repr(neutral := entry.method.neutral()) not in whole.pinned:
            whole.pinned[repr(neutral)] = yield from neutral.pinned(whole.problem)
        return whole.known(entry.method) or entry.method

    def known(self, method: Method) -> Method | None:
        """What `pinned` last gave for this method."""
        return None if self._whole is None else self._whole.known(method)

    def _key(self, entry: ChannelRecipe, region: Index) -> tuple[object, ...]:
        channel = channel_at(self.image, region)
        job, own = self.job.whole or (self.job, channel)
        entries = enumerate(job.recipe.channels)
        others = [each.psf for n, each in entries if n != own and is_open(each, self.image)]
        return channel, entry.psf, entry.replace(method="auto", iterations=None), others

    def _first_look(self, entry: ChannelRecipe, region: Index) -> PreviewSteps:
        """A few iterates under a new PSF or camera, before the whole image is looked at again."""
        old, key = self._shown, self._key(entry, region)
        if old is None or old.key == key or old.key[0] != key[0]:
            return
        plan = old.volumes.get(repr(_volume_of(region)))
        if (method := old.known(entry.method)) is None or plan is None:
            return
        camera = plan.camera.replace(
            **{n: v for n, v in entry.camera_values.items() if v is not None}
        )
        settings = entry.replace(method=method, **dict(camera))
        if entry.psf != old.key[1]:  # sampled for these voxels alone, which is far quicker
            part = Image(
                self.image.volume(_with_context(self.image, region)[0]), "ZYX", self.image.spacing
            )
            model = ForwardModel.of(psf_for_channel(entry.psf, part), part)
            plan = replace(plan, model=replace(model, unit=plan.model.unit))
        problem = self._pose(replace(plan, camera=camera), region)
        if (earlier := old.part_at(region)) is not None:
            problem = replace(problem, far_light=earlier.far_light)
        for item in self._iterates(self._warmed(problem, settings, region), settings, region):
            yield item
            if isinstance(item, Step) and item.iteration == _FIRST_LOOK:
                return

    def _warm_then_afresh(self, entry: ChannelRecipe, region: Index) -> PreviewSteps:
        """A run stops short of the exact minimum, at a place that depends on its start.

        So after a warm start the region is solved once more out of sight, as a run would.
        """
        if not (self._last and self._last.region == region and _converges(entry)):
            yield from self.afresh(entry, region)
            return
        yield from self._solve(entry, region, warm=True)
        for item in self.afresh(entry, region):
            yield Status("Refining")
            if isinstance(item, Step):
                last = item
        yield last

    def _solve(self, entry: ChannelRecipe, region: Index, *, warm: bool) -> PreviewSteps:
        method = yield from self.pinned(entry, region)
        whole = self._whole
        assert whole is not None
        settings = whole.plan.settings.replace(method=method, iterations=entry.iterations)
        if repr(index := _volume_of(region)) not in whole.volumes:
            voxels = block_voxels(whole.plan.budget.needed)
            whole.volumes[repr(index)] = yield from plan_volume(
                self.image, index, whole.plan, voxels
            )
        problem = whole.part_at(region) or self._pose(whole.volumes[repr(index)], region)
        problem = yield from method.prepared(problem)
        problem = self._warmed(problem, settings, region if warm else None)
        whole.part = region, problem
        for item in self._iterates(problem, settings, region):
            self._shown = whole if isinstance(item, Step) else self._shown
            yield item

    def _pose(self, plan: VolumePlan, region: Index) -> Problem:
        """Without the light that cannot cross these voxels."""
        wider, _ = _with_context(self.image, region)
        counts, spans = self.image.volume(wider), dict(zip(self.image.axes, wider, strict=True))
        origin = tuple(getattr(spans.get(axis), "start", 0) for axis in SPATIAL_AXES)
        near = plan.model.within(tuple(size - 1 for size in counts.shape))
        return replace(plan, model=near).pose(counts, origin)

    def _warmed(self, problem: Problem, settings: ChannelRecipe, region: Index | None) -> Problem:
        """Started from the last result of this region, with its margin if it has the same."""
        start: Any = None
        if (last := self._last) and last.solver and last.region == region and _converges(settings):
            is_same = last.solver[0].photons is problem.photons
            scale = np.float32(settings.camera.gain * problem.model.unit)
            start = last.solver[1].estimate if is_same else last.volume / scale
        return problem.started_from(start)

    def _iterates(self, problem: Problem, settings: ChannelRecipe, region: Index) -> PreviewSteps:
        """Each step's `patch` is the region, with all of the image's axes."""
        _, inner = _with_context(self.image, region)
        for step in solve(problem, settings):
            if isinstance(step, Step):
                patch = keeping_axes(self.image.from_volume(step.volume)[inner], region)
                step = replace(step, patch=patch, region=region)
            yield step


def _volume_of(region: Index) -> Index:
    return tuple(slice(None) if isinstance(at, slice) else at for at in region)


def _with_context(image: Image, region: Index) -> tuple[Index, tuple[slice, ...]]:
    """The region with the voxels around it, and where it lies among them."""
    wider: list[int | slice] = []
    inner = []
    for axis, at, size in zip(image.axes, region, image.shape, strict=True):
        if isinstance(at, slice):
            start = max(at.start - _CONTEXT[axis], 0) // _BLOCK * _BLOCK
            inner.append(slice(at.start - start, at.stop - start))
            at = slice(start, min(at.stop + _CONTEXT[axis], size))
        wider.append(at)
    return tuple(wider), tuple(inner)


def _converges(settings: ChannelRecipe) -> bool:
    """Only then does the result not depend on the start."""
    rule = settings.method.stopping_rule()
    return settings.iterations is None and not isinstance(rule, Discrepancy | RunToEnd)
