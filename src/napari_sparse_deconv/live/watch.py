"""A run as someone who watches it needs it: each report stands on its own."""

import math
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_sparse_deconv.estimators.method import Curve, Status
from napari_sparse_deconv.estimators.stopping import Record
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array, Index
from napari_sparse_deconv.live.contrast import Limits, contrast_for
from napari_sparse_deconv.live.first_look import Draft, FirstLook
from napari_sparse_deconv.live.iterates import Iterates
from napari_sparse_deconv.live.regions import keeping_axes
from napari_sparse_deconv.pipeline.check import check
from napari_sparse_deconv.pipeline.fitting import is_open
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.results import Checked, Planned, Step
from napari_sparse_deconv.pipeline.run import run
from napari_sparse_deconv.pipeline.tiles.parts import channel_at
from napari_sparse_deconv.psf.model import PsfModel
from napari_sparse_deconv.refinement.fit import FittingPsf

_SLOW_VOXELS = 2**17  # with fewer, and no PSF to fit, the first iterate is as quick as a first look
_WORK_PER_LOOK = 10  # the run works this many times as long as improving the first looks takes


@dataclass(frozen=True)
class RunReport:
    """A run so far: its latest step, the image to show, and the history of that step's part.

    `status` is what goes on between steps. `limits` and `curves` are by channel, for those begun,
    and `looks` for those that have no iterate yet.
    """

    activity: str
    step: Step | None = None
    data: Any = None
    history: tuple[Record, ...] = ()
    limits: Mapping[int, Limits] = field(default_factory=dict)
    curves: Mapping[int, Curve] = field(default_factory=dict)
    status: Status | None = None
    looks: Mapping[int, FirstLook] = field(default_factory=dict)


class WatchedRun:
    """Runs a job, keeps its residuals, and may keep the last part's iterates.

    `residuals` has, for each channel that was checked, a region and its map with all axes kept.
    The regions `in_view` get a first look, which an `earlier` run of the image makes quicker.
    """

    def __init__(
        self,
        job: Job,
        *,
        keep_iterates: bool = False,
        in_view: Sequence[Index] = (),
        earlier: "WatchedRun | None" = None,
    ) -> None:
        self.job, self._in_view = job, in_view
        self.plans: dict[int, Planned] = {}
        self._kernels = {
            channel: planned.plan.model.kernel
            for channel, planned in (earlier.plans if earlier else {}).items()
            if earlier and planned.plan
            if earlier.job.recipe.channels[channel].psf == job.recipe.channels[channel].psf
        }
        self.iterates = Iterates() if keep_iterates else None
        self.residuals: dict[int, tuple[Index, Array]] = {}
        self.last_region: Index = ()
        self._unchecked: Step | None = None

    def reports(self) -> Generator[RunReport, None, None]:
        report, brightest = RunReport(""), 0.0
        looks = _Looks(self.job, self._in_view)
        for _ in looks.begin(self._kernels):
            yield (report := RunReport("First look…", looks=looks.latest))
        self._kernels = {}
        for step in run(self.job):
            if isinstance(step, Checked):
                self._keep(step.region, step.residuals)
            if isinstance(step, Planned) and step.plan and step.volume_plan:
                self.plans[step.plan.channel] = step
            looks.follow(step)
            report = replace(report, looks=looks.latest)
            if not isinstance(step, Step):
                yield (report := replace(report, activity=f"{step.activity}…", status=step))
                continue
            history, channel = report.history, channel_at(self.job.image, step.region)
            if report.step is not None and step.part != report.step.part:
                history, brightest = (), report.limits.get(channel, (0.0, 0.0))[1]
            if channel not in self.residuals and step.settings.restore:
                self._unchecked = step
            if self.iterates is not None and step.settings.restore:
                self.last_region = step.region
                self.iterates.add(len(history) + 1, keeping_axes(step.patch, step.region))
            low, high = contrast_for(step.patch)
            limits = {**report.limits, channel: (low, max(high, brightest))}
            curves = {**report.curves, channel: step.curve} if step.curve else report.curves
            history = (*history, step.record)
            report = RunReport(step.activity, step, step.canvas, history, limits, curves)
            yield (report := replace(report, looks=looks.latest))
        if report.step is not None and not isinstance(report.data, np.ndarray):
            yield replace(report, data=report.step.image)

    @property
    def is_checked(self) -> bool:
        return self._unchecked is None

    def check_stopped(self) -> None:
        """A run that was stopped has not come to its own check."""
        if (step := self._unchecked) is not None and step.solver is not None:
            self._keep(step.region, check(step, was_cut_short=True))

    def _keep(self, region: Index, residuals: Array) -> None:
        image, self._unchecked = self.job.image, None
        on_axes = keeping_axes(image.from_volume(residuals), region)
        self.residuals[channel_at(image, region)] = region, on_axes


class _Looks:
    """The first looks of the channels that wait for their first iterate."""

    def __init__(self, job: Job, regions: Sequence[Index]) -> None:
        self._job, self._regions = job, regions
        self._drafts: dict[int, Draft] = {}
        self._psfs: dict[int, PsfModel] = {}
        self.latest: dict[int, FirstLook] = {}
        self._due = 0.0

    def begin(self, kernels: Mapping[int, Array]) -> Iterator[None]:
        image, entries = self._job.image, self._job.recipe.channels
        is_slow = math.prod(image.volume_shape) >= _SLOW_VOXELS
        for region in self._regions if is_slow or any(is_open(e, image) for e in entries) else ():
            channel = channel_at(image, region)
            if (psf := entries[channel].psf) is not None:
                self._drafts[channel], self._psfs[channel] = Draft(image, region), psf
                self._draw(channel, kernels.get(channel))
                yield

    def follow(self, event: Step | Status) -> None:
        if isinstance(event, Step):
            self._drafts.pop(channel := channel_at(self._job.image, event.region), None)
            self.latest = {n: look for n, look in self.latest.items() if n != channel}
            return
        if isinstance(event, FittingPsf) and event.psf is not None:
            for channel, psf in self._psfs.items():
                if dict(psf).get("wavelength_nm") == event.psf.wavelength_nm:
                    self._psfs[channel] = event.psf
        if self._drafts and time.perf_counter() > self._due:
            self._drafts[channel] = self._drafts.pop(channel := next(iter(self._drafts)))  # in turn
            self._draw(channel, None)

    def _draw(self, channel: int, kernel: Array | None) -> None:
        draft = self._drafts[channel]
        with suppress(InputError):  # the run will name the fault, with its field
            self.latest = self.latest | {channel: draft.next_look(self._psfs[channel], kernel)}
        self._due = time.perf_counter() + _WORK_PER_LOOK * draft.seconds
