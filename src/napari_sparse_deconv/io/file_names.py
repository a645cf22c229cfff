"""What the names of a folder's planes say about their order and their axes."""

import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from napari_sparse_deconv.image.errors import warn
from napari_sparse_deconv.image.image import Shape

_AXIS_OF_WORD = {
    **dict.fromkeys(("z", "slice", "plane"), "Z"),
    **dict.fromkeys(("t", "time", "tp"), "T"),
    **dict.fromkeys(("c", "ch", "chan", "channel", "w"), "C"),
    **dict.fromkeys(("pos", "position", "xy"), "P"),
}
_COUNTER = re.compile(rf"(?<![a-z])({'|'.join(_AXIS_OF_WORD)})[-_ =]?([0-9]+)", re.I | re.ASCII)
_LAST_NUMBER = re.compile(r"(.*(?<![a-z0-9])|.*(?<![0-9]))([0-9]+)(.*)", re.I | re.DOTALL)
_SEPARATORS = re.compile(r"[-_ ]+")


class Arrangement(NamedTuple):
    files: list[Path]  # the last axis runs fastest
    axes: str  # Q and I are unnamed
    shape: Shape
    channel_names: tuple[str, ...] = ()


def natural_key(name: Path | str) -> list[Any]:
    """Sorts z2 before z10."""
    parts = re.split(r"([0-9]+)", str(name).casefold())
    return [int(part) if n % 2 else part for n, part in enumerate(parts)]


def arranged(files: list[Path]) -> Arrangement:
    """Counters such as z03 and ch1 are axes, and so are words that differ, such as dyes.

    Names that say none of this are one stack, in the order given.
    """
    columns = _counters(files)
    is_labelled = bool(columns)
    rests = [_COUNTER.sub("", file.stem) for file in files]
    if not set(columns) & set("ZT"):
        rests, numbers = _without_last_number(rests)
        columns |= {"Q": numbers} if numbers else {}
    names: tuple[str, ...] = ()
    if columns and len(set(zip(*columns.values(), strict=True))) < len(files):
        kinds = sorted(set(rests), key=natural_key)
        are_dyes = "C" not in columns and not all(map(_is_counter, _differing_words(kinds)))
        names = _differing_words(kinds) if are_dyes else ()
        ranks = {kind: rank for rank, kind in enumerate(kinds)}
        columns = {"C" if are_dyes else "I": [ranks[rest] for rest in rests]} | columns

    axes, shape = "".join(columns), tuple(len(set(column)) for column in columns.values())
    places = list(zip(*columns.values(), strict=True))
    if not len(files) == len(set(places)) == math.prod(shape):
        if is_labelled or names:
            raise ValueError(
                f"the names count {shape} along {axes}, but there are {len(files)} files, "
                "so some are missing or do not belong"
            )
        return Arrangement(files, "Q", (len(files),))
    counted = sorted(set(columns.get("Z", columns.get("Q", ()))))
    if len({after - before for before, after in itertools.pairwise(counted)}) > 1:
        warn(f"The numbers of the files in {files[0].parent.name} have gaps. Is one missing?")
    ordered = [file for _, file in sorted(zip(places, files, strict=True))]
    return Arrangement(ordered, axes, shape, names)


def _counters(files: Sequence[Path]) -> dict[str, list[int]]:
    """Each file's number along each axis that all the names count, and that varies."""
    found = [
        {_AXIS_OF_WORD[word.lower()]: int(number) for word, number in _COUNTER.findall(file.stem)}
        for file in files
    ]
    shared = [axis for axis in found[0] if all(axis in own for own in found)]
    columns = {axis: [own[axis] for own in found] for axis in shared}
    return {axis: column for axis, column in columns.items() if len(set(column)) > 1}


def _without_last_number(names: list[str]) -> tuple[list[str], list[int]]:
    """The names and the numbers apart, if that number is what tells some of them from others."""
    matches = [match for name in names if (match := _LAST_NUMBER.fullmatch(name))]
    rests = [match[1] + match[3] for match in matches]
    if len(matches) < len(names) or len(set(rests)) == len(set(names)):
        return names, []
    return rests, [int(match[2]) for match in matches]


def _differing_words(names: Sequence[str]) -> tuple[str, ...]:
    words = [_SEPARATORS.split(name) for name in names]
    common = set(words[0]).intersection(*words)
    return tuple(" ".join(word for word in own if word not in common) for own in words)


def _is_counter(word: str) -> bool:
    return re.fullmatch(r"[A-Za-z]?[0-9 ]+", word) is not None
