"""Live tuning in the dock "Deconvolve". Each test tells one story, since a viewer is dear."""

import shlex
import threading
import tracemalloc

import numpy as np
import pytest
import tifffile
from qtpy.QtWidgets import QApplication
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.widgets.common.layers import camera_of, layer_data, recipe_of
from napari_sparse_deconv.widgets.common.worker import worker_pool
from napari_sparse_deconv.widgets.deconvolve.dock import DeconvolveDock
from napari_sparse_deconv.widgets.deconvolve.region import BOX, MIDDLE
from napari_sparse_deconv.widgets.inputs.psf_choice import FROM_FILE
from napari_sparse_deconv.widgets.result.compare import OFF, SIDE_BY_SIDE, WIPE

SIDES = {"Z": 0.3, "Y": 0.1, "X": 0.1}
OPTICS = nsd.Optics(na=1.2, immersion_index=1.333, wavelengths_nm=(520,), modality="widefield")
AS_STATED = {"refine_psf": False}
LONG = 120_000


def spots(shape=(4, 40, 40), seed=0):
    rng = np.random.default_rng(seed)
    light = ndimage.gaussian_filter(9000.0 * (rng.random(shape) < 0.004), 1.5, axes=(-3, -2, -1))
    return rng.poisson(light + 20).astype(np.uint16)


def add(viewer, image, name="spots"):
    return [viewer.add_image(data, **settings) for data, settings, _ in layer_data(image, name)]


def names(viewer):
    return [layer.name for layer in viewer.layers]


def test_preview_box_and_sweep(viewer, open_dock, settle, press_run):
    (raw,) = add(viewer, nsd.Image(spots((1, 60, 300))[0], "YX", SIDES, OPTICS))
    raw.translate = (5, -7)
    dock = open_dock("Deconvolve")
    dock.overrides.fill(AS_STATED)
    camera_of(viewer).zoom = 1
    dock.preview.switch.native.click()
    settle(dock)
    assert dock.preview.layer.data.shape == (60, 300)
    assert dock.source.choice.choices == (raw,)

    camera_of(viewer).zoom, camera_of(viewer).center = 1000, raw.data_to_world((30, 290))
    settle(dock)
    assert raw.world_to_data(dock.preview.layer.data_to_world((0, 0))) == pytest.approx((0, 236))

    dock.preview.region.choice.value = BOX
    settle(dock)
    box = dock.preview.region.box
    corners = [(9.5, 19.5), (9.5, 69.5), (49.5, 69.5), (49.5, 19.5)]
    box.data = [np.array([box.world_to_data(raw.data_to_world(corner)) for corner in corners])]
    dock.method.sharpness.value = -10
    settle(dock)
    previewed = dock.preview.layer.data

    dock.sweep.strengths_button.native.click()
    settle(dock)
    assert names(viewer) == ["spots", "Sweep"]
    assert viewer.layers["Sweep"].data.shape == (5, *previewed.shape)
    viewer.dims.set_point(0, 3)
    assert "sharpness 1." in dock.sweep.status.value
    dock.sweep.use_button.native.click()
    assert (dock.method.method(), dock.method.sharpness.value) == (nsd.Auto(sharpness=1), 10)

    dock.method.sharpness.value = -10
    press_run(dock)
    assert names(viewer) == ["spots", "spots restored (auto, smoother 1)"]
    full = viewer.layers[-1].data[10:50, 20:70]
    assert np.linalg.norm(previewed - full) < 0.05 * np.linalg.norm(full)

    dock.preview.region.choice.value, dock.method.sharpness.value = MIDDLE, 5
    settle(dock)  # after a run, the slider starts the preview by itself
    assert dock.preview.layer.contrast_limits == dock.result.finished.layer.contrast_limits
    viewer.layers.pop(1)
    settle(dock)
    viewer.layers.remove(raw)
    settle(dock)
    assert not viewer.layers


def test_the_preview_follows_a_camera_value_in_its_folded_section(viewer, open_dock, settle):
    add(viewer, nsd.Image(spots(), "ZYX", SIDES, OPTICS))
    dock = open_dock("Deconvolve")
    dock.overrides.fill(AS_STATED | {"background": 20})
    dock.preview.switch.value = True
    settle(dock)
    before = dock.preview.layer.data.mean()
    dock.overrides.fill({"background": 10})
    settle(dock)
    assert dock.preview.layer.data.mean() > before + 5


def test_fifty_quick_changes_leave_nothing_behind(viewer, open_dock, settle, qtbot):
    add(viewer, nsd.Image(spots(), "ZYX", SIDES, OPTICS))
    dock = open_dock("Deconvolve")
    dock.overrides.fill(AS_STATED)
    dock.preview.switch.value = True

    def many_changes():
        for change in range(25):
            if change % 5:
                dock.method.sharpness.value = change % 21 - 10
            else:
                dock.psf.enter(na=(1.1, 1.5, 1.2)[change % 3])
            qtbot.wait(change % 3 * 10)
        dock.psf.enter(na=1.2)
        settle(dock)
        arrays = [tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)]
        return sum(trace.size for trace in tracemalloc.take_snapshot().filter_traces(arrays).traces)

    settle(dock)
    tracemalloc.start()
    try:
        first, second = many_changes(), many_changes()
    finally:
        tracemalloc.stop()
    assert second < 1.25 * first
    assert names(viewer) == ["spots", "Preview"]
    assert "settled" in dock.preview.status.value
    assert not dock.psf.table.fields["na"].fault.value
    dock.native.parent().destroyOnClose()
    assert names(viewer) == ["spots"]
    assert_no_worker(qtbot)


def assert_no_worker(qtbot):
    qtbot.waitUntil(lambda: not worker_pool().activeThreadCount(), timeout=LONG)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("Thread-")]


def test_two_docks_run_at_once_and_the_viewer_closes_midway(viewer, open_dock, qtbot):
    (raw,) = add(viewer, nsd.Image(spots(), "ZYX", SIDES, OPTICS))
    first, second = open_dock("Deconvolve"), DeconvolveDock(viewer)
    viewer.window.add_dock_widget(second, name="Another")
    first.psf.enter(na=1.1)
    first.psf.kind.value = nsd.BornWolf.title
    for dock, iterations in ((first, 1_000_000), (second, 25)):
        dock.method.choice.value = "richardson-lucy"
        dock.overrides.fill({"iterations": iterations})
        dock.run_button.native.click()
    qtbot.waitUntil(lambda: not second.runner.is_running, timeout=LONG)
    assert first.runner.is_running
    psf = nsd.BornWolf(na=1.1, wavelength_nm=520, immersion_index=1.333)
    alone = nsd.deconvolve(raw.data, psf, spacing=SIDES, method="richardson-lucy", iterations=25)
    np.testing.assert_array_equal(second.result.finished.layer.data, alone.image)

    second.sweep.methods_button.native.click()
    first.preview.switch.value = True
    qtbot.wait(50)
    viewer.close()
    assert_no_worker(qtbot)
    qtbot.wait(100)
    assert not viewer.layers


def test_comparing_checking_saving_and_repeating_a_result(
    viewer, open_dock, press_run, settle, answer, tmp_path, monkeypatch, cli
):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "two channels.tif"
    tifffile.imwrite(
        path, spots((2, 4, 40, 40)).swapaxes(0, 1), imagej=True, metadata={"axes": "ZCYX"}
    )
    dock = open_dock("Deconvolve")
    answer(path)
    dock.source.open_button.native.click()
    raw = dock.source.choice.value = viewer.layers[1]
    for layer in viewer.layers:
        layer.scale = (0.3, 0.1, 0.1)
    assert dock.source.sides["Z"].value == "0.3"
    psfs = [nsd.Gaussian(sigma_xy_um=sigma, sigma_z_um=0.4) for sigma in (0.3, 0.14)]
    nsd.write_psf(tmp_path / "psf.json", psfs)
    dock.psf.kind.value, dock.psf.given[0].file.value = FROM_FILE, tmp_path / "psf.json"
    dock.result.keep_iterates.value = True
    press_run(dock)
    panel, result = dock.result, dock.result.finished.layer
    recipe = recipe_of(result)
    assert recipe.channels[0].psf == psfs[1]
    np.testing.assert_array_equal(viewer.layers["Iterates"].data[-1], result.data)

    panel.compare.mode.value, panel.compare.wipe.value = WIPE, 50
    np.testing.assert_array_equal(panel.compare.layers[1].data, raw.data[..., :10])
    panel.compare.same_counts.value, result.contrast_limits = True, (0, 50)
    background = recipe.channels[0].background
    assert panel.compare.layers[1].contrast_limits == pytest.approx((background, background + 50))
    panel.compare.mode.value = SIDE_BY_SIDE
    assert panel.compare.layers[1].extent.world[1, -1] < result.extent.world[0, -1]
    panel.compare.mode.value, panel.residuals.value = OFF, True
    assert 0.7 < viewer.layers["Residuals 1"].data.std() < 1.2

    def copied(button):
        button.native.click()
        settle(dock)
        return QApplication.clipboard().text()

    both = np.stack([layer.data for layer in panel.finished.layers.values()], axis=1)
    output = tmp_path / "two channels_restored.ome.tif"
    exec(copied(panel.python_button), {})
    np.testing.assert_array_equal(nsd.read_image(output).data, both)
    output.unlink()
    cli(*shlex.split(copied(panel.command_button).replace("\\", "/"))[1:])
    np.testing.assert_array_equal(nsd.read_image(output).data, both)
    assert "sigma xy 0.14 µm" in copied(panel.methods_button)

    answer(path)
    panel.save_button.native.click()
    assert "never overwritten" in dock.fault.value
    answer(tmp_path / "saved")
    panel.save_button.native.click()
    settle(dock)
    saved = nsd.read_image(tmp_path / "saved.ome.tif")
    np.testing.assert_array_equal(saved.data, both)
    assert saved.spacing == pytest.approx(SIDES)

    dock.method.choice.value = "tsvd"
    answer(tmp_path / "saved.ome.tif")
    dock.recipes.load_button.native.click()
    press_run(dock)
    np.testing.assert_allclose(dock.result.finished.layer.data, result.data, rtol=1e-3, atol=1e-2)
    assert "Residuals 1" not in names(viewer)


def test_a_psf_for_each_channel_survives_a_recipe(viewer, open_dock, press_run, answer, tmp_path):
    optics = OPTICS.replace(wavelengths_nm=(450, 600))
    image = nsd.Image(spots((2, 4, 24, 24)), "CZYX", SIDES, optics)
    metadata = {"sparse_deconv": {"axes": image.axes, "spacing": SIDES, "optics": optics}}
    viewer.add_image(image.data, metadata=metadata)
    dock = open_dock("Deconvolve")
    assert [entry.origins["psf"] for entry in dock.job().recipe.channels] == ["file", "file"]
    assert dock.psf.table.editors[1, "wavelength_nm"].value == "600"
    dock.psf.enter(1, modality="confocal")
    dock.overrides.fill(AS_STATED)
    dock.method.choice.value = "tikhonov"
    press_run(dock)
    result = viewer.layers[-1]
    psfs = [entry.psf for entry in recipe_of(result).channels]
    assert [(psf.model, psf.wavelength_nm) for psf in psfs] == [
        ("widefield", 450),
        ("confocal", 600),
    ]

    answer(tmp_path / "recipe.json")
    asked = dock.recipe()
    dock.recipes.save_button.native.click()
    dock.psf.reset()
    dock.method.choice.value = "sgp"
    dock.recipes.load_button.native.click()
    assert dock.recipe() == asked

    dock.recipes.recover_button.native.click()
    gains = [entry.gain for entry in dock.job().recipe.channels]
    assert gains == [entry.gain for entry in recipe_of(result).channels]
    assert gains[0] != gains[1]
    dock.recipes.reset_button.native.click()
    assert dock.method.method() == nsd.Auto()
    assert not dock.overrides.changes()


def test_settings_are_remembered_but_a_file_has_the_last_word(
    viewer, open_dock, press_run, memory_path, qtbot
):
    def launch_again(dock):
        dock.native.parent().destroyOnClose()
        dock.native.deleteLater()
        qtbot.wait(20)
        return open_dock("Deconvolve")

    plain = viewer.add_image(spots(), scale=(0.3, 0.1, 0.1))
    dock, typed = open_dock("Deconvolve"), {"na": 0.9, "wavelength_nm": 455, "immersion_index": 1}
    dock.psf.enter(**typed, modality="confocal")
    dock.method.use(nsd.TikhonovFilter(strength=0.01))
    dock.overrides.fill({"background": 19} | AS_STATED)
    press_run(dock)

    viewer.layers.pop()
    viewer.layers.clear()
    viewer.add_image(plain.data, scale=plain.scale)
    dock = launch_again(dock)
    assert "last time" in dock.psf.offer_button.text
    dock.psf.offer_button.native.click()
    entry = dock.job().recipe.channels[0]
    assert (entry.psf, entry.method.strength, entry.background) == (
        nsd.Confocal(**typed),
        0.01,
        None,
    )

    (dock.source.choice.value,) = add(viewer, nsd.Image(spots(), "ZYX", SIDES, OPTICS))
    entry = dock.job().recipe.channels[0]
    assert (entry.psf.model, entry.psf.na, entry.origins["psf"]) == ("widefield", 1.2, "file")

    memory_path.write_text("{not json")
    assert launch_again(dock).method.method() == nsd.Auto()


def test_a_scene_is_chosen_and_restored_by_a_sparse_method(
    viewer, open_dock, tmp_path, press_run, settle
):
    scenes = [spots(seed=seed) for seed in (0, 1)]
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as tiff:
        for data, name in zip((scenes[0], scenes[1][:, :30]), "AB", strict=True):
            tiff.write(data, photometric="minisblack", metadata={"axes": "ZYX", "Name": name})
    dock = open_dock("Deconvolve")
    dock.source.open(tmp_path / "two.ome.tif")
    assert dock.source.scene.native.isVisibleTo(dock.native)
    dock.source.scene.native.activated.emit(1)
    np.testing.assert_array_equal(dock.source.image().data, scenes[1][:, :30])

    dock.source.layer.scale = (0.3, 0.1, 0.1)
    dock.psf.use(nsd.Gaussian(sigma_xy_um=0.15, sigma_z_um=0.45))
    dock.method.choice.value = "lasso-sure"
    press_run(dock)
    result, count = viewer.layers[-1], np.count_nonzero(viewer.layers[-1].data)
    assert dock.sparse.native.isVisibleTo(dock.native)
    assert dock.status.value.endswith(f": {count}.")
    dock.sparse.pick(1)
    settle(dock)
    assert viewer.layers[-1] is result
    assert 0 < np.count_nonzero(result.data) < count


def test_tiles_arrive_one_by_one(viewer, open_dock, press_run, monkeypatch):
    monkeypatch.setattr("napari_sparse_deconv.pipeline.run.spare_bytes", lambda _: 3_000_000)
    data = spots((2, 4, 200, 200))
    source = viewer.add_image(data, scale=(1, 0.3, 0.1, 0.1), axis_labels=tuple("czyx"))
    dock = open_dock("Deconvolve")
    psf, settings = nsd.Gaussian(sigma_xy_um=0.15, sigma_z_um=0.3), {"iterations": 20}
    dock.psf.use(psf)
    dock.psf.enter(0, restore=False)
    dock.method.choice.value = "richardson-lucy"
    dock.overrides.fill(settings)
    shown = []  # is what the layer holds during the run the mosaic, which is read as it is sliced?
    dock.runner.progressed.connect(
        lambda item: item.step and shown.append((item.step.tiles, viewer.layers[-1].data))
    )
    press_run(dock)
    assert shown[-1][0] > 1
    assert shown[0][1].shape == (2, 4, 200, 200)
    assert not isinstance(shown[0][1], np.ndarray)
    assert 0.7 < dock.result.finished.run.residuals[1][1].std() < 1.5
    expected = nsd.deconvolve(data[1], psf, spacing=SIDES, method="richardson-lucy", **settings)
    np.testing.assert_allclose(viewer.layers[-1].data[1], expected.image, rtol=1e-5)
    assert viewer.layers[-1].data_to_world((1, 1, 2, 3)) == source.data_to_world((1, 1, 2, 3))
