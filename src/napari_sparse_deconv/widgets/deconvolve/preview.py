"""Restoring a small region again whenever a setting changes."""

import time
from collections.abc import Callable, Generator
from typing import Any

from magicgui.widgets import CheckBox, Container
from qtpy.QtCore import QTimer

from napari_sparse_deconv.image.doubts import doubts_to
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Index
from napari_sparse_deconv.live.preview import Preview
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.pipeline.tiles.parts import channel_at
from napari_sparse_deconv.widgets.common.bar import TimedBar
from napari_sparse_deconv.widgets.common.dock import Dock
from napari_sparse_deconv.widgets.common.forms import Sentence, listen
from napari_sparse_deconv.widgets.common.layers import as_aid
from napari_sparse_deconv.widgets.common.live_layer import LiveLayer
from napari_sparse_deconv.widgets.common.worker import Outcome
from napari_sparse_deconv.widgets.deconvolve.region import RegionInput
from napari_sparse_deconv.widgets.deconvolve.target import Target

_AFTER_CHANGE_MS = 10  # so that changes that come together start one run
_PATIENCE = 0.5  # seconds before the status says what takes so long
_AFTER_MOVE_MS = 200  # so that panning stays smooth


class PreviewPanel(Container):
    """It shows the preview's progress. The dock places its `switch` and its `region`."""

    def __init__(self, dock: Dock, target: Callable[[], Target]) -> None:
        tooltip = "Restore what is in view again whenever a setting changes, as Run would."
        self.switch = CheckBox(text="Preview", name="preview", tooltip=tooltip)
        self.region = RegionInput(dock.viewer)
        self.status, self.progress = Sentence(), TimedBar()
        super().__init__(widgets=[self.progress, self.status], labels=False)
        self.margins = (0, 0, 0, 0)
        self._dock, self._target = dock, target
        self.runner = dock.side_runner(self._show, self._show_outcome)
        self._timer = QTimer(self.native, singleShot=True)
        self._timer.timeout.connect(self._refresh)
        self._kept: list[Preview] = []  # filled by the worker
        self._channel: object = None  # that `_kept` is for
        self._is_stale = True
        self._shown: tuple[Target, Index] | None = None
        self._result: LiveLayer | None = None
        self.switch.changed.connect(self._toggle)
        self.region.changed.connect(self._follow_region)
        listen(dock.viewer.layers.events.removed, self._notice_removal)

    @property
    def layer(self) -> Any:
        return self._result and self._result.layer

    @property
    def is_busy(self) -> bool:
        return self._timer.isActive() or self.runner.is_running

    def follow_settings(self) -> None:
        self._is_stale = True
        if self.switch.value:
            self.runner.abandon()
            self._timer.start(_AFTER_CHANGE_MS)

    def follow_image(self) -> None:
        self._kept = []
        self.follow_settings()

    def _follow_region(self) -> None:
        if self.switch.value and not self._is_stale:
            self._timer.start(_AFTER_MOVE_MS)

    def _toggle(self) -> None:
        if self.switch.value:
            self.follow_settings()
            return
        self._timer.stop()
        self.runner.abandon()
        result, self._result, self._shown, self._kept = self._result, None, None, []
        if result is not None:
            result.remove()
        self.region.hide_box()
        self.progress.set_running(False)
        self.status.say("")

    def _notice_removal(self, event: Any) -> None:
        if event.value is self.layer:
            # Not at once: napari is in the middle of changing its list of layers.
            self.runner.abandon()
            self._timer.start(0)

    def _refresh(self) -> None:
        if self._result is not None and self._result.was_deleted:
            self.switch.value = False
            return
        is_stale, self._is_stale = self._is_stale, False
        try:
            with doubts_to(self._dock.show_doubt):
                target = self._target()
            region = self.region.region(target.source, target.whole, target.overlay.image)
        except InputError as error:
            if error.field == "image" and self._result is not None:
                self._result.remove()
            self._show_outcome(Outcome(None, False, error))
            return
        if is_stale or self._shown is None or self._shown[1] != region:
            self._dock.clear_faults()
            if self._channel != (channel := (target.source, target.channel)):
                self._channel, self._kept = channel, []
            self._shown, kept = (target, region), self._kept
            self.status.say("Starting…")
            self.progress.set_running(True)
            self.runner.start(lambda: _glimpses(kept, target, region))

    def _show(self, item: Any) -> None:
        if not isinstance(item, Step):
            self.status.say(f"{item.activity}…")
            self.progress.advance(item.fraction, item.activity)
            return
        assert self._shown is not None
        overlay = self._shown[0].overlay.within(item.region)
        settings = as_aid(
            overlay.settings | {"blending": "translucent", "opacity": 1.0}, follows=True
        )
        if self._result is None:
            self._result = LiveLayer(self._dock.viewer, "Preview", **settings)
        self._result.place(settings)
        is_new = self._result.layer is None
        self._result.show(overlay.arrange(item.patch))
        if is_new:
            self.region.raise_box()
        self.status.say(f"Iteration {item.record.iteration}{_strength(item)}")
        self.progress.advance(item.fraction())

    def _show_outcome(self, outcome: Outcome) -> None:
        self.progress.set_running(False)
        if outcome.error is not None:
            self.status.say(f"The preview has to wait. {outcome.error}")
            self._dock.show_error(outcome.error, reveal=False)
        elif isinstance(outcome.last, Step):
            self._show(outcome.last)
            self.status.say(
                f"The preview has settled{_strength(outcome.last)}. Press Run for the whole image."
            )


def _strength(step: Step) -> str:
    strength = getattr(step.settings.method, "strength", None)
    return f", at strength {strength:.3g}" if strength else ""


def _glimpses(kept: list[Preview], target: Target, region: Index) -> Generator[Any, None, None]:
    job = target.plan()
    if not kept:
        kept.append(Preview(job.image))
    kept[0].job = job
    entry, quiet_until = (
        job.recipe.channels[channel_at(job.image, region)],
        time.monotonic() + _PATIENCE,
    )
    for item in kept[0].preview_steps(entry, region):
        # Showing a message would make the frame that follows it miss its turn.
        yield item if isinstance(item, Step) or time.monotonic() > quiet_until else None
