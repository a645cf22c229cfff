"""The unit of a result, which must not follow the size of the stack.

A kernel is cut to what can carry light across the image, and then made to sum to 1. Every plane of
a widefield PSF holds the same light, so twice the planes would give a result twice as bright.
"""

import math

import numpy as np

from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image, Shape, Spacing
from napari_sparse_deconv.psf.measured import Measured
from napari_sparse_deconv.psf.model import PsfModel

_MOST_ACROSS = 97  # voxels: the PSF is summed over wider ones if it spans more


def unit_of(psf: PsfModel, image: Image, sides: Spacing, field: Spacing, kernel: Shape) -> float:
    """The light of the kernel of a stack whose size is `field`, over that of one of this shape."""
    stack = tuple(max(round(size / side), 1) for size, side in zip(field, sides, strict=True))
    if isinstance(psf, Measured) and psf.far is None:
        values = psf.values[len(psf.values) // 2][np.newaxis] if kernel[0] == 1 else psf.values
        known = psf.spacing if image.spacing else {}
        own = np.array([known.get(a, side) for a, side in zip(SPATIAL_AXES, sides, strict=True)])
        return _ratio(values, own / sides, tuple(2 * size - 1 for size in stack), kernel)
    spacing = image.voxel_size() if image.spacing or not isinstance(psf, Measured) else sides
    wanted = (1, *psf._shape_for(stack, spacing))[-3:]
    if wanted == kernel:
        return 1.0
    both = np.maximum(wanted, kernel)
    steps = np.array([1, *np.maximum(both[1:] / _MOST_ACROSS, 1)])
    shape = [math.ceil(size) // 2 * 2 + 1 for size in both / steps]
    coarse = (steps[-len(spacing) :] * spacing).tolist()
    return _ratio(psf.sample(shape[-len(spacing) :], coarse).reshape(shape), steps, wanted, kernel)


def _ratio(values: Array, steps: Array, *boxes: Shape) -> float:
    """Of the light in two centred boxes. Each of the `values` spans `steps` of their voxels."""
    lights = []
    for box in boxes:
        shares = [
            np.diff(((np.arange(count + 1) - count // 2 - 0.5) * step).clip(-size / 2, size / 2))
            for count, step, size in zip(values.shape, steps, box, strict=True)
        ]
        lights.append(float(shares[0] @ (values @ shares[2] @ shares[1])))
    return round(lights[0] / lights[1], 5)
