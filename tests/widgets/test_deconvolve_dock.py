import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.widgets.demo import start_demo
from napari_sparse_deconv.widgets.psf_input import FROM_LAYER

LENS = {"na": 1.2, "wavelength_nm": 455, "immersion_index": 1.333}


def spots(shape=(8, 40, 40)):
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter(5000.0 * (rng.random(shape) < 0.003), 1.5)
    return rng.poisson(light + 20).astype(np.uint16)


@pytest.fixture
def dock(viewer, open_dock):
    viewer.add_image(spots(), name="spots", scale=(0.3, 0.1, 0.1), translate=(1, 2, 3))
    dock = open_dock("Deconvolve")
    dock.psf.forms[nsd.BornWolf.title].fill(LENS)
    return dock


def start_long_run(dock, qtbot):
    dock.method.choice.value = "richardson-lucy"
    dock.overrides.fill({"iterations": 1_000_000})
    dock.run_button.native.click()
    qtbot.waitUntil(lambda: len(dock.viewer.layers) == 2, timeout=120_000)


def test_the_demo_restores_the_untouched_sample_live(viewer, qtbot):
    dock = start_demo(viewer)
    frames = []
    dock.runner.progressed.connect(lambda item: item.step and frames.append(item.step.iteration))
    qtbot.waitUntil(lambda: dock.status.value.startswith("Done"), timeout=300_000)
    raw, restored = viewer.layers
    assert len(set(frames)) > 2
    assert restored.data.max() > 2 * raw.data.max()
    assert restored.units == raw.units


def test_the_result_overlays_its_source_and_equals_pythons(dock, viewer, press_run):
    press_run(dock)
    raw, restored = viewer.layers
    expected = nsd.deconvolve(raw.data, nsd.BornWolf(**LENS), spacing=raw.scale)
    np.testing.assert_array_equal(restored.data, expected.image)
    np.testing.assert_allclose(restored.extent.world, raw.extent.world)
    assert "Estimated" in dock.status.value
    assert dock.plot.canvas is not None


def test_stop_keeps_the_last_iterate(dock, viewer, qtbot):
    start_long_run(dock, qtbot)
    assert not dock.run_button.enabled
    dock.stop_button.native.click()
    qtbot.waitUntil(lambda: dock.run_button.enabled, timeout=30_000)
    raw, restored = viewer.layers
    again = nsd.deconvolve(raw.data, recipe=restored.metadata["sparse_deconv"]["recipe"])
    np.testing.assert_array_equal(restored.data, again.image)
    assert dock.status.value.startswith("Stopped")


@pytest.mark.parametrize("what", ["dock", "viewer", "result"])
def test_closing_during_a_run_ends_it(dock, viewer, qtbot, what):
    start_long_run(dock, qtbot)
    if what == "dock":
        dock.native.parent().destroyOnClose()
    elif what == "viewer":
        viewer.close()
    else:
        viewer.layers.pop()
    qtbot.waitUntil(lambda: not dock.runner.is_running, timeout=30_000)
    assert len(viewer.layers) == {"dock": 2, "viewer": 0, "result": 1}[what]


def test_an_error_stands_beside_its_field(dock, viewer, press_run):
    form = dock.psf.forms[nsd.BornWolf.title]
    form.fill({"na": 1.45})
    press_run(dock)
    assert "1.45 is above the immersion index" in form.fields["na"].fault.value
    assert len(viewer.layers) == 1


def test_a_missing_voxel_size_is_asked_for(dock, viewer, press_run):
    dock.source.choice.value = viewer.add_image(spots())
    press_run(dock)
    fault = dock.source.details[0].fault
    assert "voxel size" in fault.value
    assert fault.native.isVisible()


def test_a_layer_serves_as_psf_and_doubts_are_shown(dock, viewer, press_run):
    off_centre = np.roll(
        nsd.Gaussian(sigma_xy_um=1.5, sigma_z_um=1.5).sample((15,) * 3, (1,) * 3), 3, 2
    )
    dock.psf.layer.value = viewer.add_image(off_centre)
    dock.psf.kind.value = FROM_LAYER
    press_run(dock)
    assert "off centre" in dock.doubts.value
    assert viewer.layers[-1].name == "spots restored"


def test_a_multiscale_layer_is_restored_at_full_resolution(dock, viewer, press_run):
    plane = spots((96, 96))
    source = viewer.add_image([plane, plane[::2, ::2]], scale=(0.1, 0.1), rotate=30)
    dock.source.choice.value = source
    press_run(dock)
    assert viewer.layers[-1].data.shape == plane.shape
    np.testing.assert_allclose(
        viewer.layers[-1].data_to_world((5, 9)), source.data_to_world((5, 9))
    )


def test_the_real_nucleus_comes_closer_to_its_confocal_twin(
    viewer, open_dock, press_run, real_data
):
    (raw,) = viewer.open(real_data / "nucleus_confocal_widefield.tif", plugin="napari")
    dock = open_dock("Deconvolve")
    dock.channel.value = 1
    dock.psf.forms[nsd.BornWolf.title].fill(LENS)
    press_run(dock)
    confocal = ndimage.gaussian_filter(raw.data[:, 0].astype(float), 1)
    assert np.corrcoef(viewer.layers[-1].data.ravel(), confocal.ravel())[0, 1] >= 0.60
