"""Between napari's layers and images."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import napari
import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Layer

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import AXES, SPATIAL_AXES, Array, Image
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.read import read_image
from napari_sparse_deconv.io.units import micrometres

LayerData = tuple[Any, dict[str, Any], str]
METADATA_KEY = "sparse_deconv"


def describe(image: Image) -> dict[str, Any]:
    """The layer metadata from which `image_of` recovers what a layer cannot hold."""
    known = {"axes": image.axes, "spacing": dict(image.spacing), "optics": image.optics}
    return {METADATA_KEY: known}


def layer_data(image: Image, name: str) -> list[LayerData]:
    """One layer for each channel, at the image's scale."""
    layers = []
    for index in range(image.channel_count):
        channel = image.channel(index)
        label = "".join(channel.channel_names) or f"channel {index}"
        settings: dict[str, Any] = {
            "name": name if image.channel_count == 1 else f"{name} {label}",
            "scale": [channel.spacing.get(axis, 1.0) for axis in channel.axes],
            "axis_labels": tuple(channel.axes.lower()),
            "metadata": describe(channel),
            "rgb": False,
        }
        if channel.spacing:
            settings["units"] = ["um" if a in SPATIAL_AXES else "pixel" for a in channel.axes]
        layers.append((channel.data, settings, "image"))
    return layers


def image_of(layer: ImageLayer) -> Image:
    """A layer at full resolution, with what it, its metadata or its file says about it."""
    data = layer.data[0] if layer.multiscale else layer.data
    known = layer.metadata.get(METADATA_KEY) or _from_file(layer, data.shape)
    axes = known.get("axes", "")
    if len(axes) != len(data.shape):
        axes = _guess_axes(layer)
    spacing = dict(known.get("spacing", {}))
    for axis, scale, unit in zip(axes.replace("S", ""), layer.scale, layer.units, strict=False):
        # A scale of 1 is napari's default, so it says nothing. Without a unit it is micrometres.
        side = micrometres(abs(scale), "um" if str(unit) == "pixel" else unit)
        if axis in SPATIAL_AXES and side and (scale != 1 or (not known and str(unit) != "pixel")):
            spacing[axis] = side
    return Image(data, axes, spacing, known.get("optics", Optics()))


def _from_file(layer: ImageLayer, shape: tuple[int, ...]) -> dict[str, Any]:
    """napari's own TIFF reader drops the axes and the voxel size."""
    with suppress(InputError):
        if layer.source.path and (image := read_image(layer.source.path)):
            if image.shape != tuple(shape) and image.axes[-3:] in ("CYX", "ZYX", "TYX"):
                # It also takes three or four planes for colours, and moves them to the end.
                moved = image.axes[:-3] + "YX" + image.axes[-3]
                image = replace(image, data=np.moveaxis(image.data, -3, -1), axes=moved)
            if image.shape == tuple(shape):
                return describe(image)[METADATA_KEY]
    return {}


def _guess_axes(layer: ImageLayer) -> str:
    labels = "".join(str(label)[:1].upper() for label in layer.axis_labels)
    is_labelled = len(set(labels)) == layer.ndim and set("YX") <= set(labels) <= set(AXES)
    usual = ("TZYX" if layer.ndim <= 4 else "PTCZYX")[-layer.ndim :]
    return (labels if is_labelled else usual) + ("S" if layer.rgb else "")


def placement(source: Layer) -> dict[str, Any]:
    """The settings that lay a new layer over `source`."""
    names = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
    settings = {name: getattr(source, name) for name in names}
    return {**settings, "affine": source.affine.affine_matrix}


def contrast_for(data: Array) -> tuple[float, float]:
    """Limits from a thin sample of the voxels, which is quick enough for every frame."""
    sample = data.ravel()[:: data.size // 200_000 | 1]
    low, high = float(min(sample.min(), 0)), float(np.quantile(sample, 0.9998))
    return low, high if high > low else max(float(sample.max()), low + 1)


class LiveLayer:
    """One image layer that a run keeps updating. Once the user deletes it, it stays deleted."""

    def __init__(self, viewer: napari.Viewer, name: str, **settings: Any) -> None:
        self._viewer, self._settings = viewer, {"name": name, **settings}
        self.layer: ImageLayer | None = None

    @property
    def was_deleted(self) -> bool:
        return self.layer is not None and self.layer not in self._viewer.layers

    def show(self, data: Array) -> None:
        if self.was_deleted:
            return
        limits = contrast_for(data)
        if self.layer is None:
            self.layer = self._viewer.add_image(data, contrast_limits=limits, **self._settings)
        else:
            self.layer.data = data
            # Limits that the user has moved are theirs.
            if np.allclose(self.layer.contrast_limits, self._limits, rtol=1e-4, atol=0):
                self.layer.contrast_limits_range = (limits[0], 4 * limits[1] - 3 * limits[0])
                self.layer.contrast_limits = limits
        self._limits: tuple[float, float] = limits
