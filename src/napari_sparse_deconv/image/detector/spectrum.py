"""What an image holds beyond its lens's cut-off. In a raw image that is white noise alone."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from napari_sparse_deconv.image.image import Array

PATCH = 16  # voxels along a side
_MOST_PATCHES = 2000
_FEWEST_PATCHES = 8
_BRIGHTEST = 0.1  # of the patches
_LOW_EDGE = 0.05  # of a patch's contrast: its light fades out, and was not cut off
_NARROWER = 0.7  # power of the transfer function, since the true PSF may be a sixth narrower
_FAINT = 0.3  # of what is there: the most that the specimen may give beyond the cut-off
_FINEST = 0.85  # of the way to the spectrum's corner: there, least of any specimen is left
_FEWEST_FREQUENCIES = 12  # in the half spectrum, which has 144
_WINDOW = np.outer(*[np.hanning(PATCH + 2)[1:-1]] * 2).astype(np.float32)
_RADII = np.hypot(fft.fftfreq(PATCH)[:, np.newaxis], fft.rfftfreq(PATCH)) / math.hypot(0.5, 0.5)


class Colour(NamedTuple):
    """The power just beyond the cut-off over that of the finest detail. It is 1 for white noise.

    It is NaN where the voxels are too coarse, or too few, to show anything beyond the cut-off.
    """

    dim: float = math.nan
    bright: float = math.nan


def colour_beyond_cut_off(levels: Array, kernel: Array, is_sample: bool = False) -> Colour:
    """Within the planes of a (z, y, x) volume: between them a specimen may move, or a lamp flicker.

    A sample is made of whole patches.
    """
    if min(levels.shape[1:]) < PATCH:
        return Colour()
    step = PATCH if is_sample or levels.size > _MOST_PATCHES * PATCH**2 else PATCH // 2

    def patches(volume: Array) -> Array:
        return sliding_window_view(volume, (PATCH, PATCH), (1, 2))[:, ::step, ::step]

    windows = patches(levels)
    light = windows.mean(axis=(3, 4))
    # Clipping and masks leave edges at the lowest value, which are sharper than any lens.
    raised = levels - np.nanmin(levels)
    edges = np.where(ndimage.maximum_filter(raised == 0, (1, 3, 3)), raised, 0)
    contrast = np.ptp(windows, axis=(3, 4))
    usable = np.flatnonzero(patches(edges).max(axis=(3, 4)) < _LOW_EDGE * contrast)
    usable = usable[np.argsort(light.ravel()[usable])]
    if len(usable) < _FEWEST_PATCHES:
        return Colour()
    passed = _passed(kernel) ** _NARROWER
    groups = usable[: len(usable) // 2], usable[-max(int(_BRIGHTEST * len(usable)), 4) :]
    thinned = (group[:: len(group) // _MOST_PATCHES + 1] for group in groups)
    return Colour(*(_colour(windows[np.unravel_index(at, light.shape)], passed) for at in thinned))


def _colour(patches: Array, passed: Array) -> float:
    patches = patches - patches.mean(axis=(1, 2), keepdims=True)
    power = np.abs(fft.rfft2(patches * _WINDOW)).astype(np.float64) ** 2
    typical = np.median(power, axis=0)
    is_low = (_RADII > 0) & (passed > 0.5)
    if not is_low.any():
        is_low = (_RADII > 0) & (_RADII < 0.15)
    specimen = passed * np.mean(typical[is_low] / passed[is_low])
    is_beyond = (specimen < _FAINT * typical) & (passed < 0.1) & (_RADII < _FINEST)
    # Scanners shift and dim whole rows, and cameras whole columns, which shows on the axes.
    is_beyond[[-1, 0, 1]] = is_beyond[:, :2] = False
    if np.count_nonzero(is_beyond) < _FEWEST_FREQUENCIES:
        return math.nan
    is_near = is_beyond & (np.median(_RADII[is_beyond]) >= _RADII)
    near, finest = (power[:, band].mean(axis=1) for band in (is_near, _RADII >= _FINEST))
    return float(np.median(near / np.maximum(finest, 1e-30)))


def _passed(kernel: Array) -> Array:
    """The share of each of a patch's frequencies' power that the sharpest plane passes."""
    z, y, x = np.unravel_index(kernel.argmax(), kernel.shape)
    spot = kernel[z, max(y - 31, 0) : y + 32, max(x - 31, 0) : x + 32].astype(np.float64)
    window, shared = _autocorrelation(_WINDOW), np.pad(_autocorrelation(spot), PATCH)
    middle = tuple(slice(size // 2 - PATCH + 1, size // 2 + PATCH) for size in shared.shape)
    power = np.abs(fft.rfft2(shared[middle] * window, (2 * PATCH, 2 * PATCH)))[::2, ::2]
    return power / power[0, 0]


def _autocorrelation(plane: Array) -> Array:
    """As `scipy.signal.correlate`, whose import would add a second to every command."""
    shape = [2 * size - 1 for size in plane.shape]
    return fft.fftshift(fft.irfft2(np.abs(fft.rfft2(plane, shape)) ** 2, shape))
