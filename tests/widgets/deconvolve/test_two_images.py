"""A result, its warnings and its buttons belong to their image."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.image.doubts import Doubt
from napari_sparse_deconv.widgets.common.layers import camera_of

SIDES = {"Z": 0.3, "Y": 0.1, "X": 0.1}
SPOT = nsd.Gaussian(sigma_xy_um=0.15, sigma_z_um=0.45)


def spots(seed, shape=(5, 24, 24)):
    rng = np.random.default_rng(seed)
    light = ndimage.gaussian_filter(9000.0 * (rng.random(shape) < 0.004), 1.5)
    return nsd.Image((rng.poisson(light + 20) + 500).astype("u2"), "ZYX", SIDES)


def test_each_image_keeps_its_results_and_its_warnings(
    viewer, open_dock, press_run, settle, qtbot, monkeypatch, tmp_path
):
    dock, results, starts = open_dock("Deconvolve"), {}, []
    for name, image in (("a", spots(0, (5, 48, 48))), ("b", spots(1))):
        (folder := tmp_path / name).mkdir()
        image = replace(image, processing=("denoised",) * (name == "b"))
        nsd.write_image(folder / f"{name}.ome.tif", image)
        dock.source.open(folder / f"{name}.ome.tif")
        assert (dock.result.finished, dock.doubts.value, dock.report.value) == (None, "", "")
        assert dock.status.value.startswith("Still needed") and not dock.result.save_button.enabled
        assert ("already denoised" in dock.source.doubts.value) == (name == "b")
        assert camera_of(viewer).center[-1] == pytest.approx((image.shape[-1] - 1) * 0.05)
        assert 500 < dock.source.layer.contrast_limits[0] < 520
        dock.psf.use(SPOT)
        dock.overrides.fill({"iterations": 2 if name == "a" else None})
        for sharpness in (0, 1)[: 1 + (name == "a")]:
            dock.method.use(nsd.Auto(sharpness=sharpness))
            press_run(dock)
            results[viewer.layers[-1].name] = viewer.layers[-1]
    assert list(results) == [
        "a restored (auto)",
        "a restored (auto, sharper 1)",
        "b restored (auto)",
    ]
    assert "already denoised" not in dock.doubts.value  # it is said once, beside the image

    def reply(parent, title, start, kinds):
        starts.append(start)
        return str(tmp_path / f"{len(starts)}{start[start.rindex('.') :]}"), ""

    monkeypatch.setattr(QFileDialog, "getSaveFileName", reply)
    for name, layer in results.items():
        dock.result.compare.mode.value = "Wipe"  # leaving it must not take the selection back
        viewer.layers.selection.active = layer
        assert ("not converged" in dock.doubts.value) == name.startswith("a")
        assert dock.result.heading.value.startswith(f"Result for {name[0]}")
        dock.result.save_button.native.click()
        settle(dock)
        np.testing.assert_array_equal(
            nsd.read_image(tmp_path / f"{len(starts)}.tif").data, layer.data
        )
        dock.recipes.save_button.native.click()
        assert starts[-1] == str(tmp_path / name[0] / "recipe.json")

    # Turning to another image during a run shows that image's result, and leaves it there.
    dock.overrides.fill({"iterations": 1})
    dock.run_button.native.click()
    viewer.layers.selection.active = first = results["a restored (auto)"]
    warnings = dock.doubts.value
    settle(dock)
    assert (dock.result.finished.layer, dock.doubts.value) == (first, warnings)
    assert (viewer.layers.selection.active, viewer.layers[-1].visible) == (first, False)
    assert dock.status.value == "Done with b."

    dock.source.choice.native.activated.emit(0)
    assert [layer.name[0] for layer in viewer.layers if layer.visible] == ["a"]

    (line,) = dock.doubts.lines
    assert len(line.text()) < len(line.whole)
    qtbot.mouseClick(line, Qt.MouseButton.LeftButton)
    assert line.text().endswith(line.whole)
    dock.show_doubt(Doubt("<b>Worse</b>", "light-invented"))
    assert [each.text()[:5] for each in dock.doubts.lines] == ["► <b>", "▼ The"]


def test_all_that_is_missing_is_asked_for_and_a_typed_voxel_size_reaches_the_layers(
    viewer, open_dock, press_run, tmp_path
):
    both = np.stack([spots(seed).data for seed in (0, 1)], axis=1)
    tifffile.imwrite(tmp_path / "bare.tif", both, imagej=True, metadata={"axes": "ZCYX"})
    dock = open_dock("Deconvolve")
    dock.source.open(tmp_path / "bare.tif")
    press_run(dock)
    assert dock.fault.value == (
        "Still needed: the voxel size (z, y, x); the numerical aperture; the immersion; "
        "the emission wavelength of Ch. 0 and Ch. 1."
    )
    medium = dock.psf.table.editors[None, "sample_index"].box.lineEdit()
    assert medium.placeholderText() == "fitted"
    dock.overrides.fill({"refine_psf": False, "iterations": 1})
    assert medium.placeholderText() == "as the immersion"

    dock.psf.use(SPOT)
    for axis, editor in dock.source.sides.items():
        editor.value = str(SIDES[axis])
        editor.native.editingFinished.emit()
    press_run(dock)
    assert [tuple(layer.scale) for layer in viewer.layers] == [(0.3, 0.1, 0.1)] * 4
    assert {str(unit) for layer in viewer.layers for unit in layer.units} == {"micrometer"}
    assert dock.result.finished.recipe.channels[0].origins["spacing"] == "given"

    dock.source.sides["Z"].value = ""  # the layer's scale must not stand in for it unseen
    assert "Z" not in dock.source.image().spacing

    nsd.write_image(tmp_path / "plane.tif", nsd.Image(both[0, 0, :, :11], "YX", SIDES))
    dock.source.open(tmp_path / "plane.tif")
    assert camera_of(viewer).center[-2:] == pytest.approx((1.15, 0.5))


def test_a_line_gives_both_profiles_and_stays_with_its_image(
    viewer, open_dock, press_run, tmp_path
):
    y, x = np.ogrid[:32, :48]
    ridge = 4000 * np.exp(-((x - 20) ** 2) / (2 * 2.5**2)) + 0 * y
    image = nsd.Image(np.random.default_rng(0).poisson(ridge + 100).astype("u2"), "YX", SIDES)
    nsd.write_image(tmp_path / "ridge.tif", image)
    dock = open_dock("Deconvolve")
    dock.source.open(tmp_path / "ridge.tif")
    dock.psf.use(nsd.Gaussian(sigma_xy_um=0.2))
    press_run(dock)
    assert "nm across" in dock.result.heading.value
    dock.result.profile.draw_button.native.click()
    (shapes := viewer.layers["Line profile"]).add_lines([[(10, 5), (10, 40)]])
    (legend,) = dock.result.profile.plot.canvas.figure.legends
    widths = [float(text.get_text().split()[-2]) for text in legend.texts]
    assert widths == pytest.approx([2355 * 0.25, 2355 * 0.15], rel=0.1)
    dock.source.open(tmp_path / "ridge.tif")
    assert dock.result.profile.plot.canvas is None and not shapes.visible
