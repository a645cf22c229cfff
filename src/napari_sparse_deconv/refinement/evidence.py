"""How probable a crop's photons are under a PSF, whatever the specimen (Laplace's approximation).

    -log evidence = the least over specimens of: deviance + prior + 1/2 log det(Hessian)

The determinant is that of an even specimen at each voxel's contrast. It charges a sharp PSF for all
the specimens that it allows; without it, no blur at all would always explain an image best. Since
the specimen is at a minimum, the derivative by the PSF needs none by the specimen.
"""

import math
from collections.abc import Generator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.padding import PaddedProblem
from napari_sparse_deconv.estimators.root.schedule import small_schedule
from napari_sparse_deconv.estimators.root.solver import Solver, first_root
from napari_sparse_deconv.estimators.root.strength import next_strength
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.objectives.arithmetic import logarithm
from napari_sparse_deconv.objectives.likelihoods import Likelihood
from napari_sparse_deconv.operators.blur import margin_before
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.fourier import frequencies
from napari_sparse_deconv.operators.fusing import voxelwise
from napari_sparse_deconv.refinement.haze import FORGIVEN, Haze, WithoutHaze
from napari_sparse_deconv.refinement.sampler import PsfSampler

_ITERATIONS = 7  # for each PSF; the specimen starts from that of the PSF before
_FIRST_ROUNDS = 3  # of those, to settle the specimen and the strength at the start
_FIRST_STRENGTH = 0.01  # between what widefield and confocal stacks call for
_STRENGTHS = (1e-6, 1e3)  # beyond them the specimen no longer changes
_LADDER = np.geomspace(1e-8, 1e8, 65)  # contrasts and ratios, on which sums are tabulated
_EMPTY = 0.05  # a contrast below which the charge for a voxel's light stops growing
_SAMPLE = 4000  # voxels or frequencies, which give a mean to about 2%
_HELD = 0.1  # of a change in blur that the specimen cannot make up for, since it is never negative


class CropEvidence:
    """One crop, and the specimen that best explains it under the latest PSF.

    Attributes
    ----------
    value
        Minus the log evidence, up to a constant.
    slopes
        Its derivative by each voxel of each kernel.
    """

    def __init__(self, problem: Problem, sampler: PsfSampler, planes: Array) -> None:
        self._problem, self._sampler, self._planes = problem, sampler, planes
        self._strength = _FIRST_STRENGTH
        self.root: Array | None = None

    def evaluate(self, kernels: Array, activity: Status) -> Generator[Status, None, None]:
        """Set the attributes, for the kernels that hold at `planes`."""
        model = self._sampler.model(kernels, self._planes)
        rounds = _FIRST_ROUNDS if self.root is None else 1
        if self.root is None:
            yield from self._start(model)
        blur = model.operator(self._problem.shape, margin_before(self._frame.blur))
        frame = replace(self._frame, model=model, blur=WithoutHaze(blur, self._haze))
        for _ in range(rounds):
            strength = self._strength
            value = yield from self._descend(frame, activity)
        self._differentiate(frame, kernels, strength, value)

    def information(self, changes: Array) -> Array:
        """A guess at the Hessian of `value` along these changes of the kernels."""
        spectra = np.zeros((len(changes), len(self._passed)), np.complex64)
        for row, kernels in zip(spectra, changes, strict=True):
            for kernel, source in zip(kernels, self._sources, strict=True):
                row += (self._even._transfer(kernel) * source).ravel()[self._passed]
        return ((spectra * self._weights) @ spectra.conj().T).real.astype(float)

    def _start(self, model: ForwardModel) -> Generator[Status, None, None]:
        """From the whole PSF, which knows where the haze came from."""
        problem = self._problem
        frame = yield from Solver(schedule=small_schedule).padded(problem)
        scale = problem.model.kernel.max() / model.kernel.max()
        self.root = first_root(frame, small_schedule(problem), self._strength) * np.sqrt(scale)
        self._even = even = model.convolution(problem.shape, margin_before(frame.blur))
        light = even(self.root**2) + frame.background
        photons = np.where(np.isnan(problem.photons), light, problem.photons)
        self._variance = ndimage.uniform_filter(photons, 3).clip(problem.background)
        self._haze = haze = Haze(1 / self._variance, self._sampler.haze_terms)
        self._frame = replace(
            frame,
            background=frame.background
            + haze.of(photons - light)
            + FORGIVEN * haze.of(light - frame.background),
        )
        seen = np.isfinite(problem.photons) / self._variance
        self._precision = even.squared().adjoint(seen).clip(0) / np.sum(model.kernel**2)
        places = np.arange(even.grid[0]) - even.view[0].start
        shares = [np.interp(places, self._planes, own) for own in np.eye(len(self._planes))]
        self._shares = np.array(shares, np.float32)[:, :, np.newaxis, np.newaxis]
        _, y, x = frequencies(even.fourier.grid)
        self._copies = np.where(x > 0, 2, 1).astype(np.float32) / math.prod(even.fourier.grid)
        self._kept = haze.kept(y, x) ** 2
        self._roughness = frame.prior.spectrum(even.fourier.grid)

    def _descend(self, frame: PaddedProblem, activity: Status) -> Generator[Status, None, float]:
        """Move the specimen, and then the strength. Returns the deviance plus the prior."""
        root, objective = self.root, frame.objective(self._strength)
        assert root is not None
        hessian = frame.hessian
        ratios = self._strength * _thinned(hessian.of_prior) / (_thinned(hessian.of_data) + 1e-20)
        # The determinant enters by its tangent, which lies above it.
        tangents = np.mean(1 / (_LADDER.clip(_EMPTY)[:, np.newaxis] + ratios), axis=1) / 2
        objective.penalty = _looked_up(tangents, root**2 * self._precision) * self._precision
        value = 0.0
        for value in islice(frame.descend(objective, root), _ITERATIONS):  # noqa: B007
            yield activity
        dof = hessian.effective_dof(objective.specimen * self._precision, self._strength)
        self.misfit = objective.squared_residuals / self._problem.count
        roughness = float(np.sum(objective.prior_residuals**2, dtype=float))
        wanted = next_strength(self.misfit, dof, roughness)
        self._strength = float(np.clip(wanted, *_STRENGTHS))
        return value - float(np.sum(objective.penalty * objective.specimen, dtype=float))

    def _differentiate(
        self, frame: PaddedProblem, kernels: Array, strength: float, value: float
    ) -> None:
        assert self.root is not None
        even, specimen = self._even, self.root**2
        residuals = frame.blur(specimen) + frame.background
        Likelihood(frame.photons).gradient(residuals, residuals)
        pull = even.fourier.forward(residuals - FORGIVEN * self._haze.adjoint(residuals)).conj()
        self._sources = [even.fourier.forward(specimen * share) for share in self._shares]
        contrast = specimen * self._precision
        rungs = np.rint(_rung(contrast)).astype(np.intp).reshape(len(contrast), -1)
        counts = np.array([np.bincount(plane, minlength=len(_LADDER)) for plane in rungs], float)
        counts[:, 0] = 0
        odds = _LADDER / _LADDER[:, np.newaxis]  # of the data to the prior, by ratio and contrast
        self.value, self.slopes = value, np.empty_like(kernels)
        for number, kernel in enumerate(kernels):
            own = self._shares[number].ravel() @ counts
            if number == 0 or frame.model.kernels:
                transfer = even._transfer(kernel)
                power = np.abs(transfer) ** 2 + np.float32(1e-20)
                ratios = np.float32(strength / 4) * self._roughness / (power * self._kept)
            self.value += float(
                np.sum(_looked_up(np.log1p(odds) @ own / 2, ratios) * self._copies, dtype=float)
            )
            fixed = _looked_up(odds / (1 + odds) @ own, ratios)
            spectrum = pull * self._sources[number] + fixed / power * transfer.conj()
            self.slopes[number] = even.kernel_of(spectrum.conj(), kernel.shape)
        weights = specimen[even.view] ** 2 + np.float32(1e-20)
        variance, usual = (
            np.average(v, weights=weights) for v in (self._variance, contrast[even.view])
        )
        unexplained = (ratios + _HELD * usual) / (ratios + usual) * self._kept * self._copies
        self._passed = np.flatnonzero(power > 1e-10)
        self._weights = (unexplained / variance).ravel()[self._passed].astype(np.float32)


def _thinned(spectrum: Array) -> Array:
    return spectrum.ravel()[:: spectrum.size // _SAMPLE | 1]


def _rung(values: Array) -> Array:
    out = np.empty(values.shape, np.float32)
    _to_rungs(
        np.ascontiguousarray(values, np.float32),
        float(_LADDER[0]),
        float(math.log(_LADDER[1] / _LADDER[0])),
        float(len(_LADDER) - 1.001),
        out,
    )
    return out


def _looked_up(table: Array, values: Array) -> Array:
    """Between the entries of a table that has one for each rung of the ladder."""
    rungs = _rung(values)
    below, table = rungs.astype(np.intp), table.astype(np.float32)
    return table[below] + (rungs - below.astype(np.float32)) * np.diff(table)[below]


@voxelwise
def _to_rungs(values: Array, lowest: float, step: float, top: float, out: Array) -> None:
    for i in range(values.size):
        out[i] = min(
            logarithm(min(max(values[i] / lowest, np.float32(1)), np.float32(1e30))) / step, top
        )
