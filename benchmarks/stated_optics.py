"""`auto`, told only what a file would state, on stacks whose lens has hidden flaws.

python benchmarks/stated_optics.py [CASE ...] [--seed N] [--others] [--coverage] [--nudge]
    [--deconwolf]

Each error stands beside that of `auto` with the true PSF, on the same stack without bleaching,
flicker or hot pixels. `--others` takes lenses and specimens that are not among `microscope.CASES`.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
from scipy.stats import gmean

import microscope
import napari_sparse_deconv as nsd
import peers
import scenes
from microscope import CONFOCAL, FLAWED, WIDEFIELD, deep_filaments, spots

SHAPE = (36, 160, 160)
WATER = {"na": 1.2, "immersion_index": 1.333}
AIR = {"na": 0.8, "immersion_index": 1.0, "spacing": (0.5, 0.15, 0.15)}
RED = {"wavelength": 0.67, "excitation": 0.64, "spacing": (0.25, 0.08, 0.08)}
OTHERS = {
    "widefield-water-lens": (
        deep_filaments,
        replace(WIDEFIELD, **WATER, spacing=(0.25, 0.1, 0.1), spherical=-0.08, coma=0.05),
    ),
    "widefield-air-lens": (scenes.cells, replace(WIDEFIELD, **AIR, **FLAWED, peak=600)),
    "widefield-into-water-reversed": (spots, replace(WIDEFIELD, sample_index=1.36, depth=1.0)),
    "confocal-water-lens-red": (
        spots,
        replace(CONFOCAL, **WATER, **RED, astigmatism=0.09, aperture_used=0.85),
    ),
    "confocal-smooth-perfect-lens": (scenes.cells, CONFOCAL),
    "confocal-into-water-reversed": microscope.CASES["confocal-into-water"],
    "confocal-flawed-filaments": (scenes.filaments, replace(CONFOCAL, **FLAWED)),
    "widefield-thick-in-glycerol": (spots, replace(WIDEFIELD, sample_index=1.44, depth=8.0)),
    "widefield-flawed-filaments": (scenes.filaments, replace(WIDEFIELD, **FLAWED)),
}
# deconwolf's iterations, of which it gets the best, and its prefilter
DECONWOLF = {"widefield": ((30, 100), 0.6), "confocal": ((8, 16, 32), 0.6)}


def observe(name, seed, **changes):
    specimen, scope = (microscope.CASES | OTHERS)[name]
    stack = microscope.observe(specimen, replace(scope, **changes), SHAPE, seed)
    if name.endswith("reversed"):
        flipped = {part: getattr(stack, part)[::-1].copy() for part in ("image", "truth", "psf")}
        return replace(stack, **flipped)
    return stack


def as_image(stack):
    spacing = dict(zip("ZYX", stack.spacing, strict=True))
    return nsd.Image(stack.image, "ZYX", spacing, nsd.Optics(**stack.optics))


def with_true_psf(name, seed, stack):
    scope = stack.microscope
    if scope.bleaching or scope.flicker or scope.hot_pixels:
        stack = observe(name, seed, bleaching=0.0, flicker=0.0, hot_pixels=0.0)
    return microscope.error(nsd.deconvolve(as_image(stack), stack.psf).image, stack.truth)


def coverage(stack, recipe):
    """The share of the voxels above a tenth of the peak that their 95% intervals hold."""
    low, high = nsd.sample_posterior(as_image(stack), recipe=recipe).interval(0.95)
    bright = stack.truth > 0.1 * stack.truth.max()
    return ((low <= stack.truth) & (stack.truth <= high))[bright].mean()


def nudged(stack, result):
    """How far the result moves when each count does by a part in ten million."""
    noise = np.random.default_rng(0).normal(1, 1e-7, stack.image.shape)
    again = nsd.deconvolve(as_image(replace(stack, image=stack.image * noise))).image
    return np.linalg.norm(again - result.image) / np.linalg.norm(result.image)


def deconwolf_errors(stack, error=microscope.error):
    """Its best with the textbook's PSF for the stated optics, and with the true one."""
    optics, (counts, prefilter) = stack.optics, DECONWOLF[stack.optics["modality"]]
    lens = {name: optics[name] for name in ("na", "immersion_index")}
    lens["wavelength_nm"] = optics["wavelengths_nm"][0]
    textbook = nsd.BornWolf(**lens)
    if optics["modality"] == "confocal":
        laser = {"excitation_nm": optics["excitations_nm"][0], "pinhole_au": optics["pinhole_au"]}
        textbook = nsd.Confocal(**lens, **laser, paraxial=True)
    for psf in (textbook.sample(stack.psf.shape, stack.spacing), stack.psf):
        runs = (
            peers.deconwolf(stack.image, psf, stack.spacing, WIDEFIELD.offset, count, prefilter)
            for count in counts
        )
        yield min(error(result, stack.truth) for result, _ in runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    for flag in ("--others", "--coverage", "--nudge", "--deconwolf"):
        parser.add_argument(flag, action="store_true")
    asked, ratios = parser.parse_args(), []
    for name in asked.names or (OTHERS if asked.others else microscope.CASES):
        stack = observe(name, asked.seed)
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            result = nsd.deconvolve(as_image(stack))
        raw, ours = (microscope.error(each, stack.truth) for each in (stack.image, result.image))
        with warnings.catch_warnings(action="ignore"):
            ratios.append(ours / (known := with_true_psf(name, asked.seed, stack)))
            row = f"{name}: raw {raw:.3f}, ours {ours:.3f}, true PSF {known:.3f}"
            if asked.coverage:
                row += f", intervals hold {coverage(stack, result.recipe):.0%}"
            if asked.nudge:
                row += f", a nudge moves it by {nudged(stack, result):.2%}"
        if asked.deconwolf:
            row += ", deconwolf {:.3f} (theoretical), {:.3f} (true)".format(
                *deconwolf_errors(stack)
            )
        print(row, *(f"[{str(doubt.message)[:24]}]" for doubt in doubts), flush=True)
    print(
        f"Over the true PSF's error: {gmean(ratios):.2f} in the mean, {np.max(ratios):.2f} at most"
    )


if __name__ == "__main__":
    main()
