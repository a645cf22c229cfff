"""How doubts reach the user: what did not stop the work, but may spoil its result."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self


class InputWarning(UserWarning):
    """A doubt about input that did not stop the work.

    Examples
    --------
    To stop at the first doubt:

    >>> import warnings
    >>> warnings.simplefilter("error", nsd.InputWarning)
    """


class Doubt(str):
    """A message for the user. Code tells doubts apart by `kind`, and never by their words."""

    kind: str

    def __new__(cls, message: str, kind: str = "") -> Self:
        doubt = super().__new__(cls, message)
        doubt.kind = kind
        return doubt


_listener: ContextVar[Callable[[Doubt], object] | None] = ContextVar("listener", default=None)


def warn(message: str, kind: str) -> None:
    """Tell the user of a doubt."""
    if listener := _listener.get():
        listener(Doubt(message, kind))
    else:
        warnings.warn(message, InputWarning, stacklevel=2)


@contextmanager
def doubts_to(listener: Callable[[Doubt], object]) -> Iterator[None]:
    """Send this thread's doubts to `listener`. Python's warning filters are shared by threads."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def capture_warnings() -> Iterator[list[Doubt]]:
    """Gather doubts, for a caller that decides which of them to pass on, and when."""
    doubts: list[Doubt] = []
    with doubts_to(doubts.append):
        yield doubts


@contextmanager
def record_warnings(doubts: list[Doubt]) -> Iterator[None]:
    """Add each new doubt to `doubts`, and still pass it on at once."""
    outer = _listener.get()

    def listen(doubt: Doubt) -> None:
        if doubt not in doubts:
            doubts.append(doubt)
        if outer:
            outer(doubt)
        else:
            warnings.warn(str(doubt), InputWarning, stacklevel=3)

    with doubts_to(listen):
        yield
