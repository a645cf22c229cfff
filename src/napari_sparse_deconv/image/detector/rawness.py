"""The noise of an image that may have been processed. In a raw image it is white."""

import math
from typing import NamedTuple

import numpy as np

from napari_sparse_deconv.image.blocks import block_means
from napari_sparse_deconv.image.detector.noise import NoiseLine, fit_noise
from napari_sparse_deconv.image.detector.spectrum import PATCH, Colour, colour_beyond_cut_off
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.hot_pixels import least_spill
from napari_sparse_deconv.image.image import Array

CLEANEST = 1e-3  # noise is taken as at least this share of the image's range
_COLOURED = 3.0  # times white noise. Scanners' amplifiers and cameras' filters stay below it
_FULL_WELL = 3e4  # photons in a pixel of a usual camera
_MOST_PHOTONS = 1e7  # that an image's contrast and noise may imply: hundreds of full wells
_MANY_STEPS = 32  # across the range. Single photons in the dark have next to no variance either
_COARSE = 0.12  # the spill of a PSF about 1.4 pixels wide
# Ratios of variances from one scale to the next: the least for the first, and the most for the
# second. Raw images give about 1. Where a point fills one pixel a specimen is nearly as white as
# noise, so only a rise that then stops counts.
_SMOOTHED, _SMOOTHED_IF_COARSE = (4, 8), (2, 1.6)


class Context(NamedTuple):
    """What is known of some counts.

    The PSF's `kernel` says which frequencies hold only noise. A sample is made of patches from all
    over a larger volume. `is_processed` is what their file says.
    """

    kernel: Array | None = None
    is_sample: bool = False
    is_processed: bool = False
    may_be_clipped: bool = False


def noise_of(levels: Array, slope: float | None, step: float, context: Context) -> NoiseLine:
    """As `fit_noise`, with a doubt where the noise beyond the cut-off is not white."""
    kernel, is_sample, is_processed, may_be_clipped = context
    colour = Colour() if kernel is None else colour_beyond_cut_off(levels, kernel, is_sample)
    fine = _apart(levels, PATCH if is_sample else None)
    across = not colour.bright < _COLOURED  # or each plane shows it, whatever was done along z
    spill = _COARSE if kernel is None else least_spill(kernel)
    noise = fit_noise(
        fine, slope, across=across, is_smooth=spill >= 2 * _COARSE, may_be_clipped=may_be_clipped
    )
    # Rounding after smoothing leaves white noise of its own, but no shot noise.
    noiseless = max(1 / _MOST_PHOTONS, min((step / 2) ** 2, 1 / _FULL_WELL))
    is_processed |= slope is None and noise.variance(1) < noiseless
    is_flat = slope is None and step < 1 / _MANY_STEPS and 0 < noise.variance(1) < step**2 / 3
    is_coloured = colour.dim > _COLOURED or colour.bright > _COLOURED
    is_open = math.isnan(colour.dim)
    rise, levelling = _SMOOTHED if spill >= _COARSE or not is_open else _SMOOTHED_IF_COARSE
    if not (is_coloured or is_processed or is_flat or is_open):
        return noise
    # Interpolation and denoising hide the finest noise, but leave what restoration amplifies.
    block = tuple(2 if size >= PATCH else 1 for size in levels.shape)
    pairs, voxels = block_means(levels, block), math.prod(block)
    coarse = _apart(pairs, PATCH // 2 if is_sample else None)
    broad = fit_noise(coarse, None if slope is None else slope / voxels).times(voxels)
    dim = float(np.nanquantile(pairs, 0.25)) if np.isfinite(pairs).any() else 0.0
    least = (CLEANEST / 100 if colour.dim > _COLOURED else CLEANEST) ** 2
    is_shared = broad.variance(dim) > max(rise * noise.variance(dim), least)
    is_shared &= broad.variance(1) > noise.variance(1) > 0
    if is_shared and not (is_coloured or is_processed):
        # The optics cannot tell. Noise levels off on still coarser scales; a specimen does not.
        widest = fit_noise(block_means(pairs, block)).times(voxels**2)
        is_shared = 0 < widest.variance(dim) < levelling * broad.variance(dim)
    if is_shared or is_flat:
        warn(
            "The image does not look raw: neighbouring voxels share their noise, as after "
            "resampling, denoising or deconvolution. Fine detail in the result may be sharpened "
            "noise. If you have the raw data, restore those.",
            "shared-noise",
        )
    if is_shared:
        return broad
    if is_coloured and not is_flat:
        warn(
            "The image holds finer detail than this PSF lets through. Either it was already "
            "processed (deconvolved, Airyscan, SIM), and a second pass breaks it into speckle, or "
            "the PSF is too wide. Check the optics and the voxel size, and use the raw data.",
            "too-sharp",
        )
    return noise


def _apart(levels: Array, run: int | None) -> Array:
    """A sample with missing voxels along its seams, which no filter may straddle."""
    if run is None:
        return levels
    for axis in (1, 2):
        seams = np.arange(run, levels.shape[axis], run)
        levels = np.insert(levels, seams.repeat(2), np.nan, axis)
    return levels
