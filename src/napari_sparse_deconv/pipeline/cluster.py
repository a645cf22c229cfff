"""Running tasks on a dask.distributed cluster.

Tiles travel with their tasks, so workers need no access to the files. The scheduler keeps each
task until its result is here, and gives those of a worker that dies to another.
"""

import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.doubts import Doubt, capture_warnings, warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.pipeline.executors import Progress, Task, Tasks

_SECONDS_TO_CONNECT = 10
_SECONDS_BETWEEN_SIGNS = 0.25
_one_at_a_time = threading.Lock()


class Cluster:
    """An executor that keeps one task for each worker under way, and one more in the queue."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def memory_limit(self) -> Generator[Status, None, int | None]:
        """The smallest among the workers, once there is one."""
        while not (workers := self._client.scheduler_info(n_workers=-1)["workers"]):
            yield Status("Waiting for a worker to join the cluster")
            time.sleep(_SECONDS_BETWEEN_SIGNS)
        return min(filter(None, (info["memory_limit"] for info in workers.values())), default=None)

    def __call__(self, tasks: Tasks, settings: ChannelRecipe) -> Iterator[Progress | Status]:
        running: list[Any] = []
        for task in tasks:
            if isinstance(task, Status):
                yield task
                continue
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                key = f"restore-{uuid.uuid4().hex}"
                running.append(self._client.submit(_restore, task, settings, key=key))
            while len(running) > len(self._client.nthreads()):
                yield from self._arrivals(running)
        while running:
            yield from self._arrivals(running)

    def _arrivals(self, running: list[Any]) -> Iterator[Progress | Status]:
        due = time.monotonic() + _SECONDS_BETWEEN_SIGNS
        while not any(future.done() for future in running):
            if time.monotonic() > due:
                has_workers = self._client.nthreads()
                yield Status("The cluster is working" if has_workers else "Waiting for a worker")
                return
            time.sleep(_SECONDS_BETWEEN_SIGNS / 20)
        for future in [future for future in running if future.done()]:
            finished, doubts = future.result()
            running.remove(future)
            future.release()
            for doubt in doubts:
                warn(doubt, doubt.kind)
            yield replace(finished, is_finished=False, residuals=None)
            yield finished


@contextmanager
def connected(address: str) -> Iterator[Cluster]:
    """The cluster whose scheduler listens at `address`."""
    try:
        from distributed import Client, KilledWorker
        from distributed.client import FutureCancelledError
    except ImportError:
        raise InputError(
            'A cluster needs dask.distributed: pip install "napari-sparse-deconv[cluster]"',
            "scheduler",
        ) from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No dask scheduler answers at {address!r} ({error}). Give the address that "
            "`dask scheduler` prints, such as tcp://127.0.0.1:8786.",
            "scheduler",
        ) from None
    try:
        yield Cluster(client)
    except KilledWorker:
        raise InputError(
            "One tile killed several workers in a row. They may be short of memory: give a "
            "smaller budget. Their logs say more.",
            "memory",
        ) from None
    except (FutureCancelledError, OSError):
        raise InputError(
            f"The connection to the scheduler at {address} was lost. Run again once it is back.",
            "scheduler",
        ) from None
    finally:
        client.close()


def _restore(task: Task, settings: ChannelRecipe) -> tuple[Progress, list[Doubt]]:
    """On a worker, whose memory is budgeted for one task however many threads it has."""
    with _one_at_a_time, capture_warnings() as doubts:
        last = deque(task.run(settings), maxlen=1).pop()
    assert isinstance(last, Progress)
    return last, doubts
