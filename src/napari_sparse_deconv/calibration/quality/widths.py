"""Each bead's own width, and what they show together. Lengths are micrometres."""

import math
from dataclasses import dataclass

import numpy as np

from napari_sparse_deconv.calibration.beads.patches import BeadField, Placement
from napari_sparse_deconv.calibration.fits.peak import (
    VOXEL_VARIANCE,
    fit_peak,
    narrowed,
    through_peak,
)
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.psf.gaussian import FWHM_PER_SIGMA

_ELONGATED = 1.3  # length over width: a rounder spot has no direction to speak of
# Of the FWHM. A lens's profile is not quite Gaussian, and no number of beads averages that away.
_METHOD_ERROR = 0.025


@dataclass(frozen=True)
class Widths:
    """A row for each used bead, without the blur of the voxels and of the beads' diameter."""

    fwhm: Array  # of the lines through its peak, along (z,) y, x
    covariances: Array
    noise: Array  # the standard error of each FWHM, as a share of it

    @classmethod
    def of(cls, field: BeadField, placement: Placement, centre: Array) -> "Widths":
        fwhm, covariances, noise = [], [], []
        # A pixel gathers light over its area, but the stage stands still for each plane.
        blur = (field.bead_variance + VOXEL_VARIANCE * np.array([1e-6, 1, 1]))[-field.ndim :]
        for bead in field.spots.used:
            stack, at = field.spots.stacks[bead], placement.positions[bead] + centre
            exposure, drift = field.exposures[stack], field.drifts[stack]
            floor = placement.backgrounds[bead, 0] + np.interp(at[0], range(len(drift)), drift)
            peak = fit_peak(exposure.photons, exposure.valid, at, field.spots.fwhm, float(floor))
            covariances.append(narrowed(peak.covariance, blur) * np.outer(field.voxel, field.voxel))
            sigmas = through_peak(narrowed(np.diag(peak.profiles**2), blur))
            fwhm.append(FWHM_PER_SIGMA * sigmas * field.voxel)
            noise.append(peak.errors)
        return cls(np.array(fwhm), np.array(covariances), np.array(noise))

    @property
    def median(self) -> Array:
        """The measured FWHM, which depends on no model of the PSF."""
        return np.asarray(np.median(self.fwhm, axis=0))

    @property
    def error(self) -> Array:
        """The standard uncertainty of `median`: that of the beads, and that of the method."""
        return np.asarray(self.median * np.hypot(self.standard_error, _METHOD_ERROR))

    @property
    def standard_error(self) -> Array:
        """Of their common FWHM, as a share of it: from their noise, or their scatter if more."""
        count = len(self.noise)
        scatter = np.log(self.fwhm).var(axis=0, ddof=1) if count > 1 else 0
        return np.asarray(np.sqrt(np.maximum(np.mean(self.noise**2, axis=0), scatter) / count))

    @property
    def foreshortening(self) -> float:
        """How many times longer a tilted spot is than the line along z through it."""
        axis, usual = self.long_axis, np.median(self.covariances, axis=0)
        return axis[1] / (FWHM_PER_SIGMA * float(through_peak(usual)[0])) if axis else 1.0

    @property
    def long_axis(self) -> tuple[float, float] | None:
        """Its angle from z in degrees, and the FWHM along it. None for a plane or a round spot."""
        variances, directions = np.linalg.eigh(np.median(self.covariances, axis=0))
        if len(variances) < 3 or variances[2] < _ELONGATED**2 * variances[1]:
            return None
        angle = math.degrees(math.acos(min(abs(directions[0, 2]), 1)))
        return angle, FWHM_PER_SIGMA * math.sqrt(variances[2])
