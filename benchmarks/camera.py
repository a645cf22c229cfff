"""How well the gain and the background are found, over pixel sizes, specimens and detectors.

    python benchmarks/camera.py [--seed N] [--cases N] [--restore]

Each case is imaged on a grid of Nyquist's size or finer, and then binned to its pixels.
"""

import argparse
import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

import napari_sparse_deconv as nsd
import scenes
from napari_sparse_deconv.image.doubts import capture_warnings

NA, INDEX, WAVELENGTH = 1.2, 1.333, 0.52
NYQUIST = WAVELENGTH / (4 * NA)
PIXELS = (0.5, 1, 2, 4)  # times Nyquist's
KINDS = ("plane", "confocal", "widefield")


def points(shape, rng):
    return (rng.random(shape) < 2e-4) * rng.uniform(0.3, 1, shape)


def fibres(shape, rng):
    return scenes.filaments(shape, (0.25, 0.1, 0.1), rng)


def cells(shape, rng):
    return scenes.cells(shape, (0.25, 0.1, 0.1), rng)


def tissue(shape, rng):
    texture = ndimage.gaussian_filter(rng.normal(size=shape), (1.5, 3, 3))
    return np.exp(0.6 * texture / texture.std())


SPECIMENS = {each.__name__: each for each in (points, fibres, cells, tissue)}


class Case(NamedTuple):
    name: str
    counts: np.ndarray
    psf: np.ndarray
    gain: float  # the slope of the variance, so with a PMT's excess noise
    background: float
    light: float  # the counts that the specimen gave


@cache
def imaged(specimen, kind, pixel, seed):
    """The light with a peak of 1, and the PSF on the pixels."""
    rng, binning = np.random.default_rng(seed), max(round(pixel), 1)
    side, planes = (192, 1) if kind == "plane" else (96, 16)
    spacing, margin = (0.3, *[NYQUIST * min(pixel, 1)] * 2), 8 * binning
    width = binning * (2 * (24 // binning) + 1)
    psf = scenes.diffraction_psf((17, width, width), spacing, WAVELENGTH, NA, INDEX)
    psf = {"plane": psf[8:9], "confocal": psf[4:13] ** 2, "widefield": psf}[kind]
    truth = SPECIMENS[specimen]((16, *[side * binning + 2 * margin] * 2), rng).astype("f4")
    if kind == "plane":
        truth = truth[8:9] if specimen in ("cells", "tissue") else truth.sum(0, keepdims=True)
    light = signal.fftconvolve(truth, psf.astype("f4"), "same")[:, margin:-margin, margin:-margin]

    def binned(volume):
        count = volume.shape[1] // binning
        return volume.reshape(-1, count, binning, count, binning).sum(axis=(2, 4))

    light, psf = binned(light.clip(0)[:planes]), binned(psf)
    return light / light.max(), psf / psf.sum()


def cases(seed, count):
    rng = np.random.default_rng(seed)
    grid = list(itertools.product(SPECIMENS, KINDS, PIXELS))
    for specimen, kind, pixel in itertools.islice(itertools.cycle(grid), count):
        light, psf = imaged(specimen, kind, pixel, seed)
        peak, detector = 5000 ** rng.random(), rng.choice(["camera", "pmt", "counter"])
        stray = rng.choice([1, 5, 20] if detector == "camera" else [0.02, 0.3, 2])
        photons = rng.poisson(peak * light + stray)
        if detector == "camera":
            gain, offset = rng.choice([0.5, 2.2, 8]), 100
            counts, slope = gain * rng.normal(photons, 1.5) + offset, gain
        elif detector == "pmt":  # pulses vary in height, which adds a quarter to the variance
            gain, offset = min(20, 3000 / peak), rng.choice([0, 30])
            counts = gain * rng.normal(rng.gamma(4 * photons, 0.25), 0.1) + offset
            slope = 1.25 * gain
        else:
            counts, gain, slope, offset = photons, 1, 1, 0
        name = f"{specimen} {kind} x{pixel} {detector} peak {peak:.0f} stray {stray}+{offset}"
        counts = np.rint(counts).clip(0, 65535).astype("u2")
        yield Case(name, counts, psf, slope, offset + gain * stray, gain * peak * light.sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=192)
    parser.add_argument("--restore", action="store_true", help="take totals from the result")
    options, gains, totals, warned = parser.parse_args(), [], [], []
    for case in cases(options.seed, options.cases):
        quick = {} if options.restore else {"method": "richardson-lucy", "iterations": 1}
        with capture_warnings() as doubts:
            result = nsd.deconvolve(case.counts, case.psf, **quick)
        found = result.recipe.channels[0]
        total = result.image.sum() if options.restore else np.sum(case.counts - found.background)
        warned.append(any("background" in doubt for doubt in doubts))
        gains.append(abs(found.gain / case.gain - 1) < 0.2)
        totals.append(abs(total / case.light - 1) < 0.1 or warned[-1])
        if not (gains[-1] and totals[-1]):
            print(f"{case.name}: gain {found.gain / case.gain:.2f}, total {total / case.light:.2f}")
    print(f"Of {len(gains)} cases, {sum(gains)} have the gain within 20%.")
    print(f"{sum(totals)} have the total within 10% or a warning; {sum(warned)} have the warning.")


if __name__ == "__main__":
    main()
