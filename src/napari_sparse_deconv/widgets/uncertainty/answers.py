"""Answers about what the user draws: what they share, and the profile along a line."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import napari
import numpy as np
from magicgui.widgets import Container
from napari.layers import Shapes

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.plots.uncertainty import profile_plot
from napari_sparse_deconv.uncertainty.posterior import Posterior, mark_of
from napari_sparse_deconv.widgets.common.canvas import Plot
from napari_sparse_deconv.widgets.common.forms import (
    Field,
    button,
    listen,
    row,
)
from napari_sparse_deconv.widgets.inputs.drawing import Drawing, start_drawing
from napari_sparse_deconv.widgets.inputs.layer_choice import LayerChoice


@dataclass(frozen=True)
class Finding:
    """A posterior, where it lies in the viewer, and the level of the intervals wanted of it.

    `whole` is that of all channels, where `posterior` is of one among several that were sampled.
    """

    posterior: Posterior
    drawing: Drawing
    level: float
    whole: Posterior | None = None

    def in_every_channel(self, labels: Array) -> Array:
        """Labels of the image on show, for `whole`."""
        assert self.whole is not None
        image, shown = self.whole._source, self.drawing.overlay.image
        sizes = zip(image.axes, image.shape, strict=True)
        return np.broadcast_to(
            labels.reshape([n if a in shown.axes else 1 for a, n in sizes]), image.shape
        )


Ask = Callable[[], Finding]  # raises an InputError while there is none


class DrawnPanel(Container):
    """A choice of a drawn layer, with a button that starts one and room for what is wrong."""

    layer_name: ClassVar[str]
    mode: ClassVar[str]
    how_to_draw: ClassVar[str]

    def __init__(
        self, viewer: napari.Viewer, ask: Ask, choice: LayerChoice, title: str, tooltip: str
    ) -> None:
        self.draw_button = button(
            "Draw",
            f"Add a layer, then {self.how_to_draw}.",
            lambda: self.attempt(self._start_drawing),
        )
        self.draw_button.max_width = 64
        self.field = Field(choice.name, title, row(choice, self.draw_button), tooltip)
        super().__init__(widgets=[self.field], labels=False)
        self.margins = (0, 0, 0, 0)
        self._viewer, self._ask, self.choice = viewer, ask, choice

    def attempt(self, action: Callable[[], object]) -> None:
        self.field.fault.say("")
        try:
            action()
        except InputError as error:
            self.field.fault.say(str(error))

    def _start_drawing(self) -> None:
        under = self._ask().drawing.layer
        self.choice.value = start_drawing(self._viewer, under, self.layer_name, self.mode)


class ProfilePanel(DrawnPanel):
    """Follows the line as it is drawn or moved."""

    layer_name, mode, how_to_draw = "Profile", "add_line", "drag a line over the image"

    def __init__(self, viewer: napari.Viewer, ask: Ask) -> None:
        choice = LayerChoice(viewer, Shapes, name="line")
        tooltip = "A Shapes layer. Its selected line, or else its last, is plotted."
        super().__init__(viewer, ask, choice, "Profile along", tooltip)
        self.plot = Plot(viewer)
        self.append(self.plot)
        self._followed: Shapes | None = None
        choice.changed.connect(self._follow)
        self._follow()

    def refresh(self) -> None:
        self.plot.erase()
        self.attempt(self._plot)

    def _follow(self) -> None:
        if self._followed is self.choice.value:
            return
        if self._followed is not None:
            self._followed.events.data.disconnect(self.refresh)
            self._followed.selected_data.events.items_changed.disconnect(self.refresh)
        self._followed = self.choice.value
        if self._followed is not None:
            listen(self._followed.events.data, self.refresh)
            listen(self._followed.selected_data.events.items_changed, self.refresh)
        self.refresh()

    def _plot(self) -> None:
        if self._followed is None or not self.enabled:
            return
        finding = self._ask()
        if (line := finding.drawing.line(self._followed)) is not None:
            profile = finding.posterior.profile(line, finding.level)
            self.plot.draw(profile_plot(profile, finding.level, mark_of(finding.posterior)))
