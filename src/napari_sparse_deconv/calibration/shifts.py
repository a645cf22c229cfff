"""The chromatic shift between channels, from beads that show in both."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from napari_sparse_deconv.calibration.results import Bead
from napari_sparse_deconv.image.image import Array, Spacing
from napari_sparse_deconv.psf.shift import Shift, shift_at

_FARTHEST_UM = 5.0  # two cameras on one microscope are within this of each other
_LONE_UM = 1.0  # farther apart, a single pair of spots need not be one bead
_STEEPEST = 0.03  # the change of the shift with the distance, over which beads are still matched
_MOST_SLOPE = 0.1  # as between a scanner and a camera; more comes from points that lie too close
_OUTLYING = 4.0  # deviations
_LEAST_SCATTER_UM = 1e-4
# The slopes of y and x that each model may use: none, magnification and rotation, or all.
_LATERAL = (
    np.zeros((0, 2, 2)),
    np.array([np.eye(2), [[0, 1], [-1, 0]]]),
    np.eye(4).reshape(4, 2, 2),
)
_AXIAL = (np.zeros((0, 1, 2)), np.eye(2).reshape(2, 1, 2))


@dataclass(frozen=True, eq=False)
class MeasuredShift:
    """A shift, with the `places` (y, x from the middle) and `offsets` that it was fitted to."""

    shift: Shift
    places: Array
    offsets: Array

    @property
    def left_over(self) -> Array:
        return self.offsets - shift_at(self.shift, self.places)


def bead_shift(
    first: Sequence[Bead], other: Sequence[Bead], fields: Sequence[Spacing], fwhm: Spacing
) -> MeasuredShift | None:
    """None unless the channels share their beads. `fields` has each stack's height and width."""

    def rows(beads: Sequence[Bead]) -> Array:
        """The stack, z, y and x. Stacks lie far apart, so that no pair spans two."""
        places = np.array([(0.0, *bead.position)[-3:] for bead in beads])
        places[:, 1:] -= np.array(fields)[stacks := [bead.stack for bead in beads]] / 2
        return np.column_stack([np.multiply(stacks, 1e6), places])

    fixed, moved, width = rows(first), rows(other), max(fwhm[-2:])
    across = np.s_[:, [0, 2, 3]]
    tree = scipy.spatial.KDTree(moved[across])
    pairs = [
        (n, m)
        for n, near in enumerate(tree.query_ball_point(fixed[across], _FARTHEST_UM))
        for m in near
    ]
    if not pairs:
        return None
    ours, theirs = np.transpose(pairs)
    offsets, places = (moved[theirs] - fixed[ours])[:, 1:], fixed[ours, 2:]
    # True pairs agree with their neighbours on the offset, and chance ones do not.
    alike = scipy.spatial.KDTree(points := np.hstack([offsets[:, 1:], _STEEPEST * places]))
    votes = alike.query_ball_point(points, 2 * width, return_length=True)
    seed = np.lexsort((np.hypot(*offsets[:, 1:].T), -votes))[0]
    chosen = np.array(alike.query_ball_point(points[seed], 2 * width))
    for _ in range(4):
        found = fit_shift(places[chosen], offsets[chosen], fields[0])
        missed = np.hypot(*(offsets - shift_at(found.shift, places))[:, 1:].T)
        chosen = np.flatnonzero(missed <= max(width, missed.min()))
    is_lone = len(chosen) == 1 and np.hypot(*found.shift.offset_um[1:]) > _LONE_UM
    return None if is_lone or 2 * len(chosen) < min(len(first), len(other)) else found


def fit_shift(places: Array, offsets: Array, field: Spacing) -> MeasuredShift:
    """With as many slopes as the points call for, and without those that lie far off it."""
    kept = np.ones(len(places), bool)
    for _ in range(3):
        used = places[kept], offsets[kept]
        axial, lateral = (
            _best(used[0], used[1][:, :1], _AXIAL),
            _best(used[0], used[1][:, 1:], _LATERAL),
        )
        terms = np.vstack([axial, lateral])
        missed = np.abs(offsets - terms[:, 0] - places @ terms[:, 1:].T)
        scatter = np.maximum(1.48 * np.median(missed, axis=0), _LEAST_SCATTER_UM)
        residual = np.sqrt(np.mean(missed[kept] ** 2, axis=0))
        kept = (missed <= _OUTLYING * scatter).all(axis=1) | (len(places) < 5)
    shift = Shift(
        offset_um=terms[:, 0].round(5).tolist(),
        slopes=terms[:, 1:].round(7).tolist(),
        field_um=(field[0], field[1]),
        residual_um=residual.round(5).tolist(),
    )
    return MeasuredShift(shift, *used)


def _best(places: Array, offsets: Array, models: Sequence[Array]) -> Array:
    """Each axis's constant and two slopes, in the model of least information criterion."""
    count, axes, fits = offsets.size, offsets.shape[1], []
    for slopes in models:
        if len(slopes) and count < 2 * (axes + len(slopes)):
            break
        constants = np.broadcast_to(np.eye(axes), (len(places), axes, axes))
        design = np.dstack([constants, np.einsum("tab,nb->nat", slopes, places)]).reshape(count, -1)
        amounts = np.linalg.lstsq(design, offsets.ravel())[0]
        terms = np.column_stack([amounts[:axes], np.tensordot(amounts[axes:], slopes, 1)])
        variance = np.mean((design @ amounts - offsets.ravel()) ** 2) + _LEAST_SCATTER_UM**2
        free = max(count - len(amounts), 1)  # with few points, a slope must earn far more
        cost = count * math.log(variance) + len(amounts) * math.log(count + 1) * count / free
        if np.abs(terms[:, 1:]).max() <= _MOST_SLOPE:
            fits.append((cost, terms))
    return min(fits, key=lambda fit: fit[0])[1]
