"""The approximate sampler, against an exact one and against known truth."""

import numpy as np
import pytest
from scipy import linalg, ndimage

import napari_sparse_deconv as nsd
import scenes
from napari_sparse_deconv.estimators.root import prior
from napari_sparse_deconv.posterior.auto import AutoPosterior

CAMERA = {"background": 5.0, "gain": 1.0, "noise_sigma": 5**0.5}
LINE = np.exp(-0.5 * (np.arange(-5, 6) / 1.3) ** 2)
PSF = np.outer(LINE, LINE) / LINE.sum() ** 2


def hamiltonian_samples(photons, strength, rng, count=400, margin=3):
    """Exact samples of the specimen, with dense matrices and none of the product's code."""
    side, view = len(photons) + 2 * margin, np.s_[..., margin:-margin, margin:-margin]
    impulses = np.eye(side**2).reshape(-1, side, side)
    blur = ndimage.convolve(impulses, PSF[np.newaxis], mode="constant")[view].reshape(side**2, -1).T
    laplacian = np.array([ndimage.laplace(impulse).ravel() for impulse in impulses])
    prior, data = strength * laplacian @ laplacian, photons.ravel()

    def energy_and_force(root):
        expected, smoothing = blur @ root**2 + CAMERA["background"], prior @ root
        energy = np.sum(expected - data * np.log(expected)) + root @ smoothing / 2
        return energy, -2 * root * ((1 - data / expected) @ blur) - smoothing

    root = np.sqrt(np.pad(ndimage.gaussian_filter(1.0 * photons, 1), margin, "edge").ravel() - 4)
    jacobian = blur * 2 * root / np.sqrt(blur @ root**2 + CAMERA["background"])[:, np.newaxis]
    whitening = linalg.inv(linalg.cholesky(jacobian.T @ jacobian + prior + 0.05 * np.eye(side**2)))
    energy, force = energy_and_force(root)
    samples, burn_in = [], 50
    for number in range(burn_in + count):
        momentum, step = rng.normal(size=root.size), rng.uniform(0.08, 0.16)
        before, moved, new_force = energy + momentum @ momentum / 2, root, force
        for _ in range(12):
            momentum = momentum + step / 2 * new_force @ whitening
            moved = moved + step * whitening @ momentum
            new_energy, new_force = energy_and_force(moved)
            momentum = momentum + step / 2 * new_force @ whitening
        if number < 10 or -rng.exponential() < before - new_energy - momentum @ momentum / 2:
            root, energy, force = moved, new_energy, new_force
        samples.append(root.reshape(side, side)[view] ** 2)
    return np.array(samples[burn_in:])


def test_the_spread_is_close_to_that_of_an_exact_sampler(monkeypatch):
    rng = np.random.default_rng(0)
    truth = (9 + 14 * ndimage.gaussian_filter(rng.normal(size=(34, 34)), 1.5)) ** 2
    photons = rng.poisson(ndimage.convolve(truth, PSF)[10:-10, 10:-10] + 5)
    shipped = nsd.sample_posterior(
        photons, PSF, AutoPosterior(samples=100), method="l-bfgs", **CAMERA
    )
    monkeypatch.setattr(prior, "_VOXEL_MEAN", (0, 1, 0))  # the very model of the exact sampler
    found = nsd.sample_posterior(
        photons, PSF, AutoPosterior(samples=100), method="l-bfgs", **CAMERA
    )
    exact = hamiltonian_samples(photons, found.recipe.channels[0].method.strength, rng)
    std, (total,) = exact.std(axis=0), found.region_totals(np.pad(np.ones((6, 6), int), 4))

    assert np.sqrt(np.mean(((found.mean - exact.mean(axis=0)) / std) ** 2)) < 0.3
    assert np.median(found.std / std) == pytest.approx(1, abs=0.1)
    assert np.corrcoef(found.std.ravel(), std.ravel())[0, 1] > 0.8
    assert total.std == pytest.approx(exact[:, 4:10, 4:10].sum(axis=(1, 2)).std(), rel=0.2)
    assert 0.65 < np.median(shipped.std / std) < 0.85


@pytest.fixture(scope="module")
def scene():
    """Textured patches on an empty field, at up to some hundred photons."""
    rng = np.random.default_rng(1)
    outline, texture = ndimage.gaussian_filter(rng.normal(size=(2, 128, 128)), (0, 9, 9))
    texture = np.exp(3 * ndimage.gaussian_filter(rng.normal(size=(128, 128)), 2) + texture)
    truth = 150 * ndimage.gaussian_filter((outline > 0) * texture, 0.8)
    return rng.poisson(ndimage.convolve(truth, PSF) + 5)[16:-16, 16:-16], truth[16:-16, 16:-16]


def test_intervals_hold_the_truth_where_it_is_bright_and_where_it_is_zero(scene):
    image, truth = scene
    posterior = nsd.sample_posterior(image, PSF)
    low, high = posterior.interval()
    held, bright = (low <= truth) & (truth <= high), truth > np.quantile(truth, 0.9)
    assert held[truth == 0].mean() > 0.92
    assert 0.88 < held[bright].mean() < 0.995
    assert np.median(posterior.std[bright]) > 5 * np.median(posterior.std[truth == 0])
    labels = np.kron(np.arange(1, 145).reshape(12, 12), np.ones((8, 8), int))
    totals = np.bincount(labels.ravel(), truth.ravel())
    rows = posterior.region_totals(labels)
    assert 0.88 < np.mean([row.low <= totals[row.region] <= row.high for row in rows]) < 0.995


def test_intervals_allow_for_layers_that_a_widefield_lens_cannot_see():
    spacing = (0.25, 0.1, 0.1)
    psf = scenes.diffraction_psf((25, 61, 61), spacing)
    scene = scenes.observe(scenes.cells, psf, (16, 64, 64), spacing, 2000, 20, seed=2)
    posterior = nsd.sample_posterior(scene.image, psf, AutoPosterior(samples=8), spacing=spacing)
    low, high = posterior.interval()
    held = (low <= scene.truth) & (scene.truth <= high)
    assert 0.85 < held[scene.truth > np.quantile(scene.truth, 0.9)].mean() < 0.995


def test_a_smoother_picture_does_not_get_narrower_bars_for_it(scene):
    usual, smooth = (
        nsd.sample_posterior(scene[0], PSF, AutoPosterior(samples=8), method=method)
        for method in (nsd.Auto(), nsd.Auto(sharpness=-1))
    )
    assert smooth.std.mean() > 0.98 * usual.std.mean()


def test_a_gain_that_is_far_too_low_is_noticed_and_made_up_for(scene):
    (image, truth), camera = scene, {"gain": 0.2, "noise_sigma": 1.0}
    with pytest.warns(nsd.InputWarning, match="too narrow. Check the PSF"):
        low, high = nsd.sample_posterior(image, PSF, AutoPosterior(samples=8), **camera).interval()
    assert ((low <= truth) & (truth <= high))[truth > np.quantile(truth, 0.9)].mean() > 0.85


def test_the_prior_is_smoothed_as_averaging_over_a_voxel_smooths_it():
    fine = 32  # points in a voxel, each with its share of a curvature of variance 1
    curvature = np.random.default_rng(0).normal(0, fine**-0.5, 20_000 * fine)
    line = np.cumsum(np.cumsum(curvature)) / fine
    seen = np.diff(line.reshape(-1, fine).mean(axis=1), 2)
    covariance = np.convolve(prior._VOXEL_MEAN, prior._VOXEL_MEAN)[2:]
    measured = [np.mean(seen * np.roll(seen, lag)) for lag in range(3)]
    np.testing.assert_allclose(covariance, measured, atol=0.03)


def test_another_method_is_not_replaced_in_silence(scene):
    with pytest.warns(nsd.InputWarning, match="not of Richardson"):
        nsd.sample_posterior(scene[0], PSF, AutoPosterior(samples=8), method="richardson-lucy")
