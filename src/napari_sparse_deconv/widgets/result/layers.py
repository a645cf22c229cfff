"""The layers that a run fills: one for each of its source's."""

import uuid
from collections.abc import Callable, Sequence

import napari
import numpy as np
from napari.layers import Image as ImageLayer

from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.image.doubts import Doubt
from napari_sparse_deconv.image.image import DECONVOLVED
from napari_sparse_deconv.live.contrast import Limits
from napari_sparse_deconv.live.watch import RunReport
from napari_sparse_deconv.widgets.common.channels import note_source, source_of, stem_for_results
from napari_sparse_deconv.widgets.common.layers import METADATA_KEY, noted
from napari_sparse_deconv.widgets.common.live_layer import LiveLayer
from napari_sparse_deconv.widgets.deconvolve.target import Target


class ResultLayers:
    """A channel's layer appears when the run reaches it. `is_chosen` is asked of their image."""

    def __init__(
        self, viewer: napari.Viewer, target: Target, is_chosen: Callable[[], bool]
    ) -> None:
        self.is_chosen = is_chosen
        self._viewer, self._target, self._overlays = viewer, target, target.overlays
        self._stems = [stem_for_results(layer) for layer in target.layers]
        self.live = [
            LiveLayer(viewer, f"{stem} restored", **overlay.settings)
            for stem, overlay in zip(self._stems, self._overlays, strict=True)
        ]
        self._settled = 0  # layers before this one will not change again

    @property
    def was_deleted(self) -> bool:
        return any(live.was_deleted for live in self.live)

    @property
    def shown(self) -> dict[int, ImageLayer]:
        """Those in the viewer, by the number of their source."""
        numbered = enumerate(self.live)
        return {n: it.layer for n, it in numbered if it.layer is not None and not it.was_deleted}

    def begin_again(self) -> None:
        self._settled = 0
        for live in self.live:
            if live.was_deleted:
                live.remove()  # so that it makes a new one

    def show(self, report: RunReport, *, is_last: bool = False) -> None:
        # From all of the data, the limits are those that the saved file will open with.
        is_whole = is_last and isinstance(report.data, np.ndarray)
        if len(self.live) == 1:
            lows, highs = zip(*report.limits.values(), strict=True)
            self._show(0, report.data, None if is_whole else (min(lows), max(highs)))
            return
        for number, limits in report.limits.items():
            if is_last or number >= self._settled:
                data = self._target.cut(report.data, number)
                self._show(number, data, None if is_whole else limits)
        self._settled = max(report.limits)

    def finish(
        self, asked: Recipe, recipe: Recipe, doubts: Sequence[Doubt], *, was_stopped: bool
    ) -> None:
        """Name each layer after the method asked for, and note all that a file should hold."""
        is_split, group = len(self.live) > 1, uuid.uuid4().hex
        for number, layer in self.shown.items():
            own = slice(number, number + 1) if is_split else slice(None)
            entries = recipe.channels[own]
            known = layer.metadata[METADATA_KEY]
            known |= {"recipe": recipe.replace(channels=entries), "doubts": tuple(doubts)}
            if any(entry.restore for entry in entries):
                known["processing"] = tuple(dict.fromkeys([*known["processing"], DECONVOLVED]))
            if is_split:
                known |= {"group": group, "channel": number, "group_axes": self._target.whole.axes}
            is_cut_short = was_stopped and number >= self._settled
            layer.name = f"{self._stems[number]} {_made_by(asked.channels[own], is_cut_short)}"

    def _show(self, number: int, data: object, limits: Limits | None) -> None:
        live, source = self.live[number], self._target.layers[number]
        is_new, selected = live.layer is None, set(self._viewer.layers.selection)
        live.show(self._overlays[number].arrange(data), limits)
        if not is_new or live.layer is None:
            return
        note_source(live.layer, source)
        if not self.is_chosen():  # the user has turned to another image, which must stay in view
            live.layer.visible, self._viewer.layers.selection = False, selected
            return
        live.slide_into_view()
        if live.layer.blending == "additive":  # or raw and restored would be summed on screen
            live.layer.visible = True
            for other in self._viewer.layers:
                is_earlier = source_of(other) is source and noted(other, "recipe")
                if other is source or is_earlier:
                    other.visible = False


def _made_by(entries: Sequence[ChannelRecipe], was_stopped: bool) -> str:
    methods = dict.fromkeys(entry.method.name for entry in entries if entry.restore)
    moves = (dict(entry.method).get("sharpness") for entry in entries if entry.restore)
    tuned = dict.fromkeys(
        f"{'sharper' if by > 0 else 'smoother'} {abs(by):g}" for by in moves if by
    )
    words = [*methods, *tuned, *(["stopped"] if was_stopped else [])]
    return f"restored ({', '.join(words)})" if methods else "unchanged"
