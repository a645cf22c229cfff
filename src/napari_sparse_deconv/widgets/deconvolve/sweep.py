"""Several strengths or methods on a napari slider, to pick one by eye."""

from collections.abc import Callable, Generator

from magicgui.widgets import Container

from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.image import Index
from napari_sparse_deconv.live.contrast import contrast_for
from napari_sparse_deconv.live.preview import Preview
from napari_sparse_deconv.live.sweep import Sweep, Variant, sweep
from napari_sparse_deconv.pipeline.tiles.parts import channel_at
from napari_sparse_deconv.widgets.common.bar import TimedBar
from napari_sparse_deconv.widgets.common.dock import Dock
from napari_sparse_deconv.widgets.common.forms import Sentence, button, listen, row
from napari_sparse_deconv.widgets.common.layers import as_aid, slider_position
from napari_sparse_deconv.widgets.common.live_layer import LiveLayer
from napari_sparse_deconv.widgets.common.worker import Outcome
from napari_sparse_deconv.widgets.deconvolve.preview import PreviewPanel
from napari_sparse_deconv.widgets.deconvolve.target import Target


class SweepPanel(Container):
    def __init__(
        self,
        dock: Dock,
        preview: PreviewPanel,
        target: Callable[[], Target],
        adopt: Callable[[ChannelRecipe], None],
    ) -> None:
        self.strengths_button = button(
            "Sweep strengths",
            "Restore the region from smooth to sharp, and put the results on a slider.",
            lambda: dock.attempt(lambda: self._start(methods=False)),
        )
        self.methods_button = button(
            "Sweep methods",
            "Restore the region with each method, and put the results on a slider.",
            lambda: dock.attempt(lambda: self._start(methods=True)),
        )
        self.use_button = button("Use this one", "Take the settings on show.", self._use)
        self.discard_button = button("Discard", "End the sweep, and change nothing.", self.discard)
        self.status, self.progress = Sentence(), TimedBar()
        self._picking = row(self.use_button, self.discard_button)
        starting = row(self.strengths_button, self.methods_button)
        super().__init__(
            widgets=[starting, self.progress, self.status, self._picking], labels=False
        )
        self.margins = (0, 0, 0, 0)
        self._dock, self._preview, self._target, self._adopt = dock, preview, target, adopt
        self.runner = dock.side_runner(self._show, self._show_outcome)
        self._result: LiveLayer | None = None
        self.discard()
        listen(dock.viewer.dims.events.point, self._describe)
        listen(dock.viewer.layers.events.removed, self._notice_removal)

    def discard(self) -> None:
        self.runner.abandon()
        result, self._result = self._result, None
        self._candidates: tuple[Variant, ...] = ()
        self._activity = ""
        if result is not None:
            result.remove()
        self._picking.native.setHidden(True)
        self.progress.set_running(False)
        self.status.say("")

    def _start(self, *, methods: bool) -> None:
        self.discard()
        target = self._target()
        region = self._preview.region.region(target.source, target.whole, target.overlay.image)
        self._preview.switch.value = False
        self._preview.region.hide_box()
        self._overlay = target.overlay.within(region).with_slider("sweep")
        settings = as_aid(self._overlay.settings) | {"blending": "translucent"}
        self._result = LiveLayer(self._dock.viewer, "Sweep", **settings)
        self._picking.native.setHidden(False)
        self.use_button.enabled = False
        self.progress.set_running(True)
        self.runner.start(lambda: _sweep(target, region, methods))

    def _show(self, item: Sweep) -> None:
        self._activity = item.activity
        self.progress.advance(item.fraction)
        is_new = len(item.candidates) > len(self._candidates)
        if self._result is not None and item.patches is not None and is_new:
            self._candidates = item.candidates
            self._result.show(self._overlay.arrange(item.patches), contrast_for(item.patches))
            self.use_button.enabled = True
        self._describe()

    def _show_outcome(self, outcome: Outcome) -> None:
        self.progress.set_running(False)
        if outcome.error is None:
            self._show(outcome.last)
        else:
            self.discard()
            self._dock.show_error(outcome.error)

    def _on_show(self) -> Variant | None:
        if self._result is None or self._result.layer is None:
            return None
        return self._candidates[slider_position(self._dock.viewer, self._result.layer)]

    def _describe(self) -> None:
        if self._result is not None:
            shown = self._on_show()
            label = (
                f"On show: {shown.label}. Drag the slider “sweep” under the image." if shown else ""
            )
            self.status.say(f"{label}\n{self._activity}".strip())

    def _use(self) -> None:
        if (candidate := self._on_show()) is not None:
            self.discard()
            self._adopt(candidate.entry)
            self.status.say(f"Now set to {candidate.label}. Press Run for the whole image.")

    def _notice_removal(self) -> None:
        if self._result is not None and self._result.was_deleted:
            self.discard()


def _sweep(target: Target, region: Index, methods: bool) -> Generator[Sweep, None, None]:
    job = target.plan()
    entry = job.recipe.channels[channel_at(job.image, region)]
    return sweep(Preview(job.image, job), entry, region, methods=methods)
