"""An optical model's picture of a bead, on cells that widen with distance. Lengths are voxels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from napari_sparse_deconv.calibration.beads.patches import BIN_GROWTH, BeadField
from napari_sparse_deconv.calibration.fits.lens_terms import BALL
from napari_sparse_deconv.image.blocks import along_axes
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.psf.optical.lens import (
    integrated,
)
from napari_sparse_deconv.psf.optical.model import OpticalModel

_CELLS_PER_FWHM = 4  # a spline through them is within a few parts in a thousand of the PSF
_GROWTH = BIN_GROWTH / 2  # two cells for each of the bins that they are shared among


class LensGrid:
    """Where a lens is evaluated, and how those values are shared among a bead's bins.

    Pixels gather light over their area, but the stage stands still for each plane.
    """

    def __init__(self, field: BeadField, edges: Sequence[Array]) -> None:
        self._voxel, fwhm = np.array(field.voxel), field.spots.fwhm
        self._steps = fwhm / _CELLS_PER_FWHM
        self._peak_volume = float(fwhm.prod())
        reach = np.array([np.abs(edge).max() for edge in edges]) + fwhm / 2 + 2
        z, *self._cuts = (_widening(far) for far in reach / self._steps)
        self._planes = z * self._steps[0]
        self._between = scipy.interpolate.make_interp_spline(self._planes, np.eye(len(z)), 5)
        self._totals = [self._total_of_planes()] + [
            scipy.interpolate.CubicSpline(cuts * step, np.tri(len(cuts), len(cuts) - 1, -1))
            for cuts, step in zip(self._cuts, self._steps[1:], strict=True)
        ]

    def table(
        self,
        lens: OpticalModel,
        diameter: float,
        shift: Array | float = 0.0,
        *,
        rough: bool = False,
    ) -> "LensTable":
        """For a bead of `diameter` micrometres, moved by `shift`."""
        sigma = diameter / math.sqrt(BALL)
        blurred = lens.model_copy(update={"blur_um": math.hypot(lens.blur_um or 0, sigma)})
        sides = self._steps * self._voxel
        middles = [
            (np.arange(cuts[0], cuts[-1]) + 0.5) * side
            for cuts, side in zip(self._cuts, sides[1:], strict=True)
        ]
        places = zip([self._planes * self._voxel[0], *middles], shift * self._voxel, strict=True)
        values = integrated(blurred, [at - by for at, by in places], (0.0, *sides[1:]), rough)
        for axis, cuts in enumerate(self._cuts, 1):
            values = np.add.reduceat(values, cuts[:-1] - cuts[0], axis)
        if sigma:
            nodes, weights = scipy.special.roots_hermitenorm(5)
            planes = self._planes + nodes[:, np.newaxis] * sigma / self._voxel[0]
            spread = self._between(planes.clip(*self._planes[[0, -1]]))
            spread = np.tensordot(weights / weights.sum(), spread, 1).astype(np.float32)
            values = np.tensordot(spread, values, 1)
        unit = 1 / (_at_focus(blurred, rough) * self._peak_volume)
        return LensTable(self, values * np.float32(unit * self._steps[1:].prod()), lens, unit)

    def cells(self) -> tuple[list[Array], Array]:
        """Their middles along z, y and x in micrometres, and their relative areas."""
        y, x = (
            (c[1:] + c[:-1]) / 2 * step for c, step in zip(self._cuts, self._steps[1:], strict=True)
        )
        places = [at * side for at, side in zip((self._planes, y, x), self._voxel, strict=True)]
        return places, np.outer(*map(np.diff, self._cuts))

    def matrices(self, edges: Sequence[Array]) -> list[Array]:
        """For each axis, (source, bin, cell)."""
        matrices = [
            np.diff(total(edge.clip(*total.x[[0, -1]])), axis=-2)
            for total, edge in zip(self._totals, edges, strict=True)
        ]
        return [np.where(np.abs(m) > 1e-7, m, 0).astype(np.float32) for m in matrices]

    def _total_of_planes(self) -> "scipy.interpolate.CubicSpline":
        """The sum over all the planes, a whole voxel apart, that lie before an edge."""
        parts, far = math.ceil(2 / self._steps[0]) + 1, math.floor(self._planes[-1])
        places = np.arange(-far * parts, far * parts) / parts
        totals = self._between(places).reshape(2 * far, parts, -1).cumsum(axis=0)
        return scipy.interpolate.CubicSpline(places + 0.5, totals.reshape(len(places), -1))


@dataclass(frozen=True)
class LensTable:
    """A bead's light through a lens. `unit` turns the lens's own values into light per voxel."""

    grid: LensGrid
    values: Array
    lens: OpticalModel
    unit: float

    def __call__(self, edges: Sequence[Array]) -> Array:
        return self.through(self.grid.matrices(edges))

    def through(self, matrices: Sequence[Array]) -> Array:
        sources = zip(*matrices, strict=True)
        return np.stack([along_axes(each, self.values) for each in sources]).clip(0)

    @property
    def peak(self) -> float:
        """The light in a voxel's volume at the focus, without the bead's own blur."""
        return self.unit * _at_focus(self.lens, False)


def _at_focus(lens: OpticalModel, rough: bool) -> float:
    return float(integrated(lens, [np.zeros(1)] * 3, (0.0, 0.0, 0.0), rough).item())


def _widening(reach: float) -> Array:
    """Whole numbers from below -`reach` to above it, ever farther apart."""
    outward = [1]
    while outward[-1] < reach:
        outward.append(outward[-1] + max(1, round(_GROWTH * outward[-1])))
    return np.array([*np.negative(outward[::-1]), 0, *outward])
