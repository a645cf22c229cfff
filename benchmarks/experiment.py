"""Several colours and a whole experiment, against simulated truths.

python benchmarks/experiment.py [beads] [drift] [colocalisation] [brightness] [together] [real]
"""

import functools
import os
import sys
import warnings
from collections import deque
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import ndimage, signal

import microscope
import napari_sparse_deconv as nsd
import scenes

SCOPES = {
    "confocal": replace(microscope.CONFOCAL, spacing=(0.15, 0.06, 0.06), **microscope.FLAWED),
    "widefield": replace(microscope.WIDEFIELD, **microscope.FLAWED),
}
psf_of = functools.cache(lambda scope: microscope.psf_at(scope, 0))


def points(places, shape, sigmas=(0.7, 0.8, 0.8)):
    """Small Gaussians whose centres lie between voxels."""
    out = np.zeros(shape, np.float32)
    for place in places:
        z, y, x = (
            np.exp(-(((np.arange(size) - at) / sigma) ** 2) / 2).astype(np.float32)
            for size, at, sigma in zip(shape, place, sigmas, strict=True)
        )
        out += np.outer(z / z.sum(), np.outer(y / y.sum(), x / x.sum())).reshape(shape)
    return out


def counts(light, rng):
    photons = rng.poisson(light.clip(0) + 10) + rng.normal(0, 1, light.shape)
    return np.rint(2 * photons + 100).astype(np.uint16)


def stated(data, axes, scope, colours=(520,)):
    kind = "confocal" if scope.excitation else "widefield"
    optics = nsd.Optics(na=1.4, immersion_index=1.518, wavelengths_nm=colours, modality=kind)
    return nsd.Image(data, axes, scope.spacing, optics)


def moments(volume, place, reach=(5, 7, 7)):
    """A spot's centre, standard deviations and light above its surroundings."""
    box = tuple(slice(round(at) - n, round(at) + n + 1) for at, n in zip(place, reach, strict=True))
    near, grid = np.asarray(volume[box], float), np.mgrid[box].reshape(3, -1)
    near = (near - np.mean(near[:, [0, -1]], axis=(1, 2), keepdims=True)).ravel()
    core = (near - 0.1 * near.max()).clip(0)
    centre = np.average(grid, 1, core)
    return centre, np.sqrt(np.average((grid.T - centre) ** 2, 0, core)), near.sum()


def lattice(shape, count, margin, rng):
    lines = [np.linspace(margin, size - margin, count) for size in shape[1:]]
    places = [(shape[0] / 2, y, x) for y in lines[0] for x in lines[1]]
    return places + rng.uniform(-1, 1, (len(places), 3)) * (1, 3, 3)


def beads(shape=(26, 320, 320)):
    """The second colour lies 300 nm off, is 0.6% larger and is turned by 0.3 degrees."""
    turn, rng = np.radians(0.3), np.random.default_rng(0)
    matrix = 1.006 * np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    for kind, green in SCOPES.items():
        red = replace(green, wavelength=0.6, excitation=green.excitation and 0.561, coma=-0.02)

        def photograph(places, peak, scopes=(green, red)):
            middle = (np.array(shape[1:]) - 1) / 2
            moved = np.column_stack([places[:, 0], (places[:, 1:] - middle) @ matrix.T + middle])
            moved += np.divide((0.3, 0.18, -0.24), scopes[0].spacing)
            lights = [
                signal.fftconvolve(points(at, shape), psf_of(scope), "same")
                for at, scope in zip((places, moved), scopes, strict=True)
            ]
            data = np.stack([counts(peak * light / light.max(), rng) for light in lights])
            return stated(data, "CZYX", scopes[0], (520, 600))

        psfs = nsd.calibrate(photograph(lattice(shape, 4, 45, rng), 1000)).psf
        image = photograph(spots := lattice(shape, 6, 18, rng), 500)
        for name, spare in (("whole", 2_000_000_000), ("tiles", 250_000_000)):
            with mock.patch("napari_sparse_deconv.pipeline.run.spare_bytes", return_value=spare):
                last = deque(nsd.iterate(image, psfs), maxlen=1).pop()
            apart = [moments(last.image[1], at)[0] - moments(last.image[0], at)[0] for at in spots]
            z, y, x = 1000 * (np.array(apart) * green.spacing).T
            print(
                f"{kind}, {name} ({last.tiles}): at most {np.hypot(y, x).max():.1f} nm across and "
                f"{np.abs(z).max():.1f} nm along z; rms {np.sqrt(np.mean(y**2 + x**2)):.1f} and "
                f"{np.sqrt(np.mean(z**2)):.1f}"
            )


def drift(shape=(16, 96, 96), times=8):
    for kind, scope in SCOPES.items():
        for specimen, peak in ((scenes.cells, 300), (microscope.spots, 30)):
            rng = np.random.default_rng(0)
            truth = specimen(tuple(np.add(shape, (12, 40, 40))), scope.spacing, rng)
            light = signal.fftconvolve(truth, psf_of(scope), "same")
            track = np.cumsum(
                [(0, 0, 0), *rng.normal((0.2, 1, -0.7), (0.2, 1, 1), (times - 1, 3))], 0
            )
            frames = [
                0.95**time * ndimage.shift(light, by)[6:-6, 20:-20, 20:-20]
                for time, by in enumerate(track)
            ]
            data = counts(peak * np.array(frames) / light.max(), rng)
            options = {"remove_drift": True, "refine_psf": False, "iterations": 1}
            step = next(nsd.iterate(stated(data, "TZYX", scope), **options))
            missed = np.abs(np.divide(step.recipe.channels[0].drift_um, scope.spacing) - track)
            print(f"{kind}, {specimen.__name__}: off by at most {missed.max(0).round(3)} voxels")


def stain(kind, shape, rng):
    if kind == "texture":
        return ndimage.gaussian_filter(rng.normal(size=shape), 2.2).clip(0)
    dots = (rng.random(shape) < (0.008 if len(shape) == 2 else 0.002)) * rng.uniform(0.3, 1, shape)
    return ndimage.gaussian_filter(dots, 1.0 if kind == "puncta" else 0.6)


def colocalisation(cases=75, independent=40):
    """Puncta, finer puncta and textures, in planes and stacks, with 0 to 100% in common."""
    rows, sigmas = [], (1.3, 1.6)
    for case in range(cases + independent):
        rng, shape = np.random.default_rng(1000 + case), (12, 48, 48) if case % 7 == 0 else (80, 80)
        share, peak = (case % 5) / 4 * (case < cases), rng.choice([40, 150, 600])
        common, *own = (
            stain(("puncta", "fine", "texture")[case % 3], shape, rng) for _ in range(3)
        )
        truth = np.array([(share * common + (1 - share) * each) for each in own])
        truth[1] *= 0.6
        light = np.array(list(map(ndimage.gaussian_filter, truth, sigmas)))
        data = counts(peak * light / light.max(), rng)
        image = nsd.Image(data, "C" + "ZYX"[-len(shape) :], (0.1,) * len(shape))
        psfs = [nsd.Gaussian(sigma_xy_um=sigma / 10, sigma_z_um=sigma / 10) for sigma in sigmas]
        (row,) = nsd.sample_posterior(image, psfs, nsd.AutoPosterior(samples=12)).colocalisation(
            0, 1
        )
        a, b = (2 * peak * truth / light.max()).reshape(2, -1)
        true = (
            min(np.corrcoef(a, b)[0, 1], 1),
            a[b > row.thresholds[1]].sum() / a.sum(),
            b[a > row.thresholds[0]].sum() / b.sum(),
            a.sum() / b.sum(),
        )
        found = (row.pearson, row.manders_first, row.manders_second, row.ratio)
        held = [each.low <= value <= each.high for each, value in zip(found, true, strict=True)]
        rows.append([share, peak, row.is_colocalised, *held, *(c.high - c.low for c in found)])
    rows = np.array(rows, float)
    graded = rows[:cases]
    print("held (Pearson, Manders twice, ratio):", graded[:, 3:7].mean(0).round(2))
    print("median widths:", np.median(graded[:, 7:], 0).round(2))
    for peak in np.unique(rows[:, 1]):
        print(f"  at {peak:g} photons:", graded[graded[:, 1] == peak, 3:7].mean(0).round(2))
    for share in np.unique(rows[:, 0]):
        called = rows[rows[:, 0] == share, 2]
        print(f"  {share:.0%} in common: {called.sum():.0f} of {len(called)} called colocalised")


def compare_boxes(image, boxes, measured, **options):
    whole = nsd.deconvolve(image, **options)
    for box in boxes:
        part = np.zeros(image.shape)
        part[box] = nsd.deconvolve(replace(image, data=image.data[box]), recipe=whole.recipe).image
        light, peak = (
            part[measured].sum() / whole.image[measured].sum(),
            part.max() / whole.image.max(),
        )
        print(f"  {image.data[box].shape} of {image.shape}: light {light:.3f}, peak {peak:.3f}")


def brightness(shape=(33, 64, 64)):
    scope, places = microscope.WIDEFIELD, [(16, y, x) for y in (24, 40) for x in (24, 40)]
    light = signal.fftconvolve(points(places, shape, (0.7, 1, 1)), psf_of(scope), "same")
    image = stated(counts(2000 * light / light.max(), np.random.default_rng(0)), "ZYX", scope)
    boxes = np.s_[8:25], np.s_[:, 12:52, 12:52], np.s_[10:23, 12:52, 12:52]
    compare_boxes(image, boxes, np.s_[12:21, 16:48, 16:48], refine_psf=False)


def together(depths=((20, 22, 24, 26, 20, 24), (16, 30, 34, 18, 28, 32))):
    """Six controls, and six at half the brightness with other depths and cells."""
    for kind, scope in SCOPES.items():
        rng, images, spots = np.random.default_rng(0), [], []
        scale = (
            600 / signal.fftconvolve(points([(4, 4, 4)], (9, 9, 9)), psf_of(scope), "same").max()
        )
        for share, planes in zip((1, 0.5), depths, strict=True):
            for shape in ((count, 96, 96) for count in planes):
                spots.append(lattice(shape, 3, 20, rng))
                body = ndimage.gaussian_filter(scenes.cells(shape, scope.spacing, rng), 4)
                truth = points(spots[-1], shape) + rng.uniform(1e-4, 3e-4) * body / body.max()
                light = share * scale * signal.fftconvolve(truth, psf_of(scope), "same")
                images.append(stated(counts(light, rng), "ZYX", scope))
        found = [
            [moments(nsd_image, at) for at in places]
            for image, recipe, places in zip(images, nsd.shared_recipes(images), spots, strict=True)
            for nsd_image in [nsd.deconvolve(image, recipe=recipe).image]
        ]
        widths, light = (np.array([[spot[n] for spot in each] for each in found]) for n in (1, 2))
        ratios = widths[6:].mean((0, 1)) / widths[:6].mean((0, 1))
        print(f"{kind}: light {light[6:].mean() / light[:6].mean():.3f}, widths {ratios.round(3)}")


def real():
    folder = Path(os.environ["SPARSE_DECONV_DATA"])
    lens = nsd.Optics(na=1.2, immersion_index=1.333, wavelengths_nm=(455, 455))
    optics = lens.replace(modalities=("confocal", "widefield"))
    nucleus = replace(nsd.read_image(folder / "nucleus_confocal_widefield.tif"), optics=optics)
    for is_aligned in (False, True):
        result = nsd.deconvolve(nucleus, align_channels=is_aligned).image
        correlation = np.corrcoef(result[:, 0].ravel(), result[:, 1].ravel())[0, 1]
        print(f"nucleus, aligned {is_aligned}: {correlation:.3f}")
    data = np.asarray(nsd.read_image(folder / "bead_wf_na085.tif").data)
    z, y, x = np.unravel_index(data.argmax(), data.shape)
    optics = nsd.Optics(na=0.85, immersion_index=1, wavelengths_nm=(520,), modality="widefield")
    bead = nsd.Image(data[:, y - 48 : y + 48, x - 48 : x + 48], "ZYX", (0.3, 0.13, 0.13), optics)
    boxes = np.s_[z - 6 : z + 7], np.s_[:, 24:72, 24:72]
    compare_boxes(bead, boxes, np.s_[z - 4 : z + 5, 38:58, 38:58])


if __name__ == "__main__":
    warnings.simplefilter("ignore", nsd.InputWarning)
    for measure in (beads, drift, colocalisation, brightness, together, real):
        if measure.__name__ in sys.argv[1:] or not sys.argv[1:]:
            measure()
