"""How a detector's pixels differ, as dark frames, a flat field or the image itself show."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, special

from napari_sparse_deconv.image.detector.noise import SIGNIFICANT
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array

_HOT = 10.0  # noise deviations above its neighbours: such a pixel's dark current also drifts
_BY_CHANCE = 1e-4  # the share of sound pixels that are taken for noisy ones
_FACTORS = 2.0  # a flat field whose median is lower holds factors, and not counts
_BLIND = 0.05  # of the usual response. Such a pixel is dead, or beyond the field stop


@dataclass(frozen=True, eq=False)
class Frames:
    """Each pixel's mean and variance over some frames of one scene."""

    mean: Array
    variance: Array
    count: int

    @classmethod
    def of(cls, planes: Iterable[Array]) -> "Frames":
        mean, squares, count = np.zeros(()), np.zeros(()), 0
        for count, plane in enumerate(planes, 1):
            with np.errstate(invalid="ignore"):
                change = plane - mean
                mean = mean + change / count
                squares = squares + change * (plane - mean)
        return cls(mean, (squares / max(count - 1, 1)).astype(np.float32), count)


@dataclass(frozen=True, eq=False)
class Pixels:
    """(y, x) maps, each None where all pixels are alike.

    Attributes
    ----------
    offsets, dark
        Each pixel's offset beyond the usual one, and that usual one if dark frames show it.
    flat
        The response to even light, as a factor.
    excess
        The variance of the read noise beyond the usual one, in counts squared.
    is_bad
        Hot, dead or blind.
    """

    offsets: Array | None = None
    dark: float | None = None
    flat: Array | None = None
    excess: Array | None = None
    is_bad: Array | None = None

    @classmethod
    def of(cls, dark: Frames | None, flat: Frames | None) -> "Pixels":
        pixels = cls() if dark is None else _from_dark(dark)
        return pixels if flat is None else _with_flat(pixels, flat.mean)

    def with_columns(self, offsets: Array, height: int) -> "Pixels":
        columns = np.broadcast_to(np.asarray(offsets, np.float32), (height, len(offsets)))
        return replace(self, offsets=columns if self.offsets is None else self.offsets + columns)

    def __getitem__(self, where: Any) -> "Pixels":
        """Those of a part of the detector."""
        maps = {name: value[where] for name, value in vars(self).items() if np.ndim(value)}
        return replace(self, **maps)

    def trust(self, noise_sigma: float) -> Array | None:
        """The factors that bring each pixel's noise down to the usual one."""
        if self.excess is None:
            return None
        return ((1 + self.excess / noise_sigma**2) ** -0.5).astype(np.float32)

    def levelled(self, counts: Array, background: float | None = None) -> Array:
        """Counts as if every pixel had the same offset. Subtracting it changes no noise.

        Stray light, which is the `background` beyond the dark level, is vignetted too.
        """
        offsets = self.offsets
        if self.flat is not None and self.dark is not None and background is not None:
            offsets = offsets + max(background - self.dark, 0) * (self.flat - 1)  # type: ignore[operator]
        return counts if offsets is None else counts - offsets


def _from_dark(dark: Frames) -> Pixels:
    is_known = np.isfinite(dark.mean)
    if not is_known.any():
        raise InputError("Every pixel of the dark frame is NaN or infinite.", "dark")
    mean = np.where(is_known, dark.mean, np.median(dark.mean[is_known]))
    usual = float(np.mean(mean, where=np.abs(mean - np.median(mean)) <= _HOT * _spread(mean)))
    offsets, excess = mean - usual, None
    local = offsets - ndimage.median_filter(offsets, 3)
    noise = max(_spread(local), _spread(offsets))
    if dark.count > 1 and (variances := np.nan_to_num(dark.variance)).any():
        freedom = dark.count - 1
        typical = float(np.median(variances)) * freedom / special.chdtri(freedom, 0.5)
        typical = typical or float(variances.mean())
        is_noisy = variances > typical * special.chdtri(freedom, _BY_CHANCE) / freedom
        excess = np.where(is_noisy, variances - typical, np.float32(0)) if is_noisy.any() else None
        # The frames' own noise would be printed into every plane, so as little is taken off as
        # the pixels truly differ.
        error, noise = typical / dark.count, max(noise, typical**0.5)
        kept = max(1 - error / max(_spread(offsets) ** 2, error), 0)
        offsets -= (1 - kept) * np.where(np.abs(local) < SIGNIFICANT * error**0.5, local, 0)
    is_bad = ~is_known | ((local > _HOT * noise) & (noise > 0))
    return Pixels(offsets.astype(np.float32), usual, None, excess, is_bad if is_bad.any() else None)


def _with_flat(pixels: Pixels, mean: Array) -> Pixels:
    flat = np.where(np.isfinite(mean), mean, 0.0)
    if np.median(flat) > _FACTORS:
        flat = pixels.levelled(flat) - (pixels.dark or 0)
        flat /= abs(flat.mean()) or 1
    is_blind = ~(flat > _BLIND)
    if is_blind.mean() > 0.5:
        raise InputError(
            "Most of the flat field is as dark as no light. Give a picture of an evenly "
            "fluorescent slide, and check that it is not the dark frame.",
            "flat",
        )
    is_bad = is_blind if pixels.is_bad is None else is_blind | pixels.is_bad
    flat = np.where(is_bad, ndimage.median_filter(flat, 3), flat).clip(_BLIND)
    return replace(pixels, flat=flat.astype(np.float32), is_bad=is_bad if is_bad.any() else None)


def _spread(values: Array) -> float:
    """A standard deviation that outliers do not raise, and that rounding does not bring to 0."""
    misses = np.abs(values - np.median(values))
    return float(np.quantile(misses, 0.95)) / 1.96
