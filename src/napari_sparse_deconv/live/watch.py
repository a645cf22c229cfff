"""A run as someone who watches it needs it: each report stands on its own."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_sparse_deconv.estimators.method import Curve, Status
from napari_sparse_deconv.estimators.stopping import Record
from napari_sparse_deconv.image.image import Array, Index
from napari_sparse_deconv.live.contrast import Limits, contrast_for
from napari_sparse_deconv.live.iterates import Iterates
from napari_sparse_deconv.live.preview import keeping_axes
from napari_sparse_deconv.pipeline.check import check
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.results import Checked, Step
from napari_sparse_deconv.pipeline.run import run
from napari_sparse_deconv.pipeline.tiles.parts import channel_at


@dataclass(frozen=True)
class RunReport:
    """A run so far: its latest step, the image to show, and the history of that step's part.

    `status` is what goes on between steps. `limits` and `curves` are by channel, for those begun.
    """

    activity: str
    step: Step | None = None
    data: Any = None
    history: tuple[Record, ...] = ()
    limits: Mapping[int, Limits] = field(default_factory=dict)
    curves: Mapping[int, Curve] = field(default_factory=dict)
    status: Status | None = None


class WatchedRun:
    """Runs a job, keeps its residuals, and may keep the last part's iterates.

    `residuals` has, for each channel that was checked, a region and its map with all axes kept.
    """

    def __init__(self, job: Job, *, keep_iterates: bool = False) -> None:
        self.job = job
        self.iterates = Iterates() if keep_iterates else None
        self.residuals: dict[int, tuple[Index, Array]] = {}
        self.last_region: Index = ()
        self._unchecked: Step | None = None

    def reports(self) -> Generator[RunReport, None, None]:
        report, brightest = RunReport(""), 0.0
        for step in run(self.job):
            if isinstance(step, Checked):
                self._keep(step.region, step.residuals)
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
            yield (report := RunReport(step.activity, step, step.canvas, history, limits, curves))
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
