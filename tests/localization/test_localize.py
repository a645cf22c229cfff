"""Localisation against known positions and the Cramer-Rao bound, and the two commands."""

import csv

import numpy as np
import pytest
from scipy import ndimage, spatial

import napari_sparse_deconv as nsd
from bead_fields import CORNERS, FWHM, SIGMAS, SPACING, counts, light

PSF = nsd.Gaussian(sigma_xy_um=SIGMAS[1], sigma_z_um=SIGMAS[0])


def matched(sources, positions):
    ndim = sources.positions.shape[1]
    truth = np.array(positions)[:, -ndim:] * SPACING[-ndim:]
    nearest = spatial.KDTree(sources.positions).query(truth)[1]
    return nearest, sources.positions[nearest] - truth


def test_errors_reach_the_cramer_rao_bound_and_are_reported():
    rng, shape = np.random.default_rng(0), (15, 160, 160)
    positions = [
        rng.uniform(-0.5, 0.5, 3) + np.array([7, 10 + 20 * y, 10 + 20 * x])
        for y, x in np.ndindex(8, 8)
    ]
    sources = nsd.localize(counts(light(positions, 3000, shape)), PSF, spacing=SPACING)
    _, errors = matched(sources, positions)

    def one(shift):
        return light([np.add((7.2, 10.2, 10.2), shift)], 3000, (15, 20, 20)).ravel()

    slopes = np.array([(one(step) - one(-step)) / 0.02 for step in 0.01 * np.eye(3)])
    bound = SPACING / np.sqrt((slopes**2 / (one(0) + 6)).sum(axis=1))
    assert len(sources) == 64
    assert np.sqrt(np.mean((errors / bound) ** 2)) < 1.15
    assert np.median(sources.position_errors, axis=0) == pytest.approx(bound, rel=0.1)
    scores = (sources.intensities - 6000) / sources.intensity_errors
    assert abs(scores.mean()) < 0.5 and 0.7 < scores.std() < 1.3
    assert np.median(sources.backgrounds) == pytest.approx(110, abs=0.2)


@pytest.mark.parametrize("shape", [(21, 40, 40), (40, 40)])
def test_overlapping_neighbours_are_fitted_jointly(shape):
    positions, photons = [(10, 20, 18), (10, 20.5, 20.6), (10, 24, 19)], [20_000, 12_000, 8000]
    stack = counts(light(positions, photons, shape))
    sources = nsd.localize(stack, PSF, spacing=SPACING[-len(shape) :], gain=2)
    nearest, errors = matched(sources, positions)
    assert len(sources) == 3
    assert (np.abs(errors) < 4 * sources.position_errors[nearest]).all()
    assert sources.intensities[nearest] == pytest.approx(np.multiply(photons, 2), rel=0.06)


def test_a_crowded_field_is_resolved():
    rng = np.random.default_rng(0)
    positions = rng.uniform(3, 60, (30, 2))
    stack = counts(light(positions, rng.uniform(4000, 12_000, 30), (64, 64)))
    sources = nsd.localize(stack, PSF, spacing=SPACING[1:])
    assert 28 <= len(sources) <= 30
    assert np.sum(np.abs(matched(sources, positions)[1]).max(axis=1) < 0.03) >= 26


@pytest.mark.filterwarnings("ignore:The PSF misses")
@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("sigma", [0.1, 0.115])
def test_too_narrow_a_psf_does_not_split_sources(count, sigma):
    stack = counts(light(CORNERS[:count], shape=(64, 64)))
    assert len(nsd.localize(stack, PSF.replace(sigma_xy_um=sigma), spacing=SPACING[1:])) == count


@pytest.mark.filterwarnings("ignore:The PSF misses")
def test_haze_that_the_psf_lacks_is_no_source_but_a_dim_spot_in_it_is():
    haze = light([(17, 20, 20), (3, 44, 40)], 60_000, sigmas=SIGMAS * (1, 4, 4))
    positions = [*CORNERS, (17, 25, 26)]
    stack = counts(haze + light(positions, [20_000] * 4 + [4000]))
    sources = nsd.localize(stack, PSF, spacing=SPACING)
    assert len(sources) == 5
    assert np.abs(matched(sources, positions)[1]).max() < 0.1


def test_spots_are_found_in_the_uneven_glow_of_a_cell():
    rng, shape = np.random.default_rng(0), (15, 96, 96)
    texture = ndimage.gaussian_filter(rng.normal(size=shape), 8)
    positions = [(rng.uniform(4, 10), 12 + 24 * y, 12 + 24 * x) for y, x in np.ndindex(4, 4)]
    mean = 30 * np.exp(0.5 * texture / texture.std()) + light(positions, 4000, shape)
    sources = nsd.localize(counts(mean), PSF, spacing=SPACING)
    nearest, errors = matched(sources, positions)
    assert len(sources) <= 17 and np.sum(sources.intensities > 4000) == 16
    assert np.abs(errors / FWHM).max() < 0.2
    assert np.median(sources.intensities[nearest]) == pytest.approx(8000, rel=0.1)


def test_frames_channels_given_starts_and_a_picture_as_the_psf():
    frames = [counts(light([at], shape=(21, 64, 64))) for at in CORNERS]
    picture = light([(8, 8, 8)], 1, (17, 17, 17))
    stack = nsd.Image(np.reshape(frames, (2, 2, 21, 64, 64)), "CTZYX", SPACING)
    sources = nsd.localize(stack, picture)
    assert list(zip(sources.channels, sources.frames, strict=True)) == list(np.ndindex(2, 2))
    np.testing.assert_allclose(sources.positions, np.multiply(CORNERS, SPACING), atol=0.01)
    near = np.multiply(CORNERS[2:0:-1], SPACING)
    chosen = nsd.localize(counts(light(CORNERS)), PSF, spacing=SPACING, near=near + 0.1)
    np.testing.assert_allclose(chosen.positions, near, atol=0.01)


def test_saturated_and_cut_sources_are_fitted_from_what_is_left():
    positions = [(10.2, 20.3, 20.4), (10, 0.8, 45.3)]
    with pytest.warns(nsd.InputWarning, match="saturated"):
        sources = nsd.localize(
            counts(light(positions, [2e5, 2e4])).clip(max=4095), PSF, spacing=SPACING
        )
    assert sources.intensities == pytest.approx([4e5, 4e4], rel=0.04)
    assert np.abs(matched(sources, positions)[1]).max() < 0.01


def test_noise_has_no_sources_and_a_wrong_psf_is_doubted():
    with pytest.warns(nsd.InputWarning, match="No sources"):
        assert nsd.localize(counts(np.zeros((9, 40, 40))), PSF, spacing=SPACING).rows() == []
    with pytest.warns(nsd.InputWarning, match="misses the sources' shape"):
        wide = PSF.replace(sigma_xy_um=0.2)
        assert len(nsd.localize(counts(light(CORNERS)), wide, spacing=SPACING)) == 4


def test_from_beads_to_a_table_on_the_command_line(cli, tmp_path):
    beads, psf, page = tmp_path / "b&eads.tif", tmp_path / "psf.json", tmp_path / "report.html"
    nsd.write_image(beads, nsd.Image(counts(light(CORNERS)), spacing=SPACING))
    extras = "--report", page, "--export", tmp_path / "psf.tif", "--na", 1, "--wavelength", 520
    done = cli("calibrate", beads, "-o", psf, *extras, "--immersion", 1.33)
    assert done.returncode == 0 and "4 used" in done.stderr
    assert nsd.read_psf(psf).evaluate([0, 0, FWHM[2] / 2]) == pytest.approx(0.5, abs=0.02)
    assert nsd.read_image(tmp_path / "psf.tif").spacing["Z"] == pytest.approx(0.2)
    html = page.read_text(encoding="utf-8")
    assert html.count('src="data:image/png') == html.count("src=") == 5
    assert "b&amp;eads.tif" in html and "FWHM of a perfect lens" in html

    assert cli("localize", beads, "--psf", psf, "-o", tmp_path / "s.csv").returncode == 0
    with (tmp_path / "s.csv").open(encoding="utf-8") as file:
        found = sorted(float(row["x_um"]) for row in csv.DictReader(file))
    assert found == pytest.approx(sorted(at[2] * 0.1 for at in CORNERS), abs=0.01)

    for arguments, message in [
        (("calibrate", beads, "-o", psf), "exists"),
        (("calibrate", beads, "-o", beads, "--overwrite"), "is an input"),
        (("calibrate", beads, "-o", tmp_path / "new.json", "--model", "x"), "Model"),
        (("localize", beads, "--psf", psf, "-o", psf, "--overwrite"), "is an input"),
        (("localize", beads, "-o", tmp_path / "new.csv"), "No PSF was given"),
    ]:
        failed = cli(*arguments)
        assert (failed.returncode, failed.stderr.count("Error:")) == (2, 1)
        assert message in failed.stderr


@pytest.mark.parametrize("error", [MemoryError(), PermissionError(13, "Denied", "a"), KeyError(1)])
def test_any_failure_of_a_command_is_one_message(cli, monkeypatch, tmp_path, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("napari_sparse_deconv.cli.localize.read_image", fail)
    failed = cli("localize", "a.tif", "-o", tmp_path / "s.csv")
    assert (failed.returncode, len(failed.stderr.strip().splitlines())) == (2, 1)
