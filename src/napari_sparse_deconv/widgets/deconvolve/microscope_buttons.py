"""Saving the form's optics and PSFs as a microscope, and adding one from a file."""

from magicgui.widgets import Container

from napari_sparse_deconv.widgets.common.dock import Dock
from napari_sparse_deconv.widgets.common.forms import button, row
from napari_sparse_deconv.widgets.inputs.microscope import ask_for_name, keep
from napari_sparse_deconv.widgets.inputs.psf import PsfInput


def microscope_buttons(dock: Dock, psf: PsfInput) -> Container:
    def save() -> None:
        microscope = psf.as_microscope("")  # a fault in the form should come before the dialog
        if (name := ask_for_name(dock)) and (path := keep(dock, microscope.replace(name=name))):
            dock.status.say(f"Saved {name}. To hand it out, copy {path}.")

    return row(
        button(
            "Save as a microscope…",
            "Keep these optics and PSFs under a name, for every dock.",
            lambda: dock.attempt(save, keep=True),
        ),
        button("Add a microscope…", "From a file that you were given.", psf.microscope.ask_to_add),
    )
