"""An array with named axes, a voxel size and optics."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_sparse_deconv.image.doubts import Doubt
from napari_sparse_deconv.image.errors import InputError, check_kind
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.image.typed import parse_spacing, parse_value

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Spacing: TypeAlias = tuple[float, ...]
SpacingLike: TypeAlias = Mapping[str, float] | Sequence[float | None] | str
Index: TypeAlias = tuple[int | slice, ...]

SPATIAL_AXES = "ZYX"
CHANNEL_AXES = "CS"  # S holds the colours of an RGB image
AXES = "PT" + CHANNEL_AXES + SPATIAL_AXES  # P counts stage positions
VOXEL_SIDE_RANGE = (1e-4, 1e3)  # micrometres
_ROUNDING = 0.05  # a voxel size that is typed with two digits differs by up to this share
DECONVOLVED, AIRYSCAN_PROCESSED = "deconvolved", "Airyscan-processed"
SIM_RECONSTRUCTED, DENOISED = "SIM-reconstructed", "denoised"


@dataclass(frozen=True, eq=False)
class Image:
    """Voxels, and what is known about them.

    Attributes
    ----------
    data
        A NumPy array, or a lazy one (dask, zarr) that is read as it is sliced.
    axes
        One letter for each axis: P(osition), T(ime), C(hannel), S (RGB colour), Z, Y, X.
        Left out, two axes are "YX" and three are "ZYX".
    spacing
        Micrometres along "Z", "Y" and "X". What is not known is omitted.
    processing
        What was already done to the voxels: "deconvolved", "Airyscan-processed",
        "SIM-reconstructed" or "denoised".
    doubts
        In a result, the doubts of the run that made it.
    file_name
        The name of the file that it was read from, without its folder.
    colours
        For each channel, the name of the colour map that it was shown in, or a colour as "#ff8000".
    frame_interval
        Seconds from one time point to the next, if that is known.
    stage_positions
        For each position, where the stage stood: micrometres along "X", "Y" and "Z".

    Examples
    --------
    >>> image = nsd.Image(np.zeros((2, 5, 64, 64)), "CZYX", {"Z": 0.3, "Y": 0.1, "X": 0.1})
    >>> image.channel_count, image.channel(1).shape
    (2, (5, 64, 64))
    """

    data: Any
    axes: str = ""
    spacing: Mapping[str, float] = field(default_factory=dict)
    optics: Optics = field(default_factory=Optics)
    channel_names: tuple[str, ...] = ()
    processing: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    file_name: str = ""
    colours: tuple[str, ...] = ()
    frame_interval: float | None = None
    stage_positions: tuple[Mapping[str, float], ...] = ()

    def __post_init__(self) -> None:
        data = _checked_data(self.data)
        axes = _checked_axes(self.axes, tuple(data.shape))
        object.__setattr__(self, "data", data)
        object.__setattr__(self, "axes", axes)
        object.__setattr__(self, "spacing", checked_spacing(self.spacing, axes))
        check_kind(self.optics, Optics, "optics", "Pass them as Optics(na=1.4, ...).")
        names = self.channel_names
        check_kind(names, list | tuple, "channel_names", "Pass a list, with one for each channel.")
        object.__setattr__(self, "channel_names", tuple(map(str, names)))
        for name in ("processing", "doubts", "colours"):
            check_kind(getattr(self, name), list | tuple, name, "Pass a list of texts.")
            object.__setattr__(self, name, tuple(getattr(self, name)))
        _check_time_and_place(self.frame_interval, self.stage_positions)
        object.__setattr__(self, "stage_positions", tuple(self.stage_positions))

    @property
    def shape(self) -> Shape:
        return tuple(self.data.shape)

    @property
    def channel_count(self) -> int:
        return math.prod(self._size(axis) for axis in CHANNEL_AXES)

    @property
    def volume_shape(self) -> Shape:
        """(z, y, x) of one channel at one time point. A plane has one z."""
        return tuple(self._size(axis) for axis in SPATIAL_AXES)

    def voxel_size(self) -> Spacing:
        """(z, y, x), or (y, x) for a single plane. Asks for whatever is not known."""
        needed = SPATIAL_AXES if self._size("Z") > 1 else "YX"
        sides = dict(self.spacing)
        for across, along in ("YX", "XY"):  # an xz scan is one row thick, and states no more
            if self._size(across) == 1 and along in sides:
                sides.setdefault(across, sides[along])
        if missing := [axis.lower() for axis in needed if axis not in sides]:
            hint = " ImageJ leaves the z step out of its files when it is exactly 1."
            raise InputError(
                f"The voxel size along {', '.join(missing)} is not known. "
                f"Give the spacing as {','.join(needed.lower())} in micrometres."
                f"{hint * (missing == ['z'])}",
                "spacing",
            )
        return tuple(sides[axis] for axis in needed)

    def channel(self, channel: int) -> "Image":
        """One channel, counted from 0, without its channel axis."""
        where = self._locate_channel(channel)
        return replace(
            self,
            data=self.data[tuple(where.get(axis, slice(None)) for axis in self.axes)],
            axes="".join(axis for axis in self.axes if axis not in where),
            optics=self.optics.of_channel(channel),
            channel_names=self.channel_names[channel : channel + 1],
            colours=self.colours[channel : channel + 1],
        )

    def volume_indices(self, channel: int) -> Iterator[Index]:
        """Where each time point and position of one channel lies in `data`."""
        where = self._locate_channel(channel)
        frames = [axis for axis in self.axes if axis in "PT"]
        for frame in np.ndindex(*(self._size(axis) for axis in frames)):
            where.update(zip(frames, frame, strict=True))
            yield tuple(where.get(axis, slice(None)) for axis in self.axes)

    def volume(self, index: Index) -> Array:
        """Read the voxels at `index` as a (z, y, x) array."""
        voxels = np.asarray(self.data[index])
        if "Z" not in self.axes:
            voxels = voxels[np.newaxis]
        return voxels.transpose(np.argsort(self._volume_order()))

    def from_volume(self, volume: Array) -> Array:
        """A (z, y, x) array laid out as `data[index]` is: the inverse of `volume`."""
        voxels = volume.transpose(self._volume_order())
        return voxels if "Z" in self.axes else voxels[0]

    def _volume_order(self) -> list[int]:
        axes = self.axes if "Z" in self.axes else f"Z{self.axes}"
        return [SPATIAL_AXES.index(axis) for axis in axes if axis in SPATIAL_AXES]

    def _size(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def _locate_channel(self, channel: int) -> dict[str, int]:
        if not isinstance(channel, int | np.integer) or not 0 <= channel < self.channel_count:
            raise InputError(
                f"There is no channel {channel!r}: the image has {self.channel_count}, "
                "counted from 0.",
                "channel",
            )
        where = zip(CHANNEL_AXES, divmod(int(channel), self._size("S")), strict=True)
        return {axis: position for axis, position in where if axis in self.axes}


def as_image(image: Any, spacing: SpacingLike | None = None, axes: str | None = None) -> Image:
    """An `Image` from an image or an array. `spacing` and `axes` override what it says."""
    if not isinstance(image, Image):
        image = Image(image, axes or "")
    elif axes:
        image = replace(image, axes=axes)
    if spacing is None:
        return image
    return replace(image, spacing={**image.spacing, **checked_spacing(spacing, image.axes)})


def spacing_conflict(stated: Mapping[str, float], given: Mapping[str, float]) -> str:
    """The doubt about a voxel size that contradicts the image's own, or else an empty text."""
    axes = [axis for axis in SPATIAL_AXES if axis in stated and axis in given]

    def agree(sides: Sequence[float]) -> bool:
        return np.allclose(sides, [stated[axis] for axis in axes], rtol=_ROUNDING, atol=0)

    def shown(sides: Mapping[str, float]) -> str:
        return ", ".join(f"{axis.lower()} {sides[axis]:.4g}" for axis in axes)

    if agree(sides := [given[axis] for axis in axes]):
        return ""
    remedy = "The order is z, y, x, not x, y, z." if agree(sides[::-1]) else "Check which is right."
    return (
        f"The voxel size given ({shown(given)} µm) is used, but the image states "
        f"{shown(stated)} µm. {remedy}"
    )


def checked_spacing(spacing: SpacingLike, axes: str = SPATIAL_AXES) -> dict[str, float]:
    """Voxel sides by axis, from a mapping or from (z,) y, x. Only those of `axes` are kept."""
    if isinstance(spacing, str):
        spacing = parse_spacing(spacing)
    if not isinstance(spacing, Mapping):
        if np.ndim(np.asarray(spacing, object)) != 1 or len(spacing) not in (2, 3):
            raise InputError(
                f"The spacing is {spacing!r}. Give z,y,x or y,x in micrometres.", "spacing"
            )
        sides = zip(SPATIAL_AXES[-len(spacing) :], spacing, strict=True)
        spacing = {axis: side for axis, side in sides if side is not None}
    spacing = {
        axis: parse_value(side, "side_um", "The voxel size") if isinstance(side, str) else side
        for axis, side in spacing.items()
    }
    low, high = VOXEL_SIDE_RANGE
    for axis, side in spacing.items():
        is_number = isinstance(side, int | float | np.integer | np.floating)
        if axis not in tuple(SPATIAL_AXES) or not is_number or not low <= side <= high:
            raise InputError(
                f"The voxel size along {axis} is {side!r}. Sizes along Z, Y and X are expected, "
                f"in micrometres, from {low:g} to {high:g}.",
                "spacing",
            )
    return {axis: float(spacing[axis]) for axis in SPATIAL_AXES if axis in spacing and axis in axes}


def _check_time_and_place(interval: Any, positions: Any) -> None:
    def is_finite(value: Any) -> bool:
        return isinstance(value, Real) and math.isfinite(value)

    if interval is not None and not (is_finite(interval) and interval > 0):
        raise InputError(f"The frame interval is {interval!r}. Give seconds.", "frame_interval")
    if not isinstance(positions, list | tuple) or not all(
        isinstance(each, Mapping)
        and {*each} <= {*SPATIAL_AXES}
        and all(map(is_finite, each.values()))
        for each in positions
    ):
        raise InputError(
            'Give the stage positions as a list such as [{"X": 10.0, "Y": -4.5}], in micrometres.',
            "stage_positions",
        )


def _checked_data(data: Any) -> Any:
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.float64), np.nan)
    elif not isinstance(getattr(data, "dtype", None), np.dtype):
        if not hasattr(data, "__array__"):
            remedy = "Pass an array, a file opened with read_image, or a result's as_image()."
            check_kind(data, list | tuple, "image", remedy)
        try:
            data = np.asarray(data)
        except ValueError:
            raise InputError("The image is not a regular array of numbers.", "image") from None
    if data.dtype.kind not in "biuf":
        raise InputError(f"The image holds {data.dtype} values. Real ones are expected.", "image")
    if len(data.shape) < 2 or 0 in data.shape:
        raise InputError(
            f"The image has shape {tuple(data.shape)}. At least one row and column are needed.",
            "image",
        )
    return data


def _checked_axes(axes: str, shape: Shape) -> str:
    check_kind(axes, str | None, "axes", "Give one letter for each, such as 'ZYX'.")
    if not axes:
        if len(shape) > 3:
            raise InputError(
                f"An image of shape {shape} needs its axes named, such as TZYX or ZCYX.", "axes"
            )
        return SPATIAL_AXES[-len(shape) :]
    axes = axes.upper()
    if not len(axes) == len(set(axes)) == len(shape) or not set("YX") <= set(axes) <= set(AXES):
        raise InputError(
            f"The axes {axes!r} do not fit an image of shape {shape}. "
            f"Give one letter of {AXES} for each axis, Y and X among them.",
            "axes",
        )
    return axes
