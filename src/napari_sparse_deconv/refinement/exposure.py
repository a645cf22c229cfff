"""What a widefield stack's broad light says: how each plane was exposed, and whether it is one.

A widefield lens only spreads light, so every plane holds nearly the same. No specimen can make one
plane brighter than the next, but a flickering lamp, bleaching or a pinhole can.
"""

import math
from collections.abc import Generator
from itertools import islice

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.root.quasi_newton import FIRST_STEP, minimise
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.objectives.likelihoods import Likelihood
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.resampling import binned
from napari_sparse_deconv.refinement.instrument.flicker import evens_out

_CELLS = 20  # across the field: enough to tell where its light comes from
_ITERATIONS = 60  # the gains settle sooner than the specimen does
_FEWEST_PLANES = 6  # in fewer, a trend cannot be told from the specimen
_KEPT_IN_PLANES = 0.5  # of the focal plane's light: a lens whose planes hold less has a pinhole
_TRUSTED_MISFIT = 0.15  # a model that misses the broad light by more puts its faults into gains
_DARKEST_PLANE = 0.05  # of the mean exposure: a darker plane was lost, not dimmed
_LEAST_FADING = 0.04  # over the stack; so much comes of a PSF that is a little off
_ABOVE_MISFIT = 1.5  # and more than this times the misfit, if the PSF is further off
_WORSE_WITHOUT, _NO_WORSE = 1.5, 1.15  # times the residuals' variance: clearly more, and as much
_USUAL_FADING = 1.0  # e-foldings over a stack: a steeper fading needs ever stronger evidence
_LEAST_FLICKER = 0.003  # less does no harm
_ABOVE_NOISE = 3  # times what photon noise alone gives a plane's total
_MOSTLY_ROUGH = 1.5  # white flicker is no wider than its roughness says, within chance
_SMOOTH_PLANES = 4  # the sigma of what is then put down to the PSF
_LEAST_SEEN = 0.01  # bounds the steps of cells that the image barely sees


class PlaneLight:
    """A volume's mean in each plane's cells, gathered from blocks of whole rows."""

    def __init__(self, shape: Shape) -> None:
        self.block = (1, *(math.ceil(max(shape[1:]) / _CELLS),) * 2)
        cells = [math.ceil(size / side) for size, side in zip(shape, self.block, strict=True)]
        self._sums, self._counts = np.zeros((2, *cells))

    def add(self, values: Array, origin: Shape) -> None:
        for z, plane in enumerate(values, origin[0]):
            rows = binned(plane[np.newaxis].astype(np.float32), (1, 1, self.block[2]))[0]
            where = (np.arange(len(rows)) + origin[1]) // self.block[1]
            np.add.at(self._sums[z], where, np.where(np.isfinite(rows), rows, 0))
            np.add.at(self._counts[z], where, np.isfinite(rows))

    @property
    def means(self) -> Array:
        return self._sums / np.where(self._counts, self._counts, np.nan)


def keeps_its_light(model: ForwardModel) -> bool:
    """Whether the PSF is a widefield one, over enough planes to show it."""
    planes = model.kernel.sum(axis=(1, 2))
    return (
        len(planes) >= 2 * _FEWEST_PLANES - 1 and np.median(planes) > _KEPT_IN_PLANES * planes.max()
    )


def plane_gains(
    photons: Array, block: Shape, model: ForwardModel, background: float, *, is_checked: bool = True
) -> Generator[Status, None, Array | None]:
    """Each plane's exposure, from the mean `photons` in cells. None unless it is clearly uneven."""
    gains, misfit, variance = yield from _explain(photons, block, model, background, None)
    if not misfit < _TRUSTED_MISFIT or not gains.min() > _DARKEST_PLANE:
        return None
    z = np.linspace(-0.5, 0.5, len(gains))
    fading = np.polyfit(z, np.log(gains), 1)[0]
    rest = np.log(gains) - fading * z
    # A PSF that is a little off bends the gains smoothly, whereas a lamp's flicker is rough.
    flicker = float(np.diff(rest, 2).std()) / math.sqrt(6)
    light = np.nansum(photons - background, axis=(1, 2)).mean()
    noise = math.sqrt(np.nansum(photons) / len(photons) / math.prod(block)) / light
    is_flickering = flicker > max(_LEAST_FLICKER, _ABOVE_NOISE * noise)
    if is_flickering and rest.std() > _MOSTLY_ROUGH * flicker:
        rest -= ndimage.gaussian_filter1d(rest, _SMOOTH_PLANES, mode="nearest")
    if is_flickering and is_checked:
        is_flickering = evens_out(photons - background, np.exp(rest))
    gains = np.exp(is_flickering * rest)

    def will_do(less: float, allowed: float) -> Generator[Status, None, bool]:
        trial = gains * np.exp(less * z)
        *_, left = yield from _explain(photons, block, model, background, trial)
        return left < allowed * variance * math.exp((fading**2 - less**2) / _USUAL_FADING**2)

    # In a narrow field, light that leaves by the sides looks like fading. Take the least that fits.
    least = max(_LEAST_FADING, _ABOVE_MISFIT * misfit)
    if abs(fading) < least or (yield from will_do(0, _WORSE_WITHOUT)):
        fading = 0
    while abs(fading) > 2 * least and (yield from will_do(fading / 2, _NO_WORSE)):
        fading /= 2
    gains *= np.exp(fading * z)
    return (gains / gains.mean()).astype(np.float32) if fading or is_flickering else None


def widefield_misfit(
    photons: Array, block: Shape, model: ForwardModel, background: float
) -> Generator[Status, None, float]:
    """The share of the cells' contrast that a widefield `model` cannot explain; NaN if none."""
    return (yield from _explain(photons, block, model, background, np.ones(len(photons))))[1]


def _explain(
    photons: Array, block: Shape, model: ForwardModel, background: float, given: Array | None
) -> Generator[Status, None, tuple[Array, float, float]]:
    """The gains, fitted unless they are `given`, and what they leave unexplained in the cells.

    That is a share of the cells' contrast beyond their noise, and then a variance with the noise.
    """
    noise = float(np.nanmean(photons)) / math.prod(block) if np.isfinite(photons).any() else np.nan
    if not noise > 0 or not (contrast := float(np.nanvar(photons)) - noise) > noise:
        return np.ones(len(photons)), math.nan, math.nan
    coarse = model.binned(block)
    seen, likelihood = np.isfinite(photons), Likelihood(photons)
    widest = (len(photons) // 4 + 4, *(size // 2 for size in photons.shape[1:]))
    blur = coarse.operator(photons.shape, tuple(map(min, coarse.reach(0.1), widest)))
    measured = np.nansum(photons - background, axis=(1, 2), keepdims=True).clip(1e-6)
    sensitivity = blur.adjoint(seen.astype(np.float32)).clip(_LEAST_SEEN)
    gains, expected = np.ones_like(measured), np.empty_like(photons)
    gains[:, 0, 0] = 1 if given is None else given

    def objective(root: Array, gradient: Array) -> float:
        image = blur(root * root).clip(1e-12)
        if given is None:
            np.divide(
                measured, np.sum(image * seen, axis=(1, 2), keepdims=True).clip(1e-9), out=gains
            )
        np.add(gains * image, background, out=expected)
        likelihood.gradient(expected, image)
        np.multiply(blur.adjoint(gains * image), 2 * root, out=gradient)
        return likelihood.value(expected)

    root = np.sqrt(np.float32(measured.sum() / max(seen.sum(), 1)) * sensitivity)
    steps = minimise(
        objective, root, lambda g, out: np.divide(g, sensitivity, out=out), FIRST_STEP / 2
    )
    for done, _ in enumerate(islice(steps, _ITERATIONS)):
        yield Status("Measuring each plane's exposure", done / _ITERATIONS)
    variance = float(np.nanvar(photons - expected))
    return gains.ravel() / gains.mean(), math.sqrt(max(variance - noise, 0) / contrast), variance
