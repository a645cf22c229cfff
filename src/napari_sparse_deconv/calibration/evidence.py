"""What one channel's beads show, whichever model is then fitted to them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from napari_sparse_deconv.calibration.beads.patches import BeadField, Patches
from napari_sparse_deconv.calibration.fits.average import Average, average_beads
from napari_sparse_deconv.calibration.fits.candidate import Candidate
from napari_sparse_deconv.calibration.fits.cone import is_hazy
from napari_sparse_deconv.calibration.fits.parametric import fit_gaussian
from napari_sparse_deconv.calibration.quality.widths import Widths
from napari_sparse_deconv.image.image import Spacing
from napari_sparse_deconv.psf.kernel import KINDS
from napari_sparse_deconv.psf.model import PsfModel
from napari_sparse_deconv.psf.optical.confocal import Confocal
from napari_sparse_deconv.psf.optical.lens import ideal
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.psf.optical.widefield import Widefield
from napari_sparse_deconv.psf.profiles import fwhm_of


@dataclass(frozen=True, eq=False, repr=False)
class BeadEvidence:
    """`survey` is a small mixture, which tells the beads from each other and the background.

    `optics` is what the files and the user have stated, under the names of the settings.
    """

    patches: Patches
    survey: Candidate
    optics: dict[str, Any]
    files: tuple[str, ...]

    @property
    def field(self) -> BeadField:
        return self.patches.field

    @cached_property
    def is_hazy(self) -> bool | None:
        """None if there are too few planes to tell."""
        return is_hazy(self.patches, self.survey)

    @cached_property
    def microscope(self) -> type[OpticalModel]:
        """The kind that was stated, or else the one that the beads' haze suggests."""
        return KINDS.get(self.optics["modality"], Confocal if self.is_hazy is False else Widefield)

    @cached_property
    def ideal(self) -> OpticalModel | None:
        """A perfect lens with the stated optics, if those are known."""
        if not {"na", "wavelength_nm", "immersion_index"} <= self.optics.keys():
            return None
        names = self.optics.keys() & self.microscope.model_fields.keys() - {"model"}
        return ideal(self.microscope(**{name: self.optics[name] for name in names}))

    @cached_property
    def ideal_fwhm(self) -> Spacing | None:
        return self.fwhm_of(self.ideal) if self.ideal else None

    @cached_property
    def single(self) -> Candidate:
        """The one Gaussian that fits the whole boxes best."""
        return fit_gaussian(self.patches, self.survey)

    @cached_property
    def average(self) -> Average:
        return average_beads(self.field, self.survey)

    @cached_property
    def widths(self) -> Widths:
        return Widths.of(self.field, self.survey.placement, self.survey.centre)

    def fwhm_of(self, psf: PsfModel) -> Spacing:
        return fwhm_of(psf, self.field.micrometres(self.field.spots.fwhm))
