"""Accuracy and cost of PSF calibration and localisation.

    python benchmarks/bead_calibration.py [PART ...]

The parts are speed (the default), restoring, other_lenses, medium, aberrations, left_out, real,
models and localisation. `left_out` and `real` need the real bead stacks, in the folder
SPARSE_DECONV_DATA.
"""

import os
import sys
import tempfile
import time
import warnings
from collections import deque
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

import microscope
import napari_sparse_deconv as nsd
import scenes
from measure import PeakMemory, in_fresh_process
from napari_sparse_deconv.calibration.fits.lens_table import LensGrid
from napari_sparse_deconv.calibration.scoring import deviances
from napari_sparse_deconv.calibration.settings import CalibrationSettings
from napari_sparse_deconv.calibration.steps import calibration_steps
from napari_sparse_deconv.psf.gaussian import paraxial_gaussian
from napari_sparse_deconv.psf.mixture import GaussianMixture
from napari_sparse_deconv.psf.profiles import fwhm_of

DATA = Path(os.environ.get("SPARSE_DECONV_DATA", Path(__file__).parents[2] / "shared" / "data"))
# The voxel size, and the FWHM of Gaussians fitted to the profiles through the peak.
REAL = {
    "bead_wf_na085": ((0.3, 0.13, 0.13), (1.30, 0.40, 0.39)),
    "bead_lightsheet": ((0.1, 0.1019, 0.1019), (0.67, 0.30, 0.30)),
    "beads_confocal_4": ((0.125, 0.022492, 0.022492), (0.55, 0.23, 0.16)),
    "beads_wf_field": ((0.3, 0.10833, 0.10833), (0.84, 0.40, 0.40)),
}
# The FWHM of one 3-D Gaussian.
PEAKS = {
    "bead_wf_na085": (1.53, 0.45, 0.44),
    "bead_lightsheet": (0.71, 0.31, 0.31),
    "beads_confocal_4": (0.60, 0.23, 0.17),
    "beads_wf_field": (1.05, 0.46, 0.45),
}
LENS = {"na": 1.45, "wavelength_nm": 474, "immersion_index": 1.518}  # of scenes.bead


# Other lenses than those of `microscope.CASES`, each with the specimen that it is tried on.
OTHER_LENSES = {
    "widefield, water, NA 1.2": (
        scenes.cells,
        microscope.Microscope(
            1.2, 1.333, 0.6, (0.25, 0.1, 0.1), aperture_used=0.95, spherical=-0.08,
            astigmatism=0.03, coma=0.06, peak=2000, background=20,
        ),
    ),
    "widefield, air, NA 0.8": (
        microscope.deep_filaments,
        microscope.Microscope(
            0.8, 1.0, 0.46, (0.4, 0.12, 0.12), aperture_used=0.85, spherical=0.1,
            astigmatism=-0.08, jitter=0.05, peak=2000, background=20,
        ),
    ),
    "confocal, water, NA 1.2": (
        microscope.spots,
        microscope.Microscope(
            1.2, 1.333, 0.6, (0.2, 0.07, 0.07), 0.561, 1.5, spherical=-0.06, coma=0.05,
            peak=120, background=1, read_noise=0.5,
        ),
    ),
}  # fmt: skip
FLAWED_CASES = ("widefield-flawed-lens", "confocal-flawed-lens")


def beads_of(stack, seed=0):
    return nsd.Image(
        microscope.bead_field(stack, seed), "ZYX", stack.spacing, nsd.Optics(**stack.optics)
    )


def restoring():
    """A restoration's error under each calibration, over that under the true PSF."""
    _restore_with_each([(name, microscope.CASES[name], 0) for name in FLAWED_CASES])


def other_lenses():
    """As `restoring`, at other seeds and through other lenses."""
    _restore_with_each([(name, case, 2) for name, case in OTHER_LENSES.items()])
    _restore_with_each([(name, microscope.CASES[name], 1) for name in FLAWED_CASES])


def _restore_with_each(cases):
    for name, case, seed in cases:
        stack = microscope.observe(*case, (36, 160, 160), seed)

        def error(psf, stack=stack):
            restored = nsd.deconvolve(stack.image, psf, spacing=stack.spacing)
            return microscope.error(restored.image, stack.truth)

        best, beads = error(stack.psf), beads_of(stack, seed)
        print(f"{name}, seed {seed}: raw {microscope.error(stack.image, stack.truth):.3f}", end="")
        print(f", true PSF {best:.3f}", end="", flush=True)
        for model in ("pupil", "gm", "measured"):
            ours = error(nsd.calibrate(beads, model).psf)
            print(f", {model} {ours:.3f} ({ours / best:.2f})", end="", flush=True)
        print()
    print("At most 1.05, 1.15 and 1.25 are wanted.")


def medium():
    """Beads on the coverslip give the lens. The specimen, in a watery medium, gives the rest."""
    for name in ("widefield-into-water", "confocal-into-water"):
        specimen, scope = microscope.CASES[name]
        scope = replace(scope, **microscope.FLAWED, bleaching=0)
        on_glass = replace(scope, sample_index=None, depth=0)
        beads = beads_of(microscope.observe(specimen, on_glass, (8, 32, 32), 0))
        lens = nsd.calibrate(beads, "pupil").psf
        stack = microscope.observe(specimen, scope, (36, 128, 128), 0)
        runs = {"true PSF": (stack.psf, False), "as it is": (lens, False), "fitted": (lens, True)}
        for label, (psf, refine) in runs.items():
            result = nsd.deconvolve(stack.image, psf, spacing=stack.spacing, refine_psf=refine)
            print(f"{name}, {label}: {microscope.error(result.image, stack.truth):.3f}", flush=True)
        used = result.recipe.channels[0].psf
        changed = [key for key, value in lens if value != getattr(used, key)]
        print(f"  index {used.sample_index:.3f} for {scope.sample_index}; changed: {changed}")


def aberration_errors(lens, scope):
    """In waves, of each term. The microscope turns its astigmatism and its coma."""
    true = {
        "spherical": scope.spherical,
        "astigmatism_0": scope.astigmatism * np.cos(0.7),
        "astigmatism_45": scope.astigmatism * np.sin(0.7),
        "coma_x": scope.coma * np.cos(2),
        "coma_y": scope.coma * np.sin(2),
    }
    return {name: found - true.get(name, 0) for name, found in lens.aberrations.items()}


def aberrations():
    """How closely `pupil` finds the flaws of `microscope.FLAWED`."""
    for name in FLAWED_CASES:
        stack = microscope.make(name, shape=(8, 32, 32))
        for seed in range(3):
            lens = nsd.calibrate(beads_of(stack, seed), "pupil").psf
            worst = max(map(abs, aberration_errors(lens, stack.microscope).values()))
            print(
                f"{name}, seed {seed}: within {worst:.4f} waves; aperture "
                f"{lens.aperture_used:.3f}, z scale {lens.z_scale:.3f}"
            )


def left_out():
    """Fit the planes near the focus of real widefield beads, and predict all the others.

    The figure is the misfit of those others, where 1 is noise alone. Each model has its own beads
    and backgrounds, which are fitted to the near planes only.
    """
    spacings = {name: REAL[name][0] for name in ("bead_wf_na085", "beads_wf_field")}
    for name, spacing in (spacings | {"bead_wf_deep_range": (0.1, 0.097, 0.097)}).items():
        stack = nsd.Image(tifffile.imread(DATA / f"{name}.tif"), "ZYX", spacing)
        *_, whole = calibration_steps([stack], CalibrationSettings(model="sg"))
        patches, fits = whole.evidence.patches, {}
        near = 0.6 * whole.box[0]
        is_far = np.abs(patches.middles[0]) * spacing[0] > near / 2 + spacing[0]
        for model in ("pupil", "gm"):
            settings = CalibrationSettings(model=model, box_z_um=near)
            *_, fits[model] = calibration_steps([stack], settings)
        fits["gm without its far light"] = replace(fits["gm"], cone=None)
        misfits = {model: _misfit(fit, patches, is_far) for model, fit in fits.items()}
        print(f"{name}, beyond {near / 2:.1f} um:", *(f"{m} {v:.2f};" for m, v in misfits.items()))


def _misfit(fit, patches, planes):
    final = fit.final
    light = final.light
    if fit.model == "pupil" or fit.cone:  # tabulated again, out to the planes that it never saw
        lens = fit.cone.lens if fit.cone else final
        table = LensGrid(patches.field, patches.edges).table(lens.light.lens, lens.diameter)
        wider = replace(lens, light=table)
        light = replace(fit.cone, lens=wider).continued(fit.chosen).light if fit.cone else table
    lit = patches.lit_by(light, final.placement)
    terms = deviances(lit.photons, lit.expected(light, final.placement))[:, planes]
    return 2 * terms.sum() / np.count_nonzero(lit.seen[:, planes])


def _large_field(path):
    """100 widefield beads in 70 x 1024 x 1024 voxels, and their PSF."""
    scope = replace(microscope.WIDEFIELD, **microscope.FLAWED)
    psf, rng = microscope.psf_at(scope, 0), np.random.default_rng(0)
    light = np.zeros((70, 1024 + 190, 1024 + 190), np.float32)
    for place in np.ndindex(10, 10):
        z, (y, x) = rng.integers(4, 10), 60 + 100 * np.array(place) + rng.integers(-25, 26, 2)
        light[:, y : y + 191, x : x + 191] += rng.uniform(0.7, 1) * psf[z : z + 70]
    planes = (rng.poisson(p[95:-95, 95:-95] * (3000 / psf.max()) + 20) for p in light)
    np.save(path, np.stack([np.rint(2.2 * plane + 100).astype(np.uint16) for plane in planes]))
    return psf


def _calibrate_large(path, model):
    stack = np.load(path)
    with PeakMemory() as peak:
        started = time.process_time()
        fit = nsd.calibrate(stack, model, spacing=microscope.WIDEFIELD.spacing)
        return time.process_time() - started, peak.bytes + stack.nbytes, len(fit.beads)


def speed():
    """Calibrating a large field, against 20 SGP iterations on it. Both are in processor time."""
    spacing = microscope.WIDEFIELD.spacing
    with tempfile.TemporaryDirectory() as folder:
        psf = _large_field(path := Path(folder) / "beads.npy")
        fits = {model: in_fresh_process(_calibrate_large, path, model) for model in ("gm", "pupil")}
        stack = np.load(path)
    for model, (seconds, memory, beads) in fits.items():
        print(f"{model}: {beads} beads, {seconds:.0f} s, {memory / 1e9:.2f} GB", flush=True)
    deque(nsd.iterate(stack[:, :64, :64], psf, spacing=spacing, method="sgp", iterations=2), 0)
    started = time.process_time()
    nsd.deconvolve(stack, psf, spacing=spacing, method="sgp", iterations=20)
    restoring = time.process_time() - started
    ratios = ", ".join(f"{model} {fit[0] / restoring:.2f}" for model, fit in fits.items())
    print(f"20 SGP iterations: {restoring:.0f} s; ratios {ratios} (at most 1, within 3 GB)")


def fresh_deviance(kernel, fresh):
    """Of a kernel on another noise draw, with its photons and background fitted there."""
    photons = fresh.image.ravel().astype(float)
    columns = np.stack([kernel.ravel(), np.ones(kernel.size)])
    amounts = np.array([1e5, 3.0])
    for _ in range(5):
        mean = amounts @ columns
        amounts += np.linalg.solve((columns / mean) @ columns.T, columns @ (photons / mean - 1))
        amounts = amounts.clip(0.1)
    return scenes.deviance(photons, amounts @ columns)


def models():
    """The share of the deviance between the single Gaussian and the truth that each removes."""
    for seed in range(3):
        bead, fresh = scenes.bead(seed), scenes.bead(seed + 100)

        def fit(model, bead=bead, **options):
            return nsd.calibrate(bead.image, model, spacing=bead.spacing, **LENS, **options)

        def misfit(psf, fresh=fresh):
            if isinstance(psf, GaussianMixture):  # the paper's mixtures have no far light
                psf = psf.replace(far=None)
            return fresh_deviance(psf.sample(fresh.image.shape, fresh.spacing), fresh)

        mixture = fit("gm", max_kernels=27)
        worst, best = misfit(mixture.gaussian), scenes.deviance(fresh.image, fresh.truth + 3)
        print(f"seed {seed}: sg {mixture.gaussian}\n  theory {mixture.theoretical}")
        curves = {"gm": [point for point in mixture.curve if point.kernels in (4, 8, 16, 27)]}
        if seed == 0:
            curves["gm-grid"] = fit("gm-grid").curve
            curves["gm-grid, shrink 6"] = fit("gm-grid", shrink=6).curve
            curves |= {name: fit(name).curve for name in ("born-wolf", "gibson-lanni", "measured")}
        for name, curve in curves.items():
            shares = [(p.kernels, (worst - misfit(p.psf)) / (worst - best)) for p in curve]
            print(f"  {name}:", ", ".join(f"{size}: {share:.1%}" for size, share in shares))


def cramer_rao(shift, photons):
    """The least variance of z, y and x for a scenes.bead, by differences of its own PSF."""
    truth = scenes.bead(0, shift, photons).truth
    slopes = [
        (scenes.bead(0, shift + step, photons).truth - scenes.bead(0, shift - step, photons).truth)
        / 0.004
        for step in 0.002 * np.eye(3)
    ]
    rows = np.stack([*slopes, truth, np.ones_like(truth)]).reshape(5, -1)
    return np.diag(np.linalg.inv((rows / (truth.ravel() + 3)) @ rows.T))[:3]


def localisation(count=50, photons=40_000):
    """Errors under each model, calibrated on one other bead, at random sub-voxel positions."""
    bead = scenes.bead()
    spacing = np.array(bead.spacing)
    psfs = {"true": nsd.BornWolf(**LENS), "theoretical": paraxial_gaussian(**LENS)}
    for name in ("gm", "gm-grid", "sg", "born-wolf", "measured"):
        options = {"max_kernels": 27} if name == "gm" else {}
        psfs[name] = nsd.calibrate(bead.image, name, spacing=spacing, **LENS, **options).psf
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, (count, 3)) * spacing
    frames = np.stack([scenes.bead(1 + n, shift, photons).image for n, shift in enumerate(shifts)])
    truth = np.array(frames.shape[1:]) // 2 * spacing + shifts
    bound = np.mean([cramer_rao(shift, photons) for shift in shifts[:2]], axis=0)
    print(f"{count} beads of {photons} photons")
    print(f"Cramer-Rao bound z, y, x: {np.round(1000 * bound**0.5, 2)} nm")
    true_peak = psfs["true"].sample(frames.shape[1:], spacing).max()
    for name, psf in psfs.items():
        # Under so wide a Gaussian, the search spends seconds on false sources in each frame.
        found = nsd.localize(
            frames[:5] if name == "sg" else frames, psf, spacing=spacing, axes="TZYX"
        )
        seen, brightest = np.unique(found.frames, return_index=True)
        errors = found.positions[brightest] - truth[seen]
        squares = np.mean(errors**2, axis=0)
        light = found.intensities[brightest] / photons
        # The paper scales each model to its central peak, which forgives missing haze.
        peak = light * psf.sample(frames.shape[1:], spacing).max() / true_peak
        print(
            f"{name:12} {np.round(1000 * squares**0.5, 1)} nm, "
            f"{np.sqrt(squares.sum() / bound.sum()):.2f} x the bound "
            f"{np.round(np.sqrt(squares / bound), 2)}; "
            f"total {np.sqrt(np.mean((light - 1) ** 2)):.1%}, "
            f"peak {np.sqrt(np.mean((peak - 1) ** 2)):.1%}; "
            f"error / standard error {np.std(errors / found.position_errors[brightest]):.2f}; "
            f"{len(found)} sources"
        )


def real():
    """The real stacks, with nothing given but the voxel size."""
    for name, (spacing, listed) in REAL.items():
        stack = tifffile.imread(DATA / f"{name}.tif")
        fit = nsd.calibrate(stack, spacing=spacing)
        found = nsd.localize(stack, fit.psf, spacing=spacing).intensities
        bright = np.count_nonzero(found > 0.02 * found.max())
        off = ", ".join(f"{ratio - 1:+.0%}" for ratio in np.divide(fit.fwhm, listed))
        print(
            f"{name}: {len(fit.beads)} beads used, {len(fit.rejected)} left out, "
            f"{len(fit.psf.weights)} kernels, FWHM {np.round(fit.fwhm, 3)} ({off}); "
            f"localize finds {bright} bright and {len(found) - bright} faint sources"
        )
        peak = fwhm_of(nsd.calibrate(stack, "sg-peak", spacing=spacing).psf, fit.fwhm)
        off = ", ".join(f"{ratio - 1:+.0%}" for ratio in np.divide(peak, PEAKS[name]))
        print(f"  sg-peak: {np.round(peak, 3)} ({off})")


PARTS = (speed, restoring, other_lenses, medium, aberrations, left_out, real, models, localisation)

if __name__ == "__main__":
    warnings.simplefilter("ignore", nsd.InputWarning)
    for part in sys.argv[1:] or ["speed"]:
        {f.__name__: f for f in PARTS}[part]()
