"""The hidden folder in which one run at a time works on an output."""

import hashlib
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from inspect import signature
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from napari_sparse_deconv.image.errors import InputError

_LOCK = "lock"


@contextmanager
def working_folder(output: Path) -> Iterator[Path]:
    """Its name is short, since a path on Windows may have only 260 characters."""
    name = hashlib.sha256(output.name.encode(errors="backslashreplace")).hexdigest()[:8]
    folder = output.with_name(f".{name}.parts")
    folder.mkdir(exist_ok=True)
    # Without locks, filelock would leave a marker that a killed run on another host never clears.
    hard: dict[str, Any] = dict.fromkeys(
        {"fallback_to_soft"} & signature(BaseFileLock.__init__).parameters.keys(), False
    )
    lock = FileLock(folder / _LOCK, thread_local=False, **hard)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another run is writing {output}. Wait until it ends, or choose another name.",
            "output",
        ) from None
    except (NotImplementedError, OSError):  # some network drives have no locks
        pass
    try:
        yield folder
    finally:
        lock.release()
        with suppress(OSError):
            (folder / _LOCK).unlink(missing_ok=True)
            folder.rmdir()


def clear(folder: Path) -> None:
    """Delete the parts of every run."""
    for entry in folder.iterdir():
        if entry.name != _LOCK:
            shutil.rmtree(entry, ignore_errors=True)
