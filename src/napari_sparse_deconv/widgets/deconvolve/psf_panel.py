"""The PSF to look at and to save: as stated before a run, and as fitted during and after it."""

from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, Container

from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.export.sampling import sampling_in_words
from napari_sparse_deconv.export.text import channel_title
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image
from napari_sparse_deconv.io.outputs import protect_inputs
from napari_sparse_deconv.io.psf_file import write_psf
from napari_sparse_deconv.live.regions import keeping_axes
from napari_sparse_deconv.plots.psf import psf_plot
from napari_sparse_deconv.psf.kernel import kernel_for
from napari_sparse_deconv.psf.model import PsfModel
from napari_sparse_deconv.widgets.common.canvas import Plot
from napari_sparse_deconv.widgets.common.dock import Dock
from napari_sparse_deconv.widgets.common.forms import Sentence, ask_to_save, button, row
from napari_sparse_deconv.widgets.common.layers import as_aid
from napari_sparse_deconv.widgets.common.live_layer import LiveLayer
from napari_sparse_deconv.widgets.common.worker import Outcome
from napari_sparse_deconv.widgets.deconvolve.target import Target

_SHOWN_REACH = (17, 25, 25)  # voxels from the centre, along z, y and x
_GAP = 2  # pixels


class PsfPanel(Container):
    def __init__(self, dock: Dock, target: Callable[[], Target]) -> None:
        self.switch = CheckBox(
            text="Show the PSF",
            tooltip="As a layer and in sections: from the optics before a run, then as fitted.",
        )
        self.save_button = button(
            "Save PSF…",
            "Save it for other files that were taken in the same way.",
            lambda: dock.attempt(self._ask_to_save, keep=True),
        )
        self.sampling, self.status = Sentence(), Sentence()
        self.plot = Plot(dock.viewer)
        parts = [self.sampling, row(self.switch, self.save_button), self.plot, self.status]
        super().__init__(widgets=parts, labels=False)
        self.margins = (0, 0, 0, 0)
        self._dock, self._target = dock, target
        self.runner = dock.side_runner(lambda _: None, self._show)
        self.layer: LiveLayer | None = None
        self._used: Sequence[PsfModel | None] = ()  # by the last run, until the form changes
        self.switch.changed.connect(self._refresh)

    def follow_form(self, used: Recipe | None = None) -> None:
        """`used` is the recipe of the result on show, if the form has not changed since its run."""
        self._used = [entry.psf for entry in used.channels] if used else ()
        self.status.say("")
        try:
            with capture_warnings():
                target = self._target()
                self.sampling.say(sampling_in_words(target.whole, target.channels))
        except InputError:
            self.sampling.say("")
        self._refresh()

    def show_fitting(self, psf: PsfModel) -> None:
        if not self.runner.is_running:
            self._refresh(psf=psf)

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        target = self._target()
        protect_inputs([path], [target.psf_path])
        psfs = self._used or [entry.psf for entry in target.plan().recipe.channels]
        # A channel that is passed on has no PSF, but keeps its place in the file.
        spare = next(psf for psf in psfs if psf is not None)
        write_psf(path, [psf or spare for psf in psfs], overwrite=overwrite)
        self.status.say(f"Saved {path}")

    def _ask_to_save(self) -> None:
        self._target()  # a fault in the form should come before the dialog
        if chosen := ask_to_save(self, "psf.json", {".json": "PSF file"}):
            self.save(chosen[0], overwrite=chosen[1])

    def _refresh(self, *_: object, psf: PsfModel | None = None) -> None:
        try:
            with capture_warnings():
                target = self._target() if self.switch.value else None
        except InputError as error:
            self.status.say(f"There is no PSF yet. {error}")
            target = None
        if target is None:
            self.runner.abandon()
            self.plot.erase()
            layer, self.layer = self.layer, None
            if layer is not None:
                layer.remove()
                self._dock.viewer.fit_to_view()  # which had made room for it
            return
        when = "being fitted" if psf else "as used" if self._used else "before the run"
        if psf is None and target.whole.channel_count > 1:
            when += f" ({channel_title(target.whole, target.focus or 0)})"
        if psf is None and self._used:
            psf = self._used[target.focus or 0]
        self._shown = focused = target.focused()
        self.runner.start(lambda: _sampled(focused, psf, when))

    def _show(self, outcome: Outcome) -> None:
        if outcome.error is not None:
            self.status.say(f"There is no PSF yet. {outcome.error}")
            return
        (kernel, title), overlay = outcome.last, self._shown.overlay
        image, viewer = overlay.image, self._dock.viewer
        sides = tuple(image.spacing.get(axis, 1.0) for axis in SPATIAL_AXES)
        self.plot.draw(psf_plot(kernel, sides, title))
        source = self._shown.source
        voxel = source.world_to_data(viewer.dims.point[-source.ndim :])
        at = dict(zip(self._shown.whole.axes, voxel, strict=False))
        sizes = dict(zip(SPATIAL_AXES, kernel.shape, strict=True))
        region: list[Any] = []
        for axis, size in zip(image.axes, image.shape, strict=True):
            # Beside the image: on it, the PSF could be taken for a bright spot of the specimen.
            places = {"Y": size // 2, "X": size + sizes["X"] // 2 + _GAP}
            middle = places.get(axis, round(at.get(axis, 0)))
            region.append(slice(middle - sizes[axis] // 2, None) if axis in sizes else middle)
        overlay = overlay.within(tuple(region))
        look = {"colormap": "magma", "blending": "translucent", "gamma": 0.5, "opacity": 1.0}
        settings = as_aid(overlay.settings | look, follows=True)
        if is_new := self.layer is None or self.layer.was_deleted:
            self.layer = LiveLayer(viewer, "PSF", **settings)
        assert self.layer is not None
        self.layer.place(settings)
        data = keeping_axes(image.from_volume(kernel), tuple(region))
        self.layer.show(overlay.arrange(data), (0, float(kernel.max())))
        if is_new:
            viewer.fit_to_view()


def _sampled(
    target: Target, psf: PsfModel | None, when: str
) -> Generator[tuple[Array, str], None, None]:
    with capture_warnings():  # the run speaks of them
        job = target.plan()
        psf = psf or next(entry.psf for entry in job.recipe.channels if entry.psf is not None)
        shape = np.minimum(job.image.volume_shape, _SHOWN_REACH)
        kernel = kernel_for(psf, Image(np.zeros(shape), "ZYX", job.image.spacing))
    yield kernel, f"{psf.title}, {when}"
