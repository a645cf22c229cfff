"""Fitting what an optical model leaves open, by the evidence of a few crops."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.image.blocks import block_means
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.threads import meanwhile
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.refinement.evidence import CropEvidence
from napari_sparse_deconv.refinement.sampler import PsfSampler
from napari_sparse_deconv.refinement.unknowns import Unknowns

# The evidence takes the specimen's prior and the PSF's form to be exactly right, and so overstates
# what the data know. It is weighed against the usual flaws as if there were this much less.
_TEMPERING = 10.0
_MOST_STEPS = 12  # later ones move the PSF by less than its uncertainty
_MOST_DEEP_STEPS = 24  # the medium and the depth can stand in for each other, and part slowly
_SETTLED = 0.5  # in tempered log evidence, which is within its uncertainty too
_FIRST_RADIUS, _LARGEST_RADIUS = 0.6, 1.0  # of a step, in usual flaws
_MOST_SURPRISE = 8.0  # as in sparse specimens, which cannot go below zero to suit a PSF
_FAR_WORSE = 1.0  # times the whole value: a PSF far too wide for the image
_BLOCK_SIDE, _ABOVE_NOISE = 4, 1.5  # means of such blocks must vary so much more than noise
_NUDGE = 0.05  # of a usual flaw, for derivatives
_LEAST_CURVATURE = 0.25  # of the one expected: Powell's damping keeps the Hessian positive


@dataclass(frozen=True)
class FittingPsf(Status):
    """The PSF as it is so far."""

    psf: OpticalModel | None = None


@dataclass(frozen=True, eq=False)
class _Point:
    place: Array
    value: float
    gradient: Array
    roots: list[Array]


def fit_psf(
    unknowns: Unknowns, crops: Sequence[Problem], offset: float
) -> Generator[Status, None, OpticalModel | None]:
    """Trust-region BFGS. None if the image cannot tell.

    The crops hold the same planes, whose middle is `offset` micrometres after the stack's.
    """
    if not any(map(_has_structure, crops)):
        return None
    search = _Search(unknowns, crops, offset)
    here, changes = yield from search.visit(np.zeros(len(unknowns.names)), 0)
    known = sum(crop.information(changes) for crop in search.crops) / _TEMPERING
    hessian, radius = known + np.eye(len(here.place)), _FIRST_RADIUS
    if np.linalg.eigvalsh(known)[-1] < 1:
        return None
    for number in range(1, _MOST_DEEP_STEPS):
        if number >= _MOST_STEPS and not unknowns.is_deep(here.place):
            break
        step = _step(here, hessian, radius, unknowns)
        promise = -step @ (here.gradient + hessian @ step / 2)
        if promise < _SETTLED and np.linalg.norm(step) < radius / 2:
            break
        there, _ = yield from search.visit(here.place + step, number)
        rise = there.value - here.value
        if not rise < _FAR_WORSE * abs(here.value):  # its slope says nothing of here
            radius /= 4
            search.go_back(here)
            continue
        if number == 1:  # the guess has the right shape, but seldom the right size
            found = step @ (there.gradient - here.gradient - step) / (step @ known @ step)
            hessian += (np.clip(found, 1, _MOST_SURPRISE) - 1) * known
        hessian, surprise = _updated(hessian, step, there.gradient - here.gradient)
        # Values drift down while the specimens settle, so the slopes have a say as well.
        if rise > 0 and (there.gradient + here.gradient) @ step > 0:
            radius /= 2
            search.go_back(here)
        else:
            here, radius = there, min(radius * (1.5 if surprise < 1.5 else 1), _LARGEST_RADIUS)
    place = here.place + _step(here, hessian, radius / 2, unknowns)
    return unknowns.settled(place, hessian, crops[0].shape[0] * crops[0].model.sides[0])


def _has_structure(crop: Problem) -> bool:
    block = tuple(min(size, _BLOCK_SIDE) for size in crop.shape)
    means = block_means(crop.photons, block)
    means = means[np.isfinite(means)]
    return means.size < 2 or bool(means.var() * math.prod(block) > _ABOVE_NOISE * means.mean())


class _Search:
    def __init__(self, unknowns: Unknowns, crops: Sequence[Problem], offset: float) -> None:
        shape, sides = crops[0].shape, crops[0].model.sides
        self._unknowns, self._sampler = unknowns, PsfSampler(unknowns.stated, shape, sides)
        planes = np.linspace(0, shape[0] - 1, 3 if shape[0] > 1 else 1)
        self._offsets = offset + (planes - planes.mean()) * sides[0]
        self.crops = [CropEvidence(crop, self._sampler, planes) for crop in crops]

    def visit(self, place: Array, number: int) -> Generator[Status, None, tuple[_Point, Array]]:
        """The evidence there, and the kernels' derivative by each unknown."""
        psf = self._unknowns.model(place)
        done = 1 - (1 - number / _MOST_DEEP_STEPS) ** 2  # most fits end about half way
        activity = FittingPsf(f"Fitting the PSF, step {number + 1}", done, psf)
        yield activity
        differentiated = meanwhile(lambda: self._changes(place))  # a crop keeps only one core busy
        value = (yield from self.value(psf, activity)) + place @ place / 2
        changes = differentiated()
        slopes = sum(crop.slopes for crop in self.crops)
        gradient = changes.reshape(len(place), -1) @ np.ravel(slopes) / _TEMPERING + place
        roots = [np.array(crop.root) for crop in self.crops]
        return _Point(place, value, gradient, roots), changes

    def go_back(self, point: _Point) -> None:
        for crop, root in zip(self.crops, point.roots, strict=True):
            crop.root = root.copy()

    def value(self, psf: OpticalModel, activity: Status) -> Generator[Status, None, float]:
        kernels = self._sampler.kernels(psf, self._offsets)
        for crop in self.crops:
            yield from crop.evaluate(kernels, activity)
        return sum(crop.value for crop in self.crops) / _TEMPERING

    def _changes(self, place: Array) -> Array:
        def sampled(task: tuple[Array, bool]) -> Array:
            psf, offsets = self._unknowns.model(task[0]), self._offsets
            return self._sampler.kernels(psf, offsets if task[1] else offsets[[middle]], rough=True)

        middle = len(self._offsets) // 2
        nudges = np.where(place + _NUDGE <= self._unknowns.high, _NUDGE, -_NUDGE)
        # What is lopsided changes the PSF alike at all depths, so the middle one will do.
        is_round = [not name.startswith(("astigmatism", "coma")) for name in self._unknowns.names]
        tasks = [(place, True), *zip(place + np.diag(nudges), is_round, strict=True)]
        here, *nudged = map(sampled, tasks)
        changes = np.empty((len(place), *here.shape), np.float32)
        for change, there, nudge in zip(changes, nudged, nudges, strict=True):
            change[...] = (there - (here if len(there) == len(here) else here[middle])) / nudge
        return changes


def _step(here: _Point, hessian: Array, radius: float, unknowns: Unknowns) -> Array:
    """To the lowest point of the quadratic model within the bounds and the radius."""
    bounds = (unknowns.low - here.place - 1e-9, unknowns.high - here.place + 1e-9)
    for damping in (0, *np.geomspace(0.1, 1e7, 45)):
        root = np.linalg.cholesky(hessian + damping * np.eye(len(hessian)))
        target = -np.linalg.solve(root, here.gradient)
        step = optimize.lsq_linear(root.T, target, bounds, "bvls").x
        if np.linalg.norm(step) <= radius:
            break
    return (here.place + step).clip(unknowns.low, unknowns.high) - here.place


def _updated(hessian: Array, step: Array, change: Array) -> tuple[Array, float]:
    """By BFGS. Also how many times more the ground curved than was expected."""
    expected = hessian @ step
    surprise = float(step @ change / (step @ expected))
    if surprise < _LEAST_CURVATURE:
        change = expected + (1 - _LEAST_CURVATURE) / (1 - surprise) * (change - expected)
    gained = np.outer(change, change) / (step @ change)
    return hessian + gained - np.outer(expected, expected) / (step @ expected), surprise


def likeliest(
    models: Sequence[OpticalModel], crops: Sequence[Problem], offset: float
) -> Generator[Status, None, OpticalModel]:
    """The one with the most evidence, each as it is."""
    values = []
    for model in models:
        search = _Search(Unknowns(model, is_stack=True), crops, offset)
        values.append((yield from search.value(model, Status("Comparing PSFs"))))
    return models[int(np.argmin(values))]
