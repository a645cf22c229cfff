import csv
from itertools import combinations, islice

import numpy as np
import pytest
from scipy import optimize, signal
from sklearn.linear_model import Lasso

import napari_sparse_deconv as nsd
import scenes
import sparse_reconstruction as paper
from dense import blur_matrix
from napari_sparse_deconv.estimators.method import Iterate
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.sparse import gram
from napari_sparse_deconv.estimators.sparse.exchange import exchange
from napari_sparse_deconv.estimators.sparse.lasso_sure import sure_penalty
from napari_sparse_deconv.estimators.sparse.stamping import stamped
from napari_sparse_deconv.estimators.sparse.system import System
from napari_sparse_deconv.estimators.sparse.thresholding import Fit, hybrid, lasso
from napari_sparse_deconv.estimators.table import METHODS, as_method
from napari_sparse_deconv.export import points as listing
from napari_sparse_deconv.export.points import nonzeros
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.pipeline import simulate

SPARSE = [name for name, method in METHODS.items() if method.specimen == "sparse"]
TUNED = ["subset", "lasso-sure", "h-sure", "map2"]


def outcome(work):
    try:
        while True:
            next(work)
    except StopIteration as end:
        return end.value


def gaussian(*sigmas):
    z, y, x = (signal.windows.gaussian(2 * round(4 * s) + 1, s or 1) for s in sigmas)
    kernel = np.einsum("z,y,x->zyx", z, y, x)
    return (kernel / kernel.sum()).astype(np.float32)


def framed_matrix(system, problem):
    """The blur from the system's grid, worked out on one so large that nothing wraps."""
    grid = tuple(np.add(system.blur.grid, problem.model.kernel.shape))
    places = system.places(np.arange(system.scale.size))
    columns = np.ravel_multi_index(places.T, grid, mode="wrap")
    return blur_matrix(problem.model.kernel, problem.shape, grid)[:, columns]


def dense(system, problem):
    """The voxels that may hold a point, their whitened unit columns, and the whitened data."""
    voxels, root = np.flatnonzero(system.scale), np.sqrt(system.weights.ravel(), dtype=float)
    matrix = root[:, None] * framed_matrix(system, problem)[:, voxels]
    data = root * np.nan_to_num(problem.photons - problem.background).ravel()
    return voxels, matrix / np.linalg.norm(matrix, axis=0), data


def on(voxels, fit):
    amplitudes = np.zeros(len(voxels))
    amplitudes[np.searchsorted(voxels, fit.voxels)] = fit.amplitudes
    return amplitudes


@pytest.fixture(scope="module")
def photon_problem():
    """A stack with a lopsided kernel of even width, shot noise and a missing voxel."""
    rng = np.random.default_rng(0)
    kernel = (rng.random((3, 5, 4)) + 0.3).astype(np.float32)
    kernel /= kernel.sum()
    truth = 2000 * rng.random((4, 11, 12)) * (rng.random((4, 11, 12)) < 0.02)
    mean = signal.fftconvolve(truth, kernel)[1:5, 2:13, 2:14]
    photons = rng.poisson(mean + 20).astype(np.float32)
    photons[1, 4, 4] = np.nan
    return Problem(photons, ForwardModel(kernel), 20.0)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("core_taps", [6000, 27])
def test_the_lasso_agrees_with_scikit_learn(photon_problem, signed, core_taps, monkeypatch):
    monkeypatch.setattr("napari_sparse_deconv.estimators.sparse.system._MOST_CORE_TAPS", core_taps)
    system = System(photon_problem, signed, fit_background=False)
    voxels, matrix, data = dense(system, photon_problem)
    model = Lasso(1.5 / len(data), fit_intercept=False, positive=not signed, tol=1e-10)
    expected = model.set_params(max_iter=10**5).fit(matrix, data).coef_
    _, fit = outcome(lasso(Fit.empty(system), 1.5))
    assert np.count_nonzero(expected) > 15
    np.testing.assert_allclose(on(voxels, fit), expected, atol=0.02 if core_taps > 27 else 0.2)
    assert fit.squares == pytest.approx(np.sum((data - matrix @ on(voxels, fit)) ** 2), rel=1e-4)


def test_the_fitted_background_is_scikit_learns_intercept(photon_problem):
    system = System(photon_problem, signed=False, fit_background=True)
    voxels, matrix, data = dense(system, photon_problem)
    flat = np.sqrt(system.weights.ravel() / system.weights.sum(), dtype=float)
    model = Lasso(1.5 / len(data), fit_intercept=False, positive=True, tol=1e-10, max_iter=10**5)
    expected = model.fit(matrix - np.outer(flat, flat @ matrix), data - flat * (flat @ data)).coef_
    _, fit = outcome(lasso(Fit.empty(system), 1.5))
    np.testing.assert_allclose(on(voxels, fit), expected, atol=0.02)


@pytest.mark.parametrize("points", [0, 1, 40])
@pytest.mark.parametrize("kernel_shape", [(3, 5, 4), (1, 1, 1), (8, 3, 21)])
def test_stamped_points_equal_the_convolution(points, kernel_shape):
    rng, shape, margin = np.random.default_rng(points), (3, 6, 7), 12
    kernel, specimen = rng.random(kernel_shape, np.float32), np.zeros(np.add(shape, 2 * margin))
    places, photons = rng.integers(-3, np.add(shape, 3), (points, 3)), rng.normal(size=points)
    np.add.at(specimen, tuple(places.T + margin), photons)
    view = (slice(at := margin + k // 2, at + n) for k, n in zip(kernel_shape, shape, strict=True))
    expected = signal.fftconvolve(specimen, kernel)[tuple(view)]
    np.testing.assert_allclose(stamped(kernel, places, photons, shape), expected, atol=1e-5)


def test_the_gram_matrix_is_that_of_the_dense_columns(photon_problem):
    system = System(photon_problem, False, False)
    _, matrix, _ = dense(system, photon_problem)
    voxels = np.flatnonzero(system.scale)
    places = system.places(voxels)
    inside = np.flatnonzero(((places >= 0) & (places < photon_problem.shape)).all(axis=1))[::3]
    built = gram.Gram.empty(system).extended(voxels[inside[:70]]).extended(voxels[inside[70:]])
    expected = matrix[:, inside].T @ matrix[:, inside]
    np.testing.assert_allclose(built.matrix.toarray(), expected, atol=1e-5)
    np.testing.assert_allclose(built.columns.dense_overlaps(built.columns), expected, atol=1e-5)


@pytest.mark.parametrize("signed", [False, True])
def test_the_hybrid_solution_is_a_fixed_point_of_the_papers_iteration(photon_problem, signed):
    system = System(photon_problem, signed, False)
    voxels, matrix, data = dense(system, photon_problem)
    _, start = outcome(lasso(Fit.empty(system), 1.0))
    x = on(voxels, outcome(hybrid(start, 1.0, 0.8)))
    z, t2 = x + matrix.T @ (data - matrix @ x) / system.curvature, 1.0 / system.curvature
    again = np.where((np.abs(z) if signed else z) > t2 + 0.8, z - t2 * np.sign(z), 0)
    np.testing.assert_allclose(again, x, atol=2e-3)
    assert 0 < np.count_nonzero(x) < start.points


def test_no_single_move_improves_the_subset():
    rng, kernel, truth = np.random.default_rng(1), gaussian(0, 1.2, 1.2), np.zeros((1, 12, 12))
    truth[0, [3, 3, 8], [3, 6, 7]] = 3000, 2500, 1500
    mean = signal.fftconvolve(truth, kernel, mode="same") + 400
    problem = Problem(rng.poisson(mean).astype(np.float32), ForwardModel(kernel), 400.0)
    system = System(problem, False, False)
    voxels, matrix, data = dense(system, problem)
    fit = outcome(exchange(outcome(lasso(Fit.empty(system), 4.0))[1], 16.0))

    def cost(members):
        return optimize.nnls(matrix[:, list(members)], data)[1] ** 2 + 16 * len(members)

    found = np.searchsorted(voxels, fit.voxels).tolist()
    kept = [tuple(found), *combinations(found, len(found) - 1)]
    rivals = [*kept, *((*rest, new) for rest in kept for new in range(len(voxels)))]
    assert len(found) == 3
    assert fit.squares + 16 * 3 == pytest.approx(min(map(cost, rivals)), abs=0.05)


@pytest.mark.parametrize(("signed", "fit_background"), [(True, False), (False, True)])
def test_the_mean_of_sure_is_the_true_risk(signed, fit_background):
    rng, kernel, truth = np.random.default_rng(0), gaussian(0, 1.3, 1.3), np.zeros((1, 16, 16))
    truth[0, [4, 5, 11], [4, 10, 8]] = 5e4
    light, gaps = signal.fftconvolve(truth, kernel, mode="same"), []
    for noise in rng.normal(0, 1e3, (60, *light.shape)):
        system = System(
            Problem((1e6 + light + noise).astype("f"), ForwardModel(kernel), 1e6),
            signed,
            fit_background,
        )
        _, fit = outcome(lasso(Fit.empty(system), 1.2))
        expected = system.expected(system.light(fit.voxels, fit.amplitudes))
        risk = np.sum(system.weights * (expected - 1e6 - light) ** 2)
        # The noise's own sum of squares has mean N; taking it off only sharpens the test.
        luck = np.sum(system.weights * noise**2) - noise.size
        gaps.append((fit.squares + sure_penalty(fit) - luck - risk, risk))
    gap, risk = np.transpose(gaps)
    assert abs(gap.mean()) < 3 * gap.std() / np.sqrt(len(gap)) < 0.35 * risk.mean()


def test_sbl_and_landweber_follow_their_dense_recursions(photon_problem):
    system = System(photon_problem, True, False)

    def after(name, count):
        method = as_method({"name": name, "signed": True, "fit_background": False})
        iterates = (step for step in method.steps(photon_problem) if isinstance(step, Iterate))
        return next(islice(iterates, count - 1, None)).estimate

    whole, weights = framed_matrix(system, photon_problem), system.weights.ravel()
    inside = system.image_voxels()
    data, x = np.nan_to_num(photon_problem.photons - 20).ravel(), np.zeros(whole.shape[1])
    bound = whole.T @ weights
    for _ in range(5):
        x += whole.T @ (weights * (data - whole @ x)) / np.maximum(bound, 1e-3 * bound.max())
    np.testing.assert_allclose(after("landweber", 5).ravel(), x[inside], atol=0.01)

    matrix = np.sqrt(weights)[:, None] * whole[:, inside] * system.scale[inside]
    pull = matrix.T @ (np.sqrt(weights) * data)
    variances = np.full(len(pull), np.abs(pull).max() ** 2 / system.curvature)
    for _ in range(5):
        covariance = np.linalg.inv(matrix.T @ matrix + np.diag(1 / variances))
        mean = covariance @ pull
        variances = mean**2 + covariance.diagonal()
    np.testing.assert_allclose(after("sbl", 5).ravel(), mean * system.scale[inside], atol=0.5)


@pytest.mark.parametrize("control", ["false-alarm", "false-discovery"])
def test_stomp_refits_its_support_by_least_squares(control):
    image, psf, truth, sigma = paper.observed(
        scenes.spikes(20)[2], gaussian(0, 0.5, 0.5)[0], 20, np.random.default_rng(0)
    )
    method = nsd.Stomp(control=control, signed=True, fit_background=False)
    white = {"background": 0, "noise_sigma": sigma, "gain": 1e-8}
    found = nsd.deconvolve(image, psf, method=method, **white).image
    assert found[truth > 0].min() > 0.8
    np.testing.assert_allclose(found, paper.oracle(image, psf, found), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "snr_db", "limit"),
    [
        ("lasso-sure", 1.76, 1.3 * 1.51),
        ("lasso-sure", 20, 1.3 * 0.176),
        ("h-sure", 1.76, 1.3 * 1.51),
        ("h-sure", 20, 1.3 * 0.152),
        ("map2", 1.76, 1.3 * 0.912),
        ("map1", 20, 1.3 * 0.209),
        ("subset", 1.76, 0.8),
        ("subset", 20, 0.05),
    ],
)
def test_errors_match_the_papers_with_nothing_given(name, snr_db, limit):
    means, _ = paper.measure(name, scenes.spikes, snr_db, 8, as_paper=False)
    assert means[2] <= limit


@pytest.mark.parametrize("name", SPARSE)
def test_results_scale_with_the_units_and_repeat_from_their_recipe(name):
    image, psf, *_ = scenes.spikes(15, seed=3)
    image, options = image[:20, :21], {"method": name, "iterations": 5 if name == "sbl" else None}
    result = nsd.deconvolve(image, psf, **options)
    assert result.image.min() == 0 < result.image.max() or name == "sbl"
    np.testing.assert_array_equal(nsd.deconvolve(image, recipe=result.recipe).image, result.image)
    scaled = nsd.deconvolve(image * 1e6 + 3e5, psf, **options).image / 1e6
    np.testing.assert_allclose(scaled, result.image, atol=0.01)


@pytest.mark.filterwarnings("ignore::napari_sparse_deconv.InputWarning")
@pytest.mark.parametrize("name", SPARSE)
@pytest.mark.parametrize("shape", [(9, 8), (2, 7, 5), (1, 6)])
def test_blank_and_tiny_images_give_nothing(name, shape):
    psf = gaussian(0.7, 1, 1) if len(shape) == 3 else gaussian(0, 1, 1)[0]
    assert np.abs(nsd.deconvolve(np.full(shape, 7.0), psf, method=name).image).max() < 1e-3


@pytest.mark.parametrize("name", ["subset", "lasso-sure", "h-sure"])
def test_each_point_of_a_curve_is_given_again_by_its_method(name):
    image, psf, *_ = scenes.spikes(5)
    *_, last = nsd.iterate(image, psf, method=name)
    curve = last.curve
    assert curve.scores[curve.chosen] == min(curve.scores)
    first, chosen, final = (
        nsd.deconvolve(image, psf, method=curve.methods[at]) for at in (0, curve.chosen, -1)
    )
    np.testing.assert_array_equal(chosen.image, last.image)
    assert np.count_nonzero(first.image) != np.count_nonzero(final.image)


def test_negative_points_are_found_only_when_allowed():
    truth = scenes.spikes(20)[2] * np.where(np.arange(32) < 16, 1, -1)
    image, psf, *_ = paper.observed(truth, scenes.spikes(20)[1], 20, np.random.default_rng(0))
    signed = nsd.deconvolve(image, psf, method=nsd.Subset(signed=True)).image
    np.testing.assert_array_equal(np.sign(signed), truth)
    assert nsd.deconvolve(image, psf, method="hybrid").image.min() == 0


@pytest.mark.parametrize("background", [0.3, 30])
def test_photon_data_gives_true_brightness_over_three_decades(background):
    rng, psf, truth = np.random.default_rng(0), gaussian(1.2, 1.3, 1.3), np.zeros((16, 72, 72))
    places = np.array([(rng.integers(3, 13), y, x) for y in (9, 27, 45, 63) for x in (0, 24, 48)])
    truth[tuple(places.T)] = np.geomspace(1e3, 1e6, len(places))
    slope = background * np.linspace(1, 1.3, 72)
    light = signal.fftconvolve(truth, psf, mode="same").clip(0) + slope
    found = nsd.deconvolve(2.0 * rng.poisson(light) + 100, psf, method="subset").image / 2
    np.testing.assert_allclose(found[truth > 0], truth[truth > 0], rtol=0.02, atol=250)
    assert np.count_nonzero(found) <= len(places) + 1


def test_a_source_outside_the_image_leaves_no_ghost():
    truth = np.zeros((40, 40))
    truth[20, 2] = truth[12, 22] = 1
    image, psf, *_ = paper.observed(truth, scenes.spikes(20)[1], 10, np.random.default_rng(0))
    found = nsd.deconvolve(image[:, 4:], psf, method="subset").image
    assert np.argwhere(found).tolist() == [[12, 18]]


def test_subset_finds_the_spikes_of_a_volume_of_the_papers_size():
    image, psf, truth, _ = paper.volume((32, 128, 128), 150, gaussian(1.3, 1.3, 1.3))
    found = nsd.deconvolve(image, psf, method="subset").image != 0
    assert np.count_nonzero(found & (truth > 0)) >= 147
    assert np.count_nonzero(found & (truth == 0)) <= 3


def test_haze_is_not_explained_with_points():
    image, psf, truth, sigma = paper.volume((1, 96, 96), 15, gaussian(0, 1.3, 1.3))
    rng = np.random.default_rng(1)
    haze = signal.fftconvolve(rng.normal(size=image.shape), gaussian(0, 3, 3), mode="same")
    with pytest.warns(nsd.InputWarning, match="times the camera's noise"):
        found = nsd.deconvolve(image + haze / haze.std() * sigma * 0.7, psf, method="subset").image
    assert np.count_nonzero(found * truth) >= 14 >= np.count_nonzero(found) - 3


@pytest.mark.parametrize("name", ["subset", "lasso-sure"])
def test_the_noise_of_a_resampled_image_is_not_explained_with_points(name):
    image, psf, truth, _ = scenes.spikes(20, seed=1)
    smoothed, wider = (signal.convolve(a, np.ones((2, 2)) / 4, "same") for a in (image, psf))
    with pytest.warns(nsd.InputWarning, match="share their noise"):
        found = nsd.deconvolve(smoothed, wider, method=name).image
    assert found.sum() == pytest.approx(truth.sum(), rel=0.1)
    assert np.count_nonzero(found) <= (24 if name == "subset" else 130)


@pytest.mark.filterwarnings("ignore:MAP2 found no points")
@pytest.mark.parametrize("name", [*TUNED, "hybrid"])
def test_a_specimen_that_is_not_sparse_ends_with_a_warning(name, monkeypatch):
    monkeypatch.setattr(gram, "_PAIRS_AT_MOST", 2e4)
    scene = scenes.plane("cells")
    with pytest.warns(nsd.InputWarning, match="not (be )?sparse"):
        result = nsd.deconvolve(scene.image[64:192, 64:192], scene.psf, method=name)
    assert np.isfinite(result.image).all()


def test_subset_finds_crowded_molecules_under_a_widefield_psf():
    found = nonzeros(nsd.deconvolve(simulate.spots((16, 64, 64)), method=nsd.Subset(threshold=15)))
    truth = np.random.default_rng(2).integers(3, (13, 61, 61), (60, 3))
    assert len(set(map(tuple, found.indices)) ^ set(map(tuple, truth))) <= 4


def test_sbl_refuses_a_large_image_and_names_an_alternative():
    with pytest.raises(nsd.InputError, match=r'at most 4,096 voxels.*"subset"'):
        nsd.deconvolve(np.ones((65, 64)), gaussian(0, 1, 1)[0], method="sbl")


def test_nonzeros_are_listed_merged_and_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(listing, "_VOXELS_PER_READ", 100)
    data = np.zeros((2, 3, 8, 9), np.float32)
    data[0, 1, 2, 3], data[0, 2, 3, 3], data[1, 1, 2, 3], data[1, 1, 2, 4] = 30, 10, 5, -2
    image = nsd.Image(data, "TZYX", {"Y": 0.1, "X": 0.2})
    assert nonzeros(image).indices.tolist() == np.argwhere(data).tolist()
    nonzeros(image, merge=True).write_csv(tmp_path / "points.csv")
    header, *rows = csv.reader((tmp_path / "points.csv").read_text().splitlines())
    assert header == ["time", "z_voxels", "y_voxels", "x_voxels", "y_um", "x_um", "intensity"]
    expected = [
        [0, 1.25, 2.25, 3, 0.225, 0.6, 40],
        [1, 1, 2, 3, 0.2, 0.6, 5],
        [1, 1, 2, 4, 0.2, 0.8, -2],
    ]
    np.testing.assert_allclose(np.array(rows, float), expected)
    assert len(nonzeros(np.zeros((4, 4)), merge=True)) == 0
    with pytest.raises(nsd.InputError, match="too many to list"):
        nonzeros(np.ones((800, 800)))
