import numpy as np
import pytest
from scipy import special

from napari_sparse_deconv.objectives.likelihoods import Likelihood
from napari_sparse_deconv.objectives.priors import Tikhonov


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


def test_prior_gradients_match_finite_differences():
    volume = np.random.default_rng(0).uniform(1, 2, (2, 3, 4)).astype(np.float32)
    prior, gradient = Tikhonov(0.7), np.zeros_like(volume)
    prior.add_gradient(volume, gradient)
    np.testing.assert_allclose(gradient, finite_differences(prior.value, volume), atol=1e-3)
