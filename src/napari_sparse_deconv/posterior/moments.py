"""The mean and the spread of samples that are seen once and not kept."""

import numpy as np

from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.fusing import voxelwise


class RunningMoments:
    """Welford's update, in float32. Given a `centre`, the spread is taken about that instead."""

    def __init__(self, first: Array, centre: Array | None = None) -> None:
        self._is_fixed = centre is not None
        self.mean = np.array(first, np.float32, order="C") if centre is None else centre
        self._root_mean_square = np.zeros(first.shape, np.float32)
        self.count = 0
        self.add(first)

    @property
    def freedom(self) -> int:
        """The degrees of freedom of `std`."""
        return self.count if self._is_fixed else self.count - 1

    def add(self, sample: Array) -> None:
        self.count += 1
        share = 1 / self.count
        sample = np.ascontiguousarray(sample, np.float32)
        _update(sample, share, 0.0 if self._is_fixed else share, self.mean, self._root_mean_square)

    def std(self) -> Array:
        return self._root_mean_square * np.float32((self.count / max(self.freedom, 1)) ** 0.5)


@voxelwise
def _update(sample: Array, share: float, pull: float, mean: Array, spread: Array) -> None:
    # The root is stored, since squares of very large or small units would leave float32's range.
    for i in range(sample.size):
        distance = np.float64(sample[i] - mean[i])
        mean[i] += pull * distance
        square = (1 - share) * np.float64(spread[i]) ** 2 + share * (1 - pull) * distance**2
        spread[i] = np.sqrt(square)
