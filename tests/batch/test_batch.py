import errno
import os
import subprocess
import sys
import time

import numpy as np
import pytest

import napari_sparse_deconv as nsd
import scenes
import vendor_files
from napari_sparse_deconv.batch.files import list_items
from napari_sparse_deconv.batch.overview import PAGE, TABLE
from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.pipeline import executors

SPACING = (0.3, 0.1, 0.1)
SPOT = nsd.Gaussian(sigma_xy_um=0.15, sigma_z_um=0.3)
ENTRY = ChannelRecipe(psf=SPOT, method="richardson-lucy", iterations=3)


def save(path, seed=0, shape=(4, 24, 24)):
    path.parent.mkdir(exist_ok=True)
    light = 60 + 40 * np.sin(np.indices(shape).sum(axis=0) / 5)
    scenes.save(path, np.random.default_rng(seed).poisson(light).astype("u2"), SPACING)
    return path


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture
def recipe(tmp_path):
    nsd.write_recipe(tmp_path / "recipe.json", Recipe(channels=(ENTRY,)))
    return ["--recipe", tmp_path / "recipe.json"]


@pytest.fixture
def night(tmp_path):
    for seed, name in enumerate(["a.tif", "[red]çell.tif"]):
        save(tmp_path / "night" / name, seed)
    (tmp_path / "night" / "notes.txt").write_text("not an image")
    return tmp_path / "night"


@pytest.fixture
def solved(monkeypatch):
    """Grows by one for each part that is solved."""
    calls, solve = [], executors.solve
    monkeypatch.setattr(executors, "solve", lambda *arguments: calls.append(1) or solve(*arguments))
    return calls


def test_one_bad_file_does_not_stop_the_others(cli, night, recipe, tmp_path):
    (night / "a0-bad.tif").write_bytes((night / "a.tif").read_bytes()[:300])
    ended = cli("run", night, "-o", tmp_path / "out", *recipe)
    assert ended.returncode == 2
    assert "failed    a0-bad.tif: " in ended.stderr
    assert "restored  [red]çell.tif: " in ended.stderr
    assert "2 restored, 1 failed" in ended.stderr
    assert names(tmp_path / "out") == [
        "[red]çell_restored.ome.tif",
        "a_restored.ome.tif",
        TABLE,
        PAGE,
    ]
    expected = nsd.deconvolve(nsd.read_image(night / "a.tif"), recipe=Recipe(channels=(ENTRY,)))
    result = nsd.read_image(tmp_path / "out" / "a_restored.ome.tif")
    np.testing.assert_array_equal(result.data, expected.image)


@pytest.mark.parametrize("file_format", ["ome-tiff", "imagej", "ome-zarr"])
def test_a_rerun_skips_what_is_finished_with_the_same_recipe(
    cli, night, recipe, solved, file_format
):
    command = ["run", night, "-o", night, *recipe, "--format", file_format]
    assert "2 restored." in cli(*command).stderr
    again = cli(*command)
    assert (again.returncode, len(solved)) == (0, 2)
    assert "2 skipped." in again.stderr
    assert "2 failed." in cli(*command, "--iterations", 4).stderr
    save(night / "a.tif", shape=(5, 24, 24))
    assert "1 skipped, 1 restored." in cli(*command, "--overwrite").stderr
    assert len(solved) == 3


def test_namesakes_and_scenes_get_outputs_of_their_own(tmp_path, real_data):
    files = [tmp_path / name for name in ("a/x.tif", "b/x.tif", "b/X.nd2", "b/y.tif", "b/y.tif")]
    items = list_items([*files, real_data / "zeiss_2scenes.czi"], tmp_path)
    assert [item.output.name.removesuffix("_restored.ome.tif") for item in items] == [
        *("a_x", "b_x_tif", "X_nd2", "y"),
        *("zeiss_2scenes_scene0", "zeiss_2scenes_scene1"),
    ]


@pytest.mark.parametrize("name", ["a.tif", "../night/a.tif", "link.tif", "psf.tif"])
def test_an_input_is_never_overwritten(cli, night, name):
    os.link(night / "a.tif", night / "link.tif")
    scenes.save(night / "psf.tif", SPOT.sample((5, 9, 9), SPACING), SPACING)
    before = (night / name).read_bytes()
    ended = cli(
        "run", night / "a.tif", "--psf", night / "psf.tif", "-o", night / name, "--overwrite"
    )
    assert ended.returncode == 2
    assert "is an input" in ended.stderr
    assert (night / name).read_bytes() == before


def test_a_batch_does_not_overwrite_an_input_that_is_named_like_a_result(cli, night, recipe):
    before = save(night / "a_restored.tif").read_bytes()
    ended = cli("run", night, "-o", night, *recipe, "--format", "imagej", "--overwrite")
    assert "is an input" in ended.stderr
    assert (night / "a_restored.tif").read_bytes() == before


def test_an_ome_set_is_one_input_in_all_its_files(cli, tmp_path, recipe):
    (folder := tmp_path / "set").mkdir()
    vendor_files.ome_set(folder, np.random.default_rng(0).poisson(60, (2, 5, 24, 24)).astype("u2"))
    first, second = sorted(folder.iterdir())
    assert len(list_items([first, second], tmp_path)) == 1
    options = [*recipe, "--spacing", "0.3,0.1,0.1"]
    assert "is an input" in cli("run", first, "-o", second, *options, "--overwrite").stderr
    command = ["run", first, "-o", f"{tmp_path / 'day 1.5'}{os.sep}", *options]
    assert "1 restored" in cli(*command).stderr
    assert "1 skipped" in cli(*command).stderr
    os.utime(second, (0, 0))
    assert "1 restored" in cli(*command, "--overwrite").stderr


def test_an_existing_file_is_replaced_only_when_asked(cli, night, recipe):
    (out := night / "out.ome.tif").write_text("precious")
    assert cli("run", night / "a.tif", "-o", out, *recipe).returncode == 2
    assert out.read_text() == "precious"
    assert cli("run", night / "a.tif", "-o", out, *recipe, "--overwrite").returncode == 0
    assert nsd.read_image(out).shape == (4, 24, 24)


def test_a_full_disk_among_the_tiles_leaves_the_earlier_output(cli, tmp_path, recipe, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    source, out = save(tmp_path / "in.tif", shape=(6, 96, 120)), tmp_path / "out.ome.tif"
    out.write_text("earlier")
    monkeypatch.setattr("napari_sparse_deconv.pipeline.run.spare_bytes", lambda budget: 2_000_000)
    monkeypatch.setattr(np, "save", full)
    ended = cli("run", source, "-o", out, *recipe, "--overwrite")
    assert (ended.returncode, out.read_text()) == (2, "earlier")
    assert "No space left" in ended.stderr
    assert names(tmp_path) == ["in.tif", "out.ome.tif", "recipe.json"]


def test_a_killed_run_goes_on_to_the_same_result(cli, tmp_path, recipe, solved, monkeypatch):
    source, out = save(tmp_path / "in.tif", shape=(6, 110, 120)), tmp_path / "out.ome.zarr"
    command = ["run", source, *recipe, "--iterations", 20, "-o"]
    code = (
        "from napari_sparse_deconv import cli, pipeline;"
        "pipeline.run.spare_bytes = lambda budget: 2_000_000; cli.main()"
    )
    with subprocess.Popen([sys.executable, "-c", code, *map(str, command), out]) as process:
        while process.poll() is None and len(list(tmp_path.glob(".*/*/channel0-[0-9]*"))) < 2:
            time.sleep(0.01)
        process.kill()
    finished = len(list(tmp_path.glob(".*/*/channel0-[0-9]*")))
    assert finished >= 2
    assert not out.exists()
    monkeypatch.setattr("napari_sparse_deconv.pipeline.run.spare_bytes", lambda budget: 2_000_000)
    assert f"Resuming: {finished} of" in cli(*command, out).stderr
    redone = len(solved)
    assert cli(*command, tmp_path / "unbroken.ome.zarr").returncode == 0
    assert redone + finished == len(solved) - redone
    results = (nsd.read_image(path).data for path in (out, tmp_path / "unbroken.ome.zarr"))
    np.testing.assert_array_equal(*results)
    assert names(tmp_path) == ["in.tif", "out.ome.zarr", "recipe.json", "unbroken.ome.zarr"]


@pytest.mark.parametrize("ending", [".ome.tif", ".ome.zarr"])
def test_working_names_fit_into_the_260_characters_of_windows(
    cli, recipe, tmp_path, monkeypatch, ending
):
    lengths, replace = [], os.replace

    def measured(old, new):
        lengths.append(max(len(str(old)), len(str(new))))
        replace(old, new)

    monkeypatch.setattr(os, "replace", measured)
    series = np.random.default_rng(0).poisson(50, (2, 4, 16, 16)).astype("u2")
    nsd.write_image(source := tmp_path / "a.ome.tif", nsd.Image(series, "TZYX", SPACING))
    (folder := tmp_path / ("f" * (160 - len(str(tmp_path))))).mkdir()
    assert cli("run", source, "-o", folder / ("n" * 50 + ending), *recipe).returncode == 0
    assert 160 < max(lengths) < 260


def test_another_files_z_step_is_doubted_and_not_recorded_as_this_ones():
    counts = np.random.default_rng(0).poisson(50, (4, 16, 16))
    first = nsd.deconvolve(nsd.Image(counts, "ZYX", SPACING), recipe=Recipe(channels=(ENTRY,)))
    stepless = nsd.Image(counts, "ZYX", {"Y": 0.1, "X": 0.1})
    with pytest.warns(nsd.InputWarning, match=r"z 0\.3 µm, from another image's file"):
        second = nsd.deconvolve(stepless, recipe=first.recipe)
    origins = [result.recipe.channels[0].origins["spacing"] for result in (first, second)]
    assert origins == ["file", "given"]
