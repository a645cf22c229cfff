"""Messages and progress, on standard error. A user's text is never read as markup."""

import codecs
import io
import sys
from collections.abc import Generator
from contextlib import closing
from typing import TypeVar

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    ProgressColumn,
    Task,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
)
from rich.text import Text

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.live.pace import Pace
from napari_sparse_deconv.pipeline.results import Step

Event = TypeVar("Event")
Ending = TypeVar("Ending")

_NEARLY = 0.999  # a bar that is once full stops its clock for good
_SPELLINGS = {"σ": "sigma", "µ": "u", "×": "x", "–": "-", "−": "-"}

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def spell_out_symbols() -> None:
    """Output that is redirected on Windows has a code page, which may lack σ and µ."""

    def spell(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        letter = error.object[error.start]
        return _SPELLINGS.get(letter, ascii(letter)[1:-1]), error.start + 1

    codecs.register_error("spell", spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell")


def show_error(message: str) -> None:
    console.print(f"Error: {message}", style="red")


def show_doubt(message: str) -> None:
    console.print(f"Warning: {message}", style="yellow")


class _TimeLeft(ProgressColumn):
    """Of the activity that the bar shows, which a task names in its field `activity`."""

    def __init__(self) -> None:
        super().__init__()
        self._pace = Pace()
        self._noted: object = None

    def render(self, task: Task) -> Text:
        state = (task.percentage / 100, task.fields.get("activity", ""))
        if state not in (self._noted, (0, "")):  # a new bar's zero would count the PSF's fit in
            self._pace.note(*state)
            self._noted = state
        return Text("" if task.finished else self._pace.left())


def progress_bar() -> Progress:
    text = TextColumn("{task.description}", markup=False)
    return Progress(text, BarColumn(), TimeElapsedColumn(), _TimeLeft(), console=console)


def show_share(bar: Progress, task: TaskID, fraction: float, description: str) -> None:
    bar.update(task, completed=min(fraction, _NEARLY), description=description)


def with_progress(
    events: Generator[Event, None, Ending], name: str
) -> Generator[Event, None, Ending]:
    """Pass a run's events on while drawing its progress."""
    with progress_bar() as bar, closing(events):
        task = bar.add_task(name, total=1)
        while True:
            try:
                event = next(events)
            except StopIteration as end:
                bar.update(task, description=name, completed=1)
                return end.value
            except Exception:  # the message stands alone
                bar.remove_task(task)
                raise
            if isinstance(event, Step):
                if event.is_resumed:
                    console.print(f"Resuming: {event.part + 1} of {event.parts} parts are done.")
                bar.update(task, completed=min(event.fraction(), _NEARLY), activity="")
            elif isinstance(event, Status) and event.fraction is not None:
                bar.update(task, completed=min(event.fraction, _NEARLY), activity=event.activity)
            if isinstance(event, Step | Status):
                bar.update(task, description=f"{name}: {event.activity}")
            yield event


def to_end(events: Generator[object, None, Ending]) -> Ending:
    """What a generator returns."""
    try:
        while True:
            next(events)
    except StopIteration as end:
        return end.value
