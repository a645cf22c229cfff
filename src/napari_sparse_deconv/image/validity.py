"""Which voxels carry a measurement."""

import numpy as np

from napari_sparse_deconv.image.errors import InputError, warn
from napari_sparse_deconv.image.image import Array


def saturation_level(counts: Array) -> float | None:
    """The value at which the detector clipped, or None if it did not.

    Clipping piles voxels up on the highest value, whatever the type or scale of the file.
    """
    if counts.dtype.kind == "f" and not np.isfinite(counts.max() - counts.min()):
        counts = counts[np.isfinite(counts)]
    if counts.size < 2:
        return None
    top = counts.max()
    at_top = np.count_nonzero(counts == top)
    if 2 * at_top > counts.size:
        return None
    if counts.dtype.kind in "iu" and counts.itemsize > 1 and top == np.iinfo(counts.dtype).max:
        return float(top)
    if at_top < 3:
        return None
    below = counts[counts < top]
    # A drawing or a simulation without noise has plateaus of its own.
    is_noisy = np.mean(below[1:] != below[:-1]) > 0.25 if below.size > 1 else False
    piled_up = at_top > 2 * np.count_nonzero(below == below.max())
    return float(top) if is_noisy and piled_up else None


def valid_voxels(counts: Array) -> Array | None:
    """False where a voxel is not finite or is saturated, with a warning. None if all are fine."""
    valid = None
    if counts.dtype.kind == "f" and not (finite := np.isfinite(counts)).all():
        if not finite.any():
            raise InputError("Every voxel is NaN or infinite. Check the image.", "image")
        warn(f"{np.count_nonzero(~finite)} voxels are NaN or infinite. They are left out.")
        valid = finite
    if (level := saturation_level(counts)) is not None:
        saturated = counts == level
        warn(
            f"{np.count_nonzero(saturated)} voxels are saturated at {level:g}. They are left out; "
            "a shorter exposure would keep them."
        )
        valid = ~saturated if valid is None else valid & ~saturated
    return valid
