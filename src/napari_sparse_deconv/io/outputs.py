"""Checks on outputs, made before any work is spent on them."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.io.atomic import check_target, is_zarr_folder
from napari_sparse_deconv.io.read import is_image_path, sources_of


def check_outputs(
    outputs: Sequence[Path | None], inputs: Sequence[Path | None], overwrite: bool
) -> None:
    """Refuse an output that is an input, is named twice, or cannot be written."""
    named = [path for path in outputs if path]
    protect_inputs(named, inputs)
    for output in named:
        if sum(other.resolve() == output.resolve() for other in named) > 1:
            raise InputError(f"{output} is named for two outputs. Give each its own.", "output")
        check_target(output, overwrite)


def protect_inputs(outputs: Sequence[Path], inputs: Sequence[Path | None]) -> None:
    """Refuse an output that is an input under any name, holds one, or would become part of one."""
    for source in (source for path in inputs if path for source in sources_of(path)):
        for output in outputs:
            if _is_within(source, output):
                raise InputError(f"{output} is an input, which is never overwritten.", "output")
            if _is_within(output, source) and (is_image_path(output) or is_zarr_folder(source)):
                raise InputError(
                    f"{output} lies inside the input {source}. Put it elsewhere.", "output"
                )


def replaces_input(output: Path, path: Path) -> bool:
    """Whether the output is, or holds, any file that is read when `path` is opened."""
    return any(_is_within(source, output) for source in sources_of(path))


def _is_within(path: Path, other: Path) -> bool:
    with suppress(OSError):
        places = (path.resolve(), *path.resolve().parents) if other.is_dir() else (path,)
        return any(place.exists() and place.samefile(other) for place in places)
    return False
