"""Saving images, in the format that the name asks for."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from napari_sparse_deconv.estimators.recipe import Recipe, check_recipe
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image, as_image
from napari_sparse_deconv.io.atomic import as_path, check_target, replacing
from napari_sparse_deconv.io.formats.ome_zarr_writer import write_ome_zarr
from napari_sparse_deconv.io.formats.tiff.writers import write_imagej_tiff, write_ome_tiff
from napari_sparse_deconv.io.metadata.sixteen_bits import in_sixteen_bits


class Writer(NamedTuple):
    title: str
    endings: tuple[str, ...]  # the first is the one that we give a file
    write: Callable[[Path, Image, Recipe | None], None]


WRITERS = {
    "ome-tiff": Writer("OME-TIFF", (".ome.tif", ".ome.tiff", ".ome.btf"), write_ome_tiff),
    "imagej": Writer("ImageJ TIFF", (".tif", ".tiff"), write_imagej_tiff),
    "ome-zarr": Writer("OME-Zarr", (".ome.zarr", ".zarr"), write_ome_zarr),
}
DTYPES = ("float32", "uint16")  # the first leaves the values as they are
SIXTEEN_BITS = (
    "Halves the size. A file's values share one scale, which is recorded and never clips."
)
ENDINGS = {name: writer.endings[0] for name, writer in WRITERS.items()}
TITLES = {writer.endings[0]: writer.title for writer in WRITERS.values()}


def write_image(
    path: str | PathLike[str],
    image: Image,
    recipe: Recipe | None = None,
    *,
    overwrite: bool = False,
    dtype: Any = None,
) -> None:
    """Save OME-TIFF (`.ome.tif`), ImageJ TIFF (`.tif`) or OME-Zarr (`.ome.zarr`).

    The file keeps the values, axes, voxel size, frame interval, stage positions, channels, optics
    and recipe. It appears whole or not at all. Lazy data are read a block at a time.

    `dtype="uint16"` halves a result's size. All its values then share one scale, which clips
    nothing and is recorded in the file.

    Examples
    --------
    >>> result = nsd.deconvolve(cell)
    >>> nsd.write_image("restored.ome.tif", result.as_image(), result.recipe)
    >>> nsd.read_image("restored.ome.tif").processing
    ('deconvolved',)
    """
    path = as_path(path, "output")
    write = _writer_for(path).write
    if recipe is not None:
        check_recipe(recipe)
    check_dtype(dtype)
    with replacing(path, overwrite) as partial:
        image = as_image(image)
        write(partial, in_sixteen_bits(image) if _name(dtype) == "uint16" else image, recipe)


def check_dtype(dtype: Any) -> None:
    if dtype is not None and _name(dtype) not in DTYPES:
        raise InputError(f"The dtype is {dtype!r}. Use one of: {', '.join(DTYPES)}.", "dtype")


def _name(dtype: Any) -> str:
    return getattr(dtype, "__name__", str(dtype))


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse what `write_image` would, before any work is spent on the image."""
    _writer_for(path)
    check_target(path, overwrite)


def _writer_for(path: Path) -> Writer:
    for writer in WRITERS.values():
        if path.name.lower().endswith(writer.endings):
            return writer
    *some, last = (f"{ending} ({title})" for ending, title in TITLES.items())
    raise InputError(
        f"The name {path} does not say which format to write. End it with {', '.join(some)} "
        f"or {last}.",
        "output",
    )
