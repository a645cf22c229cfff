import gc
import os
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

if "PYTEST_XDIST_WORKER" in os.environ:  # further threads would take the other process's core
    os.environ.setdefault("SPARSE_DECONV_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    threadpool_limits(1, "blas")  # pytest's plugins have loaded numpy's already

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Docks share the screen and the clipboard, so one process tests them all.

    So too for the tests that share a fitted PSF, which each process would fit again.
    """
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent / "widgets"):
            item.add_marker(pytest.mark.xdist_group("widgets"))
        elif "flawed" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.xdist_group("flawed"))


def pytest_collection_finish():
    """What has been imported stays, so no collection of garbage need walk through it."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _no_earlier_analysis():
    from napari_sparse_deconv.pipeline.analysis.cache import forget_analyses

    forget_analyses()


@pytest.fixture(autouse=True)
def _no_saved_microscopes(monkeypatch, tmp_path_factory):
    """Never the user's own, nor another test's."""
    folder = tmp_path_factory.getbasetemp() / f"microscopes-{uuid.uuid4().hex}"
    monkeypatch.setattr("napari_sparse_deconv.io.microscopes.own_folder", lambda: folder)
    monkeypatch.delenv("SPARSE_DECONV_MICROSCOPES", raising=False)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real microscope files, which are not part of the repository."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SPARSE_DECONV_DATA", beside))
    if not folder.is_dir():
        pytest.skip("no real microscope files: set SPARSE_DECONV_DATA to their folder")
    return folder


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run `sparse-deconv` in this process, as `subprocess.run` would."""
    from napari_sparse_deconv.cli import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["sparse-deconv", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return subprocess.CompletedProcess(arguments, ending.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def psf_fits(monkeypatch):
    """The channels of each fit of the PSFs. In place of the slow fit, the aperture is narrowed."""
    from napari_sparse_deconv.refinement.unknowns import pinned

    calls = []

    def fit(image, channels, relay):
        calls.append([found.channel for found in channels])
        yield from ()
        return [(pinned(c.settings.psf.replace(aperture_used=0.9)), "estimated") for c in channels]

    monkeypatch.setattr("napari_sparse_deconv.pipeline.analysis.analyse.fit_psfs", fit)
    return calls
