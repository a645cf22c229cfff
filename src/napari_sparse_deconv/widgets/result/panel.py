"""What can be done with a finished result: check it, compare it, save it, repeat it."""

import html
from collections.abc import Callable, Generator
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, Container
from napari.utils.notifications import show_info
from qtpy.QtWidgets import QApplication

from napari_sparse_deconv.export.script import Call, call_for
from napari_sparse_deconv.export.text import methods_paragraph, resolution_in_words
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.io.outputs import protect_inputs
from napari_sparse_deconv.io.write import SIXTEEN_BITS, TITLES, write_image
from napari_sparse_deconv.live.contrast import contrast_for
from napari_sparse_deconv.widgets.common.channels import name_of
from napari_sparse_deconv.widgets.common.dock import Dock
from napari_sparse_deconv.widgets.common.forms import (
    Field,
    Sentence,
    ask_to_save,
    button,
    column,
    listen,
    row,
)
from napari_sparse_deconv.widgets.common.layers import (
    METADATA_KEY,
    as_aid,
    remove_layers,
    slider_position,
)
from napari_sparse_deconv.widgets.common.live_layer import LiveLayer
from napari_sparse_deconv.widgets.common.worker import Outcome
from napari_sparse_deconv.widgets.deconvolve.target import Target
from napari_sparse_deconv.widgets.result.compare import ComparePanel
from napari_sparse_deconv.widgets.result.details import ResultDetails
from napari_sparse_deconv.widgets.result.finished import Finished
from napari_sparse_deconv.widgets.result.profile import ProfilePanel
from napari_sparse_deconv.widgets.result.sections import SectionsWindow

_RESIDUAL_RANGE = 4.0  # noise deviations


class ResultPanel(Container):
    """The main buttons. `more` has the rest, for a fold."""

    def __init__(self, dock: Dock, target: Callable[[], Target]) -> None:
        self.compare = ComparePanel(dock.viewer)
        self.residuals = CheckBox(name="residuals")
        self.keep_iterates = CheckBox(name="keep_iterates")
        self.sixteen_bits = CheckBox(name="sixteen_bits")
        self.save_button = button(
            "Save result…",
            "Save all channels as one file, with the voxel size and the recipe.",
            self._ask_for_file,
        )
        self.methods_button = button(
            "Copy methods text", "For a paper: the settings, with sources.", self._copy_paragraph
        )
        whose = "that gives the result again (before a run: that does what Run would)."
        self.python_button = button(
            "Copy Python", f"A script {whose}", lambda: self._copy_call(Call.python)
        )
        self.command_button = button(
            "Copy command", f"A command line {whose}", lambda: self._copy_call(Call.command_line)
        )
        self.sections_button = button(
            "xy, xz, yz views", "Raw and restored, cut through one point.", self.show_sections
        )
        self.sections: SectionsWindow | None = None
        self.status, self.saved = Sentence(), Sentence()
        self.heading, self.details = Sentence(), ResultDetails(dock.viewer)
        self.heading.tooltip = (
            "The finest period at which the raw image holds more than noise. More light improves "
            "it, and sharpening does not. Finer detail in the result comes from the prior."
        )
        self.profile = ProfilePanel(dock.viewer)
        self.buttons = row(self.save_button, self.sections_button, self.profile.draw_button)
        self._needing_result = column(
            Field(
                "residuals",
                "Show residuals",
                self.residuals,
                "The image minus the result blurred again, in noise deviations. It should look "
                "like plain noise; red or blue shapes are where the result does not fit.",
            ),
            Field("sixteen_bits", "Save as 16-bit", self.sixteen_bits, SIXTEEN_BITS),
            self.methods_button,
        )
        keep = Field(
            "keep_iterates",
            "Keep iterates",
            self.keep_iterates,
            "Put the next run's earlier iterates on a slider, as many as fit in 512 MB.",
        )
        copying = row(self.python_button, self.command_button)
        self.more = column(self._needing_result, keep, copying, self.status, self.details)
        super().__init__(
            widgets=[self.heading, self.buttons, self.saved, self.compare, self.profile],
            labels=False,
        )
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(4)
        self._dock, self._target = dock, target
        self.runner = dock.side_runner(lambda _: None, self._show_outcome)
        self.finished: Finished | None = None
        self._maps: list[LiveLayer] = []
        self._iterates: LiveLayer | None = None
        self._then: Callable[[Any], object] = lambda _: None
        self.offer(None)
        self.residuals.changed.connect(self._show_residuals)
        listen(dock.viewer.dims.events.point, self._name_iterate)

    def offer(self, finished: Finished | None) -> None:
        """Act on this result from now on, or on none."""
        self.residuals.value, self.finished = False, finished
        for part in (self.buttons, self.compare, self._needing_result):
            part.enabled = finished is not None
        self.heading.say(_heading(finished) if finished else "")
        self.profile.offer(finished)
        self.details.show_result(finished)
        self.status.say("")
        self.saved.say("")
        iterates, self._iterates = self._iterates, None
        if iterates is not None:
            iterates.remove()
        self.compare.offer(finished)
        sections, self.sections = self.sections, None
        if sections is not None:
            sections.discard()
        if finished is None:
            return
        self.sections_button.enabled = finished.target.whole.volume_shape[0] > 1
        self._show_iterates(finished)
        if finished.was_stopped and not finished.run.is_checked and not self.runner.is_running:
            self._start(partial(_check, finished), self._take_checked)

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        if (finished := self.finished) is None:
            raise InputError("There is no result to save. Press Run first.")
        origin = finished.target.origin
        protect_inputs([path], [origin.path if origin else None, finished.target.psf_path])

        image, dtype = finished.image(), "uint16" if self.sixteen_bits.value else None

        def write() -> None:
            write_image(path, image, finished.recipe, overwrite=overwrite, dtype=dtype)

        def confirm(_: None) -> None:
            self.saved.say(f"Saved {path}")
            show_info(f"Saved {html.escape(path.name)}")

        self.saved.say("Saving…")
        self._start(write, confirm)

    def show_sections(self) -> None:
        assert self.finished is not None
        if self.sections is None:
            self.sections = SectionsWindow(self._dock, self.finished)
        self.sections.open_window()

    def _take_checked(self, checked: Finished) -> None:
        for layer in checked.layers.values():
            layer.metadata[METADATA_KEY]["doubts"] = checked.doubts
        for doubt in checked.doubts if checked is self.finished else ():
            self._dock.show_doubt(doubt)

    def _ask_for_file(self) -> None:
        assert self.finished is not None
        origin = self.finished.target.origin
        name = name_of(self.finished.target.layers).replace("/", "_") + "_restored.ome.tif"
        suggestion = origin.path.parent / name if origin else name
        if chosen := ask_to_save(self, str(suggestion), TITLES):
            self._dock.attempt(lambda: self.save(chosen[0], overwrite=chosen[1]), keep=True)

    def _copy_paragraph(self) -> None:
        assert self.finished is not None
        self._copy(methods_paragraph(self.finished.recipe))

    def _copy_call(self, as_text: Callable[[Call], str]) -> None:
        def start() -> None:
            finished = self.finished
            target = self._target() if finished is None else finished.target
            origin = target.origin

            def text() -> str:
                job = target.plan() if finished is None else finished.job()
                return as_text(call_for(job, origin, target.psf_path))

            self._start(text, self._copy)

        self._dock.attempt(start, keep=True)

    def _copy(self, text: str) -> None:
        QApplication.clipboard().setText(text)
        self.status.say(f"Copied:\n{text.strip()}")

    def _start(self, work: Callable[[], Any], then: Callable[[Any], object]) -> None:
        def task() -> Generator[Any, None, None]:
            yield work()

        self._then, self.enabled, self.more.enabled = then, False, False
        self.runner.start(task)

    def _show_outcome(self, outcome: Outcome) -> None:
        self.enabled = self.more.enabled = True
        for part in (self.buttons, self.compare, self._needing_result):
            part.enabled = self.finished is not None
        if outcome.error is None:
            self._then(outcome.last)
        else:
            self.status.say("")
            self.saved.say("")
            self._dock.show_error(outcome.error)

    def _show_residuals(self) -> None:
        maps, self._maps = self._maps, []
        remove_layers(self._dock.viewer, (shown.layer for shown in maps))
        if self.finished is None or not self.residuals.value:
            return
        look = {"colormap": "coolwarm", "blending": "translucent"}
        for channel, (region, residuals) in self.finished.run.residuals.items():
            overlay, residuals = self.finished.target.placed(region, residuals)
            name = f"Residuals {channel}" if len(self.finished.run.residuals) > 1 else "Residuals"
            shown = LiveLayer(self._dock.viewer, name, **as_aid(overlay.settings) | look)
            shown.show(overlay.arrange(residuals), (-_RESIDUAL_RANGE, _RESIDUAL_RANGE))
            self._maps.append(shown)

    def _show_iterates(self, finished: Finished) -> None:
        if (iterates := finished.run.iterates) is None:
            return
        if not iterates.numbers:
            self._dock.show_doubt("The image is too large to keep its earlier iterates.")
            return
        viewer = self._dock.viewer
        overlay, stack = finished.target.placed(finished.run.last_region, iterates.stack)
        overlay = overlay.with_slider("iterate")
        settings = as_aid(overlay.settings) | {"blending": "translucent"}
        self._iterates = LiveLayer(viewer, "Iterates", **settings)
        self._iterates.show(overlay.arrange(stack), contrast_for(stack[-1]))
        viewer.dims.set_point(viewer.dims.ndim - len(overlay.axes), len(iterates.numbers) - 1)
        self._iterates.slide_into_view()
        self._name_iterate()

    def _name_iterate(self) -> None:
        shown = self._iterates
        if self.finished and self.finished.run.iterates and shown and not shown.was_deleted:
            at = slider_position(self._dock.viewer, shown.layer) if shown.layer is not None else 0
            self.status.say(f"On the slider: iteration {self.finished.run.iterates.numbers[at]}")


def _heading(finished: Finished) -> str:
    recipe = finished.recipe
    stated = (resolution_in_words(entry, recipe.spacing) for entry in recipe.channels)
    each = zip(finished.names, stated, strict=True)
    lines = [f"{name}: " * (len(finished.names) > 1) + words for name, words in each if words]
    heading = f"Result for {name_of(finished.target.layers)}"
    return "\n".join([f"{heading}. Its data resolve:", *lines]) if lines else heading


def _check(finished: Finished) -> Finished:
    with capture_warnings():  # by the time they are found, another image may be on show
        finished.check()
    return finished
