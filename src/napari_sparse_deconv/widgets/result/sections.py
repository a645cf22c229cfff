"""A window with linked xy, xz and yz views of the raw image and its result."""

from collections.abc import Generator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.backends.backend_qt import NavigationToolbar2QT
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from qtpy.QtWidgets import QDialog, QLabel, QVBoxLayout

from napari_sparse_deconv.image.image import CHANNEL_AXES, SPATIAL_AXES, Array
from napari_sparse_deconv.live.sections import Tinted, sections
from napari_sparse_deconv.plots.sections import SectionsPlot
from napari_sparse_deconv.plots.style import Theme, apply_theme
from napari_sparse_deconv.widgets.common.dock import Dock
from napari_sparse_deconv.widgets.common.layers import as_sliceable
from napari_sparse_deconv.widgets.common.worker import Outcome
from napari_sparse_deconv.widgets.result.finished import Finished

_HINT = "Click or drag in any view to move the point. The magnifier zooms all views together."


class SectionsWindow(QDialog):
    """It shows the channels that the viewer does, and follows its sliders."""

    def __init__(self, dock: Dock, finished: Finished) -> None:
        super().__init__(dock.native.window(), windowTitle="xy, xz and yz views")
        self._dock, self._viewer, self._finished = dock, dock.viewer, finished
        self._image = image = finished.target.whole
        self._source = finished.target.source
        self._axes = finished.target.overlay.axes[-self._source.ndim :]
        self.point = [size // 2 for size in image.volume_shape]
        sides = tuple(image.spacing.get(axis, 1.0) for axis in SPATIAL_AXES)
        self.plot = SectionsPlot(image.volume_shape, sides)
        self.canvas = FigureCanvasQTAgg(apply_theme(self.plot.figure, Theme("black", "white")))
        self._tools = NavigationToolbar2QT(self.canvas, self, coordinates=False)
        layout = QVBoxLayout(self)
        layout.addWidget(self._tools)
        layout.addWidget(self.canvas, 1)
        layout.addWidget(QLabel(_HINT))
        self.resize(1100, 660)
        self.runner = dock.side_runner(lambda _: None, self._draw)
        for name in ("button_press_event", "motion_notify_event"):
            self.canvas.mpl_connect(name, self._move)
        visibility = (layer.events.visible for layer in finished.layers.values())
        self._events = [self._viewer.dims.events.point, *visibility]
        for event in self._events:
            event.connect(self._refresh)

    def open_window(self) -> None:
        self.show()
        self.raise_()
        self._refresh()

    def discard(self) -> None:
        for event in self._events:
            event.disconnect(self._refresh)
        self.runner.close()
        self.close()
        self.deleteLater()

    def _move(self, event: Any) -> None:
        if event.button != 1 or self._tools.mode:
            return
        for axis, voxel in self.plot.clicked(event).items():
            self.point[axis] = min(max(voxel, 0), self._image.volume_shape[axis] - 1)
        at = self._in_view() | {"Z": self.point[0]}
        world = self._source.data_to_world([at[axis] for axis in self._axes])
        self._viewer.dims.set_point(range(-len(world), 0), world)
        self._refresh()

    def _in_view(self) -> dict[str, int]:
        sizes = dict(zip(self._image.axes, self._image.shape, strict=True))
        voxel = self._source.world_to_data(self._viewer.dims.point[-self._source.ndim :])
        places = zip(self._axes, voxel, strict=True)
        return {axis: min(max(round(at), 0), sizes[axis] - 1) for axis, at in places}

    def _refresh(self) -> None:
        if not self.isVisible():
            return
        finished, at = self._finished, self._in_view()
        self.point[0] = at.get("Z", self.point[0])
        at |= dict(zip(SPATIAL_AXES, self.point, strict=True))
        shown = {n: layer for n, layer in finished.layers.items() if layer.visible}
        raw = replace(self._image, data=as_sliceable(self._image.data))
        restored = replace(raw, data=as_sliceable(finished.data))
        sides: tuple[list[Tinted], list[Tinted]] = ([], [])
        for number, layer in (shown or finished.layers).items():
            is_split = len(finished.target.layers) > 1
            channel = number if is_split else sum(at.get(axis, 0) for axis in CHANNEL_AXES)
            colour = partial(_coloured, layer.colormap, layer.opacity)
            black = finished.recipe.channels[channel].background or 0.0
            sides[0].append(Tinted(raw.channel(channel), black, colour))
            sides[1].append(Tinted(restored.channel(channel), 0.0, colour))

        def cut() -> Generator[list[Array], None, None]:
            yield [picture for channels in sides for picture in sections(channels, at)]

        self.runner.start(cut)

    def _draw(self, outcome: Outcome) -> None:
        if outcome.error is not None:
            self._dock.show_error(outcome.error)
            return
        self.plot.show(outcome.last, self.point)
        self.canvas.draw_idle()


def _coloured(colormap: Any, opacity: float, values: Array) -> Array:
    table = colormap.map(np.linspace(0, 1, 256))[:, :3] * opacity
    return table[(255 * values).astype(np.uint8)]
