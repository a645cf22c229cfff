"""Other tools, each run with the true background or offset taken off."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import tifffile
from skimage import restoration

import scenes
from napari_sparse_deconv.operators.threads import thread_count


def has_deconwolf():
    return shutil.which("dw") is not None


def has_redlionfish():
    return importlib.util.find_spec("RedLionfishDeconv") is not None


def deconwolf(scene, iterations, prefilter=0.0):
    """The result, seconds and peak bytes of the whole `dw` process."""
    with tempfile.TemporaryDirectory() as folder:
        image, psf, out = (Path(folder, name) for name in ("in.tif", "psf.tif", "out.tif"))
        spacing = (1.0, *scene.spacing)[-3:]
        for path, data in ((image, _above(scene, scene.offset)), (psf, scene.psf.astype("f4"))):
            scenes.save(path, data.reshape(-1, *data.shape[-2:]), spacing)
        command = ["dw", "--float", "--threads", thread_count(), "--iter", iterations, "--out", out]
        command += ["--psigma", prefilter] if prefilter else []
        started, peak = time.perf_counter(), 0
        process = psutil.Popen([*map(str, command), image, psf], stdout=subprocess.DEVNULL)
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.005)
        return tifffile.imread(out), time.perf_counter() - started, peak


def scikit_image(scene, iterations):
    signal = _above(scene, scene.background)
    return restoration.richardson_lucy(signal, scene.psf, iterations, clip=False)


def redlionfish(scene, iterations):
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as restore

    return restore(_above(scene, scene.background), scene.psf, niter=iterations, method="cpu")


def _above(scene, level):
    return np.maximum(scene.image.astype(np.float32) - level, 0)
