"""The intensity along a line, and the width of its highest peak."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image
from napari_sparse_deconv.posterior.regions import points_along


@dataclass(frozen=True, eq=False)
class LineProfile:
    """`distance` and `fwhm` are in `unit`. `fwhm` is None if the line does not cross a peak."""

    distance: Array
    unit: str
    values: Array
    fwhm: float | None
    peak: int


def line_profile(image: Image, vertices: Array, near: LineProfile | None = None) -> LineProfile:
    """`vertices` are indices into the image. Given `near`, the peak around its one is taken."""
    sizes = zip(SPATIAL_AXES, image.volume_shape, strict=True)
    is_calibrated = all(axis in image.spacing for axis, size in sizes if size > 1)
    sides = [image.spacing.get(axis, 0) if is_calibrated else 1 for axis in image.axes]
    points, distance = points_along(vertices, image.shape, sides)
    low = np.floor(points.min(axis=0)).astype(int).clip(0)
    high = np.ceil(points.max(axis=0)).astype(int) + 1
    box = np.asarray(image.data[tuple(map(slice, low, high))], np.float32)  # all that is read
    values = ndimage.map_coordinates(np.nan_to_num(box), (points - low).T, order=1, mode="nearest")
    peak = int(values.argmax()) if near is None else _climbed(values, near.peak)
    unit = "µm" if is_calibrated else "pixels"
    return LineProfile(distance, unit, values, _width(distance, values, peak), peak)


def _climbed(values: Array, start: int) -> int:
    """The highest place of the stretch around `start` that is at least as bright."""
    stretches, _ = ndimage.label(values >= values[start])
    return int(np.where(stretches == stretches[start], values, -np.inf).argmax())


def _width(distance: Array, values: Array, peak: int) -> float | None:
    """At half of the peak's height over the line's lowest value, taken as the background."""
    below = np.flatnonzero(values < (half := (values[peak] + values.min()) / 2))
    before, after = below[below < peak], below[below > peak]
    if not (before.size and after.size):
        return None
    ends = ([before[-1], before[-1] + 1], [after[0], after[0] - 1])
    first, last = (np.interp(half, values[pair], distance[pair]) for pair in ends)
    return float(last - first)
