"""Channels' colours, between napari's names and the red, green and blue that files hold."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

_NAMED = {
    "gray": "ffffff",
    "red": "ff0000",
    "green": "00ff00",
    "blue": "0000ff",
    "cyan": "00ffff",
    "magenta": "ff00ff",
    "yellow": "ffff00",
}


def hex_of(colour: str) -> str | None:
    """Such as "00FF00". None for a colour map that is no single colour."""
    digits = _NAMED.get(colour.lower(), colour.removeprefix("#"))
    return digits.upper() if re.fullmatch("[0-9a-fA-F]{6}", digits) else None


def stated_colours(colours: Iterable[Any]) -> tuple[str, ...]:
    """From names, hexadecimal digits or (red, green, blue). Empty unless each channel has one.

    White for all is what programs put where they know no colour, and black shows nothing.
    """
    names = {digits.upper(): name for name, digits in _NAMED.items()}
    found = [hex_of(each) if isinstance(each, str) else _from_bytes(each) for each in colours]
    if None in found or "000000" in found or set(found) <= {"FFFFFF"}:
        return ()
    return tuple(names.get(str(digits), f"#{digits}".lower()) for digits in found)


def _from_bytes(colour: Sequence[Any] | None) -> str | None:
    try:
        return hex_of(bytes(int(part) for part in colour or ()).hex())
    except (TypeError, ValueError):
        return None
