"""What a calibration gives back. Lengths are micrometres, in (z,) y, x order."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from napari_sparse_deconv.calibration.average import Average, average_beads
from napari_sparse_deconv.calibration.candidate import Candidate
from napari_sparse_deconv.calibration.finding import USED
from napari_sparse_deconv.calibration.patches import BeadField
from napari_sparse_deconv.calibration.settings import CalibrationSettings
from napari_sparse_deconv.image.camera import Camera
from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image, Spacing
from napari_sparse_deconv.psf.diffraction import DiffractionModel
from napari_sparse_deconv.psf.gaussian import Gaussian
from napari_sparse_deconv.psf.model import PsfModel
from napari_sparse_deconv.psf.profiles import fwhm_of


@dataclass(frozen=True)
class Bead:
    """A bead's position, from the centre of voxel 0 of its stack."""

    position: Spacing
    stack: int = 0
    intensity: float | None = None  # fitted counts in its box; None if it was left out
    reason: str = USED  # why it was left out; empty if it was used


@dataclass(frozen=True, eq=False)
class Calibration:
    """One channel's PSF, and the evidence for it.

    Attributes
    ----------
    curve
        The fits that were tried, each with `.psf`, `.kernels` and `.deviance`.
    lens
        The PSF that theory gives for the stated optics; None if they are not all known.
    """

    settings: CalibrationSettings = field(repr=False)
    chosen: Candidate
    curve: tuple[Candidate, ...] = field(repr=False)
    single: Candidate = field(repr=False)
    lens: DiffractionModel | None = field(repr=False)
    bins: int = field(repr=False)  # over which each deviance is summed
    _field: BeadField = field(repr=False)

    @property
    def model(self) -> str:
        return self.settings.model

    @property
    def activity(self) -> str:
        """How far the fit had got, for a progress line."""
        latest = self.curve[-1]
        size = f"{latest.kernels} kernels, " * self.model.startswith("gm")
        return (
            f"Fitting {len(self._field.spots.used)} beads: {size}misfit {self.misfit(latest):.2f}"
        )

    def misfit(self, candidate: Candidate) -> float:
        """Twice the deviance in each bin, which is 1 where only noise is left."""
        return 2 * candidate.deviance / self.bins

    @property
    def psf(self) -> PsfModel:
        return self.chosen.psf

    @property
    def beads(self) -> list[Bead]:
        """Those that the PSF was fitted to."""
        return [bead for bead in self._all_beads if bead.reason == USED]

    @property
    def rejected(self) -> list[Bead]:
        """Those left out, each with its `reason`."""
        return [bead for bead in self._all_beads if bead.reason != USED]

    @cached_property
    def fwhm(self) -> Spacing:
        """Of the PSF's profiles through its peak."""
        return self.fwhm_of(self.psf)

    @property
    def gaussian(self) -> Gaussian:
        """The single Gaussian that fits the same beads best."""
        assert isinstance(self.single.psf, Gaussian)
        return self.single.psf

    @property
    def theoretical(self) -> Gaussian | None:
        """The Gaussian that stands for a perfect widefield lens with the stated optics."""
        lens = self.lens
        return lens and Gaussian.from_optics(lens.na, lens.wavelength_nm, lens.immersion_index)

    @property
    def box(self) -> Spacing:
        """The size of the region around each bead."""
        return self._field.micrometres(np.array([np.ptp(edge) for edge in self._field.edges]))

    @property
    def spacing(self) -> Spacing:
        return self._field.voxel

    @property
    def camera(self) -> Camera:
        """That of the first stack, given or estimated."""
        return self._field.exposures[0].camera

    @cached_property
    def average(self) -> Average:
        """The mean bead, the model of it and their deviance."""
        return average_beads(self._field, self.chosen)

    def fwhm_of(self, psf: PsfModel) -> Spacing:
        return fwhm_of(psf, self._field.micrometres(self._field.spots.fwhm))

    def select(self, index: int) -> "Calibration":
        """The same calibration with another point of `curve` as its PSF."""
        return replace(self, chosen=self.curve[index])

    def selection_maps(self) -> list[Array]:
        """For each of gm-grid's kernel sizes, the share of the fits with one on each voxel."""
        shape = [len(edge) - 1 for edge in self._field.edges]
        first = np.array([edge[0] + 0.5 for edge in self._field.edges], int)
        maps = [np.zeros(shape) for _ in self.chosen.selected]
        for candidate in self.curve:
            for shares, voxels in zip(maps, candidate.selected, strict=True):
                shares[tuple((voxels - first).T)] += 1 / len(self.curve)
        return maps

    def as_image(self) -> Image:
        """The PSF on the beads' voxels, for other tools."""
        return _sampled([self])

    @cached_property
    def _all_beads(self) -> list[Bead]:
        spots, placement = self._field.spots, self.chosen.placement
        edges = [edge[np.newaxis, [0, -1]] for edge in self._field.edges]
        in_box = float(self.chosen.light(edges).sum())
        beads = []
        for at, (stack, reason) in enumerate(zip(spots.stacks, spots.reasons, strict=True)):
            if reason == USED:
                position = placement.positions[at] + self.chosen.centre
                gain = self._field.exposures[stack].camera.gain
                counts = float(placement.photons[at] * in_box * gain)
            else:
                position, counts = spots.positions[at], None
            beads.append(Bead(self._field.micrometres(position), int(stack), counts, str(reason)))
        return beads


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
    spacing = channels[0].spacing
    halves = [[np.abs(edge).max() for edge in channel._field.edges] for channel in channels]
    shape = np.rint(2 * np.max(halves, axis=0)).astype(int)[-len(spacing) :].tolist()
    values: Array = np.stack([channel.psf.sample(shape, spacing) for channel in channels])
    axes = SPATIAL_AXES[-len(spacing) :]
    sides = dict(zip(axes, spacing, strict=True))
    return Image(values, "C" + axes, sides) if len(values) > 1 else Image(values[0], axes, sides)
