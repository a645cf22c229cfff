"""The dock "Batch"."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import ClassVar

import napari
from magicgui.widgets import CheckBox, ComboBox, FileEdit, LineEdit, Widget
from qtpy.QtCore import QUrl
from qtpy.QtGui import QColor, QDesktopServices
from qtpy.QtWidgets import QHeaderView, QSizePolicy, QTreeWidget, QTreeWidgetItem

from napari_sparse_deconv.batch.channel_values import parse_values, with_channel_values
from napari_sparse_deconv.batch.files import list_items
from napari_sparse_deconv.batch.listing import Listed, listed
from napari_sparse_deconv.batch.overview import PAGE
from napari_sparse_deconv.batch.request import FileOutcome, Item, Request
from napari_sparse_deconv.batch.run import run_batch, tally
from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.export.microscope import saved_in_words
from napari_sparse_deconv.export.text import asked_in_words
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.io.recipe_file import read_recipe
from napari_sparse_deconv.io.write import SIXTEEN_BITS, TITLES
from napari_sparse_deconv.pipeline.job import make_job
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.pipeline.tiles.memory import parse_memory
from napari_sparse_deconv.widgets.common.dock import Dock, in_plain_words, without_python_names
from napari_sparse_deconv.widgets.common.forms import (
    DOUBT_COLOUR,
    ERROR_COLOUR,
    Field,
    Fold,
    Sentence,
    button,
    row,
)
from napari_sparse_deconv.widgets.common.worker import Outcome, Task
from napari_sparse_deconv.widgets.deconvolve.in_words import SettingsInWords
from napari_sparse_deconv.widgets.inputs.microscope import MicroscopeChoice

FROM_DOCK, FROM_RECIPE, AUTOMATIC = "As in Deconvolve", "From a recipe", "From each file's optics"
_DEFAULT_FOLDER = "restored"
_ROWS_IN_VIEW = 16


@dataclass(frozen=True)
class BatchReport:
    """A batch so far. `fraction` is of the file under way, and `step_fraction` of `activity`."""

    items: tuple[Item, ...]
    outcomes: tuple[FileOutcome, ...] = ()
    activity: str = ""
    fraction: float = 0.0
    step_fraction: float | None = None
    listings: tuple[Listed, ...] = ()
    is_started: bool = False  # whether the first file has had its turn


def progress_of(
    find: Callable[[], list[Item]], request: Request, folder: Path | None
) -> Generator[BatchReport, None, None]:
    """Without a `folder` for the results, the files are only listed."""
    progress = BatchReport(items := tuple(find()))
    for event in (
        run_batch(items, request, folder) if folder else (listed(i, request) for i in items)
    ):
        if isinstance(event, Listed):
            progress = replace(
                progress, listings=(*progress.listings, event), activity="Checking the files…"
            )
        elif isinstance(event, Item):
            progress = replace(progress, is_started=True, activity="", step_fraction=None)
        elif isinstance(event, FileOutcome):
            progress = replace(progress, outcomes=(*progress.outcomes, event), fraction=0.0)
        elif isinstance(event, Step):
            progress = replace(
                progress, activity=event.activity, fraction=event.fraction(), step_fraction=None
            )
        else:
            share = "" if event.fraction is None else f" {event.fraction:.0%}"
            progress = replace(
                progress, activity=f"{event.activity}…{share}", step_fraction=event.fraction
            )
        yield progress


class BatchDock(Dock):
    title: ClassVar[str] = "Batch"
    help_page: ClassVar[str] = "big-data.md"

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.sources = FileEdit(mode="d", name="sources")
        self.output = FileEdit(mode="d", name="output")
        self.output.line_edit.native.setPlaceholderText(f"{_DEFAULT_FOLDER}, inside it")
        self.settings = ComboBox(choices=[FROM_DOCK, FROM_RECIPE, AUTOMATIC], name="settings")
        self.recipe = FileEdit(name="recipe")
        self.format = ComboBox(choices=[(title, ending) for ending, title in TITLES.items()])
        self.uncertainty, self.overwrite = CheckBox(text=""), CheckBox(text="")
        self.sixteen_bits = CheckBox(text="")
        self.together, self.subfolders = CheckBox(text=""), CheckBox(text="")
        self.microscope = MicroscopeChoice(lambda _: None, always_shown=True)
        self.sharpness, self.background = LineEdit(name="sharpness"), LineEdit(name="background")
        self.sharpness.native.setPlaceholderText("as in 0 / 0.5 / -1")
        self.background.native.setPlaceholderText("as in 100 / 120 / 105")
        self.list_button = button(
            "Check files",
            "List each file with the optics that it would get, and restore none.",
            lambda: self.attempt(lambda: self.start(self.task(only_list=True))),
        )
        self.open_button = button("Open the result", "Or double-click its row.", self.open_result)
        self.overview_button = button(
            "Overview", "Show every file before and after, in the browser.", self._show_overview
        )
        self._afterwards = row(self.open_button, self.overview_button)
        self.buttons.insert(0, self.list_button)
        self.memory, self.scheduler = LineEdit(name="memory"), LineEdit(name="scheduler")
        self.memory.native.setPlaceholderText("a share of what is free")
        self.scheduler.native.setPlaceholderText("this computer")
        for picker in (self.sources, self.output, self.recipe):
            picker.choose_btn.text = "…"
        self._recipe_field = Field(
            "recipe", "Recipe", self.recipe, "A recipe saved in Deconvolve, or an earlier result."
        )
        self.table, self.detail = _table(), Sentence()
        self.in_words = SettingsInWords(self, self._settings_in_words)
        self.body.extend([*self._form(), self.controls, self._afterwards, self.detail])
        self.body.native.layout().insertWidget(len(self.body) - 2, self.table)
        self._afterwards.native.setHidden(True)
        self._folder: Path | None = None
        self.table.itemDoubleClicked.connect(lambda *_: self.open_result())
        self.stop_button.tooltip = "Stop. Finished files and tiles are kept for the next run."
        self._progress = BatchReport(())
        self.settings.changed.connect(self._show_settings)
        self.recipe.changed.connect(self._show_settings)
        self.microscope.choice.changed.connect(self._show_settings)
        self.table.currentItemChanged.connect(self._show_detail)
        self._show_settings()

    def task(self, *, only_list: bool = False) -> Task:
        if (sources := _chosen(self.sources)) is None or not sources.is_dir():
            raise InputError("Choose the folder that holds the images.", "sources")
        folder, ending = _chosen(self.output) or sources / _DEFAULT_FOLDER, self.format.value
        recipe, inputs = self._recipe()
        self._show_settings()
        memory = parse_memory(self.memory.value.strip() or None)
        scheduler = self.scheduler.value.strip()
        typed = {"sharpness": self.sharpness.value, "background": self.background.value}
        values = {
            n: parse_values(text, n, n.capitalize()) for n, text in typed.items() if text.strip()
        }
        recipe, microscope = (
            with_channel_values(recipe, values),
            self.microscope.choice.value or None,
        )
        request = Request(
            lambda image: make_job(
                image, recipe=recipe, memory=memory, scheduler=scheduler, microscope=microscope
            ),
            overwrite=self.overwrite.value,
            uncertainty=self.uncertainty.value,
            inputs=inputs,
            together=self.together.value,
            dtype="uint16" if self.sixteen_bits.value else None,
        )
        self._progress, self._folder = BatchReport(()), None if only_list else folder
        self.table.clear()
        self._afterwards.native.setHidden(True)
        find = partial(list_items, [sources], folder, ending, None, inputs, self.subfolders.value)
        return partial(progress_of, find, request, self._folder)

    def show_progress(self, item: BatchReport) -> None:
        before, self._progress = self._progress, item
        if not self.table.topLevelItemCount():
            self.table.addTopLevelItems([QTreeWidgetItem([i.label, "", ""]) for i in item.items])
            lines = min(len(item.items), _ROWS_IN_VIEW) + 2  # with the heading
            self.table.setFixedHeight(lines * self.table.sizeHintForRow(0) + 4)
            self.table.show()
        for number in range(len(before.listings), len(item.listings)):
            _list(self.table.topLevelItem(number), item.listings[number], self._folder is not None)
        for number in range(len(before.outcomes), len(item.outcomes)):
            _mark(self.table.topLevelItem(number), item.outcomes[number])
        if item.is_started and (done := len(item.outcomes)) < len(item.items):
            self.table.topLevelItem(done).setText(1, f"{item.fraction:.0%}")
            self.status.say(f"File {done + 1} of {len(item.items)}. {item.activity}")
        else:
            self.status.say(item.activity)
        if not item.outcomes and item.step_fraction is not None:  # a file's length is not known yet
            self.progress.advance(item.step_fraction, item.activity)
        else:
            self.progress.advance((len(item.outcomes) + item.fraction) / len(item.items))

    def show_outcome(self, outcome: Outcome) -> None:
        if (last := outcome.last) is None:
            return
        self.show_progress(last)
        troubled = [n for n, each in enumerate(last.outcomes) if each.status == "failed"]
        troubled += [n for n, each in enumerate(last.outcomes) if each.doubts]
        if self._folder is None:
            troubled = [n for n, each in enumerate(last.listings) if each.fault or each.doubts]
            self.status.say(f"{len(last.listings)} files, of which {len(troubled)} need a look.")
        elif (done := len(last.outcomes)) < len(last.items):
            self.table.topLevelItem(done).setText(1, "stopped")
            self.status.say(f"Stopped. {tally(last.outcomes)}. Run goes on from here.")
        else:
            self.status.say(f"{tally(last.outcomes)}. The results are in {self._folder}.")
        self._afterwards.native.setHidden(not last.outcomes)
        self.overview_button.enabled = not outcome.stopped
        self.table.setCurrentItem(self.table.topLevelItem(troubled[0] if troubled else 0))

    def open_result(self) -> None:
        """That of the selected row."""
        number, outcomes = (
            self.table.indexOfTopLevelItem(self.table.currentItem()),
            self._progress.outcomes,
        )
        if 0 <= number < len(outcomes) and outcomes[number].status != "failed":
            source = self.in_words.deconvolve().source
            source.open(outcomes[number].item.output)
            self.fault.say(source.field.fault.value)

    def _show_overview(self) -> None:
        if self._folder is not None:
            QDesktopServices.openUrl(QUrl.fromLocalFile(str((self._folder / PAGE).absolute())))

    def _set_running(self, running: bool) -> None:
        super()._set_running(running)
        self.list_button.enabled = not running

    def on_docked(self) -> None:
        self._show_settings()

    def _form(self) -> list[Widget]:
        tips = {
            "sources": "Every image in this folder is restored, with all its channels and scenes.",
            "output": "Where the results go. It is made if need be.",
            "settings": "The PSF and method for all files. What is left blank there is estimated "
            "for each file.",
            "subfolders": "Also restore the images in its subfolders, into subfolders of the same "
            "names.",
            "together": "Give all files one PSF, gain, strength and scale, so that their results "
            "compare. Files whose optics differ form groups of their own.",
            "sharpness": "From -2 to 2: one value for all channels, or one for each.",
            "background": "In counts: one value for all channels, or one for each.",
            "format": "OME-TIFF opens in most programs; OME-Zarr suits very large images.",
            "uncertainty": "Also save each voxel's standard deviation and 95% bounds. It takes "
            "several times as long.",
            "sixteen_bits": SIXTEEN_BITS,
            "overwrite": "Replace results that were made with other settings. Those made with "
            "these are skipped either way.",
            "memory": "The most that napari may hold, such as 8GB. Larger images are tiled.",
            "scheduler": "The address of a dask scheduler, such as tcp://127.0.0.1:8786.",
        }

        def field(name: str, title: str) -> Field:
            return Field(name, title, getattr(self, name), tips[name])

        self._cluster_fold = Fold(
            "Memory and cluster",
            field("memory", "Memory (as in 8GB)"),
            field("scheduler", "Scheduler"),
        )
        self._cluster_fold.changed.connect(self._show_cluster)
        self._channels_fold = Fold(
            "Each channel",
            field("sharpness", "Sharpness"),
            field("background", "Background (counts)"),
        )
        self._channels_fold.changed.connect(self._show_channels)
        return [
            field("sources", "Folder of images"),
            field("subfolders", "With subfolders"),
            field("output", "Folder for results"),
            field("settings", "Settings"),
            self._recipe_field,
            self.in_words,
            self.microscope,
            field("together", "Restore together"),
            field("format", "Save as"),
            field("uncertainty", "Error bars"),
            field("sixteen_bits", "Save as 16-bit"),
            field("overwrite", "Replace results"),
            self._channels_fold,
            self._cluster_fold,
        ]

    def _show_channels(self) -> None:
        def reset() -> None:
            self.sharpness.value = self.background.value = ""

        editors = (self.sharpness, self.background)
        words = (f"{editor.name} {editor.value}" for editor in editors if editor.value.strip())
        self._channels_fold.changes.say(", ".join(words), reset)

    def _show_cluster(self) -> None:
        def reset() -> None:
            self.memory.value = self.scheduler.value = ""

        typed = (editor.value.strip() for editor in (self.memory, self.scheduler))
        self._cluster_fold.changes.say(", ".join(filter(None, typed)), reset)

    def _recipe(self) -> tuple[Recipe, tuple[Path, ...]]:
        """The settings, and the file that they came from."""
        if self.settings.value == AUTOMATIC:
            return Recipe(), ()
        if self.settings.value == FROM_DOCK:
            try:
                return self.in_words.deconvolve().recipe(), ()
            except InputError as error:
                message = f"In the dock Deconvolve: {in_plain_words(error)}"
                raise InputError(message, "settings") from None
        if (path := _chosen(self.recipe)) is None:
            raise InputError("Choose a recipe that was saved in Deconvolve.", "recipe")
        return read_recipe(path), (path,)

    def _settings_in_words(self) -> str:
        recipe, microscope = self._recipe()[0], self.microscope.microscope
        if microscope is None:
            return asked_in_words(recipe)
        if microscope.channels:
            recipe = recipe.replace(channels=[each.replace(psf=None) for each in recipe.channels])
        source = "from the saved microscope" if microscope.channels else "from its optics"
        words = asked_in_words(recipe, source)
        return f"{microscope.name}: {saved_in_words(microscope)}.\n{words}"

    def _show_settings(self) -> None:
        self._recipe_field.native.setHidden(self.settings.value != FROM_RECIPE)
        self.in_words.refresh()

    def _show_detail(self, line: QTreeWidgetItem | None, _: object) -> None:
        number, report, lines = self.table.indexOfTopLevelItem(line), self._progress, []
        if is_done := 0 <= number < len(report.outcomes):
            found = report.outcomes[number]
            lines = [found.optics, found.detail, *found.doubts]
        elif 0 <= number < len(report.listings):
            listing = report.listings[number]
            lines = [listing.optics, listing.fault, *listing.doubts]
        self.open_button.enabled = is_done and found.status != "failed"
        self.detail.say(without_python_names("\n\n".join(filter(None, lines))))


def _chosen(picker: FileEdit) -> Path | None:
    text = picker.line_edit.value.strip()
    return Path(text).expanduser() if text else None


def _table() -> QTreeWidget:
    table = QTreeWidget()
    table.setHeaderLabels(["Image", "Outcome", "Optics"])
    table.setToolTip("Click a file to see its optics and what went wrong. Double-click to open it.")
    table.setRootIsDecorated(False)
    table.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)
    table.header().setStretchLastSection(False)
    table.header().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
    table.header().setSectionResizeMode(1, QHeaderView.ResizeMode.ResizeToContents)
    table.header().setSectionResizeMode(2, QHeaderView.ResizeMode.Stretch)
    table.hide()
    return table


def _list(line: QTreeWidgetItem, listing: Listed, will_run: bool) -> None:
    line.setText(2, listing.optics)
    line.setText(
        1,
        "waiting"
        if will_run
        else "will fail"
        if listing.fault
        else "check"
        if listing.doubts
        else "ready",
    )
    if listing.fault or listing.doubts:
        line.setForeground(1, QColor(ERROR_COLOUR if listing.fault else DOUBT_COLOUR))


def _mark(line: QTreeWidgetItem, outcome: FileOutcome) -> None:
    has_failed = outcome.status == "failed"
    has_doubts = bool(outcome.doubts) and not has_failed
    line.setText(1, f"{outcome.status}, warning" if has_doubts else outcome.status)
    if has_failed or has_doubts:
        line.setForeground(1, QColor(ERROR_COLOUR if has_failed else DOUBT_COLOUR))
