"""The raw and the restored profile along a line that is drawn on the image."""

from dataclasses import replace

import napari
from magicgui.widgets import Container
from napari.layers import Shapes

from napari_sparse_deconv.export.text import channel_title
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.live.line_profile import line_profile
from napari_sparse_deconv.plots.line_profile import line_profile_plot
from napari_sparse_deconv.widgets.common.canvas import Plot
from napari_sparse_deconv.widgets.common.forms import Sentence, button, listen
from napari_sparse_deconv.widgets.common.layers import as_sliceable, noted
from napari_sparse_deconv.widgets.inputs.drawing import Drawing, start_drawing
from napari_sparse_deconv.widgets.result.finished import Finished


class ProfilePanel(Container):
    """It follows the Shapes layer that was last selected, and plots the chosen channel."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self.draw_button = button(
            "Line profile",
            "Drag a line over the image, for the raw and the restored profile with their widths.",
            self._start,
        )
        self.plot, self.hint = Plot(viewer), Sentence()
        super().__init__(widgets=[self.plot, self.hint], labels=False)
        self.margins = (0, 0, 0, 0)
        self._viewer = viewer
        self._finished: Finished | None = None
        self._shapes: Shapes | None = None
        self._sources: tuple[object, ...] = ()
        self._number = 0  # of the result's layer
        listen(viewer.layers.selection.events.active, self._follow_selection)
        listen(viewer.layers.events.removed, self._refresh)

    def offer(self, finished: Finished | None) -> None:
        """A line that was drawn on another image says nothing of this one."""
        if finished is not None:
            if finished.target.layers != self._sources:
                self._follow(None)
                self._number = finished.target.focus or 0
            self._sources = finished.target.layers
        self._finished = finished
        self._refresh()

    def _start(self) -> None:
        assert self._finished is not None
        if (shapes := self._shapes) is None or shapes not in self._viewer.layers:
            start_drawing(self._viewer, self._finished.layer, "Line profile", "add_line")
        else:
            self._viewer.layers.move(self._viewer.layers.index(shapes), len(self._viewer.layers))
            self._viewer.layers.selection.active = shapes
            shapes.visible, shapes.mode = True, "add_line"
        self._refresh()

    def _follow_selection(self) -> None:
        active, finished = self._viewer.layers.selection.active, self._finished
        if isinstance(active, Shapes) and not noted(active, "follows"):
            self._follow(active)
        for number, layer in finished.layers.items() if finished else ():
            if finished and active in (layer, finished.target.layers[number]):
                self._number = number
        self._refresh()

    def _follow(self, shapes: Shapes | None) -> None:
        if self._shapes is not None:
            self._shapes.events.data.disconnect(self._refresh)
            self._shapes.selected_data.events.items_changed.disconnect(self._refresh)
        self._shapes = shapes
        if shapes is not None:
            listen(shapes.events.data, self._refresh)
            listen(shapes.selected_data.events.items_changed, self._refresh)

    def _refresh(self) -> None:
        self.plot.erase()
        self.hint.say("")
        finished, shapes = self._finished, self._shapes
        if finished is None or shapes is None or shapes not in self._viewer.layers:
            return
        number = self._number if self._number in finished.layers else min(finished.layers)
        target, layer = finished.target, finished.layers[number]
        overlay, is_split = target.overlays[number], len(target.layers) > 1
        if (line := Drawing(self._viewer, layer, overlay).line(shapes)) is None:
            self.hint.say("Drag a line over the image." * (shapes.mode == "add_line"))
            return
        data = target.cut(finished.data, number) if is_split else as_sliceable(finished.data)
        try:
            restored = line_profile(replace(overlay.image, data=data), line)
            raw = line_profile(overlay.image, line, near=restored)
        except InputError as error:
            self.hint.say(str(error))
            return
        title = channel_title(target.whole, number) if is_split else "Brightness"
        self.plot.draw(line_profile_plot(raw, restored, title))
