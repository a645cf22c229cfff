"""The specimen given both precisions, in the model of Bardsley, Howard and Nagy.

It is Gaussian, with precision matrix noise * A'A + prior * L for the blur A and the Laplacian L.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize
from scipy.sparse.linalg import LinearOperator, cg

from napari_sparse_deconv.estimators.problem import extend
from napari_sparse_deconv.estimators.spectral import filled
from napari_sparse_deconv.image.image import Array, Spacing
from napari_sparse_deconv.objectives.arithmetic import ONE, logarithm
from napari_sparse_deconv.operators.blur import Blur
from napari_sparse_deconv.operators.dct import Basis, CosineBasis, laplacian_eigenvalues
from napari_sparse_deconv.operators.fourier import frequencies
from napari_sparse_deconv.operators.fusing import voxelwise

HYPERPRIOR_RATE = 1e-4  # of the exponential priors on both precisions, for data of unit size
_LOG_RATIO_RANGE = (-20.0, 12.0)
_METROPOLIS_STEP = 1.7  # posterior deviations: the best for a random walk in two dimensions
_RESIDUAL_PER_UNKNOWN = 0.01  # in posterior deviations, where conjugate gradients stop
_MOST_CG_STEPS = 500


class Precisions(NamedTuple):
    """One over the variance of the noise, and of the differences between neighbours."""

    noise: float
    prior: float

    def moved(self, log_steps: Array) -> "Precisions":
        return Precisions(*(np.exp(log_steps) * self).tolist())


@dataclass(frozen=True)
class Specimen:
    """A draw in the conditional's own coordinates, with |Ax - b|^2 and x'Lx."""

    coefficients: Array
    misfit: float
    roughness: float


class Conditional(Protocol):
    """`measurements` and `unknowns` are counts. `failures` counts solves that fell short."""

    measurements: int
    unknowns: int
    failures: int

    def likeliest(self) -> tuple[Precisions, Array]:
        """Precisions near the posterior's peak, and a root of the covariance of their logs."""

    def stirred(self, precisions: Precisions, rng: np.random.Generator) -> Precisions:
        """A move that leaves the posterior of the precisions as it is."""

    def draw(self, precisions: Precisions, rng: np.random.Generator) -> Specimen: ...

    def volume(self, coefficients: Array) -> Array: ...

    def most_probable(self, precisions: Precisions) -> Array: ...


class Diagonal:
    """In a basis that makes the coefficients independent, so that a draw needs no transform."""

    failures = 0

    def __init__(self, signal: Array, basis: Basis) -> None:
        self.measurements = self.unknowns = signal.size
        self.volume = basis.volume
        self._data, self._blur, self._laplacian = (
            np.ascontiguousarray(values, np.float32)
            for values in (basis.of_image(signal), basis.blur, basis.laplacian)
        )
        self._peak = self._find_peak()
        self._spread = self._find_spread()

    def likeliest(self) -> tuple[Precisions, Array]:
        return self._peak, self._spread

    def stirred(self, precisions: Precisions, rng: np.random.Generator) -> Precisions:
        """A Metropolis step with the specimen integrated out.

        Gibbs steps alone creep, because each draw is mostly made of frequencies that the blur
        removed, and those only repeat the prior precision that they were drawn with.
        """
        proposal = precisions.moved(_METROPOLIS_STEP * self._spread @ rng.standard_normal(2))
        gain = self._log_density(proposal) - self._log_density(precisions)
        return proposal if -rng.standard_exponential() < gain else precisions

    def draw(self, precisions: Precisions, rng: np.random.Generator) -> Specimen:
        values = rng.standard_normal(self._data.shape, np.float32)
        sums = _shape_noise(values, self._data, self._blur, self._laplacian, *precisions)
        return Specimen(values, *sums)

    def most_probable(self, precisions: Precisions) -> Array:
        ratio = np.float32(precisions.prior / precisions.noise)
        return self.volume(self._blur * self._data / (self._blur**2 + ratio * self._laplacian))

    def _evidence(self, ratio: float) -> tuple[float, float]:
        """The terms in which the log density of the log precisions is linear."""
        log_determinant, energy = _evidence_sums(self._data, self._blur, self._laplacian, ratio)
        volume = (self.unknowns + 1) / 2 * math.log(ratio) - log_determinant / 2
        return volume, energy / 2 + HYPERPRIOR_RATE * (1 + ratio)

    def _log_density(self, precisions: Precisions) -> float:
        # The kernel takes the ratio in float32; the other terms must see the same number.
        volume, rate = self._evidence(float(np.float32(precisions.prior / precisions.noise)))
        shape = (self.unknowns + 3) / 2
        return volume + shape * math.log(precisions.noise) - rate * precisions.noise

    def _find_peak(self) -> Precisions:
        def best_at(log_ratio: float) -> Precisions:
            noise = (self.unknowns + 3) / 2 / self._evidence(math.exp(log_ratio))[1]
            return Precisions(noise, noise * math.exp(log_ratio))

        def cost(log_ratio: float) -> float:
            return -self._log_density(best_at(log_ratio))

        rough = min(np.arange(*_LOG_RATIO_RANGE, 2.0), key=cost)
        return best_at(optimize.minimize_scalar(cost, bounds=(rough - 2, rough + 2)).x)

    def _find_spread(self) -> Array:
        """From the Fisher information, to which each frequency adds by what dominates it."""
        power = self._blur.ravel()[1:] ** 2
        ratio = np.float32(self._peak.prior / self._peak.noise)
        signal = power / (power + ratio * self._laplacian.ravel()[1:])
        shares = np.stack([1 - signal, signal])
        information = (shares @ shares.T).astype(np.float64) / 2 + np.eye(2)
        return np.linalg.cholesky(np.linalg.inv(information))


class Extended:
    """On a periodic grid with a margin, for any kernel and with voxels left out.

    A draw perturbs the data and the prior, and solves by conjugate gradients. The unknowns are
    Fourier coefficients: only the mask then needs a transform, and the rest preconditions.
    """

    def __init__(self, signal: Array, kernel: Array, sides: Spacing) -> None:
        self._blur = blur = Blur(kernel, signal.shape)
        self._seen = np.isfinite(signal)
        self._signal = np.where(self._seen, signal, np.float32(0))
        self.measurements, self.unknowns = int(self._seen.sum()), math.prod(blur.grid)
        self.failures = 0
        self._laplacian = laplacian_eigenvalues(frequencies(blur.grid), sides)
        self._power = np.abs(blur.transfer) ** 2
        # A half spectrum scaled by this has the norm of its volume.
        columns = np.arange(blur.fourier.spectrum_shape[2])
        copies = np.where((columns == 0) | (2 * columns == blur.grid[2]), 1, 2)
        self._unitary = np.sqrt(copies / self.unknowns).astype(np.float32)
        self._guide = Diagonal(filled(signal), CosineBasis(kernel, signal.shape, sides))
        rough = extend(self._guide.most_probable(self.likeliest()[0]), blur.grid)
        self._start = self._solve(self.likeliest()[0], self._signal, 0, self._spectrum(rough))

    def likeliest(self) -> tuple[Precisions, Array]:
        """From the kernel's symmetric part. The chains start near there, and then forget it."""
        return self._guide.likeliest()

    def stirred(self, precisions: Precisions, rng: np.random.Generator) -> Precisions:
        return precisions

    def draw(self, precisions: Precisions, rng: np.random.Generator) -> Specimen:
        noise = rng.standard_normal(self._signal.shape, np.float32) / math.sqrt(precisions.noise)
        white = self._spectrum(rng.standard_normal(self._blur.grid, np.float32))
        tilt = np.sqrt(precisions.prior * self._laplacian) * white
        drawn = self._solve(precisions, self._signal + noise, tilt, self._start)
        residual = self._seen * (self.volume(self._blur.transfer * drawn) - self._signal)
        roughness = np.sum(self._laplacian * np.abs(drawn) ** 2, dtype=np.float64)
        return Specimen(drawn, float(np.sum(residual**2, dtype=np.float64)), float(roughness))

    def volume(self, coefficients: Array) -> Array:
        out = np.empty(self._signal.shape, np.float32)
        return self._blur.fourier.inverse(coefficients / self._unitary, out)

    def most_probable(self, precisions: Precisions) -> Array:
        return self.volume(self._solve(precisions, self._signal, 0, self._start))

    def _spectrum(self, volume: Array) -> Array:
        return self._blur.fourier.forward(volume) * self._unitary

    def _solve(self, precisions: Precisions, data: Array, tilt: Array | int, start: Array) -> Array:
        """Solve for the step from `start`, in units of the unmasked problem's deviations."""
        smoothing = precisions.prior * self._laplacian
        deviation = 1 / np.sqrt(precisions.noise * self._power + smoothing)
        forward = self._blur.transfer * deviation
        backward, diagonal = precisions.noise * forward.conj(), smoothing * deviation**2

        def product(flat: Array) -> Array:
            step = flat.view(np.complex64).reshape(start.shape)
            seen = self._spectrum(self._seen * self.volume(forward * step))
            return (backward * seen + diagonal * step).view(np.float32).ravel()

        residual = self._seen * (data - self.volume(self._blur.transfer * start))
        pull = backward * self._spectrum(residual) + deviation * (tilt - smoothing * start)
        matrix = LinearOperator((2 * start.size,) * 2, product, dtype=np.float32)
        tolerance = _RESIDUAL_PER_UNKNOWN * math.sqrt(self.unknowns)
        step, fell_short = cg(
            matrix, pull.view(np.float32).ravel(), rtol=0, atol=tolerance, maxiter=_MOST_CG_STEPS
        )
        self.failures += bool(fell_short)
        return start + deviation * step.view(np.complex64).reshape(start.shape)


@voxelwise
def _shape_noise(
    values: Array, data: Array, blur: Array, laplacian: Array, noise: float, prior: float
) -> tuple[float, float]:
    """Turn white noise into a draw. Returns its misfit and its roughness."""
    misfit = roughness = 0.0
    for i in range(values.size):
        deviation = ONE / np.sqrt(noise * blur[i] * blur[i] + prior * laplacian[i])
        value = deviation * (deviation * noise * blur[i] * data[i] + values[i])
        values[i] = value
        misfit += (blur[i] * value - data[i]) ** 2
        roughness += laplacian[i] * value * value
    return misfit, roughness


@voxelwise
def _evidence_sums(data: Array, blur: Array, laplacian: Array, ratio: float) -> tuple[float, float]:
    """log det(A'A + ratio L), and the least value of |Ax - b|^2 + ratio x'Lx."""
    log_determinant = energy = 0.0
    for i in range(data.size):
        smoothing = ratio * laplacian[i]
        total = blur[i] * blur[i] + smoothing
        log_determinant += logarithm(total)
        energy += data[i] * data[i] * smoothing / total
    return log_determinant, energy
