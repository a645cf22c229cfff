"""Messages and progress, on standard error. A user's text is never read as markup."""

from collections.abc import Iterable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from napari_sparse_deconv.estimators.method import Searching
from napari_sparse_deconv.pipeline.results import Step

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def show_error(message: str) -> None:
    console.print(f"Error: {message}", style="red")


def show_doubt(message: str) -> None:
    console.print(f"Warning: {message}", style="yellow")


def progress_bar() -> Progress:
    text = TextColumn("{task.description}", markup=False)
    return Progress(text, BarColumn(), TimeElapsedColumn(), console=console)


def with_progress(
    events: Iterable[Step | Searching], name: str, iterations: int | None = None
) -> Iterator[Step | Searching]:
    """Pass a run's events on while drawing its progress."""
    with progress_bar() as bar:
        task = bar.add_task(name, total=1)
        for event in events:
            if isinstance(event, Step):
                text = f"{name}: iteration {event.iteration}"
                bar.update(task, description=text, completed=event.fraction(iterations))
            yield event
        bar.update(task, completed=1)
