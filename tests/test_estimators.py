from itertools import islice
from typing import get_args

import numpy as np
import pytest
from scipy import optimize, special

import napari_sparse_deconv as nsd
import scenes
from dense import blur_matrix
from napari_sparse_deconv.estimators.problem import Problem, extend
from napari_sparse_deconv.estimators.scalings import ScalingName


@pytest.fixture(scope="module")
def small():
    """A problem with a lopsided kernel and a missing voxel, and its dense matrix."""
    rng = np.random.default_rng(0)
    kernel = rng.random((1, 3, 3)).astype(np.float32) + 0.2
    kernel /= kernel.sum()
    photons = rng.poisson(60 * rng.random((1, 7, 8)) ** 3 + 2).astype(np.float32)
    photons[0, 3, 3] = np.nan
    problem = Problem(photons, kernel, 2.0)
    seen = np.isfinite(photons).ravel()
    return (
        problem,
        blur_matrix(kernel, photons.shape, problem.blur.grid)[seen],
        photons.ravel()[seen],
    )


def after(method, problem, iterations):
    *_, last = islice(method.steps(problem), iterations)
    return last.estimate.astype(float).ravel()


@pytest.mark.parametrize("misfit", ["poisson", "least-squares"])
@pytest.mark.parametrize("scaling", get_args(ScalingName))
def test_every_scaling_reaches_scipys_minimum(small, scaling, misfit):
    problem, matrix, photons = small
    level = photons.mean() - 2

    def objective(x):
        mean = matrix @ x + 2
        squares = np.sum((mean - photons) ** 2) / (2 * photons.mean())
        data = special.kl_div(photons, mean).sum() if misfit == "poisson" else squares
        return data + 0.02 / level / 2 * x @ x

    start = np.full(matrix.shape[1], level)
    options = {"maxfun": 10**6, "ftol": 1e-13}
    best = optimize.minimize(objective, start, bounds=[(0, None)] * len(start), options=options)
    method = nsd.Sgp(prior="tikhonov", strength=0.02, misfit=misfit, scaling=scaling)
    found = after(method, problem, 3000)
    assert found.min() >= 0
    assert objective(found) == pytest.approx(best.fun, rel=1e-4)


def test_richardson_lucy_follows_its_dense_recursion(small):
    problem, matrix, photons = small
    seen = matrix.sum(axis=0) > 0
    x = np.full(seen.sum(), photons.mean() - 2)
    for _ in range(7):
        x *= matrix[:, seen].T @ (photons / (matrix[:, seen] @ x + 2)) / matrix.sum(axis=0)[seen]
    np.testing.assert_allclose(after(nsd.RichardsonLucy(), problem, 7)[seen], x, rtol=1e-3)


@pytest.mark.parametrize("method", [nsd.TikhonovFilter(strength=0.03), nsd.Tsvd(strength=0.03)])
def test_spectral_filters_match_the_singular_value_decomposition(small, method):
    problem = Problem(np.nan_to_num(small[0].photons), small[0].kernel, 2.0)
    grid = problem.blur.grid
    left, values, right = np.linalg.svd(blur_matrix(problem.kernel, grid, grid))
    gains = (
        values / (values**2 + 0.03) if method.name == "tikhonov" else (values**2 >= 0.03) / values
    )
    truth = right.T @ (gains * (left.T @ extend(problem.photons - 2, grid).ravel()))
    np.testing.assert_allclose(
        after(method, problem, 1), truth.reshape(grid)[:, :7, :8].ravel(), atol=1e-2
    )


@pytest.mark.parametrize(
    "method", ["auto", "sgp", "richardson-lucy", "tikhonov", "tsvd", nsd.Sgp(prior="tikhonov")]
)
def test_untuned_methods_stop_by_themselves_closer_to_the_truth(method):
    scene = scenes.plane("filaments", peak=3000)
    result = nsd.deconvolve(scene.image, scene.psf, method=method)
    assert scenes.error(result.image, scene.truth) < 0.8 * scenes.error(scene.image, scene.truth)
    assert len(result.history) < 300
    again = nsd.deconvolve(scene.image, recipe=result.recipe)
    np.testing.assert_array_equal(again.image, result.image)


def test_iterate_yields_independent_iterates_and_leaves_its_input():
    scene = scenes.plane("cells")
    image = scene.image.astype(np.float32)
    steps = list(nsd.iterate(image, scene.psf, iterations=4))
    assert [step.iteration for step in steps] == [1, 2, 3, 4]
    assert not np.array_equal(steps[0].image, steps[-1].image)
    assert steps[-1].image.dtype == np.float32
    np.testing.assert_array_equal(image, scene.image)
