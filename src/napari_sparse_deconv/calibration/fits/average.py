"""The beads brought onto one centre and averaged, and `measured`, the PSF made of that."""

from dataclasses import dataclass

import numpy as np

from napari_sparse_deconv.calibration.beads.patches import (
    BeadField,
    Patches,
    Placement,
)
from napari_sparse_deconv.calibration.fits.candidate import Candidate
from napari_sparse_deconv.calibration.fits.table import PsfTable, widened
from napari_sparse_deconv.calibration.scoring import deviances
from napari_sparse_deconv.image.blocks import along_axes
from napari_sparse_deconv.image.image import SPATIAL_AXES, Array
from napari_sparse_deconv.psf.cleaning import without_noise_floor
from napari_sparse_deconv.psf.measured import Measured

_SHARPENING_STEPS = 12  # enough to undo a bead's size, too few to raise the noise
_SMOOTHING_WIDTHS = (1, 3, 7, 15, 31)  # the background is known well, so faint haze can be kept


@dataclass(frozen=True)
class Average:
    """The mean bead beside a model, as (z, y, x) photons above the background."""

    data: Array
    model: Array
    deviance: Array  # the mean over the beads in each voxel; 1/2 is noise
    background: float  # photons in a voxel of one bead's box
    centre: tuple[int, ...]  # the voxel on which the beads are centred


def average_beads(field: BeadField, fit: Candidate) -> Average:
    """Only the residuals are interpolated, so the model bears the sharp peak and fills any gaps."""
    shape = [len(edge) - 1 for edge in field.edges]
    residual, weight, misfit, counted = np.zeros((4, *shape), np.float32)
    grid, backgrounds = PsfTable(residual, np.ones(3)), []
    for bead in field.spots.used:
        patch = Patches(field, field.edges, np.array([bead]))
        patch.update_haze(fit.light, fit.placement)
        expected = patch.expected(fit.light, fit.placement)
        offsets = fit.placement.positions[bead] + fit.centre - patch.anchors[0]
        moves = [
            grid.matrices(np.arange(size + 1) - size // 2 - 0.5 + offsets[axis], axis)
            for axis, size in enumerate(shape)
        ]
        residual += along_axes(moves, (patch.photons + patch.below_zero - expected)[0])
        weight += along_axes(moves, patch.seen[0]) * float(fit.placement.photons[bead])
        misfit += deviances(patch.photons, expected)[0]
        counted += patch.seen[0]
        backgrounds.append(patch.backdrop(fit.placement).mean())
    photons = float(fit.placement.photons[field.spots.used].mean())
    centred = [(edge + at)[np.newaxis] for edge, at in zip(field.edges, fit.centre, strict=True)]
    model = photons * fit.light(centred)[0]
    return Average(
        data=model + photons * residual / weight.clip(photons / 2),
        model=model,
        deviance=misfit / counted.clip(1),
        background=float(np.mean(backgrounds)),
        centre=tuple(round(-0.5 - edge[0]) for edge in field.edges),
    )


def fit_measured(patches: Patches, survey: Candidate, average: Average) -> Candidate:
    field = patches.field
    values = average.data / average.data.max()
    if values.min() < 0:  # light that is too faint to stand out is left to the mixture
        values = without_noise_floor(values, _SMOOTHING_WIDTHS)
        values = np.where(values > 0, values, average.model / average.data.max())
    sides = [(at, size - 1 - at) for at, size in zip(average.centre, values.shape, strict=True)]
    values = np.pad(values, [(max(side) - side[0], max(side) - side[1]) for side in sides])
    share = (
        float(values.sum()) * average.data.max() / survey.placement.photons[patches.beads].mean()
    )
    values /= values.sum()
    psf = Measured(
        values=_without_bead(values, field.bead_variance),
        spacing=dict(zip(SPATIAL_AXES[-field.ndim :], field.voxel, strict=True)),
    )
    light, own = PsfTable(values, np.ones(3)), survey.placement
    placement = Placement(own.positions + survey.centre, own.photons * share, own.backgrounds)
    placement = patches.placed(light, placement)
    return Candidate(psf, 0, patches.deviance(light, placement), light, placement)


def _without_bead(values: Array, variance: Array) -> Array:
    """Richardson-Lucy steps, which converge at once for a blur so much narrower than the PSF."""
    sharp = values
    for _ in range(_SHARPENING_STEPS if variance.any() else 0):
        sharp = sharp * widened(values / widened(sharp, variance).clip(1e-20), variance)
    return sharp
