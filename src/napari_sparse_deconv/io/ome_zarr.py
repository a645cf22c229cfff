"""OME-Zarr."""

from pathlib import Path
from typing import Any

from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.io.layout import blocks
from napari_sparse_deconv.io.note import NOTE_KEY, note_for
from napari_sparse_deconv.io.recipe import Recipe
from napari_sparse_deconv.io.zarr_canvas import create_canvas, image_groups, stored_axes

_NGFF = {"version": "0.5"}


def write_ome_zarr(folder: Path, image: Image, recipe: Recipe | None) -> None:
    dtype = image.data.dtype.newbyteorder("=")
    canvas = create_canvas(folder, image, (1, 1024, 1024), dtype)
    for index, block in blocks(image, "PTCSZYX"):
        canvas[index] = block
    finish_ome_zarr(folder, image, recipe)


def finish_ome_zarr(folder: Path, image: Image, recipe: Recipe | None = None) -> None:
    """Write the metadata that turns a filled canvas into an image."""
    import zarr

    root = zarr.open_group(folder, mode="r+")
    ome = _image_metadata(image)
    if "P" in image.axes:
        for name in image_groups(image.axes, image.shape):
            root.require_group(name).update_attributes({"ome": ome})
        ome = {**_NGFF, "bioformats2raw.layout": 3}
    root.update_attributes({"ome": ome, NOTE_KEY: note_for(image, recipe)})


def _image_metadata(image: Image) -> dict[str, Any]:
    stored = stored_axes(image.axes)
    axes = [
        {"name": axis.lower(), "type": {"T": "time", "C": "channel"}.get(axis, "space")}
        | ({"unit": "micrometer"} if axis in image.spacing else {})
        for axis in stored
    ]
    scale = {"type": "scale", "scale": [image.spacing.get(axis, 1.0) for axis in stored]}
    datasets = [{"path": "0", "coordinateTransformations": [scale]}]
    return {**_NGFF, "multiscales": [{"axes": axes, "datasets": datasets}]}
