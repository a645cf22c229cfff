"""How soon the dock answers: start-up, the preview's first frame and accuracy, freezes, and Stop.

xvfb-run -a python benchmarks/responsiveness.py [startup] [first] [preview] [freeze] [accuracy]

With no argument it measures all five. `accuracy` needs no display and no quiet machine.
"""

import os
import sys
import tempfile
import time
from collections import deque
from contextlib import contextmanager
from functools import partial, wraps

import numpy as np

import napari_sparse_deconv as nsd
import scenes
from measure import in_fresh_process
from napari_sparse_deconv.live.preview import Preview
from napari_sparse_deconv.live.regions import region_around
from napari_sparse_deconv.pipeline.job import make_job
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.pipeline.simulate import cell

PLUGIN = "napari-sparse-deconv"
LARGE, WIDEFIELD = (48, 512, 512), (40, 192, 192)
METHODS = {"auto": nsd.Auto(), "sgp": nsd.Sgp(prior="total-variation"), "admm": nsd.Admm()}


def accuracy():
    """The settled preview against the full run."""
    for name in scenes.NAMES:
        scene = scenes.make(name)
        image = nsd.Image(scene.image, "ZYX", dict(zip("ZYX", scene.spacing, strict=True)))
        entry = make_job(image, scene.psf).recipe.channels[0]
        region = region_around(image, {"Y": 110, "X": 150})
        (last,) = deque(Preview(image).preview_steps(entry, region), maxlen=1)
        full = nsd.deconvolve(image, scene.psf).image[region]
        distance = np.linalg.norm(last.patch - full) / np.linalg.norm(full)
        print(f"{name}: the preview of {full.shape} is {distance:.1%} from the run", flush=True)


def startup():
    """napari reads the manifest and adds its menu entries. It imports none of the plugin."""
    with dock_on(cell((4, 32, 32))):
        from npe2 import PluginManager, PluginManifest

        plugins = PluginManager.instance()
        plugins.disable(PLUGIN)
        started = time.perf_counter()
        PluginManifest.from_distribution(PLUGIN)
        plugins.enable(PLUGIN)
        print(f"The plugin adds {time.perf_counter() - started:.3f} s to start-up", flush=True)


@contextmanager
def dock_on(image):
    os.environ["NAPARI_CONFIG"] = ""  # neither read nor change the user's settings
    import napari

    from napari_sparse_deconv.widgets.common.layers import layer_data
    from napari_sparse_deconv.widgets.deconvolve.dock import DeconvolveDock

    viewer = napari.Viewer()
    ((data, settings, _),) = layer_data(image, "stack")
    viewer.add_image(data, **settings)
    dock = DeconvolveDock.of(viewer)
    deadline = time.perf_counter() + 1
    wait_until(lambda: time.perf_counter() > deadline)
    viewer.fit_to_view()
    yield dock
    dock.on_close()
    wait_until(lambda: not any(runner.is_running for runner in dock.runners))
    viewer.close()


def wait_until(condition, on_tick=lambda: None):
    from qtpy.QtCore import QEventLoop, QTimer

    loop, timer = QEventLoop(), QTimer(interval=5)
    timer.timeout.connect(lambda: (on_tick(), condition() and loop.quit()))
    timer.start()
    loop.exec()
    timer.stop()


def first(methods=tuple(METHODS)):
    """The first picture of a run and of a second one, and then a move of the slider.

    Each is given as a share of the run, by the clock and by the process's CPU time.
    """
    with dock_on(cell(WIDEFIELD)) as dock:

        def timed(action, condition):
            started = now()
            action()
            wait_until(condition)
            return now() - started

        def run():
            started, before = now(), len(dock.viewer.layers)
            picture = timed(dock.run, lambda: len(dock.viewer.layers) > before)
            wait_until(lambda: not dock.runner.is_running)
            assert dock.status.value == "Done.", dock.fault.value
            return picture, now() - started

        def report(what, part, whole):
            wall, cpu = part / whole
            print(
                f"{what}: {part[0]:.2f} s, or {wall:.1%} of {whole[0]:.0f} s; "
                f"in CPU time {cpu:.1%} of {whole[1]:.0f} s",
                flush=True,
            )

        wait_until(lambda: not dock._warming.is_running)
        for name in methods:
            dock.method.use(METHODS[name])
            for which in ("first", "second") if name == "auto" else ("later",):
                picture, whole = run()
                report(f"{name}, first picture of a {which} run", picture, whole)
            result, slider = dock.result.finished.layer, dock.method.sharpness
            moved = timed(partial(setattr, slider, "value", -10), lambda: dock.preview.layer)
            report(f"{name}, a move of the slider after that", moved, whole)
            wait_until(lambda: "Refining" in dock.preview.status.value)
            layer = dock.preview.layer
            corner = np.rint(result.world_to_data(layer.translate)).astype(int)
            before = result.data[tuple(map(slice, corner, corner + layer.data.shape))]
            change = np.linalg.norm(layer.data - before) / np.linalg.norm(before)
            print(f"{name}: its quick pictures change the result by {change:.0%}", flush=True)
            dock.preview.switch.value = False


def now():
    return np.array([time.perf_counter(), time.process_time()])


def preview():
    """From a change in the form until the layer holds a frame made with it."""
    with dock_on(cell((32, 256, 256))) as dock:
        frames = []
        dock.preview.runner.progressed.connect(
            lambda it: isinstance(it.event, Step) and frames.append((time.perf_counter(), it.event))
        )
        dock.preview.switch.value = True
        wait_until(lambda: not dock.preview.is_busy)
        first, last = frames[0][1].record, frames[-1][1].record
        iteration = (last.seconds - first.seconds) / (last.iteration - first.iteration)
        changes = {
            "sharpness": lambda n: setattr(dock.method.sharpness, "value", 4 * n),
            "background": lambda n: dock.overrides.fill({"background": 118 + n}),
            "numerical aperture": lambda n: dock.psf.enter(na=1.2 - n / 100),
        }
        for name, change in changes.items():
            delays = []
            for number in (1, 2, 3):
                frames.clear()
                started = time.perf_counter()
                change(number)
                wait_until(lambda: frames)
                delays.append(frames[0][0] - started)
            wait_until(lambda: not dock.preview.is_busy)
            delay = float(np.median(delays))
            print(
                f"Preview of {frames[0][1].patch.shape}, {name} changed: first frame after "
                f"{delay:.2f} s, or {delay / iteration:.1f} iterations of {iteration:.3f} s",
                flush=True,
            )


class Freezes:
    """Gaps between ticks of the event loop, less the time in napari's layers and canvas."""

    def __init__(self, viewer, clock):
        from napari.layers import Image
        from vispy.app.backends._qt import CanvasBackendDesktop

        self._clock, self._last, self._napari, self._depth = clock, clock(), 0.0, 0
        self.whole, self.ours = 0.0, 0.0
        CanvasBackendDesktop.paintGL = self._timed(CanvasBackendDesktop.paintGL)
        type(viewer).add_layer = self._timed(type(viewer).add_layer)
        type(viewer.layers).insert = self._timed(type(viewer.layers).insert)
        Image.__init__, Image.refresh = self._timed(Image.__init__), self._timed(Image.refresh)

    def _timed(self, function):
        @wraps(function)
        def timed(*arguments, **keywords):
            started, self._depth = self._clock(), self._depth + 1
            try:
                return function(*arguments, **keywords)
            finally:
                self._depth -= 1
                self._napari += 0 if self._depth else self._clock() - started

        return timed

    def tick(self):
        gap = self._clock() - self._last
        self.whole, self.ours = max(self.whole, gap), max(self.ours, gap - self._napari)
        self._last, self._napari = self._clock(), 0.0


def freeze_of(shape, is_first_run, clock_name="perf_counter"):
    image = cell()
    tiles = np.ceil(np.divide(shape, image.shape)).astype(int)
    data = np.tile(image.data, tiles)[tuple(map(slice, shape))].copy()
    with dock_on(nsd.Image(data, "ZYX", image.spacing, image.optics)) as dock:
        freezes, records = Freezes(dock.viewer, getattr(time, clock_name)), []
        dock.runner.progressed.connect(lambda item: item.step and records.append(item.step.record))
        dock.overrides.fill({"iterations": 1000})
        dock.run_button.native.click()
        wait_until(lambda: records and records[-1].iteration >= 8, freezes.tick)
        asked, shown = time.perf_counter(), records[-1]
        dock.stop_button.native.click()
        wait_until(lambda: not dock.runner.is_running, freezes.tick)
        delay = time.perf_counter() - asked
        iteration = (shown.seconds - records[0].seconds) / (shown.iteration - records[0].iteration)
    print(
        f"Run on {shape}{', nothing compiled yet' if is_first_run else ''}: longest freeze "
        f"{freezes.whole:.2f} s, and {freezes.ours:.2f} s beyond napari's drawing; the last "
        f"iterate is on show {delay:.2f} s after Stop, or {delay / iteration:.1f} iterations "
        f"of {iteration:.2f} s",
        flush=True,
    )


def freeze():
    in_fresh_process(freeze_of, LARGE, False)
    with tempfile.TemporaryDirectory() as empty:
        os.environ["NUMBA_CACHE_DIR"] = empty
        in_fresh_process(freeze_of, (24, 160, 160), True)
        del os.environ["NUMBA_CACHE_DIR"]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (startup, first, freeze, preview, accuracy)}
    for name in sys.argv[1:] or parts:
        parts[name]()
