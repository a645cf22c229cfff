"""MAP1: the voxels that are switched off share the Laplacian of the others (equations 9 and 12)."""

from typing import ClassVar, Literal

from napari_sparse_deconv.estimators.sparse.laze import LazeMap


class Map1(LazeMap):
    """For bright points that fill the field. It finds nothing in a faint or nearly empty one."""

    title: ClassVar[str] = "MAP1"
    name: Literal["map1"] = "map1"

    def _likeliest_rate(self, total: float, points: int, voxels: int) -> float:
        return voxels / total

    def _odds(self, rate: float, brightest: float) -> float:
        return 1.0
