"""The drift of the specimen from one time point to the next."""

from collections.abc import Generator, Sequence

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.image.blocks import brightest_box
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.image import Array, Image, Index, Spacing
from napari_sparse_deconv.pipeline.survey import survey
from napari_sparse_deconv.pipeline.tiles.parts import read_box
from napari_sparse_deconv.refinement.registration import best_smoothing, detail_of, register

_VOXELS, _MOST_PLANES = 2**21, 32  # of the box that is followed
_BLOCK_VOXELS = 2**20
_UNSURE, _LOST = 0.125, 1.5  # standard errors in voxels; twice the first is a quarter of one
_STILL_ALIKE = 0.8  # of the correlation that a key frame had with its first follower

Track = tuple[tuple[float, float, float], ...]


def drift_track(image: Image, channel: int, sides: Spacing) -> Generator[Status, None, Track]:
    """How far each volume lies from the first of its stage position, in micrometres."""
    if "T" not in image.axes or image.shape[image.axes.index("T")] < 2:
        warn(
            "The image has one time point, so there is no drift to remove. If its planes are time "
            "points, give the axes as TYX.",
            "no-drift",
        )
        return ()
    indices, at = list(image.volume_indices(channel)), image.axes.index("T")
    series: dict[str, list[int]] = {}
    for number, index in enumerate(indices):
        series.setdefault(repr(index[:at] + index[at + 1 :]), []).append(number)
    track, errors = np.zeros((len(indices), 3)), np.zeros(len(indices))
    for numbers in series.values():
        track[numbers], errors[numbers] = yield from _followed(image, [indices[n] for n in numbers])
    if (worst := errors[np.isfinite(errors)].max()) > _UNSURE:
        warn(
            f"Channel {channel} is too dim or smooth to show the drift well: it may be off by "
            f"{2 * worst:.1f} voxels or more. Try another channel.",
            "drift-unsure",
        )
    if lost := np.flatnonzero(np.isinf(errors)).tolist():
        warn(
            f"The drift could not be measured at {len(lost)} of {len(indices)} time points (the "
            f"first is {lost[0]}), since they share too little with those before. They are moved "
            "as their predecessors. Try another channel.",
            "drift-lost",
        )
    return tuple(map(tuple, (track * sides).round(5).tolist()))


def drift_table(image: Image, track: Track) -> tuple[list[str], list[tuple[float, ...]]]:
    """The header and the rows of its CSV file."""
    sizes = {axis: size for axis, size in zip(image.axes, image.shape, strict=True) if axis in "PT"}
    header = [{"P": "position", "T": "time_point"}[axis] for axis in sizes]
    rows = [(*at, *drift) for at, drift in zip(np.ndindex(*sizes.values()), track, strict=True)]
    unit = "um" if image.spacing else "voxels"
    return [*header, *(f"{axis}_{unit}" for axis in "zyx")], rows


def _followed(
    image: Image, indices: Sequence[Index]
) -> Generator[Status, None, tuple[Array, Array]]:
    """The track and its errors, which are infinite where it was lost.

    It is measured against a key frame, so that errors do not add up until the specimen changes.
    """
    shape = image.volume_shape
    depth = min(shape[0], _MOST_PLANES)
    sides = np.minimum(shape, [depth, *[int((_VOXELS / depth) ** 0.5)] * 2])
    origin = np.zeros(3, int)
    if (sides < shape).any():
        found = yield from survey(image, indices[len(indices) // 2], _BLOCK_VOXELS, 2**12)
        if not found.is_void:
            box, _ = brightest_box(found.light, found.cell, tuple(sides), shape)
            origin += [span.start for span in box]
    box, middle = tuple(map(slice, origin, origin + sides)), len(indices) // 2
    smoothing = best_smoothing(
        [read_box(image, at, box) for at in indices[middle - 1 : middle + 1]]
    )
    track, errors, best = np.zeros((len(indices), 3)), np.zeros(len(indices)), 0.0
    earlier: list[tuple[Array, Array]] = []  # the key frame and the last, each with its place
    for time, index in enumerate(indices):
        yield Status("Measuring the drift", time / len(indices))
        track[time] = track[max(time - 1, 0)]
        corner = np.clip(origin + np.rint(track[time]), 0, shape - sides).astype(int)
        detail = detail_of(
            read_box(image, index, tuple(map(slice, corner, corner + sides))), smoothing
        )
        if time:
            key, previous = earlier[0], earlier[-1]
            match = register(key[0], detail)
            has_changed = not match or match.correlation < _STILL_ALIKE * best
            if has_changed and key is not previous and (nearer := register(previous[0], detail)):
                key, match, best = previous, nearer, 0.0
            errors[time] = match.error if match and match.error < _LOST else np.inf
            if match and match.error < _LOST:
                track[time] = key[1] + corner + match.shift
                best = best or match.correlation
            earlier = [key]
        earlier.append((detail, track[time] - corner))
    return track, errors
