"""What one pass over a volume tells of it, read in blocks however large it is."""

import hashlib
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.image.blocks import brightest_box
from napari_sparse_deconv.image.detector.spectrum import PATCH
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.image import Array, Image, Index, Shape
from napari_sparse_deconv.image.validity import saturation_level
from napari_sparse_deconv.pipeline.tiles.grid import Box
from napari_sparse_deconv.pipeline.tiles.parts import read_box
from napari_sparse_deconv.refinement.exposure import PlaneLight
from napari_sparse_deconv.refinement.instrument.columns import ColumnMeans

_MOST_CELLS = (8, 128, 128)  # fine enough to find the busiest spot
_LEAST_CELL = 4  # voxels along a side
_SPOT = (32, 64, 64)  # about the part on which methods try their settings
_SAMPLE_DEPTH = 16  # planes, so that most of a sample is spread across the field
_RUNS = (
    4,
    PATCH,
    PATCH,
)  # of neighbouring voxels in a sample, so that noise can be told from detail


@dataclass(frozen=True, eq=False)
class Survey:
    """A volume in brief.

    Attributes
    ----------
    sample
        Small blocks of counts from all over the volume, put side by side.
    light, cell
        The mean counts in cells of this shape, and NaN where there are none.
    saturation
        The counts at which the detector clipped, if it did.
    digest
        A hash of all the voxels.
    picks
        The indices along each axis that the sample holds.
    planes, columns
        The mean counts in each plane's cells, and in some bands of each column.
    """

    sample: Array
    light: Array
    cell: Shape
    missing: int
    saturated: int
    saturation: float | None
    digest: str
    picks: list[Array]
    planes: PlaneLight
    columns: Array

    @property
    def is_void(self) -> bool:
        """Whether no voxel carries a measurement."""
        return bool(np.isnan(self.light).all())

    @property
    def contrast(self) -> float:
        """Next to nothing for a blank volume, however bright."""
        return 0.0 if self.is_void else float(np.nanstd(self.light))

    def most_light_in(self, box: Box) -> float:
        """The mean counts in a box's busiest spot, which is where methods try their settings."""
        spans = zip(box, self.cell, strict=True)
        cells = self.light[tuple(slice(s.start // c, math.ceil(s.stop / c)) for s, c in spans)]
        spot = tuple(np.clip(np.floor_divide(_SPOT, self.cell), 1, cells.shape))
        cells = np.nan_to_num(cells, nan=np.nanmin(self.light))
        return brightest_box(cells, (1, 1, 1), spot, cells.shape, spot)[1]

    def warn_of_left_out(self) -> None:
        if self.missing:
            warn(f"{self.missing} voxels are NaN or infinite. They are left out.", "missing")
        if self.saturation is not None:
            warn(
                f"{self.saturated} voxels are saturated at {self.saturation:g}. They are left "
                "out, so a saturated spot may come out hollow or in pieces. Shorten the exposure.",
                "saturated",
            )


def blocks(image: Image, volume: Index, voxels: int) -> Iterator[tuple[Box, Array]]:
    """A volume in blocks of whole rows, which is how files are quickest to read."""
    depth, height, width = image.volume_shape
    chunks = getattr(image.data, "chunksize", None) or getattr(image.data, "chunks", None)
    chunk = dict(zip(image.axes, chunks or (), strict=False))
    deep, high = (side if isinstance(side := chunk.get(axis), int) else 1 for axis in "ZY")
    if voxels >= height * width * deep:
        planes, rows = voxels // (height * width * deep) * deep, height
    else:
        # A chunk is decoded whole, so a block takes in as much of one as it can.
        planes = max(1, min(deep, voxels // (high * width)))
        rows = max(1, voxels // (planes * width))
        rows -= rows % high if rows > high else 0
    for z in range(0, depth, planes):
        for y in range(0, height, rows):
            box = slice(z, min(z + planes, depth)), slice(y, min(y + rows, height)), slice(0, width)
            yield box, read_box(image, volume, box)


def looking_at(box: Box, shape: Shape) -> Status:
    """How far a pass over the `blocks` has got."""
    z, y, _ = box
    done = z.start + (z.stop - z.start) * y.start / shape[1]
    return Status("Looking over the image", done / shape[0])


def survey(
    image: Image, volume: Index, block_voxels: int, sample_voxels: int
) -> Generator[Status, None, Survey]:
    """Read a volume once."""
    shape = image.volume_shape
    picks = _lattice(shape, sample_voxels)
    sample = np.empty([len(pick) for pick in picks], image.data.dtype)
    sides = zip(shape, _MOST_CELLS, strict=True)
    cell = tuple(max(math.ceil(size / most), _LEAST_CELL) for size, most in sides)
    sums, counts = np.zeros((2, *np.ceil(np.divide(shape, cell)).astype(int)))
    planes, columns = PlaneLight(shape), ColumnMeans(shape)
    top, at_top, saturation = -math.inf, 0, None
    hashes = [hashlib.sha256() for _ in range(shape[0])]  # by plane, so the blocks do not matter
    for box, block in blocks(image, volume, block_voxels):
        yield looking_at(box, shape)
        for hashed, plane in zip(hashes[box[0]], block, strict=True):
            hashed.update(np.ascontiguousarray(plane).data)
        target = [
            slice(*np.searchsorted(p, (s.start, s.stop))) for p, s in zip(picks, box, strict=True)
        ]
        inside = [p[t] - s.start for p, t, s in zip(picks, target, box, strict=True)]
        sample[tuple(target)] = block[np.ix_(*inside)]
        for means in (planes, columns):
            means.add(block, (box[0].start, box[1].start))
        finite = np.isfinite(block)
        _add_to_cells(counts, finite, box, cell)
        _add_to_cells(sums, block if finite.all() else np.where(finite, block, 0), box, cell)
        if finite.any() and (highest := float(block[finite].max())) >= top:
            if highest > top:
                top, at_top, saturation = highest, 0, None
            at_top += int(np.count_nonzero(block == top))
            saturation = saturation or saturation_level(block)
    light = np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
    digest = hashlib.sha256(b"".join(hashed.digest() for hashed in hashes)).hexdigest()
    missing = math.prod(shape) - int(counts.sum())
    return Survey(
        sample,
        light,
        cell,
        missing,
        at_top,
        saturation,
        f"{sample.dtype} {digest}",
        picks,
        planes,
        columns.means,
    )


def _lattice(shape: Shape, voxels: int) -> list[Array]:
    """Along each axis, evenly spread runs of indices that together pick about this many voxels."""
    depth = shape[0] if math.prod(shape) <= voxels else min(shape[0], _SAMPLE_DEPTH)
    height = min(shape[1], max(math.isqrt(voxels // depth), voxels // (depth * shape[2])))
    picks = []
    for size, most, run in zip(
        shape, (depth, height, voxels // (depth * height)), _RUNS, strict=True
    ):
        starts = np.linspace(0, size - run, max(most // run, 1)).astype(int)
        picks.append(np.arange(size) if size <= most else (starts[:, None] + range(run)).ravel())
    return picks


def _add_to_cells(totals: Array, block: Array, box: Box, cell: Shape) -> None:
    rows = np.arange(box[1].start, box[1].stop) // cell[1]
    firsts = np.flatnonzero(np.diff(rows, prepend=-1))
    columns = np.arange(0, block.shape[2], cell[2])
    for z, plane in enumerate(block, box[0].start):
        across = np.add.reduceat(plane, columns, axis=1, dtype=np.float64)
        totals[z // cell[0], rows[firsts]] += np.add.reduceat(across, firsts)
