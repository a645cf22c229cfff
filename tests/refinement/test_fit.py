"""The PSF and the exposure from the specimen, on stacks made without the product's code."""

from dataclasses import replace

import numpy as np
import pytest

import lenses
import microscope
import napari_sparse_deconv as nsd
import scenes
from napari_sparse_deconv.export.microscope import findings
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.psf.profiles import fwhm_of
from stated_optics import as_image

LENS = replace(microscope.CONFOCAL, spacing=(0.15, 0.06, 0.06), peak=400)
CAMERA = replace(microscope.WIDEFIELD, spacing=(0.3, 0.12, 0.12), na=1.1)
QUICK = {"refine_psf": False, "iterations": 1}


def restored(image, *psf, **options):
    with capture_warnings() as doubts:
        result = nsd.deconvolve(image, *psf, **options)
    return result, result.recipe.channels[0], {doubt.kind: str(doubt) for doubt in doubts}


@pytest.fixture(scope="module")
def flawed():
    lens = replace(LENS, aperture_used=0.85, astigmatism=0.07, spherical=0.04)
    stack = microscope.observe(scenes.filaments, lens, (24, 56, 56), seed=1)
    return stack, restored(as_image(stack))[0]


def test_hidden_flaws_are_found_and_restore_better_than_an_ideal_lens(flawed):
    stack, result = flawed
    psf, image = result.recipe.channels[0].psf, as_image(stack)
    assert psf.aperture_used == pytest.approx(0.85, abs=0.06)
    astigmatism = np.hypot(*(psf.aberrations[f"astigmatism_{angle}"] for angle in (0, 45)))
    assert astigmatism == pytest.approx(0.07, abs=0.018)
    assert psf.correction is None  # the optics explain it all
    ideal = microscope.error(restored(image, refine_psf=False)[0].image, stack.truth)
    assert microscope.error(result.image, stack.truth) < 0.7 * ideal


def test_the_recipe_pins_the_fit(flawed, monkeypatch, tmp_path):
    stack, result = flawed
    nsd.write_recipe(tmp_path / "recipe.json", result.recipe)
    monkeypatch.delattr("napari_sparse_deconv.pipeline.fitting.JointFit")
    again = restored(as_image(stack), recipe=nsd.read_recipe(tmp_path / "recipe.json"))[0]
    np.testing.assert_allclose(again.image, result.image, atol=2e-3 * result.image.max())


def test_error_bars_hold_from_the_stated_optics(flawed):
    stack, result = flawed
    with capture_warnings():
        found = nsd.sample_posterior(
            as_image(stack), None, nsd.AutoPosterior(samples=12), recipe=result.recipe
        )
    low, high = found.interval()
    held = (low <= stack.truth) & (stack.truth <= high)
    bright = stack.truth > 0.1 * stack.truth.max()
    assert held[bright].mean() > 0.85
    assert np.median((high - low)[bright] / stack.truth[bright]) < 2.5
    assert found.samples.min() >= 0
    np.testing.assert_allclose(found.samples.sum(axis=(1, 2, 3)), found.mean.sum(), rtol=0.2)


def test_a_nudge_in_the_last_digit_hardly_moves_the_fit(flawed):
    stack, result = flawed
    nudge = np.random.default_rng(0).normal(1, 1e-7, stack.image.shape)
    again = restored(as_image(replace(stack, image=stack.image * nudge)), iterations=1)[1]
    first, second = (
        each.psf.sample((15, 21, 21), LENS.spacing) for each in (result.recipe.channels[0], again)
    )
    assert np.linalg.norm(second - first) < 0.02 * np.linalg.norm(first)


def test_what_the_image_cannot_tell_is_reported_as_not_known(flawed):
    assert any("not known" in line for line in findings(flawed[1].recipe.channels[0], True))


def test_a_real_lenss_tails_are_fitted_and_beads_are_advised(real_data):
    case = lenses.make("mito_lattice@cf_mpi", seed=3, shape=(24, 96, 96), folder=real_data)
    result, chosen, doubts = restored(lenses.as_stated(case))
    without = restored(lenses.as_stated(case), chosen.psf.replace(correction=None))[0]
    assert lenses.error(result.image, case.truth) < 0.8 * lenses.error(without.image, case.truth)
    assert "beads-advised" in doubts


def test_a_dim_channel_shares_the_widefield_lens_that_a_bright_one_shows():
    lens = replace(CAMERA, coma=0.06)
    stack = microscope.observe(scenes.filaments, lens, (16, 48, 48), seed=2)
    blank = np.random.default_rng(0).normal(150, 10, stack.image.shape)
    optics = nsd.Optics(**stack.optics | {"wavelengths_nm": (520, 650)})
    image = nsd.Image(np.stack([stack.image, blank]), "CZYX", as_image(stack).spacing, optics)
    green, red = (each.psf for each in restored(image, iterations=1)[0].recipe.channels)
    coma = np.array([green.aberrations["coma_x"], green.aberrations["coma_y"]])
    np.testing.assert_allclose(coma, 0.06 * np.array([np.cos(2), np.sin(2)]), atol=0.02)
    assert red.aberrations["coma_y"] * 650 == pytest.approx(coma[1] * 520)
    assert (red.sample_index, red.depth_um) == (green.sample_index, green.depth_um)


def test_pure_noise_keeps_the_stated_optics_and_says_so():
    counts = 100 + 2 * np.random.default_rng(0).poisson(20, (12, 48, 48))
    optics = nsd.Optics(na=1.4, immersion_index=1.518, wavelengths_nm=(520,), modality="confocal")
    _, chosen, _ = restored(nsd.Image(counts, "ZYX", {"Z": 0.15, "Y": 0.05, "X": 0.05}, optics))
    ideal, scale = nsd.Confocal(na=1.4, immersion_index=1.518, wavelength_nm=520), (0.5, 0.2, 0.2)
    assert chosen.origins["flaws"] == "assumed"
    assert fwhm_of(chosen.psf, scale) == pytest.approx(fwhm_of(ideal, scale), rel=1e-3)


@pytest.mark.parametrize(("lens", "kind"), [(LENS, nsd.Confocal), (CAMERA, nsd.Widefield)])
def test_an_unstated_kind_is_told_from_the_data(lens, kind):
    stack = microscope.observe(scenes.cells, lens, (24, 96, 96), seed=0)
    stated = {name: stack.optics[name] for name in ("na", "immersion_index", "wavelengths_nm")}
    _, chosen, doubts = restored(as_image(replace(stack, optics=stated)), **QUICK)
    assert type(chosen.psf) is kind and kind.title.lower() in doubts["microscope-kind"]


def test_flicker_and_bleaching_are_measured():
    stack = microscope.observe(scenes.cells, CAMERA, (20, 112, 112), seed=0)
    rng, light = np.random.default_rng(0), (stack.image - CAMERA.offset)
    gains = np.geomspace(1, 0.7, 20) * rng.normal(1, 0.03, 20)
    tired = replace(stack, image=CAMERA.offset + light * gains[:, np.newaxis, np.newaxis])
    assert not restored(as_image(stack), **QUICK)[1].exposures
    found = restored(as_image(tired), **QUICK)[1].exposures
    np.testing.assert_allclose(found, gains / gains.mean(), rtol=0.04)


@pytest.mark.parametrize(("shape", "seed"), [((16, 64, 64), 1), ((30, 64, 64), 2)])
def test_light_that_leaves_a_narrow_field_is_not_taken_for_bleaching(shape, seed):
    spacing = (0.25, 0.1, 0.1)
    psf = scenes.diffraction_psf((25, 61, 61), spacing)
    scene = scenes.observe(scenes.cells, psf, shape, spacing, 2000, 20, seed)
    assert not restored(scene.image, psf, spacing=spacing, iterations=1)[1].exposures


@pytest.mark.parametrize(
    ("model", "modality", "name", "value"),
    [(nsd.LightSheet, "light-sheet", "sheet_um", 1.2), (nsd.Sted, "sted", "depletion", 3.0)],
)
def test_a_sheets_thickness_and_a_depletion_are_fitted(model, modality, name, value):
    na, spacing = (0.8, (0.4, 0.15, 0.15)) if name == "sheet_um" else (1.3, (0.15, 0.04, 0.04))
    lens = {"na": na, "immersion_index": 1.333}
    psf = model(**lens, wavelength_nm=520, **{name: value}).sample((21, 31, 31), spacing)
    scene = scenes.observe(scenes.filaments, psf, (16, 56, 56), spacing, 400, 2, seed=0)
    optics = nsd.Optics(**lens, wavelengths_nm=(520,), modality=modality)
    image = nsd.Image(scene.image, "ZYX", dict(zip("ZYX", spacing, strict=True)), optics)
    found = getattr(restored(image, iterations=1)[1].psf, name)
    width = (lambda sheet: sheet) if name == "sheet_um" else (lambda each: (1 + each) ** -0.5)
    assert width(found) == pytest.approx(width(value), rel=0.25)
