"""How wide a PSF's core is."""

import numpy as np

from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.image.image import Array, Image, Shape
from napari_sparse_deconv.psf.kernel import kernel_for
from napari_sparse_deconv.psf.model import PsfModel

_CORE_REACH = (33, 33, 33)  # voxels


def core_widths(psf: PsfModel, image: Image) -> Array:
    return widths_of(kernel_within(psf, image, _CORE_REACH))


def kernel_within(psf: PsfModel, image: Image, reach: Shape) -> Array:
    shape = np.minimum(image.volume_shape, reach)
    with capture_warnings():  # the run has spoken of them
        return kernel_for(psf, Image(np.broadcast_to(0.0, shape), "ZYX", image.spacing))


def widths_of(kernel: Array) -> Array:
    """Along z, y and x, in voxels: the width of a box as high as the peak, with its light."""
    z, y, x = np.unravel_index(kernel.argmax(), kernel.shape)
    lines = kernel[:, y, x], kernel[z, :, x], kernel[z, y]
    return np.array([line.sum() / line.max() for line in lines])
