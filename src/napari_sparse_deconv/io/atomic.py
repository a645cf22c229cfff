"""Writing that leaves either a whole new file or the old one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_sparse_deconv.image.errors import InputError


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot be written, before any work is spent on its content."""
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder does not exist.", "output")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or ask to overwrite it.", "output")


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """A hidden path to write to, which becomes `path` once the block ends well."""
    check_target(path, overwrite)
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.", "output") from None
    finally:
        with suppress(OSError):
            partial.unlink()
