"""From a file of beads to a saved microscope to a batch whose channels line up."""

import numpy as np
from qtpy.QtWidgets import QInputDialog
from scipy import ndimage

import napari_sparse_deconv as nsd
from bead_fields import CORNERS, SPACING, counts, light

OPTICS = nsd.Optics(na=1.0, immersion_index=1.333, wavelengths_nm=(520, 600), modality="confocal")
SHIFT = (0.8, 1.5, -2.2)  # voxels


def save(path, spots, shape):
    data = [counts(light(np.add(spots, by), shape=shape), n) for n, by in enumerate((0, SHIFT))]
    nsd.write_image(path, nsd.Image(np.stack(data), "CZYX", SPACING, OPTICS))


def test_the_whole_task(viewer, open_dock, press_run, settle, monkeypatch, tmp_path):
    (cells := tmp_path / "cells").mkdir()
    save(tmp_path / "beads.ome.tif", CORNERS, (21, 64, 64))
    save(cells / "a.ome.tif", [(6, 12, 14)], (14, 24, 24))
    calibrate = open_dock("Calibrate PSF")
    calibrate.source.open(tmp_path / "beads.ome.tif")
    calibrate.model.value = "sg"
    press_run(calibrate)
    assert calibrate.shifts.canvas is not None
    monkeypatch.setattr(QInputDialog, "getText", lambda *_: ("Confocal 2", True))
    calibrate.microscope_button.native.click()

    batch = open_dock("Batch")
    deconvolve = batch.in_words.deconvolve()
    deconvolve.source.open(cells / "a.ome.tif")
    assert "Confocal 2" in deconvolve.psf.microscope.offer_button.text
    deconvolve.psf.microscope.offer_button.native.click()
    assert deconvolve.psf.microscope.choice.value == "Confocal 2"
    assert deconvolve.target().plan().recipe.channels[1].psf.chromatic_shift is not None
    deconvolve.psf.reset()
    assert deconvolve.psf.microscope.choice.value == ""

    deconvolve.overrides.fill({"iterations": 2})
    batch.sources.value, batch.together.value = cells, True
    batch.microscope.pick("Confocal 2")
    batch.list_button.native.click()
    settle(batch)
    assert "aligned" in batch.table.topLevelItem(0).text(2) and not (cells / "restored").exists()
    press_run(batch)
    batch.open_button.native.click()
    for layer in viewer.layers[-2:]:
        assert "a_restored" in layer.name
        peak = np.where(layer.data > 0.1 * layer.data.max(), layer.data, 0)
        np.testing.assert_allclose(ndimage.center_of_mass(peak), (6, 12, 14), atol=0.15)
