"""Pictures of a region that lie over the image for a while: the preview and the first look."""

from collections.abc import Mapping
from typing import Any

import napari
from napari.layers import Image as ImageLayer

from napari_sparse_deconv.export.text import channel_title
from napari_sparse_deconv.live.contrast import Limits
from napari_sparse_deconv.live.first_look import FirstLook
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.widgets.common.layers import as_aid, remove_layers
from napari_sparse_deconv.widgets.common.live_layer import LiveLayer
from napari_sparse_deconv.widgets.deconvolve.target import Target

_COVERING = "translucent_no_depth"


class Patches:
    """A layer for each channel. The lowest covers what lies under them, and the rest add to it."""

    def __init__(self, viewer: napari.Viewer, name: str) -> None:
        self._viewer, self._name = viewer, name
        self._live: dict[int, LiveLayer] = {}
        self._shown: dict[int, Any] = {}
        self._hidden: list[ImageLayer] = []

    @property
    def layers(self) -> list[ImageLayer]:
        return [live.layer for live in self._live.values() if live.layer is not None]

    @property
    def was_deleted(self) -> bool:
        return any(live.was_deleted for live in self._live.values())

    def show(
        self,
        target: Target,
        pictures: Mapping[int, Step | FirstLook],
        limits: Mapping[int, Limits] | None = None,
    ) -> None:
        """By channel. The layers of other channels go."""
        self._keep_only(pictures)
        for channel, picture in pictures.items():
            if picture.patch is self._shown.get(channel):
                continue
            self._shown[channel] = picture.patch
            overlay, patch = target.placed(picture.region, picture.patch)
            blending = _COVERING if next(iter(self._live), channel) == channel else "additive"
            settings = as_aid(overlay.settings | {"blending": blending, "opacity": 1.0})
            if channel not in self._live:
                own = f", {channel_title(target.whole, channel)}" * (len(target.layers) > 1)
                self._live[channel] = LiveLayer(self._viewer, self._name + own, **settings)
            live, selected = self._live[channel], set(self._viewer.layers.selection)
            live.place(settings)
            live.show(overlay.arrange(patch), (limits or {}).get(channel))
            self._viewer.layers.selection = selected & set(self._viewer.layers)
        for layer in self._hidden:
            layer.visible = True
        self._hidden = []

    def hide(self) -> None:
        """Until the next pictures come. Removing a layer would freeze the viewer for a moment."""
        self._hidden += [layer for layer in self.layers if layer.visible]
        for layer in self._hidden:
            layer.visible = False

    def remove(self) -> None:
        self._hidden = []
        self._keep_only({})

    def _keep_only(self, channels: Mapping[int, object]) -> None:
        gone = [self._live.pop(channel) for channel in self._live.keys() - channels.keys()]
        self._shown = {n: patch for n, patch in self._shown.items() if n in channels}
        remove_layers(self._viewer, (live.layer for live in gone))
        if gone and self.layers:
            self.layers[0].blending = _COVERING
