"""Vector arithmetic in one pass over memory, on all cores."""

from typing import Any, TypeAlias

import numpy as np

from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.fusing import inlined, voxelwise

Single: TypeAlias = Any  # a float32 inside a kernel, which mixes freely with Python's numbers
# Plain literals would promote a loop to float64, at half the speed.
ZERO: Single = np.float32(0)
HALF: Single = np.float32(0.5)
ONE: Single = np.float32(1)
TWO: Single = np.float32(2)
_SQRT_HALF_BITS = np.float32(np.sqrt(0.5)).view(np.int32)


@inlined
def logarithm(value: Single) -> Single:
    """ln of a positive float32. Unlike the C library's, it vectorises."""
    bits = np.float32(value).view(np.int32)
    exponent = np.int32(bits - _SQRT_HALF_BITS) >> np.int32(23)
    mantissa = np.int32(bits - (exponent << np.int32(23))).view(np.float32)
    s = (mantissa - ONE) / (mantissa + ONE)
    s2 = s * s
    series = np.float32(2 / 5) + s2 * (np.float32(2 / 7) + s2 * np.float32(2 / 9))
    series = TWO + s2 * (np.float32(2 / 3) + s2 * series)
    return s * series + np.float32(np.int32(exponent)) * np.float32(0.6931471805599453)


@voxelwise
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@voxelwise
def add_scaled(base: Array, factor: float, step: Array, out: Array) -> None:
    """out = base + factor * step"""
    for i in range(base.size):
        out[i] = base[i] + factor * step[i]


@voxelwise
def accumulate(total: Array, factor: float, step: Array) -> None:
    """total += factor * step"""
    for i in range(total.size):
        total[i] += factor * step[i]
