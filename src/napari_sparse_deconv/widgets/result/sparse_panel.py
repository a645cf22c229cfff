"""What "Deconvolve" shows for a sparse method: its curve, and its points."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
import numpy as np
from magicgui.widgets import CheckBox, Container
from napari.layers import Layer, Points
from qtpy.QtCore import QTimer

from napari_sparse_deconv.estimators.method import Curve, Method
from napari_sparse_deconv.export.points import NonZeros, nonzeros
from napari_sparse_deconv.image.errors import InputError, counted
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.pipeline.tiles.parts import channel_at
from napari_sparse_deconv.plots.criterion import criterion_plot, point_nearest
from napari_sparse_deconv.plots.style import ORANGE
from napari_sparse_deconv.widgets.common.canvas import Plot
from napari_sparse_deconv.widgets.common.forms import (
    ERROR_COLOUR,
    Field,
    Sentence,
    ask_to_save,
    button,
    row,
)
from napari_sparse_deconv.widgets.common.layers import slide_to
from napari_sparse_deconv.widgets.common.overlay import Overlay
from napari_sparse_deconv.widgets.common.point_layers import placed_over

_SECONDS_BETWEEN_PLOTS = 0.7
_POINT_SIZE = 5  # voxels


class SparsePanel(Container):
    """Hidden until it is shown a step of a sparse method.

    `rerun` restores again with the method at a clicked point. Its steps come back to `show_step`,
    and the curve stays until `forget`.
    """

    def __init__(self, viewer: napari.Viewer, rerun: Callable[[Method], None]) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        self._viewer, self._rerun = viewer, rerun
        self.plot, self.hint, self.note = Plot(viewer), Sentence(), Sentence()
        self.fault = Sentence(colour=ERROR_COLOUR)
        self.merge = CheckBox(value=False)
        merging = (
            "A spot between voxels, or larger than one, comes out as several voxels that touch. "
            "Tick this to list them as one point, at their centre and with their summed brightness."
        )
        self.points_button = button(
            "Add points layer", "Mark each non-zero voxel of the result.", self.add_points
        )
        self.csv_button = button(
            "Save points as CSV…", "A table of their positions and brightness.", self._ask_for_path
        )
        merge = Field("merge", "Merge touching voxels", self.merge, merging)
        buttons = row(self.points_button, self.csv_button)
        self.extend([self.plot, self.hint, merge, buttons, self.note, self.fault])
        self._redraw = QTimer(self.native)
        self._redraw.setSingleShot(True)
        self._redraw.timeout.connect(self._draw)
        self._drawn_at = 0.0
        self._latest: tuple[Step, Overlay, str] | None = None
        self.curve: Curve | None = None
        self.shown: int | None = None
        self.forget()

    def show_step(self, step: Step, overlay: Overlay, source: Layer) -> None:
        """`overlay` is how the run's result lies over `source`."""
        method = step.recipe.channels[channel_at(overlay.image, step.region)].method
        if method.specimen != "sparse":
            self.forget()
            return
        self._latest = (step, overlay, source.name)
        self.curve = step.curve or self.curve
        self.native.setHidden(False)
        self.note.say("")
        self.fault.say("")
        if self.curve is not None:
            methods = self.curve.methods
            self.shown = methods.index(method) if method in methods else None
            wait = self._drawn_at + _SECONDS_BETWEEN_PLOTS - time.monotonic()
            if not self._redraw.isActive():
                self._redraw.start(max(round(1000 * wait), 0))

    def forget(self) -> None:
        self._latest = self.curve = self.shown = None
        self._redraw.stop()
        self.plot.erase()
        self.hint.say("")
        self.native.setHidden(True)

    def pick(self, point: int) -> None:
        """Show the solution at this point of the curve."""
        if (curve := self.curve) is not None and point != self.shown:
            self._rerun(curve.methods[point])
            self.curve = curve

    def add_points(self) -> Points | None:
        if self._latest is None or (table := self._table()) is None:
            return None
        _, overlay, name = self._latest
        along = dict(zip(table.axes, table.indices.T, strict=True))
        places = np.column_stack([along.get(axis, np.zeros(len(table))) for axis in overlay.axes])
        self.note.say(f"Added {counted(len(table), 'point')} as a layer.")
        layer = self._viewer.add_points(
            places,
            name=f"{name} points",
            features={"intensity": table.intensities},
            size=_POINT_SIZE,
            face_color="transparent",
            border_color=ORANGE,
            border_width=0.15,
            **placed_over(overlay),
        )
        if len(table):  # the plane on show may hold none of them
            slide_to(self._viewer, layer, places[0].round())
        return layer

    def save_points(self, path: Path, *, overwrite: bool = False) -> None:
        if (table := self._table()) is None:
            return
        try:
            table.write_csv(path, overwrite=overwrite)
        except (InputError, OSError) as error:
            self.fault.say(str(error))
        else:
            self.note.say(f"Saved {counted(len(table), 'point')} to {path}.")

    def _ask_for_path(self) -> None:
        if chosen := ask_to_save(self, "points.csv", {".csv": "CSV"}):
            self.save_points(chosen[0], overwrite=chosen[1])

    def _table(self) -> NonZeros | None:
        self.note.say("")
        self.fault.say("")
        if self._latest is None:
            return None
        step, overlay, _ = self._latest
        try:
            return nonzeros(replace(overlay.image, data=step.canvas), merge=self.merge.value)
        except InputError as error:
            self.fault.say(str(error))
            return None

    def _draw(self) -> None:
        if self.curve is not None:
            self.plot.draw(criterion_plot(self.curve, self.shown), self._on_click)
            self.hint.say("Lower is better. Click a point to see its solution.")
            self._drawn_at = time.monotonic()

    def _on_click(self, event: Any) -> None:
        if event.inaxes is not None:
            self.pick(point_nearest(event.canvas.figure, event.x, event.y))
