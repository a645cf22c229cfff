"""The docks "Calibrate PSF" and "Find sources", in a real viewer."""

import numpy as np
import pytest
from matplotlib.backend_bases import MouseEvent

import napari_sparse_deconv as nsd
from bead_fields import CORNERS, FWHM, SIGMAS, SPACING, counts, light, psf_fwhm
from napari_sparse_deconv.widgets.deconvolve.dock import DeconvolveDock


def test_beads_are_judged_edited_saved_and_used(viewer, open_dock, press_run, qtbot, tmp_path):
    def wait():
        qtbot.waitUntil(lambda: not dock.runner.is_running, timeout=120_000)
        assert not dock.fault.value

    places = [*CORNERS, (10, 4, 32)]
    channels = [counts(light(places, sigmas=SIGMAS * factor)) for factor in (1, 1.2)]
    nsd.write_image(tmp_path / "beads.tif", nsd.Image(np.stack(channels, 1), "ZCYX", SPACING))
    dock = open_dock("Calibrate PSF")
    dock.source.open(tmp_path / "beads.tif")
    dock.forms["fit"].fill({"max_kernels": 3})
    press_run(dock)
    assert [psf_fwhm(fit)[2] / FWHM[2] for fit in dock.fits] == pytest.approx([1, 1.2], rel=0.03)
    points = viewer.layers["Beads"]
    assert list(points.features["reason"]) == ["", "", "", "", "at the edge"]
    first = points.data_to_world(points.data[0])
    assert np.abs(np.multiply(CORNERS, SPACING) - first).max(axis=1).min() < 0.03
    viewer.dims.set_current_step(0, 0)
    assert len(points._view_data) == 5  # on a plane far from their focus
    psf = viewer.layers["Calibrated PSF"]
    middle = psf.data_to_world(np.unravel_index(psf.data.argmax(), psf.data.shape))
    assert np.abs(np.multiply(CORNERS, SPACING) - middle).max(axis=1).min() < 0.03

    points.selected_data = {0}
    points.remove_selected()
    points.selected_data = {3}
    dock.toggle_button.native.click()
    wait()
    assert [bead.reason for bead in dock.fits[0].rejected] == ["dropped by hand"]
    assert (len(dock.fits[0].beads), len(viewer.layers)) == (4, 10)

    points = viewer.layers["Beads"]
    points.add(points.world_to_data(np.add(first, (0.6, 0.05, 0))))
    press_run(dock)
    assert (len(dock.fits[0].beads), dock.fits[0].rejected) == (5, [])

    fit, canvas = dock.fits[0], dock.findings.tradeoff.canvas
    canvas.draw()
    x, y = canvas.figure.axes[0].transData.transform((3, fit.misfit(fit.curve[2])))
    canvas.callbacks.process(
        "button_press_event", MouseEvent("button_press_event", canvas, x, y, 1)
    )
    wait()
    assert "with 3 kernels" in dock.summary.value

    for name in ("psf.json", "psf.tif"):
        dock.save(tmp_path / name)
    assert nsd.read_psf(tmp_path / "psf.json") == [fit.psf for fit in dock.fits]
    assert nsd.read_image(tmp_path / "psf.tif").channel_count == 2

    dock.use_button.native.click()
    finder = open_dock("Find sources")
    press_run(finder)
    assert [len(points.data) for points in finder.points.values()] == [5, 5]
    assert np.abs(finder.points[1].data - CORNERS[0]).max(axis=1).min() < 0.1
    finder.save(tmp_path / "sources.csv")
    assert len((tmp_path / "sources.csv").read_text().splitlines()) == 11
    beads, found = finder.source.layer, finder.sources
    viewer.add_image(channels[0][10])
    assert (finder.sources, finder.save_button.enabled, finder.status.value) == (None, False, "")
    viewer.layers.selection.active = beads
    assert finder.sources is found

    dock.run_button.native.click()
    dock.stop_button.native.click()
    wait()
    assert dock.status.value.startswith("Stopped")


def test_a_fit_is_laid_out_at_once_and_outlives_its_beads(viewer, open_dock, press_run):
    dock = open_dock("Calibrate PSF")
    beads = viewer.add_image(counts(light(CORNERS, shape=(64, 64))), scale=SPACING[1:])
    assert dock.model.current_choice == "Gaussian mixture (gm)"
    with_room = []
    dock.runner.ended.connect(lambda _: with_room.append(dock.findings.profiles.native.height()))
    press_run(dock)
    assert with_room == [dock.findings.profiles.canvas.height()]

    viewer.layers.remove(beads)
    dock.use_button.native.click()
    deconvolve = DeconvolveDock.of(viewer)
    specimen = viewer.add_image(beads.data, scale=SPACING[1:])
    assert deconvolve.source.layer is specimen
    assert deconvolve.job().recipe.channels[0].psf == dock.fits[0].psf


def test_real_beads_to_a_restored_image_by_clicks(real_data, viewer, open_dock, press_run):
    dock = open_dock("Calibrate PSF")
    dock.source.open(real_data / "beads_confocal_4.tif")
    dock.forms["fit"].fill({"max_kernels": 4})
    press_run(dock)
    dock.use_button.native.click()
    deconvolve = DeconvolveDock.of(viewer)
    deconvolve.source.open(real_data / "grid_confocal.tif")
    assert [layer.name for layer in viewer.layers if layer.visible] == ["grid_confocal"]
    deconvolve.overrides.fill({"iterations": 10})
    press_run(deconvolve)
    raw, restored = (viewer.layers[f"grid_confocal{end}"].data for end in ("", " restored (auto)"))
    assert deconvolve.job().recipe.channels[0].psf == dock.fits[0].psf
    assert restored.std() / restored.mean() > 1.5 * raw.std() / (raw.mean() - raw.min())
