"""The dock "Deconvolve"."""

import time
from collections.abc import Generator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import napari
import numpy as np

from napari_sparse_deconv.estimators.method import Method
from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.export.text import summarise
from napari_sparse_deconv.image.doubts import Doubt, record_warnings
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.live.watch import RunReport, WatchedRun
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.plots.convergence import ConvergencePlot
from napari_sparse_deconv.refinement.fit import FittingPsf
from napari_sparse_deconv.widgets.common.canvas import Plot
from napari_sparse_deconv.widgets.common.dock import Dock
from napari_sparse_deconv.widgets.common.forms import Fold, Sentence, listen
from napari_sparse_deconv.widgets.common.worker import Outcome, Task
from napari_sparse_deconv.widgets.deconvolve.finished import Finished
from napari_sparse_deconv.widgets.deconvolve.preview import PreviewPanel
from napari_sparse_deconv.widgets.deconvolve.psf_panel import PsfPanel
from napari_sparse_deconv.widgets.deconvolve.recipe_panel import RecipePanel, remember, remembered
from napari_sparse_deconv.widgets.deconvolve.result_layers import ResultLayers
from napari_sparse_deconv.widgets.deconvolve.result_panel import ResultPanel
from napari_sparse_deconv.widgets.deconvolve.settings import RunSettings
from napari_sparse_deconv.widgets.deconvolve.sparse_panel import SparsePanel
from napari_sparse_deconv.widgets.deconvolve.sweep import SweepPanel
from napari_sparse_deconv.widgets.deconvolve.target import Target, planned, with_psfs
from napari_sparse_deconv.widgets.inputs.image import ImageInput
from napari_sparse_deconv.widgets.inputs.method import MethodInput
from napari_sparse_deconv.widgets.inputs.psf import PsfInput

_SECONDS_BETWEEN_PLOTS = 0.7
RESULT = "Result: save, compare, copy"


class DeconvolveDock(Dock):
    title: ClassVar[str] = "Deconvolve"
    help_page: ClassVar[str] = "first-deconvolution.md"

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.source = ImageInput(self.viewer)
        self.psf = PsfInput(self.viewer, self.source)
        self.psf_view = PsfPanel(self, self.target)
        self.method = MethodInput()
        self.settings = RunSettings(self.source, self.method)
        self.overrides = self.settings.overrides
        self.report = Sentence()
        self.plot = Plot(self.viewer)
        self.sparse = SparsePanel(self.viewer, self._rerun)
        self.preview = PreviewPanel(self, self.focused)
        self.sweep = SweepPanel(self, self.preview, self.focused, self._adopt)
        self.result = ResultPanel(self, self.target)
        self.recipes = RecipePanel(self, self.recipe, self.use_recipe)
        self.folds = {
            RESULT: Fold(RESULT, self.result),
            "Preview and sweep": Fold("Preview and sweep", self.preview, self.sweep),
            "Recipe": Fold("Recipe", self.recipes),
        }
        result, preview, recipes = self.folds.values()
        self.body.extend([self.source, self.psf, self.psf_view, self.method, self.controls])
        self.body.extend([self.sparse, result, self.report, self.psf_view.exposure, self.plot])
        self.body.extend([preview, self.settings, self.source.fold(), recipes])
        self._latest: tuple[ResultLayers, Target] | None = None
        self._running: _Running | None = None
        self._notes = self.source.notes
        listen(self.viewer.layers.events.removed, self._forget_deleted)
        self.source.changed.connect(self._follow_image)
        self.psf.changed.connect(self._follow_psf)
        self.method.changed.connect(self.preview.follow_settings)
        self.settings.changed.connect(self.preview.follow_settings)
        self.runner.ended.connect(self._let_go)
        self._follow_image()
        if (earlier := remembered()) is not None:
            self.method.use(earlier.method)
            if earlier.psf is not None:
                self.psf.offer(earlier.psf)

    def job(self) -> Job:
        """The chosen channel, with the settings that the form shows."""
        return self.focused().plan()

    def recipe(self) -> Recipe:
        """The form, for other images. What came from this image's file is left to theirs."""
        nothing = Image(np.zeros((1, 1)))
        whole = nothing if self.source.found is None else self.source.whole()
        # Transmitted light is passed on by itself, in whichever channel a file has it.
        ticks = [
            tick or whole.optics.of_channel(number).modality == "transmitted"
            for number, tick in enumerate(self.psf.ticks)
        ]
        psfs = self.psf.psfs(may_be_blank=True)
        entries = with_psfs(self.settings.recipe(), psfs, ticks, nothing).channels
        is_one = all(entry == entries[0] for entry in entries)
        return Recipe(spacing=self.source.typed_spacing, channels=entries[: 1 if is_one else None])

    def use_recipe(self, recipe: Recipe) -> None:
        """Show a recipe. Its voxel size serves only where the image has none."""
        entries = tuple(self.psf.of_own_channels(recipe.channels))
        for axis, side in recipe.spacing.items():
            if not self.source.sides[axis].value:
                self.source.sides[axis].value = str(side)
        self.psf.fill([entry.psf for entry in entries], [entry.restore for entry in entries])
        self.settings.use(entries)
        self.preview.follow_settings()

    def task(self) -> Task:
        self.target()  # a fault in the form should come before anything is changed
        self.put_away()
        self.source.mend()
        target = self.target()
        self.sparse.forget()
        self._latest = ResultLayers(self.viewer, target), target
        return self._task_into(*self._latest)

    def show_progress(self, item: RunReport) -> None:
        self.status.say(self.doubts.named(item.activity))
        if (running := self._running) is None:
            return
        if running.layers.was_deleted:
            self.stop()
        if (status := item.status) is not None:
            self.progress.advance(status.fraction, status.activity)
        if isinstance(status, FittingPsf) and status.psf is not None:
            self.psf_view.show_fitting(status.psf)
        if (step := item.step) is None or step is running.shown:
            return
        self._show_step(running, item, step)
        self.progress.advance(step.fraction())
        if len(item.history) > 1 and time.monotonic() > running.plot_due:
            running.plot_due = time.monotonic() + _SECONDS_BETWEEN_PLOTS
            self._draw(item)

    def show_outcome(self, outcome: Outcome) -> None:
        running, report = self._running, outcome.last
        if running is None or report is None or (step := report.step) is None:
            self.status.say("Stopped before the first iteration.")
            return
        self._show_step(running, report, step, is_last=True)
        if len(report.history) > 1:
            self._draw(report)
        doubts = (*running.doubts, *([_stopped_at(step)] if outcome.stopped else []))
        running.layers.finish(
            running.run.job.recipe, step.recipe, doubts, was_stopped=outcome.stopped
        )
        ending = "Stopped." if outcome.stopped else "Done."
        self.status.say(f"{ending} {_points_in_words(step, report.data, running.target)}".strip())
        self.report.say(summarise(step.recipe, running.target.whole.channel_names))
        self.psf_view.show_recipe(step.recipe, running.names, is_current=running.is_current)
        if layers := running.layers.shown:
            self.result.offer(
                Finished(
                    running.target,
                    running.run,
                    step.recipe,
                    report.data,
                    outcome.stopped,
                    layers,
                    doubts,
                )
            )
            self.folds[RESULT].unfold()
            self.bring_into_view(self.result.save_button)

    def put_away(self) -> None:
        self.preview.switch.value = False
        self.sweep.discard()
        self.result.offer(None)
        if self.native.parent() is None:
            self.psf_view.switch.value = False

    def _task_into(self, layers: ResultLayers, target: Target) -> Task:
        self.put_away()
        self._clear_report()
        self.doubts.names = target.whole.channel_names
        running = self._running = _Running(target, layers, self.psf.table.names)
        keep_iterates = self.result.keep_iterates.value

        def reports() -> Generator[RunReport, None, None]:
            with record_warnings(running.doubts):
                running.run = WatchedRun(target.plan(), keep_iterates=keep_iterates)
                entries = [entry for entry in running.run.job.recipe.channels if entry.restore]
                for report in running.run.reports():
                    if report.step is not None and entries:
                        remember(entries[0])
                        entries = []
                    yield report

        return reports

    def _show_step(
        self, running: "_Running", report: RunReport, step: Step, *, is_last: bool = False
    ) -> None:
        running.shown, target = step, running.target
        running.layers.show(report, is_last=is_last)
        if (number := target.focus) is not None:
            if number not in report.limits:
                return
            step = replace(
                step,
                canvas=target.cut(report.data, number),
                region=(0,) * len(running.focus.image.axes),
                recipe=step.recipe.replace(channels=step.recipe.channels[number : number + 1]),
                curve=report.curves.get(number),
            )
        self.sparse.show_step(step, running.focus, running.focus_layer)

    def _clear_report(self) -> None:
        self.plot.erase()
        self.psf_view.exposure.erase()
        self.report.say("")

    def _forget_deleted(self) -> None:
        """What is said of a run goes with the last of its layers."""
        if self._latest is None or self.runner.is_running:
            return
        layers, target = self._latest
        if not layers.shown and not any(layer in self.viewer.layers for layer in target.layers):
            self._latest = None
            self.sparse.forget()
            self._clear_report()
            self.status.say("")
            self.doubts.say("")
            self.folds[RESULT].fold()

    def _let_go(self, _: Outcome) -> None:
        self._running = None  # and with it the solver's memory

    def _rerun(self, method: Method) -> None:
        """Restore the last run's image again, into the same layers."""
        assert self._latest is not None
        layers, target = self._latest
        layers.begin_again()
        channels = range(target.whole.channel_count) if target.focus is None else [target.focus]
        plan = partial(target.plan, methods=dict.fromkeys(channels, method))
        self.attempt(lambda: self.start(self._task_into(layers, replace(target, plan=plan))))

    def _draw(self, progress: RunReport) -> None:
        if self.plot.canvas is None:
            self._convergence = ConvergencePlot()
            self.plot.draw(self._convergence.figure)
        self._convergence.show(progress.history)
        self.plot.redraw()

    def target(self) -> Target:
        """What Run would restore."""
        image, layers = self.psf.with_optics(self.source.whole()), self.source.layers
        if not any(ticks := self.psf.ticks):
            raise InputError("Tick at least one channel to restore.", "channel")
        recipe = partial(with_psfs, self.settings.recipe(), self.psf.psfs(), ticks, image)
        plan = partial(planned, image, recipe)
        if self.source.has_typed_spacing:
            plan = partial(plan, spacing=image.spacing)
        channels, focus = tuple(n for n, tick in enumerate(ticks) if tick), None
        if len(layers) > 1 or not all(ticks):
            chosen = layers.index(self.source.layer)
            focus = chosen if ticks[chosen] else ticks.index(True)
        return Target(tuple(layers), image, plan, self.psf.path, channels, focus)

    def focused(self) -> Target:
        """The chosen channel alone."""
        return self.target().focused()

    def _adopt(self, entry: ChannelRecipe) -> None:
        self.method.use(entry.method)
        self.overrides.fill({"iterations": entry.iterations})

    def _follow_psf(self) -> None:
        if self._running is not None:
            self._running.is_current = False
        self.psf_view.follow_form()
        self.preview.follow_settings()

    def _follow_image(self) -> None:
        is_same, self._notes = self._notes is self.source.notes, self.source.notes
        if not is_same:
            self.clear_faults()
            if self._running is not None:
                self._running.is_current = False
        self.psf_view.follow_form(keep=is_same)
        self.preview.follow_image()


class _Running:
    """A run on its way into its layers."""

    run: WatchedRun  # set by the worker, which plans the job

    def __init__(self, target: Target, layers: ResultLayers, names: Sequence[str]) -> None:
        self.target, self.layers, self.names = target, layers, names
        self.focus, self.focus_layer = target.focused().overlay, target.focused().source
        self.doubts: list[Doubt] = list(target.whole.doubts)
        self.shown: Step | None = None
        self.plot_due = 0.0
        self.is_current = True  # the form still shows the image and the PSF that it began with


def _stopped_at(step: Step) -> Doubt:
    rest = " The parts after it are empty." if step.part + 1 < step.parts else ""
    return Doubt(f"The run was stopped early, at {step.activity.lower()}.{rest}", "stopped")


def _points_in_words(step: Step, data: Any, target: Target) -> str:
    """How many points a sparse method found, where counting them is quick."""
    counts = [
        f"{np.count_nonzero(target.cut(data, number)):,}"
        for number, entry in enumerate(step.recipe.channels)
        if entry.restore and entry.method.specimen == "sparse" and isinstance(data, np.ndarray)
    ]
    return f"Points found (non-zero voxels): {'; '.join(counts)}." if counts else ""
