"""What a real PSF has that its optics do not explain: bent tails, a halo, a lopsided cone."""

import base64
import binascii
import math
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
import scipy
from pydantic import Field, model_validator

from napari_sparse_deconv.image.blocks import along_axes
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array, Spacing
from napari_sparse_deconv.image.settings import Settings

_STEP = 1 / 24  # of the logarithm, so that a byte spans factors from 1/200 to 200
_FINEST_KNOTS, _WIDENING = 0.8, 0.15  # half widths between knots, and the share of their distance
_HALO = 0.02  # of the peak, so that a factor can bring light to where the optics have none
_HALO_RADII = 2.0  # half widths, beyond which that falls off as a wavefront's scatter does

_Knots = Annotated[
    tuple[Annotated[float, Field(ge=-1e5, le=1e5)], ...], Field(min_length=1, max_length=64)
]


class Correction(Settings):
    """A smooth factor on the light of an optical model, which is 1 beyond its knots.

    Attributes
    ----------
    knots_um
        The places along z, y and x at which the factor is known. A spline joins them.
    half_widths_um
        Half of the perfect lens's FWHM along z, y and x.
    log_factors
        In base 64, a signed byte for each knot: 24 times the factor's logarithm.
    """

    knots_um: tuple[_Knots, _Knots, _Knots]
    half_widths_um: tuple[Annotated[float, Field(gt=0, le=1e5)], ...] = Field(
        min_length=3, max_length=3
    )
    log_factors: str

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        try:
            count = len(base64.b64decode(self.log_factors, validate=True))
        except (binascii.Error, ValueError):
            count = 0
        is_rising = all((np.diff(knots) > 0).all() for knots in self.knots_um)
        if not is_rising or count != math.prod(map(len, self.knots_um)):
            raise InputError(
                "The PSF's correction is damaged: it needs rising knots, and a factor for each.",
                "psf",
            )
        return self

    def __repr_args__(self) -> list[tuple[str, Any]]:
        return [("knots", tuple(map(len, self.knots_um)))]


def tabulated(
    logarithms: Array, centres: Sequence[Array], offsets: Array, half_widths: Spacing
) -> Correction:
    """The nearest to a factor that is known at `centres`, once those are moved by `offsets`."""
    knots = list(map(_widening_knots, centres, half_widths))
    fits = [np.linalg.pinv(_spline_weights(*pair)) for pair in zip(centres, knots, strict=True)]
    table = np.rint(along_axes(fits, logarithms) / _STEP).clip(-127, 127).astype(np.int8)
    z, y, x = (np.round(each + by, 5).tolist() for each, by in zip(knots, offsets, strict=True))
    return Correction(
        knots_um=(z, y, x),
        half_widths_um=np.round(half_widths, 5).tolist(),
        log_factors=base64.b64encode(table.tobytes()).decode(),
    )


def corrected(correction: Correction, light: Array, peak: float, centres: Sequence[Array]) -> Array:
    """The optics' `light` on the grid of z, y and x `centres`, with the factor. It is changed."""
    knots = [np.array(each) for each in correction.knots_um]
    near = [np.flatnonzero(_is_within(*pair)) for pair in zip(centres, knots, strict=True)]
    places = [at[some] for at, some in zip(centres, near, strict=True)]
    codes = np.frombuffer(base64.b64decode(correction.log_factors), np.int8)
    table = codes.reshape([len(each) for each in knots]) * np.float32(_STEP)
    factors = np.exp(along_axes(list(map(_spline_weights, places, knots)), table))
    reaches = [(each[-1] - each[0]) / 2 for each in knots]
    glow = peak * halo(places, correction.half_widths_um, reaches)
    light[np.ix_(*near)] = (light[np.ix_(*near)] + glow) * factors
    return light


def halo(centres: Sequence[Array], half_widths: Spacing, reaches: Sequence[float]) -> Array:
    """The faint light, relative to the peak, that the factor acts on besides that of the optics."""

    def squares(units: Sequence[float]) -> Array:
        z, y, x = np.ix_(
            *((at / (unit or 1)) ** 2 for at, unit in zip(centres, units, strict=True))
        )
        return (z + y + x).astype(np.float32)

    fading = np.maximum(1 - squares(reaches) ** 2, 0)
    return _HALO * (1 + squares(half_widths) / _HALO_RADII**2) ** -1.5 * fading


def _widening_knots(centres: Array, half_width: float) -> Array:
    """Ever farther apart, and no closer than the voxels."""
    outward, least = [0.0], max(_FINEST_KNOTS * half_width, np.diff(centres).min(initial=np.inf))
    while outward[-1] + least / 2 < centres[-1]:
        outward.append(outward[-1] + max(least, _WIDENING * outward[-1]))
    outward[-1] = centres[-1]
    return np.array([*np.negative(outward[:0:-1]), *outward])


def _spline_weights(places: Array, knots: Array) -> Array:
    """The matrix from values at the knots to those at these places."""
    spline = scipy.interpolate.make_interp_spline(
        knots, np.eye(len(knots)), 3 if len(knots) > 3 else min(len(knots) - 1, 1)
    )
    return (spline(places) * _is_within(places, knots)[:, np.newaxis]).astype(np.float32)


def _is_within(places: Array, knots: Array) -> Array:
    return (places >= knots[0] - 1e-9) & (places <= knots[-1] + 1e-9)
