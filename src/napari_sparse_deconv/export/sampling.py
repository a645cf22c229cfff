"""An image's voxels beside those that its optics call for."""

from collections.abc import Sequence

from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.psf.kernel import from_optics
from napari_sparse_deconv.psf.optical.confocal import PinholeModel
from napari_sparse_deconv.psf.optical.diffraction import DiffractionModel
from napari_sparse_deconv.psf.optical.lens import (
    nyquist_of,
)

# Times the Nyquist size: the detail that is lost up to here is too faint to see. A pinhole of the
# usual size passes next to nothing in the outer part of its band.
_FINE_ENOUGH, _FINE_ENOUGH_WITH_PINHOLE = 1.2, 1.7


def sampling_in_words(image: Image, channels: Sequence[int]) -> str:
    """For the most demanding of these channels. An `InputError` says which value is not known."""
    sides, psfs = image.voxel_size(), (from_optics(image.optics, n) for n in channels)
    psf = min((psf for psf in psfs if isinstance(psf, DiffractionModel)), key=nyquist_of)
    lateral, axial = nyquist_of(psf)
    pairs = {"xy": (max(sides[-2:]), lateral)}
    if len(sides) == 3:
        pairs["z"] = sides[0], axial
    each = (f"{name} {1000 * a:.0f} nm (Nyquist {1000 * b:.0f})" for name, (a, b) in pairs.items())
    slack = _FINE_ENOUGH_WITH_PINHOLE if isinstance(psf, PinholeModel) else _FINE_ENOUGH
    coarse = [name for name, (side, limit) in pairs.items() if side > slack * limit]
    verdict = f" Finer steps in {' and '.join(coarse)} would show more detail." if coarse else ""
    kind = ", if widefield" if dict(psf).get("assumed") else ""
    return f"Voxel: {', '.join(each)}{kind}.{verdict}"
