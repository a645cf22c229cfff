"""Error bars for volumes that are restored in tiles."""

import mmap
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.pipeline.job import make_job
from napari_sparse_deconv.pipeline.tiles.grid import Cut
from napari_sparse_deconv.uncertainty.error_bars import uncertainty_paths, writing_uncertainty
from napari_sparse_deconv.uncertainty.sampling import sample

LINE = np.exp(-0.5 * (np.arange(-5, 6) / 1.3) ** 2)
PSF = np.outer(LINE, LINE) / LINE.sum() ** 2
SPACING = {"Y": 0.1, "X": 0.1}
SPARE = 2_000_000  # bytes: too few for the maps, or for the whole plane's solver


@pytest.fixture(scope="module")
def scene():
    rng = np.random.default_rng(1)
    outline, texture = ndimage.gaussian_filter(rng.normal(size=(2, 200, 240)), (0, 9, 9))
    texture = np.exp(3 * ndimage.gaussian_filter(rng.normal(size=(200, 240)), 2) + texture)
    truth = 150 * ndimage.gaussian_filter((outline > 0) * texture, 0.8)
    return nsd.Image(rng.poisson(ndimage.convolve(truth, PSF) + 5), "YX", SPACING), truth


@pytest.fixture(scope="module")
def whole(scene):
    return nsd.sample_posterior(scene[0], PSF)


@pytest.fixture
def little_memory(monkeypatch):
    for module in ("maps", "sampling"):
        monkeypatch.setattr(
            f"napari_sparse_deconv.uncertainty.{module}.spare_bytes", lambda _: SPARE
        )


def test_tiles_give_the_error_bars_of_the_whole_in_less_memory(scene, whole, little_memory):
    (image, truth), fractions = scene, []
    tracemalloc.start()
    for state in sample(make_job(image, PSF), nsd.AutoPosterior(), 0):
        fractions.append(state.fraction)
        if state.activity.startswith("Planning"):  # the camera's fit takes 13 MB at any size
            tracemalloc.reset_peak()
        assert state.fraction > 0.5 or not (state.posterior and state.posterior.converged)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    tiled = state.posterior
    assert "tile" in state.activity and isinstance(tiled.std.base, mmap.mmap) and peak < 2 * SPARE
    assert fractions == sorted(fractions) and fractions[-1] == 1
    assert tiled.converged and len(tiled.parts) == 1
    bright = truth > np.quantile(truth, 0.7)
    assert np.quantile((abs(tiled.mean - whole.mean) / whole.std)[bright], 0.99) < 0.5
    for axis in (0, 1):  # a seam would be a row or column that is too sure, or not sure enough
        ratios = tiled.std.sum(axis) / whole.std.sum(axis)
        assert ratios.min() > 0.8 and ratios.max() < 1.3
    labels = np.kron(np.arange(1, 481).reshape(20, 24), np.ones((10, 10), int))
    totals, rows = np.bincount(labels.ravel(), truth.ravel()), tiled.region_totals(labels)
    assert 0.88 < np.mean([row.low <= totals[row.region] <= row.high for row in rows]) < 0.995


def test_maps_on_disk_are_written_as_they_were_sampled(scene, whole, little_memory, tmp_path):
    job, output = make_job(scene[0], PSF), tmp_path / "a.ome.tif"
    list(writing_uncertainty(job, whole.recipe, output, overwrite=False))
    *_, last = sample(replace(job, recipe=whole.recipe), nsd.AutoPosterior(), 0)
    expected = last.posterior
    maps = (expected.std, *expected.interval())
    for path, values in zip(uncertainty_paths(output), maps, strict=True):
        np.testing.assert_allclose(np.squeeze(nsd.read_image(path).data), values, rtol=1e-5)


def test_the_papers_model_is_tiled_too(scene, little_memory):
    image, model = scene[0], nsd.Gmrf(length=60, doublings=0, tolerance=2)
    found = nsd.sample_posterior(image, PSF, model)
    blurred = ndimage.convolve(found.mean, PSF) + found.recipe.channels[0].background
    assert np.mean((blurred - image.data) ** 2) < 1.1 * image.data.mean()
    assert found.std.min() > 0


@given(st.integers(40, 300), st.integers(1, 5), st.integers(0, 6))
def test_the_cores_hold_each_voxel_once_and_lie_in_their_tiles(size, count, overlap):
    cut, voxels = Cut(size, count, overlap), np.arange(size)
    cores = [voxels[cut.core(number)] for number in range(count)]
    assert np.array_equal(np.concatenate(cores), voxels)
    assert all(np.isin(core, voxels[cut.span(number)]).all() for number, core in enumerate(cores))
