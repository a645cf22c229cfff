"""A posterior, and the questions that it answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage, special

from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import CHANNEL_AXES, SPATIAL_AXES, Array, Image, Index
from napari_sparse_deconv.posterior.diagnostics import Trace, tail
from napari_sparse_deconv.posterior.regions import checked_labels, points_along
from napari_sparse_deconv.posterior.sampler import Model
from napari_sparse_deconv.uncertainty.colocalisation import Colocalisation, colocalised

_AXIS_NAMES = {"P": "position", "T": "time", "C": "channel", "S": "colour"}


@dataclass(frozen=True)
class SampledVolume:
    """One channel at one time point. `name` is empty if the image has no other."""

    name: str
    index: Index
    traces: Mapping[str, Trace]
    shortfall: str


@dataclass(frozen=True)
class RegionTotal:
    """The summed intensity of one region in one part, in the image's units."""

    region: int
    part: str
    voxels: int
    total: float
    std: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Profile:
    """The intensity along a line, with its credible band. `distance` is in `unit`."""

    distance: Array
    unit: str
    mean: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Posterior:
    """What an image says about its specimen.

    Attributes
    ----------
    mean, std, map
        The centre, the standard deviation and the most probable specimen: float32, of the
        input's shape and in its units, with the background taken off.
    samples
        Up to 100 whole samples along a first axis, read from a temporary file as they are used.
    count
        How many samples `std` rests on.
    model, seed, recipe
        How it was made. The recipe has the PSF, the camera and the strength.
    parts
        The channels and time points that were sampled, each with its own traces.
    """

    mean: Array = field(repr=False)
    std: Array = field(repr=False)
    map: Array = field(repr=False)
    samples: Array = field(repr=False)
    count: int
    model: Model
    seed: int
    recipe: Recipe = field(repr=False)
    parts: tuple[SampledVolume, ...] = field(repr=False)
    _parts_left: int = field(repr=False)
    _freedom: int = field(repr=False)
    _source: Image = field(repr=False)

    @property
    def shortfall(self) -> str:
        """Why the run has not converged. Empty if it has."""
        if self._parts_left:
            if self._parts_left == 1:
                return "one volume was not finished"
            return f"{self._parts_left} of the channels and time points were not finished"
        reasons = (f"{p.name}: {p.shortfall}".removeprefix(": ") for p in self.parts if p.shortfall)
        return next(reasons, "")

    @property
    def converged(self) -> bool:
        return not self.shortfall

    @property
    def traces(self) -> Mapping[str, Trace]:
        """The first part's traces, by name."""
        return next((part.traces for part in self.parts if part.traces), {})

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Each voxel's credible interval, as (low, high)."""
        return self._bounds(self.mean, self.std, self._freedom, level)

    def probability_above(self, threshold: float) -> Array:
        """For each voxel, the probability that the specimen is brighter than `threshold`."""
        if not isinstance(threshold, int | float | np.number) or not np.isfinite(threshold):
            raise InputError(f"The threshold is {threshold!r}. Give it in counts.", "threshold")
        if self.model.is_non_negative and threshold < 0:
            return np.ones_like(self.mean)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            score = np.nan_to_num((self.mean - np.float32(threshold)) / self.std, nan=-np.inf)
        # Student's distribution is slow to evaluate, so it is tabulated.
        angles = np.linspace(-np.pi / 2, np.pi / 2, 4001)
        table = special.stdtr(self._freedom, np.tan(angles))
        return np.interp(np.arctan(score), angles, table).astype(np.float32)

    def region_totals(self, labels: Any, level: float = 0.95) -> list[RegionTotal]:
        """The total of each labelled region, in each channel and time point.

        Neighbouring voxels err together, so the interval comes from the totals of whole samples.
        `labels` holds whole numbers, 0 for no region. It has the image's shape, or that of one
        volume, or that of one plane, which then reaches through every plane.
        """
        labels, rows = checked_labels(labels, self._source), []
        for part in self.parts:
            inside = np.nonzero(labels[part.index])
            names, region, voxels = np.unique(
                labels[part.index][inside], return_inverse=True, return_counts=True
            )
            total, *drawn = (
                np.bincount(region, volume[part.index][inside], len(names))
                for volume in (self.mean, *self.samples)
            )
            columns = (voxels, total, *self._spread(total, np.array(drawn), level))
            rows += [
                RegionTotal(int(name), part.name, *(column[at].item() for column in columns))
                for at, name in enumerate(names)
            ]
        return rows

    def colocalisation(
        self,
        first: int,
        second: int,
        labels: Any = None,
        level: float = 0.95,
        thresholds: Sequence[float] | None = None,
    ) -> list[Colocalisation]:
        """Pearson's and Manders' coefficients of two channels, and the ratio of their light.

        There is a row for each region and time point. `labels` are as for `region_totals`; left
        out, the whole image is one region. Manders' `thresholds` are the restored counts above
        which each stain is present; left out, they are Otsu's within each region.
        """
        return list(colocalised(self, (first, second), labels, level, thresholds))

    def profile(self, vertices: Any, level: float = 0.95) -> Profile:
        """The intensity along a line through `vertices`, which are indices into the image."""
        image = self._source
        sizes = zip(SPATIAL_AXES, image.volume_shape, strict=True)
        is_calibrated = all(axis in image.spacing for axis, size in sizes if size > 1)
        sides = [image.spacing.get(axis, 0) if is_calibrated else 1 for axis in image.axes]
        points, distance = points_along(vertices, image.shape, sides)
        mean, *drawn = (
            ndimage.map_coordinates(volume, points.T, np.float64, order=1, mode="nearest")
            for volume in (self.mean, *self.samples)
        )
        _, low, high = self._spread(mean, np.array(drawn), level)
        return Profile(distance, "µm" if is_calibrated else "pixels", mean, low, high)

    def _spread(self, centre: Array, drawn: Array, level: float) -> tuple[Array, Array, Array]:
        """The standard deviation and the bounds of quantities measured on each kept sample."""
        freedom = min(len(drawn), self._freedom)
        std = np.sqrt(np.sum((drawn - centre) ** 2, axis=0) / freedom)
        return std, *self._bounds(centre, std, freedom, level)

    def _bounds(self, centre: Array, std: Array, freedom: int, level: float) -> tuple[Array, Array]:
        # Student's factor allows for a deviation that is itself estimated from few samples.
        reach = float(special.stdtrit(freedom, 1 - tail(level))) * std
        low = centre - reach
        return np.maximum(low, 0) if self.model.is_non_negative else low, centre + reach


def channel_of(posterior: Posterior, channel: int) -> Posterior | None:
    """One channel's, on the same arrays. None until that channel's sampling has begun."""
    image = posterior._source
    indices, alone = list(image.volume_indices(channel)), image.channel(channel)
    where = tuple(
        at if axis in CHANNEL_AXES else slice(None)
        for axis, at in zip(image.axes, indices[0], strict=True)
    )
    own = list(alone.volume_indices(0))
    parts = tuple(
        replace(part, index=(index := own[indices.index(part.index)]), name=name_of(alone, index))
        for part in posterior.parts
        if part.index in indices
    )
    if not parts:
        return None
    is_last = posterior.parts[-1].index in indices
    return replace(
        posterior,
        mean=posterior.mean[where],
        std=posterior.std[where],
        map=posterior.map[where],
        samples=posterior.samples[(slice(None), *where)],
        recipe=posterior.recipe.replace(channels=posterior.recipe.channels[channel : channel + 1]),
        parts=parts,
        _parts_left=max(posterior._parts_left - (image.channel_count - channel - 1) * len(own), 0)
        * is_last,
        _source=alone,
    )


def name_of(image: Image, index: Index) -> str:
    """Such as "time 3, channel 1"."""
    places = zip(image.axes, image.shape, index, strict=True)
    return ", ".join(
        f"{_AXIS_NAMES[axis]} {at}"
        for axis, size, at in places
        if axis not in SPATIAL_AXES and size > 1
    )


def mark_of(posterior: Posterior) -> str:
    """What follows the name of anything that is read from a posterior."""
    return "" if posterior.converged else " (not converged)"
