"""Make the manual's screenshots from the sample data, in a window the size of a small laptop's.

xvfb-run -a -s '-screen 0 1600x1000x24' python docs/screenshots.py [NAME...]
"""

import os
import sys
import tempfile
from pathlib import Path

os.environ["NAPARI_CONFIG"] = ""  # neither read nor change the user's settings

import napari
from PIL import Image
from qtpy.QtTest import QTest

import napari_sparse_deconv as nsd
from napari_sparse_deconv.pipeline import simulate
from napari_sparse_deconv.widgets.batch.dock import BatchDock
from napari_sparse_deconv.widgets.calibrate.dock import CalibrateDock
from napari_sparse_deconv.widgets.common.dock import PLUGIN
from napari_sparse_deconv.widgets.deconvolve.dock import DeconvolveDock
from napari_sparse_deconv.widgets.deconvolve.region import BOX
from napari_sparse_deconv.widgets.find_sources.dock import FindSourcesDock
from napari_sparse_deconv.widgets.result.compare import WIPE
from napari_sparse_deconv.widgets.uncertainty.dock import UncertaintyDock

FOLDER = Path(__file__).resolve().parent / "images"


def opened(viewer, kind, sample=None):
    if sample:
        viewer.open_sample(PLUGIN, sample)
    dock = kind.of(viewer)
    QTest.qWait(300)
    return dock


def wait_for(dock):
    QTest.qWait(400)
    while any(runner.is_running for runner in dock.runners):
        QTest.qWait(50)
    assert not dock.fault.value, dock.fault.value


def run(dock):
    dock.run_button.native.click()
    wait_for(dock)
    return dock


def deconvolve(viewer):
    dock = run(opened(viewer, DeconvolveDock, "cell"))
    dock.result.compare.mode.value = WIPE


def preview(viewer):
    viewer.theme = "light"
    dock = opened(viewer, DeconvolveDock, "cell")
    dock.folds["Preview region and sweep"].unfold()
    dock.preview.region.choice.value, dock.preview.switch.value = BOX, True
    QTest.qWait(100)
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
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # so that no machine's path is in the picture
        Path("night").mkdir()
        for well in ("A1", "A2", "B1"):
            nsd.write_image(f"night/well {well}.ome.tif", simulate.spots((8, 48, 48)))
        dock.sources.line_edit.value = "night"
        run(dock)
        os.chdir(FOLDER)


def shoot(scene):
    viewer = napari.Viewer()
    viewer.theme = "dark"
    viewer.window.resize(1280, 800)
    scene(viewer)
    QTest.qWait(300)
    if scene is not calibrate:  # that dock turns to the fit by itself
        viewer.fit_to_view()
    QTest.qWait(900)
    picture = Image.fromarray(viewer.window.screenshot(flash=False)).convert("RGB")
    path = FOLDER / f"{scene.__name__.replace('_', '-')}.png"
    picture.quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)
    print(f"Wrote {path}", flush=True)
    viewer.close()


if __name__ == "__main__":
    for scene in (deconvolve, preview, sparse, calibrate, find_sources, uncertainty, batch):
        if scene.__name__ in sys.argv[1:] or not sys.argv[1:]:
            shoot(scene)
