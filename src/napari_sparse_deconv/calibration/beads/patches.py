"""The beads' boxes, and the light that a PSF predicts in them. Lengths are voxels.

Far from a bead its light changes slowly, so voxels there are pooled into ever wider bins. Sums of
Poisson counts are Poisson, and models are integrated over the bins, so the likelihood stays exact.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from napari_sparse_deconv.calibration.beads.finding import CLUMP, SATURATED, Spots
from napari_sparse_deconv.calibration.beads.photons import Exposure
from napari_sparse_deconv.calibration.scoring import FAINTEST, deviance, deviances
from napari_sparse_deconv.image.blocks import along_axes
from napari_sparse_deconv.image.image import Array, Spacing

# From edges (source, edge) along z, y and x, counted from each source, to its share in each bin.
Light: TypeAlias = Callable[[Sequence[Array]], Array]

BIN_GROWTH = 0.18  # a bin's width, relative to its distance from the bead
CONE = 3.5  # lateral FWHM for each axial one: how fast a lens's defocused light spreads
_BINS_PER_FWHM = 4  # finer bins cost time, and show no more of the PSF
_PEAK = 0.65  # in FWHM: the width of the window that `stressing_core` weighs by
# With so many beads, and so many photons in their peaks, more would change the shape by under 1%.
_ENOUGH_BEADS, _ENOUGH_PHOTONS = 16, 200_000
_CACHED_BINS = 2**17  # worked on at one time
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_CORE = np.array([1.5, 1.2, 1.2])  # in FWHM


@dataclass(frozen=True)
class BeadField:
    """The stacks, the beads in them, and the box."""

    exposures: Sequence[Exposure]
    spots: Spots
    edges: Sequence[Array]  # of the box's voxels, around a bead's own voxel
    drifts: Sequence[Array]  # for each stack, the background's change along z
    fits_background: bool
    voxel: Spacing  # micrometres along (z,) y, x
    bead_variance: Array  # what the bead's own size adds along each axis

    @property
    def ndim(self) -> int:
        return len(self.voxel)

    def micrometres(self, voxels: Array) -> Spacing:
        """(z,) y, x from z, y and x in voxels."""
        return tuple((voxels[-self.ndim :] * self.voxel).tolist())


@dataclass(frozen=True)
class Placement:
    """Where every spot is, its photons, and its background: a level and slopes along y and x."""

    positions: Array
    photons: Array
    backgrounds: Array

    def brightened(self, factor: float, background: float = 0.0) -> "Placement":
        raised = self.backgrounds + np.array([background, 0, 0])
        return Placement(self.positions, self.photons * factor, raised)


def graded(edges: Array, fwhm: float) -> Array:
    """Some of the voxel `edges`: all of those near the bead, and fewer farther out."""
    finest = max(1, int(fwhm / _BINS_PER_FWHM))
    outward = [(finest - 1) // 2 + 0.5]
    while outward[-1] < np.abs(edges).max():
        outward.append(outward[-1] + max(finest, round(BIN_GROWTH * outward[-1])))
    return np.unique(np.clip([*np.negative(outward), *outward], edges[0], edges[-1]))


class Patches:
    """Some beads' photons in the bins between `edges`, as (bead, z, y, x) arrays."""

    def __init__(self, field: BeadField, edges: Sequence[Array], beads: Array) -> None:
        self.field, self.edges, self.beads = field, edges, beads
        self.anchors = np.rint(field.spots.positions[beads]).astype(int)
        self.middles = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
        self.volumes = np.einsum("z,y,x->zyx", *map(np.diff, edges)).astype(np.float32)
        photons, seen, drift = map(np.stack, zip(*map(self._cut, range(len(beads))), strict=True))
        self.seen = seen / self.volumes  # the share of each bin that was measured
        self.photons = np.maximum(photons, 0) + FAINTEST
        self.below_zero = np.minimum(photons, 0)  # read noise, which the likelihood cannot take
        self._drift = drift[:, :, np.newaxis, np.newaxis] * self.volumes
        _, y, x = np.meshgrid(*self.middles, indexing="ij")
        self._tilts = (np.stack([np.ones_like(y), y, x]) * self.volumes).astype(np.float32)
        self.haze = np.zeros_like(self.photons)  # the light of each bead's neighbours
        self._bumps = np.zeros_like(self.photons)  # of an uneven background
        self._neighbours = [self._near(patch) for patch in range(len(beads))]
        self._hide_neighbours()

    @classmethod
    def binned(cls, field: BeadField) -> "Patches":
        return cls(field, list(map(graded, field.edges, field.spots.fwhm)), field.spots.used)

    def within(self, reach: Array) -> "Patches":
        """The same beads in a smaller box, with no neighbours' light yet."""
        edges = [e[np.abs(e) <= far + 1] for e, far in zip(self.edges, reach, strict=True)]
        inner = Patches(self.field, edges, self.beads)
        starts = (np.searchsorted(old, new[0]) for old, new in zip(self.edges, edges, strict=True))
        kept = (slice(at, at + len(new) - 1) for at, new in zip(starts, edges, strict=True))
        inner._bumps = self._bumps[:, *kept]
        return inner

    def some(self, which: slice) -> "Patches":
        """A view of some of the beads."""
        view = copy.copy(self)
        for name in (
            "beads",
            "anchors",
            "seen",
            "photons",
            "below_zero",
            "haze",
            "_drift",
            "_bumps",
            "_neighbours",
        ):
            setattr(view, name, getattr(self, name)[which])
        return view

    def enough(self) -> "Patches":
        """A view of as many beads, from bright to faint, as it takes to show a PSF's shape."""
        spots = self.field.spots
        photons = spots.heights[self.beads].sum() * spots.fwhm.prod()
        step = min(len(self.beads) // _ENOUGH_BEADS, int(photons / _ENOUGH_PHOTONS))
        return self.some(slice(step // 2, None, max(step, 1)))

    def _in_pieces(self) -> Iterator["Patches"]:
        count = max(_CACHED_BINS // self.volumes.size, 1)
        return (self.some(slice(at, at + count)) for at in range(0, len(self.beads), count))

    def snapshot(self) -> "Patches":
        """A view whose background and neighbours' light do not follow further fitting."""
        fixed = copy.copy(self)
        fixed.haze, fixed._bumps = self.haze.copy(), self._bumps.copy()
        return fixed

    def lit_by(self, light: Light, placement: Placement) -> "Patches":
        """A view in which the neighbours shed this light."""
        lit = copy.copy(self)
        lit.haze = np.zeros_like(self.haze)
        lit.update_haze(light, placement)
        return lit

    def stressing_core(self, stress: float) -> "Patches":
        """A view, with the same `haze`, in which each bead's peak counts `1 + stress` times."""
        z, y, x = (
            np.exp(-np.minimum((middles / fwhm / _PEAK) ** 2 * 4 * np.log(2), 20))
            for middles, fwhm in zip(self.middles, self.field.spots.fwhm, strict=True)
        )
        weights = 1 + stress * np.einsum("z,y,x->zyx", z, y, x).astype(np.float32)
        stressed = copy.copy(self)
        stressed.photons, stressed.seen = self.photons * weights, self.seen * weights
        return stressed

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.seen))

    def first_placement(self) -> Placement:
        spots = self.field.spots
        backgrounds = np.zeros((len(spots.heights), 3))
        for patch, bead in enumerate(self.beads):
            if self.field.fits_background:
                seen = self.seen[patch] > 0
                light = (
                    self.photons[patch][seen] / self.seen[patch][seen] - self._drift[patch][seen]
                )
                backgrounds[bead, 0] = np.median(light / self.volumes[seen])
            else:
                camera = self.field.exposures[spots.stacks[bead]].camera
                backgrounds[bead, 0] = camera.background_photons
        return Placement(spots.positions, 2 * spots.heights * spots.fwhm.prod(), backgrounds)

    def headroom(self, placement: Placement) -> tuple[float, float]:
        """How far the darkest voxels lie above the backgrounds, and the standard error of that.

        They are far out around the focal plane, beyond the cone of defocused light.
        """
        z, y, x = np.ix_(
            *(np.abs(m) / w for m, w in zip(self.middles, self.field.spots.fwhm, strict=True))
        )
        radius = np.hypot(y, x)
        rim = radius > 0.5 * min(y.max(), x.max()) + CONE * z
        excess = (self.photons - self.recorded(self.backdrop(placement)))[:, rim].sum(dtype=float)
        voxels = max((self.seen * self.volumes)[:, rim].sum(dtype=float), 1)
        noise = np.sqrt(self.photons[:, rim].sum(dtype=float))
        return excess / voxels * self.field.fits_background, noise / voxels

    def edges_from(self, placement: Placement) -> list[Array]:
        """The edges as each bead sees them."""
        return self._shifted(placement.positions[self.beads] - self.anchors)

    def brightness(self, placement: Placement) -> Array:
        return placement.photons[self.beads].astype(np.float32).reshape(-1, 1, 1, 1)

    def backdrop(self, placement: Placement) -> Array:
        """All the light that is not the bead's own."""
        tilted = np.tensordot(placement.backgrounds[self.beads].astype(np.float32), self._tilts, 1)
        return np.maximum(tilted + self._drift + self._bumps, 0) + self.haze

    def recorded(self, light: Array) -> Array:
        """The mean of `photons` under this light."""
        return light * self.seen + FAINTEST

    def expected(self, light: Light, placement: Placement) -> Array:
        own = self.brightness(placement) * light(self.edges_from(placement))
        return self.recorded(own + self.backdrop(placement))

    def deviance(self, light: Light, placement: Placement) -> float:
        return sum(deviance(p.photons, p.expected(light, placement)) for p in self._in_pieces())

    def update_haze(self, light: Light, placement: Placement, *, damped: bool = False) -> None:
        """Recompute the neighbours' light.

        Where n boxes overlap, a new tail appears n times over. `damped` keeps a fit from swinging.
        """
        extent = np.array([np.ptp(edge) for edge in self.edges[1:]])
        hazes, overlap = np.zeros_like(self.haze), 0.0
        for haze, anchor, others in zip(hazes, self.anchors, self._neighbours, strict=True):
            if len(others):
                offsets = placement.positions[others] - anchor
                photons = placement.photons[others].astype(np.float32)
                # What a model says beyond the box was never measured.
                shifted = zip(self._shifted(offsets), self.field.edges, strict=True)
                within = [edges.clip(box[0], box[-1]) for edges, box in shifted]
                haze += np.tensordot(photons, light(within), 1)
                overlap += (1 - np.abs(offsets[:, 1:]) / extent).clip(0).prod(axis=1).sum()
        self.haze += (hazes - self.haze) / np.float32(1 + damped * overlap / len(hazes))

    def follow_background(self, light: Light, placement: Placement) -> None:
        """Take what lies in every plane around one bead, and not around the others, for background.

        It is shrunk by as much of it as is noise, so an even background stays even.
        """
        if len(self.beads) < 2 or self.field.ndim < 3 or not self.field.fits_background:
            return
        expected = self.expected(light, placement)
        weights = self.seen * ~_bins_within(self.edges, np.zeros(3), _CORE * self.field.spots.fwhm)
        weights = weights * self.volumes / expected
        precision = (weights * self.seen * self.volumes).sum(axis=1, keepdims=True).clip(1e-9)
        residual = self.photons - expected + self.seen * self._bumps
        levels = (weights * residual).sum(axis=1, keepdims=True) / precision
        # What grows with a bead's brightness is its own light, which the model has yet to draw.
        own = self.brightness(placement)
        levels -= own * (precision * own * levels).sum(axis=0) / (precision * own**2).sum(axis=0)
        unevenness = max(np.median(levels**2 / _MEDIAN_SQUARE - 1 / precision), 0.0)
        self._bumps[:] = levels * self.volumes * (1 - 1 / (1 + unevenness * precision))

    def placed(self, light: Light, placement: Placement, fit_background: bool = True) -> Placement:
        """One scoring step on each bead's own position, photons and background."""
        steps = [piece._steps(light, placement, fit_background) for piece in self._in_pieces()]
        return self._stepped(placement, np.concatenate(steps))

    def _steps(self, light: Light, placement: Placement, fit_background: bool) -> Array:
        fwhm, edges = self.field.spots.fwhm, self.edges_from(placement)
        brightness = self.brightness(placement)
        own = brightness * light(edges)
        expected = self.recorded(own + self.backdrop(placement))
        slopes = np.zeros((len(own), 7, *own.shape[1:]), np.float32)
        for axis in range(3 - self.field.ndim, 3):
            nudge = float(fwhm[axis]) / 500
            moved = [edge - nudge * (along == axis) for along, edge in enumerate(edges)]
            slopes[:, axis] = (brightness * light(moved) - own) / nudge
        slopes[:, 3] = own
        slopes[:, 4:] = self._tilts * (fit_background and self.field.fits_background)
        noise = np.sqrt(expected)
        slopes *= (self.seen / noise)[:, np.newaxis]
        rows = slopes.reshape(len(own), 7, -1)
        information = (rows @ rows.transpose(0, 2, 1)).astype(float)
        information += np.eye(7) * (1e-4 * information + 1e-12)
        score = rows @ ((self.photons - expected) / noise).reshape(len(own), -1, 1)
        steps = np.linalg.solve(information, score)[..., 0]
        steps[:, :4] = steps[:, :4].clip([*(-fwhm / 4), -0.5], [*(fwhm / 4), 1])
        before = deviances(self.photons, expected).sum(axis=(1, 2, 3))
        after = deviances(self.photons, self.expected(light, self._stepped(placement, steps)))
        steps[after.sum(axis=(1, 2, 3)) > before] *= 0.25
        return steps

    def _stepped(self, placement: Placement, steps: Array) -> Placement:
        moved = replace(placement, **{k: v.copy() for k, v in vars(placement).items()})
        moved.positions[self.beads] += steps[:, :3]
        moved.backgrounds[self.beads] += steps[:, 4:]
        # Beads that are not fitted keep their brightness relative to those that are.
        heights = self.field.spots.heights
        fitted = placement.photons[self.beads] * (1 + steps[:, 3])
        moved.photons[:] = heights * np.median(fitted / heights[self.beads])
        moved.photons[self.beads] = fitted
        return moved

    def _shifted(self, offsets: Array) -> list[Array]:
        return [edge - offsets[:, [axis]] for axis, edge in enumerate(self.edges)]

    def _cut(self, patch: int) -> tuple[Array, Array, Array]:
        """One bead's photons and measured voxels in each bin, and the drift in each bin along z."""
        stack = self.field.spots.stacks[self.beads[patch]]
        exposure = self.field.exposures[stack]
        bounds = [
            np.clip(edge + 0.5 + at, 0, size).astype(int)
            for edge, at, size in zip(
                self.edges, self.anchors[patch], exposure.photons.shape, strict=True
            )
        ]
        window = tuple(slice(bound[0], bound[-1]) for bound in bounds)
        sums = [
            (np.searchsorted(b, np.arange(b[0], b[-1]), "right") - 1 == np.c_[: len(b) - 1]).astype(
                np.float32
            )
            for b in bounds
        ]
        valid = exposure.valid[window].astype(np.float32)
        drift = sums[0] @ self.field.drifts[stack][window[0]] / sums[0].sum(axis=1).clip(1)
        photons = along_axes(sums, exposure.photons[window] * valid)
        return photons, along_axes(sums, valid), drift.astype(np.float32)

    def _near(self, patch: int) -> Array:
        spots, bead = self.field.spots, self.beads[patch]
        reach = [np.ptp(edge) for edge in self.field.edges]
        near = (np.abs(spots.positions - self.anchors[patch]) <= reach).all(axis=1)
        near[bead] = False
        return np.flatnonzero(near & (spots.stacks == spots.stacks[bead]))

    def _hide_neighbours(self) -> None:
        """Leave out neighbours' cores, where a small error in their light would be a large one."""
        spots = self.field.spots
        own = _bins_within(self.edges, np.zeros(3), spots.fwhm / 2)
        for patch, others in enumerate(self._neighbours):
            for other in others:
                core = _CORE * spots.fwhm
                if spots.reasons[other] in (SATURATED, CLUMP):
                    core = 2 * _CORE * np.fmax(spots.fwhm, spots.widths[other, :3])
                offset = spots.positions[other] - self.anchors[patch]
                hidden = _bins_within(self.edges, offset, core) & ~own
                self.seen[patch][hidden], self.photons[patch][hidden] = 0, FAINTEST
                self.below_zero[patch][hidden] = 0

    def core_misfits(self, light: Light, placement: Placement) -> Array:
        """For each bead, the squared error near its peak beyond noise, relative to its light."""
        core = _bins_within(self.edges, np.zeros(3), 2 * self.field.spots.fwhm) / self.volumes
        expected = self.expected(light, placement)
        own = expected - self.recorded(self.backdrop(placement))
        error, noise, signal = (
            (values * core).sum(axis=(1, 2, 3))
            for values in ((self.photons - expected) ** 2, expected, own**2)
        )
        return (error - 1.5 * noise).clip(0) / signal.clip(1e-20)


def _bins_within(edges: Sequence[Array], centre: Array, reach: Array) -> Array:
    z, y, x = (
        (edge[1:] > at - far) & (edge[:-1] < at + far)
        for edge, at, far in zip(edges, centre, reach, strict=True)
    )
    return z[:, np.newaxis, np.newaxis] & y[:, np.newaxis] & x
