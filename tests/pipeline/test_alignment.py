"""Channels and time points come out in line, and a result's unit does not follow the stack."""

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
from bead_fields import SIGMAS, SPACING, counts, light
from napari_sparse_deconv.calibration.results import Bead
from napari_sparse_deconv.calibration.shifts import bead_shift
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.operators.warp import Warp
from napari_sparse_deconv.psf.shift import Shift, shift_at

pytestmark = pytest.mark.filterwarnings("ignore::napari_sparse_deconv.InputWarning")

PSF = nsd.Gaussian(sigma_xy_um=0.1, sigma_z_um=0.22)
QUICK = {"method": "richardson-lucy", "iterations": 3}
SHAPE = (14, 72, 72)
SPOTS = np.array([(6.2, 14 + 21.3 * y, 13 + 22.1 * x) for y, x in np.ndindex(3, 3)])
SHIFT = Shift(offset_um=(0.25, -0.31, 0.17), slopes=((0.01, 0), (0.02, 0.01), (-0.01, 0.02)))


def shifted(spots):
    return spots + shift_at(SHIFT, (spots[:, 1:] - 35.5) * SPACING[1:]) / SPACING


def centres(volume, spots):
    near = np.indices(volume.shape).reshape(3, -1).T
    weights = [volume.ravel() * (np.abs(near - spot) < (5, 6, 6)).all(axis=1) for spot in spots]
    return np.array([np.average(near, 0, each) for each in weights])


def two_colours():
    channels = [counts(light(at, shape=SHAPE), n) for n, at in enumerate([SPOTS, shifted(SPOTS)])]
    return nsd.Image(np.stack(channels), "CZYX", SPACING)


def test_a_warp_moves_spots_exactly_and_keeps_their_light_and_width():
    slopes, offset = np.array([[0.01, -0.02], [0.03, 0.04], [-0.04, 0.02]]), [0.4, -3.3, 2.6]
    warp = Warp(SHAPE, np.array(offset), slopes)
    moved = warp(before := light(warp.sources(SPOTS), shape=SHAPE))
    expected = light(SPOTS, shape=SHAPE)
    np.testing.assert_allclose(centres(moved, SPOTS), SPOTS, atol=0.01)
    assert moved.sum() == pytest.approx(before.sum(), rel=1e-4) and moved.min() >= 0
    assert moved.max() == pytest.approx(1.05 * expected.max(), rel=0.03)  # it is 5% smaller
    box = np.s_[3:9, 20:50, 30:41]
    np.testing.assert_allclose(warp.read(before.__getitem__, box), moved[box], atol=1e-3)


def test_beads_are_matched_among_strays_and_unrelated_ones_are_not():
    rng, field = np.random.default_rng(0), (100.0, 100.0)
    places = rng.uniform(0, 100, (60, 3)) * (0.01, 1, 1)
    moved = places + shift_at(SHIFT, places[:, 1:] - 50) + rng.normal(0, 0.005, places.shape)
    strays = rng.uniform(0, 100, (60, 3))
    first, other, unrelated = ([Bead(tuple(at)) for at in each] for each in (places, moved, strays))
    found = bead_shift(first[5:], other[:-5] + unrelated[:9], [field], (0.7, 0.3, 0.3))
    np.testing.assert_allclose(found.shift.offset_um, SHIFT.offset_um, atol=0.003)
    np.testing.assert_allclose(found.shift.slopes, SHIFT.slopes, atol=1e-4)
    assert bead_shift(first, unrelated, [field], (0.7, 0.3, 0.3)) is None


def test_a_psf_file_from_beads_aligns_a_run_its_tiles_and_its_error_bars(tmp_path, monkeypatch):
    image = two_colours()
    nsd.write_psf(tmp_path / "psf.json", nsd.calibrate(image, "sg").psf)
    psfs = nsd.read_psf(tmp_path / "psf.json")
    volumes = [nsd.deconvolve(image, psfs, **QUICK).image[1]]
    options = {"model": nsd.AutoPosterior(samples=2), "iterations": 2, "channel": 1}
    volumes.append(nsd.sample_posterior(image, psfs, **options).samples[0])
    monkeypatch.setattr("napari_sparse_deconv.pipeline.run.spare_bytes", lambda _: 5_000_000)
    *_, last = nsd.iterate(image, psfs, **QUICK)
    assert last.tiles > 1
    np.testing.assert_array_equal(last.canvas[1, 6, ::2], last.image[1, 6, ::2])
    monkeypatch.setattr("napari_sparse_deconv.uncertainty.sampling.spare_bytes", lambda _: 15e6)
    tiled = nsd.sample_posterior(image, psfs, **options)
    for volume in (*volumes, last.image[1], tiled.mean, tiled.samples[1]):
        np.testing.assert_allclose(centres(volume, SPOTS), SPOTS, atol=0.15)


def test_channels_are_aligned_on_the_specimen_only_if_they_share_it():
    rng = np.random.default_rng(0)
    spots, others = rng.uniform((4, 5, 5), (9, 66, 66), (2, 30, 3))
    moved = np.add(spots, (0.7, -2.4, 1.3))
    channels = [counts(light(at, 3000, SHAPE), n) for n, at in enumerate([spots, moved, others])]
    image = nsd.Image(np.stack(channels), "CZYX", SPACING)
    with capture_warnings() as doubts:
        result = nsd.deconvolve(image, PSF, align_channels=True, **QUICK)
    assert {"aligned-on-specimen", "not-aligned"} <= {doubt.kind for doubt in doubts}
    _, second, third = result.recipe.channels
    assert second.shift.offset_um == pytest.approx((0.14, -0.24, 0.13), abs=0.01)
    assert third.shift is None
    assert np.corrcoef(result.image[0].ravel(), result.image[1].ravel())[0, 1] > 0.98
    alone = nsd.deconvolve(image, PSF, align_channels=True, channel=1, **QUICK)
    np.testing.assert_array_equal(alone.image, result.image[1])


def test_drift_is_measured_on_one_channel_and_removed_from_all():
    rng, shape = np.random.default_rng(0), (48, 48)
    track = np.cumsum([(0, 0), *rng.normal(0.5, 0.8, (5, 2))], axis=0)
    still = rng.uniform(6, 36, (12, 2))
    frames = [[light([at + 20], shape=shape), light(still + at, 2000, shape)] for at in track]
    image = nsd.Image(counts(np.array(frames)), "TCYX", SPACING[1:])
    image.data[:, 1, 5, 5] = 3000  # a hot pixel does not drift
    result = nsd.deconvolve(image, PSF, remove_drift=True, drift_channel=1, **QUICK)
    found = np.array(result.recipe.channels[0].drift_um)[:, 1:] / SPACING[1:]
    np.testing.assert_allclose(found, track, atol=0.1)
    for frame in result.image[:, 0]:
        assert ndimage.center_of_mass(frame[14:27, 14:27]) == pytest.approx((6, 6), abs=0.1)


def test_one_recipe_gives_one_brightness_whatever_the_planes_and_crop():
    lens = nsd.BornWolf(na=1.0, wavelength_nm=520, immersion_index=1.333)
    spot = ndimage.gaussian_filter(lens.sample((21, 40, 40), (0.3, 0.13, 0.13)), SIGMAS * 4)
    image = nsd.Image(counts(2000 * spot / spot.max()), "ZYX", (0.3, 0.13, 0.13))
    deep = nsd.deconvolve(image, lens)
    thin = nsd.Image(image.data[5:16, 6:34, 6:34], "ZYX", image.spacing)
    restored = nsd.deconvolve(thin, recipe=deep.recipe).image[2:9, 8:20, 8:20]
    assert restored.sum() == pytest.approx(deep.image[7:14, 14:26, 14:26].sum(), rel=0.05)
