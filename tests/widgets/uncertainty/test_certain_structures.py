"""What the dock "Uncertainty" calls certain, and of which image and channel it speaks."""

import numpy as np
import pytest
from scipy import signal

import judging
import napari_sparse_deconv as nsd
from napari_sparse_deconv.widgets.deconvolve.dock import DeconvolveDock


@pytest.fixture
def docks(viewer, open_dock):
    dock = open_dock("Uncertainty")
    dock.forms["auto"].fill({"samples": 2})
    return dock, DeconvolveDock.of(viewer)


def marks(viewer):
    (layer,) = (each for each in viewer.layers if each.visible and "certain" in each.name)
    return np.asarray(layer.data) > 0


def test_faint_spots_are_marked_and_the_defocused_light_of_bright_ones_is_not(
    viewer, docks, press_run, settle
):
    (dock, deconvolve), rng = docks, np.random.default_rng(0)
    for kind, background, height in ((nsd.Confocal, 2, 10), (nsd.Widefield, 100, 300)):
        psf = kind(**judging.LENS)
        truth = judging.spots(psf, background, height, rng, (10, 48, 64))
        viewer.layers.clear()
        viewer.add_image(judging.photograph(truth, psf, background, rng), scale=judging.SPACING)
        deconvolve.psf.use(psf)
        deconvolve.overrides.fill({"refine_psf": False})
        press_run(dock)
        settle(dock)
        found, false_voxels, false_objects = judging.marked(truth, marks(viewer))
        assert found >= 0.9 and max(false_voxels, false_objects) <= 0.05


def test_real_spots_and_lines_in_turn(real_data, viewer, docks, press_run, settle, qtbot):
    dock, deconvolve = docks
    dock.source.open(real_data / "ij_zcyx_escaped_um.tif")
    raws = dock.source.layers
    deconvolve.psf.enter(na=1.4, immersion_index=1.518, wavelength_nm=520)
    deconvolve.psf.enter(1, wavelength_nm=600)
    deconvolve.overrides.fill({"refine_psf": False})
    press_run(dock)
    settle(dock)
    assert "taken to be confocal" in dock.doubts.value
    assert "PSF: Widefield" not in dock.in_words.value
    for channel in (0, 1, 0):
        dock.channel.value = channel
        settle(dock)
        inner = (..., slice(6, -6), slice(6, -6))
        light = signal.convolve(raws[channel].data.astype(float), np.ones((1, 3, 3)), "same")[inner]
        assert marks(viewer)[inner].flat[light.argmax()] and marks(viewer).mean() < 0.02
    assert not [layer for layer in viewer.layers if layer.name.endswith("]")]  # none is made twice

    labels = viewer.add_labels(np.ones(raws[0].data.shape, np.uint8), scale=raws[0].scale)
    dock.totals.choice.value, dock.totals.throughout.value = labels, True
    dock.totals.measure_button.native.click()
    settle(dock)
    assert [row.part for row in dock.totals.rows] == ["channel 0", "channel 1"]
    first = dock.whole

    grid = nsd.read_image(real_data / "grid_confocal.tif")
    for layer in viewer.layers:
        layer.visible = False
    viewer.add_image(np.asarray(grid.data)[10, :60], scale=(0.022, 0.022))
    qtbot.waitUntil(lambda: dock.posterior is None)
    assert (dock.status.value, dock.doubts.value, dock.totals.rows) == ("", "", [])
    deconvolve.psf.use(nsd.Gaussian(sigma_xy_um=0.075))
    press_run(dock)
    settle(dock)
    across = marks(viewer)[15:45].mean(axis=0)
    assert across[[41, 71, 82, 111]].min() > 0.8 and across[[56, 76, 96]].max() < 0.1

    viewer.layers.selection.active = raws[0]
    qtbot.waitUntil(lambda: dock.whole is first)
    assert "taken to be confocal" in dock.doubts.value
