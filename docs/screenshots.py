"""Make the manual's screenshots from the sample data, in a window the size of a small laptop's.

xvfb-run -a -s '-screen 0 1600x1000x24' python docs/screenshots.py [NAME...]
"""

import contextlib
import os
import sys
import tempfile
from pathlib import Path

os.environ["NAPARI_CONFIG"] = ""  # neither read nor change the user's settings

import napari
import numpy as np
from PIL import Image
from qtpy.QtCore import QEventLoop, QTimer
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.io import microscopes
from napari_sparse_deconv.pipeline import simulate
from napari_sparse_deconv.widgets.batch.dock import BatchDock
from napari_sparse_deconv.widgets.calibrate.dock import CalibrateDock
from napari_sparse_deconv.widgets.common.dock import PLUGIN
from napari_sparse_deconv.widgets.common.forms import folds_around
from napari_sparse_deconv.widgets.deconvolve.dock import DeconvolveDock
from napari_sparse_deconv.widgets.deconvolve.region import BOX
from napari_sparse_deconv.widgets.find_sources.dock import FindSourcesDock
from napari_sparse_deconv.widgets.result.compare import WIPE
from napari_sparse_deconv.widgets.uncertainty.dock import UncertaintyDock

FOLDER = Path(__file__).resolve().parent / "images"


def pause(milliseconds):
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def opened(viewer, kind, sample=None):
    if sample:
        viewer.open_sample(PLUGIN, sample)
    dock = kind.of(viewer)
    pause(300)
    return dock


def wait_for(dock):
    pause(400)
    while any(runner.is_running for runner in dock.runners):
        pause(50)
    assert not dock.fault.value, dock.fault.value


def run(dock):
    dock.run_button.native.click()
    wait_for(dock)
    return dock


def deconvolve(viewer):
    dock = run(opened(viewer, DeconvolveDock, "cell"))
    dock.result.compare.mode.value = WIPE


def profile(viewer):
    viewer.window.resize(1280, 900)
    dock = run(opened(viewer, DeconvolveDock, "spots"))
    restored = dock.result.finished.layer.data
    inner = restored[:, 12:-12, 12:-12]
    z, y, x = np.add(np.unravel_index(inner.argmax(), inner.shape), (0, 12, 12))
    viewer.dims.set_current_step(0, z)
    dock.result.profile.draw_button.native.click()
    viewer.layers[-1].add_lines([[(z, y, x - 10), (z, y, x + 10)]])


def preview(viewer):
    viewer.theme = "light"
    dock = opened(viewer, DeconvolveDock, "cell")
    dock.folds["Preview region and sweep"].unfold()
    dock.preview.region.choice.value, dock.preview.switch.value = BOX, True
    pause(100)
    dock.preview.region.box.data = [[(25, 15), (25, 105), (115, 105), (115, 15)]]
    wait_for(dock)


def sparse(viewer):
    dock = opened(viewer, DeconvolveDock, "spots")
    dock.method.choice.value = "lasso-sure"
    run(dock)


def calibrate(viewer):
    run(opened(viewer, CalibrateDock, "beads"))


def find_sources(viewer):
    run(opened(viewer, FindSourcesDock, "spots"))


def uncertainty(viewer):
    viewer.open_sample(PLUGIN, "cell")[0].data = simulate.cell().data[8:16, 20:116, 10:106]
    dock, layer = run(opened(viewer, UncertaintyDock)), viewer.layers[0]
    line = viewer.add_shapes(ndim=3, name="Line", scale=layer.scale, units=layer.units)
    line.add_lines([[(3, 48, 5), (3, 48, 90)]], edge_color="cyan")
    viewer.dims.set_current_step(0, 3)
    wait_for(dock)


def batch(viewer):
    dock = opened(viewer, BatchDock, "spots")
    Path("night").mkdir()
    for well in ("A1", "A2", "B1"):
        nsd.write_image(f"night/well {well}.ome.tif", simulate.spots((8, 48, 48)))
    dock.sources.line_edit.value = "night"
    run(dock)


def two_colours(image):
    """With a second colour that lies a little off, and is a little larger."""
    first = image.data.astype(float)
    scale, middle = np.array([1, 0.99, 0.99]), np.divide(first.shape, 2)
    second = ndimage.affine_transform(
        first, scale, middle * (1 - scale) - (1, 1.2, -1), mode="nearest"
    )
    data = np.stack([first, second + np.random.default_rng(0).normal(0, 5, first.shape)])
    optics = image.optics.replace(wavelengths_nm=(520, 600))
    return nsd.Image(data.round().astype("u2"), "CZYX", image.spacing, optics, ("Green", "Red"))


def calibrated(viewer):
    nsd.write_image("beads.ome.tif", two_colours(simulate.beads()))
    dock = opened(viewer, CalibrateDock)
    dock.source.open(Path("beads.ome.tif"))
    return run(dock)


def chromatic_shift(viewer):
    dock = calibrated(viewer)
    dock.channel.value = 1
    dock.bead_view_button.native.click()
    dock.bring_into_view(dock.shifts)


def batch_together(viewer):
    calibrated(viewer).save_microscope("Widefield 1, 60x")
    viewer.layers.clear()
    for name, planes in (("control/A1", 16), ("control/A2", 20), ("treated/B1", 14)):
        (path := Path(f"cells/{name}.ome.tif")).parent.mkdir(parents=True, exist_ok=True)
        nsd.write_image(path, two_colours(simulate.cell((planes, 96, 96))))
    dock = opened(viewer, BatchDock)
    dock.to_front()
    dock.sources.line_edit.value, dock.subfolders.value, dock.together.value = "cells", True, True
    dock.microscope.pick("Widefield 1, 60x")
    run(dock).open_button.native.click()
    dock.bring_into_view(dock.open_button)


def colocalisation(viewer):
    rng = np.random.default_rng(0)
    shared, *own = ndimage.gaussian_filter(1.0 * (rng.random((3, 128, 128)) < 0.004), (0, 1, 1))
    data = [simulate.photograph((shared + each)[np.newaxis], 600, rng).data[0] for each in own]
    optics = simulate.OPTICS.replace(wavelengths_nm=(520, 600))
    nsd.write_image(
        "puncta.ome.tif", nsd.Image(np.stack(data), "CYX", (0.1, 0.1), optics, ("Rab5", "EEA1"))
    )
    dock = opened(viewer, UncertaintyDock)
    dock.source.open(Path("puncta.ome.tif"))
    panel = run(dock).colocalisation
    for fold in folds_around(panel, dock.body):
        fold.unfold()
    panel.measure_button.native.click()
    wait_for(dock)
    dock.bring_into_view(panel.verdict)


def shoot(scene):
    viewer = napari.Viewer()
    viewer.theme = "dark"
    viewer.window.resize(1280, 800)
    # So that no machine's path is in the picture, and no microscope of the user's is touched.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        microscopes.own_folder = lambda: Path("microscopes")
        scene(viewer)
    pause(300)
    if scene not in (calibrate, chromatic_shift):  # that dock turns to the fit by itself
        viewer.fit_to_view()
    pause(900)
    picture = Image.fromarray(viewer.window.screenshot(flash=False)).convert("RGB")
    path = FOLDER / f"{scene.__name__.replace('_', '-')}.png"
    picture.quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)
    print(f"Wrote {path}", flush=True)
    viewer.close()


if __name__ == "__main__":
    scenes = deconvolve, profile, preview, sparse, calibrate, find_sources, uncertainty, batch
    for scene in (*scenes, chromatic_shift, batch_together, colocalisation):
        if scene.__name__ in sys.argv[1:] or not sys.argv[1:]:
            shoot(scene)
