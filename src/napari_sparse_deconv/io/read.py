"""Opening an image file."""

from os import PathLike
from pathlib import Path

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image, as_image
from napari_sparse_deconv.io.tiff import read_tiff


def read_image(path: str | PathLike[str], *, axes: str | None = None) -> Image:
    """Open an image with its axes, voxel size and optics. `axes` overrides the file's."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.", "image")
    try:
        image = read_tiff(path)
    except Exception as error:  # a damaged file can trip a decoder in any way
        raise InputError(f"{path} cannot be read as an image: {error}.", "image") from error
    return as_image(image, axes=axes)


def is_image_path(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff", ".zarr", ".nd2", ".czi", ".lif", ".dv")


def read_note(path: Path) -> dict:
    from xml.etree import ElementTree

    import tifffile

    from napari_sparse_deconv.io.ome_xml import note_in

    return note_in(ElementTree.fromstring(tifffile.tiffcomment(path)))
