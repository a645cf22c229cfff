"""Tables for spreadsheets and scripts."""

import csv
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from napari_sparse_deconv.io.atomic import replacing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(
    path: str | PathLike[str],
    header: Sequence[str],
    rows: Iterable[Iterable[Any]],
    *,
    overwrite: bool = False,
) -> None:
    """Write UTF-8 CSV, all at once or not at all. Pass numbers as numbers; None is left empty."""
    with (
        replacing(Path(path), overwrite) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(cell, str | PathLike) and str(cell).startswith(_FORMULA_STARTS):
        try:
            float(str(cell))
        except ValueError:
            return f"'{cell}"
    return cell
