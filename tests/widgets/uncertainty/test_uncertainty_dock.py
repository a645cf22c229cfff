"""The dock "Uncertainty", in a real viewer."""

import csv
import mmap

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.uncertainty.maps import WholeMaps
from napari_sparse_deconv.widgets.deconvolve.dock import DeconvolveDock
from napari_sparse_deconv.widgets.uncertainty.maps import BOUNDS, CERTAIN, CHANCE, SAMPLES, STD

PACKAGE = "napari_sparse_deconv"
PSF = nsd.Gaussian(sigma_xy_um=0.15, sigma_z_um=0.3)


def measure(dock, qtbot):
    dock.totals.measure_button.native.click()
    qtbot.waitUntil(lambda: not dock.totals.runner.is_running, timeout=60_000)
    return dock.totals.rows


def test_from_run_to_profile_and_totals(viewer, open_dock, press_run, settle, qtbot, tmp_path):
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter(5000.0 * (rng.random((4, 2, 24, 32)) < 0.01), (1, 0, 1.5, 1.5))
    place = {"scale": (0.3, 1, 0.1, 0.1), "translate": (0, 0, 5, -2)}
    viewer.add_image(rng.poisson(light + 10), name="cell", axis_labels=tuple("zcyx"), **place)
    dock = open_dock("Uncertainty")
    dock.run_button.native.click()
    assert "In the dock Deconvolve" in dock.fault.value

    deconvolve = DeconvolveDock.of(viewer)
    deconvolve.psf.use(PSF)
    deconvolve.psf.enter(0, restore=False)
    dock.forms["auto"].fill({"samples": 8})
    press_run(dock)
    settle(dock)
    posterior = dock.posterior
    assert dock.status.value.startswith("Done, with 8 samples")
    np.testing.assert_array_equal(viewer.layers["cell std"].data[:, 0], posterior.std)
    assert dock.source.layer.name == "cell"

    assert dock.maps.choice.value == CERTAIN and "Green spots" in dock.maps.how_to_read.value
    assert [layer.name for layer in viewer.layers if layer.visible][-1] == "cell certain"
    dock.maps.choice.value = STD
    assert viewer.layers[-1].name == "cell std" and viewer.layers[-1].colorbar.visible

    dock.level.value, dock.threshold.value = "80", "12,5"
    for choice in (BOUNDS, CHANCE, SAMPLES):
        dock.maps.choice.value = choice
    high, chance = (viewer.layers[f"cell {name}"] for name in ("80% high", "chance above 12.5"))
    np.testing.assert_array_equal(high.data[:, 0], posterior.interval(0.8)[1])
    np.testing.assert_array_equal(chance.data[:, 0], posterior.probability_above(12.5))
    assert viewer.layers["cell samples"].data.shape == (8, 4, 1, 24, 32)

    # Drawn in world coordinates, with the slider of the samples as one more axis.
    line = np.array([[3, 0.6, 1, 5.5, -2], [3, 0.6, 1, 5.5, 1.1]])
    shapes = viewer.add_shapes(ndim=5)
    shapes.add_lines([line])
    distance, mean = dock.profile.plot.canvas.figure.axes[0].lines[0].get_data()
    assert distance[-1] == pytest.approx(3.1)
    np.testing.assert_allclose(mean[::2], posterior.mean[2, 5], rtol=1e-3, atol=1e-3)

    corners = [(5.25, -1.55), (5.25, -0.55), (6.05, -0.55), (6.05, -1.55)]
    shapes.add_rectangles([np.array([(3, 0.6, 1, *corner) for corner in corners])])
    (row,) = measure(dock, qtbot)
    assert (row.region, row.voxels) == (2, 80)
    assert row.total == pytest.approx(posterior.mean[2, 3:11, 5:15].sum(), rel=1e-5)
    dock.totals.throughout.value = True
    (row,) = measure(dock, qtbot)
    assert row.total == pytest.approx(posterior.mean[:, 3:11, 5:15].sum(), rel=1e-5)

    shapes.add_rectangles([np.array([(3, 0.6, 1, y + 0.9, x + 1.2) for y, x in corners])])
    first, second = measure(dock, qtbot)
    assert list(dock.totals.numbers.text.values) == ["2", "3"]
    np.testing.assert_allclose(dock.totals.numbers.data[0], np.mean(corners, axis=0))
    assert (
        f"Total light: ratio {first.total / second.total:.3g} (80%"
        in dock.totals.ratio.verdict.value
    )
    dock.maps.choice.value = STD
    assert viewer.layers.index(shapes) > viewer.layers.index("cell std")

    labels = np.zeros((4, 2, 24, 32), np.uint8)
    labels[:, 0], labels[1:3, 1, 4:9, 20:] = 9, 5
    dock.totals.choice.value = viewer.add_labels(labels, **place)
    dock.totals.throughout.value = False
    assert measure(dock, qtbot) == posterior.region_totals(labels[:, 1], 0.8)
    in_table = float(dock.totals.table.native.item(0, 1).text().replace(",", ""))
    assert in_table == pytest.approx(dock.totals.rows[0].total, rel=1e-3)
    dock.totals.save(tmp_path / "totals.csv")
    with (tmp_path / "totals.csv").open(newline="") as file:
        (saved,) = csv.DictReader(file)
    assert (saved["region"], saved["level"], saved["converged"]) == ("5", "0.8", "True")
    assert float(saved["high_counts"]) == dock.totals.rows[0].high

    dock.model.value = "gmrf"
    dock.forms["gmrf"].fill({"length": 100_000})
    dock.run_button.native.click()
    qtbot.waitUntil(lambda: "cell std [1]" in viewer.layers, timeout=60_000)
    dock.stop_button.native.click()
    qtbot.waitUntil(lambda: not dock.runner.is_running, timeout=60_000)
    assert "Not converged: the chains have taken" in dock.doubts.value
    assert "cell std (not converged)" in viewer.layers
    assert "R-hat" in dock.traces.canvas.figure.axes[0].get_title("left")


def test_a_real_image_in_tiles(viewer, open_dock, press_run, settle, real_data, monkeypatch, qtbot):
    for module in ("maps", "sampling"):
        monkeypatch.setattr(f"{PACKAGE}.uncertainty.{module}.spare_bytes", lambda _: 4_500_000)
    monkeypatch.setattr(f"{PACKAGE}.live.on_demand._VOXELS_AT_ONCE", 1000)
    dock, deconvolve = open_dock("Uncertainty"), open_dock("Deconvolve")
    dock.forms["auto"].fill({"samples": 2})
    dock.source.open(real_data / "celegans_2d.tif")
    deconvolve.psf.use(nsd.Gaussian(sigma_xy_um=1.5 * 0.042614))
    deconvolve.overrides.fill({"iterations": 8})
    bar, tiles, through = [], [], WholeMaps.through
    dock.runner.progressed.connect(lambda item: item.posterior and bar.append(dock.progress.value))
    monkeypatch.setattr(WholeMaps, "through", lambda *given: tiles.append(1) or through(*given))
    press_run(dock)
    settle(dock)
    assert dock.status.value.startswith("Done"), dock.fault.value
    assert bar == sorted(bar) and len(tiles) > 1
    mean, std = dock.posterior.mean, dock.posterior.std
    assert isinstance(mean.base, mmap.mmap)
    bright = mean > np.quantile(mean, 0.99)
    assert np.median(std) < np.median(std[bright]) < 0.5 * np.median(mean[bright])

    dock.maps.choice.value = BOUNDS
    low = viewer.layers[-1].data
    assert not isinstance(low, np.ndarray)
    np.testing.assert_array_equal(np.asarray(low), dock.posterior.interval(0.95)[0])
    viewer.add_labels(np.ones(mean.shape, np.uint8), scale=viewer.layers[0].scale)
    (row,) = measure(dock, qtbot)
    assert row.total == pytest.approx(mean.sum(dtype=float), rel=1e-5)
