"""The one bridge between generators and Qt."""

import functools
import gc
import threading
import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, ClassVar

from napari.qt.threading import GeneratorWorker
from qtpy.QtCore import QCoreApplication, QObject, QThreadPool, QTimer, Signal

from napari_sparse_deconv.image.doubts import doubts_to

_REST_MS = 60  # between frames, so that clicks get their turn however fast the frames come
_LONGEST_REST_MS = 500
_MOST_WORKERS = 16  # more than there are cores, since a dock must not wait for another's run
_STACK_BYTES = 2**24  # Qt's threads get 512 KB on macOS, which BLAS overruns

Task = Callable[[], Generator[Any, None, Any]]


@dataclass(frozen=True)
class Outcome:
    """How a task ended, and the last thing that it yielded (None if nothing)."""

    last: Any
    stopped: bool
    error: Exception | None


@dataclass(frozen=True)
class _Doubt:
    message: str


@functools.cache
def worker_pool() -> QThreadPool:
    """Our own, because the threads of Qt's shared pool may already run on small stacks."""
    pool = QThreadPool(QCoreApplication.instance())
    pool.setMaxThreadCount(_MOST_WORKERS)
    pool.setStackSize(_STACK_BYTES)
    return pool


class _Worker(GeneratorWorker):
    """While any works, the objects that were there before are left out of garbage collections.

    A full collection stops every thread for a third of a second over napari's objects, and one in
    a worker would destroy Qt's widgets on the wrong thread.
    """

    _working: ClassVar[set[int]] = set()

    def start(self) -> None:
        if not self._working:
            gc.collect(1)
            gc.freeze()
        self._working.add(id(self))
        # As the base class does, but for the pool. Its set keeps a worker alive until it ends.
        self._worker_set.add(self)
        self._finished.connect(self._set_discard)
        worker_pool().start(self)

    def run(self) -> None:
        # The base class swaps the process's warning filters, which two workers cannot share.
        # Qt raises RuntimeError if the application has gone while the task ran.
        with suppress(RuntimeError):
            try:
                outcome = self.work()
            finally:
                self._working.discard(id(self))
                if not self._working:
                    gc.unfreeze()
            self.returned.emit(outcome)
            self.finished.emit()
            self._finished.emit(self)


class Runner(QObject):
    """Runs one task at a time in a thread worker, and reports on the main thread.

    A task is a generator. What it yields while the previous item is still being shown is
    dropped, so each item should stand on its own; the last always arrives, in the `Outcome`.
    None is not shown: it only marks a place at which the task can be stopped.
    Starting a task while one runs stops that one, silently, and only the newest waits its turn.
    """

    progressed = Signal(object)
    doubted = Signal(object)  # as a str, a doubt would lose its kind
    ended = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self._worker: _Worker | None = None
        self._next: Task | None = None
        self._stop, self._ready = threading.Event(), threading.Event()
        self._silent = self._is_closed = False

    @property
    def is_running(self) -> bool:
        return self._worker is not None

    def start(self, task: Task) -> None:
        if self._is_closed:
            return
        if self._worker is not None:
            self.abandon()
            self._next = task
            return
        self._silent = False
        self._stop.clear()
        self._ready.set()
        self._worker = _Worker(self._stream, task)
        self._worker.yielded.connect(self._on_yielded)
        self._worker.returned.connect(self._on_returned)
        self._worker.start()

    def stop(self) -> None:
        """End the task at its next yield. `ended` follows."""
        self._stop.set()

    def abandon(self) -> None:
        """End the task, and report nothing more of it."""
        self._silent, self._next = True, None
        self._stop.set()

    def close(self) -> None:
        """Abandon the task, and start no other."""
        self._is_closed = True
        self.abandon()

    def _stream(self, task: Task) -> Generator[Any, None, Outcome]:
        last, error, stopped = None, None, False
        doubts: list[str] = []
        try:
            with doubts_to(doubts.append), closing(task()) as items:
                for last in items:
                    while doubts:
                        yield _Doubt(doubts.pop(0))
                    if stopped := self._stop.is_set():
                        break
                    if last is not None and self._ready.is_set():
                        self._ready.clear()
                        yield last
        except Exception as raised:
            error = raised
        yield from map(_Doubt, doubts)
        return Outcome(last, stopped, error)

    def _on_yielded(self, item: Any) -> None:
        if self._silent:
            return
        if isinstance(item, _Doubt):
            self.doubted.emit(item.message)
        else:
            began = time.thread_time()
            self.progressed.emit(item)
            QTimer.singleShot(_REST_MS, lambda: self._rest(time.thread_time() - began))

    def _rest(self, drawing_seconds: float) -> None:
        """Where drawing is slow, as on a remote desktop, it must not take the solver's core."""
        QTimer.singleShot(min(round(2000 * drawing_seconds), _LONGEST_REST_MS), self._ready.set)

    def _on_returned(self, outcome: Outcome) -> None:
        self._worker = None
        if self._next is not None:
            task, self._next = self._next, None
            self.start(task)
        elif not self._silent:
            self.ended.emit(outcome)
