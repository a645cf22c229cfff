"""Steps of a set length (Kingma and Ba 2015).

A PSF and its specimen can stand in for each other, so the evidence has long, flat valleys, along
which the gradient creeps. No step is accepted or refused either, so rounding decides nothing.
"""

import numpy as np

from napari_sparse_deconv.image.image import Array

_MOMENTUM, _MEMORY = 0.8, 0.9  # of the gradient, and of its square
_SLOWING = 0.4  # of the steps: over so many, at the end, their length falls to 0


class Adam:
    """For `count` steps on values that have a standard normal prior."""

    def __init__(self, lengths: Array, count: int) -> None:
        self._lengths, self._count, self._done = lengths, count, 0
        self._mean, self._square = np.zeros((2, len(lengths)))

    def step(self, gradient: Array) -> Array:
        share = min(1.0, (1 - self._done / self._count) / _SLOWING)
        self._done += 1
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._square += (1 - _MEMORY) * (gradient**2 - self._square)
        # What only the prior holds, with its curvature of 1, takes steps that shrink.
        size = np.sqrt(self._square / (1 - _MEMORY**self._done)) + 1
        return -share * self._lengths * self._mean / (1 - _MOMENTUM**self._done) / size
