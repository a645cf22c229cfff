"""The numerics behind the dock's preview, sweep, check and copy buttons."""

import shlex

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.export.script import FileOrigin, call_for
from napari_sparse_deconv.export.text import methods_paragraph
from napari_sparse_deconv.image.doubts import doubts_to
from napari_sparse_deconv.live import preview as previewing
from napari_sparse_deconv.live.first_look import Draft
from napari_sparse_deconv.live.iterates import Iterates
from napari_sparse_deconv.live.preview import Preview
from napari_sparse_deconv.live.regions import region_around
from napari_sparse_deconv.live.sweep import sweep
from napari_sparse_deconv.live.watch import WatchedRun
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.pipeline.job import make_job
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.pipeline.simulate import cell
from napari_sparse_deconv.refinement.resolution import resolution_of

SIDES = {"Z": 0.2, "Y": 0.1, "X": 0.1}
PSF = nsd.Gaussian(sigma_xy_um=0.15, sigma_z_um=0.25)
SMALL = {"Z": 8, "Y": 32, "X": 32}


def photograph(shape=(8, 96, 96), seed=0):
    """Spots that grow brighter to the right, so that no region is typical of the whole."""
    rng = np.random.default_rng(seed)
    spots = (rng.random(shape) < 0.004) * np.geomspace(4e3, 4e4, shape[-1])
    light = ndimage.gaussian_filter(spots, (0.8, 1, 1), mode="constant")
    light = ndimage.gaussian_filter(light, (1.25, 1.5, 1.5), mode="constant")
    return nsd.Image((2 * rng.poisson(light + 10) + 100).astype(np.uint16), "ZYX", SIDES)


def settled(preview, entry, region):
    return [item for item in preview.preview_steps(entry, region) if isinstance(item, Step)]


def distance(one, other):
    return np.linalg.norm(one - other) / np.linalg.norm(other)


def test_the_settled_preview_is_the_full_run_after_every_kind_of_change():
    image = photograph((1, 192, 192))
    preview, region = Preview(image), region_around(image, {"Y": 90, "X": 70}, {"Y": 64, "X": 64})
    wider = PSF.replace(sigma_xy_um=0.17)
    for psf, settings in [
        (PSF, {}),
        (PSF, {"method": nsd.Auto(sharpness=-1)}),
        (wider, {}),
        (wider, {"gain": 4.0, "background": 118.0}),
    ]:
        last = settled(preview, make_job(image, psf, **settings).recipe.channels[0], region)[-1]
        full = nsd.deconvolve(image, psf, **settings)
        assert distance(last.patch, full.image[region]) < 0.05
        ours, whole = last.settings, full.recipe.channels[0]
        assert (ours.method, ours.gain) == (whole.method, whole.gain)


def test_planes_above_and_below_the_region_count():
    image = photograph((32, 40, 40))
    region, smooth = region_around(image, {}, SMALL), nsd.Auto(sharpness=-1)
    last = settled(Preview(image), make_job(image, PSF, method=smooth).recipe.channels[0], region)[
        -1
    ]
    assert distance(last.patch, nsd.deconvolve(image, PSF, method=smooth).image[region]) < 0.05


@pytest.mark.parametrize("method", [nsd.Auto(), nsd.Sgp(prior="hessian"), nsd.Admm()])
def test_the_slider_goes_on_from_a_runs_result_and_chooses_nothing_again(method, monkeypatch):
    image = photograph((8, 40, 40))
    job, region = make_job(image, PSF, method=method.replace(sharpness=1)), region_around(image, {})
    *_, report = (run := WatchedRun(job)).reports()
    (asked,), (used,) = job.recipe.channels, report.step.recipe.channels
    preview = Preview(image, job)
    preview.adopt(asked, used, run.plans[0], report.data)
    for name in ("analyse_channel", "first_task", "plan_volume"):
        monkeypatch.setattr(previewing, name, None)
    smoother = asked.replace(method=method.replace(sharpness=-1))
    first, *_, quick, exact = settled(preview, smoother, region)
    assert exact.settings.method.strength == pytest.approx(16 * used.method.strength)
    assert distance(first.patch, report.data) < 0.5
    assert distance(quick.patch, exact.patch) < distance(report.data, exact.patch)


def test_a_first_look_is_sharper_than_the_image_in_place_and_improves():
    rng = np.random.default_rng(0)
    truth = ndimage.gaussian_filter(3e4 * (rng.random((10, 48, 48)) < 0.003), 0.9)
    light = ndimage.gaussian_filter(truth, (1.25, 1.5, 1.5))
    image = nsd.Image(rng.poisson(light + 10) + 100, "ZYX", SIDES)
    region = region_around(image, {"X": 30}, SMALL)
    draft = Draft(image, region)
    pictures = [light[region], *(draft.next_look(PSF).patch for _ in range(2))]
    raw, filtered, improved = (distance(picture, truth[region]) for picture in pictures)
    assert improved < filtered < 0.8 * raw


def test_a_new_psf_or_camera_shows_at_once_in_a_hazy_image():
    lens = nsd.BornWolf(na=1.2, wavelength_nm=520, immersion_index=1.333)
    image = cell((12, 64, 64))
    preview, region = Preview(image), region_around(image, {}, SMALL)
    before = settled(preview, make_job(image, lens).recipe.channels[0], region)[-1]
    for psf, settings in [(lens.replace(na=1.19), {}), (lens, {"gain": 2.2}), (lens, {})]:
        entry = make_job(image, psf, **settings).recipe.channels[0]
        first = next(preview.preview_steps(entry, region))
        assert isinstance(first, Step)  # and no search
        assert first.settings.psf == psf
        assert 0 < distance(first.patch, before.patch) < 0.25


def test_a_method_that_is_stopped_early_starts_afresh():
    image = photograph()
    preview, region = Preview(image), region_around(image, {}, SMALL)
    entry = make_job(image, PSF, method="richardson-lucy", iterations=8).recipe.channels[0]
    settled(preview, entry.replace(iterations=30), region)
    full = nsd.deconvolve(image, PSF, method="richardson-lucy", iterations=8)
    assert distance(settled(preview, entry, region)[-1].patch, full.image[region]) < 0.01


@pytest.mark.parametrize("method", ["auto", "tikhonov", "richardson-lucy"])
def test_a_sweep_runs_from_smooth_to_sharp(method):
    image = photograph((8, 40, 40))
    entry, region = make_job(image, PSF, method=method).recipe.channels[0], region_around(image, {})
    *_, last = sweep(Preview(image), entry, region, methods=False)
    roughness = [np.square(ndimage.laplace(patch)).sum() for patch in last.patches]
    assert len(roughness) == 5
    assert roughness == sorted(set(roughness))
    picked = last.candidates[1].entry
    full = nsd.deconvolve(image, PSF, method=picked.method, iterations=picked.iterations)
    assert distance(last.patches[1], full.image) < 0.05


def checked(image, psf, **settings):
    run, doubts = WatchedRun(make_job(image, psf, **settings)), []
    with doubts_to(doubts.append):
        list(run.reports())
    return run.residuals[0][1], " ".join(doubts)


def test_the_right_psf_leaves_standard_residuals_and_no_warning():
    residuals, doubts = checked(photograph(), PSF)
    assert abs(residuals.mean()) < 0.25
    assert 0.85 < residuals.std() < 1.1
    assert not doubts


def test_a_psf_that_is_too_wide_is_noticed():
    wide = nsd.Gaussian(sigma_xy_um=0.2, sigma_z_um=0.25)
    assert "PSF may not fit" in checked(photograph(), wide)[1]


def test_a_run_that_is_cut_short_is_noticed():
    assert "not converged" in checked(photograph(), PSF, iterations=2)[1]


@given(st.integers(1, 200), st.integers(0, 12))
def test_kept_iterates_fit_the_cap_and_span_the_run(count, room):
    iterates = Iterates(most_bytes=room * 40 + 1)
    for number in range(1, count + 1):
        iterates.add(number, np.full(10, number, np.float32))
    assert iterates.stack.nbytes <= room * 40
    assert [int(row[0]) for row in iterates.stack] == iterates.numbers
    if room > 1:
        assert (iterates.numbers[0], iterates.numbers[-1]) == (1, count)
        assert len(iterates.numbers) >= min(count, room // 2)


@pytest.mark.filterwarnings("ignore::napari_sparse_deconv.InputWarning")
@pytest.mark.parametrize(
    ("on_disk", "psf", "settings"),
    [
        (True, None, {"iterations": 3, "refine_psf": False}),
        (True, PSF, {"channel": 1, "spacing": (0.3, 0.12, 0.12), "method": "tikhonov"}),
        (True, [PSF, PSF.replace(sigma_xy_um=0.2)], {"axes": "CTYX", "iterations": 3}),
        (
            True,
            nsd.Confocal(na=1.1, wavelength_nm=600, immersion_index=1.4),
            {"iterations": 2, "channel": 0},
        ),
        (False, PSF.sample((5, 7, 7), (0.2, 0.1, 0.1)), {"method": nsd.Sgp(scaling="identity")}),
        (False, PSF, {"method": {"name": "auto", "sharpness": -0.7}, "background": -3.5}),
    ],
)
def test_copied_code_gives_the_result(tmp_path, monkeypatch, cli, on_disk, psf, settings):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    data = np.stack([photograph((4, 24, 24), seed).data for seed in (0, 1)])
    optics = nsd.Optics(na=1.2, immersion_index=1.333, wavelengths_nm=(450, 600), pinhole_au=2)
    image, path = nsd.Image(data, "CZYX", SIDES, optics), tmp_path / "it's 5 µm; $x.ome.tif"
    # The file may differ from the layer that was opened from it.
    nsd.write_image(path, image if on_disk else nsd.Image(data + 1, "CZYX"))
    call = call_for(
        make_job(image, psf, **settings), FileOrigin(path, None, settings.get("channel"))
    )
    assert (call.origin.path == path) == on_disk
    expected = nsd.deconvolve(image, psf, **settings).image

    exec(call.python(), {})
    np.testing.assert_array_equal(nsd.read_image(call.output).data, expected)
    (tmp_path / call.output).unlink()
    ran = cli(*shlex.split(call.command_line(windows=False))[1:])
    assert not ran.returncode, ran.stderr
    np.testing.assert_array_equal(nsd.read_image(call.output).data, expected)


def test_the_methods_paragraph_has_the_settings_and_their_sources():
    result = nsd.deconvolve(
        photograph((4, 24, 24)), PSF, method="richardson-lucy", iterations=7, gain=2
    )
    text = methods_paragraph(result.recipe)
    for part in ("0.2 × 0.1 × 0.1 µm", "Lucy 1974", "7 iterations", "sigma xy 0.15 µm"):
        assert part in text
    assert "given: gain 2 counts per photon" in text
    assert (
        f"estimated from the image: background {result.recipe.channels[0].background:.4g}" in text
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("shape", [(1, 1, 300), (2, 3, 3), (20, 1, 60), (1, 40, 40), (9, 20, 20)])
def test_awkward_images_get_a_finite_first_look_and_no_false_resolution(shape):
    noise = np.random.default_rng(0).poisson(5, shape).astype(np.float32)
    holed = np.where(noise == 4, np.nan, noise)
    for data in (np.zeros(shape), np.full(shape, 7.0), noise, holed, 1e12 * noise, -noise):
        image = nsd.Image(data, "ZYX", SIDES)
        draft = Draft(image, region_around(image, {}))
        assert all(np.isfinite(draft.next_look(PSF).patch).all() for _ in range(2))
    model = ForwardModel.of(PSF, image)
    for photons in (np.zeros(shape, np.float32), noise, np.full(shape, np.nan, np.float32)):
        assert not resolution_of(Problem(photons, model, 5.0))
