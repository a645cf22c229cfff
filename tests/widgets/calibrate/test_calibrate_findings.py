"""What the dock "Calibrate PSF" shows of a fit, in a real viewer."""

import csv

import numpy as np
import pytest
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg

import napari_sparse_deconv as nsd
import scenes
from bead_fields import CORNERS, FWHM, SIGMAS, SPACING, counts, light
from napari_sparse_deconv.psf.profiles import fwhm_of
from napari_sparse_deconv.widgets.calibrate.regions import KEY, OUTLINES
from napari_sparse_deconv.widgets.common.layers import camera_of
from napari_sparse_deconv.widgets.deconvolve.dock import DeconvolveDock


def test_regions_labels_table_and_large_plots(viewer, open_dock, press_run, tmp_path):
    close_pair = [(10, 32, 28), (10, 32, 35)]
    rgb = np.zeros((21, 64, 64, 3), np.uint16)
    rgb[..., 1] = counts(light([*CORNERS, *close_pair], 60_000))
    viewer.add_image(rgb, rgb=True, scale=SPACING, units=("um",) * 3)
    dock, streamed = open_dock("Calibrate PSF"), []
    dock.runner.progressed.connect(lambda _: streamed.append(OUTLINES in viewer.layers))
    press_run(dock)
    assert any(streamed) and "Channels 0, 2: No beads found" in dock.doubts.value

    # A Gaussian's smallest region with half of its light is the ellipse at half its height.
    for name in ("Averaged bead, xy", "Model, xy", "Averaged bead, xz", "Model, xz"):
        layer = viewer.layers[name]
        peak = layer.data_to_world(np.unravel_index(layer.data.argmax(), layer.data.shape))
        outlines = viewer.layers[OUTLINES]
        half = outlines.data[(outlines.edge_color == outlines.edge_color[0]).all(axis=1), 0] - peak
        nearest = half[np.abs(half).max(axis=1) < FWHM[0]]
        widths = FWHM[[1, 2] if name.endswith("xy") else [0, 2]]
        assert np.ptp(nearest, axis=0) == pytest.approx(widths, rel=0.1)
        assert (
            np.abs(np.subtract(peak, camera_of(viewer).center[1:])).max()
            < 400 / camera_of(viewer).zoom
        )
    assert {"— 50%", "— 75%", "— 95%"} <= set(viewer.layers[KEY].text.values)

    dock.bead_view_button.native.click()
    labels = viewer.layers["Beads"].text
    assert list(labels.values).count("too close to another") == 1
    camera_of(viewer).zoom *= 5
    assert list(labels.values).count("too close to another") == 2

    assert dock.findings.table.shape[0] == 6
    dock.save(tmp_path / "beads.csv")
    rows = list(csv.DictReader((tmp_path / "beads.csv").read_text().splitlines()))
    assert [row["channel"] for row in rows] == ["1"] * 6
    widths = [float(row["fwhm_x_nm"]) for row in rows if row["status"] == "used"]
    assert widths == pytest.approx([2355 * SIGMAS[2]] * 4, rel=0.03)

    window = dock.findings.map.open_large()
    large = window.findChild(FigureCanvasQTAgg)
    assert large.width() > 2 * dock.findings.map.canvas.width()
    large.figure.savefig(tmp_path / "map.svg")
    assert "FWHM" in (tmp_path / "map.svg").read_text()
    window.close()


def test_a_gaussian_for_widefield_beads_is_not_handed_over_in_silence(
    viewer, open_dock, press_run, qtbot
):
    kernel = scenes.diffraction_psf((15, 31, 31), SPACING, na=1.2)
    viewer.add_image(counts(3e5 * kernel), scale=SPACING)
    dock = open_dock("Calibrate PSF")
    dock.model.value = "sg-peak"
    assert dock.model.current_choice == "Single Gaussian"
    press_run(dock)
    dock.use_button.native.click()
    assert "haze of a widefield PSF" in dock.weak.value and dock.better_button.native.isVisible()
    dock.better_button.native.click()
    qtbot.waitUntil(lambda: not dock.runner.is_running, timeout=120_000)
    viewer.add_image(counts(light(CORNERS)), scale=SPACING)
    psf = DeconvolveDock.of(viewer).job().recipe.channels[0].psf
    assert (psf.calibration.model, type(psf.far.lens)) == ("gm", nsd.Widefield)


def test_one_width_for_every_model_and_a_wrong_z_step_is_named(viewer, open_dock, press_run):
    lens = {"na": 1.2, "wavelength_nm": 520, "immersion_index": 1.333}
    psf, stated = nsd.Widefield(**lens), (0.14, 0.1, 0.1)
    viewer.add_image(counts(3e5 * psf.sample((13, 25, 25), SPACING)), scale=stated)
    true = np.multiply(fwhm_of(psf, FWHM), stated) / SPACING
    dock, lines = open_dock("Calibrate PSF"), set()
    for form in dock.forms.values():
        form.fill(lens | {"modality": "widefield", "max_kernels": 8})
    for model in ("gm", "pupil"):
        dock.model.value = model
        press_run(dock)
        (fit,) = dock.fits
        assert (np.abs(fit.fwhm - true) < 2 * np.array(fit.fwhm_error)).all()
        lines.add(dock.summary.value.splitlines()[1])
        misfits = [fit.misfit(point) for point in fit.curve]
        assert misfits == sorted(misfits, reverse=True)
    assert len(lines) == 1 and lines.pop().startswith("Measured FWHM")
    assert "z step may be wrong: the beads defocus as if it were 1.4" in dock.doubts.value
