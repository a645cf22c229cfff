"""What other packages may ask of a PSF model.

These are functions, and not members, since every member of a public class is promised to users.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeGuard, TypeVar

from napari_sparse_deconv.image.image import Array, Spacing
from napari_sparse_deconv.psf.optical.confocal import ScannedSpot
from napari_sparse_deconv.psf.optical.diffraction import DiffractionModel
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.psf.optical.pupil import Pupil
from napari_sparse_deconv.psf.optical.two_photon import TwoPhoton

Lens = TypeVar("Lens", bound=OpticalModel)


class Spot(NamedTuple):
    """The size of a lens's widest spot in micrometres, and the voxel side that shows its shape."""

    depth_of_focus: float
    airy_radius: float
    useful_side: float


def is_vectorial(psf: object) -> TypeGuard[OpticalModel]:
    """Whether aberrations and the medium have any effect on it."""
    return isinstance(psf, OpticalModel) and psf._is_vectorial


def integrated(psf: OpticalModel, centres: Sequence[Array], voxel: Spacing, rough: bool) -> Array:
    """The light in these voxels, up to one factor. `rough` will do for a derivative."""
    return psf._integrate(centres, voxel, rough)


def pupil_of(psf: OpticalModel) -> Pupil:
    """At the wavelength of the emitted light."""
    return psf._pupil(psf.wavelength_nm)


def spot_of(psf: OpticalModel) -> Spot:
    pupil = psf._pupil(psf._longest_nm)
    radius = 0.61 * pupil.wavelength / pupil.edge
    return Spot(pupil.depth_of_focus, radius, 1 / (2 * psf._band * psf._rough_band))


def nyquist_of(psf: DiffractionModel) -> tuple[float, float]:
    """Across and along z. Where the PSF is a product of two spots, their bands add."""
    axial, _, lateral = psf._nyquist_spacing()
    wider = 1.0
    if isinstance(psf, ScannedSpot):
        laser = psf.wavelength_nm / psf._laser_nm
        wider = laser + (laser if isinstance(psf, TwoPhoton) else 1)
    return lateral / wider, axial / wider


def ideal(psf: Lens) -> Lens:
    """The same microscope with a perfect lens and a matching medium."""
    unknown = OpticalModel.model_fields.keys() - DiffractionModel.model_fields.keys()
    return type(psf)(**{name: value for name, value in psf if name not in unknown})


def stretch(psf: OpticalModel) -> float:
    """How far the focus moves in the specimen for each micrometre that the stage does."""
    return (psf.sample_index or psf.immersion_index) / psf.immersion_index


def at_depth(psf: Lens, signed: float) -> Lens:
    """A negative depth is that of a stack which runs toward the coverslip."""
    direction = "toward-coverslip" if signed < 0 else "into-specimen"
    return psf.model_copy(update={"depth_um": abs(signed), "direction": direction})


def moved(psf: Lens, z: float) -> Lens:
    """The PSF of the plane that lies `z` micrometres after the stack's middle."""
    return at_depth(psf, psf._signed_depth + z * stretch(psf) * (psf.z_scale or 1))
