"""Fields of Gaussian spots with known truth, made without the product's code."""

import numpy as np
from scipy import special

from napari_sparse_deconv.psf.profiles import fwhm_of

SPACING = (0.2, 0.1, 0.1)
SIGMAS = np.array([0.3, 0.13, 0.13])
FWHM = np.sqrt(8 * np.log(2)) * SIGMAS
CORNERS = [(10.2, 16.3, 15.6), (9.7, 15.8, 47.1), (10.4, 48.4, 16.2), (9.9, 47.5, 48.3)]


def light(positions, photons=20_000, shape=(21, 64, 64), sigmas=SIGMAS):
    """Spots at positions in voxels, integrated over each voxel."""
    total, ndim = np.zeros(shape), len(shape)
    widths = (np.asarray(sigmas) / SPACING)[-ndim:]
    for position, amount in zip(positions, np.broadcast_to(photons, len(positions)), strict=True):
        lines = [
            np.diff(special.ndtr((np.arange(size + 1) - 0.5 - at) / width))
            for size, at, width in zip(shape, position[-ndim:], widths, strict=True)
        ]
        total += amount * np.prod(np.broadcast_arrays(*np.ix_(*lines)), axis=0)
    return total


def counts(mean, seed=0, background=5):
    """Through a camera with a gain of 2 and an offset of 100."""
    rng = np.random.default_rng(seed)
    photons = rng.poisson(mean + background) + rng.normal(0, 1, mean.shape)
    return np.rint(2 * photons + 100).astype(np.uint16)


def psf_fwhm(fit):
    """Of the fitted model, whereas `fit.fwhm` is measured on the beads."""
    return fwhm_of(fit.psf, fit.fwhm)


def reason_at(fit, position):
    """Why the bead nearest to a position in voxels was left out; empty if it was used."""
    beads = [*fit.beads, *fit.rejected]
    distances = [np.linalg.norm(np.divide(bead.position, SPACING) - position) for bead in beads]
    assert min(distances) < 4
    return beads[np.argmin(distances)].reason
