"""The stated resolution, against a specimen whose spectrum is known."""

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.refinement.resolution import resolution_of

SIDES, SIGMAS = (0.2, 0.1, 0.1), np.array([0.4, 0.2, 0.2])
PSF = nsd.Gaussian(sigma_xy_um=0.2, sigma_z_um=0.4)
MODEL = ForwardModel(PSF.sample((21, 21, 21), SIDES), SIDES)


def photons(level, shape=(32, 96, 96)):
    """Of a white specimen whose variance is its squared mean."""
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter(rng.exponential(level, shape), SIGMAS / SIDES, mode="wrap")
    return rng.poisson(light + 1).astype(np.float32)


@pytest.mark.parametrize("level", [30, 300, 10_000])
def test_it_is_where_the_signal_falls_to_a_third_of_the_noise(level):
    # level**2 * exp(-(2 pi sigma / period)**2) = (level + 1) / 3
    z, across, _ = 2 * np.pi * SIGMAS / np.sqrt(np.log(3 * level**2 / (level + 1)))
    found = resolution_of(Problem(photons(level), MODEL, 1.0))
    assert found == pytest.approx({"XY": across, "Z": z}, rel=0.15)


def test_flicker_and_holes_do_not_raise_it_and_noise_has_none():
    plain, rng = photons(3000), np.random.default_rng(1)
    spoilt = plain * rng.normal(1, 0.03, (32, 1, 1)).astype(np.float32)
    spoilt[rng.random(plain.shape) < 1e-3] = np.nan
    before, after = (resolution_of(Problem(each, MODEL, 1.0)) for each in (plain, spoilt))
    assert after == pytest.approx(before, rel=0.12)
    assert not resolution_of(Problem(rng.poisson(20, plain.shape).astype("f4"), MODEL, 20.0))


def test_a_result_states_it_whatever_the_slider_says():
    image = nsd.Image(photons(300, (12, 40, 40)), "ZYX", SIDES)
    smooth, sharp = (
        nsd.deconvolve(image, PSF, method=nsd.Auto(sharpness=by)).recipe.channels[0]
        for by in (-2, 2)
    )
    assert smooth.resolution_um == sharp.resolution_um and set(sharp.resolution_um) == {"XY", "Z"}
