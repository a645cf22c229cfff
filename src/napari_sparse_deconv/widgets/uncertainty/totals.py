"""The light in drawn regions, with its interval."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import napari
import numpy as np
from magicgui.widgets import CheckBox, Table
from napari.layers import Labels, Points, Shapes
from qtpy.QtWidgets import QSizePolicy, QStyledItemDelegate

from napari_sparse_deconv.export.text import channel_title
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.io.csv_file import write_csv
from napari_sparse_deconv.pipeline.tiles.parts import channel_at
from napari_sparse_deconv.posterior.regions import flattened
from napari_sparse_deconv.posterior.store import release
from napari_sparse_deconv.uncertainty.judging import centres_of, drawn_totals
from napari_sparse_deconv.uncertainty.posterior import Posterior, RegionTotal
from napari_sparse_deconv.widgets.common.bar import TimedBar
from napari_sparse_deconv.widgets.common.forms import (
    DOUBT_COLOUR,
    Sentence,
    ask_to_save,
    button,
    row,
)
from napari_sparse_deconv.widgets.common.layers import as_aid, remove_layers
from napari_sparse_deconv.widgets.common.worker import Outcome, Runner
from napari_sparse_deconv.widgets.inputs.drawing import INK
from napari_sparse_deconv.widgets.inputs.layer_choice import LayerChoice
from napari_sparse_deconv.widgets.uncertainty.answers import Ask, DrawnPanel, Finding
from napari_sparse_deconv.widgets.uncertainty.ratio import RatioPanel

_MOST_ROWS_SHOWN, _ROWS_IN_VIEW = 1000, 5
_CSV_HEADER = (
    *("region", "part", "voxels", "total_counts", "std_counts", "low_counts", "high_counts"),
    *("level", "samples", "converged"),
)


@dataclass(frozen=True)
class _Measured:
    """`draws` go with `rows`. `centres` are in the image's indices, by region."""

    rows: list[RegionTotal]
    draws: list[Array]
    centres: dict[int, Array]
    fraction: float = 0.0


class TotalsPanel(DrawnPanel):
    """Measures off the main thread, since every kept sample has to be read."""

    layer_name, mode, how_to_draw = "Regions", "add_polygon_lasso", "outline regions on the image"

    def __init__(self, viewer: napari.Viewer, ask: Ask) -> None:
        choice = LayerChoice(viewer, Labels, Shapes, name="regions")
        tooltip = "A Labels layer, or a Shapes layer whose shapes are numbered from 1."
        super().__init__(viewer, ask, choice, "Totals within", tooltip)
        self.throughout = CheckBox(
            text="In every plane, channel and time point",
            tooltip="Extend each region from the slice that it was drawn on through all the rest.",
        )
        self.measure_button = button(
            "Measure", "Sum each region, with an interval.", lambda: self.attempt(self._measure)
        )
        self.save_button = button("Save CSV…", "Save the table.", self._ask_for_file)
        self.caveat, self.table = Sentence(colour=DOUBT_COLOUR), Table()
        self.table.read_only = True
        # magicgui's own delegate would print each number again, with four decimals.
        self.table.native.setItemDelegate(QStyledItemDelegate(self.table.native))
        self.table.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.table.native.verticalHeader().hide()
        buttons = row(self.measure_button, self.save_button)
        self.ratio, self.progress = RatioPanel(), TimedBar()
        self.numbers: Points | None = None
        self.extend([self.throughout, buttons, self.progress, self.caveat, self.table, self.ratio])
        self.runner = Runner()
        self.runner.progressed.connect(self._advance)
        self.runner.ended.connect(self._show)
        self.forget()

    def forget(self) -> None:
        self.runner.abandon()
        self.progress.set_running(False)
        self.rows: list[RegionTotal] = []
        self.table.native.hide()
        self.ratio.forget()
        numbers, self.numbers = self.numbers, None
        remove_layers(self._viewer, [numbers])
        self.caveat.say("")
        self.measure_button.enabled, self.save_button.enabled = True, False

    def refresh(self) -> None:
        if self.rows:
            self.attempt(self._measure)

    def save(self, path: Path, overwrite: bool = False) -> None:
        posterior = self._measured.posterior
        shared = (self._measured.level, len(posterior.samples), posterior.converged)
        lines = ((*vars(total).values(), *shared) for total in self.rows)
        write_csv(path, _CSV_HEADER, lines, overwrite=overwrite)

    def _measure(self) -> None:
        finding = self._ask()
        if self.choice.value is None:
            raise InputError("There are no regions. Press Draw, or add Labels.", "regions")
        regions, throughout = finding.drawing.regions(self.choice.value), self.throughout.value
        if throughout and finding.whole is not None:
            finding = replace(finding, posterior=_restored_channels(finding.whole))
        self.forget()
        self._measured, self.measure_button.enabled = finding, False
        self.progress.set_running(True)
        self.runner.start(lambda: _totals(finding, regions, throughout))

    def _advance(self, item: _Measured) -> None:
        self.progress.advance(item.fraction)

    def _show(self, outcome: Outcome) -> None:
        self.progress.set_running(False)
        self.measure_button.enabled = True
        if outcome.error is not None or not outcome.last.rows:
            self.field.fault.say(str(outcome.error or "No region lies within the sampled image."))
            return
        self.rows, share = outcome.last.rows, f"{100 * self._measured.level:g}%"
        shown = self.rows[:_MOST_ROWS_SHOWN]
        names = [f"{total.region}, {total.part}".removesuffix(", ") for total in shown]
        self.table.value = {
            "Region": names,
            "Counts": [_readable(total.total) for total in shown],
            f"{share} low": [_readable(total.low) for total in shown],
            f"{share} high": [_readable(total.high) for total in shown],
            "Voxels": [str(total.voxels) for total in shown],
        }
        self.table.native.resizeColumnsToContents()
        lines = min(len(shown), _ROWS_IN_VIEW) + 1.5  # with the heading and a scroll bar
        self.table.native.setFixedHeight(round(lines * self.table.native.rowHeight(0)))
        self.table.native.show()
        self.ratio.offer(self._measured, names, shown, outcome.last.draws)
        self._number(outcome.last.centres)
        self.save_button.enabled = True
        caveats = {
            "These intervals have not converged.": not self._measured.posterior.converged,
            f"Save the table to see all {len(self.rows)} rows.": len(shown) < len(self.rows),
        }
        self.caveat.say(" ".join(text for text, applies in caveats.items() if applies))

    def _number(self, centres: dict[int, Array]) -> None:
        """On a flat layer, so that every plane shows them."""
        drawing, selected = self._measured.drawing, set(self._viewer.layers.selection)
        shown = dict(list(centres.items())[:_MOST_ROWS_SHOWN])
        self.numbers = self._viewer.add_points(
            np.array([drawing.in_world(centre)[-2:] for centre in shown.values()]),
            name="Region numbers",
            text={"string": list(map(str, shown)), "color": INK, "size": 14, "anchor": "center"},
            size=abs(drawing.layer.scale[-1]) / 100,
            face_color="transparent",
            border_color="transparent",
            blending="translucent_no_depth",
            **as_aid({"units": drawing.layer.units[-2:]}),
        )
        self._viewer.layers.selection = selected  # so that the user can go on drawing

    def _ask_for_file(self) -> None:
        if chosen := ask_to_save(self, "totals.csv", {".csv": "CSV"}):
            self.attempt(lambda: self.save(*chosen))


def _restored_channels(whole: Posterior) -> Posterior:
    """Without those that were passed on, and with the file's names for the rest."""
    image, parts = whole._source, []
    for part in whole.parts:
        if whole.recipe.channels[channel := channel_at(image, part.index)].restore:
            name = part.name.replace(f"channel {channel}", channel_title(image, channel))
            parts.append(replace(part, name=name))
    return replace(whole, parts=tuple(parts))


def _readable(counts: float) -> str:
    return f"{counts:,.0f}" if abs(counts) >= 1000 else f"{counts:.4g}"


def _totals(
    finding: Finding, regions: Sequence[Callable[[], Array]], throughout: bool
) -> Generator[_Measured, None, None]:
    found, image = _Measured([], [], {}), finding.drawing.overlay.image
    for done, make in enumerate(regions):
        labels = flattened(make(), image) if throughout else make()
        found.rows.extend(finding.posterior.region_totals(labels, finding.level))
        yield replace(found, fraction=(done + 0.5) / len(regions))
        found.draws.extend(drawn_totals(finding.posterior, labels))
        found.centres.update(centres_of(labels, image))
        release(finding.posterior.samples)
        yield replace(found, fraction=(done + 1) / len(regions))
