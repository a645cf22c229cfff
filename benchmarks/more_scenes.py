"""Scenes beyond those of `scenes.py`: other specimens, light levels, voxels, cameras and optics."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

import scenes

SHAPE = (32, 160, 160)


def spots_in_cells(shape, spacing, rng):
    """Bright puncta inside faint cells."""
    cells = scenes.cells(shape, spacing, rng)
    spots = (rng.random(shape) < 4e-4) * (cells > 0.2) * rng.uniform(0.5, 1, shape)
    return cells + 400 * ndimage.gaussian_filter(spots, (0.7, 1, 1))


def confocal_psf(spacing, na=1.4, widening=1.0):
    spacing = tuple(side / widening for side in spacing)
    emission, laser = (scenes.diffraction_psf((21, 31, 31), spacing, w, na) for w in (0.52, 0.488))
    psf = ndimage.gaussian_filter(emission * laser, np.multiply((0.7, 0.8, 0.8), widening))
    return psf / psf.sum()


def widefield_psf(spacing, na=1.4, n=1.518, widening=1.0):
    spacing = tuple(side / widening for side in spacing)
    return scenes.diffraction_psf((47, 95, 95), spacing, na=na, n=n, spherical=0.2)


def make(name, seed=0, shape=SHAPE):
    """One of NAMES."""
    if name.startswith("plane"):
        _, specimen, peak = name.split("-")
        return scenes.plane(specimen, seed, float(peak))
    specimen, psf_of, spacing, peak, background, gain = _VOLUMES[name]
    scene = scenes.observe(specimen, psf_of(spacing), shape, spacing, peak, background, seed, gain)
    if name.endswith("wide-psf"):
        return replace(scene, psf=psf_of(spacing, widening=1.1).astype(np.float32))
    return scene


def _water(spacing):
    return widefield_psf(spacing, 1.1, 1.333)


_FINE, _USUAL, _COARSE = (0.15, 0.06, 0.06), (0.2, 0.08, 0.08), (0.35, 0.11, 0.11)
_VOLUMES = {
    "confocal-spots": (spots_in_cells, confocal_psf, _FINE, 150, 1, 2.2),
    "confocal-filaments-5-photons": (scenes.filaments, confocal_psf, _FINE, 5, 0.2, 12.0),
    "confocal-cells-5000-photons": (scenes.cells, confocal_psf, _FINE, 5000, 5, 0.45),
    "confocal-filaments-wide-psf": (scenes.filaments, confocal_psf, _FINE, 200, 1, 2.2),
    "widefield-spots": (spots_in_cells, widefield_psf, _USUAL, 1000, 20, 2.2),
    "widefield-filaments-water": (scenes.filaments, _water, _COARSE, 5000, 50, 0.45),
    "widefield-cells-100-photons": (scenes.cells, _water, _COARSE, 100, 5, 6.0),
    "widefield-cells-wide-psf": (scenes.cells, widefield_psf, _USUAL, 2000, 20, 2.2),
}
NAMES = (*_VOLUMES, "plane-filaments-300", "plane-cells-30")
