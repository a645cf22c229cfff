"""The doubts that a finished fit raises."""

from collections.abc import Iterator

import numpy as np

from napari_sparse_deconv.calibration.channel_fit import ChannelFit
from napari_sparse_deconv.calibration.fits.candidate import Candidate
from napari_sparse_deconv.calibration.quality.artefacts import are_hollow, row_shift
from napari_sparse_deconv.image.doubts import Doubt
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.psf.optical.model import OpticalModel

_POOR = 15  # times the noise. Good, bright real beads reach 10
_WORSE, _FAR_WORSE = 1.2, 2.0  # times the deviance of a mixture of a dozen Gaussians
_MISPLACED = 0.2  # of the light
_COARSE = 1.6  # voxels across a bead
_SEEN_SHIFT = 0.12  # of the FWHM along x: a smaller shift between rows widens it by under 1%
_TILTED = 1.15  # the length along the spot over that along z
_TOO_WIDE = 2.0  # times a perfect lens's width
_UNSURE = 0.05  # standard error of the FWHM, as a share of it
_RESCALED = 1.15  # along z. A smaller factor may only make up for an error in the NA


def doubts_about(fit: ChannelFit) -> Iterator[Doubt]:
    yield from _of_beads(fit)
    yield from _of_widths(fit)
    scale = (fit.psf.z_scale if isinstance(fit.psf, OpticalModel) else None) or 1.0
    if max(scale, 1 / scale) > _RESCALED:
        yield Doubt(
            f"The z step may be wrong: the beads defocus as if it were {scale:.2f} times the "
            "stated one. The PSF allows for that, but distances along z, and the FWHM along z, are "
            "in the stated steps. Check the z step, the NA and the immersion.",
            "z-scale",
        )
    if (misfit := min(fit.misfit(fit.final), fit.misfit(fit.evidence.survey))) > _POOR:
        yield Doubt(
            f"The fit misses the beads by {misfit:.0f} times their noise. Check that they are "
            "single, small and alike, that the stage did not drift, and that the background is "
            "even. Compare the averaged bead with the model, or calibrate a part of the field.",
            "poor-fit",
        )
    if weak := weakness(fit):
        yield weak


def weakness(fit: ChannelFit) -> Doubt | None:
    """Why images would be restored badly with this fit, though a better one can be had."""
    survey = fit.evidence.survey
    worse = fit.final.deviance / max(survey.deviance, fit.evidence.patches.size / 2)
    misplaced = float(np.abs(_shares(fit, fit.final) - _shares(fit, survey)).sum()) / 2
    if worse < _FAR_WORSE and (worse < _WORSE or misplaced < _MISPLACED):
        return None
    if fit.model.startswith("sg") and fit.evidence.is_hazy:
        fault = "One Gaussian cannot hold both the peak and the haze of a widefield PSF"
    else:
        fault = f"This model puts {misplaced:.0%} of the beads' light in the wrong place"
    remedy = "Allow more kernels" if fit.model == "gm" else 'Use the Gaussian mixture ("gm")'
    return Doubt(f"{fault}, so it will restore images badly. {remedy}.", "weak-model")


def _shares(fit: ChannelFit, candidate: Candidate) -> Array:
    patches = fit.evidence.patches
    light = candidate.light([edge[:1] for edge in patches.edges_from(candidate.placement)])
    return np.asarray(light / light.sum())


def _of_beads(fit: ChannelFit) -> Iterator[Doubt]:
    field = fit.evidence.field
    widths = field.spots.fwhm[-field.ndim :]
    if widths.min() < _COARSE:
        yield Doubt(
            f"The beads are only {widths.min():.1f} voxels wide along "
            f"{'zyx'[-field.ndim :][widths.argmin()]}, so the PSF's shape there is uncertain. "
            "Finer voxels would settle it.",
            "undersampled",
        )
    if are_hollow(field):
        yield Doubt(
            "The beads look like rings, so this is the shape of a bead and not the PSF. Check "
            "that they are solid, in focus, and 0.2 µm or smaller.",
            "hollow-beads",
        )
    if (shift := row_shift(field)) > max(_SEEN_SHIFT * widths[-1], 0.5):
        yield Doubt(
            f"Every other row is shifted by about {shift:.1f} pixels, which widens the PSF. "
            "Check the phase of the bidirectional scan, or scan in one direction.",
            "shifted-rows",
        )


def _of_widths(fit: ChannelFit) -> Iterator[Doubt]:
    widths = fit.evidence.widths
    fwhm = widths.median
    if (axis := widths.long_axis) and widths.foreshortening > _TILTED:
        yield Doubt(
            f"The PSF is tilted by {axis[0]:.0f}° from z. It is {1000 * axis[1]:.0f} nm long, more "
            "than its FWHM along z shows. Check for stage drift, a tilted coverslip, or a stack "
            "that needs deskewing.",
            "tilted",
        )
    if (ideal := fit.evidence.ideal_fwhm) and (ratio := min(fwhm[-2:] / ideal[-2:])) > _TOO_WIDE:
        yield Doubt(
            f"The beads are {ratio:.1f} times as wide as this lens should draw a point. Check "
            "their diameter, the voxel size and the NA.",
            "wide-beads",
        )
    if (error := widths.standard_error.max()) > _UNSURE:
        yield Doubt(
            f"The beads are dim or unlike each other, so the PSF's width is uncertain by "
            f"{error:.0%}. Image more beads, or brighter ones.",
            "unsure-width",
        )
