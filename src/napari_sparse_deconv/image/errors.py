"""How bad input and doubts about input reach the user."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import UnionType

_listener: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    `field` names the argument or setting at fault, so that a dock can show the message beside it.
    """

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


def check_kind(value: object, kind: type | UnionType, field: str, remedy: str) -> None:
    """Refuse an argument of another type, such as a file's name in place of its content."""
    if not isinstance(value, kind):
        raise InputError(f"The {field} cannot be of type {type(value).__name__}. {remedy}", field)


class InputWarning(UserWarning):
    """A doubt about input that did not stop the work."""


def warn(message: str) -> None:
    """Tell the user of a doubt."""
    if listener := _listener.get():
        listener(message)
    else:
        warnings.warn(message, InputWarning, stacklevel=2)


@contextmanager
def doubts_to(listener: Callable[[str], object]) -> Iterator[None]:
    """Send this thread's doubts to `listener`. Python's warning filters are shared by threads."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
