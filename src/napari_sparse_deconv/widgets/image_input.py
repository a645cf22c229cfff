"""Choosing the image to work on, and saying what its file does not."""

from pathlib import Path

import napari
from magicgui.widgets import ComboBox, Container, LineEdit, PushButton
from napari.layers import Image as ImageLayer
from napari.layers import Layer
from qtpy.QtWidgets import QFileDialog, QSizePolicy

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import SPATIAL_AXES, Image, as_image
from napari_sparse_deconv.io.read import read_image
from napari_sparse_deconv.widgets.forms import Field, column, parse_number, row
from napari_sparse_deconv.widgets.layers import image_of, layer_data


class LayerChoice(ComboBox):
    """The viewer's layers of some kinds, kept up to date."""

    def __init__(self, viewer: napari.Viewer, *kinds: type[Layer], name: str = "") -> None:
        def choices(_: object) -> list[tuple[str, Layer]]:
            return [(layer.name, layer) for layer in viewer.layers if isinstance(layer, kinds)]

        super().__init__(choices=choices, name=name)
        self.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        for event in ("inserted", "removed", "renamed"):
            getattr(viewer.layers.events, event).connect(self._refresh)

    def _refresh(self) -> None:
        self.reset_choices()


class ImageInput(Container):
    """An image layer with an Open button. `details` has its axes and voxel size, for a fold."""

    def __init__(self, viewer: napari.Viewer, title: str = "Image") -> None:
        self._viewer = viewer
        self.choice = LayerChoice(viewer, ImageLayer, name="image")
        self.open_button = PushButton(text="Open…", tooltip="Open a file with its voxel size.")
        self.open_button.max_width = 64
        self.field = Field("image", title, row(self.choice, self.open_button), "The layer to use.")
        self.axes = LineEdit(name="axes")
        self.sides = {axis: LineEdit(name=f"spacing_{axis.lower()}") for axis in SPATIAL_AXES}
        for axis, editor in self.sides.items():
            editor.native.setPlaceholderText(axis.lower())
        self.details = column(
            Field(
                "spacing",
                "Voxel z, y, x (µm)",
                row(*self.sides.values()),
                "The step between planes, and the pixel's height and width in the specimen.",
            ),
            Field(
                "axes",
                "Axes",
                self.axes,
                "One letter for each axis: T time, C channel, Z, Y, X. "
                "Type TYX if the planes are time points.",
            ),
        )
        super().__init__(widgets=[self.field], labels=False)
        self.margins = (0, 0, 0, 0)
        self.found: Image | None = None
        self._described: ImageLayer | None = None
        self.open_button.changed.connect(self._ask_for_file)
        self.choice.changed.connect(self._describe)
        if isinstance(viewer.layers.selection.active, ImageLayer):
            self.choice.value = viewer.layers.selection.active
        self._describe()

    @property
    def layer(self) -> ImageLayer:
        if self.choice.value is None:
            raise InputError("There is no image. Open one first.", "image")
        return self.choice.value

    def image(self) -> Image:
        """The chosen layer, with the axes and voxel size that the form shows."""
        image = as_image(image_of(self.layer), axes=self.axes.value.strip())
        return as_image(image, [self._typed_side(axis) for axis in SPATIAL_AXES])

    def open(self, path: Path) -> None:
        try:
            layers = layer_data(read_image(path), path.name.split(".")[0])
        except InputError as error:
            self.field.fault.say(str(error))
            return
        added = [self._viewer.add_image(data, **settings) for data, settings, _ in layers]
        self.choice.value = added[0]

    def _typed_side(self, axis: str) -> float | None:
        """None while the field holds the layer's own value, which it shows rounded."""
        text = self.sides[axis].value
        if text == self._shown_side(axis):
            return None
        return parse_number(text, f"The voxel size along {axis.lower()}", "spacing")

    def _shown_side(self, axis: str) -> str:
        spacing = self.found.spacing if self.found else {}
        return f"{spacing[axis]:.5g}" if axis in spacing else ""

    def _ask_for_file(self) -> None:
        if path := QFileDialog.getOpenFileName(self.native, "Open an image")[0]:
            self.open(Path(path))

    def _describe(self) -> None:
        if self.choice.value is self._described:
            return
        self._described, self.found = self.choice.value, None
        try:
            self.found = None if self._described is None else image_of(self._described)
        except InputError as error:
            self.field.fault.say(str(error))
        self.axes.value = self.found.axes if self.found else ""
        for axis, editor in self.sides.items():
            editor.value = self._shown_side(axis)
