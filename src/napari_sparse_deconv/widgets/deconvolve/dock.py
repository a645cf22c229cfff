"""The dock "Deconvolve"."""

import time
from collections.abc import Generator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import napari
import numpy as np
from qtpy.QtCore import QTimer

from napari_sparse_deconv.estimators.method import Method
from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.image.doubts import Doubt, record_warnings
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.live.watch import RunReport, WatchedRun
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.refinement.fit import FittingPsf
from napari_sparse_deconv.widgets.common.channels import show_image
from napari_sparse_deconv.widgets.common.dock import Dock
from napari_sparse_deconv.widgets.common.forms import Fold, listen
from napari_sparse_deconv.widgets.common.worker import Outcome, Task
from napari_sparse_deconv.widgets.deconvolve.microscope_buttons import microscope_buttons
from napari_sparse_deconv.widgets.deconvolve.patches import Patches
from napari_sparse_deconv.widgets.deconvolve.preview import PreviewPanel
from napari_sparse_deconv.widgets.deconvolve.psf_panel import PsfPanel
from napari_sparse_deconv.widgets.deconvolve.recipe_panel import RecipePanel, remember, remembered
from napari_sparse_deconv.widgets.deconvolve.region import in_view
from napari_sparse_deconv.widgets.deconvolve.settings import RunSettings
from napari_sparse_deconv.widgets.deconvolve.sweep import SweepPanel
from napari_sparse_deconv.widgets.deconvolve.target import Target, planned, with_psfs
from napari_sparse_deconv.widgets.inputs.image import ImageInput
from napari_sparse_deconv.widgets.inputs.method import MethodInput
from napari_sparse_deconv.widgets.inputs.psf import PsfInput
from napari_sparse_deconv.widgets.result.finished import Finished
from napari_sparse_deconv.widgets.result.layers import ResultLayers
from napari_sparse_deconv.widgets.result.panel import ResultPanel
from napari_sparse_deconv.widgets.result.running import Running
from napari_sparse_deconv.widgets.result.sparse_panel import SparsePanel

_SECONDS_BETWEEN_PLOTS = 0.7
_FIRST_LOOK_VOXELS = 2**20
RESULT, SWEEP, PSF = "More on the result", "Preview region and sweep", "PSF and sampling"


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
        self.sparse = SparsePanel(self.viewer, self._rerun)
        self.preview = PreviewPanel(self, self.target, lambda: self.result.finished)
        self.first_look = Patches(self.viewer, "First look")
        self.sweep = SweepPanel(self, self.preview, self.focused, self._adopt)
        self.result = ResultPanel(self, self.target)
        self.recipes = RecipePanel(self, self.recipe, self.use_recipe)
        self.report, self.plot = self.result.details.report, self.result.details.plot
        self.folds = {
            RESULT: Fold(RESULT, self.result.more),
            SWEEP: Fold(SWEEP, self.preview.region, self.sweep),
            PSF: Fold(PSF, self.psf_view),
            "Recipe": Fold(
                "Recipe", self.recipes, microscope_buttons(self, self.psf, self._settings)
            ),
        }
        result, sweep, psf, recipes = self.folds.values()
        self.buttons.insert(0, self.preview.switch)
        self.controls.remove(self.doubts)  # they must not push the result's buttons out of sight
        self.body.extend([self.source, self.psf, self.method, self.controls, self.preview])
        self.body.extend([self.result, self.doubts, self.sparse, result, self.settings])
        self.body.extend([psf, sweep, self.source.fold(), recipes])
        self._results: list[Running] = []  # those that have ended, the last looked at last
        self._running: Running | None = None
        self._on_show: Running | None = None
        self._shown_notes = self.source.notes
        self._soon = QTimer(self.native, singleShot=True)
        self._soon.timeout.connect(self._follow_selection)
        self._is_removing = False
        listen(self.viewer.layers.events.removing, self._notice_removing)
        listen(self.viewer.layers.events.removed, self._forget_deleted)
        listen(self.viewer.layers.selection.events.active, self._follow_selection)
        self.source.changed.connect(self._follow_image)
        self.psf.changed.connect(self._follow_psf)
        self.method.sharpness.changed.connect(self._preview_after_run)
        self.method.changed.connect(self.preview.follow_settings)
        self.settings.changed.connect(self.preview.follow_settings)
        self.settings.changed.connect(self._follow_settings)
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
        entries = with_psfs(self._settings(), psfs, ticks, nothing).channels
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
        if len(missing := self.psf.missing()) > 1:
            raise InputError(_needed(missing))
        self.target()  # a fault in the form should come before anything is changed
        self.put_away()
        self.source.mend()
        show_image(self.viewer, self.source.layers)
        target, notes = self.target(), self.source.notes
        layers = ResultLayers(self.viewer, target, lambda: self.source.notes is notes)
        return self._task_into(layers, target)

    def show_doubt(self, message: str) -> None:
        if not self.source.doubts.has(message):
            super().show_doubt(message)

    def show_run_doubt(self, message: str) -> None:
        if self._on_show is self._running:
            self.show_doubt(message)

    def show_error(self, error: Exception, *, reveal: bool = True) -> None:
        failed = None if self.runner.is_running else self._running
        if failed and not failed.layers.is_chosen() and failed.target.source in self.viewer.layers:
            self.source.choice.value = failed.target.source  # the fault is that image's
        super().show_error(error, reveal=reveal)

    def show_progress(self, item: RunReport) -> None:
        if (running := self._running) is None:
            return
        is_on_show = running is self._on_show
        whose = "" if is_on_show else f"Restoring {running.name}. "
        self.status.say(whose + (self.doubts.named(item.activity) if is_on_show else item.activity))
        if running.layers.was_deleted:
            self.stop()
        if (status := item.status) is not None:
            self.progress.advance(status.fraction, status.activity)
        if is_on_show and isinstance(status, FittingPsf) and status.psf is not None:
            self.psf_view.show_fitting(status.psf)
        step = None if item.step is running.shown else item.step
        if step is not None:
            self._show_step(running, item, step)
        if running.layers.is_chosen():
            self.first_look.show(running.target, item.looks)
        if step is None:
            return
        self.progress.advance(step.fraction())
        details = self.result.details
        if is_on_show and details.native.isVisible() and time.monotonic() > running.plot_due:
            running.plot_due = time.monotonic() + _SECONDS_BETWEEN_PLOTS
            details.show_history(item.history)

    def show_outcome(self, outcome: Outcome) -> None:
        running, report = self._running, outcome.last
        if running is None or report is None or (step := report.step) is None:
            self.status.say("Stopped before the first iteration.")
            return
        self._show_step(running, report, step, is_last=True)
        running.shown = None  # it holds the solver
        doubts = (*running.doubts, *([_stopped_at(step)] if outcome.stopped else []))
        running.layers.finish(
            running.run.job.recipe, step.recipe, doubts, was_stopped=outcome.stopped
        )
        ending = "Stopped." if outcome.stopped else "Done."
        self.status.say(f"{ending[:-1]} with {running.name}.")
        if not (layers := running.layers.shown):
            return
        running.finished = Finished(
            running.target,
            running.run,
            step.recipe,
            report.data,
            outcome.stopped,
            layers,
            doubts,
            running.names,
            report.history,
            f"{ending} {_points_in_words(step, report.data, running.target)}".strip(),
        )
        for earlier in self._results:  # plans hold kernels, so an image keeps only its latest
            if earlier.target.layers == running.target.layers:
                earlier.run.plans = {}
        self._results.append(running)
        if running is self._on_show:
            self._show_result(running)

    def put_away(self) -> None:
        self.preview.switch.value = False
        self.sweep.discard()
        self.first_look.remove()
        self.result.offer(None)
        if self.native.parent() is None:
            self.psf_view.switch.value = False

    def _task_into(self, layers: ResultLayers, target: Target) -> Task:
        self.put_away()
        self._results = [each for each in self._results if each.layers is not layers]
        same = [each.run for each in self._results if each.target.is_same_image(target)]
        regions = in_view(self.viewer, target, _FIRST_LOOK_VOXELS)
        for earlier in self._results:  # only one run's iterates may take up memory
            earlier.run.iterates = None
        running = self._on_show = self._running = Running(target, layers, self.psf.table.names)
        self.sparse.forget()
        self.doubts.names = target.whole.channel_names
        keep_iterates = self.result.keep_iterates.value

        def reports() -> Generator[RunReport, None, None]:
            with record_warnings(running.doubts):
                running.run = WatchedRun(
                    target.plan(),
                    keep_iterates=keep_iterates,
                    in_view=regions,
                    earlier=same[-1] if same else None,
                )
                entries = [entry for entry in running.run.job.recipe.channels if entry.restore]
                for report in running.run.reports():
                    if report.step is not None and entries:
                        remember(entries[0])
                        entries = []
                    yield report

        return reports

    def _show_step(
        self, running: Running, report: RunReport, step: Step, *, is_last: bool = False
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
        if all(entry.method.specimen != "sparse" for entry in step.recipe.channels):
            return
        curve = step.curve or running.curve
        running.curve, running.focus_step = curve, replace(step, solver=None, curve=curve)
        if running is self._on_show:
            self.sparse.show_step(running.focus_step, running.focus, running.focus_layer)

    def _show_result(self, running: Running | None) -> None:
        """Say everything of this run, or of none, and nothing of any other."""
        self._on_show, finished = running, running.finished if running else None
        self.result.offer(finished)
        self.sparse.forget()
        self.doubts.say("")
        self.doubts.names = running.target.whole.channel_names if running else ()
        if running is not None:
            for doubt in finished.doubts if finished else list(running.doubts):
                self.show_doubt(doubt)
            if running.focus_step is not None:
                self.sparse.show_step(running.focus_step, running.focus, running.focus_layer)
        if not self.runner.is_running:
            self.status.say(finished.status if finished else _needed(self.psf.missing()))
        self._follow_form()

    def _follow_selection(self) -> None:
        """Show the run that is under way on the chosen image, or the selected or latest result."""
        if self._is_removing:  # napari's list must not be changed while it changes it
            return
        if self._shown_notes is not self.source.notes:
            self._shown_notes = self.source.notes
            self.preview.switch.value = False
            self.sweep.discard()
            self.first_look.remove()
            self.recipes.status.say("")
            self._show_result(None)
        active = self.viewer.layers.selection.active
        selected = [each for each in self._results if active in each.layers.shown.values()]
        self._results.sort(key=lambda each: each in selected)
        own = [each for each in self._results if each.layers.is_chosen()]
        # A result whose image was closed cannot be chosen, only selected.
        own += [each for each in selected if each.target.source not in self.viewer.layers]
        if self._running is not None and self._running.layers.is_chosen():
            own.append(self._running)
        if (wanted := own[-1] if own else None) is not self._on_show:
            self._show_result(wanted)

    def _notice_removing(self) -> None:
        self._is_removing = True

    def _forget_deleted(self) -> None:
        """What is said of a run goes with the last of its layers."""
        self._is_removing = False
        self._results = [each for each in self._results if each.layers.shown]
        self._soon.start(0)

    def _let_go(self, _: Outcome) -> None:
        self._running = None  # and with it the solver's memory
        self.first_look.remove()
        if self._on_show is not None and self._on_show.finished is None:
            ending, self._on_show = self.status.value, None
            self._follow_selection()  # an earlier result may come back
            self.status.say(ending)

    def _preview_after_run(self) -> None:
        if self.result.finished is not None:
            self.preview.switch.value = True

    def _rerun(self, method: Method) -> None:
        """Restore the image of the result on show again, into the same layers."""
        if (earlier := self._on_show) is None or self._running not in (None, earlier):
            return
        layers, target = earlier.layers, earlier.target
        layers.begin_again()
        channels = range(target.whole.channel_count) if target.focus is None else [target.focus]
        plan = partial(target.plan, methods=dict.fromkeys(channels, method))
        self.attempt(lambda: self.start(self._task_into(layers, replace(target, plan=plan))))
        if self._running is not None:
            self._running.curve = earlier.curve

    def target(self) -> Target:
        """What Run would restore."""
        image, layers = self.psf.with_optics(self.source.whole()), self.source.layers
        if not any(ticks := self.psf.ticks):
            raise InputError("Tick at least one channel to restore.", "channel")
        recipe = partial(with_psfs, self._settings(), self.psf.psfs(), ticks, image)
        plan = partial(planned, image, recipe)
        if self.source.has_typed_spacing:
            plan = partial(plan, spacing=image.spacing)
        channels, focus = tuple(n for n, tick in enumerate(ticks) if tick), None
        if len(layers) > 1 or not all(ticks):
            chosen = layers.index(self.source.layer)
            focus = chosen if ticks[chosen] else ticks.index(True)
        arrays = tuple(layer.data for layer in layers)
        return Target(tuple(layers), image, plan, self.psf.path, channels, focus, arrays=arrays)

    def focused(self) -> Target:
        """The chosen channel alone."""
        return self.target().focused()

    def _settings(self) -> Recipe:
        """A dark frame or flat field in the form replaces the saved microscope's."""
        recipe, saved = self.settings.recipe(), self.psf.frames
        entries = (
            e.replace(**{n: getattr(e, n) or v for n, v in saved.items()}) for e in recipe.channels
        )
        return recipe.replace(channels=tuple(entries))

    def _adopt(self, entry: ChannelRecipe) -> None:
        self.method.use(entry.method)
        self.overrides.fill({"iterations": entry.iterations})

    def _follow_psf(self) -> None:
        for each in filter(None, (*self._results, self._running)):
            each.is_current &= not each.layers.is_chosen()
        self._follow_form()
        self.preview.follow_settings()

    def _follow_settings(self) -> None:
        self.psf.allow_fitting(self.overrides.typed()["refine_psf"])

    def _follow_form(self) -> None:
        shown = self._on_show
        finished = shown.finished if shown else None
        self.psf_view.follow_form(
            finished.recipe if shown and finished and shown.is_current else None
        )
        if finished is None and not self.runner.is_running:
            self.fault.say("")
            self.status.say(_needed(self.psf.missing()))

    def _follow_image(self) -> None:
        if self._shown_notes is not self.source.notes:
            self.clear_faults()
            self._follow_selection()
        self._follow_settings()
        self._follow_form()
        self.preview.follow_settings()


def _needed(missing: Sequence[str]) -> str:
    return f"Still needed: {'; '.join(missing)}." if missing else ""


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
