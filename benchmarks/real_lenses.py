"""`auto`, told only what a file would state, on real specimens behind real lenses.

python benchmarks/real_lenses.py [SPECIMEN@PSF ...] [--seed N] [--held-out] [--coverage] [--nudge]
    [--deconwolf]

A ratio is the error over that of version 0.2.0 with the true PSF, which `l-bfgs` gives.
`--held-out` takes PSFs from two more bead stacks, on which nothing was tuned.
"""

import argparse
import json
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.stats import gmean

import lenses
import napari_sparse_deconv as nsd
from stated_optics import coverage, deconwolf_errors, nudged

# file: the voxel size, and the optics that its source states or that its beads suggest
HELD_OUT = {
    "beads_wf_field": ((0.3, 0.10833, 0.10833), {"na": 0.95, "immersion_index": 1.0}),
    "bead_lightsheet": ((0.1, 0.1019, 0.1019), {"na": 1.1, "immersion_index": 1.333}),
}
HELD_OUT_SPECIMENS = ("mito_lattice", "nuclei")


def held_out_cases(folder, seed):
    """Each PSF is the beads' cleaned average, which no model of a lens has shaped."""
    shutil.copytree(lenses.DATA / "specimens", folder / "specimens")
    (folder / "psfs").mkdir()
    for name, (spacing, lens) in HELD_OUT.items():
        modality = "light-sheet" if "sheet" in name else "widefield"
        optics = lens | {"wavelengths_nm": [520], "modality": modality}
        beads = nsd.read_image(lenses.DATA / f"{name}.tif")
        fit = nsd.calibrate(beads.data, model="measured", spacing=spacing)
        psf = fit.psf.sample((41, 95, 95), spacing)
        np.savez(folder / f"psfs/{name}", psf=psf, spacing=spacing, optics=json.dumps(optics))
        for case in (f"{specimen}@{name}" for specimen in HELD_OUT_SPECIMENS):
            yield case, lenses.make(case, seed, folder=folder)


def measure(name, case, asked):
    image = lenses.as_stated(case)
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        result = nsd.deconvolve(image)
    if name in lenses.RECORDED and not asked.seed:
        known = lenses.RECORDED[name][1]
    else:
        known = lenses.error(nsd.deconvolve(image, case.psf, method="l-bfgs").image, case.truth)
    ours = lenses.error(result.image, case.truth)
    row = f"{name}: {ours:.3f}, ratio {ours / known:.2f}"
    if asked.coverage:
        row += f", intervals hold {coverage(case, result.recipe):.0%}"
    if asked.nudge:
        row += f", a nudge moves it by {nudged(case, result):.2%}"
    if asked.deconwolf:
        errors = deconwolf_errors(case, lenses.error)
        row += ", deconwolf {:.3f} (theoretical), {:.3f} (true)".format(*errors)
    print(row, *(f"[{str(doubt.message)[:24]}]" for doubt in doubts), flush=True)
    return ours / known


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    for flag in ("--held-out", "--coverage", "--nudge", "--deconwolf"):
        parser.add_argument(flag, action="store_true")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        cases = ((name, lenses.make(name, asked.seed)) for name in asked.names or lenses.RECORDED)
        cases = held_out_cases(Path(folder), asked.seed) if asked.held_out else cases
        ratios = {name: measure(name, case, asked) for name, case in cases}
    if real := [ratio for name, ratio in ratios.items() if "@ideal" not in name]:
        print(f"Real lenses: {gmean(real):.2f} in the mean, {max(real):.2f} at most")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nsd.InputWarning)
    main()
