"""The Poisson likelihood and a smoothness prior, as functions of the specimen's square root.

The root keeps the specimen non-negative with no constraint. Photon noise is even on that scale, so
one strength suits bright and dim regions alike.
"""

from dataclasses import dataclass

import numpy as np

from napari_sparse_deconv.estimators.root.prior import RootPrior
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.objectives.arithmetic import TWO, accumulate, dot
from napari_sparse_deconv.objectives.likelihoods import poisson_terms
from napari_sparse_deconv.operators.blur import Operator
from napari_sparse_deconv.operators.fusing import voxelwise


@dataclass(eq=False)
class RootObjective:
    """deviance(photons, blur(root**2) + background) + strength / 2 * |D root - target|**2

    `penalty` adds that much for each photon of each voxel. A call leaves its `specimen`, the
    `prior_residuals` D root - target, and the sum of `squared_residuals` over their variance.
    """

    blur: Operator
    photons: Array
    background: Array
    prior: RootPrior
    strength: float
    target: Array | None = None
    penalty: Array | None = None

    def __post_init__(self) -> None:
        self.specimen = np.empty(self.blur.grid, np.float32)
        self.prior_residuals = np.empty(self.blur.grid, np.float32)
        self.slopes = np.empty(self.blur.shape, np.float32)

    def __call__(self, root: Array, gradient: Array) -> float:
        """Fill `gradient`, and return the value."""
        deviance = self.measure(root)
        self.blur.adjoint(self.slopes, gradient)
        if self.penalty is not None:
            accumulate(gradient, 1.0, self.penalty)
            deviance += dot(self.penalty, self.specimen)
        _chain(gradient, root)
        roughness = self.prior.apply(root, self.prior_residuals)
        if self.target is not None:
            accumulate(self.prior_residuals, -1.0, self.target)
            roughness = dot(self.prior_residuals, self.prior_residuals)
        self.prior.add_adjoint(gradient, self.strength, self.prior_residuals)
        return deviance + self.strength / 2 * roughness

    def measure(self, root: Array) -> float:
        """The deviance alone. It leaves `specimen` and `squared_residuals`."""
        _square(root, self.specimen)
        self.blur(self.specimen, self.slopes)
        deviance, self.squared_residuals = _to_slopes(self.slopes, self.background, self.photons)
        return deviance

    def expected(self) -> Array:
        """The mean photons at the last call."""
        return np.maximum(self.blur(self.specimen), 0) + self.background


@voxelwise
def _square(root: Array, out: Array) -> None:
    for i in range(root.size):
        out[i] = root[i] * root[i]


@voxelwise
def _to_slopes(light: Array, background: Array, photons: Array) -> tuple[float, float]:
    """Replace the blurred light by the deviance's derivative there."""
    deviance = squares = 0.0
    for i in range(light.size):
        term, light[i], square = poisson_terms(photons[i], light[i] + background[i])
        deviance += term
        squares += square
    return deviance, squares


@voxelwise
def _chain(gradient: Array, root: Array) -> None:
    """From the gradient by the specimen to that by its root."""
    for i in range(root.size):
        gradient[i] *= TWO * root[i]
