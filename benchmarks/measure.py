"""Clocks and memory gauges that the benchmarks share."""

import multiprocessing
import re
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from scipy import fft

from napari_sparse_deconv.operators.threads import thread_count
from napari_sparse_deconv.pipeline.analysis.cache import forget_analyses

OUT = Path(__file__).parent / "out"


def seconds(work, repeats=3):
    """The median time of `work()`, each time on images that have not been analysed."""
    times = []
    for _ in range(repeats):
        forget_analyses()
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def round_trip_seconds(shape):
    """One bare scipy `rfftn` and `irfftn` in float32, with as many threads as we use."""
    volume, workers = np.random.default_rng(0).random(shape, np.float32), thread_count()
    return seconds(
        lambda: fft.irfftn(fft.rfftn(volume, workers=workers), shape, workers=workers), 5
    )


class PeakMemory:
    """`with PeakMemory() as peak:` leaves in `peak.bytes` the most that the block added."""

    def __enter__(self):
        self._process, self._done = psutil.Process(), threading.Event()
        self._idle, self.bytes = self._process.memory_info().rss, 0
        self._watcher = threading.Thread(target=self._watch)
        self._watcher.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._watcher.join()

    def _watch(self):
        while not self._done.wait(0.002):
            self.bytes = max(self.bytes, self._process.memory_info().rss - self._idle)


class Cost(NamedTuple):
    seconds: float
    peak: int  # bytes
    said: str

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.peak / 1e6:,.0f} MB"


def whole_process(*command):
    started, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        with subprocess.Popen(list(map(str, command)), stdout=log, stderr=log) as process:
            while process.poll() is None:
                peak = max(peak, _peak_so_far(process.pid))
                time.sleep(0.02)
        log.seek(0)
        cost = Cost(time.perf_counter() - started, peak, log.read())
    if process.returncode:
        sys.exit(cost.said)
    return cost


def our_command(*arguments, python=sys.executable):
    main = "from napari_sparse_deconv.cli import main; main()"
    return whole_process(python, "-c", main, *arguments)


def _peak_so_far(pid):
    """The kernel's own high-water mark on Linux, and elsewhere the memory held now."""
    with suppress(OSError, TypeError):
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
    with suppress(psutil.Error):
        return psutil.Process(pid).memory_info().rss
    return 0


def in_fresh_process(function, *arguments):
    """So that memory freed by an earlier measurement cannot hide what this one takes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
