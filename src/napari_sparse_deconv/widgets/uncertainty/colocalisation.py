"""Two channels against each other, within the drawn regions."""

import math
from collections.abc import Callable, Generator, Sequence
from functools import partial
from pathlib import Path

import napari
from magicgui.widgets import CheckBox, ComboBox, LineEdit
from napari.layers import Labels, Shapes
from qtpy.QtWidgets import QSizePolicy

from napari_sparse_deconv.batch.channel_values import parse_values
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.io.csv_file import write_csv
from napari_sparse_deconv.posterior.regions import flattened
from napari_sparse_deconv.uncertainty.colocalisation import (
    Colocalisation,
    colocalisation_in_words,
    colocalisation_table,
    colocalised,
)
from napari_sparse_deconv.widgets.common.bar import TimedBar
from napari_sparse_deconv.widgets.common.forms import (
    DOUBT_COLOUR,
    Field,
    Sentence,
    ask_to_save,
    button,
    row,
)
from napari_sparse_deconv.widgets.common.worker import Outcome, Runner
from napari_sparse_deconv.widgets.inputs.layer_choice import LayerChoice
from napari_sparse_deconv.widgets.uncertainty.answers import Ask, DrawnPanel, Finding

_MOST_SHOWN = 4  # rows


class ColocalisationPanel(DrawnPanel):
    layer_name, mode, how_to_draw = "Regions", "add_polygon_lasso", "outline each cell"

    def __init__(self, viewer: napari.Viewer, ask: Ask) -> None:
        choice = LayerChoice(viewer, Labels, Shapes, name="colocalisation_regions")
        tooltip = "A Labels or Shapes layer that outlines the cells. Without one, the whole image."
        super().__init__(viewer, ask, choice, "Within", tooltip)
        self._channels: Sequence[tuple[str, int]] = ()
        self.first, self.second = (ComboBox(choices=lambda _: self._channels) for _ in range(2))
        for each in (self.first, self.second):  # a long name must not widen the dock
            each.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.thresholds = LineEdit(name="thresholds")
        self.thresholds.native.setPlaceholderText("automatic, or as in 40 / 25")
        self.throughout = CheckBox(
            text="In every plane and time point",
            value=True,
            tooltip="Extend each region from the slice that it was drawn on through all the rest.",
        )
        self.measure_button = button(
            "Measure", "Pearson's and Manders' coefficients.", lambda: self.attempt(self._measure)
        )
        self.save_button = button("Save CSV…", "Save every region's figures.", self._ask_for_file)
        self.progress, self.caveat, self.verdict = (
            TimedBar(),
            Sentence(colour=DOUBT_COLOUR),
            Sentence(),
        )
        self.insert(
            0, Field("pair", "Channels", row(self.first, self.second), "The two to compare.")
        )
        tip = (
            "For Manders' coefficients: the restored brightness above which each stain is present."
        )
        self.extend(
            [self.throughout, Field("thresholds", "Thresholds (counts)", self.thresholds, tip)]
        )
        self.extend(
            [row(self.measure_button, self.save_button), self.progress, self.caveat, self.verdict]
        )
        self.runner = Runner()
        self.runner.doubted.connect(self.caveat.say)
        self.runner.ended.connect(self._show)
        self.offer(())

    def offer(self, channels: Sequence[tuple[str, int]]) -> None:
        """The names and numbers of those that were sampled."""
        self._channels = channels
        for at, each in enumerate((self.first, self.second)):
            each.reset_choices()
            if len(channels) > 1:
                each.value = channels[at][1]
        self._forget()

    def refresh(self) -> None:
        if self.rows:
            self.attempt(self._measure)

    def save(self, path: Path, overwrite: bool = False) -> None:
        write_csv(path, *colocalisation_table(self.rows, self._level), overwrite=overwrite)

    def _forget(self) -> None:
        self.runner.abandon()
        self.rows: list[Colocalisation] = []
        self.progress.set_running(False)
        self.caveat.say("")
        self.verdict.say("")
        self.measure_button.enabled, self.save_button.enabled = True, False

    def _measure(self) -> None:
        finding, drawn, text = self._ask(), self.choice.value, self.thresholds.value
        regions = [] if drawn is None else finding.drawing.regions(drawn)
        typed = parse_values(text, "thresholds", "A threshold") if text.strip() else []
        thresholds = [math.nan if value is None else value for value in typed]
        pair, throughout = (self.first.value, self.second.value), self.throughout.value
        self._forget()
        self._level, self.measure_button.enabled = finding.level, False
        self.progress.set_running(True)
        self.runner.start(lambda: _rows(finding, pair, regions, throughout, thresholds or None))

    def _show(self, outcome: Outcome) -> None:
        self.progress.set_running(False)
        self.measure_button.enabled = True
        if outcome.error is not None or not outcome.last:
            self.field.fault.say(str(outcome.error or "No region lies within what was sampled."))
            return
        self.rows, self.save_button.enabled = outcome.last, True
        words = [colocalisation_in_words(each, self._level) for each in self.rows[:_MOST_SHOWN]]
        words += [f"Save the table to see all {len(self.rows)}."] * (len(self.rows) > _MOST_SHOWN)
        self.verdict.say("\n\n".join(words))

    def _ask_for_file(self) -> None:
        if chosen := ask_to_save(self, "colocalisation.csv", {".csv": "CSV"}):
            self.attempt(lambda: self.save(*chosen))


def _rows(
    finding: Finding,
    pair: tuple[int, int],
    regions: Sequence[Callable[[], Array]],
    throughout: bool,
    thresholds: Sequence[float] | None,
) -> Generator[list[Colocalisation], None, None]:
    if finding.whole is None:
        raise InputError("Tick two channels in Deconvolve, and press Run.")
    rows, image = [], finding.drawing.overlay.image
    spread = partial(flattened, image=image) if throughout else finding.in_every_channel
    for labels in (spread(make()) for make in regions) if regions else [None]:
        for found in colocalised(finding.whole, pair, labels, finding.level, thresholds):
            rows.append(found)
            yield rows
