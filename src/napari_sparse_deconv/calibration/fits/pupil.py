"""`pupil`: phase retrieval. A lens's aberrations, by maximum likelihood on all the beads."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_sparse_deconv.calibration.beads.patches import (
    Light,
    Patches,
    Placement,
)
from napari_sparse_deconv.calibration.fits.candidate import Candidate
from napari_sparse_deconv.calibration.fits.correction import fit_correction
from napari_sparse_deconv.calibration.fits.lens_table import LensGrid, LensTable
from napari_sparse_deconv.calibration.fits.lens_terms import LensTerms
from napari_sparse_deconv.calibration.scoring import Derivatives, descend, deviance
from napari_sparse_deconv.image.blocks import along_axes
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.psf.optical.correction import Correction
from napari_sparse_deconv.psf.optical.model import OpticalModel

# In FWHM. The near box is cheap and finds the right valley. Beyond the far one, light is so even
# that it says nothing more of the lens.
_NEAR_BOX, _FAR_BOX = np.array([2.5, 5, 5]), np.array([8, 18, 18])
_OTHER_STARTS = (-0.12, 0.12)  # waves of spherical aberration, which has more than one valley
_STUCK = 1.3  # times the deviance of a mixture: a lens in the right valley seldom does worse
_NUDGE, _LONGEST = 0.02, 0.5  # of a term's spread: for its derivative, and for one step
_SETTLED = 0.003  # of the deviance
_WORTH_CORRECTING = 0.1  # of the deviance: fitting noise alone gains far less
_COMMON = 5  # values that all beads share: a shift along z, y and x, brightness and background


@dataclass(frozen=True)
class _State:
    values: Array
    placement: Placement
    deviance: float = math.inf
    information: Array | None = None


def fit_pupil(
    patches: Patches, survey: Candidate, terms: LensTerms, *, quick: bool = False
) -> Iterator[Candidate]:
    """Ever better lenses. `quick` is for one of which only the far light will be used."""
    whole = LensGrid(patches.field, patches.edges)
    near = _Stage(patches, _NEAR_BOX, terms, survey.light, survey.placement)
    state = near.improved(near.begun(terms.columns[0], survey), 3, rough=True)
    if state.deviance > _STUCK * near.patches.deviance(survey.light, survey.placement):
        for spherical in _OTHER_STARTS:
            start = np.where(
                np.array(list(terms.terms)) == "spherical", spherical, terms.columns[0]
            )
            other = near.improved(near.begun(start, survey), 2, rough=True)
            state = min(state, other, key=lambda tried: tried.deviance)
    best = _candidate(patches, whole, terms, state)
    yield best
    for _ in range(1 if quick else 4):
        far = _Stage(patches, _FAR_BOX, terms, best.light, best.placement)
        state = far.improved(replace(state, placement=best.placement), 1, rough=quick)
        before, best = best.deviance, _candidate(patches, whole, terms, state)
        yield best
        if before - best.deviance < _SETTLED * best.deviance:
            break
    if not quick:
        table = far.grid.table(*terms.settled(state.values))
        correction = fit_correction(far.patches, table, best.placement)
        corrected = _candidate(
            patches, whole, terms, replace(state, placement=best.placement), correction
        )
        if corrected.deviance < (1 - _WORTH_CORRECTING) * best.deviance:
            yield corrected


def _candidate(
    patches: Patches,
    grid: LensGrid,
    terms: LensTerms,
    state: _State,
    correction: Correction | None = None,
) -> Candidate:
    """Set a lens against the whole boxes, with the neighbours' light as it draws that."""
    lens, diameter = terms.settled(state.values)
    plain, lens = grid.table(lens, diameter), lens.replace(correction=correction)
    light = grid.table(lens, diameter) if correction else plain
    placement = state.placement.brightened(plain.unit / light.unit, 0.0)
    patches = patches.lit_by(light, placement)
    placement = patches.placed(light, placement)
    misfit = patches.deviance(light, placement)
    assert state.information is not None
    variances = np.diag(np.linalg.pinv(state.information, 1e-30, hermitian=True))
    errors = np.sqrt(variances.clip(0) * max(2 * misfit / patches.size, 1)).clip(0, 10)
    named = lens.model_fields_set | set(lens.aberrations or ())
    deviations = {n: float(e) for n, e in zip(terms.terms, errors, strict=False) if n in named}
    # The beads' medium is not the specimen's.
    psf: OpticalModel = lens.replace(deviations=deviations, sample_index=None)
    return Candidate(psf, 0, misfit, light, placement, diameter=diameter)


class _Stage:
    """The fit within one box around each bead."""

    def __init__(
        self, whole: Patches, box: Array, terms: LensTerms, light: Light, placement: Placement
    ) -> None:
        self.patches = whole.within(box * whole.field.spots.fwhm).lit_by(light, placement)
        self.grid, self._terms = LensGrid(whole.field, self.patches.edges), terms

    def begun(self, values: Array, survey: Candidate) -> _State:
        light = self.grid.table(*self._terms.build(values))
        return _State(values, survey.matched(self.patches, light))

    def improved(self, state: _State, rounds: int, *, rough: bool) -> _State:
        """Alternate between the lens and each bead's own place.

        `rough` takes cheaper derivatives, and fits the lens to only some of very many beads.
        """
        patches, fwhm = self.patches, self.patches.field.spots.fwhm
        shown = patches.enough() if rough else patches
        _, low, high, spread = self._terms.columns
        for _ in range(rounds):
            level = max(float(np.median(patches.backdrop(state.placement) / patches.volumes)), 0.01)
            common = np.array([*(fwhm / 2), 3, level / 2 * patches.field.fits_background])
            objective = _Objective(shown, self.grid, self._terms, state.placement, rough)
            best, _ = descend(
                objective,
                np.append(state.values, np.zeros(_COMMON)),
                (np.append(low, -common), np.append(high, common)),
                np.array([*(_LONGEST * spread), *(fwhm / 4), 0.5, level]),
                4,
                _SETTLED,
            )
            values, (*shift, gain, raised) = best[:-_COMMON], best[-_COMMON:]
            placement = state.placement.brightened(math.exp(gain), raised)
            positions = placement.positions.copy()
            positions[patches.beads] += shift
            light = self.grid.table(*self._terms.build(values))
            placement = patches.placed(light, replace(placement, positions=positions))
            before = state.deviance
            state = _State(
                values, placement, patches.deviance(light, placement), objective.information
            )
            if before - state.deviance < _SETTLED * state.deviance:
                break
        return state


class _Objective:
    """The deviance with a weak prior, of the lens's terms and then of the `_COMMON` values."""

    def __init__(
        self, patches: Patches, grid: LensGrid, terms: LensTerms, placement: Placement, rough: bool
    ) -> None:
        self._patches, self._grid, self._terms, self._rough = patches, grid, terms, rough
        edges = patches.edges_from(placement)
        self._matrices = grid.matrices(edges)
        self._typical = [matrix[0] for matrix in self._matrices]
        self._brightness, self._backdrop = (
            patches.brightness(placement),
            patches.backdrop(placement),
        )
        usual, _, high, spread = terms.columns
        self._usual, self._high = np.append(usual, np.zeros(_COMMON)), np.append(high, [np.inf] * 3)
        self._precision = np.append(spread**-2, np.zeros(_COMMON))
        self._nudges = _NUDGE * np.append(spread, patches.field.spots.fwhm / 2)
        self.information: Array | None = None  # at the last point whose derivatives were taken

    def __call__(self, parameters: Array) -> tuple[float, Derivatives]:
        patches, table = self._patches, self._table(parameters[:-2], False)
        brightness = self._brightness * math.exp(parameters[-2])
        light = brightness * table.through(self._matrices) + self._backdrop
        expected = patches.recorded(np.maximum(light + float(parameters[-1]) * patches.volumes, 0))
        prior = self._precision * (parameters - self._usual)

        def derivatives() -> tuple[Array, Array]:
            slopes = [*self._slopes(parameters[:-2], table), table.values]
            pull = patches.seen * (1 - patches.photons / expected)
            back = sum(
                along_axes([matrix.T for matrix in each], own)
                for own, *each in zip(brightness * pull, *self._matrices, strict=True)
            )
            gradient = [np.vdot(slope, back) for slope in slopes] + [(pull * patches.volumes).sum()]
            # The gradient is exact, but the first bead's place stands for all in the information.
            rows = [along_axes(self._typical, slope) for slope in slopes]
            rows.append(patches.volumes / math.sqrt(np.mean(brightness**2)))
            weights = np.sqrt(((brightness * patches.seen) ** 2 / expected).sum(axis=0))
            flat = (np.stack(rows) * weights).reshape(len(rows), -1).astype(float)
            self.information = flat @ flat.T + np.diag(self._precision)
            return np.array(gradient, float) + prior, self.information

        penalty = float(prior @ (parameters - self._usual)) / 2
        return deviance(patches.photons, expected) + penalty, derivatives

    def _table(self, point: Array, rough: bool) -> LensTable:
        return self._grid.table(*self._terms.build(point[:-3]), point[-3:], rough=rough)

    def _slopes(self, point: Array, table: LensTable) -> Iterator[Array]:
        here = (self._table(point, True) if self._rough else table).values
        nudges = np.where(point + self._nudges > self._high, -self._nudges, self._nudges)
        for step in np.diag(nudges):
            yield (self._table(point + step, self._rough).values - here) / np.float32(step.sum())
