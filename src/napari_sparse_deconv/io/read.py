"""Opening an image, whatever its format."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

from napari_sparse_deconv.image.doubts import capture_warnings, warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import AXES, Image
from napari_sparse_deconv.io.atomic import ZARR_METADATA, as_path, is_zarr_folder
from napari_sparse_deconv.io.formats.czi import read_czi
from napari_sparse_deconv.io.formats.deltavision import read_deltavision
from napari_sparse_deconv.io.formats.folder import read_folder
from napari_sparse_deconv.io.formats.ics import read_ics
from napari_sparse_deconv.io.formats.imaris import read_imaris
from napari_sparse_deconv.io.formats.lif import read_lif
from napari_sparse_deconv.io.formats.mrc import read_mrc
from napari_sparse_deconv.io.formats.nd2 import read_nd2
from napari_sparse_deconv.io.formats.olympus.oif import read_oif
from napari_sparse_deconv.io.formats.olympus.oir import read_oir
from napari_sparse_deconv.io.formats.ome_zarr import read_ome_zarr
from napari_sparse_deconv.io.formats.png import read_png
from napari_sparse_deconv.io.formats.tiff.reader import TIFF_MARKS, TIFF_SUFFIXES, read_tiff
from napari_sparse_deconv.io.guards import reading
from napari_sparse_deconv.io.lazy import voxels_of
from napari_sparse_deconv.io.metadata.note import Note, as_noted, warn_if_scaled
from napari_sparse_deconv.io.metadata.stated import with_transmitted_named
from napari_sparse_deconv.io.scene import MOST_LIKELY_CHANNELS, UNNAMED_AXES, Choose, Reader, Scene

READERS: dict[str, Reader] = {
    **dict.fromkeys(TIFF_SUFFIXES, read_tiff),
    ".nd2": read_nd2,
    ".czi": read_czi,
    ".lif": read_lif,
    ".dv": read_deltavision,
    ".r3d": read_deltavision,
    ".mrc": read_mrc,
    ".ics": read_ics,
    ".ids": read_ics,
    ".ims": read_imaris,
    ".oib": read_oif,
    ".oif": read_oif,
    ".oir": read_oir,
    ".png": read_png,
    ".zarr": read_ome_zarr,
}
_IN_SEVERAL_FILES = (*TIFF_SUFFIXES, ".ics", ".ids", ".oif", ".oir")


def read_image(
    path: str | PathLike[str], *, axes: str | None = None, scene: int | None = None
) -> Image:
    """Open an image with its axes, voxel size, channel names and optics.

    Large images are read as they are sliced, through a dask array.

    Parameters
    ----------
    path
        A TIFF of any kind, an ND2, CZI, LIF, DeltaVision, MRC, ICS, Imaris, Olympus or PNG file,
        an OME-Zarr, or a folder with one file for each plane.
    axes
        Overrides the file's axes, such as "TYX".
    scene
        Which scene or stage position to open, counted from 0. Left out, positions come along
        the axis P, and of separate scenes the first is opened, with a warning.

    Returns
    -------
    Image
        The voxels, with all that the file states of them.

    Examples
    --------
    >>> image = nsd.read_image("cell.tif")
    >>> image.spacing["X"], image.optics.na
    (0.1, 1.2)
    """
    path = _located(path)
    names: list[str] = []

    def choose(scenes: Sequence[str]) -> int:
        names.extend(scenes)
        if len(scenes) > 1 and scene is None:
            warn(
                f"{path.name} holds {len(scenes)} scenes, and only the first is used. "
                "Choose another by its number, counted from 0.",
                "scenes",
            )
        return _checked_scene(path, scene, len(scenes)) if len(scenes) > 1 else 0

    with reading(path):
        found = _scene_in(path, choose)
        named = _named_axes(found, path, is_quiet=bool(axes or found.note))
        data = voxels_of(found, named, path.absolute())
        optics = with_transmitted_named(found.optics, found.channel_names)
        image = Image(data, named, found.spacing, optics, found.channel_names, found.processing)
        image = replace(
            image,
            colours=found.colours if len(found.colours) == image.channel_count else (),
            frame_interval=found.frame_interval,
            stage_positions=found.stage_positions,
        )
        warn_if_scaled(found.note, path.name)
        image = replace(as_noted(image, found.note, found.spacing), file_name=path.name)
    if scene is not None and len(names) < 2:
        image = _position(image, scene, path)
    # A z step that the file states comes into use if `axes` brings in a z axis.
    return replace(image, axes=axes, spacing={**found.spacing, **image.spacing}) if axes else image


def scene_names(path: str | PathLike[str]) -> list[str]:
    """The names of a file's separate scenes. There is at least one."""
    return _glance(path)[0] or [stem_of(Path(path))]


def read_note(path: Path) -> Note:
    """Our note in a file that we wrote, without reading its voxels."""
    return _glance(path)[1].note


def is_whole(path: Path) -> bool:
    """Whether a file opens, with nothing known to be missing from it."""
    with suppress(InputError), reading(path), capture_warnings() as doubts:
        _scene_in(_located(path), lambda _: 0)
        return all(doubt.kind != "incomplete-file" for doubt in doubts)
    return False


def sources_of(path: Path) -> set[Path]:
    """What is read when `path` is opened: one file or folder, or all files of a set."""
    sources = {_whole(path)}
    if path.suffix.lower() in _IN_SEVERAL_FILES:
        with suppress(InputError):  # whoever reads it will say so
            sources |= _glance(path)[1].files
    return {source.resolve() for source in sources}


def is_image_path(path: Path) -> bool:
    """By its name alone."""
    return path.suffix.lower() in READERS


def stem_of(path: Path) -> str:
    """The name without the ending that gives its format: `cell.1` for `cell.1.ome.tif`."""
    path = _whole(path)
    stem = path.stem if is_image_path(path) else path.name
    return stem[:-4] if stem.lower().endswith(".ome") else stem


def _located(path: str | PathLike[str]) -> Path:
    path = as_path(path, "image")
    with reading(path):
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.", "image")
    return _whole(path)


def _whole(path: Path) -> Path:
    """A dialog for files cannot pick a Zarr's folder, but it can pick the metadata in it."""
    if path.name.lower().endswith(".ids.gz"):  # nor does its ending say that this is half an ICS
        halves = (path.with_name(path.name[:-7] + ending) for ending in (".ics", ".ICS"))
        return next(filter(Path.is_file, halves), path)
    return path.parent if path.name in ZARR_METADATA else path


def _glance(path: str | PathLike[str]) -> tuple[list[str], Scene]:
    """The names of the scenes and the first of them, with no voxel read and no doubt raised."""
    path = _located(path)
    names: list[str] = []

    def choose(scenes: Sequence[str]) -> int:
        names.extend(scenes)
        return 0

    with reading(path), capture_warnings():  # they come when the voxels are read
        return names, _scene_in(path, choose)


def _scene_in(path: Path, choose: Choose) -> Scene:
    if path.is_dir():
        is_zarr = is_zarr_folder(path) or path.suffix.lower() == ".zarr"
        return (read_ome_zarr if is_zarr else read_folder)(path.absolute(), choose)
    if not path.is_file() or not path.stat().st_size:
        raise ValueError("it is empty")
    return _reader_for(path)(path.absolute(), choose)


def _reader_for(path: Path) -> Reader:
    if reader := READERS.get(path.suffix.lower()):
        return reader
    with path.open("rb") as file:
        if file.read(4) in TIFF_MARKS:  # many vendors give TIFF an ending of their own
            return read_tiff
    raise ValueError(
        f"its format{f', {path.suffix},' if path.suffix else ''} is not one that can be opened. "
        f"Those are {', '.join(READERS)}. Fiji's Bio-Formats converts most others to OME-TIFF"
    )


def _checked_scene(path: Path, scene: int | None, count: int) -> int:
    if scene is not None and (isinstance(scene, float) or scene not in range(count)):
        raise InputError(
            f"{path} has no scene or position {scene!r}: it has {count}, counted from 0.", "scene"
        )
    return int(scene or 0)


def _position(image: Image, position: int, path: Path) -> Image:
    count = image.shape[image.axes.index("P")] if "P" in image.axes else 1
    position = _checked_scene(path, position, count)
    index = tuple(position if axis == "P" else slice(None) for axis in image.axes)
    own = image.stage_positions[position : position + 1]
    return replace(
        image, data=image.data[index], axes=image.axes.replace("P", ""), stage_positions=own
    )


def _named_axes(scene: Scene, path: Path, is_quiet: bool) -> str:
    """From the inside out, unnamed axes are taken as z, then time. Foreign ones are never z."""
    spare = [axis for axis in "ZTCP" if axis not in scene.axes]
    named, is_doubtful = "", False
    for axis in reversed(scene.axes):
        if axis not in AXES or axis in named:
            fitting = [letter for letter in spare if letter != "Z" or axis in UNNAMED_AXES]
            if not fitting:
                raise ValueError(f"it has more axes, {scene.axes}, than can be restored")
            spare.remove(axis := fitting[0])
            is_doubtful |= axis != "Z"
        named = axis + named
    sizes = dict(zip(named, scene.shape, strict=True))
    if is_quiet:
        return named
    if is_doubtful:
        warn(
            f"{path.name} does not name all the axes of its shape {scene.shape} as z, time, "
            f"channel or position. They are taken as {named}; give the axes if that is wrong.",
            "axes",
        )
    elif "Z" not in sizes and sizes.get("C", 1) > MOST_LIKELY_CHANNELS:
        warn(
            f"{path.name} states {sizes['C']} channels and no z axis. "
            f"If those are planes, give the axes as {named.replace('C', 'Z')}.",
            "axes",
        )
    return named
