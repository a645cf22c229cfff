import numpy as np
import pytest
from scipy import ndimage, special

import napari_sparse_deconv as nsd
from dense import plain_prior
from napari_sparse_deconv.estimators.root.objective import RootObjective
from napari_sparse_deconv.estimators.root.prior import LaplacianPrior
from napari_sparse_deconv.image.settings import settings_of
from napari_sparse_deconv.objectives.likelihoods import Likelihood
from napari_sparse_deconv.objectives.priors import make_prior
from napari_sparse_deconv.operators.blur import Blur
from napari_sparse_deconv.operators.differences import axis_weights


def finite_differences(function, point, step=1e-2):
    slopes = np.zeros(point.shape)
    for voxel in np.ndindex(point.shape):
        nudge = np.zeros_like(point)
        nudge[voxel] = step
        slopes[voxel] = (function(point + nudge) - function(point - nudge)) / (2 * step)
    return slopes


def test_the_poisson_value_is_the_kullback_leibler_divergence():
    rng = np.random.default_rng(0)
    expected = (10 ** rng.uniform(-2, 4, (5, 200, 300))).astype(np.float32)
    photons = rng.poisson(expected).astype(np.float32)
    photons[0, 0] = np.nan
    truth = np.nansum(special.kl_div(photons.astype(float), expected))
    assert Likelihood(photons).value(expected) == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("variance", [0.0, 3.0])
def test_likelihood_derivatives_match_finite_differences(variance):
    rng = np.random.default_rng(0)
    expected = rng.uniform(1, 6, (2, 3, 4)).astype(np.float32)
    photons = rng.poisson(expected).astype(np.float32)
    photons[0, 0, 0] = np.nan
    likelihood = Likelihood(photons, variance)

    def gradient(at):
        out = np.empty_like(at)
        likelihood.gradient(at, out)
        return out

    slopes = finite_differences(likelihood.value, expected)
    np.testing.assert_allclose(gradient(expected), slopes, atol=1e-3)
    curvature = (gradient(expected + 0.01) - gradient(expected - 0.01)) / 0.02
    np.testing.assert_allclose(likelihood.curvature(expected), curvature, atol=1e-3)


PRIORS = [name for name in next(iter(settings_of(nsd.Sgp))).choices if name != "none"]
SIDES = (2.0, 1.0, 1.25)


@pytest.mark.parametrize("shape", [(3, 4, 5), (2, 5, 4), (1, 2, 6)])
@pytest.mark.parametrize("name", PRIORS)
def test_priors_match_their_formula_and_finite_differences(name, shape):
    volume = np.random.default_rng(0).uniform(1, 2, shape).astype(np.float32)
    prior, gradient = make_prior(name, 0.7, 9.0, axis_weights(SIDES, shape)), np.zeros_like(volume)
    prior.add_gradient(volume, gradient)

    def formula(x):
        return 0.7 * plain_prior(name, x, 9.0, SIDES)

    assert prior.value(volume) == pytest.approx(formula(volume.astype(float)), rel=1e-4)
    slopes = finite_differences(formula, volume.astype(float), 1e-5)
    np.testing.assert_allclose(gradient, slopes, atol=1e-4)


def test_the_poisson_proximal_map_matches_brute_force():
    rng = np.random.default_rng(0)
    photons = np.array([[[0, 3, 40, np.nan]]], np.float32)
    light, out = rng.uniform(-5, 30, (2, 2, 1, 5)).astype(np.float32)
    Likelihood(photons).reflect(light, 2.0, 7.0, out)
    means = np.arange(1e-6, 60, 1e-3)
    for x, count in enumerate(photons[0, 0, :3]):
        cost = 7 * special.kl_div(count, means) + (means - 2 - light[0, 0, x]) ** 2 / 2
        assert (out + light)[0, 0, x] / 2 == pytest.approx(means[cost.argmin()] - 2, abs=2e-3)
    np.testing.assert_array_equal(out.ravel()[3:], light.ravel()[3:])


def test_the_root_objective_matches_its_formula_and_finite_differences():
    rng = np.random.default_rng(0)
    blur = Blur(rng.random((3, 3, 5), np.float32) / 20, (2, 3, 4), (1, 1, 1))
    photons = rng.poisson(6, blur.shape).astype(np.float32)
    photons[0, 0, 0] = np.nan
    background = rng.uniform(1, 2, blur.shape).astype(np.float32)
    root, gradient = rng.uniform(1, 3, (2, *blur.grid)).astype(np.float32)

    def formula(u):
        expected = ndimage.convolve(u**2, blur.kernel, mode="constant")[blur.view] + background
        laplacian = sum(
            ndimage.convolve1d(u, [1, -2, 1], axis, mode="reflect") / side**2
            for axis, side in enumerate(SIDES)
        )
        return np.nansum(special.kl_div(photons, expected)) + 0.15 * np.sum(laplacian**2)

    objective = RootObjective(
        blur, photons, background, LaplacianPrior(axis_weights(SIDES, blur.shape)), 0.3
    )
    assert objective(root, gradient) == pytest.approx(formula(root.astype(float)), rel=1e-5)
    slopes = finite_differences(formula, root.astype(float), 1e-5)
    np.testing.assert_allclose(gradient, slopes, atol=1e-3)
