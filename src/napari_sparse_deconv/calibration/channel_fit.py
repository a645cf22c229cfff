"""One channel's fit, with the evidence that plots and layers show. Lengths are micrometres."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_sparse_deconv.calibration.beads.finding import USED
from napari_sparse_deconv.calibration.beads.patches import BeadField
from napari_sparse_deconv.calibration.density import Projection, projections
from napari_sparse_deconv.calibration.evidence import BeadEvidence
from napari_sparse_deconv.calibration.fits.average import Average, average_beads
from napari_sparse_deconv.calibration.fits.candidate import Candidate
from napari_sparse_deconv.calibration.fits.cone import Cone
from napari_sparse_deconv.calibration.results import Bead, Calibration, CurvePoint
from napari_sparse_deconv.calibration.settings import CalibrationSettings
from napari_sparse_deconv.calibration.shifts import MeasuredShift
from napari_sparse_deconv.image.camera import Camera
from napari_sparse_deconv.image.errors import counted
from napari_sparse_deconv.image.image import Array, Spacing
from napari_sparse_deconv.psf.gaussian import Gaussian, paraxial_gaussian
from napari_sparse_deconv.psf.model import PsfModel
from napari_sparse_deconv.psf.provenance import Provenance


@dataclass(frozen=True, eq=False, repr=False)
class ChannelFit:
    """A PSF among those that were tried, and the lens whose `cone` continues it."""

    settings: CalibrationSettings
    evidence: BeadEvidence
    chosen: Candidate
    curve: tuple[Candidate, ...]
    channel: int
    cone: Cone | None = None
    shift: MeasuredShift | None = None

    @property
    def _field(self) -> BeadField:
        return self.evidence.field

    @property
    def model(self) -> str:
        return self.settings.model

    @property
    def activity(self) -> str:
        """How far the fit had got, for a progress line."""
        latest = self.curve[-1]
        size = f"{counted(latest.kernels, 'kernel')}, " * self.model.startswith("gm")
        beads = counted(len(self._field.spots.used), "bead")
        return f"Fitting {beads}: {size}misfit {self.misfit(latest):.2f}"

    def misfit(self, candidate: Candidate) -> float:
        """Twice the deviance in each bin, which is 1 where only noise is left."""
        return 2 * candidate.deviance / self.evidence.patches.size

    @cached_property
    def final(self) -> Candidate:
        """The chosen fit with its far light."""
        return self.cone.continued(self.chosen) if self.cone else self.chosen

    @cached_property
    def psf(self) -> PsfModel:
        origin = Provenance(
            files=self.evidence.files,
            beads=len(self._field.spots.used),
            bead_diameter_um=self.settings.bead_diameter_um,
            model=self.model,
        )
        shift = self.shift.shift if self.shift else None
        return self.final.psf.replace(calibration=origin, chromatic_shift=shift)

    @property
    def fields(self) -> list[Spacing]:
        """For each stack, from its first pixel to its last along y and x."""
        shapes = (exposure.photons.shape[1:] for exposure in self._field.exposures)
        return [tuple((np.subtract(shape, 1) * self.spacing[-2:]).tolist()) for shape in shapes]

    @property
    def beads(self) -> list[Bead]:
        """Those that the PSF was fitted to."""
        return [bead for bead in self._all_beads if bead.reason == USED]

    @property
    def rejected(self) -> list[Bead]:
        """Those left out, each with its `reason`."""
        return [bead for bead in self._all_beads if bead.reason != USED]

    @property
    def fwhm(self) -> Spacing:
        """As measured on the beads, so the same for every model."""
        return tuple(self.evidence.widths.median.tolist())

    @property
    def fwhm_error(self) -> Spacing:
        return tuple(self.evidence.widths.error.tolist())

    @property
    def gaussian(self) -> Gaussian:
        """The single Gaussian that fits the same beads best."""
        assert isinstance(self.evidence.single.psf, Gaussian)
        return self.evidence.single.psf

    @property
    def theoretical(self) -> Gaussian | None:
        """The Gaussian that stands for a perfect widefield lens with the stated optics."""
        if (lens := self.evidence.ideal) is None:
            return None
        return paraxial_gaussian(lens.na, lens.wavelength_nm, lens.immersion_index)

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
        return average_beads(self._field, self.final)

    @cached_property
    def projections(self) -> list[list[Projection]]:
        """Those of the mean bead and of the model, with their highest density regions."""
        survey, own, used = self.evidence.survey, self.final.placement, self._field.spots.used
        apart = (
            np.median((survey.placement.positions - own.positions)[used], axis=0) + survey.centre
        )
        edges = [(edge + by)[np.newaxis] for edge, by in zip(self._field.edges, apart, strict=True)]
        beads, model = self.evidence.average, self.final.light(edges)[0]
        volumes = beads.data, own.photons[used].mean() * model
        return [projections(volume, beads.centre, self.spacing) for volume in volumes]

    def select(self, index: int) -> "ChannelFit":
        """The same fit with another point of `curve` as its PSF."""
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

    def result(self) -> Calibration:
        halves = [np.abs(edge).max() for edge in self._field.edges[-self._field.ndim :]]
        tilt, length = self.evidence.widths.long_axis or (None, None)
        return Calibration(
            psf=self.psf,
            beads=self.beads,
            rejected=self.rejected,
            fwhm=self.fwhm,
            gaussian=self.gaussian,
            theoretical=self.theoretical,
            curve=tuple(
                CurvePoint(
                    self.psf if fit is self.chosen else fit.psf, fit.kernels, self.misfit(fit)
                )
                for fit in self.curve
            ),
            box=self.box,
            fwhm_error=self.fwhm_error,
            ideal_fwhm=self.evidence.ideal_fwhm,
            tilt_degrees=tilt,
            length=length,
            channel=self.channel,
            _spacing=self.spacing,
            _shape=tuple(round(2 * half) for half in halves),
        )

    @cached_property
    def _all_beads(self) -> list[Bead]:
        spots, placement = self._field.spots, self.final.placement
        edges = [edge[np.newaxis] for edge in self.evidence.patches.edges]
        in_box = float(self.final.light(edges).sum())
        widths = dict(zip(spots.used, map(tuple, self.evidence.widths.fwhm.tolist()), strict=True))
        beads = []
        for at, (stack, reason) in enumerate(zip(spots.stacks, spots.reasons, strict=True)):
            if reason == USED:
                position = placement.positions[at] + self.chosen.centre
                gain = self._field.exposures[stack].camera.gain
                counts = float(placement.photons[at] * in_box * gain)
            else:
                position, counts = spots.positions[at], None
            place = self._field.micrometres(position)
            beads.append(Bead(place, int(stack), counts, str(reason), widths.get(at)))
        return beads
