"""One pool of threads for work that releases the GIL.

numba's own threading layer is unsafe when two docks call into it at once; this is not.
"""

import functools
import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from typing import Any, ParamSpec, TypeVar

Given = ParamSpec("Given")
Piece = TypeVar("Piece")
Outcome = TypeVar("Outcome")

_LIMITING = threading.Lock()


@functools.cache
def thread_count() -> int:
    """SPARSE_DECONV_THREADS, or else every core that this process may use."""
    wanted = os.environ.get("SPARSE_DECONV_THREADS", "")
    if wanted.isdecimal() and int(wanted) > 0:
        return int(wanted)
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits the pool without its threads."""
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="sparse-deconv")


def in_parallel(work: Callable[[Piece], Outcome], pieces: Sequence[Piece]) -> list[Outcome]:
    """`work` applied to each piece, with the outcomes in order."""
    outcomes: dict[int, Outcome] = {}
    waiting = iter(range(len(pieces)))

    def drain() -> None:
        for number in waiting:
            outcomes[number] = work(pieces[number])

    helpers = [
        _pool(os.getpid()).submit(drain) for _ in range(min(thread_count(), len(pieces)) - 1)
    ]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [outcomes[number] for number in range(len(pieces))]


def with_one_blas_thread(
    work: Callable[Given, Generator[Piece, None, Outcome]],
) -> Callable[Given, Generator[Piece, None, Outcome]]:
    """Decorates a generator. BLAS's threads spin as they wait, and so fight ours for the cores.

    The limit holds only while the generator runs, so its caller's own work is left alone.
    """

    @functools.wraps(work)
    def limited(*args: Given.args, **kwargs: Given.kwargs) -> Generator[Piece, None, Outcome]:
        with closing(work(*args, **kwargs)) as steps:
            while True:
                try:
                    with _one_blas_thread():
                        step = [next(steps)]
                except StopIteration as end:
                    return end.value
                yield step.pop()  # so that nothing here holds on to it

    return limited


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, and only the thread that set it may lift it."""
    with ExitStack() as undoing:
        if _LIMITING.acquire(blocking=False):
            undoing.callback(_LIMITING.release)
            undoing.enter_context(_blas_libraries().limit(limits=1))
        yield


@functools.cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def spans(count: int, per_span: int) -> list[slice]:
    """Cut `count` items into runs of nearly equal length, about `per_span` each.

    The cut does not depend on the number of threads, so neither do sums over it.
    """
    parts = max(1, round(count / max(per_span, 1)))
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
