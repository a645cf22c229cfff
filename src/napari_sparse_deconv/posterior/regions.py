"""From what a user draws to an image's voxels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image, Shape

_POINTS_PER_VOXEL = 2
_MOST_POINTS = 100_000
_CORNERS_OF_ELLIPSE = 128


def checked_labels(labels: Any, image: Image) -> Array:
    """Labels of the image, of one of its volumes or of one plane, spread over its whole shape."""
    labels = np.asarray(labels)
    is_whole = labels.dtype.kind == "f" and np.isfinite(labels).all() and not (labels % 1).any()
    if labels.dtype.kind not in "biu" and not is_whole:
        raise InputError("Labels must be whole numbers, with 0 for no region.", "regions")
    for axes in (image.axes, SPATIAL_AXES, "YX"):
        sizes = list(zip(image.axes, image.shape, strict=True))
        if labels.shape == tuple(size for axis, size in sizes if axis in axes):
            spread = labels.reshape([size if axis in axes else 1 for axis, size in sizes])
            return np.broadcast_to(spread, image.shape)
    raise InputError(
        f"The labels have shape {labels.shape}, and the image {image.shape}. "
        "Give labels for the whole image, for one volume or for one plane.",
        "regions",
    )


def points_along(vertices: Any, shape: Shape, sides: Sequence[float]) -> tuple[Array, Array]:
    """Evenly spaced points of a line that lie within `shape`, and how far along it each is."""
    try:
        vertices = np.array(vertices, np.float64, ndmin=2)
    except (TypeError, ValueError):
        vertices = np.empty((0, 0))
    if vertices.shape[1:] != (len(shape),) or len(vertices) < 2 or not np.isfinite(vertices).all():
        raise InputError(f"A line needs two or more points of {len(shape)} indices each.", "line")
    legs = np.diff(vertices, axis=0)
    in_voxels, lengths = (
        np.r_[0, np.linalg.norm(legs * weights, axis=1).cumsum()] for weights in (1, sides)
    )
    count = min(round(_POINTS_PER_VOXEL * in_voxels[-1]) + 1, _MOST_POINTS)
    along = np.linspace(0, in_voxels[-1], count)
    points = np.column_stack([np.interp(along, in_voxels, column) for column in vertices.T])
    inside = ((points >= -0.5) & (points <= np.subtract(shape, 0.5))).all(axis=1)
    if inside.sum() < 2:
        raise InputError("The line has no length within the image. Draw it across it.", "line")
    return points[inside], np.interp(along, in_voxels, lengths)[inside]


def ellipse_in(box: Array) -> Array:
    """A polygon that follows the ellipse within four corners."""
    angles = np.linspace(0, 2 * np.pi, _CORNERS_OF_ELLIPSE, endpoint=False)[:, np.newaxis]
    first, second = (box[1] - box[0]) / 2, (box[3] - box[0]) / 2
    return box.mean(axis=0) + np.cos(angles) * first + np.sin(angles) * second


def polygon_mask(vertices: Array, shape: Shape) -> Array:
    """The voxels whose centres lie within a polygon that was drawn on one slice."""
    from skimage.draw import polygon

    drawn_on = np.sort(np.argsort(np.ptp(vertices, axis=0), kind="stable")[-2:])
    mask, index = np.zeros(shape, bool), list(np.rint(vertices[0]).astype(int))
    if all(0 <= at < shape[axis] for axis, at in enumerate(index) if axis not in drawn_on):
        rows, columns = vertices[:, drawn_on].T
        within = polygon(rows, columns, np.take(shape, drawn_on))
        index[drawn_on[0]], index[drawn_on[1]] = within
        mask[tuple(index)] = True
    return mask


def resampled_labels(labels: Array, place: Callable[[Array], Array], shape: Shape) -> Array:
    """Labels on the voxels of `shape`. The affine map `place` turns their indices into the labels'.

    Leading axes that only the labels have are merged; along those that they lack, they repeat.
    """
    origin, *ends = place(np.eye(len(shape) + 1, len(shape), -1))
    matrix = np.transpose(ends - origin)
    if (extra := labels.ndim - len(shape)) > 0:
        labels, matrix, origin = labels.max(tuple(range(extra))), matrix[extra:], origin[extra:]
    else:
        labels = labels.reshape((1,) * -extra + labels.shape)
        matrix, origin = np.pad(matrix, [(-extra, 0), (0, 0)]), np.pad(origin, (-extra, 0))
    return ndimage.affine_transform(labels, matrix, origin, shape, order=0, mode="grid-constant")


def flattened(labels: Array, image: Image) -> Array:
    """One plane with the labels of every plane, channel and time point."""
    return labels.max(tuple(at for at, axis in enumerate(image.axes) if axis not in "YX"))
