"""MAP2: the voxels that are switched off have a density of their own (equations 15 to 18)."""

import math
from typing import ClassVar, Literal

from pydantic import Field

from napari_sparse_deconv.estimators.sparse.laze import LazeMap

_ABOVE_NOISE = 2.5  # the largest of M normal values is about the root of 2 ln M


class Map2(LazeMap):
    """For faint points of similar brightness: the best of the published methods in strong noise."""

    title: ClassVar[str] = "MAP2"
    name: Literal["map2"] = "map2"
    g_star: float = Field(
        default=0.707,
        gt=0,
        le=1e9,
        title="Strictness g*",
        description="Higher drops more of the faint points. It has no unit: the paper's g*, with "
        "the brightest point as the unit of intensity.",
    )

    def _likeliest_rate(self, total: float, points: int, voxels: int) -> float:
        return points / total

    def _odds(self, rate: float, brightest: float) -> float:
        return 2 * self.g_star / brightest / rate

    def _first_threshold(self, rate: float, voxels: int) -> float:
        """Later rounds hardly add points, so the first takes all that noise would not reach."""
        return min(rate, math.sqrt(_ABOVE_NOISE * math.log(voxels)))
