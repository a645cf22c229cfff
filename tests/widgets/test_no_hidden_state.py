"""What is entered for one file reaches no other unseen, and no work outlives its viewer."""

import threading

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
from bead_fields import CORNERS, SPACING, counts, light
from napari_sparse_deconv.widgets.common.worker import worker_pool
from napari_sparse_deconv.widgets.deconvolve.dock import DeconvolveDock
from napari_sparse_deconv.widgets.inputs.psf_choice import FROM_OPTICS

OPTICS = nsd.Optics(na=1.2, immersion_index=1.333, wavelengths_nm=(520,), modality="widefield")
SPOT = nsd.Gaussian(sigma_xy_um=0.15, sigma_z_um=0.45)


def written(path, optics=OPTICS):
    rng = np.random.default_rng(0)
    spots = ndimage.gaussian_filter(9000.0 * (rng.random((5, 24, 24)) < 0.004), 1.5)
    data = rng.poisson(spots + 20).astype("u2")
    nsd.write_image(path, nsd.Image(data, "ZYX", {"Z": 0.3, "Y": 0.1, "X": 0.1}, optics))
    return path


def shown(changes):
    return changes.text.value if changes.native.isVisible() else ""


def test_no_value_crosses_from_file_to_file_unseen(viewer, open_dock, click, tmp_path):
    dock, finder = open_dock("Deconvolve"), open_dock("Find sources")
    calibrate, batch = open_dock("Calibrate PSF"), open_dock("Batch")
    batch.to_front()
    dock.to_front()
    paths = [written(tmp_path / f"{name}.ome.tif") for name in "abcd"]
    dock.source.open(paths[0])
    first, untouched = dock.source.layer, dock.job().recipe

    dock.overrides.fill({"background": 5000, "refine_psf": False})
    assert "background 5000" in batch.in_words.value
    dock.source.sides["Z"].value = "0.9"
    dock.psf.enter(na=1.1)
    finder.camera.fill({"gain": 22 / 3})
    assert finder.camera_fold.changes.text.value.endswith(": 7.33333")
    calibrate.forms["beads"].fill({"bead_diameter_um": 0.2})
    assert "Background" in shown(dock.settings.fold.changes)
    overridden = dock.job().recipe

    dock.source.open(paths[1])
    assert [layer.visible for layer in viewer.layers] == [False, True]
    assert dock.job().recipe == untouched
    assert not shown(dock.settings.fold.changes) and not shown(dock.psf.changes)
    assert "5000" not in batch.in_words.value
    assert finder.camera.build().gain is None
    assert calibrate.source.layer is dock.source.layer
    assert calibrate.settings.build().bead_diameter_um is None
    click(dock, "Use the same as for a")
    assert dock.job().recipe.channels[0].psf.na == 1.1

    dock.psf.use(SPOT)
    assert shown(dock.psf.changes).startswith("Used as it is")
    dock.source.open(paths[2])
    assert (dock.job().recipe, dock.psf.kind.value) == (untouched, FROM_OPTICS)

    dock.use_recipe(overridden)
    dock.source.open(paths[3])
    assert dock.job().recipe == untouched

    # The method is what goes on, in sight.
    dock.method.use(nsd.Auto(sharpness=1))
    viewer.layers.selection.active = first
    assert dock.source.layer is first
    assert dock.job().recipe.channels[0].background == 5000
    assert dock.method.sharpness.value == 10
    for changes in (dock.settings.fold.changes, dock.psf.changes, dock.source.changes):
        assert shown(changes)
        changes.undo_button.native.click()
    assert dock.job().recipe == untouched


@pytest.mark.parametrize(
    "title", ["Deconvolve", "Calibrate PSF", "Find sources", "Uncertainty", "Batch"]
)
def test_closing_the_viewer_ends_a_run_at_its_next_step(
    title, viewer, open_dock, qtbot, monkeypatch, tmp_path
):
    """The worker is held at one step while the viewer closes, and may take no other."""
    (folder := tmp_path / "night").mkdir()
    beads = nsd.Image(counts(light(CORNERS)), "ZYX", dict(zip("ZYX", SPACING, strict=True)), OPTICS)
    nsd.write_image(folder / "beads.ome.tif", beads)
    dock = open_dock(title)
    DeconvolveDock.of(viewer).source.open(folder / "beads.ome.tif")
    if title == "Batch":
        dock.sources.value = folder
    steps, is_held, is_closed = [], threading.Event(), threading.Event()

    def counted(task):
        for item in task():
            steps.append(item)
            if len(steps) == 3:
                is_held.set()
                is_closed.wait(60)
            yield item

    start = dock.runner.start
    monkeypatch.setattr(dock.runner, "start", lambda task: start(lambda: counted(task)))
    dock.run_button.native.click()
    qtbot.waitUntil(is_held.is_set, timeout=120_000)
    viewer.close()
    is_closed.set()
    qtbot.waitUntil(lambda: not worker_pool().activeThreadCount(), timeout=120_000)
    assert len(steps) == 3
    assert not viewer.layers
