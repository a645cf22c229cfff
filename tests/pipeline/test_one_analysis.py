"""An image is analysed once, whatever is then done with it, and never from stale voxels."""

from dataclasses import replace

import numpy as np
import pytest

import napari_sparse_deconv as nsd
from napari_sparse_deconv.image.blocks import brightest_box
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.live.preview import Preview
from napari_sparse_deconv.live.regions import region_around
from napari_sparse_deconv.pipeline.job import make_job
from napari_sparse_deconv.pipeline.simulate import spots
from napari_sparse_deconv.uncertainty.sampling import sample

pytestmark = pytest.mark.filterwarnings("ignore::napari_sparse_deconv.InputWarning")


@pytest.fixture
def image():
    """Its kind is not stated."""
    image = spots((10, 32, 32))
    return replace(image, optics=image.optics.replace(modality=None))


def test_run_preview_uncertainty_and_sources_share_one_fit(image, psf_fits):
    with capture_warnings() as first:
        entry = nsd.deconvolve(image, iterations=1).recipe.channels[0]
    with capture_warnings() as second:
        sharper = nsd.deconvolve(image, method=nsd.Auto(sharpness=1), iterations=1)
    asked = make_job(image, iterations=1).recipe.channels[0]
    *_, previewed = Preview(image).afresh(asked, region_around(image, {}))
    posterior = nsd.sample_posterior(image, None, nsd.AutoPosterior(samples=2), iterations=1)
    sources = nsd.localize(image, near=[(1, 1, 1)])
    assert len(psf_fits) == 1
    assert "microscope-kind" in [doubt.kind for doubt in first]
    assert [doubt.kind for doubt in second] == [doubt.kind for doubt in first]
    recipes = (each.recipe.channels[0] for each in (sharper, posterior, sources))
    for other in (previewed.settings, *recipes):
        assert (other.psf, other.camera) == (entry.psf, entry.camera)
        assert other.origins["kind"] == entry.origins["kind"]


def test_changed_voxels_or_optics_are_analysed_anew(image, psf_fits):
    before = next(nsd.iterate(image)).recipe.channels[0]
    image.data[...] += 50
    after = next(nsd.iterate(image)).recipe.channels[0]
    assert after.background == pytest.approx(before.background + 50, abs=1)
    next(nsd.iterate(replace(image, optics=image.optics.replace(na=1.1))))
    assert len(psf_fits) == 3


def test_one_channel_of_a_job_keeps_the_fit_of_all(image, psf_fits):
    optics = image.optics.replace(wavelengths_nm=(520, 560))
    both = nsd.Image(np.stack([image.data, image.data[::-1]], 1), "ZCYX", image.spacing, optics)
    entry = next(nsd.iterate(both)).recipe.channels[0]
    *_, last = sample(make_job(both, iterations=1).only(0), nsd.AutoPosterior(samples=2), 0)
    assert psf_fits == [[0, 1]]
    assert last.posterior.recipe.channels[0].psf == entry.psf


def test_the_brightest_box_is_centred_on_its_window_and_stays_inside():
    light = np.zeros((1, 6, 6))
    light[0, 0, 0], light[0, 3:5, 4:6], light[0, 5, 0] = 9, 4, np.nan
    cell, sides, shape = (2, 10, 10), (2, 30, 30), (2, 60, 60)
    assert brightest_box(light, cell, sides, shape) == (np.s_[0:2, 0:30, 0:30], 9)
    assert brightest_box(light, cell, sides, shape, (1, 2, 2)) == (np.s_[0:2, 25:55, 30:60], 4)
