"""What a calibration gives back. Lengths are micrometres, in (z,) y, x order."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image, Shape, Spacing
from napari_sparse_deconv.psf.gaussian import Gaussian
from napari_sparse_deconv.psf.model import PsfModel


@dataclass(frozen=True)
class Bead:
    """A bead's position, from the centre of voxel 0 of its stack."""

    position: Spacing
    stack: int = 0
    intensity: float | None = None  # fitted counts in its box; None if it was left out
    reason: str = ""  # why it was left out; empty if it was used
    fwhm: Spacing | None = None  # of a Gaussian fitted to its top; None if it was left out


@dataclass(frozen=True)
class CurvePoint:
    """One of the fits that were tried."""

    psf: PsfModel
    kernels: int  # 0 for models that are not made of Gaussians
    misfit: float  # twice the deviance in each bin, which is 1 where only noise is left


@dataclass(frozen=True)
class Calibration:
    """One channel's PSF.

    Attributes
    ----------
    beads, rejected
        Those that the PSF was fitted to, and those left out, each with its `reason`.
    fwhm
        The median over the beads of their profiles through the peak, less the blur of their
        diameter and of the pixels. It is the same for every model.
    fwhm_error
        Its standard uncertainty, from the beads' noise, their differences and the method.
    ideal_fwhm
        That of a perfect lens with the stated optics; None if they are unknown.
    tilt_degrees, length
        The angle between the beads' long axis and z, and their FWHM along it. None if they have
        no long axis.
    channel
        Whose beads these are.
    gaussian
        The single Gaussian that fits the same beads best.
    theoretical
        The paraxial Gaussian of a widefield lens with the stated optics; None if they are unknown.
    curve
        Accuracy against the number of kernels. `psf` is one of these.
    box
        The size of the region around each bead.
    """

    psf: PsfModel
    beads: list[Bead] = field(repr=False)
    rejected: list[Bead] = field(repr=False)
    fwhm: Spacing
    gaussian: Gaussian = field(repr=False)
    theoretical: Gaussian | None = field(repr=False)
    curve: tuple[CurvePoint, ...] = field(repr=False)
    box: Spacing
    fwhm_error: Spacing = field(repr=False)
    ideal_fwhm: Spacing | None = field(repr=False)
    tilt_degrees: float | None = field(repr=False)
    length: float | None = field(repr=False)
    channel: int = field(repr=False)
    _spacing: Spacing = field(repr=False)
    _shape: Shape = field(repr=False)

    def as_image(self) -> Image:
        """The PSF on the beads' voxels, for other tools."""
        return _sampled([self])


@dataclass(frozen=True)
class ChannelCalibrations:
    """A calibration for each channel. Its properties are lists with an entry for each."""

    channels: tuple[Calibration, ...]

    @property
    def psf(self) -> list[PsfModel]:
        return [channel.psf for channel in self.channels]

    @property
    def beads(self) -> list[list[Bead]]:
        return [channel.beads for channel in self.channels]

    @property
    def rejected(self) -> list[list[Bead]]:
        return [channel.rejected for channel in self.channels]

    @property
    def fwhm(self) -> list[Spacing]:
        return [channel.fwhm for channel in self.channels]

    def as_image(self) -> Image:
        """The PSFs on the beads' voxels, for other tools."""
        return _sampled(self.channels)


def _sampled(channels: Sequence[Calibration]) -> Image:
    spacing = channels[0]._spacing
    shape = np.max([channel._shape for channel in channels], axis=0).tolist()
    values: Array = np.stack([channel.psf.sample(shape, spacing) for channel in channels])
    axes = SPATIAL_AXES[-len(spacing) :]
    sides = dict(zip(axes, spacing, strict=True))
    return Image(values, "C" + axes, sides) if len(values) > 1 else Image(values[0], axes, sides)
