from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
import vendor_files
from napari_sparse_deconv.image.settings import settings_of
from napari_sparse_deconv.pipeline import simulate
from napari_sparse_deconv.widgets.demo import start_demo
from napari_sparse_deconv.widgets.inputs.psf_choice import FROM_LAYER

LENS = {"na": 1.2, "wavelength_nm": 455, "immersion_index": 1.333}
SPOT = nsd.Gaussian(sigma_xy_um=0.15, sigma_z_um=0.45)


def spots(shape=(8, 40, 40)):
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter(5000.0 * (rng.random(shape) < 0.003), 1.5)
    return rng.poisson(light + 20).astype(np.uint16)


@pytest.fixture
def dock(viewer, open_dock):
    viewer.add_image(spots(), name="spots", scale=(0.3, 0.1, 0.1), translate=(1, 2, 3))
    dock = open_dock("Deconvolve")
    dock.psf.enter(**LENS, modality="widefield")
    dock.overrides.fill({"refine_psf": False})
    return dock


def start_long_run(dock, qtbot):
    dock.method.choice.value = "richardson-lucy"
    dock.overrides.fill({"iterations": 1_000_000})
    dock.run_button.native.click()
    qtbot.waitUntil(lambda: len(dock.viewer.layers) == 2, timeout=120_000)


def test_the_demo_restores_the_sample_live(viewer, qtbot, monkeypatch):
    cell = simulate.cell()
    monkeypatch.setattr(simulate, "cell", lambda: replace(cell, data=cell.data[6:18, 40:88, 40:88]))
    dock = start_demo(viewer)
    dock.overrides.fill({"iterations": 1000})  # this corner would be done before a second frame
    frames = []
    dock.runner.progressed.connect(lambda item: item.step and frames.append(item.step.iteration))
    qtbot.waitUntil(lambda: len(set(frames)) > 2, timeout=120_000)
    dock.stop_button.native.click()
    qtbot.waitUntil(lambda: not dock.runner.is_running, timeout=120_000)
    raw, restored = viewer.layers
    assert restored.data.max() > 1.5 * raw.data.max()
    assert restored.units == raw.units


def test_the_result_overlays_its_source_and_equals_pythons(dock, viewer, press_run):
    press_run(dock)
    raw, restored = viewer.layers
    expected = nsd.deconvolve(raw.data, nsd.Widefield(**LENS), spacing=raw.scale, refine_psf=False)
    np.testing.assert_array_equal(restored.data, expected.image)
    np.testing.assert_allclose(restored.extent.world, raw.extent.world)
    assert f"{expected.recipe.channels[0].method.strength:.3g}" in dock.report.value
    assert dock.plot.canvas is not None


def test_every_prior_and_admm_can_be_picked(dock, viewer, press_run):
    (prior,) = (s for s in settings_of(nsd.Admm) if s.name == "prior")
    for name in ("sgp", "admm"):
        dock.method.choice.value = name
        for choice in prior.choices:
            dock.method.forms[name].fill({"prior": choice, "strength": "0,01"})
            method = dock.job().recipe.channels[0].method
            assert (method.name, method.prior, method.strength) == (name, choice, 0.01)
    dock.overrides.fill({"iterations": 3})
    press_run(dock)
    raw, restored = viewer.layers
    psf, method = nsd.Widefield(**LENS), nsd.Admm(prior=choice, strength=0.01)
    expected = nsd.deconvolve(
        raw.data, psf, spacing=raw.scale, method=method, iterations=3, refine_psf=False
    )
    np.testing.assert_array_equal(restored.data, expected.image)


def test_stop_keeps_the_last_iterate_and_deleting_the_result_stops_too(dock, viewer, qtbot):
    start_long_run(dock, qtbot)
    assert not dock.run_button.enabled
    dock.stop_button.native.click()
    qtbot.waitUntil(lambda: dock.run_button.enabled, timeout=30_000)
    raw, restored = viewer.layers
    again = nsd.deconvolve(raw.data, recipe=restored.metadata["sparse_deconv"]["recipe"])
    np.testing.assert_array_equal(restored.data, again.image)
    assert dock.status.value.startswith("Stopped")
    assert restored.name == "spots restored (richardson-lucy, stopped)"

    viewer.layers.pop()
    start_long_run(dock, qtbot)
    viewer.layers.pop()
    qtbot.waitUntil(lambda: not dock.runner.is_running, timeout=30_000)
    assert list(viewer.layers) == [raw]


def test_the_psf_is_shown_as_it_is_fitted_and_the_fit_can_be_stopped(
    dock, viewer, qtbot, click, answer, tmp_path
):
    dock.overrides.reset()
    click(dock, "PSF and sampling")
    click(dock, "Show the PSF")
    raw, psf = viewer.layers
    assert psf.extent.world[0, -1] > raw.extent.world[1, -1]
    assert "Nyquist 95" in dock.psf_view.sampling.value  # 455 nm / (4 × 1.2)
    dock.run_button.native.click()
    qtbot.waitUntil(
        lambda: "being fitted" in dock.psf_view.plot.canvas.figure.get_suptitle(), timeout=120_000
    )
    assert viewer.layers["First look"].data.shape == raw.data.shape
    click(dock, "Stop")
    assert list(viewer.layers) == [raw, psf]
    assert dock.status.value == "Stopped before the first iteration."
    answer(tmp_path / "psf.json")
    click(dock, "Save PSF")
    assert nsd.read_psf(tmp_path / "psf.json") == nsd.Widefield(**LENS)


def test_closing_the_dock_ends_its_run_and_leaves_the_result(dock, viewer, qtbot):
    start_long_run(dock, qtbot)
    dock.native.parent().destroyOnClose()
    qtbot.waitUntil(lambda: not dock.runner.is_running, timeout=30_000)
    assert len(viewer.layers) == 2


def test_an_error_stands_beside_its_field(dock, viewer, press_run):
    form = dock.psf.table
    dock.psf.enter(na=1.45)
    press_run(dock)
    assert "1.45 is above the immersion index" in form.fields["na"].fault.value
    assert len(viewer.layers) == 1

    dock.psf.enter(na=None)
    press_run(dock)
    assert form.fields["na"].fault.value.startswith("The numerical aperture is needed.")

    viewer.add_image(spots())
    dock.psf.enter(**LENS)
    press_run(dock)
    fault = dock.source.voxel.fault
    assert "voxel size" in fault.value
    assert not fault.native.visibleRegion().isEmpty()


def test_a_layer_serves_as_psf_and_doubts_are_shown(dock, viewer, press_run):
    off_centre = np.roll(
        nsd.Gaussian(sigma_xy_um=1.5, sigma_z_um=1.5).sample((15,) * 3, (1,) * 3), 3, 2
    )
    bead = viewer.add_image(off_centre)
    viewer.layers.selection.active = viewer.layers[0]
    dock.psf.kind.value, dock.psf.given[0].layer.value = FROM_LAYER, bead
    dock.overrides.fill({"iterations": 2})
    press_run(dock)
    assert "off centre" in dock.doubts.value
    assert viewer.layers[-1].name == "spots restored (auto)"


def test_a_multiscale_layer_is_restored_at_full_resolution(dock, viewer, press_run):
    plane = spots((96, 96))
    source = viewer.add_image([plane, plane[::2, ::2]], scale=(0.1, 0.1), rotate=30)
    dock.psf.use(SPOT)
    dock.overrides.fill({"iterations": 2})
    press_run(dock)
    assert viewer.layers[-1].data.shape == plane.shape
    np.testing.assert_allclose(
        viewer.layers[-1].data_to_world((5, 9)), source.data_to_world((5, 9))
    )


def test_a_result_is_on_show_alone_and_its_report_goes_with_it(dock, viewer, press_run, qtbot):
    viewer.layers.clear()
    both = np.stack([spots((24, 24))] * 2)
    raw = viewer.add_image(both, axis_labels=tuple("cyx"), scale=(1, 0.1, 0.1), blending="additive")
    dock.psf.use(SPOT)
    dock.overrides.fill({"iterations": 3})
    press_run(dock)
    press_run(dock)
    assert [layer.visible for layer in viewer.layers] == [False, False, True]

    dock.overrides.fill({"iterations": "many"})
    press_run(dock)
    assert not dock.status.value
    viewer.layers.remove(raw)
    qtbot.wait(1)
    assert dock.plot.canvas is not None
    viewer.layers.clear()
    qtbot.wait(1)
    assert (dock.plot.canvas, dock.doubts.value, dock.source.found) == (None, "", None)


def test_no_file_of_an_open_set_is_saved_over(dock, viewer, press_run, tmp_path):
    vendor_files.ome_set(tmp_path, np.stack([spots((5, 24, 24))] * 2).astype("u2"))
    before = (sister := tmp_path / "c1.ome.tif").read_bytes()
    dock.source.open(tmp_path / "c0.ome.tif")
    dock.psf.use(nsd.Image(np.pad(np.ones((1, 3, 3)), 1)))
    dock.overrides.fill({"iterations": 2})
    press_run(dock)
    with pytest.raises(nsd.InputError, match="never overwritten"):
        dock.result.save(sister, overwrite=True)
    with pytest.raises(OSError, match="never overwritten"):
        viewer.layers[-1].save(str(sister), plugin="napari-sparse-deconv")
    assert sister.read_bytes() == before
