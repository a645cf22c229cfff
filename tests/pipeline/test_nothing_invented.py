"""Masks, clipping and dense specimens: what was dark stays dark, and the rest keeps its light."""

import numpy as np
import pytest
from scipy import ndimage

import faults
import napari_sparse_deconv as nsd
from napari_sparse_deconv.image.doubts import capture_warnings

SIGMA = 1.4
PSF = nsd.Gaussian(sigma_xy_um=SIGMA, sigma_z_um=SIGMA)


def restored(counts, psf=PSF, **options):
    """The result, and the kinds of its doubts."""
    with capture_warnings() as doubts:
        result = nsd.deconvolve(counts, psf, spacing=(1,) * counts.ndim, **options)
    return result, {doubt.kind for doubt in doubts}


def blobs(rng, shape=(128, 128), width=3.0, cover=0.5):
    """Photons with a peak of 1, and none in the rest of the field."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), width)
    light = ndimage.gaussian_filter((field - np.quantile(field, 1 - cover)).clip(0), SIGMA)
    return light / light.max()


@pytest.mark.parametrize(
    "case", [faults.cleared_outside, faults.thresholded, faults.dense_raw_spots]
)
def test_known_faults(case):
    case(seed=3, scale=1.2)


@pytest.mark.parametrize("seed", range(24))
def test_no_light_is_invented_or_lost_in_silence(seed):
    rng = np.random.default_rng(seed)
    shape = (10, 56, 56) if seed % 4 == 0 else (128, 128)
    light = 10 ** rng.uniform(1.3, 3.5) * blobs(
        rng, shape, rng.uniform(1, 4), rng.uniform(0.1, 0.6)
    )
    stray, offset = rng.choice([0.2, 2, 20]), rng.choice([0, 0, 100, 1000])
    counts = 2 * (rng.poisson(light + stray) + rng.normal(0, rng.choice([0, 1.5]), shape))
    background, damage = 2 * stray + offset, ("none", "mask", "threshold", "clip")[seed // 4 % 4]
    counts += offset
    if damage == "mask":
        counts *= ndimage.gaussian_filter(rng.normal(size=shape[-2:]), 10) > 0
    elif damage == "threshold":
        counts *= counts > background + rng.uniform(0.2, 0.8) * light.max()
    elif damage == "clip":
        counts, background = counts - background, 0
    top = rng.choice([255, 4095, 65535])
    scale = min(top / counts.max(), 1)
    counts = np.rint(scale * counts).clip(0).astype("u1" if top == 255 else "u2")
    result, kinds = restored(counts)
    is_dark = ndimage.maximum_filter(counts, 7) == 0
    if damage in ("mask", "threshold"):  # it may have taken every empty region with it
        background = result.recipe.channels[0].background / scale
    else:
        is_dark |= ndimage.maximum_filter(light, 7) < 1e-3 * light.max()
    assert result.image[is_dark].sum() < 0.03 * result.image.sum()
    assert result.image[is_dark].max(initial=0) < 0.1 * result.image.max()
    if damage == "none":
        assert not kinds - {"clipped", "background-guess"}
    if not kinds:
        total = np.sum(counts - scale * background, where=(counts > 0) | (damage == "none"))
        assert result.image.sum() == pytest.approx(total, rel=0.1)


@pytest.mark.parametrize("fill", [0, np.nan])
@pytest.mark.parametrize("offset", [0, 100])
def test_an_erased_region_stays_dark_for_every_caller(fill, offset):
    rng = np.random.default_rng(0)
    light = 800 * blobs(rng, (64, 64))
    counts = (rng.poisson(light) + offset).astype("f4")
    whole = restored(counts)[0].image
    counts[:, 30:] = fill
    result, kinds = restored(counts)
    assert kinds == {"masked" if fill == 0 else "missing"}
    assert result.image[:, 30:].sum() < 0.002 * result.image.sum()
    assert result.image[:, 25:30].sum() == pytest.approx(whole[:, 25:30].sum(), rel=0.1)
    with capture_warnings():
        posterior = nsd.sample_posterior(counts, PSF, nsd.AutoPosterior(samples=2), spacing=(1, 1))
    assert posterior.mean[:, 30:].sum() < 0.01 * posterior.mean.sum()


def test_the_rim_of_a_resampled_mask_is_not_the_background():
    rng = np.random.default_rng(0)
    counts = rng.poisson(300 * blobs(rng) + 10) + 100.0
    counts *= np.clip(np.arange(128) - 0.37 * np.arange(128)[:, np.newaxis], 0, 1)
    result, kinds = restored(counts)
    assert kinds == {"masked"}
    assert result.recipe.channels[0].background == pytest.approx(110, abs=1.5)


def test_small_holes_in_dense_tissue_stay_dark():
    rng = np.random.default_rng(0)
    holes = ndimage.binary_dilation(rng.random((160, 160)) < 0.002, iterations=4)
    light = ndimage.gaussian_filter(2000.0 * ~holes, SIGMA)
    result, kinds = restored(rng.poisson(light + 5) + 100)
    assert kinds == {"background-guess"}
    assert result.image[ndimage.binary_erosion(holes)].mean() < 150
    assert result.image[light > 1990].mean() == pytest.approx(2000, rel=0.1)


@pytest.mark.parametrize("cut", [-0.5, 0, 1])
def test_a_black_level_that_clips_the_noise_loses_no_light(cut):
    rng = np.random.default_rng(0)
    light = 60 * blobs(rng, (200, 200), cover=0.3)
    counts = 3 * (rng.poisson(light + 16) - 16 - 4 * cut)
    result, kinds = restored(np.rint(counts).clip(0).astype("u1"))
    assert kinds == {"clipped"}
    assert result.image.sum() == pytest.approx(3 * light.sum(), rel=0.1)


@pytest.mark.parametrize("stray", [0, 0.05, 1])
@pytest.mark.parametrize("peak", [5, 30, 1000])
def test_the_zeros_of_a_photon_counter_are_measurements(stray, peak):
    rng = np.random.default_rng(0)
    counts = rng.poisson(peak * blobs(rng, (160, 160), cover=0.3) + stray)
    result, kinds = restored(counts, iterations=20)
    assert not kinds - {"background-guess" if peak == 5 else ""}
    assert result.recipe.channels[0].gain == pytest.approx(1, rel=0.2)


def test_a_psf_centred_between_voxels_does_not_move_the_image():
    faults.psf_centred_between_voxels(seed=1, scale=0.8)


@pytest.mark.parametrize("method", [nsd.Sgp, nsd.Admm])
def test_a_border_that_nothing_explains_does_not_weaken_the_prior(method):
    rng = np.random.default_rng(0)
    counts = rng.poisson(3000 * blobs(rng, (64, 64), 6) + 200).astype("f4")
    spoilt = counts.copy()
    spoilt[[0, -1]] *= 0.7
    # Left to the estimate, the background would fall below the border, and so explain it.
    known = {"background": 170, "gain": 1, "noise_sigma": 170**0.5, "iterations": 1}
    sound, found = (
        restored(each, method=method(prior="total-variation"), **known)[0].recipe.channels[0]
        for each in (counts, spoilt)
    )
    assert found.method.strength > sound.method.strength / 10
