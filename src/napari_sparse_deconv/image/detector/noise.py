"""Noise variance against brightness.

Each small patch is split into orthogonal polynomials, which are sorted into bands by how much of
the specimen they hold. In a band, a patch's expected power is

    intercept + slope * mean + leak

The leak is the specimen's own detail. A patch's richer bands foretell it, and the patch counts for
less where it is large. So dim, smooth patches give all their bands, and sharp ones next to nothing.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_sparse_deconv.image.blocks import block_means
from napari_sparse_deconv.image.image import Array

MEDIAN_SQUARE = 0.455  # of a standard normal variable
SIGNIFICANT = 3.0  # standard errors
LEAST_CLIPPED = 0.02  # of the voxels. Fewer shift the background by under a hundredth of its noise
_MOST_PATCHES = 16_000  # they give a slope to about 1%
_BAND_EDGES = (0, 1 / 16, 3 / 16, 7 / 16, 3 / 4, 1)  # shares of the polynomials, poorest first
_DISTRUST = 30.0  # a leak of this fraction of the noise halves a patch's precision
_LEAST_LEAK = 0.2  # of what an even fall from band to band would leave
_OUTLIER = 25.0  # times the expected power; beyond it lie hot pixels
_BRIGHT = 300  # photons across the image's range
_ROUNDS = 4  # each weighs the patches by the last one's line, which starts flat
_SKEW_ERROR = 0.3  # of a slope from the skew: read noise lowers it, and a PMT's pulses raise it
_EXCESS_AT_ZERO = 1.25  # times the slope. In photon counts, variance over mean is the slope itself


@dataclass(frozen=True)
class NoiseLine:
    """variance = intercept + slope * mean, with the slope's standard error.

    `is_clipped` says that the noise goes on below the lowest value, and was cut off there.
    """

    intercept: float
    slope: float
    error: float = math.inf
    least: float = 0.0
    is_clipped: bool = False

    def times(self, factor: float) -> "NoiseLine":
        values = (self.intercept, self.slope, self.error, self.least)
        intercept, slope, error, least = (factor * value for value in values)
        return NoiseLine(intercept, slope, error, least)

    def variance(self, mean: float) -> float:
        return max(self.intercept + self.slope * float(mean), self.least)


class _Patches(NamedTuple):
    """`powers` and `means` have a row for each band, which holds `sizes` polynomials.

    A mean is weighted as its band is, and is worth so many `voxels`. A guide is the mean of the
    voxels around a patch. In an image that `is_dark`, most voxels have the lowest value.
    """

    powers: Array
    means: Array
    guides: Array
    sizes: Array
    voxels: Array
    is_dark: bool

    def where(self, chosen: Array) -> "_Patches":
        powers, means, guides = (values[..., chosen] for values in self[:3])
        return _Patches(powers, means, guides, self.sizes, self.voxels, self.is_dark)


def fit_noise(
    levels: Array,
    slope: float | None = None,
    *,
    across: bool = True,
    is_smooth: bool = False,
    may_be_clipped: bool = False,
) -> NoiseLine:
    """Fit the noise of a (z, y, x) volume scaled to [0, 1], in which NaN marks missing voxels.

    Patches reach `across` planes, where coarse pixels leave little of a plane to the noise. In a
    bright plane whose PSF `is_smooth`, they are wider, so that less of the specimen leaks.
    """
    depth = min(len(levels), 4) if across else 1
    if (patches := _patches(levels, depth, 4 if depth > 2 else 5)) is None:
        return NoiseLine(0.0, slope or 0.0)
    line = _line(patches, slope)
    if is_smooth and depth <= 2 and line.slope < 1 / _BRIGHT:
        line = _line(patches := _patches(levels, depth, 7) or patches, slope)
    if not may_be_clipped or np.mean(levels == 0) < LEAST_CLIPPED:
        return line
    # Zeros are either counts of no photons, or noise that a black level has cut off.
    own = patches.means[-1]
    is_clear = own**2 > 2**2 * (line.intercept + line.slope * own).clip(line.least)
    unlit = line.slope**2 / 4  # if they are counts, there is next to no noise without light
    counted = replace(line, intercept=min(line.intercept, unlit), least=min(line.least, unlit))
    if np.count_nonzero(is_clear) < _OUTLIER:
        return line
    above = _regression(patches.where(is_clear), slope, is_guided=False)
    fringe = patches.where(np.abs(patches.guides / max(above.intercept, 1e-30) ** 0.5 - 0.6) < 0.4)
    if not fringe.guides.size:
        return counted
    powers, most = _poorer_half(fringe), _EXCESS_AT_ZERO * (above.slope + 2 * above.error)
    excess = np.minimum(powers, SIGNIFICANT * np.median(powers)) - most * fringe.means[1]
    is_clipped = excess.sum() > SIGNIFICANT * np.linalg.norm(excess)
    return replace(above, is_clipped=True) if is_clipped else counted


def _line(patches: _Patches, slope: float | None) -> NoiseLine:
    """Where the brightness hardly varies, the slope still shows in the noise's skew."""
    guided = _regression(patches, slope, is_guided=True)
    if slope is not None or guided.error < _SKEW_ERROR * guided.slope / SIGNIFICANT**2:
        return guided
    light = patches.means[-1]
    own = _regression(patches.where(light <= np.quantile(light, 0.6)), None, is_guided=False)
    bias = _SKEW_ERROR * max(own.slope, guided.slope - 2 * guided.error)
    precisions = np.array([guided.error, math.hypot(own.error, bias)]) + 1e-30
    # No read noise hides so much of a skew that is clear. Spots a pixel wide have made that line.
    if not patches.is_dark and 4 * own.error < own.slope < guided.slope * _SKEW_ERROR**2:
        precisions = np.array([math.inf, _SKEW_ERROR * own.slope])
    if not (precisions := precisions**-2).any():
        return guided
    slope = float(np.average([guided.slope, own.slope], weights=precisions))
    return replace(
        _regression(patches, slope, is_guided=True), error=float(precisions.sum()) ** -0.5
    )


def _regression(patches: _Patches, given: float | None, *, is_guided: bool) -> NoiseLine:
    """A patch's own mean is noisy, and read noise in it flattens the line.

    A guide's noise is independent, so it serves as an instrumental variable, unless the patch is
    clearly brighter.
    """
    powers, means, guides, sizes, voxels, is_dark = patches
    brightness = np.maximum(guides, means[-1])
    is_dim = brightness <= np.quantile(brightness, 0.1)
    dark, poorest = float(np.median(means[-1, is_dim])), _poorer_half(patches)
    dimmest = poorest[is_dim] if poorest[is_dim].any() else np.sort(poorest[poorest > 0])[:1]
    if not dimmest.size:
        return NoiseLine(0.0, given or 0.0)
    variance = float(min(dimmest.mean(), np.median(dimmest) / MEDIAN_SQUARE or math.inf))
    start = 0.0
    if is_dark and (is_lit := means[1] > 0).any():  # a flat line would take each photon for detail
        start = float(np.median(poorest[is_lit] / means[1, is_lit]))
    means, guides, least = means - dark, guides - dark, variance / 4
    slope, error, leak = given or start, math.inf if given is None else 0.0, np.zeros(())
    for _ in range(_ROUNDS):
        noise = np.maximum(variance + slope * means, least)
        foretold, shape = _leak(powers, noise, sizes, slope**2 / voxels)
        chance = SIGNIFICANT * np.sqrt((max(variance, least) + slope**2) / voxels[:-1])
        leak, lit = np.maximum(leak, foretold), means[:-1] - chance
        stand_ins = means[:-1]
        if is_guided:
            beyond = stand_ins - stand_ins.clip(-2 * chance, 2 * chance)
            stand_ins = guides.clip(-chance, chance) + beyond
        usual = np.maximum(variance + slope * stand_ins, least)
        scatter = 2 * (usual + _DISTRUST * leak) ** 2 / sizes[:-1]
        weights = 1 / (scatter + slope**2 * usual / voxels[:-1])
        limit = (noise[:-1] + leak) * (1 + _OUTLIER / np.sqrt(sizes[:-1])) + _OUTLIER * slope**2
        weights *= powers[:-1] < limit
        # Detail that is too faint to be foretold grows with the square of the light.
        faint = shape * lit.clip(0) ** 2
        terms = [(np.ones_like(lit),) * 2, (means[:-1], stand_ins), (faint, faint)]
        if given is not None:
            del terms[1]
        target = powers[:-1] - (given or 0.0) * means[:-1]
        values, errors = _solve(terms, target, weights)
        leak = max(values[-1], 0.0) * faint
        if not values[-1] > 2 * errors[-1]:
            values, errors = _solve(terms[:-1], target, weights)
        variance = values[0]
        if given is None:
            slope, error = max(values[1], 0.0), errors[1]
            if not slope:
                variance = _solve(terms[:1], target, weights)[0][0]
    darkest = variance + slope * float(np.quantile(guides, 0.001))
    return NoiseLine(variance - slope * dark, slope, error, max(darkest, least / _OUTLIER) / 4)


def _poorer_half(patches: _Patches) -> Array:
    count = max(len(patches.sizes) // 2 + 1, 1)
    return np.average(patches.powers[:count], axis=0, weights=patches.sizes[:count, 0])


def _leak(powers: Array, noise: Array, sizes: Array, pulse: Array) -> tuple[Array, Array]:
    """The specimen's power in each band but the richest, and how that goes from band to band.

    `pulse` is the power of one photon, which is no detail however much it stands out.
    """
    excess = (powers - noise * (1 + np.sqrt(2 / sizes)) - SIGNIFICANT**2 / 2 * pulse).clip(0)
    sharp = excess[-1] > 0
    shares = ((powers - noise)[:, sharp] / powers[-1, sharp]).sum(axis=1, keepdims=True)
    shape = np.maximum.accumulate(shares.clip(1e-9))
    if sizes.min() > 2:  # a plane's bands are too small to give the fall from one to the next
        # Too steep a line hides the leak in the poorer bands, which would then confirm that line.
        steps, fall = np.arange(len(shape))[::-1, np.newaxis], shape[-2] / shape[-1]
        shape = np.maximum(shape, _LEAST_LEAK * shape[-1] * fall**steps)
    richer = np.cumsum((excess / shape)[:0:-1], axis=0) / np.arange(1, len(sizes))[:, np.newaxis]
    return shape[:-1] * richer[::-1], shape[:-1] / shape[-1]


def _solve(
    terms: list[tuple[Array, Array]], target: Array, weights: Array
) -> tuple[list[float], list[float]]:
    """Coefficients and standard errors, for pairs of a regressor and its instrument."""
    regressors = np.array([term for term, _ in terms]).reshape(len(terms), -1)
    instruments = np.array([weights * term for _, term in terms]).reshape(len(terms), -1)
    moments = instruments @ regressors.T
    scale = np.sqrt(np.abs(np.diag(moments))) + 1e-150
    influence = np.linalg.pinv(moments / np.outer(scale, scale)) / np.outer(scale, scale)
    influence = influence @ instruments
    values = influence @ target.ravel()
    pulls = (influence * (target.ravel() - values @ regressors)).reshape(-1, *target.shape)
    errors = math.sqrt(2) * np.linalg.norm(pulls.sum(axis=1), axis=1)  # patches overlap by half
    return values.tolist(), np.where(errors > 0, errors, math.inf).tolist()


def _patches(levels: Array, depth: int, side: int) -> _Patches | None:
    side = min(side, *levels.shape[1:])
    if side < 3:
        return None
    cell = (max(depth // 2, 1), 2, 2)
    windows = sliding_window_view(levels, (depth, side, side))[:: cell[0], ::2, ::2]
    windows = windows[:, : levels.shape[1] // 2, : levels.shape[2] // 2]
    inner = (-(-depth // cell[0]), -(-side // 2), -(-side // 2))
    guides = _around(block_means(levels, cell), inner, windows.shape[:3])
    chosen = np.flatnonzero(np.isfinite(guides))
    if len(chosen) > _MOST_PATCHES:  # the few that are bright tell most of the slope
        is_kept = np.arange(len(chosen)) % (2 * len(chosen) // _MOST_PATCHES | 1) == 0
        brightest = np.argpartition(guides[chosen], -_MOST_PATCHES // 2)[-_MOST_PATCHES // 2 :]
        is_kept[brightest] = True
        chosen = chosen[is_kept]
    values = windows[np.unravel_index(chosen, windows.shape[:3])].reshape(-1, depth * side**2)
    # What is flat was filled in or rounded away, and says nothing of the noise.
    spread = np.maximum(np.ptp(values, axis=1), np.abs(values[:, 0] - guides[chosen]))
    is_useful = spread > 1e-5 * np.abs(values[:, 0]) + 1e-9
    if np.count_nonzero(is_useful) < side:
        return None
    values, chosen = values[is_useful], chosen[is_useful]
    firsts = values[:, 0].astype(np.float64)
    values -= values[:, :1].copy()  # so that single precision holds the noise of a bright patch
    # Scanners shift and dim whole rows, and cameras whole columns, which the constants would hold.
    lateral = _polynomials(side)[1:]
    basis = np.kron(_polynomials(depth), np.kron(lateral, lateral))
    powers = basis.astype(np.float32) @ values.T
    np.square(powers, out=powers)
    # On this scale, neither the noise nor a few hot pixels decide the order.
    some = powers[:, :: len(chosen) // 4096 + 1]
    order = np.log(some + _OUTLIER * np.median(some) + 1e-30).mean(axis=1).argsort()
    edges = np.ceil(np.multiply(_BAND_EDGES, len(basis)))
    bands = np.array([np.isin(np.arange(len(basis)), order[a:b]) for a, b in _spans(edges)])
    sizes = bands.sum(axis=1, keepdims=True)
    shares, guides = bands / sizes @ basis**2, guides[chosen].astype(np.float64)
    voxels = 1 / np.sum(shares**2, axis=1, keepdims=True)
    powers = ((bands / sizes).astype(np.float32) @ powers).astype(np.float64)
    means = shares.astype(np.float32) @ values.T + firsts
    return _Patches(powers, means, guides, sizes, voxels, bool(np.mean(levels == 0) > 0.5))


def _spans(edges: Array) -> list[tuple[int, int]]:
    return list(pairwise(sorted(set(edges.astype(int).tolist()))))


def _around(cells: Array, inner: tuple[int, ...], counts: tuple[int, ...]) -> Array:
    """For each patch, the mean of the known cells in a ring two cells wide around it."""

    def ring(values: Array) -> Array:
        outer = (inner[0], inner[1] + 4, inner[2] + 4)
        whole, own = (
            math.prod(size) * ndimage.uniform_filter(values, size, np.float32, "constant")
            for size in (outer, inner)
        )
        padded = np.pad(whole - own, [(0, 1)] * 3, "edge")
        spans = (slice(n // 2, n // 2 + count) for n, count in zip(inner, counts, strict=True))
        return padded[tuple(spans)].ravel()

    total, known = ring(np.nan_to_num(cells)), ring(np.isfinite(cells).astype(np.float32))
    return total / np.where(known > 0.5, known, np.nan)


def _polynomials(size: int) -> Array:
    """Orthonormal rows of rising degree. Each is blind to all lower degrees."""
    places = np.linspace(-1, 1, size)
    return np.linalg.qr(np.polynomial.legendre.legvander(places, size - 1))[0].T
