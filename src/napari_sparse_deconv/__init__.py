"""Deconvolution for fluorescence microscopy. Importing it loads neither Qt nor napari.

The names here are the public interface, and stay. The packages below are private.
"""

from napari_sparse_deconv.batch.together import shared_recipes
from napari_sparse_deconv.calibration.calibrate import calibrate
from napari_sparse_deconv.estimators.classical.admm import Admm
from napari_sparse_deconv.estimators.classical.richardson_lucy import RichardsonLucy
from napari_sparse_deconv.estimators.classical.sgp import Sgp
from napari_sparse_deconv.estimators.classical.spectral import TikhonovFilter, Tsvd
from napari_sparse_deconv.estimators.root.adaptive import Adaptive
from napari_sparse_deconv.estimators.root.auto import Auto
from napari_sparse_deconv.estimators.root.lbfgs import Lbfgs
from napari_sparse_deconv.estimators.sparse.hybrid import HSure, Hybrid
from napari_sparse_deconv.estimators.sparse.landweber import Landweber
from napari_sparse_deconv.estimators.sparse.lasso_sure import LassoSure
from napari_sparse_deconv.estimators.sparse.laze import Map1, Map2
from napari_sparse_deconv.estimators.sparse.sbl import Sbl
from napari_sparse_deconv.estimators.sparse.stomp import Stomp
from napari_sparse_deconv.estimators.sparse.subset import Subset
from napari_sparse_deconv.export.points import nonzeros
from napari_sparse_deconv.image.doubts import InputWarning
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.image.version import __version__
from napari_sparse_deconv.io.microscopes import save_microscope
from napari_sparse_deconv.io.psf_file import read_psf, write_psf
from napari_sparse_deconv.io.read import read_image
from napari_sparse_deconv.io.recipe_file import read_recipe, write_recipe
from napari_sparse_deconv.io.write import write_image
from napari_sparse_deconv.localization.localize import localize
from napari_sparse_deconv.pipeline.deconvolve import deconvolve, iterate
from napari_sparse_deconv.posterior.auto import AutoPosterior
from napari_sparse_deconv.posterior.gmrf import Gmrf
from napari_sparse_deconv.psf.gaussian import Gaussian
from napari_sparse_deconv.psf.optical.born_wolf import BornWolf
from napari_sparse_deconv.psf.optical.confocal import Confocal
from napari_sparse_deconv.psf.optical.gibson_lanni import GibsonLanni
from napari_sparse_deconv.psf.optical.spinning_disk import SpinningDisk
from napari_sparse_deconv.psf.optical.sted import Sted
from napari_sparse_deconv.psf.optical.two_photon import TwoPhoton
from napari_sparse_deconv.psf.optical.widefield import LightSheet, Widefield
from napari_sparse_deconv.uncertainty.error_bars import sample_posterior

__all__ = [
    "Adaptive",
    "Admm",
    "Auto",
    "AutoPosterior",
    "BornWolf",
    "Confocal",
    "Gaussian",
    "GibsonLanni",
    "Gmrf",
    "HSure",
    "Hybrid",
    "Image",
    "InputError",
    "InputWarning",
    "Landweber",
    "LassoSure",
    "Lbfgs",
    "LightSheet",
    "Map1",
    "Map2",
    "Optics",
    "RichardsonLucy",
    "Sbl",
    "Sgp",
    "SpinningDisk",
    "Sted",
    "Stomp",
    "Subset",
    "TikhonovFilter",
    "Tsvd",
    "TwoPhoton",
    "Widefield",
    "__version__",
    "calibrate",
    "deconvolve",
    "iterate",
    "localize",
    "nonzeros",
    "read_image",
    "read_psf",
    "read_recipe",
    "sample_posterior",
    "save_microscope",
    "shared_recipes",
    "write_image",
    "write_psf",
    "write_recipe",
]
