import numpy as np
import pytest
from scipy import ndimage

import more_scenes
import napari_sparse_deconv as nsd
import scenes
from error_against_time import flux_error


def restored(scene, **options):
    return nsd.deconvolve(scene.image, scene.psf, spacing=scene.spacing, **options)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("confocal-spots", 0.05),
        ("confocal-filaments-wide-psf", 0.05),
        ("widefield-filaments-water", 0.12),  # haze fills it, so its background is a guess
    ],
)
def test_sums_over_regions_are_true_without_any_matching(name, limit):
    scene = more_scenes.make(name, seed=2, shape=(24, 96, 96))
    image = restored(scene).image
    assert scenes.error(image, scene.truth) < 0.65 * scenes.error(scene.image, scene.truth)
    assert flux_error(image, scene.truth)[0] < limit


@pytest.mark.parametrize("photons", [2, 500])
def test_pure_noise_comes_back_far_below_the_noise(photons):
    noise = 2.2 * np.random.default_rng(0).poisson(photons, (16, 64, 64)) + 100
    image = nsd.deconvolve(noise, more_scenes.confocal_psf((0.15, 0.06, 0.06))).image
    assert image.std() < 0.1 * noise.std()
    assert image.max() < noise.std()


@pytest.mark.parametrize(("specimen", "peak"), [("cells", 30), ("filaments", 3000)])
def test_the_chosen_strength_is_near_the_best_and_more_iterations_do_no_harm(specimen, peak):
    scene = scenes.plane(specimen, seed=2, peak=peak)
    result = restored(scene)
    chosen = result.recipe.channels[0].method
    errors = [
        scenes.error(restored(scene, method=method, iterations=100).image, scene.truth)
        for method in (chosen.replace(strength=f * chosen.strength) for f in (1, 0.1, 0.3, 3, 10))
    ]
    assert errors[0] < 1.02 * scenes.error(result.image, scene.truth)
    assert errors[0] < 1.15 * min(errors)


def test_sharpness_orders_the_results_by_their_detail():
    scene = scenes.plane("cells")
    images = [restored(scene, method=nsd.Auto(sharpness=step)).image for step in (-1, 0, 1)]
    smoother, neutral, sharper = (ndimage.laplace(image).std() for image in images)
    assert 1.15 * smoother < neutral < sharper / 1.15


def test_resampled_data_are_noticed_and_not_sharpened_into_noise():
    scene = scenes.plane("cells", peak=30)
    image, truth = (
        ndimage.shift(volume.astype(float), (0.5, 0.3), order=1, mode="nearest")
        for volume in (scene.image, scene.truth)
    )
    with pytest.warns(nsd.InputWarning, match="share their noise"):
        result = nsd.deconvolve(image, scene.psf)
    assert scenes.error(result.image, truth) < 0.6 * scenes.error(image, truth)
