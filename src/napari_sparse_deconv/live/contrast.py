"""Display limits that are quick enough to find for every frame."""

import math
from typing import Any

import numpy as np

Limits = tuple[float, float]
_SAMPLE_VOXELS = 200_000
_SPARSE = 0.01
_DARKEST = 0.01  # of the voxels of a raw image: they are black, and its offset with them


def contrast_for(data: Any, *, is_raw: bool = False) -> Limits:
    """From zero, or a raw image's background, to all but the brightest voxels of a thin sample."""
    stride = math.ceil(math.sqrt(math.prod(data.shape) / _SAMPLE_VOXELS))
    sample = np.asarray(data[..., ::stride, ::stride], np.float32)
    if isinstance(data, np.ndarray) and np.count_nonzero(sample) < _SPARSE * sample.size:
        sample = data[data != 0].astype(np.float32)  # a thin sample would miss single points
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return 0.0, 1.0
    low, high = float(min(sample.min(), 0)), float(np.quantile(sample, 0.9998))
    if is_raw and (floor := float(np.quantile(sample, _DARKEST))) < high:
        low = floor
    return low, high if high > low else max(float(sample.max()), low + 1)
