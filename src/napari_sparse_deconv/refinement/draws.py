"""PSFs that would explain an image about as well as the fitted one, for its error bars."""

import math
from collections.abc import Iterator

import numpy as np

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
# Fitted terms only stand in for a lens's true flaws, so these two go with how much they scatter.
_UNSEEN_SHIFT = 0.12  # of the depth of focus: an aberrated PSF has no one middle
_MISJUDGED_CONTRAST = 1.0  # fits to simulated deep stacks miss by about as much


def contrast_deviation(model: ForwardModel) -> float:
    """How unsure the light of sharp structures is, as against the glow around them."""
    psf = model.psf
    if isinstance(psf, OpticalModel) and psf.deviations:
        return _MISJUDGED_CONTRAST * _scattered(psf)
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


def _scattered(psf: OpticalModel) -> float:
    """The share of the ideal lens's peak that is lost, by Maréchal's approximation."""
    phase = 2 * math.pi * pupil_of(psf).wavefront_error
    return 1 - (psf.aperture_used or 1) ** 4 * math.exp(-(phase**2))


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
    """A draw of the change that a blur and a shift along z make."""
    (depth, radius, _), error = spot_of(psf), np.zeros(kernel.shape)
    spot = np.array([depth, radius, radius]) / sides
    blur, shift = _UNSEEN_BLUR**2 * rng.standard_normal(), _UNSEEN_SHIFT * rng.standard_normal()
    for axis in np.flatnonzero(np.array(kernel.shape) > 2):
        padded = np.pad(kernel, [(n == axis,) * 2 for n in range(3)] * np.ones(1, int))
        error += blur / 2 * spot[axis] ** 2 * np.diff(padded, 2, axis)
    if len(kernel) > 2:
        error += shift * _scattered(psf) * spot[0] * np.gradient(kernel, axis=0)
    return error
