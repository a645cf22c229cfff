"""A PSF that is a picture rather than a formula."""

import base64
import functools
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field, PlainSerializer, PlainValidator, field_validator

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import (
    SPATIAL_AXES,
    Array,
    Image,
    Spacing,
    as_image,
    checked_spacing,
)
from napari_sparse_deconv.psf.cleaning import cleaned
from napari_sparse_deconv.psf.far_light import FarLight
from napari_sparse_deconv.psf.model import MOST_PSF_VOXELS, PsfModel


def _encode(values: Array) -> dict[str, Any]:
    packed = zlib.compress(values.astype("<f4").tobytes(), 1)
    return {"shape": list(values.shape), "float32_zlib_base64": base64.b64encode(packed).decode()}


def _decode(values: Any) -> Array:
    try:
        if isinstance(values, Mapping):
            shape = tuple(map(int, values["shape"]))
            if not 0 < math.prod(shape) <= MOST_PSF_VOXELS:
                raise ValueError(f"their shape is {shape}")
            packed = base64.b64decode(values["float32_zlib_base64"], validate=True)
            raw = zlib.decompressobj().decompress(packed, 4 * math.prod(shape) + 1)
            values = np.frombuffer(raw, "<f4").reshape(shape)
        values = np.array(values, np.float32)
        if values.ndim != 3 or not (values.min() >= 0 and 0 < values.max() < np.inf):
            raise ValueError("they must be a (z, y, x) array, finite, not negative, not all zeros")
    except (KeyError, OverflowError, TypeError, ValueError, zlib.error) as error:
        raise InputError(f"The measured PSF's values cannot be used: {error}.", "psf") from None
    values.flags.writeable = False
    return values


class Measured(PsfModel):
    """Voxel values centred on `shape // 2`. Along axes with no `spacing` they fit any image.

    `far` continues a widefield PSF with the cone of a lens.
    """

    title: ClassVar[str] = "Measured"
    model: Literal["measured"] = "measured"
    values: Annotated[Any, PlainValidator(_decode), PlainSerializer(_encode, when_used="json")]
    spacing: dict[str, float] = Field(default_factory=dict)
    far: FarLight | None = None

    @field_validator("spacing")
    @classmethod
    def _check_spacing(cls, spacing: dict[str, float]) -> dict[str, float]:
        return checked_spacing(spacing)

    @classmethod
    def from_image(cls, picture: Any) -> "Measured":
        """From an `Image` or array of one point source: centred, with its background taken off."""
        try:
            image = as_image(picture)
        except InputError as error:
            raise InputError(f"The PSF cannot be used. {error}", "psf") from None
        voxels = math.prod(image.volume_shape)
        if voxels != math.prod(image.shape) or voxels > MOST_PSF_VOXELS:
            raise InputError(
                f"The PSF has axes {image.axes} and shape {image.shape}. One plane or one stack "
                f"of at most {MOST_PSF_VOXELS:,} voxels is expected.",
                "psf",
            )
        volume = image.volume(next(image.volume_indices(0)))
        return cls(values=cleaned(volume), spacing=dict(image.spacing))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Measured)
            and (self.spacing, self.far) == (other.spacing, other.far)
            and self.chromatic_shift == other.chromatic_shift
            and np.array_equal(self.values, other.values)
        )

    def __repr_args__(self) -> list[tuple[str, Any]]:
        return [("shape", self.values.shape), ("spacing", self.spacing)]

    def _reach(self, depth: float) -> Spacing:
        if self.far:
            return self.far.reach(depth)
        sides = (self.spacing.get(axis, 0.0) for axis in SPATIAL_AXES)
        return tuple(size // 2 * side for size, side in zip(self.values.shape, sides, strict=True))

    def _integrate(self, centres: Sequence[Array], voxel: Spacing) -> Array:
        values, volume = self.values, 1.0
        for axis, name in enumerate(SPATIAL_AXES):
            own = self.spacing.get(name) or voxel[axis] or 1.0
            middles, half = centres[axis] / own, (voxel[axis] / own or 1.0) / 2
            rebin = rebinning(values.shape[axis], middles - half, middles + half)
            values = np.moveaxis(np.tensordot(rebin, values, (1, axis)), 0, axis)
            volume *= voxel[axis] or own
        values = np.maximum(values, 0)
        if self.far is None:
            return values
        return self.far.continued(values / (volume * self.values.sum()), centres, voxel)

    def _with_cone(self, image: Image) -> "Measured":
        """A plain picture that holds the far light too, as far as it can cross the image."""
        if self.far is None:
            return self
        spacing = dict.fromkeys(SPATIAL_AXES, 1.0) | self.spacing | dict(image.spacing)
        sides = tuple(spacing[axis] for axis in SPATIAL_AXES)
        values = self.sample(self._shape_for(image.volume_shape, sides), sides)
        return Measured(values=values, spacing=spacing)


def rebinning(size: int, lows: Array, highs: Array) -> Array:
    """The matrix that shares out `size` voxels among bins from `lows` to `highs`.

    It differences a spline through the running total, which keeps their sum. Lengths are old
    voxels from `size // 2`.
    """
    total = _running_total(size)
    low, high = (np.clip(ends, total.x[0], total.x[-1]) for ends in (lows, highs))
    return total(high) - total(low)


@functools.lru_cache(8)
def _running_total(size: int) -> "scipy.interpolate.CubicSpline":
    edges = np.arange(size + 1) - size // 2 - 0.5
    return scipy.interpolate.CubicSpline(edges, np.tri(size + 1, size, -1), bc_type="natural")
