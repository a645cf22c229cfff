"""Settings as versioned JSON: what the PSF file and the recipe file share."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any, TypeVar

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.settings import Settings
from napari_sparse_deconv.image.version import __version__
from napari_sparse_deconv.io.atomic import replacing
from napari_sparse_deconv.io.limits import MOST_SETTINGS_BYTES

Stored = TypeVar("Stored", bound=Settings)
_MARKS_AND_SPACE = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"


def is_json(path: Path) -> bool:
    """By its name, or by how it starts."""
    try:
        with path.open("rb") as file:
            return path.suffix.lower() == ".json" or _starts_as_object(file.read(256))
    except OSError:
        return path.suffix.lower() == ".json"


def read_json(path: Path, what: str) -> dict[str, Any]:
    """One JSON object, in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        _check_size(path.stat().st_size)
        with path.open("rb") as file:
            head = file.read(4096)
        if not head:
            raise ValueError("it is empty")
        if not _starts_as_object(head):
            raise ValueError("it does not start with {, as a JSON object does")
        return json.loads(path.read_bytes(), object_pairs_hook=_without_repeats)
    except OSError as error:
        cause = error.strerror or str(error)
    except json.JSONDecodeError as error:
        cause = f"it is not valid JSON at line {error.lineno}, column {error.colno} ({error.msg})"
    except UnicodeDecodeError:
        cause = "its text is neither UTF-8 nor UTF-16. Save it as UTF-8"
    except RecursionError:
        cause = "it is nested too deeply"
    except ValueError as error:
        cause = str(error)
    raise InputError(f"{path} cannot be read as a {_noun(what)}: {cause}.", what)


def settings_from(kind: type[Stored], values: Any, path: Path, what: str) -> Stored:
    """Validate what was stored at `path` as a `kind`, which has a `format` and a `version`."""
    refusal = f"{path} cannot be used as a {_noun(what)}."
    expected, newest = (kind.model_fields[name].default for name in ("format", "version"))
    if not isinstance(values, dict) or values.get("format", expected) != expected:
        found = values.get("format") if isinstance(values, dict) else values
        raise InputError(f"{refusal} Its format is {found!r:.60}, not {expected!r}.", what)
    version = values.get("version", newest)
    if isinstance(version, str) and re.fullmatch("[0-9]{1,9}", version):  # like other numbers
        values = values | {"version": (version := int(version))}
    if isinstance(version, int | float) and version > newest:
        raise InputError(
            f"{path} was saved by a newer version: its format is version {version}, and release "
            f"{__version__} reads up to {newest}. Update napari-sparse-deconv.",
            what,
        )
    try:
        return kind(**values)
    except (ArithmeticError, RecursionError, TypeError, ValueError) as error:
        release = values.get("software", __version__)
        hint = f" It was saved by release {release!s:.20}; if that is newer, update this one."
        raise InputError(f"{refusal} {error}{hint * (release != __version__)}", what) from None


def write_json(path: Path, settings: Settings, overwrite: bool) -> None:
    text = f"{settings.model_dump_json(indent=2)}\n".encode()
    try:
        _check_size(len(text))
    except ValueError as error:
        raise InputError(f"Cannot write {path}: {error}. Crop the PSF.", "output") from None
    with replacing(path, overwrite) as partial:
        partial.write_bytes(text)


def _check_size(size: int) -> None:
    if size > MOST_SETTINGS_BYTES:
        raise ValueError(f"it has {size:,} bytes, and the limit is {MOST_SETTINGS_BYTES:,}")


def _starts_as_object(head: bytes) -> bool:
    return head.lstrip(_MARKS_AND_SPACE).startswith(b"{")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = dict(pairs)
    if len(values) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"it gives {key!r:.60} twice. Keep one")
    return values


def _noun(what: str) -> str:
    return "PSF" if what == "psf" else what
