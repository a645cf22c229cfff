"""Deconvolution for fluorescence microscopy. Importing it loads neither Qt nor napari.

The names here are the public interface, and stay. The packages below are private.
"""

from napari_sparse_deconv.estimators.auto import Auto
from napari_sparse_deconv.estimators.richardson_lucy import RichardsonLucy
from napari_sparse_deconv.estimators.sgp import Sgp
from napari_sparse_deconv.estimators.spectral import TikhonovFilter, Tsvd
from napari_sparse_deconv.image.errors import InputError, InputWarning
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.image.version import __version__
from napari_sparse_deconv.io.read import read_image
from napari_sparse_deconv.io.write import write_image
from napari_sparse_deconv.pipeline.deconvolve import deconvolve, iterate
from napari_sparse_deconv.psf.born_wolf import BornWolf
from napari_sparse_deconv.psf.confocal import Confocal
from napari_sparse_deconv.psf.gaussian import Gaussian
from napari_sparse_deconv.psf.gibson_lanni import GibsonLanni

__all__ = [
    "Auto",
    "BornWolf",
    "Confocal",
    "Gaussian",
    "GibsonLanni",
    "Image",
    "InputError",
    "InputWarning",
    "Optics",
    "RichardsonLucy",
    "Sgp",
    "TikhonovFilter",
    "Tsvd",
    "__version__",
    "deconvolve",
    "iterate",
    "read_image",
    "write_image",
]
