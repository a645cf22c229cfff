"""What the vectorial models share: one pupil, and its spots brought onto voxels."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field
from scipy import fft

from napari_sparse_deconv.image.image import Array, Spacing
from napari_sparse_deconv.psf.optical.correction import Correction, corrected
from napari_sparse_deconv.psf.optical.diffraction import DiffractionModel, voxel_nodes
from napari_sparse_deconv.psf.optical.pupil import Aberration, Pupil, Window

_SPARE_RADII = 10  # of the Airy disc, between a window and its next copy, for the rings to fade
_ROUGH_RADII = 4  # will do for a derivative
_SPARE_SHARE = 0.4  # of the reach, over which the rays that would wrap around are faded out
_SHARP_RADII, _SHARP_VOXELS = (
    20,
    10,
)  # a cone that is wider than both has no fine detail that counts
_SHARP_ROOM = 1.6  # times that, for the rings around a narrower one
_WORTH_LENGTHENING = 1.3  # a smaller factor saves too little
_STEEPEST_SPREAD = 4.0  # rays beyond 76 degrees are too faint to matter
_WINDOW_VALUES = 2**22  # held at one time


class OpticalModel(DiffractionModel):
    """A microscope behind a real objective. What is None is fitted to the specimen, or else ideal.

    Attributes
    ----------
    aberrations
        Zernike terms in waves (root mean square), as the stack's own axes show them.
    apodisation
        The amplitude falls as exp(-apodisation * radius^2) across the pupil.
    z_scale
        How far the focus really moves for each micrometre of the stated z step.
    blur_um
        The sigma of a further lateral blur, as from vibration.
    correction
        A smooth factor on the light, for what the optics do not explain.
    deviations
        How far each fitted value may be off, by its name. Error bars allow for them.
    """

    has_camera: ClassVar[bool] = True  # each plane is one exposure, and not a scan
    _rough_band: ClassVar[float] = 0.85  # of the band, in which a derivative is nearly all
    sample_index: float | None = Field(
        default=None,
        ge=1,
        le=2,
        title="Sample index",
        description="Refractive index of the mounting medium: water 1.33, glycerol 1.47. "
        "Left out, it is fitted to the specimen.",
    )
    depth_um: float | None = Field(
        default=None,
        ge=0,
        le=2000,
        title="Depth (µm)",
        description="How far the middle of the stack lies beyond the coverslip. "
        "Left out, it is fitted to the specimen.",
    )
    direction: Literal["into-specimen", "toward-coverslip"] | None = None
    aperture_used: float | None = Field(default=None, ge=0.2, le=1)
    aberrations: dict[Aberration, Annotated[float, Field(ge=-5, le=5)]] | None = None
    apodisation: float | None = Field(default=None, ge=-3, le=10)
    z_scale: float | None = Field(default=None, ge=0.2, le=5)
    blur_um: float | None = Field(default=None, ge=0, le=10)
    correction: Correction | None = None
    deviations: dict[str, Annotated[float, Field(ge=0, le=10)]] = Field(default_factory=dict)

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    @property
    def _is_vectorial(self) -> bool:
        """Whether the flaws and the medium have any effect."""
        return True

    @property
    def _longest_nm(self) -> float:
        """The wavelength that sets the size of the spot."""
        return self.wavelength_nm

    @property
    def _signed_depth(self) -> float:
        """It grows with z. A stack that runs toward the coverslip is the mirror image of one."""
        return (self.depth_um or 0.0) * (-1 if self.direction == "toward-coverslip" else 1)

    @property
    def _spread(self) -> float:
        edge = self._pupil(self.wavelength_nm).edge
        slope = min(edge / math.sqrt(self.immersion_index**2 - edge**2), _STEEPEST_SPREAD)
        return slope * (self.z_scale or 1)

    @property
    def _band(self) -> float:
        """The highest lateral frequency in the PSF, in cycles per micrometre."""
        return 2000 * self._pupil(self.wavelength_nm).edge / self.wavelength_nm

    @property
    def _beyond(self) -> float:
        """How far outside a voxel the spots have to be known."""
        return 0.0

    @abstractmethod
    def _intensity(self, z: Array, window: Window, rough: bool) -> Array:
        """The PSF in each plane of the window."""

    def _pupil(self, wavelength_nm: float) -> Pupil:
        return Pupil(
            wavelength_nm / 1000,
            self.na * (self.aperture_used or 1),
            self.immersion_index,
            self.sample_index or self.immersion_index,
            self._signed_depth,
            self.aberrations or {},
            self.apodisation or 0.0,
        )

    def _integrate(self, centres: Sequence[Array], voxel: Spacing, rough: bool = False) -> Array:
        light = self._diffracted(centres, voxel, rough)
        if self.correction is None:
            return light
        peak = self._diffracted([np.zeros(1)] * 3, (0.0, 0.0, 0.0), rough).item()
        return corrected(self.correction, light, peak, centres)

    def _diffracted(self, centres: Sequence[Array], voxel: Spacing, rough: bool) -> Array:
        """Under coarse voxels, a cone is too wide to work out at the scale of the wavelength.

        Far from focus its shape is that of its rays, so a longer wave serves there.
        """
        z, y, x = centres
        longer = 2 * self._band * min(voxel[1:])
        radius = max(_SHARP_RADII * self._airy_radius, _SHARP_VOXELS * max(voxel[1:]))
        rows, columns = (np.abs(line) <= _SHARP_ROOM * radius for line in (y, x))
        if (
            longer < _WORTH_LENGTHENING
            or (rows.all() and columns.all())
            or not (rows.any() and columns.any())
        ):
            return self._sampled(centres, voxel, rough)
        out, is_near = (
            np.zeros((len(z), len(y), len(x)), np.float32),
            np.abs(z) * self._spread < radius,
        )
        near = [z[is_near], y[rows], x[columns]]
        out[np.ix_(is_near, rows, columns)] = self._sampled(near, voxel, rough)
        out[~is_near] = self._lengthened(longer)._sampled(
            [z[~is_near], y, x], (0, *voxel[1:]), rough
        )
        return out

    def _lengthened(self, factor: float) -> Self:
        """The same rays, with every wavelength longer."""
        lengths = {n: v * factor for n, v in self if v and n in ("wavelength_nm", "excitation_nm")}
        waves = {name: amount / factor for name, amount in (self.aberrations or {}).items()}
        pinhole = {name: value / factor for name, value in self if name == "pinhole_au"}
        return self.model_copy(update={**lengths, **pinhole, "aberrations": waves})

    def _sampled(self, centres: Sequence[Array], voxel: Spacing, rough: bool) -> Array:
        z, y, x = centres
        far = max(np.abs(y).max() + voxel[1], np.abs(x).max() + voxel[2]) + self._beyond
        spare = (_ROUGH_RADII if rough else _SPARE_RADII) * self._airy_radius
        band = self._band * (self._rough_band if rough else 1)
        reach = max(float(far) + 3 * (self.blur_um or 0), spare / 2)
        side = 2 * reach + max(spare, _SPARE_SHARE * reach)
        window = Window(side, fft.next_fast_len(math.ceil(2 * band * side) + 2, True), reach)
        rows, columns = (self._onto(window, *axis) for axis in ((y, voxel[1]), (x, voxel[2])))
        # The stage stands still for a plane, so its samples are exact until they are too sparse.
        nyquist = self._nyquist_spacing()[0] / (self.z_scale or 1)
        offsets, weights = voxel_nodes(voxel[0] * min(max(voxel[0] / nyquist - 1, 0), 1), nyquist)
        out = np.empty((len(z), len(y), len(x)), np.float32)
        count = max(1, _WINDOW_VALUES // (len(offsets) * window.size**2))
        for start in range(0, len(z), count):
            stages = (z[start : start + count, np.newaxis] + offsets) * (self.z_scale or 1)
            planes = self._intensity(stages.ravel(), window, rough)
            if len(offsets) > 1:
                planes = planes.reshape(*stages.shape, *planes.shape[1:])
                planes = np.einsum("znyx,n->zyx", planes, weights.astype(np.float32))
            out[start : start + count] = rows @ (planes @ columns.T)
        return np.maximum(out, 0, out=out)

    def _onto(self, window: Window, centres: Array, side: float) -> Array:
        """The matrix that takes a line of the window's samples to its means over these pixels."""
        cycles = window.frequencies()[1]
        passed = np.sinc(cycles * side) * np.exp(-2 * (np.pi * cycles * (self.blur_um or 0)) ** 2)
        spectra = passed * np.exp(-2j * np.pi * np.outer(centres, cycles))
        return fft.irfft(spectra, window.size).astype(np.float32)
