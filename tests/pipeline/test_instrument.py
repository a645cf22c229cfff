"""What the camera, the scanner and the stage did, against the same stack from a steady one."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.export.microscope import findings
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.plots.instrument import instrument_plot

SHAPE, SIGMA = (16, 48, 64), (1.2, 1.3, 1.3)
PSF = nsd.Gaussian(sigma_xy_um=SIGMA[1], sigma_z_um=SIGMA[0])
_texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), (2, 1.5, 1.5))
TRUTH = 400 * (_texture / _texture.std() - 0.8).clip(0) * (np.arange(SHAPE[1]) < 32)[:, None]
LIGHT = ndimage.gaussian_filter(TRUTH, SIGMA)
FLAT = (
    1 - 0.4 * (np.linspace(-1, 1, SHAPE[1])[:, None] ** 2 + np.linspace(-1, 1, SHAPE[2]) ** 2) / 2
)


def counts(light=LIGHT, stray=5, seed=1):
    rng = np.random.default_rng(seed)
    return np.rint(2 * rng.normal(rng.poisson(light.clip(0) + stray), 1) + 100)


def restored(image, psf=PSF, **options):
    with capture_warnings() as doubts:
        result = nsd.deconvolve(image, psf, spacing=(1, 1, 1), **options)
    return result, result.recipe.channels[0], {doubt.kind for doubt in doubts}


def error(result):
    return np.linalg.norm(result.image - 2 * TRUTH) / np.linalg.norm(2 * TRUTH)


@cache
def clean():
    return error(restored(counts())[0])


def moved(light, shifts):
    return np.stack(
        [ndimage.shift(p, by, mode="nearest") for p, by in zip(light, shifts, strict=True)]
    )


def shaken():
    shifts = np.random.default_rng(2).normal(0, 1, (SHAPE[0], 2))
    return counts(moved(LIGHT, shifts - shifts.mean(axis=0)))


def combed():
    early, late = (moved(LIGHT, [(0, by)] * SHAPE[0]) for by in (-1.5, 1.5))
    return counts(np.where(np.arange(SHAPE[1])[:, None] % 2, late, early))


def flickering():
    return counts(LIGHT * np.random.default_rng(3).normal(1, 0.1, (SHAPE[0], 1, 1)))


def striped():
    return counts() + np.random.default_rng(4).normal(0, 8, SHAPE[2]).round()


def dropped():
    stack = counts()
    stack[7] = counts(0 * LIGHT, 0)[7]
    return stack


FAULTS = {
    shaken: ("jitter_px", "undo_jitter", "jitter"),
    combed: ("lag_px", "undo_lag", "lag"),
    flickering: ("exposures", "even_exposure", "flickers"),
    striped: ("column_offsets", "fit_offsets", "columns"),
    dropped: ("failed_planes", "skip_failed_planes", "no light"),
}
REPORTS = [report for report, *_ in FAULTS.values()]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_undone_named_plotted_and_can_be_left(fault):
    report, switch, word = FAULTS[fault]
    result, entry, kinds = restored(fault())
    assert [name for name in REPORTS if getattr(entry, name)] == [report]
    assert error(result) < 1.4 * clean() and "psf-misfit" not in kinds
    assert entry.gain == pytest.approx(2, rel=0.2)
    assert word in " ".join(findings(entry, True)) and len(instrument_plot({"": entry}).axes) == 1
    assert not getattr(restored(fault(), iterations=1, **{switch: False})[1], report)


def test_a_fault_that_is_left_is_blamed_and_not_the_psf():
    kinds = restored(shaken(), undo_jitter=False)[2]
    assert "uncorrected" in kinds and "psf-misfit" not in kinds


@pytest.mark.parametrize("slant", [0, 0.7, 3])
def test_a_steady_instrument_gets_no_correction_even_on_a_slanted_specimen(slant):
    light = moved(LIGHT, [(0, slant * (z - 8)) for z in range(SHAPE[0])])
    entry = restored(counts(light), iterations=1)[1]
    assert not any(getattr(entry, name) for name in REPORTS)
    assert instrument_plot({"": entry}) is None


def test_a_recipe_of_version_2_corrects_nothing():
    entry = restored(combed(), recipe=Recipe(version=2, channels=[{"iterations": 1}]))[1]
    assert not entry.lag_px


@pytest.fixture(scope="module")
def sensor():
    """Dark frames, a flat field and a stack, from a camera with hot and noisy pixels."""
    rng = np.random.default_rng(5)
    offsets, noise = rng.normal(0, 10, SHAPE[1:]), 30.0 * (rng.random(SHAPE[1:]) < 0.01)
    offsets[5, 5] = 900

    def taken(light, seed):
        return counts(light, 0, seed) + offsets + noise * rng.normal(size=light.shape)

    frames = np.zeros((40, *SHAPE[1:]))
    return taken(frames, 6), taken(frames + 5000 * FLAT, 7), taken((LIGHT + 5) * FLAT, 8)


def test_a_dark_frame_and_a_flat_field_give_the_clean_stack(sensor):
    dark, flat, stack = sensor
    result, entry, kinds = restored(stack, dark=dark, flat=flat)
    result.image[:] /= FLAT.mean()
    assert error(result) < 1.2 * clean() and not kinds
    assert entry.background == pytest.approx(100 + 10 * FLAT.mean(), abs=1)


def test_they_can_be_files_and_a_result_replays_with_them(sensor, tmp_path, cli):
    paths = [tmp_path / f"{name}.tif" for name in ("dark", "flat", "stack", "out")]
    for path, data in zip(paths, sensor, strict=False):
        nsd.write_image(path, nsd.Image(data.astype("f4"), spacing=dict.fromkeys("ZYX", 1)))
    psf = "--sigma-xy-um", SIGMA[1], "--sigma-z-um", SIGMA[0], "--iterations", 3
    assert not cli(
        "run", paths[2], "-o", paths[3], *psf, "--dark", paths[0], "--flat", paths[1]
    ).returncode
    again = restored(nsd.read_image(paths[2]), None, recipe=nsd.read_recipe(paths[3]))[0]
    np.testing.assert_allclose(again.image, nsd.read_image(paths[3]).data, rtol=1e-3, atol=0.1)
    with pytest.raises(nsd.InputError, match="48 x 64 pixels, but the image has 48 x 40"):
        restored(sensor[2][..., :40], dark=paths[0])
    paths[0].unlink()
    with pytest.raises(nsd.InputError, match=r"dark frame.*does not exist"):
        restored(sensor[2], recipe=again.recipe)


def test_each_time_point_has_its_own_offset_and_replays_so():
    series = np.stack([counts(LIGHT[8], seed=t) + by for t, by in enumerate([0, 6, -5])])
    result, _, _ = restored(series, psf := nsd.Gaussian(sigma_xy_um=1.3), axes="TYX")
    totals = result.image.sum(axis=(1, 2))
    assert totals == pytest.approx(2 * LIGHT[8].sum(), rel=0.04)
    again = restored(series, psf, axes="TYX", recipe=result.recipe)[0].image
    assert again.sum(axis=(1, 2)) == pytest.approx(totals, rel=0.01)
    fixed = restored(series, psf, axes="TYX", recipe=result.recipe, background=110)[0].image
    assert fixed[1].sum() > 1.1 * fixed[2].sum()


@pytest.mark.parametrize("padding", [1, 0])
def test_a_padded_plane_is_restored_as_one(padding):
    plane = counts()[8]
    result, _, kinds = restored(np.stack([padding * plane, plane, padding * plane]))
    alone = restored(plane)[0].image
    assert "one-plane" in kinds
    assert np.linalg.norm(result.image[1] - alone) < 0.05 * np.linalg.norm(alone)


def test_a_result_given_as_the_psf_gives_the_one_that_it_stores(tmp_path):
    result = restored(counts()[8], iterations=1)[0]
    nsd.write_image(tmp_path / "first.ome.tif", result.as_image(), result.recipe)
    with pytest.warns(nsd.InputWarning, match="PSF that it stores"):
        assert nsd.read_psf(tmp_path / "first.ome.tif") == PSF
