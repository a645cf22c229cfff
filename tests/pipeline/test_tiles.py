import gc
import math
import tracemalloc
import warnings

import dask.array
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

import napari_sparse_deconv as nsd
import scenes
from napari_sparse_deconv.live.preview import Preview
from napari_sparse_deconv.live.regions import region_around
from napari_sparse_deconv.pipeline.job import make_job
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.pipeline.run import collect, run
from napari_sparse_deconv.pipeline.tiles import memory
from napari_sparse_deconv.pipeline.tiles.budget import fit_into_memory, sampled_within
from napari_sparse_deconv.pipeline.tiles.grid import Cut, Tiling
from napari_sparse_deconv.pipeline.tiles.mosaic import Mosaic
from napari_sparse_deconv.pipeline.tiles.parts import parts_of
from napari_sparse_deconv.pipeline.tiles.store import TileStore

SPACING = (0.3, 0.1, 0.1)
PSF = nsd.Gaussian(sigma_xy_um=0.15, sigma_z_um=0.3).sample((5, 11, 11), SPACING)
QUICK = {"method": "richardson-lucy", "iterations": 8}


def specimen(shape=(6, 96, 120), seed=0):
    points = np.random.default_rng(seed).random(shape) > 0.995
    return 4000 * ndimage.gaussian_filter(points.astype(float), (0.6, 1, 1))


def observe(truth, background=20, seed=1):
    light = ndimage.convolve(truth, PSF[2:3] / PSF[2].sum() if len(truth) == 1 else PSF)
    return (2 * np.random.default_rng(seed).poisson(light + background) + 100).astype("u2")


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@pytest.fixture(scope="module")
def stack():
    return observe(specimen())


@pytest.fixture
def leave(monkeypatch):
    """Set the memory that a run finds spare, in MB. This process holds too much to budget for."""

    def leave(megabytes):
        for module in ("pipeline.run", "live.preview"):
            name = f"napari_sparse_deconv.{module}.spare_bytes"
            monkeypatch.setattr(name, lambda budget: int(megabytes * 1e6))

    return leave


def steps_of(events):
    return [event for event in events if isinstance(event, Step)]


@given(st.integers(1, 300), st.integers(1, 12), st.integers(0, 20))
def test_the_weights_of_all_tiles_add_up_to_one(size, count, overlap):
    cut = Cut(size, min(count, max((size - overlap) // (overlap + 2), 1)), overlap)
    total = np.zeros(size)
    for number in range(cut.count):
        total[cut.span(number)] += cut.weights(number)
    np.testing.assert_allclose(total, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("axes", "shape"), [("ZCYX", (9, 2, 20, 31)), ("YXS", (20, 31, 3)), ("XTZY", (31, 2, 9, 20))]
)
@given(data=st.data())
def test_a_mosaic_slices_like_the_array_that_it_was_cut_from(axes, shape, data):
    image = nsd.Image(np.random.default_rng(0).random(shape, np.float32), axes)
    depth = image.volume_shape[0]
    tiling = Tiling((Cut(depth, min(depth, 2), min(depth - 1, 2)), Cut(20, 2, 4), Cut(31, 2, 5)))

    class InMemory(dict):
        save, load = dict.__setitem__, dict.__getitem__

    mosaic = Mosaic(image, [tiling] * image.channel_count, InMemory(), 0, lambda index: None)
    for channel in range(image.channel_count):
        for parts in parts_of(image, channel, tiling):
            for part in parts:
                mosaic.keep(part, image.volume(part.region))
    keys = [st.one_of(st.integers(-size, size - 1), st.slices(size)) for size in shape]
    index = data.draw(st.tuples(*keys))[: data.draw(st.integers(0, len(shape)))]
    np.testing.assert_allclose(mosaic[index], image.data[index], atol=1e-6, strict=True)


@pytest.mark.parametrize(
    ("text", "size"), [("2GB", 2e9), ("1.5 GiB", 1.5 * 2**30), ("800m", 8e8), (5e8, 5e8)]
)
def test_sizes_are_read_as_people_write_them(text, size):
    assert memory.parse_memory(text) == size


@pytest.mark.parametrize("text", ["", "lots", "-1GB", "0GB", "2GBs", math.nan, "1MB"])
def test_an_impossible_budget_is_refused(stack, text):
    with pytest.raises(nsd.InputError, match="memory"):
        nsd.deconvolve(stack, PSF, memory=text)


def test_a_container_s_limit_counts_but_not_its_file_cache(tmp_path):
    for group, limit in [("job", "1000"), ("job/step", "max")]:
        (tmp_path / group).mkdir()
        (tmp_path / group / "memory.max").write_text(limit)
        (tmp_path / group / "memory.stat").write_text("anon 300\nfile 600\n")
    assert memory.room_in_control_groups("0::/job/step\n", tmp_path) == [700]


def test_tiles_give_the_untiled_result_with_no_seam(stack, leave):
    whole = nsd.deconvolve(stack, PSF, **QUICK)
    leave(2)
    steps = list(nsd.iterate(stack, PSF, **QUICK))
    tiled = steps[-1].image
    assert steps[-1].parts == steps[-1].tiles >= 4
    assert all(step.canvas is steps[0].canvas for step in steps)
    assert (tiled.dtype, type(tiled)) == (np.float32, np.ndarray)
    for axis in (1, 2):
        others = tuple({0, 1, 2} - {axis})
        by_line = np.sqrt(np.mean((tiled - whole.image) ** 2, axis=others))
        assert by_line.max() < 0.03 * np.sqrt(np.mean(whole.image**2))


def test_tiles_share_what_the_default_method_chose(stack, leave):
    whole = nsd.deconvolve(stack, PSF)
    leave(8)
    steps = list(nsd.iterate(stack, PSF))
    chosen = steps[-1].recipe.channels[0]
    assert steps[-1].tiles > 1
    assert {step.iteration for step in {s.part: s for s in steps}.values()} == {chosen.iterations}
    assert distance(nsd.deconvolve(stack, recipe=steps[-1].recipe).image, steps[-1].image) < 0.02
    assert (chosen.gain, chosen.background) == pytest.approx((2, 140), rel=0.15)
    assert chosen.origins["gain"] == "estimated"
    errors = [scenes.error(each, 2 * specimen()) for each in (steps[-1].image, whole.image)]
    assert errors[0] < 1.02 * errors[1]


@pytest.mark.parametrize("method", ["auto", "sgp"])
def test_a_run_stays_within_its_memory_without_the_garbage_collector(leave, method):
    large = np.tile(observe(specimen((12, 96, 120))), (1, 3, 2))
    nsd.deconvolve(large[:, :32, :32], PSF, method=method, iterations=6)  # loads the kernels
    leave(30)
    gc.disable()
    tracemalloc.start()
    try:
        for step in nsd.iterate(large, PSF, method=method, iterations=8):
            tiles = step.tiles
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert tiles > 2
    assert 15e6 < peak <= 30e6


def test_a_preview_gets_the_camera_and_level_of_the_run(stack, leave):
    leave(2)
    job = make_job(stack, PSF, **QUICK)
    step = steps_of(
        Preview(job.image).afresh(job.recipe.channels[0], region_around(job.image, {}))
    )[0]
    problem, camera = step.solver[0], step.settings.camera
    assert camera.gain == steps_of(run(job))[0].recipe.channels[0].gain
    assert problem.level == pytest.approx(
        (stack.mean() - camera.background) / camera.gain, rel=1e-3
    )


@pytest.mark.parametrize("chunks", [(1, -1, -1), (4, 25, 50)])
def test_lazy_data_give_the_same_result_and_are_not_read_for_each_tile(stack, leave, chunks):
    leave(2)
    read = []

    def count(block):
        read.append(block.size)
        return block

    lazy = dask.array.from_array(stack.astype(">u2"), chunks)
    steps = list(nsd.iterate(lazy.map_blocks(count, meta=lazy._meta), PSF, **QUICK))
    assert distance(steps[-1].image, nsd.deconvolve(stack, PSF, **QUICK).image) < 1e-4
    assert sum(read) <= 3 * stack.size < steps[-1].tiles * stack.size


def test_a_result_too_large_for_memory_stays_on_disk_while_it_is_used(leave, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", None)
    series = np.stack([observe(specimen((1, 48, 48)), seed=t)[0] for t in range(60)])
    expected = nsd.deconvolve(series, PSF[2], axes="TYX", **QUICK).image
    leave(0.5)
    result = nsd.deconvolve(series, PSF[2], axes="TYX", **QUICK)
    assert isinstance(result.image, dask.array.Array)
    np.testing.assert_allclose(result.image, expected, rtol=1e-4, atol=1e-3)
    assert list(tmp_path.iterdir())
    del result
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_voxels_left_out_are_counted_once_for_the_whole_volume(stack, leave):
    leave(2)
    damaged = np.minimum(stack, 330).astype(np.float32)
    damaged[:, :60, :70] = np.nan  # more than a tile
    with pytest.warns(nsd.InputWarning) as caught:
        restored = nsd.deconvolve(damaged, PSF, **QUICK).image
    counts = [
        int(str(doubt.message).split()[0]) for doubt in caught if "left out" in str(doubt.message)
    ]
    assert counts == [np.isnan(damaged).sum(), (damaged == 330).sum()]
    assert np.isfinite(restored).all()


def test_a_small_specimen_in_a_large_field_gives_the_gain_but_not_the_background(
    leave, monkeypatch
):
    leave(2)
    monkeypatch.setattr(
        "napari_sparse_deconv.pipeline.analysis.analyse._SAMPLE_VOXELS", 6 * 48 * 48
    )
    truth = np.zeros((6, 160, 160))
    truth[:, 36:52, 36:52] = 1000  # between the sample's blocks
    truth = ndimage.gaussian_filter(truth, (0, 3, 3))
    step = next(nsd.iterate(observe(truth), PSF, **QUICK))
    chosen = step.recipe.channels[0]
    assert step.tiles > 1
    assert chosen.gain == pytest.approx(2, rel=0.2)
    assert chosen.background == pytest.approx(140, abs=1)


def test_a_psf_too_wide_for_the_memory_is_cut_with_a_warning():
    lens = nsd.BornWolf(na=1.4, wavelength_nm=520, immersion_index=1.518)
    job = make_job(
        np.broadcast_to(np.uint16(0), (200, 4000, 4000)), lens, spacing=(0.2, 0.08, 0.08)
    )
    with pytest.warns(nsd.InputWarning, match="too wide for the memory") as caught:
        model = sampled_within(lens, job.image, 100_000_000)
        model, layout = fit_into_memory(job.image, job.recipe.channels[0], model, 100_000_000)
    method = job.recipe.channels[0].method
    assert len(caught) == 1
    assert method.working_bytes(layout.tiling.tile_shape, model.kernel) <= 100_000_000
    assert model.kernel.sum() == pytest.approx(1, abs=1e-4)


def test_a_rerun_does_only_the_tiles_that_are_left(stack, leave, tmp_path):
    leave(2)
    job = make_job(stack, PSF, method="sgp")
    expected = collect(job, run(job))
    for step in run(job, TileStore(tmp_path)):
        if isinstance(step, Step) and step.part == 3:
            break
    damaged = min(tmp_path.glob("channel0-[0-9]*.npy"))
    damaged.write_bytes(damaged.read_bytes()[:200])
    leave(50)  # room for the whole, but the earlier tiles count
    steps = steps_of(run(job, TileStore(tmp_path)))
    assert {step.part for step in steps if not step.is_resumed} == set(range(2, step.parts))
    np.testing.assert_array_equal(steps[-1].image, expected.image)
    assert steps[-1].recipe == expected.recipe
    leave(1.2)
    with pytest.warns(nsd.InputWarning, match="starts anew"):
        assert steps_of(run(job, TileStore(tmp_path)))[0].part == 0


class TestSeries:
    TRUTH = specimen((6, 48, 48))

    @pytest.mark.parametrize(
        "first",
        [
            0 * observe(TRUTH),
            observe(0 * TRUTH, 0),
            observe(0 * TRUTH, 500),
            observe(TRUTH / 50),
            np.nan * TRUTH,
        ],
        ids=["zeros", "shutter closed", "room light", "dim", "lost"],
    )
    def test_a_poor_first_time_point_does_not_set_the_settings(self, first):
        good = observe(self.TRUTH).astype(first.dtype)
        alone = nsd.deconvolve(good, PSF, method="sgp")
        with warnings.catch_warnings(action="ignore"):
            series = nsd.deconvolve(np.stack([first, good]), PSF, axes="TZYX", method="sgp")
        assert series.recipe.channels[0].replace(series_background=None) == alone.recipe.channels[0]
        np.testing.assert_array_equal(series.image[1], alone.image)
        assert np.isfinite(series.image).all()

    def test_haze_is_told_from_background_as_in_a_single_volume(self):
        wide = nsd.Gaussian(sigma_xy_um=1.0, sigma_z_um=0.3).sample((5, 61, 61), SPACING)
        light = signal.fftconvolve(20 * self.TRUTH, wide, mode="same")
        hazy = np.random.default_rng(0).poisson(light + 20)
        alone = nsd.deconvolve(hazy, wide, **QUICK)
        series = nsd.deconvolve(np.stack([hazy, hazy]), wide, axes="TZYX", **QUICK)
        assert series.recipe.channels[0].replace(series_background=None) == alone.recipe.channels[0]

    def test_intensities_stay_comparable_while_the_specimen_bleaches(self):
        shares = np.array([1, 0.7, 0.4])
        series = np.stack([observe(share * self.TRUTH, seed=t) for t, share in enumerate(shares)])
        totals = nsd.deconvolve(series, PSF, axes="TZYX").image.sum(axis=(1, 2, 3))
        assert totals / totals[0] == pytest.approx(shares, abs=0.05)

    def test_each_volume_has_its_own_stray_light_taken_off(self):
        series = np.stack([observe(self.TRUTH, 400), observe(self.TRUTH / 2, 20)])
        result = nsd.deconvolve(series, PSF, axes="TZYX", **QUICK)
        assert result.image[1].sum() / result.image[0].sum() == pytest.approx(0.5, abs=0.06)

    def test_a_doubt_comes_once(self):
        series = np.stack([observe(self.TRUTH, seed=t) for t in range(3)]).astype(np.float32)
        for t in range(3):
            series[t, 0, 0, : t + 1] = np.nan
        with pytest.warns(nsd.InputWarning, match="NaN") as caught:
            nsd.deconvolve(series, PSF, axes="TZYX", method="richardson-lucy")
        assert len(caught) == 1


def test_a_large_stack_is_cut_alike_however_much_memory_is_free():
    image = nsd.Image(np.broadcast_to(np.uint16(1), (40, 1500, 1500)), "ZYX")
    settings = make_job(image, PSF).recipe.channels[0]
    model = sampled_within(settings.psf, image, 10**9)
    budgets = [fit_into_memory(image, settings, model, spare * 10**9)[1] for spare in (3, 64)]
    assert budgets[0].tiling == budgets[1].tiling and budgets[1].needed <= 2e9
