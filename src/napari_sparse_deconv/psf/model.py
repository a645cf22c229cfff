"""What every point spread function can do."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array, Shape, Spacing, checked_spacing
from napari_sparse_deconv.image.settings import Settings
from napari_sparse_deconv.psf.provenance import Provenance
from napari_sparse_deconv.psf.shift import Shift

MOST_PSF_VOXELS = 2**28


class PsfModel(Settings):
    """A point spread function, centred on the origin. Lengths are micrometres."""

    title: ClassVar[str]
    model: str
    calibration: Provenance | None = None
    chromatic_shift: Shift | None = None

    def sample(
        self, shape: Sequence[int], spacing: Sequence[float], shift: Sequence[float] | None = None
    ) -> Array:
        """The PSF integrated over each voxel of a (z,) y, x grid.

        It sums to 1 and is centred on `shape // 2`, or `shift` micrometres from there.
        Two axes give the focal plane.
        """
        sides = tuple(checked_spacing(spacing).values())
        shift = np.zeros(len(shape)).tolist() if shift is None else shift
        if not len(shape) == len(sides) == len(shift):
            raise InputError(
                f"A PSF of shape {tuple(shape)} needs one voxel side for each of (z,) y, x, "
                f"not {tuple(spacing)}.",
                "spacing",
            )
        if min(shape) < 1 or math.prod(shape) > MOST_PSF_VOXELS:
            raise InputError(
                f"A PSF of shape {tuple(shape)} cannot be sampled. "
                f"It may have 1 to {MOST_PSF_VOXELS:,} voxels.",
                "psf",
            )
        centres = [
            (np.arange(size) - size // 2) * side - offset
            for size, side, offset in zip(shape, sides, shift, strict=True)
        ]
        if len(shape) == 2:
            centres, sides = [np.zeros(1), *centres], (0.0, *sides)
        values = self._integrate(centres, sides).reshape(shape)
        if not values.sum() > 0:
            raise InputError("The PSF has no light on this grid. Check the voxel size.", "spacing")
        return (values / values.sum()).astype(np.float32)

    def evaluate(self, points: ArrayLike) -> Array:
        """The PSF at points between voxels, relative to its value at the centre.

        The last axis of `points` holds (z,) y, x in micrometres from the centre.
        """
        places = np.atleast_1d(np.asarray(points, float))
        if places.shape[-1] not in (2, 3) or not np.isfinite(places).all():
            raise InputError(
                f"The points have shape {places.shape}. Rows of finite z, y, x or y, x in "
                "micrometres are expected.",
                "points",
            )
        rows = np.pad(places.reshape(-1, places.shape[-1]), ((0, 0), (3 - places.shape[-1], 0)))
        return (self._at(rows) / self._at(np.zeros((1, 3)))).reshape(places.shape[:-1])

    def _at(self, rows: Array) -> Array:
        """Pick points from the grid that their coordinates span, in pieces if it is sparse."""
        if not len(rows):
            return np.zeros(0)
        axes, where = zip(*(np.unique(c, return_inverse=True) for c in rows.T), strict=True)
        if math.prod(map(len, axes)) > max(8 * len(rows), 2**16):
            return np.concatenate([self._at(half) for half in np.array_split(rows, 2)])
        return self._integrate(axes, (0.0, 0.0, 0.0))[where]

    @abstractmethod
    def _integrate(self, centres: Sequence[Array], voxel: Spacing) -> Array:
        """The light in voxels of size `voxel` around the z, y and x `centres`, up to one factor.

        The factor does not depend on `centres`. A side of 0 asks for values at the centres.
        """

    @abstractmethod
    def _reach(self, depth: float) -> Spacing:
        """How far the light goes along z, y and x, within `depth` of the focal plane."""

    def _shape_for(self, image_shape: Shape, spacing: Spacing) -> Shape:
        """The odd shape that holds all of the PSF that can carry light across such an image."""
        depth = (image_shape[0] - 1) * spacing[0] if len(spacing) == 3 else 0.0
        reach = self._reach(depth)[-len(spacing) :]
        return tuple(
            2 * min(math.ceil(far / side - 1e-6), size - 1) + 1
            for far, side, size in zip(reach, spacing, image_shape[-len(spacing) :], strict=True)
        )
