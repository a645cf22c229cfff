"""Saving the form's optics and PSFs as a microscope, and adding one from a file."""

from collections.abc import Callable

from magicgui.widgets import Container

from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.io.frames import TITLES, StoredFrames
from napari_sparse_deconv.pipeline.instrument.frames import frames_named
from napari_sparse_deconv.widgets.common.dock import Dock
from napari_sparse_deconv.widgets.common.forms import button, row
from napari_sparse_deconv.widgets.inputs.microscope import ask_for_name, keep
from napari_sparse_deconv.widgets.inputs.psf import PsfInput


def microscope_buttons(dock: Dock, psf: PsfInput, settings: Callable[[], Recipe]) -> Container:
    def save() -> None:
        microscope = psf.as_microscope("")  # a fault in the form should come before the dialog
        for field in TITLES:
            if source := getattr(settings().channels[0], field):
                frames = frames_named(source, field)
                own = [
                    f
                    for f, tick in zip(frames, psf.ticks, strict=False)
                    if tick or len(frames) == 1
                ]
                microscope = microscope.replace(**{field: [StoredFrames.of(f, field) for f in own]})
        if (name := ask_for_name(dock)) and (path := keep(dock, microscope.replace(name=name))):
            dock.status.say(f"Saved {name}. To hand it out, copy {path}.")

    return row(
        button(
            "Save as a microscope…",
            "Keep these optics, PSFs, dark frame and flat field under a name, for every dock.",
            lambda: dock.attempt(save, keep=True),
        ),
        button("Add a microscope…", "From a file that you were given.", psf.microscope.ask_to_add),
    )
