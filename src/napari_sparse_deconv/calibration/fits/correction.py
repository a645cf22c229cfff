"""A lens's free-form correction, by maximum likelihood on all the beads."""

import numpy as np
from scipy import optimize

from napari_sparse_deconv.calibration.beads.patches import Patches, Placement
from napari_sparse_deconv.calibration.fits.lens_table import LensTable
from napari_sparse_deconv.calibration.scoring import deviance
from napari_sparse_deconv.image.blocks import along_axes
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.psf.optical.correction import Correction, halo, tabulated
from napari_sparse_deconv.refinement.free_form import SmoothField

_REACH = np.array([10, 20, 20])  # half widths. Farther light is too faint to correct
_SAMPLES = 1.5  # for each half width
_FADE = 0.3  # of the reach, over which the factor goes to 1
_ITERATIONS = 120


def fit_correction(patches: Patches, table: LensTable, placement: Placement) -> Correction:
    """With the prior of a fit to a specimen, which beads outweigh wherever they are bright."""
    halves = np.array(patches.field.micrometres(patches.field.spots.fwhm)) / 2
    places, areas = table.grid.cells()
    counts = (np.minimum(_REACH, [at[-1] for at in places] / halves) * _SAMPLES).astype(int)
    centres = [
        np.arange(-n, n + 1) * half / _SAMPLES for n, half in zip(counts, halves, strict=True)
    ]
    field, reaches = SmoothField(centres, tuple(halves)), [at[-1] for at in centres]
    z, y, x = np.ix_(*((at / at[-1]) ** 2 for at in centres))
    window = np.clip((1 - np.sqrt(np.maximum(z, y + x))) / _FADE, 0, 1).astype(np.float32)
    onto = [
        np.transpose([np.interp(at, own, unit, 0, 0) for unit in np.eye(len(own))])
        for at, own in zip(places, centres, strict=True)
    ]
    base = table.values + (table.values / areas).max() * areas * halo(
        places, tuple(halves), reaches
    )
    matrices = table.grid.matrices(patches.edges_from(placement))
    brightness, backdrop = patches.brightness(placement), patches.backdrop(placement)

    def objective(scaled: Array) -> tuple[float, Array]:
        amounts = scaled * scales
        values = (base * np.exp(along_axes(onto, window * field(amounts)).clip(-6, 6))).astype("f4")
        light = np.stack([along_axes(each, values) for each in zip(*matrices, strict=True)])
        expected = patches.recorded(brightness * light.clip(0) + backdrop)
        slopes = back(brightness * patches.seen * (1 - patches.photons / expected)) * values
        gradient = field.adjoint(window * along_axes([m.T for m in onto], slopes)) + amounts
        return deviance(patches.photons, expected) + amounts @ amounts / 2, gradient * scales

    def back(beads: Array) -> Array:
        pairs = zip(beads, *matrices, strict=True)
        return np.sum([along_axes([m.T for m in each], own) for own, *each in pairs], axis=0)

    # Each amount is held about as firmly as there are photons under its bump.
    photons = along_axes([m.T for m in onto], back(brightness * patches.seen) * base)
    scales = (1 + field.deviations * field.adjoint(photons.clip(0))) ** -0.5
    options = {"maxiter": _ITERATIONS}
    best = optimize.minimize(
        objective, np.zeros(field.size), jac=True, method="L-BFGS-B", options=options
    )
    return tabulated(window * field(best.x * scales), centres, np.zeros(3), tuple(halves))
