"""What real widefield images run through, against a known truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal

import microscope
import napari_sparse_deconv as nsd
import scenes

LENS = replace(microscope.WIDEFIELD, na=1.2, immersion_index=1.333, spacing=(0.3, 0.07, 0.07))


@pytest.fixture(scope="module")
def psf():
    return scenes.diffraction_psf((25, 81, 81), LENS.spacing, na=LENS.na, n=LENS.immersion_index)


def test_a_stack_large_enough_to_be_binned_comes_close_to_the_truth(psf):
    scene = scenes.observe(scenes.filaments, psf, (20, 164, 164), LENS.spacing, 2000, 20, seed=1)
    image = nsd.deconvolve(scene.image, psf, spacing=LENS.spacing).image
    assert scenes.error(image, scene.truth) < 0.17  # raw: 0.81
    assert image.sum() == pytest.approx(scene.truth.sum(), rel=0.1)


def test_the_haze_of_a_single_plane_is_removed(psf):
    rng = np.random.default_rng(0)
    truth = ndimage.gaussian_filter(1.0 * (rng.random((9, 96, 96)) < 0.002), (0.5, 1.2, 1.2))
    light = signal.fftconvolve(truth, psf, "same")[4].clip(0)
    optics = nsd.Optics(na=1.2, immersion_index=1.333, wavelengths_nm=(520,), modality="widefield")
    counts = 2 * rng.poisson(2000 * light / light.max() + 10) + 100
    plane = nsd.Image(counts, "YX", {"Y": 0.07, "X": 0.07}, optics)
    clear, hazy = (nsd.deconvolve(plane, refine_psf=False, remove_haze=on) for on in (True, False))
    focus = truth[3:6].sum(axis=0)
    errors = [scenes.error(each.image, focus) for each in (clear, hazy)]
    haze = [
        each.image[focus < 0.02 * focus.max()].sum() / each.image.sum() for each in (clear, hazy)
    ]
    assert errors[0] < min(errors[1], 0.38)
    assert haze[0] < 0.95 * haze[1]
