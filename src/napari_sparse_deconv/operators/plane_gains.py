"""An exposure that changes from plane to plane, or across the field."""

import numpy as np

from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.blur import Operator


class PlaneGains:
    """Another operator, with its image multiplied by a gain for each plane, or by (y, x) gains."""

    def __init__(self, inner: Operator, gains: Array) -> None:
        self.grid, self.shape, self.view = inner.grid, inner.shape, inner.view
        gains = gains.reshape(-1, 1, 1) if gains.ndim == 1 else gains
        self._inner, self._gains = inner, gains.astype(np.float32)

    def __call__(self, volume: Array, out: Array | None = None) -> Array:
        image = self._inner(volume, out)
        image *= self._gains
        return image

    def adjoint(self, image: Array, out: Array | None = None) -> Array:
        return self._inner.adjoint(image * self._gains, out)

    def squared(self) -> "PlaneGains":
        return PlaneGains(self._inner.squared(), self._gains**2)
