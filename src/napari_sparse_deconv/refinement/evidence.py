"""How probable a crop's photons are under a PSF, whatever the specimen (Laplace's approximation).

    -log evidence = the least over specimens of: deviance + prior + 1/2 log det(Hessian)

The determinant is that of an even specimen at each voxel's contrast. It penalises a sharp PSF for
all the specimens that it allows; without it, no blur at all would always explain an image best.
Since the specimen is at a minimum, the derivative by the PSF needs none by the specimen.
"""

import math
from collections.abc import Generator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.objective import RootObjective
from napari_sparse_deconv.estimators.root.padding import PaddedProblem
from napari_sparse_deconv.estimators.root.schedule import small_schedule
from napari_sparse_deconv.estimators.root.solver import Solver, first_root
from napari_sparse_deconv.estimators.root.strength import next_strength
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.objectives.arithmetic import dot, logarithm
from napari_sparse_deconv.operators.blur import margin_before
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.fourier import frequencies
from napari_sparse_deconv.operators.fusing import voxelwise
from napari_sparse_deconv.refinement.haze import FORGIVEN, Haze, WithoutHaze
from napari_sparse_deconv.refinement.sampler import PsfSampler

_FIRST_STRENGTH = 0.01  # between what widefield and confocal stacks call for
_STRENGTHS = (1e-6, 1e3)  # beyond them the specimen no longer changes
_LADDER = np.geomspace(1e-8, 1e8, 65)  # contrasts and ratios, on which sums are tabulated
_SHARES_FIXED = 1 / (1 + _LADDER[:, np.newaxis] / _LADDER)  # by the data; by ratio and contrast
_EMPTY = 0.05  # a contrast below which the penalty for a voxel's light stops growing
_SAMPLE = 4000  # voxels or frequencies, which give a mean to about 2%
_FAINT = 0.2  # a contrast that counts as next to none, in a sparse specimen
_HELD = 0.1  # of a change in blur that the specimen cannot make up for, since it is never negative


class CropEvidence:
    """One crop, and the specimen that best explains it under the latest PSF.

    Attributes
    ----------
    slopes
        The derivative of `value` by each voxel of each kernel, in two parts: that through the phase
        of the kernel's transfer function, and that through its modulus.
    sparsity
        The weight of a further penalty, on the logarithm of each voxel's contrast.
    """

    def __init__(self, problem: Problem, sampler: PsfSampler, planes: Array) -> None:
        self._problem, self._sampler, self._planes = problem, sampler, planes
        self._strength = _FIRST_STRENGTH
        self._determinants: list[tuple[Array, Array]] = []  # voxels by contrast; ratios
        self.sparsity = 0.0
        self.root: Array | None = None

    @property
    def specimen(self) -> Array:
        assert self.root is not None
        return self.root[self._even.view] ** 2

    @property
    def state(self) -> tuple[Array, float]:
        """To go back to."""
        return np.array(self.root), self._strength

    @state.setter
    def state(self, state: tuple[Array, float]) -> None:
        self.root, self._strength = state[0].copy(), state[1]

    def value(self) -> float:
        """Minus the log evidence under the latest kernels, without `sparsity`, up to a constant."""
        total = self._least
        for counts, ratios in self._determinants:
            table = -np.log1p(-_SHARES_FIXED.clip(0, 1 - 1e-15)) @ counts / 2
            total += np.sum(_looked_up(table, ratios) * self._copies, dtype=float)
        return float(total)

    def evaluate(
        self, kernels: Array, iterations: int, activity: Status
    ) -> Generator[Status, None, None]:
        """Set the attributes, for the kernels that hold at `planes`."""
        model = self._sampler.model(kernels, self._planes)
        if self.root is None:
            yield from self._start(model)
        blur = model.operator(self._problem.shape, margin_before(self._frame.blur))
        frame = replace(self._frame, model=model, blur=WithoutHaze(blur, self._haze))
        strength = self._strength
        objective = yield from self._descend(frame, iterations, activity)
        self._differentiate(objective, kernels, strength, bool(model.kernels))

    def information(self, changes: Array) -> Array:
        """A guess at the Hessian of `value` along these changes of the kernels."""
        specimen, precision = self.specimen, self._precision[self._even.view]
        variance, usual = (
            np.average(v, weights=specimen**2 + np.float32(1e-20))
            for v in (self._variance, specimen * precision)
        )
        ratios = self._determinants[len(self._determinants) // 2][1]
        unexplained = (ratios + _HELD * usual) / (ratios + usual) * self._kept * self._copies
        weights = (unexplained / variance).ravel().astype(np.float32)
        spectra = np.zeros((len(changes), weights.size), np.complex64)
        for row, kernels in zip(spectra, changes, strict=True):
            for kernel, source in zip(kernels, self._sources, strict=True):
                row += (self._even.transfer_of(kernel) * source).ravel()
        return ((spectra * weights) @ spectra.conj().T).real.astype(float)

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

    def _descend(
        self, frame: PaddedProblem, iterations: int, activity: Status
    ) -> Generator[Status, None, RootObjective]:
        """Move the specimen, and then the strength."""
        root, objective = self.root, frame.objective(self._strength)
        assert root is not None
        hessian = frame.hessian
        ratios = self._strength * _thinned(hessian.of_prior) / (_thinned(hessian.of_data) + 1e-20)
        # The determinant enters by its tangent, which lies above it.
        tangents = np.mean(1 / (_LADDER.clip(_EMPTY)[:, np.newaxis] + ratios), axis=1) / 2
        contrast = root**2 * self._precision
        tangents += self.sparsity / (_LADDER + _FAINT)
        objective.penalty = _looked_up(tangents, contrast) * self._precision
        for value in islice(frame.descend(objective, root), iterations):
            self._least = value - dot(objective.penalty, objective.specimen)
            yield activity
        dof = hessian.effective_dof(objective.specimen * self._precision, self._strength)
        misfit = objective.squared_residuals / self._problem.count
        roughness = float(np.sum(objective.prior_residuals**2, dtype=float))
        wanted = next_strength(misfit, dof, roughness)
        self._strength = float(np.clip(wanted, *_STRENGTHS))
        return objective

    def _differentiate(
        self, objective: RootObjective, kernels: Array, strength: float, varies: bool
    ) -> None:
        even, specimen, residuals = self._even, objective.specimen, objective.slopes
        pull = even.fourier.forward(residuals - FORGIVEN * self._haze.adjoint(residuals))
        self._sources = [even.fourier.forward(specimen * share) for share in self._shares]
        rungs = (
            np.rint(_rung(specimen * self._precision)).astype(np.intp).reshape(len(specimen), -1)
        )
        counts = np.array([np.bincount(plane, minlength=len(_LADDER)) for plane in rungs], float)
        counts[:, 0] = 0
        self.slopes, self._determinants = np.empty((2, *kernels.shape), np.float32), []
        for number, (kernel, source) in enumerate(zip(kernels, self._sources, strict=True)):
            if number == 0 or varies:
                transfer = even.transfer_of(kernel if varies else kernels[len(kernels) // 2])
                modulus = np.abs(transfer) + np.float32(1e-10)
                turn = transfer / modulus
                ratios = np.float32(strength / 4) * self._roughness / (modulus**2 * self._kept)
            product = pull * (source * turn).conj()
            own = self._shares[number].ravel() @ counts
            self._determinants.append((own, ratios))
            dof = _looked_up(_SHARES_FIXED @ own, ratios)
            self.slopes[0, number] = even.kernel_of(1j * product.imag * turn, kernel.shape)
            self.slopes[1, number] = even.kernel_of(
                (product.real + dof / modulus) * turn, kernel.shape
            )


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
