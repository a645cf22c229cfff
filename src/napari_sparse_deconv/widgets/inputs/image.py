"""Choosing the image to work on, and saying what its file does not."""

import weakref
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import ComboBox, LineEdit, PushButton
from napari.layers import Image as ImageLayer
from qtpy.QtWidgets import QFileDialog

from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import (
    CHANNEL_AXES,
    SPATIAL_AXES,
    Image,
    as_image,
    spacing_conflict,
)
from napari_sparse_deconv.io.read import read_image, scene_names, stem_of
from napari_sparse_deconv.widgets.common.channels import (
    can_be_mended,
    channel_layers,
    joined,
    mended,
    source_of,
)
from napari_sparse_deconv.widgets.common.forms import (
    DOUBT_COLOUR,
    DoubtList,
    Field,
    Fold,
    Sentence,
    button,
    column,
    listen,
    parse_number,
    row,
)
from napari_sparse_deconv.widgets.common.layers import (
    image_of,
    is_aid,
    layer_data,
    noted,
    slide_into_view,
)
from napari_sparse_deconv.widgets.inputs.layer_choice import LayerChoice, follow_layer_list
from napari_sparse_deconv.widgets.inputs.shared import SharedInput

_LAYER_EVENTS = ("data", "scale", "units", "axis_labels")
_notes: "weakref.WeakKeyDictionary[ImageLayer, dict[str, Any]]" = weakref.WeakKeyDictionary()


class ImageInput(SharedInput):
    """An image layer with an Open button. `details` has its axes and voxel size, for a fold.

    `changed` tells of all three. It follows the layer that is selected, and inputs with the
    default title follow each other. What is typed for an image is kept in its `notes`, which the
    layers of one file share, so it comes back with that image in any dock and reaches no other.
    """

    def __init__(self, viewer: napari.Viewer, title: str = "Image") -> None:
        self.choice = LayerChoice(viewer, ImageLayer, name="image")
        self.open_button = PushButton(text="Open…", tooltip="Open a file with its voxel size.")
        self.open_button.max_width = 64
        self.field = Field("image", title, row(self.choice, self.open_button), "The layer to use.")
        self.scene = ComboBox(choices=self._scene_choices, name="scene")
        self._scene_field = Field(
            "scene", "Scene", self.scene, "Open another of the file's scenes."
        )
        self.doubts = DoubtList()
        self._conflict = Sentence(colour=DOUBT_COLOUR)
        self.axes = LineEdit(name="axes")
        self.sides = {axis: LineEdit(name=f"spacing_{axis.lower()}") for axis in SPATIAL_AXES}
        for axis, editor in self.sides.items():
            editor.native.setPlaceholderText(axis.lower())
        self.folder_button = button(
            "Open a folder…",
            "Open an OME-Zarr, or a folder with one file for each plane.",
            self._ask_for_folder,
        )
        self.mend_button = button(
            "Show it with its scale and channels",
            "napari opened this file without them. Run does this too.",
            self.mend,
        )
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
            self.folder_button,
        )
        parts = [self.field, self._scene_field, self.mend_button, self.doubts, self._conflict]
        super().__init__(widgets=parts, labels=False)
        self.notes: dict[str, Any] = {}
        self.has_moved_on = False  # whether this is the image that `move_on_from` led to
        self._fold: Fold | None = None
        self.margins = (0, 0, 0, 0)
        self._viewer = viewer
        self.found: Image | None = None
        self._described: ImageLayer | None = None
        self._editors = {"axes": self.axes, **self.sides}
        self._opened: tuple[Path, list[ImageLayer]] | None = None
        self._left: Sequence[ImageLayer] = ()
        self._members: list[ImageLayer] = []
        self._scene_field.native.setHidden(True)
        self.open_button.changed.connect(self._ask_for_file)
        self.scene.native.activated.connect(self._open_scene)
        self.choice.changed.connect(self._follow_choice, priority=1)
        self.details.changed.connect(self._keep_typed)
        if (active := viewer.layers.selection.active) in self.choice.choices:
            self.choice.value = active
        self._follow_choice()
        self._describe()  # also if there is no image yet
        if title == "Image":
            self.share()
        listen(viewer.layers.selection.events.active, self._follow_selection)
        follow_layer_list(viewer, self._follow_members)

    @property
    def layer(self) -> ImageLayer:
        if self.choice.value is None:
            raise InputError("There is no image. Open one first.", "image")
        return self.choice.value

    @property
    def layers(self) -> list[ImageLayer]:
        """The chosen layer with the other channels of its file."""
        return channel_layers(self._viewer, self.layer)

    @property
    def has_typed_spacing(self) -> bool:
        return bool(self.typed_spacing)

    @property
    def typed_spacing(self) -> dict[str, float]:
        return {a: side for a in SPATIAL_AXES if (side := self._typed_side(a)) is not None}

    def image(self, layer: ImageLayer | None = None) -> Image:
        """The chosen layer, or one of `layers`, with the axes and voxel size in the form."""
        image = as_image(
            image_of(self.layer if layer is None else layer), axes=self.axes.value.strip()
        )
        return as_image(image, [self._typed_side(axis) for axis in SPATIAL_AXES])

    def whole(self) -> Image:
        """As `image`, with all the channels of its file."""
        images = [self.image(layer) for layer in self.layers]
        if len(images) == 1:
            return images[0]
        if set(images[0].axes) & set(CHANNEL_AXES):
            raise InputError("Each of this file's channels has a layer, so no axis is C.", "axes")
        return joined(images, noted(self.layer, "group_axes"))

    def fold(self) -> Fold:
        """`details` in a section that shows, while folded, what was typed over the file's own."""
        self._fold = Fold("Voxel size and axes", self.details)
        self._show_conflict()
        return self._fold

    def mend(self) -> None:
        """Give a layer that napari's own reader opened its scale, and a layer for each channel."""
        with suppress(InputError):  # the form's fault is reported by whoever needs the image
            if can_be_mended(layer := self.layer, image := self.image()):
                notes = self.notes

                def inherit(event: Any) -> None:  # before any dock looks at the new layer
                    _notes[event.value] = notes

                inserted = self._viewer.layers.events.inserted
                inserted.connect(inherit, position="first")
                try:
                    notes.get("image", {}).pop("axes", None)
                    layers = mended(self._viewer, layer, image)
                finally:
                    inserted.disconnect(inherit)
                with self.changing():
                    self.choice.value = layers[0]
                    self._describe()

    def open(self, path: Path, scene: int = 0) -> None:
        """Add a layer for each channel. If the file has several scenes, they are offered."""
        try:
            names = scene_names(path)
            with capture_warnings() as doubts:
                image = read_image(path, scene=scene if len(names) > 1 else None)
        except InputError as error:
            self.field.fault.say(str(error))
            return
        image = replace(image, doubts=tuple(dict.fromkeys([*image.doubts, *doubts])))
        name, has_scenes = stem_of(path), len(names) > 1
        name = f"{name} {names[scene]}" if has_scenes else name
        layers = layer_data(image, name, path.absolute(), scene if has_scenes else None)
        for layer in self._viewer.layers:  # or another file would show through, or be added on
            if (isinstance(layer, ImageLayer) or is_aid(layer)) and not noted(layer, "follows"):
                layer.visible = False
        added = [self._viewer.add_image(data, **settings) for data, settings, _ in layers]
        slide_into_view(self._viewer, added[0])
        self._viewer.layers.selection.active = added[0]
        self._opened = (path, added) if has_scenes else None
        self.choice.value = added[0]
        self.field.fault.say("")
        self._scene_names = names
        self.scene.reset_choices()
        self.scene.value = scene
        self._describe()

    def move_on_from(self, layers: Sequence[ImageLayer]) -> None:
        """If one of these is chosen, choose the newest other image, or else the next one opened."""
        if self.choice.value not in layers:
            return
        self._left = layers = self.layers + list(layers)
        others = [layer for layer in self.choice.choices if layer not in layers]
        if others := [layer for layer in others if not noted(layer, "is_derived")]:
            self.choice.value = others[-1]

    def copy_from(self, other: "ImageInput") -> None:
        self.choice.reset_choices()
        if other.choice.value in self.choice.choices:
            self.choice.value = other.choice.value
            self._follow_choice()
            self._describe()

    def _follow_selection(self) -> None:
        """A result stands for the image that it was made from."""
        layer = self._viewer.layers.selection.active
        if layer is not None and noted(layer, "is_derived"):
            layer = source_of(layer)
        if layer is not None:
            self.choice.reset_choices()
            if layer in self.choice.choices:
                self.choice.value = layer

    def _follow_members(self) -> None:
        if self.choice.value in list(self._viewer.layers) and self._members != self.layers:
            self._members = self.layers
            _notes.update(dict.fromkeys(self._members, self.notes))
            self.changed.emit(self)

    def _scene_choices(self, _: object) -> list[tuple[str, int]]:
        names = getattr(self, "_scene_names", ())
        return [(f"{number}: {name}", number) for number, name in enumerate(names)]

    def _open_scene(self, scene: int) -> None:
        if self._opened is not None:
            self.open(self._opened[0], scene)

    def _typed_side(self, axis: str) -> float | None:
        """None while the field holds the layer's own value, which it shows rounded."""
        text = self.sides[axis].value
        if text == self._stated()[axis]:
            return None
        return parse_number(text, f"The voxel size along {axis.lower()}", "spacing")

    def _stated(self) -> dict[str, str]:
        """What each editor shows of the layer itself."""
        if self.found is None:
            return dict.fromkeys(self._editors, "")
        sides = {axis: f"{side:.5g}" for axis, side in self.found.spacing.items()}
        return {**dict.fromkeys(SPATIAL_AXES, ""), **sides, "axes": self.found.axes}

    def _ask_for_file(self) -> None:
        if path := QFileDialog.getOpenFileName(self.native, "Open an image")[0]:
            self.open(Path(path))

    def _ask_for_folder(self) -> None:
        if path := QFileDialog.getExistingDirectory(self.native, "Open a folder"):
            self.open(Path(path))

    def _follow_choice(self) -> None:
        if self.choice.value is self._described:
            return
        for event in _LAYER_EVENTS:
            if self._described is not None:
                getattr(self._described.events, event).disconnect(self._follow_layer)
            if self.choice.value is not None:
                listen(getattr(self.choice.value.events, event), self._follow_layer)
        self._described = layer = self.choice.value
        self._members = [] if layer is None else self.layers
        self.notes = next((_notes[each] for each in self._members if each in _notes), {})
        _notes.update(dict.fromkeys(self._members, self.notes))
        self.has_moved_on = bool(self._left) and layer not in self._left
        self._left = () if self.has_moved_on else self._left
        self._describe()

    def _follow_layer(self) -> None:
        """A new scale on the layer replaces what was typed."""
        before = self._stated()
        self._describe()
        with self.changing():
            for name, text in self._stated().items():
                if text != before[name]:
                    self._editors[name].value = text

    def _describe(self) -> None:
        layer, self.found = self._described, None
        try:
            self.found = None if layer is None else image_of(layer)
        except InputError as error:
            self.field.fault.say(str(error))
        self.doubts.say("")
        self.doubts.names = (layer and noted(layer, "group_names")) or ()
        for doubt in self.found.doubts if self.found else ():
            self.doubts.add(doubt)
        texts = self._stated() | self.notes.get("image", {})
        has_scenes = self._opened is not None and layer in self._opened[1]
        self._scene_field.native.setHidden(not has_scenes)
        self.mend_button.native.setHidden(not (self.found and can_be_mended(layer, self.found)))
        with self.details.changed.blocked():
            for name, text in texts.items():
                if self._editors[name].value != text:  # or the cursor would jump
                    self._editors[name].value = text
        self._show_conflict()

    def _keep_typed(self) -> None:
        if self._described is not None:
            texts = {name: editor.value for name, editor in self._editors.items()}
            self.notes["image"] = dict(texts.items() - self._stated().items())
        self._show_conflict()
        self.changed.emit(self)

    def _forget_typed(self) -> None:
        self.notes.pop("image", None)
        with self.changing():
            self._describe()

    def _show_conflict(self) -> None:
        if self._fold is not None:
            typed = sorted(self.notes.get("image", {}).items(), reverse=True)
            words = ", ".join(f"{name.lower()} {text}" for name, text in typed if text)
            self._fold.changes.say(words, self._forget_typed)
        with suppress(InputError):  # half typed
            stated = {} if self.found is None else self.found.spacing
            self._conflict.say(spacing_conflict(stated, self.typed_spacing))
