"""Calibration against known truth, and every awkward field of beads."""

import numpy as np
import pytest
import tifffile
from scipy import signal

import napari_sparse_deconv as nsd
import scenes
from bead_calibration import LENS, REAL, cramer_rao, fresh_deviance
from bead_fields import CORNERS, FWHM, SIGMAS, SPACING, counts, light, psf_fwhm, reason_at
from napari_sparse_deconv.calibration.channels import Picks, progress_of
from napari_sparse_deconv.calibration.settings import CalibrationSettings
from napari_sparse_deconv.calibration.steps import calibration_steps

pytestmark = pytest.mark.filterwarnings("ignore:The emission wavelength")


def quick(stack, model="gm", **options):
    return nsd.calibrate(stack, model, **{"spacing": SPACING, "max_kernels": 3} | options)


@pytest.fixture(scope="module")
def paper_fit():
    bead = scenes.bead()
    return nsd.calibrate(bead.image, spacing=bead.spacing, max_kernels=27, **LENS)


def test_the_single_gaussians_are_the_papers(paper_fit):
    fitted, theory = paper_fit.gaussian, paper_fit.theoretical
    assert (fitted.sigma_xy_um, fitted.sigma_z_um) == pytest.approx((0.262, 0.842), rel=0.05)
    assert (theory.sigma_xy_um, theory.sigma_z_um) == pytest.approx((0.074, 0.267), abs=5e-4)


def test_27_free_kernels_remove_most_of_the_deviance(paper_fit):
    fresh = scenes.bead(1)
    worst, ours = (
        fresh_deviance(psf.sample(fresh.image.shape, fresh.spacing), fresh)
        for psf in (paper_fit.gaussian, paper_fit.psf.replace(far=None))
    )
    assert len(paper_fit.psf.weights) == 27
    assert (worst - ours) / (worst - scenes.deviance(fresh.image, fresh.truth + 3)) > 0.85
    assert paper_fit.beads[0].position == pytest.approx((10, 2.6, 2.6), abs=0.005)


def test_a_widefield_beads_haze_is_not_taken_for_background(paper_fit):
    truth = scenes.bead()
    assert paper_fit.beads[0].intensity == pytest.approx(truth.truth.sum(), rel=0.1)
    kernel = paper_fit.psf.sample(truth.psf.shape, truth.spacing)
    assert kernel.max() == pytest.approx(truth.psf.max(), rel=0.2)


def test_a_calibrated_mixture_locates_beads_near_the_bound(paper_fit):
    spacing = np.array(scenes.bead().spacing)
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 3)) * spacing
    frames = np.stack([scenes.bead(1 + n, at, 40_000).image for n, at in enumerate(shifts)])
    sources = nsd.localize(frames, paper_fit.psf, spacing=spacing, axes="TZYX")
    squares = (sources.positions - shifts - (10, 2.6, 2.6)) ** 2
    assert squares.mean(axis=0).sum() < 2**2 * cramer_rao(shifts[0], 40_000).sum()


@pytest.mark.parametrize("model", ["gm", "sg", "gm-grid", "measured"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_models_recover_a_gaussian_and_its_beads(model, ndim):
    stack = counts(light(CORNERS, shape=(21, 64, 64)[-ndim:]))
    fit = nsd.calibrate(stack, model, spacing=SPACING[-ndim:])
    found = sorted((bead.position for bead in fit.beads), key=lambda at: np.round(at[-2:]).tolist())
    np.testing.assert_allclose(found, np.multiply(CORNERS, SPACING)[:, -ndim:], atol=0.012)
    assert psf_fwhm(fit) == pytest.approx(FWHM[-ndim:], rel=0.08)
    assert [bead.intensity for bead in fit.beads] == pytest.approx([40_000] * 4, rel=0.06)
    kernel = fit.psf.sample((15, 15, 15)[-ndim:], SPACING[-ndim:])
    centroid = [np.average(axis, weights=kernel) for axis in np.indices(kernel.shape)]
    assert centroid == pytest.approx([7] * ndim, abs=0.06)
    if model == "gm":
        assert len(fit.psf.weights) <= 2


@pytest.mark.parametrize("model", ["born-wolf", "gibson-lanni"])
def test_lens_models_recover_the_lens(model):
    lens = {"na": 1.2, "wavelength_nm": 520, "immersion_index": 1.518}
    deep = nsd.GibsonLanni(**lens, sample_index=1.38, depth_um=8)
    truth = deep if model == "gibson-lanni" else nsd.BornWolf(**lens)
    shape, spacing = (25, 41, 41), (0.2, 0.08, 0.08)
    kernel = truth.sample(shape, spacing, shift=(0.05, 0.02, -0.03))
    fit = nsd.calibrate(counts(1e6 * kernel), model, spacing=spacing, wavelength_nm=520)
    assert fit.psf.na == pytest.approx(1.2, rel=0.03)
    wanted = truth.sample(shape, spacing)
    assert np.abs(fit.psf.sample(shape, spacing) - wanted).max() < 0.04 * wanted.max()


def test_the_grid_trades_kernels_for_accuracy_and_maps_where_they_go():
    kernel = scenes.diffraction_psf((21, 33, 33), SPACING, na=1.0)
    settings = CalibrationSettings(model="gm-grid", second_shrink=2)
    *_, fit = calibration_steps([nsd.Image(counts(2e5 * kernel), spacing=SPACING)], settings)
    sparse, rich = fit.curve[0], fit.curve[-1]
    assert rich.kernels > 5 * sparse.kernels
    assert rich.deviance < min(sparse.deviance, fit.evidence.single.deviance)
    small, large = fit.selection_maps()
    assert small.max() <= 1 + 1e-9
    assert (small + large).sum() == pytest.approx(np.mean([point.kernels for point in fit.curve]))
    assert fit.select(0).psf.replace(calibration=None) == sparse.psf


@pytest.mark.parametrize("model", ["gm", "sg", "measured"])
def test_the_beads_diameter_is_taken_out(model):
    z, y, x = np.mgrid[-8:9, -8:9, -8:9] / 8
    ball = np.argwhere(z**2 + y**2 + x**2 <= 1)[::7] / 8 - 1
    mean = light(ball * 0.2 / SPACING + (10, 16, 16), 2e5 / len(ball), (21, 33, 33))
    plain, corrected = (quick(counts(mean), model, bead_diameter_um=d) for d in (None, 0.4))
    assert psf_fwhm(plain)[-1] > 1.17 * FWHM[-1]
    assert psf_fwhm(corrected) == pytest.approx(FWHM, rel=0.08)


def test_several_stacks_frames_and_channels():
    narrow, wide = (counts(light(CORNERS, sigmas=SIGMAS * factor)) for factor in (1, 1.25))
    fit = quick([narrow, nsd.Image(np.stack([narrow, narrow]), "TZYX")])
    assert [bead.stack for bead in fit.beads] == [0] * 4 + [1] * 4 + [2] * 4
    both = quick(np.stack([narrow, wide], axis=1), axes="ZCYX")
    assert np.divide(*both.fwhm[::-1]) == pytest.approx([1.25] * 3, rel=0.04)
    assert (len(both.psf), both.as_image().axes) == (2, "CZYX")


def test_unsound_beads_are_left_out_with_their_reason():
    sound = [(10, 20.3, 20 + 30 * column) for column in range(4)]
    odd = {
        (10, 1, 50): "at the edge",
        (1, 50, 110): "at the edge",
        (10, 50, 20): "saturated",
        (10, 50, 50): "too close to another",
        (10, 50, 56): "too close to another",
        (10, 80, 20): "clump",  # a touching pair
        (10, 80, 60): "clump",  # three beads in one spot
    }
    positions = [*sound, *odd, (10, 82, 22)]
    photons = np.full(len(positions), 20_000)
    photons[[6, 10]] = 300_000, 60_000
    fit = quick(counts(light(positions, photons, (21, 100, 130))).clip(max=4095))
    assert {position: reason_at(fit, position) for position in odd} == odd
    assert len(fit.beads) == 4
    assert psf_fwhm(fit) == pytest.approx(FWHM, rel=0.03)


@pytest.mark.parametrize("kind", ["noise", "hot pixels", "hot columns", "zeros", "dark"])
def test_no_beads_says_what_to_check(kind):
    stack, rng = counts(np.zeros((21, 64, 64))), np.random.default_rng(1)
    y, x = rng.integers(0, 64, (2, 12))
    if kind == "hot pixels":
        stack[rng.integers(0, 21, 12), y, x] = np.geomspace(200, 65535, 12)
    elif kind == "hot columns":
        stack[:, y, x] += np.geomspace(10, 5000, 12).astype(np.uint16)
    elif kind != "noise":
        stack = rng.poisson(0.05 * (kind == "dark"), stack.shape)
    with pytest.raises(nsd.InputError, match=r"No beads found\. Check"):
        quick(stack)


def test_hot_pixels_gaps_and_units_do_not_change_the_psf():
    stack = counts(light(CORNERS)).astype(np.float32)
    stack[:, 18, 18], stack[10, 30, 30], stack[10, 16, 47] = 9000, 60000, np.nan
    with pytest.warns(nsd.InputWarning, match="1 voxels are NaN"):
        fit = quick((stack - 110) * 1e-6)
    assert (len(fit.beads), fit.rejected) == (4, [])
    assert psf_fwhm(fit) == pytest.approx(FWHM, rel=0.03)


def test_padding_left_by_registration_is_ignored():
    fit = quick(np.pad(counts(light(CORNERS)), ((2, 2), (0, 20), (20, 0))))
    assert (len(fit.beads), fit.rejected) == (4, [])
    assert psf_fwhm(fit) == pytest.approx(FWHM, rel=0.03)


def test_the_box_follows_dense_beads_and_can_be_changed():
    lattice = [(10, 8.2 + 11 * row, 8.4 + 11 * column) for row, column in np.ndindex(5, 5)]
    stack = counts(light(lattice))
    fit = quick(stack)
    assert len(fit.beads) == 25
    assert fit.box[-1] <= 2.6
    assert psf_fwhm(fit) == pytest.approx(FWHM, rel=0.03)
    assert quick(stack, box_xy_um=1.0, box_z_um=2.0).box == pytest.approx((2.2, 1.1, 1.1))


def test_beads_can_be_added_and_dropped():
    stack = counts(light([*CORNERS, (10, 4, 32)]))
    first = quick(stack)
    again = quick(stack, add=first.rejected, drop=[np.multiply(CORNERS[0], SPACING)])
    assert (reason_at(first, (10, 4, 32)), reason_at(again, (10, 4, 32))) == ("at the edge", "")
    assert reason_at(again, CORNERS[0]) == "dropped by hand"


def test_progress_rises_through_all_channels():
    stack = nsd.Image(counts(light(CORNERS[:1], shape=(21, 32, 32))), spacing=SPACING)
    reports = progress_of([[stack]] * 2, CalibrationSettings(model="sg"), [Picks(), Picks()])
    shares = [report.fraction for report in reports]
    assert shares == sorted(shares) and shares[0] == 0 and shares[-1] == 1 and 0.5 in shares


def test_a_lopsided_psf_does_not_move_the_image():
    mean = light([(10.3, 16.4, 15.7), (12.3, 17.4, 15.7)], [2e5, 6e4], (21, 33, 33))
    kernel = quick(counts(mean)).psf.sample((21, 21, 21), np.divide(SPACING, 3))
    assert np.unravel_index(kernel.argmax(), kernel.shape) == (10, 10, 10)


def test_the_tails_are_kept_among_neighbours():
    spacing, points = (0.2, 0.08, 0.08), np.zeros((25, 140, 140))
    truth = scenes.diffraction_psf((25, 81, 81), spacing, spherical=0.3)
    points[12, [30, 35, 70, 105, 110], [30, 100, 65, 35, 105]] = 1e6
    stack = counts(signal.fftconvolve(points, truth, "same").clip(0))
    kernel = nsd.calibrate(stack, spacing=spacing, max_kernels=16).psf.sample(truth.shape, spacing)
    far = [k[np.r_[:7, 18:25]].sum() for k in (kernel, truth)]
    assert far[0] == pytest.approx(far[1], rel=0.15)
    assert kernel.max() == pytest.approx(truth.max(), rel=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spacing": None}, "voxel size"),
        ({"model": "zernike"}, "zernike"),
        ({"bead_diameter_um": 10}, "bead diameter is 10"),
        ({"box_xy_um": 0.2}, "box is 0.2"),
        ({"max_kernels": 0}, "Most kernels"),
        ({"drop": [(50, 50, 50)]}, "not in the image"),
        ({"model": "gm-grid", "strength": 1e4}, "No kernel"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(nsd.InputError, match=message):
        quick(counts(light(CORNERS[:1], shape=(21, 32, 32))), **options)


@pytest.mark.parametrize("name", REAL)
def test_real_beads_need_only_their_voxel_size(real_data, name):
    spacing, listed = REAL[name]
    fit = nsd.calibrate(tifffile.imread(real_data / f"{name}.tif"), spacing=spacing, max_kernels=8)
    assert psf_fwhm(fit) == pytest.approx(listed, rel=0.15)
    assert fit.fwhm == pytest.approx(listed, rel=0.15)
    assert len(fit.beads) >= {"beads_wf_field": 25, "beads_confocal_4": 3}.get(name, 1)
