"""The ways to say what the PSF is, and the PSFs that come from files."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import Container, FileEdit, Widget
from napari.layers import Image as ImageLayer

from napari_sparse_deconv.image.doubts import Doubt, capture_warnings, warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.io.psf_file import read_psf
from napari_sparse_deconv.psf.gaussian import Gaussian
from napari_sparse_deconv.psf.optical.born_wolf import BornWolf
from napari_sparse_deconv.psf.optical.gibson_lanni import GibsonLanni
from napari_sparse_deconv.widgets.common.channels import channel_layers
from napari_sparse_deconv.widgets.common.forms import Field, Sentence, SettingsForm, ask_to_open
from napari_sparse_deconv.widgets.common.layers import image_of
from napari_sparse_deconv.widgets.inputs.layer_choice import LayerChoice

FROM_OPTICS, GAUSSIAN_LIKE = "From the optics", "Gaussian from the optics"
FROM_LAYER, FROM_FILE, HANDED_OVER = (
    "Measured, from a layer",
    "From a file",
    "From beads, or an earlier result",
)
# The choices that need the optics, and each one's model. None leaves it to the kind of microscope.
OPTICAL: dict[str, Any] = {
    FROM_OPTICS: None,
    BornWolf.title: BornWolf,
    GibsonLanni.title: GibsonLanni,
    GAUSSIAN_LIKE: BornWolf,
}
GIVEN = (FROM_FILE, FROM_LAYER, Gaussian.title)


class GivenPsf(Container):
    """A PSF that does not follow from the optics, for one channel or for all."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer = viewer
        self.layer = LayerChoice(viewer, ImageLayer, name="psf_layer")
        self.file = FileEdit(name="psf_file")
        self.file.choose_btn.text, self.file.choose_btn.max_width = "Open…", 64
        self.file.choose_btn.changed.disconnect()  # its dialog would not start beside the data
        self.file.choose_btn.changed.connect(self._ask_for_file)
        self.gaussian, self.heading = SettingsForm(Gaussian), Sentence()
        self._pages: dict[str, Widget] = {
            FROM_FILE: Field("psf_file", "PSF file", self.file, "A PSF file or a bead's picture."),
            FROM_LAYER: Field("psf_layer", "PSF layer", self.layer, "A picture of one bead."),
            Gaussian.title: self.gaussian,
        }
        super().__init__(widgets=[self.heading, *self._pages.values()], labels=False)
        self.margins = (0, 0, 0, 0)

    @property
    def editors(self) -> dict[str, Widget]:
        widths = {name: field.editor for name, field in self.gaussian.fields.items()}
        return {"file": self.file.line_edit, "layer": self.layer, **widths}

    def show_page(self, kind: str | None, heading: str) -> None:
        self.native.setHidden(kind not in self._pages)
        self.heading.say(heading)
        for title, page in self._pages.items():
            page.native.setHidden(title != kind)

    def _ask_for_file(self) -> None:
        if path := ask_to_open(self, "Open a PSF"):
            self.file.value = path

    def build(self, kind: str) -> list[Any]:
        """One PSF, or one for each channel."""
        if kind == FROM_FILE:
            psf = _from_file(self.file.value)
            return psf if isinstance(psf, list) else [psf]
        if kind != FROM_LAYER:
            return [self.gaussian.build()]
        if self.layer.value is None:
            raise InputError("There is no layer to take the PSF from.", "psf_layer")
        images = map(image_of, channel_layers(self._viewer, self.layer.value))
        return [image.channel(n) for image in images for n in range(image.channel_count)]


def _from_file(path: Path) -> Any:
    if not path.name:
        raise InputError("Choose the file that holds the PSF.", "psf_file")
    try:
        psf, doubts = _read(path, path.stat().st_mtime_ns if path.exists() else 0)
    except (InputError, OSError) as error:
        raise InputError(str(error), "psf_file") from None
    for doubt in doubts:
        warn(doubt, doubt.kind)
    return psf


@lru_cache(maxsize=4)
def _read(path: Path, modified: int) -> tuple[Any, list[Doubt]]:
    """The preview asks for the PSF at every change."""
    with capture_warnings() as doubts:
        return read_psf(path), doubts
