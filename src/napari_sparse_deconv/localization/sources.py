"""Maximum-likelihood point sources in one volume, under a tabulated PSF. Lengths are voxels."""

import itertools
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.calibration.beads.photons import Exposure
from napari_sparse_deconv.calibration.fits.table import PsfTable
from napari_sparse_deconv.calibration.scoring import (
    FAINTEST,
    Derivatives,
    descend,
    deviance,
    score_and_information,
)
from napari_sparse_deconv.image.blocks import along_axes
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.blur import reach

_Window: TypeAlias = tuple[slice, ...]

_WINDOW = np.array([3.0, 4.5, 4.5])  # in FWHM around a source: nearly all it says of its place
_SURROUNDINGS = np.array([1.0, 2.0, 2.0])  # in FWHM: haze is about a parabola over so much
_UNEVEN = 0.03  # of the faintest source's peak: a background that varies less counts as flat
_BEYOND_CHANCE = 30.0  # chi-square, which nine curves take from noise once in 2,000 times


@dataclass(eq=False)
class Source:
    """`errors` are the standard errors of z, y, x and the photons."""

    position: Array
    photons: float
    background: float = 0.0
    errors: Array = field(default_factory=lambda: np.full(4, np.inf))
    misfit: float = 1.0  # the squared error near the peak, relative to noise
    is_poor: bool = False  # whether the misfit is more than chance
    is_on_uneven: bool = False  # whether its background slopes or curves
    is_settled: bool = False


class SourceFit:
    """Some sources in a volume, and the light that they shed on it."""

    def __init__(self, exposure: Exposure, table: PsfTable, fwhm: Array) -> None:
        self.exposure, self.fwhm = exposure, fwhm
        self.sources: list[Source] = []
        self.peak = float(table([np.array([[-0.5, 0.5]])] * 3).max())  # of one photon
        self._photons, self._valid, self._table = exposure.photons, exposure.valid, table
        self._shape = np.array(self._photons.shape)
        self._light = np.zeros_like(self._photons)
        self._background = np.zeros_like(self._photons)  # as the latest fit there had it
        lit = np.array(reach(table.values, 0.01)) * table.steps
        self._reach = np.minimum(_WINDOW * fwhm, lit + np.maximum(0.7 * fwhm, 2))

    def add(self, source: Source) -> None:
        self.sources.append(source)
        self._shine(source, 1)

    def remove(self, source: Source) -> None:
        self.sources.remove(source)
        self._shine(source, -1)

    def residual(self) -> Array:
        """The photons that no source explains, the background's included."""
        residual = self._photons - self._light
        residual[~self._valid & (self._light != 0)] = np.median(residual.ravel()[::7])
        return residual

    def most_unexplained(self, position: Array, within: Array) -> Array:
        """The voxel near a position with the most light to spare."""
        window = self._window(position[np.newaxis], within)
        residual = (self._photons[window] - self._light[window]) * self._valid[window]
        smooth = ndimage.gaussian_filter(residual, self.fwhm / 5)
        top = np.unravel_index(smooth.argmax(), smooth.shape)
        return np.add(top, [part.start for part in window], dtype=float)

    def misfit_near(self, position: Array) -> tuple[float, bool]:
        """The squared error within one FWHM, relative to noise, and whether it is beyond chance."""
        window = self._window(position[np.newaxis], self.fwhm)
        seen = self._valid[window]
        expected = self._expected(window)[seen]
        squares = (self._photons[window][seen] - expected) ** 2 / expected
        count = max(squares.size, 1)
        misfit = max(float(squares.sum()) / count, 1.0)
        return misfit, misfit > 1.2 + 4 * (2 / count) ** 0.5

    def unexplained_peak(self, position: Array) -> tuple[float, float]:
        """The photons of a point here that the residual still holds, and their standard error.

        Each plane gets a curved background of its own, so that haze counts for next to nothing.
        """
        window = self._window(position[np.newaxis], _SURROUNDINGS * self.fwhm.clip(1.5))
        photons, seen = self._photons[window], self._valid[window]
        point = along_axes(self._matrices(position, window), self._table.values)
        level = ndimage.uniform_filter(photons * seen, 3).clip(max(photons.mean(), 0.1))
        weights = seen / level
        relief = point - np.array(list(map(smooth_part, point, weights)))
        information = max(float((weights * relief**2).sum()), 1e-12)
        score = float((weights * relief * (photons - self._light[window])).sum())
        return score / information, information**-0.5

    def shot_noise(self) -> float:
        """The variance that each unit of the sources' light adds to the residual; 0 if unclear."""
        residual = np.where(self._valid, self._photons - self._light, np.nan)
        # Differences between neighbours drop the background and most of a model's error.
        squares = np.diff(residual, 2) ** 2 / 6
        light = (self._light[..., :-2] + 4 * self._light[..., 1:-1] + self._light[..., 2:]) / 6
        is_lit = light > 0.05 * light.max(initial=0)
        lit, dark = is_lit & np.isfinite(squares), ~is_lit & np.isfinite(squares)
        if min(lit.sum(), dark.sum()) < 20:
            return 0.0
        floor, slope = float(squares[dark].mean()), 0.0
        for _ in range(4):
            weights = light[lit] / (floor + slope * light[lit]) ** 2
            slope = max(float(weights @ (squares[lit] - floor) / (weights @ light[lit])), 0.0)
        return slope

    def fit(self, group: list[Source]) -> None:
        """Fit these sources jointly, on one background, against the light of all the others."""
        window = self._window(np.array([source.position for source in group]), self._reach)
        terms = curves(self._photons[window].shape)
        self._fit_on(terms[:1], group, window)
        if is_uneven := self._is_uneven(window, self.peak * min(s.photons for s in group)):
            self._fit_on(terms, group, window)
        for source in group:
            source.misfit, source.is_poor = self.misfit_near(source.position)
            source.is_on_uneven = is_uneven

    def _is_uneven(self, window: _Window, faintest_peak: float) -> bool:
        """A background that may curve costs precision, so it has to be needed."""
        expected = self._expected(window)
        weights = self._valid[window] / expected
        bend = smooth_part(self._photons[window] - expected, weights)
        is_real = (weights * bend**2).sum() > _BEYOND_CHANCE
        return bool(is_real and bend.std() > _UNEVEN * faintest_peak)

    def _fit_on(self, terms: Array, group: list[Source], window: _Window) -> None:
        """The parameters are z, y, x and photons of each source, then the amount of each term."""
        for source in group:
            self._shine(source, -1)
        places, own = np.array([source.position for source in group]), 4 * len(group)
        seen = self._valid[window].astype(np.float32)
        photons = self._photons[window].clip(0) * seen + FAINTEST
        others = self._light[window].clip(0)

        def objective(parameters: Array) -> tuple[float, Derivatives]:
            rows = parameters[:own].reshape(-1, 4)
            matrices = [self._matrices(row[:3], window) for row in rows]
            shapes = [along_axes(each, self._table.values) for each in matrices]
            light = np.tensordot(rows[:, 3].astype(np.float32), np.stack(shapes), 1).clip(0)
            background = np.tensordot(parameters[own:].astype(np.float32), terms, 1)
            expected = (light + others + background).clip(0) * seen + FAINTEST

            def derivatives() -> tuple[Array, Array]:
                slopes = []
                for row, each, shape in zip(rows, matrices, shapes, strict=True):
                    for axis, slope in enumerate(self._slopes(row[:3], window)):
                        mixed = [*each[:axis], slope, *each[axis + 1 :]]
                        slopes.append(float(row[3]) * along_axes(mixed, self._table.values))
                    slopes.append(shape)
                return score_and_information(np.stack([*slopes, *terms]) * seen, photons, expected)

            return deviance(photons, expected), derivatives

        amounts = np.array([source.photons for source in group])
        rest = (photons - others)[seen > 0]
        level = float(np.median(rest)) if rest.size else 1.0
        level = max(level, 0.5 * float(rest.mean()) if rest.size and level < 1 else level, 0.01)
        leash = np.where(self._shape > 1, 2 * self.fwhm, 0)
        bends = len(terms) - 1

        def packed(place: Array, amount: Array, flat: float, bend: float) -> Array:
            rows = np.column_stack([np.broadcast_to(place, places.shape), amount])
            return np.concatenate([rows.ravel(), [flat], [bend] * bends])

        start = packed(places, amounts, level, 0)
        low = packed(np.maximum(places - leash, -0.5), 1e-4 * amounts, -others.min(), -np.inf)
        high = packed(
            np.minimum(places + leash, self._shape - 0.5), np.inf * amounts, np.inf, np.inf
        )
        longest = packed(self.fwhm / 3, np.full(len(group), amounts.max()), level, level)
        best, _ = descend(objective, start, (low, high), longest, 15, 0.02 / photons.size)
        errors = _standard_errors(objective(best)[1]()[1])[:own].reshape(-1, 4)
        self._background[window] = np.tensordot(best[own:], terms, 1)
        for source, row, error in zip(group, best[:own].reshape(-1, 4), errors, strict=True):
            source.position, source.photons, source.errors = row[:3], float(row[3]), error
            voxel = self._window(source.position[np.newaxis], np.zeros(3))
            source.background, source.is_settled = self._background[voxel].item(), True
            self._shine(source, 1)

    def _expected(self, window: _Window) -> Array:
        return (self._light[window] + self._background[window]).clip(0.1)

    def _window(self, places: Array, reach: Array) -> _Window:
        low = np.rint(places.min(axis=0) - reach).clip(0, self._shape - 1).astype(int)
        high = np.rint(places.max(axis=0) + reach).clip(0, self._shape - 1).astype(int) + 1
        return tuple(map(slice, low, high))

    def _matrices(self, position: Array, window: _Window) -> list[Array]:
        """For each axis, from the table to the window."""
        return [
            self._table.matrices(np.arange(part.start, part.stop + 1) - 0.5 - position[axis], axis)
            for axis, part in enumerate(window)
        ]

    def _slopes(self, position: Array, window: _Window) -> list[Array]:
        """The derivative of each of those matrices by the position along its axis."""
        nudges = 0.01 * self.fwhm
        ahead, behind = (self._matrices(position + side, window) for side in (nudges, -nudges))
        return [
            (ahead[axis] - behind[axis]) * float((size > 1) / (2 * nudges[axis]))
            for axis, size in enumerate(self._shape)
        ]

    def _shine(self, source: Source, sign: int) -> None:
        """Add a source's light to that of all, or take it away."""
        extent = np.array(self._table.values.shape) * self._table.steps / 2
        window = self._window(source.position[np.newaxis], extent)
        matrices = self._matrices(source.position, window)
        self._light[window] += sign * source.photons * along_axes(matrices, self._table.values)


def _standard_errors(information: Array) -> Array:
    """From the inverse of the Fisher information. Parameters that do not matter get infinity."""
    scale = np.sqrt(np.diag(information))
    free = scale > 0
    unit = information[np.ix_(free, free)] / np.outer(scale[free], scale[free])
    errors = np.full(len(scale), np.inf)
    errors[free] = (
        np.sqrt(np.abs(np.diag(np.linalg.inv(unit + 1e-6 * np.eye(len(unit)))))) / scale[free]
    )
    return errors


def curves(shape: Shape) -> Array:
    """The polynomials of degree 2 at most over a box, from -1 to 1. The constant comes first."""
    lines = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    varying = [line for line, size in zip(lines, shape, strict=True) if size > 2]
    pairs = itertools.combinations_with_replacement([np.ones(shape), *varying], 2)
    return np.array([first * second for first, second in pairs], np.float32)


def smooth_part(values: Array, weights: Array) -> Array:
    """The sum of `curves` that is nearest to the values, by weighted least squares."""
    terms = curves(values.shape).reshape(-1, values.size).astype(float)
    weighted = terms * weights.ravel()
    amounts = np.linalg.pinv(weighted @ terms.T) @ (weighted @ values.ravel())
    return (amounts @ terms).reshape(values.shape)
