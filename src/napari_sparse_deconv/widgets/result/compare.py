"""The raw image against its result, by a wipe or side by side."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import napari
import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container, Slider
from napari.layers import Image as ImageLayer
from qtpy.QtCore import QTimer

from napari_sparse_deconv.live.contrast import contrast_for
from napari_sparse_deconv.widgets.common.channels import stem_for_results
from napari_sparse_deconv.widgets.common.forms import Field, column, listen
from napari_sparse_deconv.widgets.common.layers import (
    as_aid,
    as_sliceable,
    camera_of,
    remove_layers,
)
from napari_sparse_deconv.widgets.common.live_layer import LiveLayer
from napari_sparse_deconv.widgets.common.overlay import Overlay
from napari_sparse_deconv.widgets.result.finished import Finished

OFF, WIPE, SIDE_BY_SIDE = "Off", "Wipe", "Side by side"
_GAP = 0.03  # of the width
_FAINTEST = 0.01
_FOLLOWED = ("contrast_limits", "colormap", "gamma", "opacity", "visible")


@dataclass(frozen=True)
class _Pair:
    """A result's layer and the view of its raw data. `peaks` are the raw and the restored one."""

    result: ImageLayer
    raw: LiveLayer
    overlay: Overlay
    background: float
    peaks: tuple[float, float]


class ComparePanel(Container):
    """Shows a view of the raw data on layers of its own, and leaves the viewer as it found it."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self.mode = ComboBox(choices=[OFF, WIPE, SIDE_BY_SIDE], name="compare")
        self.wipe = Slider(min=0, max=200, value=100, readout=False, name="wipe")
        self.same_counts = CheckBox(name="same_counts")
        self._wipe = Field("wipe", "Raw | restored", self.wipe, "Raw is left of the line.")
        same_counts = Field(
            "same_counts",
            "Same grey levels",
            self.same_counts,
            "Ticked, a grey level is the same number of counts above the background in both. "
            "Unticked, each runs from its background to its own brightest structures.",
        )
        self._details = column(self._wipe, same_counts)
        tooltip = "Show the raw image, on the left, with the result at matched contrast."
        mode = Field("compare", "Compare with raw", self.mode, tooltip)
        super().__init__(widgets=[mode, self._details], labels=False)
        self.margins = (0, 0, 0, 0)
        self._viewer = viewer
        self._finished: Finished | None = None
        self._pairs: list[_Pair] = []
        self._undo = ExitStack()  # whatever comparing has changed in the viewer
        self._soon = QTimer(self.native, singleShot=True)
        self._soon.timeout.connect(lambda: setattr(self.mode, "value", OFF))
        self._details.native.setHidden(True)
        self.mode.changed.connect(self._switch)
        self.wipe.changed.connect(self._place)
        self.same_counts.changed.connect(self._match)
        listen(viewer.layers.events.removed, self._notice_removal)

    @property
    def layers(self) -> list[Any]:
        return [pair.raw.layer for pair in self._pairs]

    def offer(self, finished: Finished | None) -> None:
        """None withdraws the offer."""
        self.mode.value, self._finished = OFF, finished

    def _switch(self) -> None:
        self._details.native.setHidden(self.mode.value == OFF)
        self._wipe.native.setHidden(self.mode.value != WIPE)
        self._pairs = []
        self._undo.close()
        if (finished := self._finished) is None or self.mode.value == OFF:
            return
        viewer, camera, overlays = self._viewer, camera_of(self._viewer), finished.target.overlays
        results = {n: layer for n, layer in finished.layers.items() if layer in viewer.layers}
        if self.mode.value == SIDE_BY_SIDE:
            self._keep(camera, "center", "zoom")
        selected = list(viewer.layers.selection)
        are_all_hidden = not any(layer.visible for layer in results.values())
        for number, result in results.items():
            self._keep(source := finished.target.layers[number], "visible")
            source.visible = False
            if are_all_hidden:
                self._keep(result, "visible")
                result.visible = True
            overlay = overlays[number]
            name = f"{stem_for_results(source)}, to compare"
            raw = LiveLayer(viewer, name, **as_aid(overlay.settings))
            data = as_sliceable(overlay.image.data)
            peaks = contrast_for(data)[1], contrast_for(result.data)[1]
            self._pairs.append(_Pair(result, raw, overlay, finished.background(number), peaks))
            for name in _FOLLOWED:
                getattr(result.events, name).connect(self._match)
                self._undo.callback(getattr(result.events, name).disconnect, self._match)
        self._place()
        self._undo.callback(remove_layers, viewer, self.layers)
        self._select([finished.layer])
        self._undo.callback(self._select_again, selected, [finished.layer, *self.layers])
        if self.mode.value == SIDE_BY_SIDE:
            viewer.fit_to_view()

    def _keep(self, owner: Any, *names: str) -> None:
        for name in names:
            self._undo.callback(setattr, owner, name, getattr(owner, name))

    def _select(self, layers: list[Any]) -> None:
        self._viewer.layers.selection = {layer for layer in layers if layer in self._viewer.layers}

    def _select_again(self, layers: list[Any], own: list[Any]) -> None:
        """Unless the user has selected something else since, which may be what ends comparing."""
        if self._viewer.layers.selection.active in own:
            self._select(layers)

    def _place(self) -> None:
        for pair in self._pairs:
            image = pair.overlay.image
            across = image.axes.index("X")
            width, columns = image.shape[across], [slice(None)] * len(image.shape)
            if self.mode.value == WIPE:
                columns[across] = slice(max(1, round(width * self.wipe.value / self.wipe.max)))
            else:
                beside = list(columns)
                beside[across] = slice(-round(width * (1 + _GAP)), None)
                pair.raw.place(as_aid(pair.overlay.within(tuple(beside)).settings))
            data = as_sliceable(image.data)[tuple(columns)]
            pair.raw.show(pair.overlay.arrange(data), self._limits(pair))
        self._match()

    def _limits(self, pair: _Pair) -> tuple[float, float]:
        stretch = (pair.peaks[0] - pair.background) / pair.peaks[1]
        stretch = 1 if self.same_counts.value or stretch <= 0 else stretch
        # The raw side is opaque, to hide the result, so a faint layer is dimmed by its limits.
        stretch /= max(pair.result.opacity, _FAINTEST)
        low, high = np.multiply(pair.result.contrast_limits, stretch) + pair.background
        return float(low), float(high)

    def _match(self) -> None:
        """Each raw channel looks as its result does. The lowest on show covers the results."""
        is_covered = False
        for pair in self._pairs:
            if (layer := pair.raw.layer) is not None:
                pair.raw.set_limits(self._limits(pair))
                layer.colormap, layer.gamma = pair.result.colormap, pair.result.gamma
                layer.blending = "additive" if is_covered else "translucent_no_depth"
                layer.visible, layer.opacity = pair.result.visible, 1
                is_covered |= layer.visible

    def _notice_removal(self, event: Any) -> None:
        if any(event.value in (pair.raw.layer, pair.result) for pair in self._pairs):
            self._soon.start(0)  # not at once: napari is in the middle of changing its list
