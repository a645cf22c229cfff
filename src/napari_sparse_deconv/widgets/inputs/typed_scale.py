"""Giving layers a voxel size that was typed, without losing the one that they came with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from napari.layers import Image as ImageLayer

from napari_sparse_deconv.image.image import SPATIAL_AXES, Image
from napari_sparse_deconv.io.metadata.stated import micrometres
from napari_sparse_deconv.widgets.common.layers import image_of


@dataclass(frozen=True)
class _Rescaled:
    spacing: Mapping[str, float]  # its own, as are the next two
    scale: tuple[float, ...]
    units: tuple[Any, ...]
    applied: tuple[float, ...]


def own_image(layer: ImageLayer, notes: Mapping[str, Any]) -> Image:
    """The layer with the voxel size that it had before any was typed."""
    image, earlier = image_of(layer), _earlier(layer, notes)
    return replace(image, spacing=earlier.spacing) if earlier else image


def rescale(
    layers: Sequence[ImageLayer], notes: dict[str, Any], axes: str, typed: Mapping[str, float]
) -> bool:
    """Give a file's layers the `typed` sides, and their own for the rest. True if they changed."""
    first = layers[0]
    now = tuple(first.scale)
    own = _earlier(first, notes) or _Rescaled(image_of(first).spacing, now, first.units, now)
    scale, units = list(own.scale), list(own.units)
    for at, axis in enumerate(axes[: first.ndim]):
        if typed and axis in SPATIAL_AXES and str(units[at]) == "pixel":
            units[at] = "um"
        if axis in typed:
            side = typed[axis] / (micrometres(1.0, units[at]) or 1.0)
            scale[at] = side if scale[at] > 0 else -side
    if not typed and "rescaled" not in notes:
        return False
    notes["rescaled"] = replace(own, applied=tuple(scale))
    for layer in layers:
        layer.scale = scale  # first, so that whoever hears of the change finds it as noted
        layer.units = units
    return tuple(scale) != now


def _earlier(layer: ImageLayer, notes: Mapping[str, Any]) -> _Rescaled | None:
    """None if someone else has scaled the layer since."""
    rescaled: _Rescaled | None = notes.get("rescaled")
    return rescaled if rescaled and rescaled.applied == tuple(layer.scale) else None
