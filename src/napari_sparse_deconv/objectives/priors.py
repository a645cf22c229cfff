"""What is believed of the specimen before it is seen, on a periodic grid.

Like the likelihood, every prior grows in proportion to the light: those of second degree are
divided by the mean level. So a strength has no unit, and means the same on dim and bright images.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.objectives.arithmetic import HALF, ONE, accumulate, dot
from napari_sparse_deconv.operators.differences import (
    Weights,
    add_slopes_adjoint,
    periodic_laplacian,
    slopes,
)
from napari_sparse_deconv.operators.fusing import voxelwise

PriorName = Annotated[
    Literal[
        "none",
        "tikhonov",
        "smoothness",
        "total-variation",
        "hessian",
        "sqrt-hessian",
        "l1",
        "l1-hessian",
    ],
    Field(
        title="Prior",
        description="What the specimen is expected to be: faint (tikhonov), smooth (smoothness, "
        "hessian), smooth within its noise (sqrt-hessian), flat with sharp edges "
        "(total-variation), or mostly empty (l1).",
    ),
]

_KNEE = 0.02  # of the mean level: total variation and the root are rounded off below it


class Prior:
    """No prior, and what every other one offers."""

    def value(self, volume: Array) -> float:
        return 0.0

    def add_gradient(self, volume: Array, gradient: Array) -> None:
        """gradient += the prior's."""

    def curvature(self, volume: Array) -> Array | float:
        """The diagonal of the Hessian, or a positive stand-in for it."""
        return 0.0


@dataclass(frozen=True)
class Quadratic(Prior):
    """weight / 2 * |D x|^2 + sparsity * sum(x), where D takes derivatives of some `order`.

    On a periodic grid the squares of all second derivatives add up to that of the Laplacian.
    """

    order: int
    weight: float
    axes: Weights
    sparsity: float = 0.0

    def value(self, volume: Array) -> float:
        mass = self.sparsity * float(volume.sum(dtype=np.float64)) if self.sparsity else 0.0
        half = self._minus_laplacian(volume, self.order // 2)
        return mass + self.weight / 2 * dot(half, self._minus_laplacian(half, self.order % 2))

    def add_gradient(self, volume: Array, gradient: Array) -> None:
        accumulate(gradient, self.weight, self._minus_laplacian(volume, self.order))
        if self.sparsity:
            gradient += self.sparsity

    def curvature(self, volume: Array) -> float:
        squares = np.square(self.axes, dtype=float)
        diagonals = (1, 2 * squares.sum(), 4 * squares.sum() ** 2 + 2 * squares @ squares)
        return self.weight * float(diagonals[self.order])

    def _minus_laplacian(self, volume: Array, times: int) -> Array:
        for _ in range(times):
            volume, source = np.empty_like(volume), volume
            periodic_laplacian(source, self.axes, volume)
            np.negative(volume, out=volume)
        return volume


@dataclass(frozen=True)
class RootHessian(Prior):
    """weight / 2 * |Laplacian sqrt(x + knee)|^2. The knee keeps the gradient finite at zero."""

    on_root: Quadratic
    knee: float

    def value(self, volume: Array) -> float:
        return self.on_root.value(self._root(volume))

    def add_gradient(self, volume: Array, gradient: Array) -> None:
        root, by_root = self._root(volume), np.zeros_like(volume)
        self.on_root.add_gradient(root, by_root)
        accumulate(gradient, 0.5, np.divide(by_root, root, out=by_root))

    def curvature(self, volume: Array) -> Array:
        return self.on_root.curvature(volume) / 4 / (np.maximum(volume, 0) + self.knee)

    def _root(self, volume: Array) -> Array:
        return np.sqrt(np.maximum(volume + self.knee, self.knee / 2))


@dataclass(frozen=True)
class TotalVariation(Prior):
    """weight * the length of the gradient, made quadratic below `knee` (Huber)."""

    weight: float
    axes: Weights
    knee: float

    def value(self, volume: Array) -> float:
        return self.weight * _to_huber_slopes(*self.slopes(volume), self.knee)

    def add_gradient(self, volume: Array, gradient: Array) -> None:
        field = self.slopes(volume)
        _to_huber_slopes(*field, self.knee)
        add_slopes_adjoint(gradient, self.weight, field, self.axes)

    def curvature(self, volume: Array) -> Array:
        length = np.maximum(np.linalg.norm(self.slopes(volume), axis=0), self.knee)
        return self.weight * 2 * float(np.sum(np.square(self.axes))) / length

    def slopes(self, volume: Array) -> Array:
        field = np.empty((3, *volume.shape), np.float32)
        slopes(volume, self.axes, field)
        return field

    def shrunk(self, field: Array, step: float) -> Array:
        """The proximal map of `step` times this penalty on a field of slopes."""
        pull = field.copy()
        _to_huber_slopes(*pull, self.knee + step * self.weight)
        return field - step * self.weight * pull


def make_prior(name: str, strength: float | None, level: float, axes: Weights) -> Prior:
    """The prior of this name, for an image whose mean is `level` photons."""
    if name == "none" or strength is None:
        return Prior()
    return {
        "tikhonov": Quadratic(0, strength / level, axes),
        "smoothness": Quadratic(1, strength / level, axes),
        "total-variation": TotalVariation(strength, axes, _KNEE * level),
        "hessian": Quadratic(2, strength / level, axes),
        "sqrt-hessian": RootHessian(Quadratic(2, strength, axes), _KNEE * level),
        "l1": Quadratic(0, 0.0, axes, sparsity=strength),
        "l1-hessian": Quadratic(2, strength / level, axes, sparsity=strength),
    }[name]


@voxelwise
def _to_huber_slopes(z: Array, y: Array, x: Array, knee: float) -> float:
    """Replace each vector by the derivative of Huber's function there. Returns the values' sum."""
    total = 0.0
    for i in range(x.size):
        length = np.sqrt(z[i] * z[i] + y[i] * y[i] + x[i] * x[i])
        total += length - HALF * knee if length > knee else HALF * length * length / knee
        scale = ONE / max(length, knee)
        z[i], y[i], x[i] = scale * z[i], scale * y[i], scale * x[i]
    return total
