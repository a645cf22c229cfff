"""Between napari's layers and images."""

import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import dask.array
import napari
import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Layer

from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.export.script import FileOrigin
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import (
    AXES,
    DECONVOLVED,
    SPATIAL_AXES,
    Array,
    Image,
)
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.metadata.stated import micrometres
from napari_sparse_deconv.io.read import read_image
from napari_sparse_deconv.live.contrast import contrast_for
from napari_sparse_deconv.widgets.common.colours import channel_looks

LayerData = tuple[Any, dict[str, Any], str]
METADATA_KEY = "sparse_deconv"
_PLANES_FOR_PEAKS = 16  # a result's brightest voxels lie in few planes
_FILLED = 0.95  # of the canvas


def describe(image: Image) -> dict[str, Any]:
    """The layer metadata from which `image_of` recovers what a layer cannot hold."""
    known = {
        "axes": image.axes,
        "spacing": dict(image.spacing),
        "optics": image.optics,
        "channel_names": image.channel_names,
        "processing": image.processing,
        "doubts": image.doubts,
        "colours": image.colours,
        "frame_interval": image.frame_interval,
        "stage_positions": image.stage_positions,
    }
    return {METADATA_KEY: known}


def layer_data(
    image: Image, name: str, path: Path | None = None, scene: int | None = None
) -> list[LayerData]:
    """One layer for each channel, at the image's scale. `path` and `scene` say where it is from."""
    layers, group, looks = [], uuid.uuid4().hex, channel_looks(image)
    for index in range(image.channel_count):
        channel = image.channel(index)
        settings: dict[str, Any] = {
            "name": name,
            "scale": [channel.spacing.get(axis, 1.0) for axis in channel.axes],
            "axis_labels": tuple(channel.axes.lower()),
            "metadata": describe(channel),
            "rgb": False,
        }
        known = settings["metadata"][METADATA_KEY]
        known |= {"path": path, "scene": scene}
        if image.axes != channel.axes:
            known |= {"channel": index, "group": group, "group_axes": image.axes}
            known |= {"group_size": image.channel_count, "group_names": image.channel_names}
        if image.channel_count > 1:
            settings["name"] = f"{name} {''.join(channel.channel_names) or f'channel {index}'}"
        settings |= looks[index]
        is_raw, sample = DECONVOLVED not in image.processing, channel.data
        if not isinstance(sample, np.ndarray):  # or napari would read far more of it
            sample = _some_planes(channel, 1 if is_raw else _PLANES_FOR_PEAKS)
        settings["contrast_limits"] = contrast_for(sample, is_raw=is_raw)
        if channel.spacing:
            settings["units"] = ["um" if a in SPATIAL_AXES else "pixel" for a in channel.axes]
        layers.append((channel.data, settings, "image"))
    return layers


def _some_planes(image: Image, count: int) -> Array:
    """Evenly spaced planes of the middle volume."""
    sizes = dict(zip(image.axes, image.shape, strict=True))
    at: dict[str, Any] = {
        axis: slice(None) if axis in "YX" else n // 2 for axis, n in sizes.items()
    }
    depth = sizes.get("Z", 1)
    chosen = sorted({int((number + 0.5) * depth / count) for number in range(count)})
    return np.stack([image.data[tuple((at | {"Z": z})[axis] for axis in sizes)] for z in chosen])


def image_of(layer: ImageLayer) -> Image:
    """A layer at full resolution, with what it, its metadata or its file says about it."""
    data = layer.data[0] if layer.multiscale else layer.data
    known = _known_about(layer)
    axes = known.get("axes", "")
    if len(axes) != len(data.shape):
        axes = _guess_axes(layer)
    spacing = dict(known.get("spacing", {}))
    for axis, scale, unit in zip(axes, layer.scale, layer.units, strict=False):
        # A scale of 1 is napari's default, so it says nothing. Without a unit it is micrometres.
        side = micrometres(abs(scale), "um" if str(unit) == "pixel" else unit)
        if axis in SPATIAL_AXES and side and (scale != 1 or (not known and str(unit) != "pixel")):
            spacing[axis] = side
    return Image(
        data,
        axes,
        spacing,
        known.get("optics", Optics()),
        known.get("channel_names", ()),
        known.get("processing", ()),
        known.get("doubts", ()),
        colours=known.get("colours", ()),
        frame_interval=known.get("frame_interval"),
        stage_positions=known.get("stage_positions", ()),
    )


def recipe_of(layer: Layer) -> Recipe | None:
    """The recipe that made a result layer."""
    return noted(layer, "recipe")


def origin_of(layer: ImageLayer) -> FileOrigin | None:
    """The file that a layer was opened from."""
    known = _known_about(layer)
    path = known.get("path") or layer.source.path
    return FileOrigin(Path(path), known.get("scene"), known.get("channel")) if path else None


def as_aid(settings: dict[str, Any], *, follows: bool = False) -> dict[str, Any]:
    """The settings of a layer that is only there to be looked at, so no dock offers it.

    One that `follows` whichever image is chosen stays on show when another file is opened.
    """
    known = settings.get("metadata", {}).get(METADATA_KEY, {})
    return settings | {"metadata": {METADATA_KEY: known | {"aid": True, "follows": follows}}}


def is_aid(layer: Layer) -> bool:
    return "aid" in layer.metadata.get(METADATA_KEY, ())


def noted(layer: Layer, name: str) -> Any:
    """What this plugin has noted on a layer under this name, or None."""
    return layer.metadata.get(METADATA_KEY, {}).get(name)


def _known_about(layer: ImageLayer) -> dict[str, Any]:
    data = layer.data[0] if layer.multiscale else layer.data
    return layer.metadata.get(METADATA_KEY) or _from_file(layer, tuple(data.shape))


def _from_file(layer: ImageLayer, shape: tuple[int, ...]) -> dict[str, Any]:
    """napari's own TIFF reader drops the axes and the voxel size."""
    with suppress(InputError, OSError):
        if layer.source.path:
            path = Path(layer.source.path)
            return _stated_in(path, path.stat().st_mtime_ns, shape)
    return {}


@lru_cache(maxsize=64)
def _stated_in(path: Path, modified: int, shape: tuple[int, ...]) -> dict[str, Any]:
    image = read_image(path)
    known = describe(image)[METADATA_KEY]
    if image.shape == shape:
        return known | {"path": path}
    # napari also takes three or four planes for colours, and moves them to the end.
    *outer, planes, height, width = (1,) * (3 - len(image.shape)) + image.shape
    if (*outer, height, width, planes) == shape:
        return known | {"path": path, "axes": image.axes[:-3] + image.axes[-2:] + image.axes[-3]}
    return {}


def _guess_axes(layer: ImageLayer) -> str:
    labels = "".join(str(label)[:1].upper() for label in layer.axis_labels)
    is_labelled = len(set(labels)) == layer.ndim and set("YX") <= set(labels) <= set(AXES)
    usual = ("TZYX" if layer.ndim <= 4 else "PTCZYX")[-layer.ndim :]
    return (labels if is_labelled else usual) + ("S" if layer.rgb else "")


def as_sliceable(data: Any) -> Any:
    """An array that can be cut and transposed without being read."""
    if isinstance(data, np.ndarray | dask.array.Array):
        return data
    return dask.array.from_array(
        data, name=False, meta=np.empty((0,) * len(data.shape), data.dtype)
    )


def remove_layers(viewer: napari.Viewer, layers: Iterable[Layer | None]) -> None:
    """Those that are still there, in one go: napari freezes for a moment after each removal."""
    if present := [layer for layer in layers if layer is not None and layer in viewer.layers]:
        with viewer.layers.batched_update():
            for layer in present:
                viewer.layers.remove(layer)


def camera_of(viewer: napari.Viewer) -> Any:
    """Older napari has no scene, and keeps the camera in the viewer."""
    return getattr(viewer, "scene", viewer).camera


def look_at(viewer: napari.Viewer, layers: Sequence[ImageLayer]) -> None:
    """Fill the view with these layers, and show their middle plane."""
    first = layers[0]
    slide_into_view(viewer, first)
    if "z" in (labels := list(first.axis_labels)):
        axis, extent = labels.index("z"), first.extent
        middle = extent.world[0, axis] + extent.step[axis] * (first.data.shape[axis] // 2)
        viewer.dims.set_point(axis - first.ndim, middle)
    # napari's own way to fit some layers fails beside a layer that has more axes.
    axes = [axis - viewer.dims.ndim for axis in viewer.dims.displayed]
    if len(axes) > 2 or min(axes) < -first.ndim:
        viewer.fit_to_view()
        return
    (low, high), camera = first.extent.world[:, axes], camera_of(viewer)
    camera.center = (low + high) / 2
    camera.zoom = _FILLED * min(canvas_size(viewer) / (high - low + first.extent.step[axes]))


def canvas_size(viewer: napari.Viewer) -> Array:
    """In screen pixels, down and across. Older napari keeps it to itself."""
    return np.array(viewer.canvas.size if hasattr(viewer, "canvas") else viewer._canvas_size)


def leave_room_in_contrast(layer: ImageLayer) -> None:
    """napari ends the slider at the limits that a layer starts with."""
    low, high = layer.contrast_limits
    layer.contrast_limits_range = (min(low, 0), 4 * high - 3 * low)


def slide_to(viewer: napari.Viewer, layer: Layer, point: Array) -> None:
    """Show the slice that holds a point of the layer."""
    viewer.dims.set_point(range(-layer.ndim, 0), layer.data_to_world(point))


def slide_into_view(viewer: napari.Viewer, layer: Layer) -> None:
    """Move each slider that stands beside the layer, as on another channel, to its middle."""
    dims, extent = viewer.dims, layer.extent
    axes = range(dims.ndim - layer.ndim, dims.ndim)
    for axis, low, high, step in zip(axes, *extent.world, extent.step, strict=True):
        is_beside = abs(dims.point[axis] - (low + high) / 2) >= (high - low + step) / 2
        if is_beside and axis in dims.not_displayed:
            dims.set_point(axis, low + step * round((high - low) / step / 2))


def slider_position(viewer: napari.Viewer, layer: ImageLayer) -> int:
    """Which entry of the layer's first axis is on show."""
    position = layer.world_to_data(viewer.dims.point[-layer.ndim :])[0]
    return min(max(round(position), 0), len(layer.data) - 1)
