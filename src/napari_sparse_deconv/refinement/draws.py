"""PSFs that would explain an image about as well as the fitted one, for its error bars."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.image.image import Array, Shape, Spacing
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.psf.optical.lens import (
    pupil_of,
    spot_of,
)
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.psf.optical.pupil import ZERNIKE
from napari_sparse_deconv.refinement.sampler import PsfSampler

_WIDENING = 2.0  # of the fit's deviations, each of which holds the other values fixed
_UNSEEN_BLUR = 0.07  # of the spot: no fit can tell a little more blur from a smoother specimen
# Fitted terms only stand in for a real lens's faults. These three are for a lens that has any.
_UNSEEN_SHIFT = 0.15  # of the spot: a bent PSF has no one middle
_UNSEEN_HALO = 0.2  # of the light: a halo passes for a glow in the specimen
_MISJUDGED_CONTRAST = 0.4  # fits behind real lenses and deep in water miss by about as much
_HALO_SIGMA = 0.7  # of the spot
_CLEARLY_ABERRATED = 0.05  # waves


def contrast_deviation(model: ForwardModel) -> float:
    """How unsure the light of sharp structures is, as against the glow around them."""
    psf = model.psf
    if isinstance(psf, OpticalModel) and psf.deviations:
        return _MISJUDGED_CONTRAST * _imperfection(psf)
    return 0.0


def psf_errors(model: ForwardModel, shape: Shape, rng: np.random.Generator) -> Iterator[Array]:
    """Draws of how far the kernel is off. None for a PSF that was given, and so is trusted."""
    psf = model.psf
    if not (isinstance(psf, OpticalModel) and psf.deviations):
        return
    psf = psf.model_copy(update={"thickness_um": None}) if "thickness_um" in dict(psf) else psf
    sampler = PsfSampler(psf, shape, model.sides)
    kernel = sampler.kernel(psf, rough=True)
    while True:
        error = (sampler.kernel(_drawn(psf, rng), rough=True) - kernel) * rng.choice((-1, 1))
        error += _unseen(kernel, psf, model.sides, rng)
        yield (error * (model.kernel.max() / kernel.max())).astype(np.float32)


def _imperfection(psf: OpticalModel) -> float:
    """From 0 for a lens that looks perfect, to 1."""
    if psf.correction:
        return 1.0
    lost = pupil_of(psf).wavefront_error / _CLEARLY_ABERRATED + 1 - (psf.aperture_used or 1) ** 2
    return min(lost, 1) * psf.deviations.get("tails", 1)


def _drawn(psf: OpticalModel, rng: np.random.Generator) -> OpticalModel:
    terms = dict(psf.aberrations or {})
    changes = {}
    for name, deviation in psf.deviations.items():
        step = _WIDENING * deviation * rng.standard_normal()
        if name in ZERNIKE:
            terms[name] = terms.get(name, 0.0) + step
        elif value := dict(psf).get(name):
            changes[name] = value * np.exp(-abs(step) if name == "aperture_used" else step)
    return psf.model_copy(update={**changes, "aberrations": terms})


def _unseen(kernel: Array, psf: OpticalModel, sides: Spacing, rng: np.random.Generator) -> Array:
    """A draw of the change that a blur, a shift and a halo make."""
    (depth, radius, _), imperfection = spot_of(psf), _imperfection(psf)
    spot, blur = np.array([depth, radius, radius]) / sides, _UNSEEN_BLUR**2 * rng.standard_normal()
    error = ndimage.gaussian_filter(kernel, _HALO_SIGMA * spot) - kernel
    error *= rng.normal(0, _UNSEEN_HALO * imperfection)
    for axis in np.flatnonzero(np.array(kernel.shape) > 2):
        padded = np.pad(kernel, [(n == axis,) * 2 for n in range(3)] * np.ones(1, int))
        error += blur / 2 * spot[axis] ** 2 * np.diff(padded, 2, axis)
        shift = rng.normal(0, _UNSEEN_SHIFT * imperfection)
        error += shift * spot[axis] * np.gradient(kernel, axis=axis)
    return error
