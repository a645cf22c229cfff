"""Every caller poses its problem from one plan, and sees the forward model only as an operator."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.live.preview import Preview
from napari_sparse_deconv.live.regions import region_around
from napari_sparse_deconv.live.watch import WatchedRun
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.pipeline.job import make_job
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.pipeline.volume import VolumePlan

SIDES = {"Z": 0.2, "Y": 0.1, "X": 0.1}
PSF = nsd.Gaussian(sigma_xy_um=0.15, sigma_z_um=0.25)
SPOTS = np.random.default_rng(0).random((12, 72, 72)) < 0.004
TRUTH = ndimage.gaussian_filter(2e4 * SPOTS, (1, 1.3, 1.3), mode="constant")
GAINS = np.tile(np.float32([0.5, 1.5, 1]), 4)
CAMERA = {"gain": 1, "background": 10, "noise_sigma": 10**0.5, "find_flicker": False}


def photograph(gains=1):
    light = ndimage.gaussian_filter(TRUTH, (1.25, 1.5, 1.5), mode="constant")
    photons = np.random.default_rng(1).poisson(light * np.reshape(gains, (-1, 1, 1)) + 10)
    return nsd.Image(photons.astype("f4"), "ZYX", SIDES)


def previewed(image, **options):
    entry = make_job(image, PSF, **options).recipe.channels[0]
    steps = Preview(image).afresh(entry, region_around(image, {}))
    return [step for step in steps if isinstance(step, Step)][-1]


def tiled(image, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("napari_sparse_deconv.pipeline.run.spare_bytes", lambda budget: 7_000_000)
        *_, last = nsd.iterate(image, PSF, **options)
    assert last.tiles > 1
    return last


@pytest.mark.filterwarnings("ignore::napari_sparse_deconv.InputWarning")
@pytest.mark.parametrize(
    "restore",
    [
        lambda image: nsd.deconvolve(image, PSF, **CAMERA).image,
        lambda image: nsd.deconvolve(image, PSF, method="sgp", **CAMERA).image,
        lambda image: nsd.deconvolve(image, PSF, method="richardson-lucy", **CAMERA).image,
        lambda image: tiled(image, **CAMERA).image,
        lambda image: previewed(image, **CAMERA).patch,
        lambda image: nsd.sample_posterior(
            image, PSF, nsd.AutoPosterior(samples=2), **CAMERA
        ).samples.mean(axis=0),
    ],
    ids=["auto", "sgp", "richardson-lucy", "tiles", "preview", "posterior"],
)
def test_a_forward_model_that_is_no_convolution_is_restored_with(restore, monkeypatch):
    def error(image):
        return np.linalg.norm(restore(image) - TRUTH) / np.linalg.norm(TRUTH)

    even, unaware = error(photograph()), error(photograph(GAINS))
    sample = ForwardModel.of
    monkeypatch.setattr(ForwardModel, "of", lambda *given: replace(sample(*given), gains=GAINS))
    assert error(photograph(GAINS)) < min(1.15 * even, 0.8 * unaware)


@pytest.mark.filterwarnings("ignore::napari_sparse_deconv.InputWarning")
def test_all_paths_find_the_same_camera_and_valid_voxels(monkeypatch):
    image = photograph()
    image.data[...] = np.minimum(2 * image.data + 100, 500)
    image.data[3, 5:9, 5:9] = np.nan
    plans, pose = [], VolumePlan.pose
    monkeypatch.setattr(
        VolumePlan, "pose", lambda plan, *part: plans.append(plan) or pose(plan, *part)
    )
    recipes = [
        nsd.deconvolve(image, PSF, iterations=2).recipe.channels[0],
        tiled(image, iterations=2).recipe.channels[0],
        previewed(image, iterations=2).settings,
        *(
            nsd.sample_posterior(image, PSF, model, iterations=2).recipe.channels[0]
            for model in (nsd.AutoPosterior(samples=2), nsd.Gmrf(length=8, doublings=0, chains=2))
        ),
    ]
    assert len(plans) > len(recipes)
    assert len({recipe.camera for recipe in recipes} | {plan.camera for plan in plans}) == 1
    for plan in plans:
        np.testing.assert_array_equal(plan.validity.of(image.data), image.data < 500)


def test_python_the_command_line_and_a_watched_run_hear_the_same_doubts(cli, tmp_path):
    image = photograph()
    image.data[3, 5, 5] = np.nan
    with warnings.catch_warnings(record=True, action="always") as caught:
        nsd.deconvolve(image, PSF, iterations=2)
    with capture_warnings() as watched:
        list(WatchedRun(make_job(image, PSF, iterations=2)).reports())
    nsd.write_image(tmp_path / "a.tif", image)
    nsd.write_psf(tmp_path / "psf.json", PSF)
    ended = cli(
        "run",
        tmp_path / "a.tif",
        "--psf",
        tmp_path / "psf.json",
        "--iterations",
        2,
        "-o",
        tmp_path / "b.tif",
    )
    printed = [line[9:] for line in ended.stderr.splitlines() if line.startswith("Warning: ")]
    assert [doubt.kind for doubt in watched] == ["missing", "cut-short"]
    assert [str(doubt.message) for doubt in caught] == watched == printed
