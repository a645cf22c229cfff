import functools
from itertools import islice
from typing import get_args

import numpy as np
import pytest
from scipy import ndimage, optimize, special

import napari_sparse_deconv as nsd
import scenes
from dense import blur_matrix, plain_prior
from napari_sparse_deconv.estimators.classical.scalings import ScalingName
from napari_sparse_deconv.estimators.problem import Problem, extend
from napari_sparse_deconv.estimators.root.quasi_newton import minimise
from napari_sparse_deconv.operators.forward_model import ForwardModel


@pytest.fixture
def small():
    return small_problem()


@functools.cache
def small_problem():
    """A problem with a lopsided kernel and a missing voxel, and its dense matrix."""
    rng = np.random.default_rng(0)
    kernel = rng.random((1, 3, 3)).astype(np.float32) + 0.2
    kernel /= kernel.sum()
    photons = rng.poisson(60 * rng.random((1, 7, 8)) ** 3 + 2).astype(np.float32)
    photons[0, 3, 3] = np.nan
    problem = Problem(photons, ForwardModel(kernel), 2.0)
    seen = np.isfinite(photons).ravel()
    return (
        problem,
        blur_matrix(kernel, photons.shape, problem.blur.grid)[seen],
        photons.ravel()[seen],
    )


def after(method, problem, iterations):
    *_, last = islice(method.steps(problem), iterations)
    return last.estimate.astype(float).ravel()


@functools.cache
def scipys_minimum(prior, misfit):
    """The objective, written out, and the lowest value that scipy finds for it."""
    problem, matrix, photons = small_problem()
    level = photons.mean() - 2

    def objective(x):
        mean = matrix @ x + 2
        squares = np.sum((mean - photons) ** 2) / (2 * photons.mean())
        data = special.kl_div(photons, mean).sum() if misfit == "poisson" else squares
        return data + 0.02 * plain_prior(prior, x.reshape(problem.blur.grid), level)

    start = np.full(matrix.shape[1], level)
    options = {"maxfun": 10**5, "ftol": 1e-10}
    best = optimize.minimize(objective, start, bounds=[(0, None)] * len(start), options=options)
    return objective, best.fun


@pytest.mark.parametrize("misfit", ["poisson", "least-squares"])
@pytest.mark.parametrize("scaling", get_args(ScalingName))
def test_every_scaling_reaches_scipys_minimum(small, scaling, misfit):
    objective, lowest = scipys_minimum("tikhonov", misfit)
    method = nsd.Sgp(prior="tikhonov", strength=0.02, misfit=misfit, scaling=scaling)
    found = after(method, small[0], 3000)
    assert found.min() >= 0
    assert objective(found) == pytest.approx(lowest, rel=1e-4)


@pytest.mark.parametrize("method", [nsd.Sgp, nsd.Admm])
@pytest.mark.parametrize(
    "prior", ["smoothness", "total-variation", "hessian", "sqrt-hessian", "l1", "l1-hessian"]
)
def test_every_prior_reaches_scipys_minimum(small, method, prior):
    objective, lowest = scipys_minimum(prior, "poisson")
    found = after(method(prior=prior, strength=0.02), small[0], 1500)
    assert objective(found) == pytest.approx(lowest, rel=1e-3)


def test_compact_lbfgs_solves_a_quadratic_as_a_dense_solver_does():
    rng = np.random.default_rng(0)
    factor, target = rng.normal(size=(60, 40)), rng.normal(size=40)
    matrix, point = factor.T @ factor, np.zeros(40, np.float32)

    def objective(x, gradient):
        gradient[:] = matrix @ x - target
        return x @ matrix @ x / 2 - target @ x

    steps = minimise(objective, point, lambda g, out: np.divide(g, np.diag(matrix), out=out))
    values = list(islice(steps, 60))
    assert values == sorted(values, reverse=True)
    np.testing.assert_allclose(point, np.linalg.solve(matrix, target), atol=1e-3)


@pytest.mark.parametrize("prior", ["smoothness", "total-variation", "l1-hessian", "sqrt-hessian"])
def test_a_strength_means_the_same_on_dim_and_bright_images(small, prior):
    dim, method = small[0], nsd.Admm(prior=prior, strength=0.05)
    bright = Problem(100 * dim.photons, dim.model, 100 * dim.background)
    np.testing.assert_allclose(after(method, bright, 30) / 100, after(method, dim, 30), atol=0.02)


def test_richardson_lucy_follows_its_dense_recursion(small):
    problem, matrix, photons = small
    seen = matrix.sum(axis=0) > 0
    x = np.full(seen.sum(), photons.mean() - 2)
    for _ in range(7):
        x *= matrix[:, seen].T @ (photons / (matrix[:, seen] @ x + 2)) / matrix.sum(axis=0)[seen]
    np.testing.assert_allclose(after(nsd.RichardsonLucy(), problem, 7)[seen], x, rtol=1e-3)


@pytest.mark.parametrize("method", [nsd.TikhonovFilter(strength=0.03), nsd.Tsvd(strength=0.03)])
def test_spectral_filters_match_the_singular_value_decomposition(small, method):
    problem = Problem(np.nan_to_num(small[0].photons), small[0].model, 2.0)
    grid = problem.blur.grid
    left, values, right = np.linalg.svd(blur_matrix(problem.model.kernel, grid, grid))
    gains = (
        values / (values**2 + 0.03) if method.name == "tikhonov" else (values**2 >= 0.03) / values
    )
    truth = right.T @ (gains * (left.T @ extend(problem.photons - 2, grid).ravel()))
    np.testing.assert_allclose(
        after(method, problem, 1), truth.reshape(grid)[:, :7, :8].ravel(), atol=1e-2
    )


@pytest.mark.parametrize(
    "method",
    ["auto", "sgp", "richardson-lucy", "tikhonov", "tsvd", "admm", nsd.Sgp(prior="tikhonov")],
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


@pytest.mark.filterwarnings("ignore:The run had not converged")
@pytest.mark.parametrize("method", [nsd.Sgp, nsd.Admm])
def test_a_step_of_sharpness_quarters_any_priors_strength(method):
    rng, psf = np.random.default_rng(0), nsd.Gaussian(sigma_xy_um=1.5)
    counts = rng.poisson(ndimage.gaussian_filter(3e3 * (rng.random((32, 32)) < 0.02), 2) + 5)

    def pinned(**settings):
        result = nsd.deconvolve(
            counts, psf, spacing=(1, 1), method=method(**settings), iterations=1
        )
        return result.recipe.channels[0].method

    chosen, sharper = (pinned(prior="hessian", sharpness=step) for step in (0, 1))
    assert (sharper.strength, sharper.sharpness) == (pytest.approx(chosen.strength / 4), 0)
    assert pinned(prior="hessian", strength=0.1, sharpness=-1).strength == pytest.approx(0.4)
    with pytest.warns(nsd.InputWarning, match="without a prior"):
        pinned(prior="none", sharpness=1)
