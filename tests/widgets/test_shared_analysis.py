"""The docks share one analysis of an image."""

import numpy as np

import napari_sparse_deconv as nsd
from napari_sparse_deconv.pipeline.simulate import spots
from napari_sparse_deconv.widgets.common.layers import layer_data, recipe_of


def test_four_docks_fit_the_psfs_once(viewer, open_dock, press_run, settle, psf_fits):
    one = spots((8, 24, 24))
    optics = one.optics.replace(wavelengths_nm=(520, 560), modality=None)
    image = nsd.Image(np.stack([one.data, one.data[::-1]]), "CZYX", one.spacing, optics)
    for data, settings, _ in layer_data(image, "spots"):
        viewer.add_image(data, **settings)
    dock = open_dock("Deconvolve")
    dock.overrides.fill({"iterations": 1})
    press_run(dock)
    restored = recipe_of(viewer.layers[-1]).channels[-1]
    dock.method.sharpness.value = 10
    press_run(dock)
    dock.preview.switch.value = True
    settle(dock)
    assert dock.preview.layer is not None
    dock.preview.switch.value = False

    uncertainty = open_dock("Uncertainty")
    uncertainty.forms["auto"].fill({"samples": 2})
    press_run(uncertainty)
    settle(uncertainty)
    uncertainty.channel.value = 1
    np.testing.assert_array_equal(uncertainty.posterior.mean, uncertainty.whole.mean[1])
    uncertainty.colocalisation.measure_button.native.click()
    settle(uncertainty)
    assert (
        uncertainty.colocalisation.rows[0].pearson.value
        == uncertainty.whole.colocalisation(0, 1)[0].pearson.value
    )

    finder = open_dock("Find sources")
    press_run(finder)
    searched = finder.sources.recipe.channels[-1]
    assert (searched.psf, searched.camera) == (restored.psf, restored.camera)
    assert "The microscope was" in finder.status.value
    assert psf_fits == [[0, 1]]
