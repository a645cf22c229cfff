"""An image as 16-bit numbers, on one scale that clips nothing."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_sparse_deconv.image.image import AXES, Array, Image
from napari_sparse_deconv.io.metadata.axis_order import blocks

_TOP = 2**16 - 1
_FINE_ENOUGH = 2**12  # steps across the range, with which values stay the counts that they are


@dataclass(frozen=True)
class Scaled:
    """Lazy uint16 data: value = offset + scale * stored. What is not finite is stored as 0."""

    source: Any
    scale: float
    offset: float
    dtype = np.dtype("uint16")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.source.shape)

    def __getitem__(self, index: Any) -> Array:
        values = (np.asarray(self.source[index], np.float64) - self.offset) / self.scale
        return np.rint(np.where(np.isfinite(values), values, 0)).astype(np.uint16)


def in_sixteen_bits(image: Image) -> Image:
    """The scale is a power of two, and 1 where that holds the values well."""
    low = high = 0.0
    for _, block in blocks(image, AXES):
        finite: dict[str, Any] = {"where": np.isfinite(block), "initial": 0}
        low, high = min(low, float(block.min(**finite))), max(high, float(block.max(**finite)))
    span, scale = high - low, 1.0
    is_exact = image.data.dtype.kind != "f" and span <= _TOP
    if span and not is_exact and not _FINE_ENOUGH <= span < _TOP - 1:
        scale = 2.0 ** math.ceil(math.log2(span / (_TOP - 1)))
    return replace(image, data=Scaled(image.data, scale, scale * math.floor(low / scale)))


def scaling_of(image: Image) -> dict[str, float] | None:
    data = image.data
    return {"scale": data.scale, "offset": data.offset} if isinstance(data, Scaled) else None


def scaling_in_words(scale: float, offset: float) -> str:
    return f"Multiply its values by {scale:.10g}{f' and add {offset:.10g}' * bool(offset)}"
