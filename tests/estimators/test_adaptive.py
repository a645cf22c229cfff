"""The prior that follows the specimen: what it gains, and what it must not invent."""

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.estimators.root.steered import SteeredPrior
from napari_sparse_deconv.image.doubts import capture_warnings

SIGMA = 2.0  # pixels
PSF = nsd.Gaussian(sigma_xy_um=0.1 * SIGMA, sigma_z_um=1)
KNOWN = {"spacing": (0.1, 0.1), "gain": 1, "background": 10, "noise_sigma": 10**0.5}
SEEDS = range(3)


def restored(specimen, seed, method="auto"):
    counts = np.random.default_rng(seed).poisson(ndimage.gaussian_filter(specimen, SIGMA) + 10)
    return nsd.deconvolve(counts, PSF, method=method, **KNOWN).image


def line(along):
    specimen = np.zeros((48, len(along)))
    specimen[24] = along
    return ndimage.gaussian_filter(specimen, 0.7)


@pytest.mark.parametrize("shape", [(4, 5, 6), (1, 6, 5), (3, 1, 4), (3, 4, 1)])
def test_the_adjoint_is_the_matrix_transposed(shape):
    rng, weights = np.random.default_rng(0), tuple(np.float32(0.8 * (n > 1)) for n in shape)
    prior = SteeredPrior(weights, 1.2, 3.0).following(rng.random(shape, np.float32))
    points = np.eye(np.prod(shape), dtype=np.float32).reshape(-1, *shape)
    forward, backward = np.zeros((2, *points.shape), np.float32)
    for point, column, row in zip(points, forward, backward, strict=True):
        prior.apply(point, column)
        prior.add_adjoint(row, 1.0, point)
    forward, backward = (each.reshape(len(points), -1) for each in (forward, backward))
    assert np.abs(forward).max() > 0.1
    np.testing.assert_allclose(forward, backward.T, atol=1e-5)


def test_curvature_costs_more_along_a_slanted_ridge_than_across_it():
    _, y, x = np.indices((24, 24, 24), np.float32)
    prior = SteeredPrior((np.float32(1),) * 3, 1.5, 1e-3).following(3 + np.cos((y + x) / 3))
    across, along = np.empty((2, 24, 24, 24), np.float32)
    prior.apply((y + x) ** 2, across)
    prior.apply((y - x) ** 2, along)
    assert np.median(along) > 3 * np.median(across) > 0


def test_an_even_line_is_less_beaded_than_under_an_even_prior():
    ours, plain = (
        np.mean([restored(line(np.full(128, 400.0)), s, method)[24, 8:-8].std() for s in SEEDS])
        for method in ("auto", "l-bfgs")
    )
    assert ours < plain


@pytest.mark.parametrize("seed", SEEDS)
def test_a_gap_in_a_filament_stays_open(seed):
    along = np.full(96, 400.0)
    along[45:52] = 0  # 1.5 FWHM
    profile = restored(line(along), seed)[23:26].sum(axis=0)
    assert profile[48] < 0.25 * np.median(profile)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_row_of_spots_stays_a_row_of_spots(seed):
    along = np.zeros(96)
    along[6::7] = 2800
    result = restored(line(along), seed)
    profile = result[23:26].sum(axis=0)
    assert profile[9:90:7].mean() < 0.3 * profile[6:90:7].mean()
    assert result.sum() == pytest.approx(along.sum(), rel=0.05)


def test_noise_gives_no_more_fibres_than_an_even_prior():
    def fibres(picture):
        """The strength of ridges: curvature across, less that along."""
        yy, xx, yx = (
            ndimage.gaussian_filter(picture, 1, order=o) for o in ((2, 0), (0, 2), (1, 1))
        )
        return np.hypot(yy - xx, 2 * yx)[8:-8, 8:-8].mean()

    specimen = np.full((64, 160), 40.0)
    specimen[:, :64] += np.pad(line(np.full(64, 400.0)), ((8, 8), (0, 0)))
    ours, plain = (
        np.mean([fibres(restored(specimen, seed, method)[:, 80:]) for seed in SEEDS])
        for method in ("auto", "l-bfgs")
    )
    assert ours < plain


@pytest.mark.parametrize("seed", SEEDS)
def test_a_bright_smooth_cell_leaves_the_spots_beside_it_as_they_were(seed):
    spots, at = np.zeros((96, 256)), np.s_[20::28, 170::30]
    spots[at] = 3000
    spots, (y, x) = ndimage.gaussian_filter(spots, 1.0), np.indices((96, 256))
    cell = 300 * np.exp(-((y - 48) ** 2 + (x - 50) ** 2) / (2 * 30**2))
    alone, beside = (restored(each, seed)[at].mean() for each in (spots, spots + cell))
    assert beside == pytest.approx(alone, rel=0.15)


def test_spots_that_were_smoothed_away_beside_a_bright_cell_are_noticed():
    spots, (y, x) = np.zeros((96, 256)), np.indices((96, 256))
    spots[20::28, 170::30] = 1200
    specimen = spots + 2000 * np.exp(-((y - 48) ** 2 + (x - 50) ** 2) / (2 * 30**2))
    for method, is_due in ((nsd.Lbfgs(strength=100), True), ("auto", False)):
        with capture_warnings() as doubts:
            restored(specimen, 0, method)
        assert ("smoothed-away" in {doubt.kind for doubt in doubts}) == is_due


def test_the_slider_moves_the_strength_and_leaves_what_counts_as_detail():
    counts = np.random.default_rng(0).poisson(line(np.full(64, 400.0)) + 10)
    usual, sharper = (
        nsd.deconvolve(counts, PSF, method=nsd.Auto(sharpness=step), **KNOWN).recipe.channels[0]
        for step in (0, 1)
    )
    assert sharper.method.strength == pytest.approx(usual.method.strength / 4)
    assert sharper.method.neutral_strength == usual.method.neutral_strength
