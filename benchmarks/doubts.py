"""Whether the gain is found, and whether doubts come when they should and only then.

    python benchmarks/doubts.py [gain] [psf] [fitted] [--seeds N] [--first-seed N]

`gain` estimates the camera of raw stacks and planes, sparse to dense and dim to bright. `psf`
restores stacks with the right PSF and with wrong ones, each used as it is given. `fitted` restores
the stacks of `microscope.py` from the optics that their files would state.
"""

import argparse
import functools
import itertools

import numpy as np
from scipy import ndimage, signal

import microscope
import napari_sparse_deconv as nsd
import scenes
from napari_sparse_deconv.estimators.method import to_end
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.pipeline.analysis.analyse import analyse_channel
from napari_sparse_deconv.pipeline.job import make_job

GAIN = 2.2
PEAKS = (5, 50, 500, 5000)
LENS = {"na": 1.2, "immersion_index": 1.333, "wavelength": 0.52, "spacing": (0.25, 0.09, 0.09)}
MARGIN = (4, 12, 12)


def points(share):
    def specimen(shape, spacing, rng):
        return ndimage.gaussian_filter(1.0 * (rng.random(shape) < share), 0.7)

    return specimen


def tissue(shape, spacing, rng):
    """Light everywhere but in small holes."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), (1.5, 3, 3))
    return ndimage.gaussian_filter(1.0 * (field > -field.std()), 0.7)


SPECIMENS = {
    "sparse spots": points(2e-4),
    "dense spots": points(0.01),
    "filaments": scenes.filaments,
    "cells": scenes.cells,
    "tissue": tissue,
}


@functools.cache
def true_psf(kind):
    flaws = {"spherical": 0.06} if kind == "widefield" else {"excitation": 0.488}
    psf = microscope.psf_at(microscope.Microscope(**LENS, **flaws), 0)
    psf = psf[18:-18, 48:-48, 48:-48] if kind == "widefield" else psf
    return psf / psf.sum()


def photograph(specimen, psf, shape, peak, seed):
    """Counts, and the truth in the same units."""
    rng = np.random.default_rng(seed)
    whole = (max(shape[0], 12) + 2 * MARGIN[0], *np.add(shape, np.multiply(2, MARGIN))[1:])
    truth = SPECIMENS[specimen](whole, LENS["spacing"], rng)
    if shape[0] == 1:
        truth = truth[6:-6].sum(axis=0, keepdims=True)
    view = tuple(slice((a - b) // 2, (a + b) // 2) for a, b in zip(truth.shape, shape, strict=True))
    light = signal.fftconvolve(truth, psf, "same")[view].clip(0)
    scale = peak / light.max()
    photons = rng.poisson(scale * light + 1) + rng.normal(0, 1, shape)
    return np.rint(GAIN * photons + 100).astype("u2"), GAIN * scale * truth[view]


def planned_gain(counts, psf):
    job = make_job(counts, psf, spacing=LENS["spacing"])
    return to_end(analyse_channel(job, 0, 2**32)).settings.gain


def gains(seeds):
    errors, doubted = [], 0
    kinds = ("confocal", "widefield", "plane")
    for kind, specimen, seed in itertools.product(kinds, SPECIMENS, seeds):
        psf, shape = true_psf(kind.replace("plane", "widefield")), (24, 128, 128)
        if kind == "plane":
            psf, shape = psf[len(psf) // 2][np.newaxis], (1, 384, 384)
        row = []
        for peak in PEAKS:
            with capture_warnings() as doubts:
                found = planned_gain(photograph(specimen, psf, shape, peak, seed)[0], psf) / GAIN
            errors.append(abs(found - 1))
            doubted += bool(doubts)
            row.append(f"{found:5.2f} {' '.join(doubt.kind for doubt in doubts)}")
        print(f"{kind:10}{specimen:14}", *row, flush=True)
    within = np.count_nonzero(np.less(errors, 0.2))
    print(f"Gain within 20%: {within} of {len(errors)}. Doubted: {doubted}.")


def wrong_psfs(kind):
    psf = true_psf(kind)

    def stretched(*factors):
        centre = np.array(psf.shape) // 2
        inverse = 1 / np.array(factors)
        return ndimage.affine_transform(psf, inverse, centre - inverse * centre, order=1)

    other = true_psf("confocal" if kind == "widefield" else "widefield")
    return {
        "other kind": other,
        "FWHM for sigma": stretched(2.355, 2.355, 2.355),
        "other pixels": stretched(1, 1.5, 1.5),
        "other z step": stretched(2, 1, 1),
        "too narrow": stretched(0.6, 0.6, 0.6),
    } | ({"upside down": psf[::-1]} if kind == "widefield" else {})


def psf_runs(seeds):
    """The name of each run, its PSF, and its stack with the truth."""
    for kind, seed in itertools.product(("confocal", "widefield"), seeds):
        psfs = {"right": true_psf(kind)} | wrong_psfs(kind)
        for specimen, peak in itertools.product(SPECIMENS, PEAKS):
            stack = photograph(specimen, psfs["right"], (16, 64, 64), peak, seed)
            for name, psf in psfs.items():
                yield (kind, specimen, peak, name), psf, *stack


def psf_doubts(seeds):
    right, harmful = [], []
    for names, psf, counts, truth in psf_runs(seeds):
        with capture_warnings() as doubts:
            result = nsd.deconvolve(counts, psf, spacing=LENS["spacing"]).image
        kinds = [doubt.kind for doubt in doubts if "PSF" in doubt and doubt.kind != "psf-centre"]
        ratio = microscope.error(result, truth) / microscope.error(counts, truth)
        if names[-1] == "right":
            right.append(bool(kinds))
        elif ratio > 1:
            harmful.append(bool(kinds))
        print(*names, f"{ratio:.2f} times the raw error", *kinds, sep=", ", flush=True)
    print(f"Right PSFs doubted: {sum(right)} of {len(right)}.")
    print(f"Wrong PSFs that did harm, doubted: {sum(harmful)} of {len(harmful)}.")


def fitted_doubts(seeds):
    for name, seed in itertools.product(microscope.CASES, seeds):
        stack = microscope.make(name, seed)
        image = nsd.Image(stack.image, "ZYX", stack.spacing, nsd.Optics(**stack.optics))
        with capture_warnings() as doubts:
            result = nsd.deconvolve(image).image
        ratio = microscope.error(result, stack.truth) / microscope.error(stack.image, stack.truth)
        kinds = [doubt.kind for doubt in doubts]
        print(name, f"{ratio:.2f} times the raw error", *kinds, sep=", ", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["gain", "psf"])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    for part in args.parts:
        {"gain": gains, "psf": psf_doubts, "fitted": fitted_doubts}[part](seeds)
