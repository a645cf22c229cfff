"""Choosing the PSF."""

from collections.abc import Callable
from typing import Any

import napari
from magicgui.widgets import ComboBox, Container, FileEdit
from napari.layers import Image as ImageLayer

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.read import read_image
from napari_sparse_deconv.psf.born_wolf import BornWolf
from napari_sparse_deconv.psf.confocal import Confocal
from napari_sparse_deconv.psf.gaussian import Gaussian
from napari_sparse_deconv.psf.gibson_lanni import GibsonLanni
from napari_sparse_deconv.psf.kernel import model_for, optical_settings
from napari_sparse_deconv.widgets.forms import Field, SettingsForm
from napari_sparse_deconv.widgets.image_input import LayerChoice
from napari_sparse_deconv.widgets.layers import image_of

FROM_LAYER, FROM_FILE, HANDED_OVER = "Measured, from a layer", "From a file", "Calibrated"
# Each choice's form, and what builds the model from the form's values.
_MODELS: dict[str, tuple[Any, Callable[..., Any]]] = {
    **{model.title: (model, model) for model in (BornWolf, GibsonLanni, Confocal, Gaussian)},
    "Gaussian from the optics": (BornWolf, lambda **optics: _gaussian_like(BornWolf(**optics))),
}


def _gaussian_like(lens: BornWolf) -> Gaussian:
    return Gaussian.from_optics(lens.na, lens.wavelength_nm, lens.immersion_index)


class PsfInput(Container):
    """A model with its settings, a layer, a file, or a PSF that another dock handed over."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self._handed_over: Any = None
        self._optics = Optics()
        self.kind = ComboBox(choices=self._kinds, name="psf")
        self.layer = LayerChoice(viewer, ImageLayer, name="psf_layer")
        self.file = FileEdit(name="psf_file")
        self.forms = {title: SettingsForm(model) for title, (model, _) in _MODELS.items()}
        self._pages: dict[str, Container] = {
            **self.forms,
            FROM_LAYER: Field("psf_layer", "PSF layer", self.layer, "A picture of one bead."),
            FROM_FILE: Field("psf_file", "PSF file", self.file, "A PSF file or a bead's picture."),
        }
        tooltip = "The point spread function: how your microscope blurs a single point."
        super().__init__(
            widgets=[Field("psf", "PSF", self.kind, tooltip), *self._pages.values()], labels=False
        )
        self.margins = (0, 0, 0, 0)
        self._shown = self.kind.value
        self.kind.changed.connect(self._show_page)
        self._show_page()

    def suggest(self, optics: Optics, channel: int = 0) -> None:
        """Fill in what an image's file states. Other fields keep what the user typed."""
        self._optics = optics.of_channel(channel)
        if optics.modality and self.kind.value in (BornWolf.title, Confocal.title):
            self.kind.value = model_for(optics).title
        for form in self.forms.values():
            form.fill(optical_settings(self._optics))

    def use(self, psf: Any) -> None:
        """Select a model, or a list with one for each channel, that was made elsewhere."""
        self._handed_over = psf
        self.kind.reset_choices()
        self.kind.value = HANDED_OVER

    def psf_for(self, image: Image) -> Any:
        """The `psf` argument for this image. Values left as its file's follow each channel."""
        kind = self.kind.value
        if kind == HANDED_OVER:
            return self._handed_over
        if kind == FROM_LAYER:
            if self.layer.value is None:
                raise InputError("There is no layer to take the PSF from.", "psf_layer")
            return image_of(self.layer.value)
        if kind == FROM_FILE:
            if not self.file.value.name:
                raise InputError("Choose the file that holds the PSF.", "psf_file")
            try:
                return read_image(self.file.value)
            except InputError as error:
                raise InputError(str(error), "psf_file") from None
        values, suggested = self.forms[kind].values(), optical_settings(self._optics)
        untouched = {name for name in values if values[name] == suggested.get(name)}
        models = []
        for channel in range(image.channel_count):
            stated = optical_settings(image.optics, channel)
            own = {name: stated[name] for name in untouched & stated.keys()}
            models.append(_MODELS[kind][1](**{**values, **own}))
        return models

    def _kinds(self, _: object) -> list[str]:
        return [*_MODELS, FROM_LAYER, FROM_FILE, *([HANDED_OVER] if self._handed_over else [])]

    def _show_page(self) -> None:
        before, after = self.forms.get(self._shown), self.forms.get(self.kind.value)
        if before is not None and after is not None:
            for name in before.fields.keys() & after.fields.keys():
                after.fields[name].editor.value = before.fields[name].editor.value
        self._shown = self.kind.value
        for title, page in self._pages.items():
            page.native.setHidden(title != self._shown)
