"""A file is the unit: one Run restores all of it, and one Save keeps how it looks."""

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QScrollArea
from scipy import ndimage

import napari_sparse_deconv as nsd

RESULT = "restored.ome.tif"


def on_show(viewer):
    return [layer for layer in viewer.layers if layer.visible]


def looks(layers):
    return [(layer.colormap.name, layer.blending, layer.opacity) for layer in layers]


def sharpness(data):
    data = np.asarray(data, float)
    return data.std() / (data.mean() - np.quantile(data, 0.001))


def two_channel_tiff(path):
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter(2e4 * (rng.random((5, 2, 32, 40)) < 0.004), (1, 0, 1.3, 1.3))
    sides = {"PhysicalSizeZ": 0.4, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    channels = {"Name": ["DAPI", "GFP"], "EmissionWavelength": [450, 520]}
    metadata = {"axes": "ZCYX", "Channel": channels, **sides}
    tifffile.imwrite(path, rng.poisson(light + 20).astype("u2"), metadata=metadata)
    return path


def choose(qtbot, box, text):
    """Open a list, and click the entry that begins with this text."""
    box.showPopup()
    view = box.view()
    at = view.model().index(box.findText(text, Qt.MatchFlag.MatchStartsWith), 0)
    view.scrollTo(at)
    where = view.visualRect(at).center()
    qtbot.mouseMove(view.viewport(), where)
    qtbot.mouseClick(view.viewport(), Qt.MouseButton.LeftButton, pos=where)
    assert box.currentText().startswith(text)


@pytest.fixture
def run_save_reopen(viewer, click, answer, tmp_path):
    """By clicks. It gives the restored layers, and checks that their file reopens as they look."""

    def run_save_reopen(dock):
        click(dock, "Run")
        raws, results = dock.source.layers, on_show(viewer)
        assert dock.status.value == "Done."
        assert looks(results) == looks(raws)
        for raw, result in zip(raws, results, strict=True):
            assert result is not raw and result.data.shape == raw.data.shape
            assert (result.units, result.axis_labels) == (raw.units, raw.axis_labels)
            np.testing.assert_allclose(result.extent.world, raw.extent.world)
        answer(tmp_path / RESULT)
        click(dock, "Save result")
        assert dock.result.saved.value.startswith("Saved")

        viewer.layers.clear()
        click(dock, "Open…")
        assert looks(viewer.layers) == looks(results)
        for result, again in zip(results, viewer.layers, strict=True):
            np.testing.assert_array_equal(again.data, result.data)
            np.testing.assert_allclose(again.scale, result.scale)
            assert again.axis_labels == result.axis_labels
            white = result.contrast_limits[1]
            assert again.contrast_limits == pytest.approx(result.contrast_limits, abs=0.02 * white)
        return raws, results

    return run_save_reopen


@pytest.mark.parametrize(
    ("name", "scale", "colours"),
    [
        ("nikon_tzcyx.nd2", (1, 0.5, 0.16781, 0.16781), ["#78e90f", "#fe0100"]),
        ("nikon_with_brightfield.nd2", (0.32339,) * 2, ["gray", "#0033ff", "#07ff00", "#ffbf00"]),
    ],
)
def test_a_real_file_is_restored_whole(
    real_data, viewer, open_dock, click, answer, run_save_reopen, name, scale, colours
):
    dock = open_dock("Deconvolve")
    assert dock.source.mend_button.native.isHidden()
    answer(real_data / name)
    click(dock, "Open…")
    dock.overrides.fill({"refine_psf": False, "iterations": 8})  # only to be quick
    raws, results = run_save_reopen(dock)
    assert [layer.colormap.name for layer in results] == colours
    warnings = dock.source.doubts.value  # saved with the result
    assert any(f"{channel}: " in warnings for channel in dock.psf.table.names)
    for raw, result in zip(raws, results, strict=True):
        assert tuple(result.scale) == pytest.approx(scale, rel=1e-4)
        is_same = np.array_equal(result.data, raw.data)
        assert is_same == (raw.colormap.name == "gray") == result.name.endswith("unchanged")


def test_a_tiff_from_naparis_own_reader_gets_its_scale_and_channels(
    viewer, open_dock, run_save_reopen, click, tmp_path
):
    (grey,) = viewer.open(two_channel_tiff(tmp_path / "cell.ome.tif"), plugin="napari")
    assert (tuple(grey.scale), grey.colormap.name) == ((1, 1, 1, 1), "gray")
    dock = open_dock("Deconvolve")
    dock.psf.enter(na=1.2, immersion_index=1.333)
    dock.overrides.fill({"refine_psf": False})
    raws, results = run_save_reopen(dock)
    assert [layer.name.partition(",")[0] for layer in results] == ["DAPI", "GFP"]
    assert [layer.colormap.name for layer in results] == ["blue", "green"]
    for raw, result in zip(raws, results, strict=True):
        assert tuple(result.scale) == pytest.approx((0.4, 0.1, 0.1))
        assert sharpness(result.data) > 1.5 * sharpness(raw.data)

    viewer.layers.clear()
    viewer.open(tmp_path / RESULT, plugin="napari")
    click(dock, "Show it with its scale and channels")
    assert looks(viewer.layers) == looks(results)
    assert tuple(viewer.layers[1].scale) == pytest.approx((0.4, 0.1, 0.1))


@pytest.mark.as_seen
def test_a_file_without_optics_needs_one_screen(real_data, viewer, open_dock, click, answer, qtbot):
    viewer.window.resize(1280, 800)
    dock = open_dock("Deconvolve")
    answer(real_data / "ij_zcyx_escaped_um.tif")
    click(dock, "Open…")
    editors = dock.psf.table.editors
    qtbot.keyClicks(editors[None, "na"].native, "1.4")
    choose(qtbot, editors[None, "immersion_index"].box, "Oil")
    for channel, wavelength in enumerate(("520", "600")):
        choose(qtbot, editors[channel, "modality"].native, "Confocal")
        qtbot.keyClicks(editors[channel, "wavelength_nm"].native, wavelength)
    area = dock.native.findChild(QScrollArea)
    for native in (dock.run_button.native, *(editor.native for editor in editors.values())):
        qtbot.waitUntil(lambda at=native: at.visibleRegion().boundingRect() == at.rect())
    assert area.verticalScrollBar().value() == 0

    dock.overrides.fill({"refine_psf": False, "iterations": 3})  # only to be quick
    click(dock, "Run")
    lens = {"na": 1.4, "immersion_index": 1.518}
    psfs = [entry.psf for entry in dock.result.finished.recipe.channels]
    assert [type(psf) for psf in psfs] == [nsd.Confocal] * 2
    assert [psf.wavelength_nm for psf in psfs] == [520, 600]
    assert all(lens.items() <= dict(psf).items() for psf in psfs)

    viewer.window.resize(1440, 900)
    dock.method.use(nsd.Sgp(prior="total-variation"))
    result, method = dock.result, dock.method
    wanted = (dock.source.choice, method.prior, method.sharpness, dock.preview.switch)
    for part in (*wanted, dock.run_button, result.save_button, result.compare.mode, dock.doubts):
        qtbot.waitUntil(lambda at=part.native: at.visibleRegion().boundingRect() == at.rect())
    assert area.verticalScrollBar().value() == 0
