"""Bead fields as they come: each is calibrated rightly, or raises a doubt that says why not."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import faults
import napari_sparse_deconv as nsd
from bead_calibration import PEAKS, REAL
from bead_fields import CORNERS, FWHM, SIGMAS, SPACING, counts, light, psf_fwhm, reason_at
from napari_sparse_deconv.image.doubts import capture_warnings


def heard(stack, model="gm", **options):
    """The calibration, and its doubts by their kind."""
    with capture_warnings() as doubts:
        fit = nsd.calibrate(stack, model, **{"spacing": SPACING} | options)
    return fit, {doubt.kind: doubt for doubt in doubts}


def test_sound_beads_raise_no_doubt_and_each_has_its_width():
    mean = sum(light([at], sigmas=SIGMAS * (1, 1, 0.94 + 0.04 * n)) for n, at in enumerate(CORNERS))
    fit, _ = heard(counts(10 * mean))
    widths = [
        bead.fwhm for bead in sorted(fit.beads, key=lambda b: np.round(b.position[1:]).tolist())
    ]
    np.testing.assert_allclose(
        widths, [FWHM * (1, 1, 0.94 + 0.04 * n) for n in range(4)], rtol=0.03
    )
    assert heard(counts(light(CORNERS)))[1] == {}


@pytest.mark.parametrize(("times", "wider"), [(20, 1.8), (20, 1.0), (150, 1.5)])
def test_a_bright_aggregate_is_left_out(times, wider):
    clump = light([(10, 32, 32)], 20_000 * times * wider**3, sigmas=SIGMAS * wider)
    fit, _ = heard(counts(light(CORNERS, 10_000) + clump / 2))
    assert (len(fit.beads), reason_at(fit, (10, 32, 32))) == (4, "clump")
    assert psf_fwhm(fit) == pytest.approx(FWHM, rel=0.05)


def test_astigmatic_beads_on_an_uneven_background():
    rng, shape = np.random.default_rng(0), (31, 160, 160)
    places = np.array([(15, 30 + 50 * row, 30 + 50 * col) for row, col in np.ndindex(3, 3)], float)
    mean = sum(
        light(places + np.array([z, 0, 0]), 30_000, shape, SIGMAS * sigmas)
        for z, sigmas in ((-1, (1, 1.3, 0.9)), (1, (1, 0.9, 1.3)))
    )
    bumps = ndimage.gaussian_filter(rng.normal(size=shape[1:]), 7)
    even, _ = heard(counts(mean + 400), max_kernels=6)
    fit, _ = heard(counts(mean + 400 + 40 * bumps / bumps.std()), max_kernels=6)
    assert (len(fit.beads), fit.rejected) == (9, [])
    assert psf_fwhm(fit) == pytest.approx(psf_fwhm(even), rel=0.06)


@pytest.mark.parametrize("peak", [7, 25])
def test_dim_beads_give_their_width_and_its_uncertainty(peak):
    mean = light(CORNERS)
    for seed in range(3):
        stack = np.random.default_rng(seed).poisson(peak * mean / mean.max() + 0.005).astype("u1")
        fit, _ = heard(stack)
        assert psf_fwhm(fit) == pytest.approx(FWHM, rel=0.15)
        assert (np.abs(fit.fwhm - FWHM) < 2.5 * np.array(fit.fwhm_error)).all()
        assert (fit.fwhm_error / FWHM < 0.5 / peak**0.5).all()


@pytest.mark.parametrize("flat_field", [0, 0.01])
def test_saturation_shows_through_a_dark_frame_and_a_flat_field(flat_field):
    rng = np.random.default_rng(0)
    raw = counts(light(CORNERS, [20_000, 20_000, 20_000, 300_000])).clip(max=4095)
    stack = (raw - rng.normal(100, 2, (64, 64))) / rng.normal(1, flat_field, (64, 64))
    fit, _ = heard(stack.astype(np.float32))
    assert (len(fit.beads), reason_at(fit, CORNERS[3])) == (3, "saturated")


@pytest.mark.parametrize("case", faults.CASES[-4:], ids=lambda case: case.__name__)
def test_the_known_faults_in_another_form(case):
    case(seed=7, scale=0.8)


def test_channels_without_beads_do_not_stop_the_others():
    narrow, wide = (counts(light(CORNERS, sigmas=SIGMAS * factor)) for factor in (1, 1.25))
    noise = counts(np.zeros(narrow.shape))
    fit, doubts = heard(np.stack([0 * noise, narrow, 0 * noise], axis=-1), axes="ZYXS")
    assert (fit.channel, list(doubts)) == (1, ["no-beads"])
    assert psf_fwhm(fit) == pytest.approx(FWHM, rel=0.03)
    fit, doubts = heard(np.stack([narrow, wide, noise]), axes="CZYX")
    assert [each.channel for each in fit.channels] == [0, 1, 1]
    assert doubts["no-beads"].startswith("Channel 2: No beads found")
    with pytest.raises(nsd.InputError, match="No beads found"):
        heard(np.stack([noise, noise]), axes="CZYX")


def test_beads_that_no_one_psf_fits_raise_a_doubt():
    shapes = [(1, 1.07, 0.93), (1, 0.93, 1.07), (1.07, 1, 1), (0.93, 1, 1)]
    mean = sum(light([at], 2e7, sigmas=SIGMAS * s) for at, s in zip(CORNERS, shapes, strict=True))
    stack = np.random.default_rng(0).poisson(mean + 20)
    assert "poor-fit" in heard(stack)[1]


@pytest.mark.parametrize("radius", [0.5, 0.8])
def test_a_hollow_bead_raises_a_doubt(radius):
    points = np.random.default_rng(0).normal(size=(40_000, 3))
    points *= radius / np.linalg.norm(points, axis=1, keepdims=True) / SPACING
    shell, _ = np.histogramdd(
        points + np.array([15, 32, 32]), [np.arange(n + 1) for n in (31, 64, 64)]
    )
    mean = ndimage.gaussian_filter(shell, SIGMAS / SPACING)
    assert "hollow-beads" in heard(counts(500 * mean / mean.max()), max_kernels=4)[1]


def test_rows_that_alternate_raise_a_doubt():
    stack = counts(light(CORNERS, sigmas=1.5 * SIGMAS))
    stack[:, 1::2] = np.roll(stack[:, 1::2], 2, axis=2)
    assert "Every other row is shifted" in heard(stack, max_kernels=4)[1]["shifted-rows"]


def test_a_tilt_is_reported_with_the_length_along_it():
    z, y, x = (np.indices((31, 48, 64)).T * SPACING - (3, 2.4, 3.2)).T
    angle = np.radians(25)
    along, across = z * np.cos(angle) + x * np.sin(angle), x * np.cos(angle) - z * np.sin(angle)
    mean = 2000 * np.exp(-((along / 0.6) ** 2 + (across / 0.14) ** 2 + (y / 0.14) ** 2) / 2)
    fit, doubts = heard(counts(mean), max_kernels=12)
    assert fit.tilt_degrees == pytest.approx(25, abs=1.5)
    assert fit.length == pytest.approx(2.355 * 0.6, rel=0.05)
    assert fit.fwhm[0] < 0.6 * fit.length and "tilted by 25°" in doubts["tilted"]


@pytest.mark.parametrize("name", PEAKS)
def test_the_peaks_gaussian_on_real_beads(real_data, name):
    fit, doubts = heard(
        tifffile.imread(real_data / f"{name}.tif"), "sg-peak", spacing=REAL[name][0]
    )
    assert psf_fwhm(fit) == pytest.approx(PEAKS[name], rel=0.15)
    if "_wf_" in name:
        assert "haze of a widefield" in doubts["weak-model"]
    assert not doubts.keys() & {"hollow-beads", "shifted-rows", "tilted"}
