"""The camera's noise model, and its estimation from one image.

counts = gain * photons + offset + read noise. One image cannot tell the offset from background
light, nor read noise from that light's shot noise, and restoration needs neither apart:

    variance(counts) = noise_sigma**2 + gain * (mean(counts) - background)
"""

import math
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from napari_sparse_deconv.image.blocks import block_means
from napari_sparse_deconv.image.detector.background import Background, find_background
from napari_sparse_deconv.image.detector.noise import NoiseLine
from napari_sparse_deconv.image.detector.rawness import CLEANEST, Context, noise_of
from napari_sparse_deconv.image.doubts import capture_warnings, warn
from napari_sparse_deconv.image.fill import fill_value, value_step, with_rim
from napari_sparse_deconv.image.hot_pixels import find_hot_pixels
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.image.settings import Settings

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
    "background_under",
    "block_means",
    "estimate_camera",
    "measure_camera",
]

ROUNDED = 0.7  # steps between values. Less noise than this is rounded away, and not clipped
_FEWEST_PHOTONS = 1e-2  # in the background, so that the Poisson mean is never zero
_LEAST_SHOT_NOISE = 1e-2  # at the peak, relative to the background's variance
_FEWEST_STEPS = 4  # across the range. With fewer, the image is a drawing or holds single photons
_NARROW = 8  # voxels along a side, which leave the patches no room
_NO_CONTEXT = Context()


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


class Measurement(NamedTuple):
    """A camera, with the relative standard error of its gain and the bounds of its background."""

    camera: Camera
    gain_error: float = 0.0
    background: Background | None = None


def estimate_camera(counts: Array, valid: Array | None = None, **known: float | None) -> Camera:
    """Estimate from a (z, y, x) volume whatever is not `known`."""
    return measure_camera(counts, valid, _NO_CONTEXT, 0.0, **known).camera


def measure_camera(
    counts: Array, valid: Array | None, context: Context, spill: float, **known: float | None
) -> Measurement:
    """As `estimate_camera`, without the hot pixels. `spill` is as `least_spill` gives it."""
    if None not in map(known.get, Camera.model_fields):
        return Measurement(Camera.model_validate(known))
    valid = np.ones(counts.shape, bool) if valid is None else valid.copy()
    with capture_warnings() as doubts:
        found = _measure(counts, valid, context, **known)
    # The fit passes over hot pixels, but the tests of whether the image is raw do not.
    if doubts and spill:
        photons = np.where(valid & (counts != 0), found.camera.photons(counts), np.nan)
        if hot := find_hot_pixels(photons, spill):
            hot.clear(valid)
            return _measure(counts, valid, context, **known)
    for doubt in doubts:
        warn(doubt, doubt.kind)
    return found


def _measure(
    counts: Array,
    valid: Array,
    context: Context,
    background: float | None = None,
    gain: float | None = None,
    noise_sigma: float | None = None,
) -> Measurement:
    if min(counts.shape[1:]) < min(len(counts), _NARROW):
        # As in an xz scan, the planes that show the noise lie across the narrow axis.
        order = (1, 0, 2) if counts.shape[1] <= counts.shape[2] else (2, 0, 1)
        kernel = None if context.kernel is None else context.kernel.transpose(order)
        counts, valid = counts.transpose(order), valid.transpose(order)
        context = context._replace(kernel=kernel, is_sample=False)
    usable = counts[valid]
    low, high = float(usable.min()), float(usable.max())
    span = high - low or abs(high) or 1.0
    # In units of the image's range, so that no estimate depends on the units of the file.
    levels, zero = _rescaled(counts, low, span), float(np.float32(-low / span))
    levels[~valid] = np.nan
    if (fill := fill_value(levels, zero)) is not None:
        levels[with_rim(levels == fill)] = np.nan  # resampling may have darkened the rim
    step, is_cut = value_step(usable) / span, context.may_be_clipped and low == 0 and fill is None
    slope = None if gain is None else gain / span
    noise = noise_of(levels, slope, step, context._replace(may_be_clipped=is_cut))
    if noise.is_clipped and noise.variance(0) < (ROUNDED * step) ** 2:
        noise = replace(noise, is_clipped=False)
    found = None
    if background is None:
        floor = fill if fill is not None else zero if low >= 0 else -math.inf
        found = find_background(levels, noise, floor, fill is not None).rescaled(low, span)
        background = found.level
    dark = (background - low) / span
    # Rounding hides noise that is finer than a step, and leaves an error of its own.
    rounding = max(step - noise.slope, 0.0) * step / 12 if step < 1 / _FEWEST_STEPS else 0.0
    variance = noise.variance(max(dark, 0) if noise.is_clipped else dark)
    variance = max(variance, rounding, (CLEANEST / 10) ** 2)
    variance = variance if noise_sigma is None else (noise_sigma / span) ** 2
    slope = max(noise.slope, CLEANEST**2, _LEAST_SHOT_NOISE * variance)
    camera = Camera(
        background=background,
        gain=span * slope if gain is None else gain,
        noise_sigma=span * math.sqrt(variance) if noise_sigma is None else noise_sigma,
    )
    return Measurement(camera, noise.error / slope if gain is None else 0.0, found)


def background_under(counts: Array, valid: Array, camera: Camera) -> Background:
    """Of another volume from this camera, whose offset may have moved."""
    low, variance = float(counts[valid].min()), camera.noise_sigma**2
    levels = np.where(valid, _rescaled(counts, low, camera.noise_sigma), np.float32(np.nan))
    slope = camera.gain / camera.noise_sigma
    noise = NoiseLine(1 - camera.gain * (camera.background - low) / variance, slope, 0.0, 1.0)
    return find_background(levels, noise, -math.inf, False).rescaled(low, camera.noise_sigma)


def _rescaled(counts: Array, zero: float, unit: float) -> Array:
    """(counts - zero) / unit, rounded only once so that the counts' type leaves no trace."""
    out = np.empty(counts.shape, np.float32)
    for plane, target in zip(counts, out, strict=True):
        np.multiply(np.subtract(plane, zero, dtype=np.float64), 1 / unit, out=target)
    return out
