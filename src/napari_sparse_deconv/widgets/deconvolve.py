"""The dock "Deconvolve"."""

import time
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import napari
import numpy as np
from magicgui.widgets import ComboBox

from napari_sparse_deconv.estimators.stopping import Record
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.io.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.pipeline.job import Job, plan
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.pipeline.run import run
from napari_sparse_deconv.pipeline.summary import summarise
from napari_sparse_deconv.plots.convergence import convergence_plot
from napari_sparse_deconv.widgets.canvas import Plot
from napari_sparse_deconv.widgets.dock import Dock
from napari_sparse_deconv.widgets.forms import Field, Fold, SettingsForm
from napari_sparse_deconv.widgets.image_input import ImageInput
from napari_sparse_deconv.widgets.layers import METADATA_KEY, LiveLayer, Overlay
from napari_sparse_deconv.widgets.method_input import MethodInput
from napari_sparse_deconv.widgets.psf_input import PsfInput
from napari_sparse_deconv.widgets.worker import Outcome, Task

_ALL_CHANNELS = -1
_SECONDS_BETWEEN_PLOTS = 0.7


@dataclass(frozen=True)
class Progress:
    """A run so far: its latest step, and the history of that step's part."""

    activity: str
    step: Step | None = None
    history: tuple[Record, ...] = ()


def progress_of(job: Job) -> Generator[Progress, None, None]:
    progress = Progress("")
    for event in run(job):
        if isinstance(event, Step):
            history = (*(progress.history if event.iteration > 1 else ()), event.record)
            part = f"Part {event.part + 1} of {event.parts}, i" if event.parts > 1 else "I"
            progress = Progress(f"{part}teration {event.iteration}", event, history)
        else:
            progress = replace(progress, activity=f"{event.activity}…")
        yield progress


class DeconvolveDock(Dock):
    title: ClassVar[str] = "Deconvolve"

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.source = ImageInput(self.viewer)
        self.channel = ComboBox(choices=self._channels, name="channel")
        self._channel_field = Field("channel", "Channel", self.channel, "Counted from 0.")
        self.psf = PsfInput(self.viewer)
        self.method = MethodInput()
        self.overrides = SettingsForm(ChannelRecipe)
        self.plot = Plot(self.viewer)
        self.body.extend(
            [
                self.source,
                self._channel_field,
                self.psf,
                self.method,
                self.controls,
                self.plot,
                Fold("Voxel size and axes", self.source.details),
                Fold("Method and camera", self.method.details, self.overrides),
            ]
        )
        self._plotted_at = 0.0
        self._shown_step: Step | None = None
        self.source.choice.changed.connect(self._follow_image)
        self.source.axes.changed.connect(self._follow_image)
        self.channel.changed.connect(self._suggest_optics)
        self._followed: tuple[Any, str] | None = None
        self._follow_image()

    def job(self) -> Job:
        """The image and the settings that the form shows."""
        image = self.source.image()
        channel = None if self.channel.value == _ALL_CHANNELS else self.channel.value
        psf, method = self.psf.psf_for(image), self.method.method()
        return plan(image, psf, channel=channel, method=method, **self.overrides.values())

    def recipe(self) -> Recipe:
        """The form, for other images."""
        if self.source.found is not None:
            return self.job().recipe
        psfs = self.psf.psf_for(Image(np.zeros((1, 1))))
        entry = ChannelRecipe(method=self.method.method(), **self.overrides.values())
        return Recipe(channels=tuple(entry.replace(psf=psf) for psf in psfs))

    def task(self) -> Task:
        job, source, whole = self.job(), self.source.layer, self.source.image()
        channel = None if self.channel.value == _ALL_CHANNELS else self.channel.value
        overlay = Overlay.of(source, whole, channel)
        self._as_source = overlay.arrange
        self._result = LiveLayer(self.viewer, f"{source.name} restored", **overlay.settings)
        self._iterations = job.recipe.channels[0].iterations
        self.plot.erase()
        return lambda: progress_of(job)

    def show_progress(self, item: Progress) -> None:
        self.status.say(item.activity)
        if self._result.was_deleted:
            self.stop()
        if (step := item.step) is None or step is self._shown_step:
            return
        self._shown_step = step
        self._result.show(self._as_source(step.image))
        self.show_fraction(step.fraction(self._iterations))
        if time.monotonic() - self._plotted_at > _SECONDS_BETWEEN_PLOTS:
            self.plot.draw(convergence_plot(item.history))
            self._plotted_at = time.monotonic()

    def show_outcome(self, outcome: Outcome) -> None:
        if outcome.last is None or (step := outcome.last.step) is None:
            self.status.say("Stopped before the first iteration.")
            return
        self._plotted_at, self._shown_step = 0.0, None
        self.show_progress(outcome.last)
        self._shown_step = None
        if self._result.layer is not None:
            self._result.layer.metadata[METADATA_KEY]["recipe"] = step.recipe
        ending = "Stopped" if outcome.stopped else "Done"
        self.status.say(f"{ending}. {summarise(step.recipe)}")

    def _channels(self, _: object) -> list[tuple[str, int]]:
        image = self.source.found
        axes = self.source.axes.value.upper()
        count = 1
        if image is not None and len(axes) == len(image.shape):
            count = int(np.prod([n for a, n in zip(axes, image.shape, strict=True) if a in "CS"]))
        return [("All", _ALL_CHANNELS), *((str(n), n) for n in range(count if count > 1 else 0))]

    def _follow_image(self) -> None:
        if self._followed == (now := (self.source.found, self.source.axes.value)):
            return
        self._followed = now
        self.channel.reset_choices()
        self._channel_field.native.setHidden(len(self.channel.choices) == 1)
        self._suggest_optics()

    def _suggest_optics(self) -> None:
        if self.source.found is not None:
            self.psf.suggest(self.source.found.optics, max(self.channel.value or 0, 0))
