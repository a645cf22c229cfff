"""What people type, what becomes of outputs, and the habits of other systems."""

import errno
import io
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import napari_sparse_deconv as nsd
from napari_sparse_deconv.batch.working import working_folder
from napari_sparse_deconv.export.script import Call, FileOrigin
from napari_sparse_deconv.image.typed import parse_spacing
from napari_sparse_deconv.operators.fusing import compiled

COUNTS = np.random.default_rng(0).poisson(50, (2, 4, 16, 16)).astype("u2")
QUICK = ("--method", "richardson-lucy", "--iterations", 1, "--psf-model", "born-wolf")


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    optics = nsd.Optics(na=1.2, immersion_index=1.333, wavelengths_nm=(450, 600))
    nsd.write_image("a.tif", nsd.Image(COUNTS, "CZYX", {"Z": 0.3, "Y": 0.1, "X": 0.1}, optics))
    return lambda *words, to="b.tif": cli("run", "a.tif", "-o", to, *QUICK, *words)


@pytest.mark.parametrize("text", ["0.3,0.1,0.1", "0,3 0,1 0,1", "300 x 100 x 100 nm"])
def test_spacing_as_typed(text):
    assert parse_spacing(text) == [0.3, 0.1, 0.1]


def test_numbers_as_typed(run):
    lens = nsd.BornWolf(na="1,4", wavelength_nm="520nm", immersion_index="oil")
    assert lens == nsd.BornWolf(na=1.4, wavelength_nm=520, immersion_index=1.518)
    assert "two ways" in run("--background", "1,000").stderr
    done = run("--immersion", "oil", "--wavelength", "460,610", "--spacing", 0.3, 0.1, 0.1)
    assert done.returncode == 0, done.stderr
    assert [c.psf.wavelength_nm for c in nsd.read_recipe("b.tif").channels] == [460, 610]


def test_nanometres_for_micrometres(run):
    assert "Did you mean 0." in run("--spacing", "300,100,100").stderr
    with pytest.raises(nsd.InputError, match=r"Did you mean 0\.1"):
        nsd.deconvolve(COUNTS[0, 0], nsd.Gaussian(sigma_xy_um=100), spacing=(0.1, 0.1))


def test_doubts_are_stored_and_come_back_when_skipped(run):
    words = ("--spacing", "0.1,0.1,0.3", "--wavelength", "520 nm")
    for done in (run(*words), run(*words)):
        assert "not x, y, z" in done.stderr and "450, 600 nm" in done.stderr
    result = nsd.read_image("b.tif")
    assert {"voxel-size", "wavelength"} <= {doubt.kind for doubt in result.doubts}
    assert "Skipped" in done.stderr and result.processing == ("deconvolved",)


def test_a_replaced_result_takes_its_error_bars_along(run):
    run()
    nsd.write_image("b_std.tif", nsd.read_image("b.tif"), nsd.read_recipe("b.tif"))
    nsd.write_image("b_low.tif", COUNTS[0])
    assert run("--overwrite", "--na", 1.1).returncode == 0
    assert sorted(os.listdir()) == ["a.tif", "b.tif", "b_low.tif"]  # noqa: PTH208


def test_two_runs_to_one_output(run):
    with working_folder(Path("b.tif")) as folder:
        assert "Another run is writing" in run().stderr and len(folder.name) < 16


def test_lost_chunks_and_a_namesake_are_not_skipped(run):
    run(to="b.zarr")
    Path("b.zarr/0/c/0/1/0/0").unlink()
    assert "Wrote" in run(to="b.zarr").stderr and "Skipped" in run(to="b.zarr").stderr
    source, before = Path("a.tif"), Path("a.tif").stat()
    source.write_bytes(source.read_bytes().replace(COUNTS[0, 0].tobytes(), COUNTS[1, 0].tobytes()))
    os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "exists. Choose another name" in run(to="b.zarr").stderr


@pytest.mark.parametrize("code_page", ["cp1252", "cp932"])
def test_output_in_a_code_page(run, cli, monkeypatch, code_page):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), code_page))
    assert cli("run", "--help").returncode == cli("info", "a.tif").returncode == 0


def test_a_refused_folder_is_tried_once_and_a_blocked_rename_again(tmp_path, monkeypatch):
    def refusing(method, refusals):
        def call(*arguments, **keywords):
            if refusals and refusals.pop():
                raise PermissionError(13, "Access is denied")
            return method(*arguments, **keywords)

        return call

    monkeypatch.setattr(Path, "touch", refusing(Path.touch, [True]))
    monkeypatch.setattr(Path, "replace", refusing(Path.replace, [True, True]))
    with pytest.raises(nsd.InputError, match="Access is denied"):
        nsd.write_image(tmp_path / "a.tif", COUNTS[0])
    nsd.write_image(tmp_path / "a.tif", COUNTS[0])
    assert np.array_equal(nsd.read_image(tmp_path / "a.tif").data, COUNTS[0])


def test_a_command_for_windows():
    call = Call(FileOrigin(Path("R&D(1).tif")), None, None, None, None, None)
    assert 'run "R&D(1).tif" -o' in call.command_line(windows=True)
    call = Call(FileOrigin(Path("$a`b.tif")), None, None, None, None, None)
    assert 'run "`$a``b.tif" -o' in call.command_line(windows=True)


def test_a_killed_runs_marker_does_not_block_a_drive_without_locks(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    with working_folder(tmp_path / "a.tif") as folder:
        (folder / "part").touch()
    (folder / "lock").write_text("12345\nanother-host\n")
    with working_folder(tmp_path / "a.tif") as again:
        assert (again / "part").exists()


def test_kernels_run_without_a_cache(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    assert compiled(lambda x: x + 1)(1) == 2
