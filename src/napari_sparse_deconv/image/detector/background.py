"""The level of an image where there is no specimen.

It lies between the detector's offset, where the noise would vanish, and the darkest places. If
those are all equally dark, they are empty. If the levels are still falling there, no place is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from napari_sparse_deconv.image.blocks import block_means
from napari_sparse_deconv.image.detector.noise import SIGNIFICANT, NoiseLine
from napari_sparse_deconv.image.image import Array

_BLOCK_VOXELS = (4, 32, 256)  # from the smallest dark hole to broad, dim regions
_DARKEST_SHARES = (0.001, 0.005, 0.025, 0.125, 0.5)  # fewer than the first may be dead pixels
_NEXT_DARKEST = (0.02, 0.06)  # the places that must be as dark, if a region is empty
_FURTHER = 3.0  # times their fall to the darkest: how far the levels would go on falling
_HARMLESS = 0.1  # of the light. A doubt below it is no guess, unless it shows above the noise
_FEWEST = 9  # blocks in a mean
_DEEPEST_CLIP = 2.0  # noise deviations. Of a background lower still, too little shows


class Background(NamedTuple):
    """`level` is the best guess from `lowest` to `darkest`. `mean` is that of the whole image."""

    level: float
    lowest: float
    darkest: float
    mean: float
    is_guess: bool = False

    def is_empty(self, noise_sigma: float) -> bool:
        """Whether the darkest places show the level itself, to well within the noise."""
        return self.darkest - self.level < noise_sigma / SIGNIFICANT

    def rescaled(self, zero: float, unit: float) -> "Background":
        level, lowest, darkest, mean = (zero + unit * value for value in self[:4])
        return Background(level, lowest, darkest, mean, self.is_guess)


class _Level(NamedTuple):
    mean: float
    error: float

    def above(self, other: "_Level", errors: float) -> float:
        """By how much, with so many standard errors added."""
        return self.mean - other.mean + errors * math.hypot(self.error, other.error)


def find_background(levels: Array, noise: NoiseLine, floor: float, is_masked: bool) -> Background:
    """For a (z, y, x) volume that starts at 0, with NaN for missing voxels.

    No background lies below the `floor`, unless the darkest places do. A mask may have taken every
    empty region with it.
    """
    mean = float(np.nanmean(levels, dtype=np.float64))
    scales = [_Ranked(levels, voxels, noise) for voxels in _BLOCK_VOXELS]
    if not (scales := [ranked for ranked in scales if len(ranked.means) >= _FEWEST]):
        return Background(0.0, 0.0, 0.0, mean)
    # Any of them can only be too high, so the best is the one with the lowest upper bound.
    dark, ranked = min(
        ((ranked.level(0, share), ranked) for ranked in scales for share in _DARKEST_SHARES),
        key=lambda pair: pair[0].mean + SIGNIFICANT * pair[0].error,
    )
    darkest = dark.mean
    next_dark = ranked.level(*_NEXT_DARKEST)
    fall, unseen = next_dark.above(dark, 0), math.hypot(next_dark.error, dark.error)
    half = max(0.0, *(each.level(0.25, 0.5).above(dark, -2) for each in scales))
    if fall < 2 * unseen:  # it can hide in the noise only where the whole specimen is as faint
        fall = unseen * min(1, unseen / (_HARMLESS * half)) if half else 0.0
    fall = min(fall, half)
    if noise.is_clipped:
        darkest = _before_clipping(darkest, math.sqrt(noise.variance(0)))
        return Background(darkest, darkest, darkest, mean)
    sigma = math.sqrt(noise.variance(darkest))
    lowest = min(max(_offset(darkest, noise), floor), darkest)
    level = max(darkest - _FURTHER * fall, lowest)
    light, doubt = mean - darkest, darkest - level + dark.error
    has_light = light > SIGNIFICANT * dark.error or darkest - level > dark.error
    is_guess = has_light and doubt > _HARMLESS * min(
        light, max(sigma / _HARMLESS, _HARMLESS * light)
    )
    is_even = ranked.level(1 - _DARKEST_SHARES[0], 1).above(dark, -SIGNIFICANT) < sigma
    if is_masked and (is_even or (is_guess and darkest - level > sigma)):
        level, is_guess = lowest, True
    lowest = min(lowest, level) if level < darkest else level - dark.error
    return Background(level, lowest, darkest + dark.error, mean, bool(is_guess))


class _Ranked:
    """The means of blocks, by the darkness of their neighbours: their own noise has no say."""

    def __init__(self, levels: Array, voxels: int, noise: NoiseLine) -> None:
        depth = min(len(levels), round(voxels ** (1 / 4)))
        block = (depth, *(min(round(math.sqrt(voxels / depth)), n) for n in levels.shape[1:]))
        own = block_means(levels, block)
        rim = np.pad(own, [(0, 0), (1, 1), (1, 1)], constant_values=np.nan)
        beside = np.array(
            [rim[:, 2:, 1:-1], rim[:, :-2, 1:-1], rim[:, 1:-1, 2:], rim[:, 1:-1, :-2]]
        )
        count = np.isfinite(beside).sum(axis=0)
        usable = np.isfinite(own) & (count > 1)
        ranks = (np.nansum(beside, axis=0)[usable] / count[usable]).argsort(kind="stable")
        self.means, self._voxels, self._noise = own[usable][ranks], math.prod(block), noise

    def level(self, start: float, stop: float) -> _Level:
        """Of the blocks between these two shares."""
        first = min(int(start * len(self.means)), len(self.means) - _FEWEST)
        chosen = self.means[first : max(int(stop * len(self.means)), first + _FEWEST)].astype(float)
        # A hot pixel or a small spot may lie among the darkest neighbours.
        usual = float(np.median(chosen))
        spread = math.sqrt(self._noise.variance(usual) * self._voxels) + self._noise.slope
        most = usual + 2 * SIGNIFICANT * spread / self._voxels
        chosen = np.minimum(chosen, max(most, np.quantile(chosen, 0.75)))
        variance = max(chosen.var(), self._noise.variance(chosen.mean()) / self._voxels)
        # Where photons are rare, a few places may have none by chance.
        unseen = self._noise.slope / (len(chosen) * self._voxels)
        return _Level(float(chosen.mean()), math.sqrt(variance / len(chosen)) + unseen)


def _offset(darkest: float, noise: NoiseLine) -> float:
    """Where the shot noise would vanish. Read noise shows in values that lie lower still."""
    if noise.slope <= noise.error:
        return -math.inf
    light = max(noise.intercept + noise.slope * darkest, 0.0) / (noise.slope - noise.error)
    return darkest - light + min(light / 2, max(darkest - light, 0.0))


def _before_clipping(mean: float, sigma: float) -> float:
    """The mean that normal noise had, if it has this one with its negative values set to 0."""

    def excess(z: float) -> float:
        return z * special.ndtr(z) + math.exp(-z * z / 2) / math.sqrt(2 * math.pi) - mean / sigma

    if excess(-_DEEPEST_CLIP) >= 0:
        return -_DEEPEST_CLIP * sigma
    return sigma * optimize.brentq(excess, -_DEEPEST_CLIP, mean / sigma + 1)
