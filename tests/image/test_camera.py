import numpy as np
import pytest
from scipy import ndimage, signal

import scenes
from napari_sparse_deconv.image.camera import Context, estimate_camera, measure_camera
from napari_sparse_deconv.image.fill import fill_value


def blobs(shape, peak, rng):
    field = ndimage.gaussian_filter(rng.normal(size=shape), 4).clip(0)
    return peak * (field / field.max()) ** 2


@pytest.mark.parametrize("shape", [(1, 400, 400), (24, 128, 128), (400, 1, 400), (300, 300, 2)])
@pytest.mark.parametrize(("peak", "gain"), [(60, 2.2), (2000, 0.4), (500, 30)])
def test_gain_background_and_noise_are_recovered(shape, peak, gain):
    rng = np.random.default_rng(0)
    photons = rng.poisson(blobs(shape, peak, rng) + 2) + rng.normal(0, 1.5, shape)
    camera = estimate_camera(gain * photons + 100)
    assert camera.gain == pytest.approx(gain, rel=0.08)
    assert camera.background == pytest.approx(100 + 2 * gain, abs=0.3 * gain)
    assert camera.noise_sigma == pytest.approx(gain * np.sqrt(2 + 1.5**2), rel=0.06)


def test_a_tie_at_the_lowest_value_of_a_small_image_is_no_mask():
    planes = np.random.default_rng(0).poisson(20, (300, 40, 40)).astype(float)
    assert [fill_value(plane) for plane in planes] == [None] * len(planes)
    planes[0, 5:8, 5:8] = 0
    assert fill_value(planes[0]) == 0


def test_white_noise_stays_white():
    rng = np.random.default_rng(0)
    camera = estimate_camera(blobs((1, 256, 256), 1, rng) + rng.normal(0, 0.05, (1, 256, 256)))
    assert camera.noise_sigma == pytest.approx(0.05, rel=0.05)
    assert camera.gain < 0.1 * camera.noise_sigma**2


def measured(counts, kernel=None):
    return measure_camera(np.rint(counts), None, Context(kernel, may_be_clipped=True), 0.0)


def test_spots_a_pixel_wide_are_not_taken_for_noise():
    rng = np.random.default_rng(0)
    psf = scenes.diffraction_psf((1, 61, 61), (1, 0.065, 0.065), na=0.75, n=1.0)[0]
    fine = signal.fftconvolve(3000.0 * (rng.random((640, 640)) < 1.5e-4), psf, "same").clip(0)
    light = fine.reshape(1, 128, 5, 128, 5).sum(axis=(2, 4))
    kernel = np.outer(*[[0.1, 0.8, 0.1]] * 2)[np.newaxis]
    gain = measured(2 * rng.normal(rng.poisson(light + 10), 1) + 100, kernel).camera.gain
    assert gain == pytest.approx(2, rel=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_bright_objects_on_a_nearly_dark_8_bit_pmt(seed):
    rng = np.random.default_rng(seed)
    light = ndimage.gaussian_filter(1.0 * (rng.random((1, 200, 200)) < 2e-4), (0, 3, 3))
    pulses = rng.gamma(4 * rng.poisson(15 * light / light.max() + 0.002), 0.25)
    assert measured(8 * pulses).camera.gain == pytest.approx(8 * 1.25, rel=0.35)


@pytest.mark.parametrize("photons", [2, 200])
def test_the_background_of_dense_tissue_is_a_guess_near_the_offset(photons):
    rng = np.random.default_rng(0)
    texture = ndimage.gaussian_filter(rng.normal(size=(16, 96, 96)), (1.5, 3, 3))
    light = photons * np.exp(0.6 * texture / texture.std())
    found = measured(2.0 * rng.poisson(light) + 100).background
    assert found.is_guess and found.level == pytest.approx(100, abs=0.2 * light.mean())
