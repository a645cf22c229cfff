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
from napari_sparse_deconv.pipeline.instrument.camera import warn_if_processed
from napari_sparse_deconv.widgets.common.channels import (
    can_be_mended,
    channel_layers,
    hide_all_but,
    joined,
    mended,
    show_image,
    source_of,
)
from napari_sparse_deconv.widgets.common.doubt_list import DoubtList
from napari_sparse_deconv.widgets.common.forms import (
    Changes,
    Field,
    Fold,
    ask_to_open,
    button,
    column,
    listen,
    parse_number,
    row,
)
from napari_sparse_deconv.widgets.common.layers import (
    layer_data,
    leave_room_in_contrast,
    look_at,
    noted,
)
from napari_sparse_deconv.widgets.inputs.layer_choice import LayerChoice, follow_layer_list
from napari_sparse_deconv.widgets.inputs.shared import SharedInput
from napari_sparse_deconv.widgets.inputs.typed_scale import own_image, rescale

_LAYER_EVENTS = ("data", "scale", "units", "axis_labels")
_notes: "weakref.WeakKeyDictionary[ImageLayer, dict[str, Any]]" = weakref.WeakKeyDictionary()


class ImageInput(SharedInput):
    """An image layer with an Open button, and its voxel size. `details` has its axes, for a fold.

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
        self.changes = Changes()
        self.axes = LineEdit(name="axes")
        self.sides = {axis: LineEdit(name=f"spacing_{axis.lower()}") for axis in SPATIAL_AXES}
        for axis, editor in self.sides.items():
            editor.native.setPlaceholderText(axis.lower())
            editor.native.editingFinished.connect(self._apply_typed)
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
        self.voxel = Field(
            "spacing",
            "Voxel z, y, x (µm)",
            row(*self.sides.values()),
            "The step between planes, and the pixel's height and width in the specimen.",
        )
        self.details = column(
            Field(
                "axes",
                "Axes",
                self.axes,
                "One letter for each axis: T time, C channel, Z, Y, X. "
                "Type TYX if the planes are time points.",
            ),
            self.folder_button,
        )
        parts = [self.field, self._scene_field, self.mend_button, self.doubts]
        super().__init__(widgets=parts, labels=False)
        for part in (self.voxel, self.changes):  # their changes are told once they are noted
            self.native.layout().addWidget(part.native)
        self.native.layout().setSpacing(4)
        self.notes: dict[str, Any] = {}
        self.has_moved_on = False  # whether this is the image that `move_on_from` led to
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
        self.choice.native.activated.connect(self._show_chosen)
        self.details.changed.connect(self._keep_typed)
        self.voxel.changed.connect(self._keep_typed)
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
        image = self._with_typed_axes(self.layer if layer is None else layer)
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
        return Fold("Axes, or open a folder", self.details)

    def missing_sides(self) -> list[str]:
        """The axes along which the voxel's side is needed, and not known."""
        sizes = dict(
            zip(self.axes.value.upper(), self.found.shape if self.found else (), strict=False)
        )
        return [a for a in SPATIAL_AXES if sizes.get(a, 1) > 1 and not self.sides[a].value.strip()]

    def mend(self) -> None:
        """Give a layer that napari's own reader opened its scale, and a layer for each channel.

        A voxel size that was typed is given to the layers of any image.
        """
        with suppress(InputError):  # the form's fault is reported by whoever needs the image
            if can_be_mended(layer := self.layer, image := self._with_typed_axes(layer)):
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
                for each in layers:
                    leave_room_in_contrast(each)
            if rescale(self.layers, self.notes, self.image().axes, self.typed_spacing):
                look_at(self._viewer, self.layers)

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
        hide_all_but(self._viewer, [])
        added = [self._viewer.add_image(data, **settings) for data, settings, _ in layers]
        for layer in added:
            leave_room_in_contrast(layer)
        look_at(self._viewer, added)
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

    def _with_typed_axes(self, layer: ImageLayer) -> Image:
        return as_image(own_image(layer, self.notes), axes=self.axes.value.strip())

    def _apply_typed(self) -> None:
        if self.notes.get("image", {}).keys() & self.sides.keys() or "rescaled" in self.notes:
            self.mend()

    def _show_chosen(self) -> None:
        show_image(self._viewer, self.layers)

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
        if path := ask_to_open(self, "Open an image"):
            self.open(path)

    def _ask_for_folder(self) -> None:
        if path := ask_to_open(self, "Open a folder", folder=True):
            self.open(path)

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
            self.found = None if layer is None else own_image(layer, self.notes)
        except InputError as error:
            self.field.fault.say(str(error))
        self.doubts.names = (layer and noted(layer, "group_names")) or ()
        with capture_warnings() as doubts:
            if self.found is not None:
                warn_if_processed(self.found)
        self.doubts.set([*doubts, *(self.found.doubts if self.found else ())])
        texts = self._stated() | self.notes.get("image", {})
        has_scenes = self._opened is not None and layer in self._opened[1]
        self._scene_field.native.setHidden(not has_scenes)
        self.mend_button.native.setHidden(not (self.found and can_be_mended(layer, self.found)))
        with self.details.changed.blocked(), self.voxel.changed.blocked():
            for name, text in texts.items():
                if self._editors[name].value != text:  # or the cursor would jump
                    self._editors[name].value = text
        self._show_changes()

    def _keep_typed(self) -> None:
        if self._described is not None:
            texts = {name: editor.value for name, editor in self._editors.items()}
            self.notes["image"] = dict(texts.items() - self._stated().items())
        self._show_changes()
        self.changed.emit(self)

    def _forget_typed(self) -> None:
        self.notes.pop("image", None)
        with self.changing():
            self._describe()
        self._apply_typed()

    def _show_changes(self) -> None:
        """What was typed is bold, and is named where it replaces a value of the file's."""
        typed, stated = self.notes.get("image", {}), self._stated()
        for axis, editor in self.sides.items():
            editor.native.setStyleSheet("font-weight: bold" if axis in typed else "")
        self.sides["Z"].native.setEnabled(self.found is None or "Z" in self.axes.value.upper())
        words = f"Axes: {typed['axes']}. " if typed.get("axes") else ""
        with suppress(InputError):  # half typed
            words += spacing_conflict(self.found.spacing if self.found else {}, self.typed_spacing)
        if not words and any(stated[name] and text for name, text in typed.items()):
            words = "The voxel size was entered for this image."
        self.changes.say(words.strip(), self._forget_typed)
