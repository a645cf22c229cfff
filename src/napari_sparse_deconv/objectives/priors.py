"""What is believed of the specimen before it is seen."""

from dataclasses import dataclass

import numpy as np

from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.objectives.arithmetic import accumulate, dot


@dataclass(frozen=True)
class Tikhonov:
    """weight / 2 times the sum of squares. A weight of 0 is no prior."""

    weight: float

    def value(self, volume: Array) -> float:
        return self.weight / 2 * dot(volume, volume) if self.weight else 0.0

    def add_gradient(self, volume: Array, gradient: Array) -> None:
        if self.weight:
            accumulate(gradient, self.weight, volume)

    def curvature(self, volume: Array) -> Array | np.float32:
        """The diagonal of the Hessian."""
        return np.float32(self.weight)
