"""Checks on a command's outputs, made before any work is spent on them."""

from collections.abc import Sequence
from pathlib import Path

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.io.atomic import check_target


def check_outputs(
    outputs: Sequence[Path | None], inputs: Sequence[Path | None], overwrite: bool
) -> None:
    """Refuse an output that is an input, is named twice, or cannot be written."""
    named = [path for path in outputs if path]
    for output in named:
        if output.exists() and any(p and p.exists() and output.samefile(p) for p in inputs):
            raise InputError(f"{output} is an input, which is never overwritten.", "output")
        if sum(other.resolve() == output.resolve() for other in named) > 1:
            raise InputError(f"{output} is named for two outputs. Give each its own.", "output")
        check_target(output, overwrite)
