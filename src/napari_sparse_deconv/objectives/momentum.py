"""Descent with Nesterov's momentum, for problems whose step length is known.

L-BFGS takes its steps' lengths from the gradients, and in a long run it so magnifies a rounding
error ten thousand times. Fixed lengths are a little slower, and magnify it ten times.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from napari_sparse_deconv.image.image import Array


def nesterov(
    objective: Callable[[Array, Array], float], point: Array, lengths: Array
) -> Iterator[float]:
    """As `minimise`, with the length of each voxel's step. Those that are too long are halved."""
    behind, gradient, lengths = point.copy(), np.empty_like(point), lengths.copy()
    steps, value = 0, math.inf
    while True:
        before, value = value, objective(point, gradient)
        if value > before:
            lengths *= 0.5 if steps == 1 else 1
            steps = 0
        yield value
        ahead = point - lengths * gradient
        point[...] = ahead + steps / (steps + 3) * (ahead - behind)
        behind, steps = ahead, steps + 1
