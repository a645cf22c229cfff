"""Restoring what is in view again whenever a setting changes."""

import time
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from magicgui.widgets import CheckBox, Container
from qtpy.QtCore import QTimer

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.image.doubts import doubts_to
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Index
from napari_sparse_deconv.live.first_look import FirstLook
from napari_sparse_deconv.live.preview import Preview
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.pipeline.tiles.parts import channel_at
from napari_sparse_deconv.widgets.common.bar import TimedBar
from napari_sparse_deconv.widgets.common.channels import show_image
from napari_sparse_deconv.widgets.common.dock import Dock
from napari_sparse_deconv.widgets.common.forms import Sentence, listen
from napari_sparse_deconv.widgets.common.worker import Outcome
from napari_sparse_deconv.widgets.deconvolve.patches import Patches
from napari_sparse_deconv.widgets.deconvolve.region import RegionInput
from napari_sparse_deconv.widgets.deconvolve.target import Target
from napari_sparse_deconv.widgets.result.finished import Finished

_AFTER_CHANGE_MS = 10  # so that changes that come together start one run
_PATIENCE = 0.5  # seconds before the status says what takes so long
_AFTER_MOVE_MS = 200  # so that panning stays smooth


@dataclass(frozen=True)
class Frame:
    """Each channel's latest picture, and the latest thing that happened."""

    pictures: Mapping[int, Step | FirstLook]
    event: Step | Status


class PreviewPanel(Container):
    """It shows the preview's progress. The dock places its `switch` and its `region`.

    `result` gives the result on show, which the preview starts from.
    """

    def __init__(
        self, dock: Dock, target: Callable[[], Target], result: Callable[[], Finished | None]
    ) -> None:
        tooltip = "Restore what is in view again whenever a setting changes, as Run would."
        self.switch = CheckBox(text="Preview", name="preview", tooltip=tooltip)
        self.region = RegionInput(dock.viewer)
        self.status, self.progress = Sentence(), TimedBar()
        super().__init__(widgets=[self.progress, self.status], labels=False)
        self.margins = (0, 0, 0, 0)
        self._dock, self._target, self._result = dock, target, result
        self.runner = dock.side_runner(self._show, self._show_outcome)
        self._timer = QTimer(self.native, singleShot=True)
        self._timer.timeout.connect(self._refresh)
        self.patches = Patches(dock.viewer, "Preview")
        self._kept: dict[int, Preview] = {}  # by channel, filled by the worker
        self._begun_from: Finished | None = None
        self._is_stale = True
        self._shown: tuple[Target, list[Index]] | None = None
        self.switch.changed.connect(self._toggle)
        self.region.changed.connect(self._follow_region)
        listen(dock.viewer.layers.events.removed, self._notice_removal)

    @property
    def layer(self) -> Any:
        return next(iter(self.patches.layers), None)

    @property
    def is_busy(self) -> bool:
        return self._timer.isActive() or self.runner.is_running

    def follow_settings(self) -> None:
        self._is_stale = True
        if self.switch.value:
            self.runner.abandon()
            self._timer.start(_AFTER_CHANGE_MS)

    def _follow_region(self) -> None:
        if self.switch.value and not self._is_stale:
            self._timer.start(_AFTER_MOVE_MS)

    def _toggle(self) -> None:
        if self.switch.value:
            self.follow_settings()
            return
        self._timer.stop()
        self.runner.abandon()
        self._shown, self._kept, self._begun_from = None, {}, None
        self.patches.remove()
        self.region.hide_box()
        self.progress.set_running(False)
        self.status.say("")

    def _notice_removal(self, event: Any) -> None:
        if event.value in self.patches.layers:
            # Not at once: napari is in the middle of changing its list of layers.
            self.runner.abandon()
            self._timer.start(0)

    def _refresh(self) -> None:
        if self.patches.was_deleted:
            self.switch.value = False
            return
        is_stale, self._is_stale = self._is_stale, False
        try:
            with doubts_to(self._dock.show_doubt):
                target = self._target()
            if self._shown is None:
                show_image(self._dock.viewer, target.layers)
            regions = self.region.regions(target)
        except InputError as error:
            self.patches.hide()  # it would pass for a picture of these settings
            self._show_outcome(Outcome(None, False, error))
            return
        if is_stale or self._shown is None or self._shown[1] != regions:
            self._dock.clear_faults()
            if self._shown is None or not self._shown[0].is_same_image(target):
                result = self._result()
                is_usable = result is not None and result.target.is_same_image(target)
                self._kept, self._begun_from = {}, result if is_usable else None
            self._shown, kept, result = (target, regions), self._kept, self._begun_from
            self.status.say("Starting…")
            self.progress.set_running(True)
            self.runner.start(lambda: _frames(kept, target, regions, result))

    def _show(self, frame: Frame) -> None:
        assert self._shown is not None
        target, count = self._shown[0], len(self.patches.layers)
        results = self._begun_from.layers if self._begun_from else {}
        limits = {  # those of the result, so that the two can be compared
            channel: tuple(layer.contrast_limits)
            for channel, picture in frame.pictures.items()
            if (layer := results.get(channel if len(target.layers) > 1 else 0))
            if isinstance(picture, Step)
        }
        self.patches.show(target, frame.pictures, limits)
        if len(self.patches.layers) > count:
            self.region.raise_box()
        if isinstance(event := frame.event, Step):
            self.status.say(f"Preview, iteration {event.iteration}{_strength(event)}")
            self.progress.advance(event.fraction())
        else:
            self.status.say(f"{self._dock.doubts.named(event.activity)}…")
            self.progress.advance(event.fraction, event.activity)

    def _show_outcome(self, outcome: Outcome) -> None:
        if outcome.error is not None:
            self.status.say(f"The preview has to wait. {outcome.error}")
            self._dock.show_error(outcome.error, reveal=False)
        elif outcome.last is not None:
            self._show(outcome.last)
            strength = _strength(outcome.last.event) if len(outcome.last.pictures) == 1 else ""
            self.status.say(
                f"The preview has settled{strength}. Press Run to get a result that can be saved."
            )
        self.progress.set_running(False)


def _strength(step: Step) -> str:
    strength = getattr(step.settings.method, "strength", None)
    return f", at strength {strength:.3g}" if strength else ""


def _frames(
    kept: dict[int, Preview], target: Target, regions: Sequence[Index], result: Finished | None
) -> Generator[Frame | None, None, None]:
    """Every channel gets its quick pictures before any gets its exact one."""
    job, quiet_until = target.plan(), time.monotonic() + _PATIENCE
    entries, places = job.recipe.channels, {channel_at(job.image, at): at for at in regions}
    for channel in places:
        if channel not in kept:
            kept[channel] = _preview_of(channel, job, result)
        kept[channel].image, kept[channel].job = job.image, job
    pictures: dict[int, Step | FirstLook] = {}

    def frame(channel: int, event: Step | Status) -> Frame | None:
        if isinstance(event, Step | FirstLook):
            pictures[channel] = event
        elif time.monotonic() < quiet_until:  # a message would make the next picture miss its turn
            return None
        return Frame(dict(pictures), event) if len(pictures) == len(places) else None

    quick = {n: kept[n].quick_steps(entries[n], at) for n, at in places.items()}
    for events in zip_longest(*quick.values()):
        frames = [frame(n, event) for n, event in zip(quick, events, strict=True) if event]
        yield frames[-1]
    for channel, region in places.items():
        is_close = isinstance(pictures.get(channel), Step)
        for event in kept[channel].exact_steps(entries[channel], region, unseen=is_close):
            yield frame(channel, event)


def _preview_of(channel: int, job: Job, result: Finished | None) -> Preview:
    # Parts of a stopped run are empty, and its choices may not have been made.
    if result is None or result.was_stopped or channel not in result.run.plans:
        return Preview(job.image, job)
    asked, used = result.run.job.recipe.channels[channel], result.recipe.channels[channel]
    preview = Preview(job.image, result.run.job)
    preview.adopt(asked, used, result.run.plans[channel], result.data)
    return preview
