import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_sparse_deconv as nsd
import scenes
from napari_sparse_deconv.estimators.table import METHODS
from napari_sparse_deconv.image.settings import settings_of
from napari_sparse_deconv.pipeline import simulate

OPTICS = ["--na", 1.2, "--wavelength", 455, "--immersion", 1.333]


@pytest.fixture
def stack(tmp_path):
    path = tmp_path / "stack.tif"
    scenes.save(
        path, np.random.default_rng(0).poisson(50, (5, 24, 24)).astype("u2"), (0.3, 0.1, 0.1)
    )
    return path


def test_info_gives_json(cli, stack):
    assert json.loads(cli("info", stack, "--json").stdout) == {
        "axes": "ZYX",
        "shape": [5, 24, 24],
        "dtype": "uint16",
        "spacing": {"Z": 0.3, "Y": 0.1, "X": 0.1},
        "optics": {},
    }


def test_run_equals_python_and_records_its_recipe(cli, stack, tmp_path):
    out = tmp_path / "out.ome.tif"
    settings = ["--method", "sgp", "--scaling", "hessian", "--iterations", 3]
    assert cli("run", stack, "-o", out, *OPTICS, *settings).returncode == 0
    psf = nsd.Widefield(na=1.2, wavelength_nm=455, immersion_index=1.333, assumed=True)
    method = nsd.Sgp(scaling="hessian")
    expected = nsd.deconvolve(nsd.read_image(stack), psf, method=method, iterations=3)
    np.testing.assert_array_equal(tifffile.imread(out), expected.image)
    assert "hessian" in tifffile.tiffcomment(out)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "No PSF was given"),
        (["--na", 1.2], "Emission"),
        ([*OPTICS, "--method", "magic"], "Unknown method 'magic'"),
        ([*OPTICS, "--channel", 1], "no channel 1"),
        ([*OPTICS, "--spacing", "a,b"], "--spacing"),
        ([*OPTICS, "--iterations", 0], "Iterations"),
        ([*OPTICS, "--memory", "lots"], "such as 2GB"),
        ([*OPTICS, "--memory", "1MB"], "Allow at least"),
        ([*OPTICS, "--scene", 1], "no scene"),
        ([*OPTICS, "--format", "imagej"], "--format is for a batch"),
        ([*OPTICS, "--psf", "psf.json"], "either --psf or"),
        ([*OPTICS, "--sigma-xy-um", 0.1], "No PSF model takes all"),
    ],
)
def test_bad_input_exits_2_with_one_message(cli, stack, tmp_path, arguments, words):
    ended = cli("run", stack, "-o", tmp_path / "out.ome.tif", *arguments)
    assert (ended.returncode, ended.stderr.count("Error")) == (2, 1)
    assert words in ended.stderr
    assert list(tmp_path.iterdir()) == [stack]


def test_a_result_serves_as_a_recipe_that_options_override(cli, stack, tmp_path):
    psf, first, second, third = (tmp_path / n for n in ("psf.json", "1.tif", "2.tif", "3.tif"))
    nsd.write_psf(psf, lens := nsd.BornWolf(na=1.2, wavelength_nm=455, immersion_index=1.333))
    cli("run", stack, "-o", first, "--psf", psf, "--method", "sgp", "--iterations", 1)
    cli("run", stack, "-o", second, "--recipe", first)
    np.testing.assert_array_equal(tifffile.imread(first), tifffile.imread(second))
    cli("run", stack, "-o", third, "--recipe", first, "--na", 1.1, "--scaling", "hessian")
    (used,) = nsd.read_recipe(third).channels
    assert (used.psf, used.iterations) == (lens.replace(na=1.1), 1)
    assert used.method == nsd.Sgp(scaling="hessian")


def test_error_bars_are_added_to_a_finished_result_once(cli, tmp_path):
    source, out = tmp_path / "plane.tif", tmp_path / "out.ome.tif"
    tifffile.imwrite(source, scenes.plane("cells").image[100:124, 100:124])
    command = ["run", source, "-o", out, *OPTICS, "--spacing", "0.06,0.06"]
    assert cli(*command).returncode == 0
    written = out.stat().st_mtime_ns
    assert cli(*command, "--uncertainty").stderr.count("Wrote") == 3
    low, high = (tifffile.imread(tmp_path / f"out_{end}.ome.tif") for end in ("low", "high"))
    assert (low < high).all()
    assert "Skipped" in cli(*command, "--uncertainty").stderr
    assert out.stat().st_mtime_ns == written


def test_a_scene_is_restored_with_nothing_but_its_file(cli, real_data, tmp_path):
    source, out = real_data / "zeiss_2scenes.czi", tmp_path / "out.ome.tif"
    assert cli("run", source, "-o", out, "--scene", 1, "--method", "tikhonov").returncode == 0
    expected = nsd.deconvolve(nsd.read_image(source, scene=1), method="tikhonov").image
    np.testing.assert_array_equal(nsd.read_image(out).data, expected)


def test_a_shared_option_lists_the_choices_of_every_method(cli):
    listed = cli("run", "--help").stdout.partition("--prior ")[2].split()[0].split("|")
    settings = (setting for method in METHODS.values() for setting in settings_of(method))
    assert set(listed) == {
        c for setting in settings if setting.name == "prior" for c in setting.choices
    }


def test_the_demo_writes_files_without_a_display(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_sparse_deconv.cli.demo._has_display", lambda: False)
    cell = simulate.cell()
    monkeypatch.setattr(simulate, "cell", lambda: replace(cell, data=cell.data[6:18, 40:88, 40:88]))
    assert cli("demo", "-o", tmp_path).returncode == 0
    assert nsd.read_image(tmp_path / "sparse-deconv-demo.ome.tif").axes == "ZYX"
    assert (tmp_path / "sparse-deconv-demo.png").read_bytes()[1:4] == b"PNG"


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-c"]
    code = "from napari_sparse_deconv.cli import main; main()"
    ended = subprocess.run([*command, code, "run", "--help"], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in ended.stderr.splitlines()}
    assert "--spacing" in ended.stdout
    assert "numpy" in imported
    assert not imported & {"numba", "dask", "distributed", "qtpy", "napari", "matplotlib"}
    assert not imported & {"tifffile", "imagecodecs", "zarr", "czifile", "liffile", "nd2", "mrc"}


def test_the_real_nucleus_comes_closer_to_its_confocal_twin(cli, real_data, tmp_path):
    source, out = real_data / "nucleus_confocal_widefield.tif", tmp_path / "out.ome.tif"
    assert cli("run", source, "-o", out, "--channel", 1, *OPTICS).returncode == 0
    restored = nsd.read_image(out)
    confocal = ndimage.gaussian_filter(tifffile.imread(source)[:, 0].astype(float), 1)
    assert np.corrcoef(np.ravel(restored.data), confocal.ravel())[0, 1] >= 0.71  # raw: 0.57
    assert restored.spacing == pytest.approx({"Z": 0.49941, "Y": 0.51188, "X": 0.51188}, rel=1e-4)
