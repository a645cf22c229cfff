"""How bad input reaches the user."""

from types import UnionType


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    `field` names the argument or setting at fault, so that a dock can show the message beside it.

    Examples
    --------
    >>> try:
    ...     nsd.deconvolve(cell, gain=-1)
    ... except nsd.InputError as error:
    ...     print(error.field)
    gain
    """

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


def check_kind(value: object, kind: type | UnionType, field: str, remedy: str) -> None:
    """Refuse an argument of another type, such as a file's name in place of its content."""
    if not isinstance(value, kind):
        raise InputError(f"The {field} cannot be of type {type(value).__name__}. {remedy}", field)


def counted(number: int, noun: str) -> str:
    """Such as "1 kernel" or "1,200 points"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"
