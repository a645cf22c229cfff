"""Moving a restored volume by a shift that changes across the field.

Only results are moved, never counts, whose noise that would change. Each pass shares the light out
along one axis, by a cubic through its running total. So a region keeps its light, a spot keeps its
width, and what was not negative does not become so.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.fusing import rowwise

_STENCIL = 3  # voxels on each side that bear on a moved one
_PIECE = (32, 256)  # planes and rows that are moved at a time, which bounds the memory


@dataclass(frozen=True, eq=False)
class Warp:
    """The voxel at p takes its light from p + offset + slopes @ p[1:], in a volume of `shape`."""

    shape: Shape
    offset: Array
    slopes: Array

    def sources(self, places: Array) -> Array:
        """For rows of z, y, x."""
        return places + self.offset + places[..., 1:] @ self.slopes.T

    def targets(self, places: Array) -> Array:
        """Where the light of these places goes: the inverse of `sources`."""
        matrix = np.eye(3) + np.pad(self.slopes, ((0, 0), (1, 0)))
        return np.linalg.solve(matrix, (places - self.offset).T).T

    def __call__(self, volume: Array) -> Array:
        return self.read(volume.__getitem__, tuple(slice(0, size) for size in self.shape))

    def read(self, read: Callable[[tuple[slice, ...]], Array], box: tuple[slice, ...]) -> Array:
        """A box of the moved volume, given a way to `read` any box of the volume as it was."""
        out, (z, y, x) = np.zeros([span.stop - span.start for span in box], np.float32), box
        for plane, row in product(*map(range, (0, 0), out.shape, _PIECE)):
            piece = out[plane : plane + _PIECE[0], row : row + _PIECE[1]]
            self._fill(piece, np.array([z.start + plane, y.start + row, x.start]), read)
        return out

    def _fill(self, out: Array, origin: Array, read: Callable[[tuple[slice, ...]], Array]) -> None:
        corners = self.sources(origin + np.array(list(product(*((0, n) for n in out.shape)))))
        low = np.clip(np.floor(corners.min(axis=0)) - _STENCIL, 0, self.shape).astype(int)
        high = np.clip(np.ceil(corners.max(axis=0)) + _STENCIL, 0, self.shape).astype(int)
        if (high <= low).any():
            return
        volume, at = np.asarray(read(tuple(map(slice, low, high))), np.float32), low.copy()
        # Each row gives a source's place along one axis from 1, z, y and x.
        z, y, x = np.column_stack([self.offset, np.eye(3)[:, 0], np.eye(3)[:, 1:] + self.slopes])
        x = x + x[2] * (np.array([-y[0], 0, 1, -y[3]]) / y[2] - (0, 0, 1, 0))  # rows move later
        for axis, terms in ((2, x), (1, y), (0, z)):
            start, at[axis] = at[axis], origin[axis]
            shape = [out.shape[a] if a == axis else size for a, size in enumerate(volume.shape)]
            moved, others = np.empty(shape, np.float32), [a for a in range(3) if a != axis]
            line = np.array([terms[0] + terms[1:] @ at - start, *terms[1:][[*others, axis]]])
            _share_out(np.moveaxis(moved, axis, 2), np.moveaxis(volume, axis, 2), line)
            volume = moved
        out[...] = volume


@rowwise
def _share_out(first: int, last: int, out: Array, volume: Array, terms: Array) -> None:
    """out[i, j, k] gets the light of the line volume[i, j] around terms @ (1, i, j, k)."""
    size = volume.shape[2]
    values, edges = np.empty(size + 4), np.empty(size + 1)
    for row in range(first, last):
        i, j = divmod(row, out.shape[1])
        for k in range(size + 4):
            values[k] = volume[i, j, min(max(k - 2, 0), size - 1)]
        for k in range(size + 1):
            left, right = values[k + 1], values[k + 2]
            edge, least = (7 * (left + right) - values[k] - values[k + 3]) / 12, min(left, right)
            edges[k] = min(max(edge, 0.0), 3 * least) if least >= 0 else edge
        start, cell, taken = terms[0] + terms[1] * i + terms[2] * j + 0.5, 0, 0.0
        for k in range(out.shape[2] + 1):
            place = min(max(start + terms[3] * (k - 0.5), 0.0), float(size))
            reached = min(math.floor(place), size - 1)
            t, light = place - reached, -taken
            for passed in range(cell if k else reached, reached):
                light += values[passed + 2]
            slopes = (1 - t) * edges[reached] - t * edges[reached + 1]
            cell, taken = reached, t * (t * (3 - 2 * t) * values[reached + 2] + (1 - t) * slopes)
            if k:
                light += taken
                out[i, j, k - 1] = (
                    max(light, 0.0) if values[reached + 2] >= 0 > light > -1e-9 else light
                )
