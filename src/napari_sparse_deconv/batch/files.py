"""Which images a batch holds, and what their results are called."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from napari_sparse_deconv.batch.request import Item, recipe_in
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.io.atomic import is_zarr_folder
from napari_sparse_deconv.io.formats.file_names import natural_key
from napari_sparse_deconv.io.formats.folder import is_plane_folder
from napari_sparse_deconv.io.read import READERS, is_image_path, scene_names, sources_of, stem_of
from napari_sparse_deconv.io.write import ENDINGS

_MARK = "_restored"


def list_items(
    sources: Sequence[Path],
    folder: Path,
    ending: str = ENDINGS["ome-tiff"],
    scene: int | None = None,
    leave_out: Sequence[Path] = (),
    subfolders: bool = False,
) -> list[Item]:
    """An item for each scene of each file, and of each file in a folder, with its own output.

    `leave_out` are files such as a PSF, which may lie among the images. The results of
    `subfolders` go into subfolders of the same names.
    """
    unwanted = {path.resolve() for path in leave_out}
    places: dict[Path, Path] = {}  # each file's subfolder
    for source in sources:
        for inner in _folders_in(source, folder) if subfolders else [source]:
            for path in _images_in(inner, unwanted):
                places.setdefault(path, inner.relative_to(source))
    files = [
        p for p in _each_once(iter(places)) if not _is_result(p, folder / places[p], subfolders)
    ]
    if not files:
        raise InputError(
            f"There are no images in {', '.join(map(str, sources))}. "
            f"Their names end in {', '.join(READERS)}.",
            "sources",
        )
    stems: dict[Path, str] = {}
    for place in set(places.values()):
        own = [path for path in files if places[path] == place]
        stems.update(zip(own, _distinct_stems(own), strict=True))
    return [
        Item(
            path,
            folder / place / f"{stems[path]}{tag}{_MARK}{ending}",
            number,
            "/".join(place.parts),
        )
        for path, place in ((path, places[path]) for path in files)
        for number, tag in _scenes(path, scene)
    ]


def _folders_in(source: Path, results: Path) -> Iterator[Path]:
    """With itself. Links are not followed, since they may lead in a circle."""
    yield source
    if source.is_dir() and not is_zarr_folder(source) and not is_image_path(source):
        with suppress(OSError):  # it is reported when its images are listed
            for inner in sorted(source.iterdir(), key=natural_key):
                is_plain = inner.is_dir() and not inner.is_symlink() and not is_image_path(inner)
                if (
                    is_plain
                    and not inner.name.startswith(".")
                    and inner.resolve() != results.resolve()
                ):
                    yield from _folders_in(inner, results)


def _images_in(source: Path, unwanted: set[Path]) -> Iterator[Path]:
    if not source.is_dir() or is_zarr_folder(source) or is_image_path(source):
        yield source
        return
    try:
        entries = sorted(source.iterdir(), key=natural_key)
    except OSError as error:
        raise InputError(f"Cannot list {source}: {error.strerror}.", "sources") from None
    if is_plane_folder(source):
        warn(
            f"Each file in {source} is one plane, and is restored alone. To restore them as one "
            "stack, give that folder by itself, with the name of a file as the output.",
            "single-planes",
        )
    for path in entries:
        if is_image_path(path) and not path.name.startswith(".") and path.resolve() not in unwanted:
            yield path


def _each_once(paths: Iterator[Path]) -> Iterator[Path]:
    """Any file of an OME-TIFF set opens the whole set, so the first stands for the others."""
    taken: set[Path] = set()
    for path in paths:
        if path.resolve() not in taken:
            taken |= sources_of(path)
            yield path


def _is_result(path: Path, folder: Path, anywhere: bool) -> bool:
    """Results may lie among their inputs, and a rerun must not restore them in turn."""
    is_there = (anywhere or path.resolve().parent == folder.resolve()) and _MARK in path.name
    return is_there and recipe_in(path) is not None


def _distinct_stems(files: list[Path]) -> list[str]:
    """Namesakes are told apart by their folder, then their ending, then a number."""

    def spellings(number: int, path: Path) -> list[str]:
        stem, parent = stem_of(path), path.resolve().parent.name
        whole = path.name.replace(".", "_")
        return [stem, f"{parent}_{stem}", whole, f"{parent}_{whole}", f"{whole}_{number}"]

    options = [spellings(number, path) for number, path in enumerate(files)]
    uses = Counter(name.casefold() for names in options for name in names[:-1])
    return [
        next((name for name in names if uses[name.casefold()] == 1), names[-1]) for names in options
    ]


def _scenes(path: Path, scene: int | None) -> list[tuple[int | None, str]]:
    if scene is not None:
        return [(scene, f"_scene{scene}")]
    with suppress(InputError):  # a bad file fails when its turn comes
        if (count := len(scene_names(path))) > 1:
            return [(number, f"_scene{number}") for number in range(count)]
    return [(None, "")]
