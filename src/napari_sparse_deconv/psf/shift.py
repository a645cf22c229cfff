"""How far one channel's picture lies from where it belongs."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.image.settings import Settings

_Length = Annotated[float, Field(ge=-1e4, le=1e4)]
_Slope = Annotated[float, Field(ge=-0.2, le=0.2)]
_Slopes = tuple[_Slope, _Slope]
_Size = Annotated[float, Field(ge=0, le=1e7)]


class Shift(Settings):
    """A point shows this far from its place in the first channel. Lengths are micrometres.

    Attributes
    ----------
    offset_um
        Along z, y and x, in the middle of the field.
    slopes
        How each of those three changes along y and along x: a tilt, magnification and rotation.
    field_um
        The height and width of the field in which it was measured.
    residual_um
        The root mean square of what was left over, along z, y and x.
    """

    offset_um: tuple[_Length, _Length, _Length] = (0.0, 0.0, 0.0)
    slopes: tuple[_Slopes, _Slopes, _Slopes] = ((0.0, 0.0),) * 3
    field_um: tuple[_Size, _Size] | None = None
    residual_um: tuple[_Size, _Size, _Size] = (0.0, 0.0, 0.0)


def shift_at(shift: Shift, places: Array) -> Array:
    """Rows of z, y, x for rows of y, x, which are counted from the middle of the field."""
    return shift.offset_um + places @ np.transpose(shift.slopes)


def is_shifted(shift: Shift | None) -> bool:
    return shift is not None and bool(np.any(shift.offset_um) or np.any(shift.slopes))


def shift_in_words(shift: Shift, is_stack: bool) -> str:
    """Such as "z +300, y -40, x +85 nm", with the magnification and rotation if it has any."""
    lengths = list(zip("zyx", shift.offset_um, strict=True))[not is_stack :]
    words = ", ".join(f"{axis} {1000 * length:+z.0f}" for axis, length in lengths) + " nm"
    _, (yy, yx), (xy, xx) = shift.slopes
    if yy or yx or xy or xx:
        turn = math.degrees((yx - xy) / 2)
        words += f", with a magnification of {(yy + xx) / 2:+z.2%} and a rotation of {turn:+z.2f}°"
    return words
