"""How two channels overlap within regions, with intervals and beside what chance would give.

Noise and lost detail lower a coefficient that is measured on restored images. A sample holds as
much of both again, so the samples show the size of that bias as well as the scatter. Manders'
coefficients also fall with the blur that is left, which spreads a stain beyond the other's outline.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage, special

from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array, Image, Index
from napari_sparse_deconv.pipeline.analysis.alignment import warp_of
from napari_sparse_deconv.posterior.diagnostics import tail
from napari_sparse_deconv.posterior.regions import checked_labels
from napari_sparse_deconv.uncertainty.widths import core_widths

if TYPE_CHECKING:
    from napari_sparse_deconv.uncertainty.posterior import Posterior

_FEWEST_VOXELS = 16
_MOST_VOXELS = 2**22  # of a region, from which a larger one is thinned out
_CHANCE_VOXELS = 2**18
_SHIFTS = 199
# In widths of the PSF. Nearer, a structure still overlaps itself. Farther, the shape of the cell,
# which any two stains share, would count as colocalisation.
_NEAREST, _FARTHEST = 2.5, 10.0
_SIGMAS = math.sqrt(2 * math.pi)  # in a width
_BIAS_KNOWN_TO = 0.5  # of itself


@dataclass(frozen=True)
class Coefficient:
    """A value with its interval, and the mean that it has when one channel is moved aside."""

    value: float
    low: float
    high: float
    chance: float


@dataclass(frozen=True)
class Colocalisation:
    """Two channels in one region at one time point.

    Attributes
    ----------
    pearson
        The correlation of their intensities.
    manders_first, manders_second
        The share of each one's light that lies where the other is above its threshold.
    ratio
        The first's light over the second's. It has no `chance`.
    p_value
        How often chance gives as high a correlation.
    is_colocalised
        Whether chance is ruled out, at the level of the intervals.
    """

    region: int
    part: str
    voxels: int
    channels: tuple[str, str]
    thresholds: tuple[float, float]
    pearson: Coefficient
    manders_first: Coefficient
    manders_second: Coefficient
    ratio: Coefficient
    p_value: float
    is_colocalised: bool


def colocalised(
    posterior: "Posterior",
    pair: tuple[int, int],
    labels: Any,
    level: float,
    thresholds: Sequence[float] | None,
) -> Iterator[Colocalisation]:
    """A row for each region at each time point at which both channels were sampled."""
    image = posterior._source
    frames = [list(image.volume_indices(channel)) for channel in pair]
    entries = [posterior.recipe.channels[channel] for channel in pair]
    if pair[0] == pair[1] or not all(entry.restore for entry in entries):
        raise InputError("Choose two different channels, of those that were restored.", "channel")
    if thresholds is not None and not (
        np.shape(thresholds) == (2,) and np.isfinite(thresholds).all()
    ):
        raise InputError("Give two thresholds in counts, one for each channel.", "thresholds")
    if any(entry.shift for entry in entries):
        warn(
            "These channels were aligned on the specimen, which can invent colocalisation.",
            "aligned-on-specimen",
        )
    if not posterior.converged:
        warn(f"The intervals have not converged: {posterior.shortfall}.", "not-converged")
    if len(posterior.samples) < 2:
        raise InputError("Intervals need at least two samples of each channel.", "samples")
    labels = checked_labels(
        np.ones(image.volume_shape[1:], bool) if labels is None else labels, image
    )
    widths = np.array([core_widths(entry.psf, image) for entry in entries if entry.psf])
    names = ("".join(image.channel_names[n : n + 1]) or f"channel {n}" for n in pair)
    measure = _Measure(posterior, level, widths, thresholds)
    sampled, (first, second) = [part.index for part in posterior.parts], names
    for indices in zip(*frames, strict=True):
        if not all(index in sampled for index in indices):
            continue
        drawn = np.maximum(*(_volume(image, labels, index) for index in indices)).astype(np.int64)
        for entry, index in zip(entries, indices, strict=True):
            if warp := warp_of(image, entry, index):  # where it was moved in from outside
                drawn[warp(np.ones(warp.shape, np.float32)) < 0.9] = 0
        regions = np.unique(drawn[drawn != 0])
        numbered = np.where(drawn != 0, np.searchsorted(regions, drawn) + 1, 0)
        for number, box in enumerate(ndimage.find_objects(numbered), 1):
            if (inside := numbered[box] == number).sum() >= _FEWEST_VOXELS:
                name, part = int(regions[number - 1]), _frame_name(image, indices[0])
                found = measure(indices, box, inside)
                yield Colocalisation(name, part, int(inside.sum()), (first, second), *found)


def colocalisation_in_words(row: Colocalisation, level: float) -> str:
    def figure(title: str, found: Coefficient) -> str:
        chance = "" if math.isnan(found.chance) else f", by chance {round(found.chance, 2) + 0:.2f}"
        value, low, high = (round(each, 2) + 0 for each in (found.value, found.low, found.high))
        return f"{title}: {value:.2f} ({low:.2f} to {high:.2f}){chance}"

    first, second = row.channels
    verdict = "colocalised beyond chance" if row.is_colocalised else "no colocalisation is shown"
    verdict = "too small to compare with chance" if math.isnan(row.p_value) else verdict
    name = f"Region {row.region}, {row.part}".removesuffix(", ")
    lines = (
        f"{name}: {verdict} ({100 * level:g}% intervals).",
        figure("Pearson", row.pearson),
        figure(f"Manders, {first} on {second}", row.manders_first),
        figure(f"Manders, {second} on {first}", row.manders_second),
        figure(f"Light of {first} over {second}", row.ratio),
    )
    return "\n".join(lines)


def colocalisation_table(
    rows: Sequence[Colocalisation], level: float
) -> tuple[list[str], list[list[Any]]]:
    """The header and the rows of the CSV file."""
    names = ("pearson", "manders_first", "manders_second", "ratio")
    header = ["region", "part", "voxels", "first_channel", "second_channel"]
    header += [name + end for name in names for end in ("", "_low", "_high", "_chance")][:-1]
    header += ["first_threshold", "second_threshold", "p_value", "colocalised", "level"]
    return header, [
        [
            *(row.region, row.part, row.voxels, *row.channels),
            *[value for name in names for value in vars(getattr(row, name)).values()][:-1],
            *(*row.thresholds, row.p_value, row.is_colocalised, level),
        ]
        for row in rows
    ]


@dataclass(frozen=True)
class _Measure:
    posterior: "Posterior"
    level: float
    widths: Array  # of each channel's PSF along z, y and x, in voxels
    thresholds: Sequence[float] | None

    def __call__(
        self, indices: Sequence[Index], box: tuple[slice, ...], inside: Array
    ) -> tuple[
        tuple[float, float], Coefficient, Coefficient, Coefficient, Coefficient, float, bool
    ]:
        from skimage.filters import threshold_otsu

        posterior, image = self.posterior, self.posterior._source
        places = _thinned(np.argwhere(inside), _MOST_VOXELS)

        def values(array: Array) -> Array:
            boxes = (_volume(image, array, index)[box] for index in indices)
            return np.array([each[tuple(places.T)] for each in boxes], np.float64)

        mean = values(posterior.mean)
        low, high = map(
            float, map(threshold_otsu, mean) if self.thresholds is None else self.thresholds
        )
        centre, drawn, unsure = _coefficients(mean, (low, high)), [], []
        for sample in map(values, posterior.samples):
            drawn.append(_coefficients(sample, (low, high)))
            unsure.append(1 - math.prod(map(_pearson, sample, mean)) ** 2)
        means = [np.asarray(_volume(image, posterior.mean, index)[box]) for index in indices]
        by_chance = self._by_chance(means, inside, _thinned(places, _CHANCE_VOXELS), (low, high))
        is_known = len(by_chance) + 1 >= 1 / tail(self.level)
        chance = by_chance.mean(axis=0) if is_known else np.full(4, np.nan)
        bias = np.mean(drawn, axis=0) - centre
        variance = np.var(drawn, axis=0, ddof=1) + (_BIAS_KNOWN_TO * bias) ** 2
        for own, (volume, width) in enumerate(zip(means, self.widths, strict=True)):
            # What is left of the blur lies between nothing and all of the PSF.
            blurred = mean.copy()
            blurred[own] = ndimage.gaussian_filter(volume, width / _SIGMAS)[tuple(places.T)]
            lost = (_coefficients(blurred, (low, high)) - centre)[1 + own] / 2
            bias[1 + own] += lost
            variance[1 + own] += lost**2 + (np.mean(unsure) * centre[1 + own] / 2) ** 2
        if is_known:  # the detail that was lost overlaps by chance too
            variance[:3] += np.mean(unsure) * by_chance.var(axis=0)[:3]
        reach = special.stdtrit(len(drawn) - 1, 1 - tail(self.level)) * np.sqrt(variance)
        bias[3] = 0  # noise leaves a sum as it is
        ends = np.array([centre - bias + side * reach for side in (0, -1, 1)])
        ends[:, :3], ends[:, 3] = ends[:, :3].clip((-1, 0, 0), 1), np.exp(ends[:, 3])
        rows = np.vstack([ends, [*chance[:3], np.nan]]).T.tolist()
        pearson, first, second, ratio = (Coefficient(*row) for row in rows)
        p = float(np.sum(by_chance[:, 0] >= centre[0]) + 1) / (len(by_chance) + 1)
        is_called = is_known and p <= tail(self.level) and pearson.low > pearson.chance
        return (low, high), pearson, first, second, ratio, p if is_known else math.nan, is_called

    def _by_chance(
        self, means: Sequence[Array], inside: Array, places: Array, thresholds: Sequence[float]
    ) -> Array:
        """With the second channel moved sideways, where both stay in the region."""
        width = self.widths[:, 1:].max()
        farthest = min(_FARTHEST * width, max(inside.shape[1:]) / 2)
        reach = np.arange(-int(farthest), int(farthest) + 1)
        shifts = np.array([(0, y, x) for y in reach for x in reach])
        lengths = np.linalg.norm(shifts, axis=1)
        shifts = _thinned(shifts[(lengths >= _NEAREST * width) & (lengths <= farthest)], _SHIFTS)
        own, rows = means[0][tuple(places.T)], []
        for shift in shifts:
            moved = places + shift
            kept = ((moved >= 0) & (moved < inside.shape)).all(axis=1)
            kept[kept] = inside[tuple(moved[kept].T)]
            if kept.mean() > 1 / 3:
                pair = np.array([own[kept], means[1][tuple(moved[kept].T)]], np.float64)
                rows.append(_coefficients(pair, thresholds))
        return np.reshape(rows, (-1, 4))


def _coefficients(pair: Array, thresholds: Sequence[float]) -> Array:
    """Pearson's, Manders' two, and the logarithm of the ratio."""
    light = pair.clip(0)
    totals = np.maximum(light.sum(axis=1), 1e-30)
    shares = [light[n] @ (pair[1 - n] > thresholds[1 - n]) / totals[n] for n in (0, 1)]
    first, second = np.maximum(pair.sum(axis=1), 1e-30)
    return np.array([_pearson(*pair), *shares, math.log(first / second)])


def _pearson(first: Array, second: Array) -> float:
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second) / (math.sqrt((first @ first) * (second @ second)) or 1)


def _thinned(rows: Array, most: int) -> Array:
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))]


def _volume(image: Image, array: Array, index: Index) -> Array:
    return Image(array, image.axes).volume(index)


def _frame_name(image: Image, index: Index) -> str:
    places = zip(image.axes, image.shape, index, strict=True)
    words = {"P": "position", "T": "time"}
    return ", ".join(
        f"{words[axis]} {at}" for axis, size, at in places if axis in words and size > 1
    )
