"""Large stacks, which are solved and sampled on wide voxels first."""

import numpy as np
import pytest

import more_scenes
import napari_sparse_deconv as nsd
import scenes
from napari_sparse_deconv.estimators.root import coarse

SPACING = (0.15, 0.06, 0.06)


@pytest.fixture(scope="module")
def scene():
    psf = more_scenes.confocal_psf(SPACING)
    return scenes.observe(scenes.cells, psf, (14, 97, 99), SPACING, 150, 1, seed=1)


def both_ways(monkeypatch, work):
    fine = work()
    monkeypatch.setattr(coarse, "_LEAST_VOXELS", 0)
    return fine, work()


def test_wide_voxels_cost_no_error_and_no_light(scene, monkeypatch):
    def restored(method="l-bfgs"):
        return nsd.deconvolve(scene.image, scene.psf, spacing=SPACING, method=method)

    fine, wide = both_ways(monkeypatch, restored)
    adapted = restored("auto").image
    assert scenes.error(adapted, scene.truth) < 1.03 * scenes.error(fine.image, scene.truth)
    assert len(wide.history) < len(fine.history)
    assert scenes.error(wide.image, scene.truth) < 1.03 * scenes.error(fine.image, scene.truth)
    assert wide.image.sum() == pytest.approx(fine.image.sum(), rel=0.01)


def test_samples_on_wide_voxels_spread_as_those_on_fine_ones(scene, monkeypatch):
    model = nsd.AutoPosterior(samples=8)
    fine, wide = both_ways(
        monkeypatch, lambda: nsd.sample_posterior(scene.image, scene.psf, model, spacing=SPACING)
    )
    bright = scene.truth > 0.1 * scene.truth.max()
    assert np.median((wide.std / fine.std)[bright]) == pytest.approx(1, abs=0.15)
    steps = [np.diff(each.samples - each.mean)[:, bright[..., 1:]].std() for each in (fine, wide)]
    assert steps[1] == pytest.approx(steps[0], rel=0.3)
    assert wide.samples.min() >= 0


def test_a_nudge_in_the_last_digit_hardly_moves_a_hazy_result(monkeypatch):
    spacing = (0.25, 0.07, 0.07)
    psf = scenes.diffraction_psf((25, 61, 61), spacing)
    image = scenes.observe(scenes.cells, psf, (14, 96, 96), spacing, 2000, 20, seed=2).image
    monkeypatch.setattr(coarse, "_LEAST_VOXELS", 0)
    first, second = (
        nsd.deconvolve(image * factor, psf, spacing=spacing).image
        for factor in (1, np.random.default_rng(0).normal(1, 1e-7, image.shape))
    )
    assert 0 < np.linalg.norm(first - second) < 0.01 * np.linalg.norm(first)
