"""Hot pixels and cosmic rays: voxels that stand out more sharply than any lens can draw.

A point source gives its neighbours a share of its light, which the PSF states. A voxel is a defect
only if its neighbours get far less, and by more than noise could explain.
"""

from dataclasses import dataclass, field

import numpy as np

from napari_sparse_deconv.image.image import Array, Shape

REACH = 3  # voxels looked at on each side, so that a fine grating is not taken for defects
_DIRECTIONS = ((1, 0), (0, 1), (1, 1), (1, -1))  # y and x first
_TRUSTED_SPILL = 0.5  # of what the PSF says, since the true one may be narrower
_MOST_SPILL = 0.25  # even a PSF that is far too wide then loses no spot wider than 1.4 voxels
_LEAST_SPILL = 0.08  # on coarser voxels a point source is itself a single voxel
_STANDS_OUT = 6.0  # noise deviations, which chance reaches in one voxel of a billion
_CLEARLY_LESS = 2.0  # noise deviations, by which the neighbours fall short of their share
_HARMLESS = 1.0  # noise deviations of one plane: a pixel's pattern below it does not show
_LEAST_PLANES = 3  # in which a pixel must be hot to be left out of all
_MOST_HOT = 0.005  # of the voxels. No camera has more, so it is the noise that is misjudged
_MOST_PIXELS = 2**24  # larger planes are stitched, and their sum would take too much memory
_PIECE = 2**16  # voxels judged at a time, which stay in the cache


def least_spill(kernel: Array) -> float:
    """The share of a voxel's own light that any real source gives to each voxel beside it."""
    z, y, x = np.unravel_index(kernel.argmax(), kernel.shape)
    plane = np.pad(kernel[z], 1)
    beside = min(plane[[y, y + 2], x + 1].mean(), plane[y + 1, [x, x + 2]].mean())
    spill = min(_TRUSTED_SPILL * float(beside / kernel[z, y, x]), _MOST_SPILL)
    return spill if spill >= _LEAST_SPILL else 0.0


def spikes(
    plane: Array, spill: float, averaged: float = 1.0, margin: float = _CLEARLY_LESS
) -> tuple[Array, Array, Array]:
    """Rows, columns and surrounding levels of the defects in a plane of photons.

    NaN marks what is no measurement. The plane may be the mean of `averaged` planes. With a
    negative `margin`, a peak is a defect unless its neighbours clearly get their share.
    """
    padded = np.pad(plane, REACH, constant_values=np.nan)
    rows, columns = _peaks(padded, _STANDS_OUT / averaged**0.5)
    y, x = rows + REACH, columns + REACH
    steps = np.multiply.outer(_DIRECTIONS, np.arange(1, REACH + 1))[..., np.newaxis]
    dy, dx = steps[:, 0], steps[:, 1]
    near = np.array([padded[y + dy, x + dx], padded[y - dy, x - dx]])  # side, direction, distance
    floor, own = np.fmin.reduce(near, axis=(0, 1, 2)), padded[y, x]
    # One axis is enough, since a ray's track or a second hot pixel may lie along the other.
    around = np.fmin(*near[:, :2].mean(axis=0).max(axis=1))
    due = floor + spill * (own - floor)
    is_hot = around < due - margin * np.sqrt(due.clip(0) / (2 * averaged))
    is_hot &= _evened(own) - _evened(around) > _STANDS_OUT / averaged**0.5
    return rows[is_hot], columns[is_hot], around[is_hot]


def _evened(photons: Array) -> Array:
    """Anscombe's scale, on which the noise is 1 at every level."""
    return 2 * np.sqrt(np.maximum(photons, 0) + np.float32(3 / 8))


def _peaks(padded: Array, least: float) -> tuple[Array, Array]:
    """The few voxels that are worth a closer look."""
    inner, found = padded[REACH - 1 : 1 - REACH, REACH - 1 : 1 - REACH], []
    height = max(_PIECE // inner.shape[1], 1)
    for first in range(0, len(inner) - 2, height):
        rows = inner[first : first + height + 2]
        beside = np.fmin(rows[:-2, 1:-1] + rows[2:, 1:-1], rows[1:-1, :-2] + rows[1:-1, 2:]) / 2
        stands_out = _evened(rows[1:-1, 1:-1]) - _evened(beside) > least
        found.append(np.flatnonzero(stands_out) + first * beside.shape[1])
    return np.divmod(np.concatenate(found), inner.shape[1] - 2)


@dataclass(frozen=True, eq=False)
class HotPixels:
    """A volume's defects: (y, x) `pixels` that are hot in every plane, and (z, y, x) `voxels`."""

    pixels: Array = field(default_factory=lambda: np.empty((0, 2), int))
    voxels: Array = field(default_factory=lambda: np.empty((0, 3), int))

    def __len__(self) -> int:
        return len(self.pixels) + len(self.voxels)

    def clear(self, valid: Array, origin: Shape = (0, 0, 0)) -> None:
        """Set them to False in a box that begins at `origin`."""
        for places in (self.pixels, self.voxels):
            axes = places.shape[1]
            at = places - origin[-axes:]
            at = at[((at >= 0) & (at < valid.shape[-axes:])).all(axis=1)]
            valid[(..., *at.T)] = False


class HotPixelSearch:
    """Finds the same defects however a volume is cut into blocks of whole rows."""

    def __init__(self, shape: Shape, spill: float, margin: float = _CLEARLY_LESS) -> None:
        self._shape, self._spill, self._margin = shape, spill, margin
        self._found: list[Array] = [np.empty((0, 3), int)]
        self._count, self._most = 0, max(_MOST_HOT * np.prod(shape, dtype=float), shape[0])
        is_summed = shape[0] >= _LEAST_PLANES and shape[1] * shape[2] <= _MOST_PIXELS
        self._sum = np.zeros(shape[1:], np.float32) if is_summed and spill else None
        self._rows_above = np.empty((0, 0, 0), np.float32)

    def add(self, photons: Array, origin: Shape = (0, 0, 0)) -> None:
        """Blocks of the same planes must come one after the other, from the top row down."""
        if not self._spill or self._count > self._most:
            return
        top, end = origin[1], origin[1] + photons.shape[1]
        first, last = max(top - REACH, 0), end if end == self._shape[1] else max(end - REACH, 0)
        if top:
            photons = np.concatenate([self._rows_above, photons], axis=1)
        self._rows_above, top = photons[:, -2 * REACH :].copy(), end - photons.shape[1]
        for z, plane in enumerate(photons, origin[0]):
            y, x, around = spikes(plane, self._spill, margin=self._margin)
            own = (y + top >= first) & (y + top < last)
            y, x, around = y[own], x[own], around[own]
            self._found.append(np.column_stack([np.full_like(y, z), y + top, x]))
            self._count += len(y)
            if self._sum is not None:
                levelled = plane.copy()  # or else one ray would make its pixel hot in the sum
                levelled[y, x] = around
                self._sum[first:last] += levelled[first - top : last - top]

    def result(self) -> HotPixels:
        if self._count > self._most:
            return HotPixels()
        voxels, (depth, _, width) = np.concatenate(self._found), self._shape
        places = voxels[:, 1] * width + voxels[:, 2]
        pixels, planes = np.unique(places, return_counts=True)
        pixels = pixels[planes >= max(_LEAST_PLANES, depth / 4)]
        if self._sum is not None:  # a warm pixel hides in each plane's noise, but not in their mean
            averaged = min(depth, (_STANDS_OUT / _HARMLESS) ** 2)
            y, x, _ = spikes(self._sum / np.float32(depth), self._spill, averaged, self._margin)
            if len(y) <= _MOST_HOT * self._sum.size:
                pixels = np.union1d(pixels, y * width + x)
        return HotPixels(
            np.column_stack(np.divmod(pixels, width)), voxels[~np.isin(places, pixels)]
        )


def find_hot_pixels(photons: Array, spill: float, margin: float = _CLEARLY_LESS) -> HotPixels:
    """The defects of a whole (z, y, x) volume of photons."""
    search = HotPixelSearch(photons.shape, spill, margin)
    search.add(photons)
    return search.result()


def level_hot_pixels(photons: Array, hot: HotPixels) -> Array:
    """Give the defects of a volume the median of their neighbours, in place. Returns their mask."""
    is_sound = np.ones(photons.shape, bool)
    hot.clear(is_sound)
    z, y, x = np.nonzero(~is_sound)
    dy, dx = np.mgrid[-1:2, -1:2].reshape(2, -1, 1)
    rows, columns = (y + dy).clip(0, photons.shape[1] - 1), (x + dx).clip(0, photons.shape[2] - 1)
    photons[z, y, x] = np.median(photons[z, rows, columns], axis=0)
    return ~is_sound
