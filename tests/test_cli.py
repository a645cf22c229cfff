import json
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_sparse_deconv as nsd
import scenes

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
    psf = nsd.BornWolf(na=1.2, wavelength_nm=455, immersion_index=1.333)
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
    ],
)
def test_bad_input_exits_2_with_one_message(cli, stack, tmp_path, arguments, words):
    ended = cli("run", stack, "-o", tmp_path / "out.ome.tif", *arguments)
    assert (ended.returncode, ended.stderr.count("Error")) == (2, 1)
    assert words in ended.stderr
    assert list(tmp_path.iterdir()) == [stack]


def test_the_demo_writes_files_without_a_display(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_sparse_deconv.cli.demo._has_display", lambda: False)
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
    assert not imported & {"numba", "dask", "qtpy", "napari", "matplotlib"}


def test_the_real_nucleus_comes_closer_to_its_confocal_twin(cli, real_data, tmp_path):
    source, out = real_data / "nucleus_confocal_widefield.tif", tmp_path / "out.ome.tif"
    assert cli("run", source, "-o", out, "--channel", 1, *OPTICS).returncode == 0
    restored = nsd.read_image(out)
    confocal = ndimage.gaussian_filter(tifffile.imread(source)[:, 0].astype(float), 1)
    assert np.corrcoef(np.ravel(restored.data), confocal.ravel())[0, 1] >= 0.60
    assert restored.spacing == pytest.approx({"Z": 0.49941, "Y": 0.51188, "X": 0.51188}, rel=1e-4)
