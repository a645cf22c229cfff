"""Planes that hold no picture of their own: those that failed, and those that only pad."""

import numpy as np

from napari_sparse_deconv.image.image import Array

_ALIKE = 0.8  # the correlation of two planes' cells, if they show a specimen and not only noise
_LOST = 0.25  # of the light that the PSF must bring from the next plane
_FEWEST_CELLS = 16


def lone_plane(cells: Array) -> int | None:
    """The one picture in a stack that is padded with its copies or with blank planes.

    `cells` has each plane's mean counts in cells.
    """
    is_blank = np.ptp(cells, axis=(1, 2)) == 0
    pictures = np.flatnonzero(~is_blank)
    if len(cells) < 2 or not pictures.size or cells[0].size < _FEWEST_CELLS:
        return None
    first = cells[pictures[0]]
    if len(pictures) == len(cells):
        return 0 if (cells == first).all() else None
    # A drawing of a thin object is blank around it too.
    fills_the_field = np.mean(first != cells[is_blank][0]) > _ALIKE
    return int(pictures[0]) if len(pictures) == 1 and fills_the_field else None


def passed_to_next_plane(kernel: Array) -> float:
    """A point's light in the plane beside its own, over that in its own."""
    profile = np.pad(kernel.sum(axis=(1, 2)), 1)
    focus = np.unravel_index(kernel.argmax(), kernel.shape)[0] + 1
    return min(float(profile[[focus - 1, focus + 1]].min() / profile[focus]), 1.0)


def failed_planes(cells: Array, kernel: Array) -> tuple[int, ...]:
    """Planes that lack the light which the lens must bring from their neighbours.

    A shutter that opens late leaves such planes, and so does a dropped frame.
    """
    passed, count = passed_to_next_plane(kernel), len(cells)
    usable = np.isfinite(cells).all(axis=0)
    if count < 4 or passed < _LOST or np.count_nonzero(usable) < _FEWEST_CELLS:
        return ()
    detail = cells[:, usable] - cells[:, usable].mean(axis=1, keepdims=True)
    power = np.sum(detail**2, axis=1)
    failed: set[int] = set()
    for way in (1, -1):
        for lit in range(count):
            if not 0 <= (behind := lit - way) < count:
                continue
            if not detail[lit] @ detail[behind] > _ALIKE * np.sqrt(power[lit] * power[behind]):
                continue
            # Light that already falls steeply may well go on doing so.
            plane, due = lit + way, min(passed, float(np.sqrt(power[lit] / power[behind])))
            # Of two planes that differ much, the dimmer one says how much light there is.
            least = min(power[lit], detail[lit] @ detail[behind])
            while 0 <= plane < count and due >= _LOST:
                if not power[plane] * power[lit] < (_LOST * due * least) ** 2:
                    break
                failed.add(plane)
                plane, due = plane + way, due * passed
    # Zeros were masked, or lie below a black level that may hide light.
    return tuple(sorted(plane for plane in failed if np.nanmedian(cells[plane])))
