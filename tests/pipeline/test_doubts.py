"""Doubts come with bad input, and only then."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import doubts as benchmark
import napari_sparse_deconv as nsd
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.pipeline.check import check

PSF = nsd.Gaussian(sigma_xy_um=1.6)
SPOTS = ndimage.gaussian_filter(4e4 * (np.random.default_rng(0).random((128, 128)) < 0.004), 0.8)
SPOTS[:, 80:] = 0


def photograph(sigma=1.6):
    return np.random.default_rng(1).poisson(ndimage.gaussian_filter(SPOTS, sigma) + 10) + 100.0


def kinds(image, psf=PSF, **options):
    with capture_warnings() as doubts:
        nsd.deconvolve(image, psf, **{"spacing": (1, 1)} | options)
    return [doubt.kind for doubt in doubts]


@pytest.mark.parametrize("method", ["auto", "sgp", "richardson-lucy"])
def test_a_sound_image_raises_none(method):
    assert not kinds(photograph(), method=method)


@pytest.mark.parametrize(
    ("specimen", "fault"), [("filaments", "other kind"), ("tissue", "FWHM for sigma")]
)
def test_a_wrong_psf_is_doubted_also_where_nothing_is_dark(specimen, fault):
    right, spacing = benchmark.true_psf("confocal"), benchmark.LENS["spacing"]
    counts, _ = benchmark.photograph(specimen, right, (12, 48, 48), 1000, seed=1)
    assert set(kinds(counts, right, spacing=spacing)) <= {"background-guess"}
    wide = benchmark.wrong_psfs("confocal")[fault]
    assert "psf-misfit" in kinds(counts, wide, spacing=spacing)


def test_every_time_point_is_checked():
    series = np.stack([3 * photograph() - 220, photograph(0.7)])
    assert "psf-misfit" in kinds(series, axes="TYX")


def test_what_the_file_says_was_done_is_doubted_before_the_run():
    image = nsd.Image(photograph(), "YX", {"Y": 1, "X": 1}, processing=("deconvolved",))
    with capture_warnings() as doubts:
        next(nsd.iterate(image, PSF))
    assert [doubt.kind for doubt in doubts] == ["processed"]


@pytest.mark.parametrize("method", ["auto", "richardson-lucy"])
@pytest.mark.parametrize("dtype", ["f4", "u2"])
def test_a_deconvolved_image_is_doubted_without_its_metadata(method, dtype):
    once = nsd.deconvolve(photograph(), PSF, spacing=(1, 1), method=method).image
    assert {"too-sharp", "shared-noise", "psf-misfit"} & {*kinds(once.astype(dtype))}


def test_a_denoised_image_is_doubted():
    assert "shared-noise" in kinds(ndimage.gaussian_filter(photograph(), 1), iterations=1)


@pytest.mark.parametrize("level", [0, 100])
def test_a_blank_image_stays_blank_and_raises_none(level):
    with capture_warnings() as doubts:
        result = nsd.deconvolve(np.full((96, 96), level), PSF, spacing=(1, 1))
    assert not doubts and not result.image.any()


def test_zero_is_an_ordinary_value_above_a_negative_background():
    assert not kinds(np.rint(ndimage.gaussian_filter(SPOTS, 1.6) - 200), gain=0.01)


@pytest.mark.parametrize(("smoothing", "gain"), [(0, 1.5), (0, 0.4), (1.2, 1.5), (3, 0.6)])
def test_smoothing_shows_in_8_bits_on_coarse_pixels(smoothing, gain):
    rng = np.random.default_rng(0)
    tissue = ndimage.gaussian_filter(rng.random((200, 200)), 3)
    photons = rng.poisson(10 + 100 * (tissue - tissue.min()) / np.ptp(tissue))
    counts = np.rint(ndimage.gaussian_filter(gain * photons, smoothing)).astype("u1")
    found = kinds(counts, nsd.Gaussian(sigma_xy_um=0.6), iterations=1)
    assert ("shared-noise" in found) == bool(smoothing)


@pytest.mark.parametrize(
    ("spoil", "kind"),
    [
        (lambda volume: 0.8 * volume, "light-total"),
        (lambda volume: 1.2 * volume, "light-total"),
        (lambda volume: volume[..., ::-1].copy(), "light-invented"),
    ],
)
def test_a_result_is_set_against_the_light_of_its_image(spoil, kind):
    for step in nsd.iterate(photograph(), PSF, spacing=(1, 1)):
        if step.iteration == 25:
            break
    with capture_warnings() as doubts:
        check(step)
        check(replace(step, volume=spoil(step.volume)))
    assert [doubt.kind for doubt in doubts] == [kind]


@pytest.mark.parametrize("peak", [50, 5000])
@pytest.mark.parametrize("specimen", ["sparse spots", "dense spots"])
def test_the_gain_is_found_from_a_sample_of_a_large_image(specimen, peak):
    psf = benchmark.true_psf("confocal")[16][np.newaxis]
    counts, _ = benchmark.photograph(specimen, psf, (1, 400, 400), peak, seed=1)
    with capture_warnings() as doubts:
        gain = benchmark.planned_gain(np.tile(counts, (1, 3, 3)), psf)
    # Copies of one image repeat each column's noise, as a camera's column offsets do.
    assert {doubt.kind for doubt in doubts} <= {"background-guess", "columns"}
    assert gain == pytest.approx(benchmark.GAIN, rel=0.2)
