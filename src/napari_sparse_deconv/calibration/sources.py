"""Maximum-likelihood point sources in one volume, under a tabulated PSF. Lengths are voxels."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, sparse, spatial

from napari_sparse_deconv.calibration.patches import along_axes
from napari_sparse_deconv.calibration.peaks import find_peaks, outshone, significance_needed
from napari_sparse_deconv.calibration.photons import Exposure
from napari_sparse_deconv.calibration.scoring import (
    FAINTEST,
    Derivatives,
    descend,
    deviance,
    score_and_information,
)
from napari_sparse_deconv.calibration.table import PsfTable
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.blur import reach

_Window = tuple[slice, ...]

_WINDOW = np.array([3.0, 4.5, 4.5])  # in FWHM around a source: nearly all it says of its place
_TOGETHER = 2.5  # in FWHM: closer sources are fitted jointly
_LARGEST_GROUP = 8
_ROUNDS = 4
_LOBES = 0.15  # what a slightly wrong PSF may leave beside a source, as in `outshone`
_EVIDENCE = 3.0  # standard errors of the photons, for a source among others
_PAIR = 1.3  # in FWHM: closer sources show as one poorly fitted spot
_MERGED = 0.35  # in FWHM


@dataclass(eq=False)
class Source:
    """`errors` are the standard errors of z, y, x and the photons."""

    position: Array
    photons: float
    background: float = 0.0
    errors: Array = field(default_factory=lambda: np.full(4, np.inf))
    misfit: float = 1.0  # near the peak, relative to noise
    is_poor: bool = False  # whether the misfit is more than chance
    is_settled: bool = False
    parent: "Source | None" = None  # that it was split from, until the split has proved itself
    misfit_when_split: float = np.inf


class SourceFit:
    """Fits groups of overlapping sources in turn, each against the light of all the others."""

    def __init__(self, exposure: Exposure, table: PsfTable, fwhm: Array) -> None:
        self._photons, self._valid = exposure.photons, exposure.valid
        self._table, self._fwhm = table, fwhm
        self._shape = np.array(self._photons.shape)
        self._light = np.zeros_like(self._photons)  # of all the sources
        self._peak = float(table([np.array([[-0.5, 0.5]])] * 3).max())
        self.sources: list[Source] = []
        self._tried: list[Array] = []
        lit = np.array(reach(table.values, 0.01)) * table.steps
        self._reach = np.minimum(_WINDOW * fwhm, lit + np.maximum(0.7 * fwhm, 2))

    def search(self, rounds: int = _ROUNDS) -> Iterator[None]:
        """Find sources in what the known ones leave unexplained, until there are no more."""
        for _ in range(rounds):
            residual = self._photons - self._light
            residual[~self._valid & (self._light != 0)] = np.median(residual.ravel()[::7])
            count = len(self.sources)
            self._add_peaks(residual)
            self._split_misfits(residual, count)
            if len(self.sources) == count:
                break
            yield from self.refine(prune=True)

    def _add_peaks(self, residual: Array) -> None:
        """Add the residual's peaks that are new, and not a known source's doing."""
        peaks = find_peaks(residual, self._fwhm, self._photons, share=0.9)
        photons = 2 * peaks.heights / self._peak
        new = ~outshone(peaks.positions, photons, self._fwhm, 1.0)
        if self._tried:
            known = [source.position for source in self.sources]
            for places, apart in ((self._tried, 0.3), (known, _PAIR)):
                tree = spatial.KDTree(np.reshape(places, (-1, 3)) / self._fwhm)
                new &= tree.query(peaks.positions / self._fwhm)[0] > apart
            # The worse a source is fitted, the more of it is left.
            left = [source.photons * min(source.misfit**0.5, 3) for source in self.sources]
            places, amounts = np.vstack([*known, peaks.positions]), np.append(left, photons)
            new &= ~outshone(places, amounts, self._fwhm * (2, 1, 1), _LOBES / 2)[len(known) :]
        self.add(peaks.positions[new], photons[new])

    def _split_misfits(self, residual: Array, count: int) -> None:
        """Try each poorly fitted one of the first `count` sources as a close pair."""
        for source in self.sources[:count]:
            if source.is_poor and source.misfit < 0.8 * source.misfit_when_split:
                source.misfit_when_split = source.misfit
                window = self._window(source.position[np.newaxis], _PAIR * self._fwhm)
                near = ndimage.gaussian_filter(residual[window], self._fwhm / 5)
                top = np.add(np.unravel_index(near.argmax(), near.shape), [w.start for w in window])
                self.add(top[np.newaxis], np.array([source.photons / 5]))
                self.sources[-1].parent = source

    def add(self, positions: Array, photons: Array | None = None) -> None:
        if photons is None:
            tops = self._photons[tuple(np.rint(positions).clip(0, self._shape - 1).astype(int).T)]
            photons = np.maximum(tops - np.median(self._photons), 1) / self._peak
        for position, amount in zip(positions, photons, strict=True):
            self.sources.append(Source(position.astype(float), float(amount)))
            self._tried.append(position)
            self._shine(self.sources[-1], 1)

    def refine(self, prune: bool, everything: bool = False) -> Iterator[None]:
        """Fit the groups that have changed. With `prune`, drop the sources that are not needed."""
        for group in self._groups():
            if everything or not all(source.is_settled for source in group):
                self._fit(group)
                while prune and group and (needless := self._needless(group)):
                    self._shine(needless, -1)
                    self.sources.remove(needless)
                    group.remove(needless)
                    if group:
                        self._fit(group)
                yield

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

    def _groups(self) -> list[list[Source]]:
        """Chains of close sources, brightest first. Long chains are cut at their widest gaps."""

        def split(members: Array, distance: float) -> Iterator[Array]:
            tree = spatial.KDTree(places[members])
            links = tree.sparse_distance_matrix(tree, distance, output_type="coo_matrix")
            links.data[:] = 1
            count, labels = sparse.csgraph.connected_components(links, directed=False)
            for chain in np.split(
                members[np.argsort(labels)], np.cumsum(np.bincount(labels))[: count - 1]
            ):
                is_small = len(chain) <= _LARGEST_GROUP or distance < _MERGED
                yield from [chain] if is_small else split(chain, 0.8 * distance)

        if not self.sources:
            return []
        places = np.array([source.position for source in self.sources]) / self._fwhm
        groups = [
            [self.sources[at] for at in chain] for chain in split(np.arange(len(places)), _TOGETHER)
        ]
        return sorted(groups, key=lambda group: -max(source.photons for source in group))

    def _needless(self, group: list[Source]) -> Source | None:
        """The source with the least evidence for it, if that is too little."""
        if len(group) == 1:
            needed = significance_needed(self._photons.size) - 1
            return group[0] if group[0].photons < needed * group[0].errors[3] else None
        for source in group:
            parent, source.parent = source.parent, None
            # A second source mends a pair, but only patches a PSF of the wrong shape.
            if parent and parent.is_poor and parent.misfit > 0.4 * parent.misfit_when_split:
                return min(source, parent, key=lambda one: (one not in group, one.photons))
        group.sort(key=lambda source: -source.photons)
        places = np.array([source.position for source in group])
        photons = np.array([source.photons for source in group])
        is_part = outshone(places, photons, self._fwhm, _LOBES)
        if is_part.any():
            return group[np.flatnonzero(is_part)[-1]]
        # Under a PSF that does not quite fit, errors are larger than the noise alone makes them.
        evidence = photons / [source.errors[3] * source.misfit**0.5 for source in group]
        return group[evidence.argmin()] if evidence.min() < _EVIDENCE else None

    def _fit(self, group: list[Source]) -> None:
        for source in group:
            self._shine(source, -1)
        places = np.array([source.position for source in group])
        window = self._window(places, self._reach)
        seen = self._valid[window].astype(np.float32)
        photons = self._photons[window].clip(0) * seen + FAINTEST
        others = self._light[window].clip(0)
        latest: dict[str, Array] = {}

        def objective(parameters: Array) -> tuple[float, Derivatives]:
            rows = parameters[:-1].reshape(-1, 4)
            matrices = [self._matrices(row[:3], window) for row in rows]
            shapes = [along_axes(each, self._table.values) for each in matrices]
            light = np.tensordot(rows[:, 3].astype(np.float32), np.stack(shapes), 1).clip(0)
            expected = (light + others + float(parameters[-1])).clip(0) * seen + FAINTEST

            def derivatives() -> tuple[Array, Array]:
                slopes = []
                for row, each, shape in zip(rows, matrices, shapes, strict=True):
                    for axis, slope in enumerate(self._slopes(row[:3], window)):
                        mixed = [*each[:axis], slope, *each[axis + 1 :]]
                        slopes.append(float(row[3]) * along_axes(mixed, self._table.values))
                    slopes.append(shape)
                latest["expected"] = expected
                return score_and_information(np.stack([*slopes, seen]) * seen, photons, expected)

            return deviance(photons, expected), derivatives

        amounts = np.array([source.photons for source in group])
        rest = (photons - others)[seen > 0]
        level = float(np.median(rest)) if rest.size else 1.0
        level = max(level, 0.5 * float(rest.mean()) if rest.size and level < 1 else level, 0.01)
        leash = np.where(self._shape > 1, 2 * self._fwhm, 0)
        start, low, high, longest = (
            np.append(np.column_stack([np.broadcast_to(place, places.shape), amount]), last)
            for place, amount, last in (
                (places, amounts, level),
                (np.maximum(places - leash, -0.5), 1e-4 * amounts, -float(others.min())),
                (np.minimum(places + leash, self._shape - 0.5), np.inf * amounts, np.inf),
                (self._fwhm / 3, np.full(len(group), amounts.max()), level),
            )
        )
        best, _ = descend(objective, start, (low, high), longest, 15, 0.02 / photons.size)
        errors = _standard_errors(objective(best)[1]()[1])[:-1].reshape(-1, 4)
        squares = (photons - latest["expected"]) ** 2 / latest["expected"]
        corner = np.array([part.start for part in window])
        for source, row, error in zip(group, best[:-1].reshape(-1, 4), errors, strict=True):
            source.position, source.photons, source.errors = row[:3], float(row[3]), error
            source.background, source.is_settled = float(best[-1]), True
            core = self._window((row[:3] - corner)[np.newaxis], self._fwhm)
            source.misfit = max(float(squares[core].mean()), 1.0) if squares[core].size else 1.0
            source.is_poor = source.misfit > 1.2 + 4 * (2 / max(squares[core].size, 1)) ** 0.5
            self._shine(source, 1)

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
        nudges = 0.01 * self._fwhm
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
