"""The model of Bardsley, Howard and Nagy, against dense matrices."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

import napari_sparse_deconv as nsd
from dense import blur_matrix
from napari_sparse_deconv.estimators.method import Iterate
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.operators.blur import Blur
from napari_sparse_deconv.operators.dct import CosineBasis, PeriodicBasis, is_symmetric
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.posterior import conditionals
from napari_sparse_deconv.posterior.conditionals import Diagonal, Extended
from napari_sparse_deconv.posterior.diagnostics import r_hat
from napari_sparse_deconv.posterior.evidence import Evidence, Precisions
from napari_sparse_deconv.posterior.gmrf import Gmrf
from napari_sparse_deconv.posterior.moments import RunningMoments
from napari_sparse_deconv.posterior.sampler import tabled_noise, white_noise

SIDES = (1.0, 1.0, 1.0)
MODES = {"neumann": "reflect", "periodic": "wrap"}


def matrix_of(operator, shape):
    return np.stack([operator(e.reshape(shape)).ravel() for e in np.eye(np.prod(shape))], axis=1)


def kernel_of(shape, symmetric, seed=0):
    kernel = np.random.default_rng(seed).random(shape) + 0.2
    for axis in range(3 * symmetric):
        kernel = kernel + np.flip(kernel, axis)
    return (kernel / kernel.sum()).astype(np.float32)


def dense_model(kernel, shape, boundary):
    """The blur, the Laplacian, and the rows that pick the image out of the unknowns."""
    grid = Blur(kernel, shape).grid if boundary == "extended" else shape
    mode = MODES.get(boundary, "wrap")
    laplacian = -matrix_of(lambda x: ndimage.laplace(x, mode=mode), grid)
    crop = matrix_of(lambda x: x[tuple(map(slice, shape))], grid)
    if boundary == "extended":
        return blur_matrix(kernel, shape, grid), laplacian, crop
    return matrix_of(lambda x: ndimage.convolve(x, kernel, mode=mode), shape), laplacian, crop


@given(st.tuples(st.integers(1, 4), st.integers(3, 7), st.integers(3, 7)), st.booleans())
def test_the_bases_diagonalise_the_blur_and_the_laplacian(shape, periodic):
    kernel, sides = kernel_of((min(3, 2 * shape[0] - 1), 3, 5), not periodic), (2.0, 1.0, 1.0)
    basis = (PeriodicBasis if periodic else CosineBasis)(kernel, shape, sides)
    mode = "wrap" if periodic else "reflect"
    coefficients, image = np.random.default_rng(1).normal(size=(2, *shape))
    volume = basis.volume(coefficients)
    residual = ndimage.convolve(volume, kernel, mode=mode) - image
    in_basis = basis.blur * coefficients - basis.of_image(image)
    assert np.sum(in_basis**2) == pytest.approx(np.sum(residual**2), rel=1e-4)
    curvature = sum(
        ndimage.correlate1d(volume, [-1, 2, -1], axis, mode=mode) / side**2
        for axis, side in enumerate(sides)
    )
    np.testing.assert_allclose(basis.volume(basis.laplacian * coefficients), curvature, atol=1e-4)


def test_a_kernel_is_symmetric_only_about_its_centre_and_along_each_axis():
    assert is_symmetric(np.array([[[0.0, 1, 2, 1]]]))
    assert not is_symmetric(np.array([[[1.0, 2, 2, 1]]]))
    assert not is_symmetric(np.eye(3)[np.newaxis])


@pytest.mark.parametrize("shape", [(1, 7, 6), (3, 4, 5)])
@pytest.mark.parametrize("boundary", ["neumann", "periodic", "extended"])
def test_draws_have_the_mean_and_variance_of_the_dense_gaussian(boundary, shape):
    rng, count = np.random.default_rng(2), 300 if boundary == "extended" else 4000
    kernel = kernel_of((min(shape[0], 3), 3, 3), boundary == "neumann")
    signal = rng.normal(size=shape).astype(np.float32)
    blur, laplacian, crop = dense_model(kernel, shape, boundary)
    if boundary == "extended":
        signal[0, 2, 3] = np.nan
        conditional = Extended(signal, ForwardModel(kernel, SIDES))
    else:
        basis = CosineBasis if boundary == "neumann" else PeriodicBasis
        conditional = Diagonal(signal, basis(kernel, shape, SIDES))
    seen = np.isfinite(signal.ravel())
    blur, data = blur[seen], signal.ravel()[seen]
    covariance = np.linalg.inv(30 * blur.T @ blur + 2 * laplacian)
    whole = covariance @ (30 * blur.T @ data)
    mean, variance = crop @ whole, np.diag(crop @ covariance @ crop.T)

    drawn = [conditional.draw(Precisions(30.0, 2.0), rng) for _ in range(count)]
    volumes = np.array([conditional.volume(draw.coefficients).ravel() for draw in drawn])

    assert np.abs((volumes.mean(axis=0) - mean) / np.sqrt(variance / count)).max() < 4
    assert np.abs(volumes.var(axis=0) / variance - 1).max() < 4 * np.sqrt(2 / count)
    most_probable = conditional.most_probable(Precisions(30.0, 2.0)).ravel()
    np.testing.assert_allclose(most_probable, mean, atol=0.1 * np.sqrt(variance.min()))
    misfit = np.sum((blur @ whole - data) ** 2) + np.trace(blur @ covariance @ blur.T)
    roughness = whole @ laplacian @ whole + np.trace(laplacian @ covariance)
    assert np.mean([draw.misfit for draw in drawn]) == pytest.approx(misfit, rel=0.03)
    assert np.mean([draw.roughness for draw in drawn]) == pytest.approx(roughness, rel=0.03)


@pytest.mark.parametrize(("boundary", "length"), [("neumann", 1600), ("extended", 240)])
def test_the_chains_match_the_dense_posterior_over_both_precisions(boundary, length):
    rng, line, count = np.random.default_rng(3), np.array([0, 1, 2, 1, 0]) / 4, 5 * length // 2
    kernel = np.outer(line, line)[np.newaxis]
    blur, laplacian, crop = dense_model(kernel, (1, 12, 12), boundary)
    unknowns = len(laplacian)
    truth = rng.multivariate_normal(np.zeros(unknowns), np.linalg.pinv(laplacian, hermitian=True))
    data = blur @ truth + rng.normal(0, 0.1, 144)
    data = (data - data.mean()) / data.std()
    logs, moments = [], []
    for noise in np.geomspace(3, 300, 20):
        for prior in np.geomspace(0.05, 2, 16):
            precision = noise * blur.T @ blur + prior * laplacian
            covariance = np.linalg.inv(precision)
            mean = covariance @ (noise * blur.T @ data)
            energy = noise * (data @ data - data @ blur @ mean) + np.linalg.slogdet(precision)[1]
            volume = (144 / 2 + 1) * np.log(noise) + (unknowns + 1) / 2 * np.log(prior)
            logs.append(volume - energy / 2 - 1e-4 * (noise + prior))
            moments.append([noise, prior, *crop @ mean, *crop @ (np.diag(covariance) + mean**2)])
    weights = np.exp(logs - np.max(logs))
    (noise, prior), mean, square = np.split(np.average(moments, 0, weights), [2, 146])
    variance = square - mean**2

    model = Gmrf(boundary=boundary, length=length)
    found = nsd.sample_posterior(
        data.reshape(12, 12), kernel[0], model, background=0, find_defects=False
    )

    assert (found.count, found.converged) == (count, True)
    assert np.abs((found.mean.ravel() - mean) / np.sqrt(variance / count)).max() < 4.5
    assert np.abs(found.std.ravel() ** 2 / variance - 1).max() < 4.5 * np.sqrt(2 / count)
    assert np.abs((found.map.ravel() - mean) / np.sqrt(variance)).max() < 0.15
    for name, exact in (("noise_precision", noise), ("prior_precision", prior)):
        assert found.traces[name].values.mean() == pytest.approx(exact, rel=1.2 / count**0.5)


def test_proposals_are_as_wide_as_the_posterior_where_the_edges_are_wrong():
    line = np.exp(-0.5 * (np.arange(-10, 11) / 2) ** 2)
    kernel = np.outer(line, line)[np.newaxis] / line.sum() ** 2
    stripes = np.sin(np.add.outer(np.arange(96), np.arange(96)) / 3)[np.newaxis]
    image = ndimage.convolve(stripes, kernel)[:, 16:80, 16:80]
    image += np.random.default_rng(0).normal(0, 0.01, image.shape)
    evidence = Evidence(image, CosineBasis(kernel, image.shape, SIDES))
    steps = np.mgrid[-5:5:21j, -5:5:21j].reshape(2, -1)
    logs = [evidence.log_density(evidence.peak.moved(evidence.spread @ step)) for step in steps.T]
    covariance = np.cov(steps, aweights=np.exp(logs - np.max(logs)), ddof=0)
    np.testing.assert_allclose(covariance, np.eye(2), atol=0.15)


@pytest.mark.parametrize("draw", [white_noise, tabled_noise])
def test_white_noise_is_standard_normal_and_independent(draw):
    noise = draw((1, 301, 301), np.random.default_rng(0)).ravel()
    assert stats.kstest(noise, "norm").pvalue > 0.01
    assert abs(np.corrcoef(noise[:45300] ** 2, noise[45301:] ** 2)[0, 1]) < 0.02


@pytest.fixture(scope="module")
def cropped():
    """A crop of a larger blurred image with noise of deviation 2, and its PSF."""
    rng = np.random.default_rng(4)
    line = np.exp(-0.5 * (np.arange(-6, 7) / 1.5) ** 2)
    psf = np.outer(line, line) / line.sum() ** 2
    truth = 60 * ndimage.gaussian_filter(rng.normal(size=(96, 96)), 3) + 3 * np.arange(96)
    return ndimage.convolve(truth, psf)[24:72, 24:72] + rng.normal(0, 2, (48, 48)), psf


def test_mirrored_edges_find_the_noise_where_periodic_ones_do_not(cropped):
    def interval(boundary):
        found = nsd.sample_posterior(*cropped, Gmrf(boundary=boundary))
        assert max(trace.r_hat for trace in found.traces.values()) <= 1.05
        return found.traces["noise_precision"].interval(0.99)

    low, high = interval("neumann")
    assert low < 1 / 2**2 < high
    assert interval("periodic")[1] < 0.8 / 2**2


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_do_not_matter(cropped, factor):
    image, psf = cropped
    plain, scaled = (nsd.sample_posterior(image * f, psf, "gmrf") for f in (1, factor))
    np.testing.assert_allclose(scaled.std.mean() / factor, plain.std.mean(), rtol=0.02)
    noise = [found.traces["noise_precision"].values.mean() for found in (plain, scaled)]
    assert noise[1] * factor**2 == pytest.approx(noise[0], rel=0.02)


def test_chains_that_disagree_run_longer_and_then_say_so(cropped, monkeypatch):
    monkeypatch.setattr(conditionals, "_SHARE_STIRRED", 0)  # Gibbs steps alone creep
    with pytest.warns(nsd.InputWarning, match="not converged: R-hat"):
        found = nsd.sample_posterior(*cropped, Gmrf(length=8, doublings=2, tolerance=1.0001))
    assert not found.converged
    assert found.traces["ratio"].history.shape == (5, 32)
    assert found.count == 5 * 16


def test_a_lopsided_psf_is_not_made_symmetric(cropped):
    image, psf = cropped[0][:16, :16], cropped[1] * np.linspace(0.7, 1.3, 13)
    short = Gmrf(length=8, chains=2, doublings=0)
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        found = nsd.sample_posterior(image, psf, short)
        extended = nsd.sample_posterior(image, psf, short.replace(boundary="extended"))
    assert sum("not symmetric" in str(doubt.message) for doubt in doubts) == 1
    np.testing.assert_array_equal(found.mean, extended.mean)


def test_r_hat_by_hand():
    # Within: 1. Between: 3 times the variance of the means 1 and 3, so 6.
    assert r_hat(np.array([[0.0, 1, 2], [2, 3, 4]])) == pytest.approx(np.sqrt((2 + 6) / 3))


@given(st.integers(2, 40), st.sampled_from([1e-25, 1.0, 1e25]), st.booleans())
def test_running_moments_match_those_of_all_the_samples(count, unit, is_centred):
    samples = np.random.default_rng(count).normal(50, 2, (count, 1, 3, 4)) * unit
    centre = np.full((1, 3, 4), 49 * unit, np.float32) if is_centred else None
    moments = RunningMoments(samples[0], centre)
    for sample in samples[1:]:
        moments.add(sample)
    about_centre = np.sqrt(np.mean((samples - 49 * unit) ** 2, axis=0))
    std = about_centre if is_centred else samples.std(axis=0, ddof=1)
    np.testing.assert_allclose(moments.mean, 49 * unit if is_centred else samples.mean(0), 1e-5)
    np.testing.assert_allclose(moments.std(), std, atol=1e-4 * unit)


def test_cross_validation_picks_the_strength_that_the_dense_criterion_does():
    rng, shape, kernel = np.random.default_rng(5), (1, 24, 24), kernel_of((1, 3, 3), True)
    truth = np.pad(rng.gamma(2, 20, (1, 14, 14)), [(0, 0), (5, 5), (5, 5)])
    blur = dense_model(kernel, shape, "periodic")[0]
    data = blur @ truth.ravel() + rng.normal(0, 3, 576)
    left, values, _ = np.linalg.svd(blur)
    strengths = np.geomspace(1e-4, 1, 200)[:, np.newaxis]
    lost = strengths / (values**2 + strengths)
    best = strengths[np.argmin(np.sum((lost * (left.T @ data)) ** 2, 1) / lost.sum(1) ** 2), 0]

    # The noise level that the problem states is far off, and must not matter.
    problem = Problem((data.reshape(shape) + 1000).astype(np.float32), ForwardModel(kernel), 1000.0)
    *_, last = nsd.TikhonovFilter(choice="gcv").steps(problem)

    assert isinstance(last, Iterate)
    assert last.method.strength == pytest.approx(best, rel=0.25)
