"""A prior of the default solver is one small class, and everything else then works with it."""

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.estimators.root.prior import LaplacianPrior, RootPrior
from napari_sparse_deconv.estimators.root.solver import Solver
from napari_sparse_deconv.live.preview import Preview
from napari_sparse_deconv.live.regions import region_around
from napari_sparse_deconv.pipeline.job import make_job

PSF = nsd.Gaussian(sigma_xy_um=0.15, sigma_z_um=0.3)
CAMERA = {"gain": 1, "background": 20, "noise_sigma": 20**0.5}


class AlongRows(RootPrior):
    """Smooths along x alone."""

    def apply(self, root, out):
        return float(np.sum(ndimage.correlate1d(root, [1, -2, 1], 2, out) ** 2))

    def add_adjoint(self, total, factor, values):
        total += factor * ndimage.correlate1d(values, [1, -2, 1], 2)


class Rows(nsd.Lbfgs):
    def solver(self, problem):
        return Solver(prior=AlongRows.of)


@pytest.fixture(scope="module")
def image():
    counts = np.random.default_rng(0).poisson(220, (96, 96))
    return nsd.Image(counts, "YX", {"Y": 0.1, "X": 0.1})


def streakiness(picture):
    return np.diff(picture, axis=-2).std() / np.diff(picture, axis=-1).std()


def test_it_restores_and_tiles(image, monkeypatch):
    assert streakiness(nsd.deconvolve(image, PSF, method=nsd.Lbfgs(strength=9), **CAMERA).image) < 2
    whole = nsd.deconvolve(image, PSF, method=Rows(strength=9), **CAMERA).image
    monkeypatch.setattr("napari_sparse_deconv.pipeline.run.spare_bytes", lambda budget: 800_000)
    *_, last = nsd.iterate(image, PSF, method=Rows(strength=9), **CAMERA)
    assert last.parts > 1
    assert min(streakiness(whole), streakiness(np.asarray(last.image))) > 3


def test_it_previews(image):
    entry = make_job(image, PSF, method=Rows(strength=9), **CAMERA).recipe.channels[0]
    *_, last = Preview(image).preview_steps(entry, region_around(image, {}, {"Y": 32, "X": 32}))
    assert streakiness(last.patch) > 3


def test_it_samples(image):
    model = nsd.AutoPosterior(samples=4)
    found = nsd.sample_posterior(image, PSF, model, method=Rows(), **CAMERA)
    assert streakiness(found.samples - found.mean) > 3


def test_the_spectrum_follows_from_the_operator():
    prior, grid = LaplacianPrior((np.float32(0.5), np.float32(1), np.float32(1))), (6, 8, 10)
    np.testing.assert_allclose(RootPrior.spectrum(prior, grid), prior.spectrum(grid), atol=1e-3)
