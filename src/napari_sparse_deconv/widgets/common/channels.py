"""The layers of one file, taken together as one image."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary, ref

import dask.array
import napari
import numpy as np
from dask.delayed import delayed
from napari.layers import Image as ImageLayer
from napari.layers import Layer

from napari_sparse_deconv.image.image import AXES, CHANNEL_AXES, SPATIAL_AXES, Image
from napari_sparse_deconv.io.metadata.stated import joined_optics
from napari_sparse_deconv.widgets.common.layers import (
    METADATA_KEY,
    as_sliceable,
    is_aid,
    layer_data,
    look_at,
    noted,
    origin_of,
    recipe_of,
)

_sources: "WeakKeyDictionary[Layer, ref[ImageLayer]]" = WeakKeyDictionary()


def channel_layers(viewer: napari.Viewer, layer: ImageLayer) -> list[ImageLayer]:
    """In their file's order, the layers that were opened with this one and still match it."""
    if (group := noted(layer, "group")) is None:
        return [layer]
    found = {noted(layer, "channel"): layer}
    for other in viewer.layers:
        if noted(other, "group") == group and other.data.shape == layer.data.shape:
            found.setdefault(noted(other, "channel"), other)
    return [found[channel] for channel in sorted(found)]


def joined(images: Sequence[Image], like: str = "") -> Image:
    """Single channels as one image, without a copy. Its channel axis is where `like` has it."""
    first = images[0]
    at = min(first.axes.index(axis) for axis in SPATIAL_AXES if axis in first.axes)
    letter, letters = "C", [axis for axis in like if axis in CHANNEL_AXES]
    if len(letters) == 1 and len(like) == len(first.axes) + 1:
        letter, at = letters[0], like.index(letters[0])
    names = tuple("".join(image.channel_names) for image in images)
    return replace(
        first,
        data=dask.array.stack([_uncopied(image.data) for image in images], axis=at),
        axes=f"{first.axes[:at]}{letter}{first.axes[at:]}",
        optics=joined_optics([image.optics for image in images]),
        channel_names=names if any(names) else (),
        processing=tuple(dict.fromkeys(step for image in images for step in image.processing)),
        doubts=tuple(dict.fromkeys(doubt for image in images for doubt in image.doubts)),
    )


def in_colours_of(image: Image, layers: Sequence[Layer]) -> Image:
    """With the colours that its channels' layers now have."""
    names = tuple(getattr(layer.colormap, "name", "") for layer in layers)
    return replace(image, colours=names if len(names) == image.channel_count else ())


def name_of(layers: Sequence[ImageLayer]) -> str:
    """What the layers of one file are called together."""
    origin = origin_of(layers[0])
    return origin.path.name.partition(".")[0] if origin and len(layers) > 1 else layers[0].name


def stem_for_results(layer: ImageLayer) -> str:
    """With the channel first, since the layer list cuts the middle out of a long name."""
    own = "".join(noted(layer, "channel_names") or ()) or f"channel {noted(layer, 'channel')}"
    file = layer.name.removesuffix(f" {own}")
    return layer.name if file == layer.name else f"{own}, {file}"


def can_be_mended(layer: ImageLayer, image: Image) -> bool:
    """Whether napari's own reader has left out a scale or channels, and nobody has moved it."""
    is_untouched = (
        METADATA_KEY not in layer.metadata
        and (layer.scale == 1).all()
        and not layer.translate.any()
    )
    lacks_something = bool(image.spacing) or image.channel_count > 1
    return is_untouched and lacks_something and bool(layer.source.path) and not layer.multiscale


def mended(viewer: napari.Viewer, layer: ImageLayer, image: Image) -> list[ImageLayer]:
    """Show `image`, which is the layer's data, as Open would have. Channels get new layers."""
    if layer.rgb and "S" not in image.axes:  # napari took a few planes for colours
        axes = "".join(sorted(image.axes, key=AXES.index))
        order = [image.axes.index(axis) for axis in axes]
        image = replace(image, data=as_sliceable(image.data).transpose(order), axes=axes)
    origin = origin_of(layer)
    wanted = layer_data(image, layer.name.removesuffix(".ome"), origin.path if origin else None)
    if len(wanted) == 1 and wanted[0][0].shape == layer.data.shape and not layer.rgb:
        settings = wanted[0][1]
        layer.metadata.update(settings["metadata"])
        for name in ("axis_labels", "scale", "units", "colormap", "contrast_limits"):
            if name in settings:
                setattr(layer, name, settings[name])
        layers = [layer]
    else:
        name = layer.name
        viewer.layers.remove(layer)  # first, so that its channel slider goes with it
        layers = [viewer.add_image(data, **settings) for data, settings, _ in wanted]
        if len(layers) == 1:
            layers[0].name = name
    look_at(viewer, layers)
    return layers


def note_source(result: Layer, source: ImageLayer) -> None:
    _sources[result] = ref(source)


def source_of(layer: Layer) -> ImageLayer | None:
    """The layer that a result was made from."""
    return _sources[layer]() if layer in _sources else None


def hide_all_but(viewer: napari.Viewer, kept: Sequence[ImageLayer]) -> None:
    """Or another file would show through, or be added on."""
    for layer in viewer.layers:
        is_kept = layer in kept or source_of(layer) in kept or noted(layer, "follows")
        if (isinstance(layer, ImageLayer) or is_aid(layer) or source_of(layer)) and not is_kept:
            layer.visible = False


def show_image(viewer: napari.Viewer, layers: Sequence[ImageLayer]) -> None:
    """If nothing of it is on show, show it alone, with its latest result."""
    if any(each.visible for each in viewer.layers if each in layers or source_of(each) in layers):
        return
    hide_all_but(viewer, layers)
    for layer in layers:
        results = (each for each in viewer.layers if source_of(each) is layer and recipe_of(each))
        [layer, *(each for each in results if not is_aid(each))][-1].visible = True
    look_at(viewer, layers)


def data_folder(viewer: napari.Viewer | None) -> Path:
    """Where dialogs start: beside the selected layer's file, or else the newest that is open."""
    layers = [*viewer.layers.selection, *reversed(viewer.layers)] if viewer else []
    for layer in (source_of(each) or each for each in layers):
        if isinstance(layer, ImageLayer) and (origin := origin_of(layer)):
            return origin.path.parent
    return Path.home()


def _uncopied(data: Any) -> Any:
    if not isinstance(data, np.ndarray):
        return as_sliceable(data)
    # dask's from_array would copy it.
    return dask.array.from_delayed(delayed(data, traverse=False), data.shape, data.dtype)
