"""The dock "Uncertainty"."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import ClassVar

import napari
from magicgui.widgets import ComboBox, LineEdit, SpinBox
from qtpy.QtCore import QTimer

from napari_sparse_deconv.export.text import asked_in_words, channel_title, summarise
from napari_sparse_deconv.image.doubts import Doubt, record_warnings
from napari_sparse_deconv.image.errors import InputError, counted
from napari_sparse_deconv.plots.uncertainty import traces_plot
from napari_sparse_deconv.posterior.table import MODELS
from napari_sparse_deconv.uncertainty.maps import Sampling
from napari_sparse_deconv.uncertainty.posterior import Posterior, channel_of
from napari_sparse_deconv.uncertainty.sampling import sample
from napari_sparse_deconv.widgets.common.canvas import Plot
from napari_sparse_deconv.widgets.common.channels import show_image
from napari_sparse_deconv.widgets.common.dock import Dock, in_plain_words
from napari_sparse_deconv.widgets.common.forms import (
    Field,
    Fold,
    Sentence,
    SettingsForm,
    column,
    parse_number,
)
from napari_sparse_deconv.widgets.common.worker import Outcome, Task
from napari_sparse_deconv.widgets.deconvolve.in_words import SettingsInWords
from napari_sparse_deconv.widgets.deconvolve.target import Target
from napari_sparse_deconv.widgets.inputs.drawing import Drawing
from napari_sparse_deconv.widgets.inputs.image import ImageInput
from napari_sparse_deconv.widgets.uncertainty.answers import Finding, ProfilePanel
from napari_sparse_deconv.widgets.uncertainty.colocalisation import ColocalisationPanel
from napari_sparse_deconv.widgets.uncertainty.maps import CHANCE, MapLayers, Maps, recipe_behind
from napari_sparse_deconv.widgets.uncertainty.totals import TotalsPanel


@dataclass(eq=False)
class _Sampled:
    """One run. `focus` is the channel on show, if `posterior` has several that need own layers."""

    target: Target
    doubts: list[Doubt]
    focus: int | None
    posterior: Posterior | None = None
    status: str = ""
    layers: dict[int | None, MapLayers] = field(default_factory=dict)

    @property
    def names(self) -> list[tuple[str, int]]:
        """Of the channels that are sampled, if there are several."""
        channels = self.target.channels
        return [(channel_title(self.target.whole, n), n) for n in channels if len(channels) > 1]

    @property
    def is_open(self) -> bool:
        every = (live for own in self.layers.values() for live in own.live.values())
        return any(not live.was_deleted for live in every)

    def on_show(self, posterior: Posterior) -> Posterior | None:
        return posterior if self.focus is None else channel_of(posterior, self.focus)


class UncertaintyDock(Dock):
    title: ClassVar[str] = "Uncertainty"
    help_page: ClassVar[str] = "uncertainty.md"

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.posterior: Posterior | None = None
        self.source = ImageInput(self.viewer)
        self.model = ComboBox(choices=[(m.title, name) for name, m in MODELS.items()], name="model")
        self.forms = {name: SettingsForm(model) for name, model in MODELS.items()}
        self.seed = SpinBox(max=2**31 - 1, name="seed")
        self.level = LineEdit(value="95", name="level")
        self.threshold = LineEdit(name="threshold")
        self.maps = Maps(self)
        self.profile = ProfilePanel(self.viewer, self._finding)
        self.totals = TotalsPanel(self.viewer, self._finding)
        self.colocalisation = ColocalisationPanel(self.viewer, self._finding)
        self._colocalisation_fold = Fold("Colocalisation", self.colocalisation)
        self.runners += [self.totals.runner, self.colocalisation.runner]
        self.whole: Posterior | None = None  # of all channels, of which `posterior` may be one
        self._runs: list[_Sampled] = []  # that have ended
        self._run: _Sampled | None = None  # on show
        self.channel = ComboBox(
            choices=lambda _: self._run.names if self._run else [], name="shown_channel"
        )
        self._channel_field = Field("shown_channel", "Channel", self.channel, "Whose maps to show.")
        self.channel.changed.connect(self._follow_channel)
        self.part = ComboBox(choices=self._parts, name="part")
        self.traces = Plot(self.viewer)
        self.in_words, self._advice = SettingsInWords(self, self._borrowed_in_words), Sentence()
        self._part_field = Field("part", "Traces of", self.part, "A channel and time point.")
        self._threshold_field = Field(
            "threshold",
            "Brightness (counts)",
            self.threshold,
            "Map the probability that the specimen, without background, is brighter than this.",
        )
        level = Field("level", "Interval (%)", self.level, "How often it should hold the truth.")
        self._answers = column(
            self._channel_field,
            self.maps,
            self._threshold_field,
            level,
            self.profile,
            self.totals,
            self._colocalisation_fold,
        )
        seed = Field("seed", "Seed", self.seed, "The same seed gives the same result.")
        self.settings_fold = Fold("Sampler settings", *self.forms.values(), seed)
        self.body.extend(
            [
                self.source,
                Field("model", "Model", self.model, "What is assumed of noise and specimen."),
                self._advice,
                self.in_words,
                self.controls,
                self._answers,
                Fold("Traces and histograms", self._part_field, self.traces),
                self.settings_fold,
            ]
        )
        self.model.changed.connect(self._follow_model)
        self.settings_fold.changed.connect(self._show_changes)
        self.part.changed.connect(self._plot_traces)
        self.maps.choice.changed.connect(self._show_map)
        self.threshold.native.editingFinished.connect(self._show_map)
        self.level.native.editingFinished.connect(self._follow_level)
        self._soon = QTimer(self.native, singleShot=True)  # napari may be changing its layers
        self._soon.timeout.connect(self._follow_image)
        for signal in (self.source.changed, self.runner.ended):
            signal.connect(self._follow_image_soon)
        self._follow_model()
        self._offer(None)

    def on_docked(self) -> None:
        self.in_words.refresh()

    def task(self) -> Task:
        model, seed = self.forms[self.model.value].build(), self.seed.value
        self._target(show_error=True)  # a fault in the form should come before anything is changed
        self.source.mend()
        show_image(self.viewer, self.source.layers)
        target = self._target()
        is_several = len(target.channels) > 1
        run = _Sampled(target, list(target.whole.doubts), target.focus if is_several else None)
        self._turn_to(run, hide_others=True)
        target, heard = target if is_several else target.focused(), run.doubts
        self._shown: Posterior | None = None
        self._offer(None)

        def sampled() -> Generator[Sampling, None, None]:
            with record_warnings(heard):
                yield from sample(target.plan(), model, seed)

        return sampled

    def show_progress(self, item: Sampling) -> None:
        assert self._run is not None
        self.status.say(self.doubts.named(item.activity))
        if item.posterior is None:  # later, each tile's steps would send the bar back and forth
            self.progress.advance(item.step_fraction, item.activity)
        elif item.posterior is not self._shown:
            self._shown = item.posterior
            if own := self._run.on_show(item.posterior):
                self.maps.grow(own)
            self.progress.advance(item.fraction)
        if self.maps.were_deleted:
            self.stop()

    def show_outcome(self, outcome: Outcome) -> None:
        if outcome.last is None or (posterior := outcome.last.posterior) is None:
            self.status.say("Stopped before the first sample.")
            return
        self.show_progress(outcome.last)
        run = self._run
        assert run is not None
        if not posterior.converged:
            run.doubts.append(Doubt(f"Not converged: {posterior.shortfall}.", "not-converged"))
        run.posterior = posterior
        ending = "Stopped" if outcome.stopped else "Done"
        run.status = f"{ending}, with {counted(posterior.count, 'sample')}."
        self._runs.append(run)
        self._report(run)
        if not self.maps.were_deleted:
            self._show_map()

    def _turn_to(self, run: _Sampled, *, hide_others: bool) -> None:
        self._run, layers = run, run.layers.setdefault(run.focus, MapLayers())
        self.maps.turn_to(run.target.focused(run.focus), layers, hide_others=hide_others)
        self.doubts.names = run.target.whole.channel_names
        with self.channel.changed.blocked():
            self.channel.reset_choices()
            if run.focus is not None:
                self.channel.value = run.focus

    def _report(self, run: _Sampled) -> None:
        """Offer what can be asked of a run that has ended, and change no layer."""
        assert run.posterior is not None
        self.status.say(run.status)
        self.status.tooltip = summarise(recipe) if (recipe := recipe_behind(run.posterior)) else ""
        self.doubts.say("")
        for doubt in run.doubts:
            if not self.source.doubts.has(doubt):
                self.show_doubt(doubt)
        self.whole = run.posterior if run.names else None
        if (own := run.on_show(run.posterior)) and not self.maps.were_deleted:
            self.maps.finish(own, tuple(run.doubts))
            self._offer(own)
            self.colocalisation.offer(run.names)

    def _follow_channel(self) -> None:
        run = self._run
        if run and run.posterior and (own := channel_of(run.posterior, self.channel.value)):
            run.focus = self.channel.value
            self._turn_to(run, hide_others=True)
            self.maps.grow(own)
            self._report(run)
            self._show_map()

    def _follow_image_soon(self) -> None:
        self._soon.start(0)

    def _follow_image(self) -> None:
        """Error bars belong to their image, and come back when it is chosen."""
        layers = self.source.layers if self.source.found else []
        if self.runner.is_running or (self._run and self._run.target.source in layers):
            return
        self._runs = [run for run in self._runs if run.is_open]
        if own := [run for run in self._runs if run.target.source in layers]:
            self._turn_to(own[-1], hide_others=False)
            self._report(own[-1])
        elif self._run is not None:
            self._run = None
            self.maps.withdraw()
            self.status.say("")
            self.doubts.say("")
            self._offer(None)

    def _target(self, *, show_error: bool = False) -> Target:
        _ = self.source.layer  # that there is none is a fault of this dock's own field
        deconvolve = self.in_words.deconvolve()
        try:
            return deconvolve.target()
        except InputError as error:
            if show_error:
                deconvolve.show_error(error)
            raise InputError(f"In the dock {deconvolve.title}: {in_plain_words(error)}") from None

    def _borrowed_in_words(self) -> str:
        deconvolve = self.in_words.deconvolve()
        self._target()
        target = deconvolve.target()
        number = target.focus if len(target.channels) == 1 else None
        recipe = deconvolve.recipe()
        if number is not None and len(recipe.channels) > 1:
            recipe = recipe.replace(channels=recipe.channels[number : number + 1])
        which = "" if number is None else f" for {deconvolve.psf.table.names[number]}"
        return f"As in {deconvolve.title}{which}. {asked_in_words(recipe)}"

    def _level(self) -> float:
        percent = parse_number(self.level.value, "The interval", "level")
        if percent is None or not 1 <= percent < 100:
            raise InputError("Give the interval in per cent, from 1 to below 100.", "level")
        return percent / 100

    def _finding(self) -> Finding:
        if self.posterior is None:
            raise InputError("There are no error bars yet. Press Run.")
        drawing = Drawing(self.viewer, self.maps.mean.layer, self.maps.overlay)
        return Finding(self.posterior, drawing, self._level(), self.whole)

    def _show_map(self) -> None:
        def show() -> None:
            text = self.threshold.value if is_chance else ""
            self.maps.show_choice(self._level(), parse_number(text, "The brightness", "threshold"))

        is_chance = self.maps.choice.value == CHANCE
        self._threshold_field.native.setHidden(not is_chance)
        if self.posterior is not None:
            self.attempt(show, keep=True)

    def _follow_level(self) -> None:
        self._show_map()
        self.profile.refresh()
        self.totals.refresh()
        self.colocalisation.refresh()

    def _offer(self, posterior: Posterior | None) -> None:
        self.posterior, self.whole = posterior, self.whole if posterior else None
        self._answers.enabled = posterior is not None
        self._channel_field.native.setHidden(
            not (self.whole and self._run and self._run.focus is not None)
        )
        self._colocalisation_fold.native.setHidden(self.whole is None)
        self.totals.forget()
        self.profile.refresh()
        self._threshold_field.native.setHidden(self.maps.choice.value != CHANCE)
        with self.part.changed.blocked():
            self.part.reset_choices()
        self._part_field.native.setHidden(len(self.part.choices) < 2)
        self._plot_traces()

    def _parts(self, _: object) -> list[tuple[str, int]]:
        parts = self.posterior.parts if self.posterior else ()
        return [(part.name, number) for number, part in enumerate(parts)]

    def _plot_traces(self) -> None:
        if self.posterior is None:
            self.traces.erase()
        else:
            self.traces.draw(traces_plot(self.posterior.parts[self.part.value].traces.values()))

    def _follow_model(self) -> None:
        for name, form in self.forms.items():
            form.native.setHidden(name != self.model.value)
        self._advice.say((MODELS[self.model.value].__doc__ or "").partition("\n")[0])
        self._show_changes()

    def _show_changes(self) -> None:
        def reset() -> None:
            form.reset()
            self.seed.value = 0

        form = self.forms[self.model.value]
        words = form.changes() + ([f"Seed: {self.seed.value}"] if self.seed.value else [])
        self.settings_fold.changes.say(", ".join(words), reset)
