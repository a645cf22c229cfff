"""The camera's noise model, and its estimation from one image.

counts = gain * photons + offset + read noise. One image cannot tell the offset from background
light, nor read noise from that light's shot noise, and restoration needs neither apart:

    variance(counts) = noise_sigma**2 + gain * (mean(counts) - background)
"""

import math
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from napari_sparse_deconv.image.background import background_level
from napari_sparse_deconv.image.blocks import block_means
from napari_sparse_deconv.image.doubts import capture_warnings, warn
from napari_sparse_deconv.image.fill import fill_value, value_step, with_rim
from napari_sparse_deconv.image.hot_pixels import find_hot_pixels
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.image.noise import Differences, NoiseLine, dim_variance, fit_noise
from napari_sparse_deconv.image.settings import Settings
from napari_sparse_deconv.image.spectrum import PATCH, Colour, colour_beyond_cut_off

BACKGROUND = Field(
    title="Background (counts)",
    description="What the camera reads where there is no specimen, its offset included.",
)
GAIN = Field(
    gt=0,
    title="Gain (counts/photon)",
    description="Counts for each detected photon. An EMCCD's excess noise doubles it.",
)
NOISE_SIGMA = Field(
    gt=0,
    title="Noise sigma (counts)",
    description="Standard deviation of the counts where there is no specimen.",
)

__all__ = [
    "BACKGROUND",
    "GAIN",
    "NOISE_SIGMA",
    "ROUNDED",
    "Camera",
    "Context",
    "block_means",
    "camera_despite_defects",
    "estimate_camera",
]

_ROUNDS = 3  # hot pixels raise the gain, which hides the fainter ones until the next round
_CLEANEST = 1e-3  # noise is taken as at least this share of the image's range
_FAINTEST = 1e-4  # and as this share in the background
_FEWEST_PHOTONS = 1e-2  # in the background, so that the Poisson mean is never zero
_LEAST_SHOT_NOISE = 1e-2  # at the peak, relative to the background's variance
_COLOURED = 3.0  # times white noise. Scanners' amplifiers and cameras' filters stay below it
_FULL_WELL = 3e4  # photons in a pixel of a usual camera
_MOST_PHOTONS = 1e7  # that an image's contrast and noise may imply: hundreds of full wells
ROUNDED = 0.7  # steps between values. Less noise than this is rounded away, and not clipped
_FEWEST_STEPS = 4  # across the range. With fewer, the image is a drawing or holds single photons
_MANY_STEPS = 32  # across the range. Single photons in the dark have next to no variance either
_FLAT = 1 / 3  # squared steps. Raw images have more variance at their peak, where smoothed have not
_LEVELLED = 8  # as the next, one scale up: noise gives 1 to 5, and dense specimens over 20
_NARROW = 8  # voxels along a side, which leave the differences no room
_STEEPEST = 8  # the order of differences, where the specimen reaches nearly all frequencies
_SMOOTHED = 4  # ratio of variances at two scales; raw images give about 1


class Camera(Settings):
    """Converts between counts and Poisson-distributed photons."""

    background: Annotated[float, BACKGROUND]
    gain: Annotated[float, GAIN]
    noise_sigma: Annotated[float, NOISE_SIGMA]

    @property
    def background_photons(self) -> float:
        """The Poisson mean whose noise equals the background's, read noise included."""
        return max((self.noise_sigma / self.gain) ** 2, _FEWEST_PHOTONS)

    def photons(self, counts: Array) -> Array:
        """Counts as float32 values whose variance equals their mean."""
        return _rescaled(counts, self.background - self.gain * self.background_photons, self.gain)


class Context(NamedTuple):
    """What is known of some counts.

    The PSF's `kernel` says which frequencies hold only noise. A sample is made of patches from all
    over a larger volume. `is_processed` is what their file says.
    """

    kernel: Array | None = None
    is_sample: bool = False
    is_processed: bool = False
    may_be_clipped: bool = False


_NO_CONTEXT = Context()


def estimate_camera(
    counts: Array,
    valid: Array | None = None,
    context: Context = _NO_CONTEXT,
    /,
    *,
    background: float | None = None,
    gain: float | None = None,
    noise_sigma: float | None = None,
    hazy: bool = False,
) -> Camera:
    """Estimate from a (z, y, x) volume whatever is not given.

    `hazy` says that out-of-focus light may reach even the darkest voxels.
    """
    if background is not None and gain is not None and noise_sigma is not None:
        return Camera(background=background, gain=gain, noise_sigma=noise_sigma)
    if min(counts.shape[1:]) < min(len(counts), _NARROW):
        # As in an xz scan, the planes that show the noise lie across the narrow axis.
        order = (1, 0, 2) if counts.shape[1] <= counts.shape[2] else (2, 0, 1)
        valid, kernel = (v if v is None else v.transpose(order) for v in (valid, context.kernel))
        counts, context = counts.transpose(order), context._replace(kernel=kernel, is_sample=False)
    usable = counts if valid is None else counts[valid]
    low, high = float(usable.min()), float(usable.max())
    span = high - low or abs(high) or 1.0
    # In units of the image's range, so that no estimate depends on the units of the file.
    levels = _rescaled(counts, low, span)
    if valid is not None:
        levels[~valid] = np.nan
    slope, step = None if gain is None else gain / span, value_step(usable) / span
    fill = _take_out_fill(levels, float(np.float32(-low / span)), context.is_sample)
    is_cut = context.may_be_clipped and low == 0 and fill is None
    noise = _noise_of(levels, slope, step, context._replace(may_be_clipped=is_cut))
    if noise.is_clipped and noise.variance(0) < (ROUNDED * step) ** 2:
        noise = replace(noise, is_clipped=False)
    if background is None:
        dark = background_level(levels, noise, hazy, fill)
    else:
        dark = (background - low) / span
    # Rounding hides noise that is finer than a step, and leaves an error of its own.
    rounding = max(step - noise.slope, 0.0) * step / 12 if step < 1 / _FEWEST_STEPS else 0.0
    variance = max(noise.variance(max(dark, 0) if noise.is_clipped else dark), rounding)
    variance = max(variance, _FAINTEST**2)
    variance = variance if noise_sigma is None else (noise_sigma / span) ** 2
    slope = max(noise.slope, _CLEANEST**2, _LEAST_SHOT_NOISE * variance)
    return Camera(
        background=low + span * dark if background is None else background,
        gain=span * slope if gain is None else gain,
        noise_sigma=span * math.sqrt(variance) if noise_sigma is None else noise_sigma,
    )


def camera_despite_defects(
    counts: Array, valid: Array, context: Context, spill: float, **known: Any
) -> Camera:
    """As `estimate_camera`, without the hot pixels. `spill` is as `least_spill` gives it."""
    valid = valid.copy()
    for _ in range(_ROUNDS):
        with capture_warnings() as doubts:
            camera = estimate_camera(counts, valid, context, **known)
        photons = np.where(valid & (counts != 0), camera.photons(counts), np.nan)
        if not (hot := find_hot_pixels(photons, spill)):
            break
        hot.clear(valid)
    for doubt in doubts:
        warn(doubt, doubt.kind)
    return camera


def _rescaled(counts: Array, zero: float, unit: float) -> Array:
    """(counts - zero) / unit, rounded only once so that the counts' type leaves no trace."""
    out = np.empty(counts.shape, np.float32)
    for plane, target in zip(counts, out, strict=True):
        np.multiply(np.subtract(plane, zero, dtype=np.float64), 1 / unit, out=target)
    return out


def _take_out_fill(levels: Array, zero: float, is_sample: bool) -> float | None:
    """Mark what a mask left as missing, with its rim, which resampling may have darkened."""
    if (fill := fill_value(levels, zero)) is not None:
        levels[with_rim(levels == fill)] = np.nan
    return fill


def _differences(is_sample: bool) -> Differences:
    return Differences(runs=(PATCH, PATCH) if is_sample else None)


def _noise_of(levels: Array, slope: float | None, step: float, context: Context) -> NoiseLine:
    """Beyond the cut-off, raw images hold white noise. If this one does not, it is doubted."""
    kernel, is_sample, is_processed, may_be_clipped = context
    colour = Colour() if kernel is None else colour_beyond_cut_off(levels, kernel, is_sample)
    differences = _differences(is_sample)
    if colour.bright < _COLOURED:  # each plane shows its noise, whatever was done along z
        differences = differences._replace(across=0)
    noise = fit_noise(levels, differences, slope, kernel=kernel, may_be_clipped=may_be_clipped)
    if kernel is not None and math.isnan(colour.bright):
        steep = fit_noise(levels, differences._replace(within=_STEEPEST), slope)
        if 0 < steep.slope < noise.slope - 2 * steep.error and not noise.is_clipped:
            noise = steep
    # Rounding after smoothing leaves white noise of its own, but no shot noise.
    noiseless = max(1 / _MOST_PHOTONS, min((step / 2) ** 2, 1 / _FULL_WELL))
    is_processed |= slope is None and noise.variance(1) < noiseless
    is_flat = slope is None and step < 1 / _MANY_STEPS and 0 < noise.variance(1) < _FLAT * step**2
    is_coloured = colour.dim > _COLOURED or colour.bright > _COLOURED
    if not (is_coloured or is_processed or is_flat or math.isnan(colour.dim)):
        return noise
    # Interpolation and denoising hide the finest noise, but leave what restoration amplifies.
    block = tuple(2 if size >= 16 else 1 for size in levels.shape)
    pairs, voxels = block_means(levels, block), math.prod(block)
    coarser = Differences(runs=(PATCH // 2, PATCH // 2) if is_sample else None)
    variance = voxels * dim_variance(pairs, coarser)
    least = _FAINTEST**2 if colour.dim > _COLOURED else _CLEANEST**2
    is_shared = variance > max(_SMOOTHED * dim_variance(levels, _differences(is_sample)), least)
    if is_shared and not (is_coloured or is_processed):
        # The optics cannot tell. Noise levels off on still coarser scales; a specimen does not.
        wider = voxels**2 * dim_variance(block_means(pairs, block), Differences())
        is_shared = wider < _LEVELLED * variance
    if is_shared or is_flat:
        warn(
            "The image does not look raw: neighbouring voxels share their noise, as after "
            "resampling, denoising or deconvolution. Fine detail in the result may be sharpened "
            "noise. If you have the raw data, restore those.",
            "shared-noise",
        )
    if is_shared:
        return fit_noise(pairs, coarser, None if slope is None else slope / voxels).times(voxels)
    if is_coloured and not is_flat:
        warn(
            "The image holds finer detail than this PSF lets through. Either it was already "
            "processed (deconvolved, Airyscan, SIM), and a second pass breaks it into speckle, or "
            "the PSF is too wide. Check the optics and the voxel size, and use the raw data.",
            "too-sharp",
        )
    return noise
