"""Restoring a small region again and again, as the whole image's run would."""

from collections.abc import Generator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from napari_sparse_deconv.estimators.method import Method, Status, with_sharpness
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.estimators.stopping import Discrepancy, RunToEnd
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array, Image, Index
from napari_sparse_deconv.live.first_look import CONTEXT, Draft, locally
from napari_sparse_deconv.live.regions import box_of, keeping_axes, with_context
from napari_sparse_deconv.operators.threads import with_one_blas_thread
from napari_sparse_deconv.pipeline.analysis.analyse import analyse_channel
from napari_sparse_deconv.pipeline.channel import ChannelPlan
from napari_sparse_deconv.pipeline.executors import first_task, tasks_of
from napari_sparse_deconv.pipeline.fitting import is_open
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.results import Planned, Step
from napari_sparse_deconv.pipeline.solve import solve
from napari_sparse_deconv.pipeline.tiles.budget import block_voxels
from napari_sparse_deconv.pipeline.tiles.memory import spare_bytes
from napari_sparse_deconv.pipeline.tiles.parts import channel_at
from napari_sparse_deconv.pipeline.volume import VolumePlan, plan_volume
from napari_sparse_deconv.psf.kernel import kernel_for
from napari_sparse_deconv.psf.model import PsfModel

_CONTEXT = {"Z": 8, "Y": 16, "X": 16}  # voxels solved on each side of a region, but not shown
_QUICK_ITERATIONS = 16  # more come no closer, since the haze is held

PreviewSteps: TypeAlias = Generator[Step | Status, None, None]


@dataclass
class _Decisions:
    """What the whole image decides, for one channel, PSF and set of camera values.

    `problem` is the part on which a run chooses its settings, once that is needed. `part` is the
    latest region under these values, with its context and its operators.
    """

    key: tuple[object, ...]
    plan: ChannelPlan
    volumes: dict[str, VolumePlan]
    problem: Problem | None = None
    pinned: dict[str, Method] = field(default_factory=dict)
    part: tuple[Index, Problem] | None = None

    def known(self, method: Method) -> Method | None:
        pinned = self.pinned.get(repr(method.neutral()))
        return None if pinned is None else method.sharpened(pinned)

    def part_at(self, region: Index) -> Problem | None:
        return self.part[1] if self.part is not None and self.part[0] == region else None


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
        self._last: tuple[Index, Index, Array] | None = None  # a region, its context, their counts
        self._result: Image | None = None  # of a run
        self._fitted: tuple[object, PsfModel | None] | None = None

    def adopt(self, asked: ChannelRecipe, used: ChannelRecipe, run: Planned, result: Any) -> None:
        """Start from a run of this image: its plan, what it chose, and its `result`."""
        assert run.plan is not None and run.volume_plan is not None
        key, volumes = self._key(asked, run.volume), {repr(run.volume): run.volume_plan}
        self._whole = self._shown = _Decisions(key, run.plan, volumes)
        if used.shift is None and not used.drift_um:  # or it no longer lies over the image
            self._result = replace(self.image, data=result)
        if (sharpness := dict(asked.method).get("sharpness")) is not None:
            neutral = with_sharpness(used.method, -sharpness)
            self._whole.pinned[repr(asked.method.neutral())] = neutral

    def preview_steps(self, entry: ChannelRecipe, region: Index) -> PreviewSteps:
        """Quick pictures of a region, and at last the one that a run would give."""
        item = None
        for item in self.quick_steps(entry, region):
            yield item
        yield from self.exact_steps(entry, region, unseen=isinstance(item, Step))

    @with_one_blas_thread
    def quick_steps(self, entry: ChannelRecipe, region: Index) -> PreviewSteps:
        """Before anything is chosen anew: steps on from an earlier picture, or a first look."""
        old, key = self._shown, self._key(entry, region)
        if not entry.restore or entry.psf is None:
            return
        wider, inner = with_context(self.image, region, CONTEXT)
        method = old.known(entry.method) if old and old.key[0] == key[0] else None
        start = self._start(region, wider) if method and _converges(entry) else None
        if old is None or method is None or start is None:
            is_known = old is not None and old.key[:2] == key[:2]
            kernel = old.plan.model.kernel if old and is_known else None
            yield Draft(self.image, region).next_look(entry.psf, kernel)
            return
        plan = old.volumes.get(repr(_volume_of(region))) or next(iter(old.volumes.values()))
        typed = {name: value for name, value in entry.camera_values.items() if value is not None}
        plan = replace(plan, camera=plan.camera.replace(**typed))
        settings = entry.replace(method=method, **dict(plan.camera))
        if entry.psf != old.key[1]:  # sampled for these voxels alone, which is far quicker
            part = Image(start, "ZYX", self.image.spacing)
            kernel = kernel_for(entry.psf, part)
            plan = replace(plan, model=replace(plan.model, kernel=kernel, kernels=(), planes=()))
        problem = locally(
            self._pose(plan, wider), start / np.float32(plan.camera.gain * plan.model.unit)
        )
        steps = (step for step in solve(problem, settings) if isinstance(step, Step))
        for step in islice(steps, _QUICK_ITERATIONS):
            self._last = region, wider, step.volume
            yield self._placed(step, region, inner)

    def exact_steps(self, entry: ChannelRecipe, region: Index, *, unseen: bool) -> PreviewSteps:
        """A run stops short of the exact minimum, at a place that depends on its start.

        So the region is solved from where a run would start, `unseen` if a better picture is up.
        """
        for item in self.afresh(entry, region):
            if isinstance(item, Step):
                last = item
            yield Status("Refining", item.fraction()) if unseen and isinstance(item, Step) else item
        self._last = region, with_context(self.image, region, _CONTEXT)[0], last.volume
        if unseen:
            yield last

    @with_one_blas_thread
    def afresh(self, entry: ChannelRecipe, region: Index) -> PreviewSteps:
        """The iterates of a region, from where a run would start."""
        method = yield from self.pinned(entry, region)
        whole, (wider, inner) = self._whole, with_context(self.image, region, _CONTEXT)
        assert whole is not None
        settings = whole.plan.settings.replace(method=method, iterations=entry.iterations)
        if repr(index := _volume_of(region)) not in whole.volumes:
            voxels = block_voxels(whole.plan.budget.needed)
            whole.volumes[repr(index)] = yield from plan_volume(
                self.image, index, whole.plan, voxels
            )
        problem = whole.part_at(region) or self._pose(whole.volumes[repr(index)], wider)
        problem = yield from method.prepared(problem)
        whole.part = region, problem
        for item in solve(problem, settings):
            if isinstance(item, Step):
                self._shown, item = whole, self._placed(item, region, inner)
            yield item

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
            whole = _Decisions(key, plan, {})
        self._whole = whole
        if repr(neutral := entry.method.neutral()) not in whole.pinned:
            if whole.problem is None:
                task = yield from first_task(tasks_of(self.image, whole.plan))
                assert task.plan is not None
                whole.problem, whole.volumes[repr(task.part.volume)] = task.pose(), task.plan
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

    def _start(self, region: Index, wider: Index) -> Array | None:
        """The counts of `wider` in the last preview of this region, or else in the run's result."""
        if self._last is not None and self._last[0] == region:
            boxes = zip(box_of(self.image, wider), box_of(self.image, self._last[1]), strict=True)
            return self._last[2][
                tuple(slice(a.start - b.start, a.stop - b.start) for a, b in boxes)
            ]
        return None if self._result is None else self._result.volume(wider)

    def _pose(self, plan: VolumePlan, wider: Index) -> Problem:
        """Without the light that cannot cross these voxels."""
        counts, origin = self.image.volume(wider), (at.start for at in box_of(self.image, wider))
        near = plan.model.within(tuple(size - 1 for size in counts.shape))
        return replace(plan, model=near).pose(counts, tuple(origin))

    def _placed(self, step: Step, region: Index, inner: tuple[slice, ...]) -> Step:
        """Its `patch` is the region, with all of the image's axes."""
        patch = keeping_axes(self.image.from_volume(step.volume)[inner], region)
        return replace(step, patch=patch, region=region)


def _volume_of(region: Index) -> Index:
    return tuple(slice(None) if isinstance(at, slice) else at for at in region)


def _converges(settings: ChannelRecipe) -> bool:
    """Only then does the result not depend on the start."""
    rule = settings.method.stopping_rule()
    return settings.iterations is None and not isinstance(rule, Discrepancy | RunToEnd)
