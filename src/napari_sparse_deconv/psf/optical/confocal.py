"""Microscopes that see a focused laser's spot through a pinhole."""

import math
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy import fft, special

from napari_sparse_deconv.image.image import Array, Spacing
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.psf.optical.paraxial_confocal import ParaxialConfocal
from napari_sparse_deconv.psf.optical.pupil import Window

_TYPICAL_STOKES_RATIO = 488 / 520  # that of GFP; most dyes are near it
_USED_BAND = 0.85  # of the two spots' joint band: beyond it their product has next to nothing
_TAIL = 3  # times the axial spread of an aberrated spot's rays, at their root mean square

Excitation = Annotated[
    float | None,
    Field(
        ge=200,
        le=2000,
        title="Excitation (nm)",
        description="The laser's wavelength. Left out, it is the usual one for the emission.",
    ),
]


class ScannedSpot(OpticalModel):
    """A laser's spot, scanned across the specimen."""

    has_camera: ClassVar[bool] = False
    excitation_nm: Excitation = None

    @property
    def _laser_nm(self) -> float:
        return self.excitation_nm or max(200, self.wavelength_nm * _TYPICAL_STOKES_RATIO)

    @property
    def _longest_nm(self) -> float:
        return max(self._laser_nm, self.wavelength_nm)

    def _reach_of(self, depth: float, depths_of_focus: float, radii: float) -> Spacing:
        """Widened for aberrations, which draw the spot out."""
        pupil = self._pupil(self._longest_nm)
        blur = 1 + _TAIL * pupil.wavefront_error
        axial = depths_of_focus * pupil.depth_of_focus * blur / (self.z_scale or 1)
        lateral = radii * 0.61 * pupil.wavelength / pupil.edge * blur**0.5
        if self.correction:
            z, *across = (max(-knots[0], knots[-1]) for knots in self.correction.knots_um)
            axial, lateral = max(axial, z), max(lateral, *across)
        return min(depth, axial), lateral, lateral


class PinholeModel(ScannedSpot):
    _rough_band: ClassVar[float] = 0.65
    pinhole_au: float = Field(
        default=1.0,
        ge=0.01,
        le=20,
        title="Pinhole (Airy units)",
        description="Diameter of the pinhole, in Airy units of the emitted light.",
    )

    @property
    def _band(self) -> float:
        return _USED_BAND * super()._band * (1 + self.wavelength_nm / self._laser_nm)

    @property
    def _beyond(self) -> float:
        return self.pinhole_au * self._airy_radius

    def _reach(self, depth: float) -> Spacing:
        return self._reach_of(depth, 2.5 + 2 * self.pinhole_au, 4 + self.pinhole_au)

    def _intensity(self, z: Array, window: Window, rough: bool) -> Array:
        emitted = self._pupil(self.wavelength_nm).spot(z, window, rough=rough)
        laser = self._pupil(self._laser_nm).spot(z, window, rough=rough)
        return laser * self._through_pinholes(emitted, window)

    def _through_pinholes(self, spot: Array, window: Window, array: Array | float = 1.0) -> Array:
        """`array` is the spectrum of the pinholes' places."""
        phase = 2 * math.pi * self._beyond * np.hypot(*window.frequencies()).clip(1e-9)
        disc = (2 * special.j1(phase) / phase * array).astype(np.float32)
        return fft.irfft2(fft.rfft2(spot) * disc, spot.shape[1:])


class Confocal(PinholeModel):
    """Confocal: the excitation spot times the emitted light that passes the pinhole.

    `paraxial` gives the textbook's spots instead, which is what files of version 1 stand for.

    Examples
    --------
    >>> psf = nsd.Confocal(na=1.4, wavelength_nm=520, immersion_index=1.518, pinhole_au=0.8)
    >>> kernel = psf.sample((9, 21, 21), spacing=(0.2, 0.05, 0.05))
    """

    title: ClassVar[str] = "Confocal"
    model: Literal["confocal"] = "confocal"
    paraxial: bool = False

    @property
    def _is_vectorial(self) -> bool:
        return not self.paraxial

    def _reach(self, depth: float) -> Spacing:
        return self._textbook()._reach(depth) if self.paraxial else super()._reach(depth)

    def _integrate(self, centres: Sequence[Array], voxel: Spacing, rough: bool = False) -> Array:
        if self.paraxial:
            return self._textbook()._integrate(centres, voxel)
        return super()._integrate(centres, voxel, rough)

    def _textbook(self) -> ParaxialConfocal:
        values = {name: getattr(self, name) for name in ParaxialConfocal.model_fields}
        values["excitation_nm"] = self._laser_nm
        return ParaxialConfocal(**values)
