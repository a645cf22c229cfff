"""Camera counts as photons, with the voxels that say nothing marked."""

import math
from dataclasses import dataclass, replace

import numpy as np
import psutil

from napari_sparse_deconv.image.camera import (
    Camera,
    Context,
    block_means,
    estimate_camera,
    measure_camera,
)
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.hot_pixels import find_hot_pixels, level_hot_pixels
from napari_sparse_deconv.image.image import Array, Image
from napari_sparse_deconv.image.validity import saturation_level, validity_of

_BYTES_PER_VOXEL = 36  # while looking for peaks
_LEAST_OFFSET = 50  # counts; cameras that add one add more
_COUNTED_VOXELS = 2**21  # enough to compare the background's variance with its mean
_BLOCK = (1, 8, 4)  # pairs of pixels: small enough to lie between beads
_POISSON_TOLERANCE = 0.08  # other detectors' gains and offsets seldom come this close
_WHITE_NOISE = 1.1  # the variance at the peak over the background's
_HOT_MARGIN = -5.0  # noise deviations: a lost dim bead costs less than a hot pixel taken for one
_HOT_SPILL = 0.1  # any spot wider than 1.1 pixels gives its neighbours more than this share


@dataclass(frozen=True)
class Exposure:
    """One (z, y, x) volume. `photons` is finite everywhere, but means little where not `valid`."""

    photons: Array
    valid: Array
    saturated: Array  # a row of indices for each such voxel
    camera: Camera
    counts_photons: bool = False  # whether the detector does, so that its gain is exactly 1

    @property
    def shows_gain(self) -> bool:
        """A few dim spots do not: their shot noise is lost in a sample of all the voxels."""
        return bool(self.photons.max() > _WHITE_NOISE * self.camera.background_photons)


def check_memory(image: Image, volumes: int = 1) -> None:
    """Refuse what would not fit, before any of it is read."""
    needed = math.prod(image.volume_shape) * (_BYTES_PER_VOXEL + 5 * (volumes - 1))
    if needed > (free := psutil.virtual_memory().available):
        raise InputError(
            f"An image of shape {image.shape} needs about {needed / 1e9:.1f} GB, and "
            f"{free / 1e9:.1f} GB are free. Crop it to a part of the field.",
            "image",
        )


def expose(counts: Array, *, drop_hot: bool = True, **camera_values: float | None) -> Exposure:
    """Convert a volume, with the camera's values estimated where they are None."""
    counts = counts.astype(np.uint8) if counts.dtype.kind == "b" else counts
    valid = np.isfinite(counts)
    if not valid.any():
        raise InputError("Every voxel is NaN or infinite. Check the image.", "image")
    if missing := np.count_nonzero(~valid):
        warn(f"{missing} voxels are NaN or infinite. They are left out.", "missing")
    level = saturation_level(counts)
    clipped = np.zeros_like(valid) if level is None else counts == level
    usable = valid & ~clipped
    background = _counted_background(counts, usable) if camera_values.get("gain") is None else None
    counts_photons = background is not None
    if background is not None:
        counter = {
            "gain": 1.0,
            "background": background,
            "noise_sigma": max(background, 1e-4) ** 0.5,
        }
        camera_values = counter | {k: v for k, v in camera_values.items() if v is not None}
    spill = _HOT_SPILL if drop_hot else 0.0
    camera = measure_camera(counts, usable, Context(), spill, **camera_values).camera
    sample = counts[:: counts.size // _COUNTED_VOXELS + 1]
    valid = validity_of(sample, camera, None, 0.0, may_be_clipped=True).of(counts)
    photons = camera.photons(counts)
    photons[~valid] = camera.background_photons
    sound = valid & ~level_hot_pixels(photons, find_hot_pixels(photons, spill, _HOT_MARGIN))
    return Exposure(photons, sound & ~clipped, np.argwhere(sound & clipped), camera, counts_photons)


def _counted_background(counts: Array, valid: Array) -> float | None:
    """The background's photons if the detector counts them, and otherwise None.

    It does if it gives whole numbers, whose variance is their mean where there is no bead, and
    whose mean is too low to be an offset. Most voxels may be 0.
    """
    planes = slice(None, None, counts.size // _COUNTED_VOXELS + 1)
    sample = np.where(valid[planes], counts[planes], np.nan).astype(np.float32)
    if min(sample.shape[1:]) < _BLOCK[1] or (sample < 0).any() or (sample % 1 > 0).any():
        return None
    left, right = sample[..., :-1:2], sample[..., 1::2]
    means = block_means((left + right) / 2, _BLOCK)
    halved_squares = block_means((left - right) ** 2 / 2, _BLOCK)
    if not (is_whole := np.isfinite(halved_squares)).any():
        return None
    usual, voxels = np.median(means[is_whole]), 2 * math.prod(_BLOCK)
    is_dark = is_whole & (voxels * (means - usual) < 3 * math.sqrt(voxels * usual + 1))
    mean, variance = float(means[is_dark].mean()), float(halved_squares[is_dark].mean())
    is_poisson = math.isclose(mean, variance, rel_tol=_POISSON_TOLERANCE)
    return mean if 0 < mean < _LEAST_OFFSET and is_poisson else None


def with_gain_near(exposure: Exposure, positions: Array, reach: Array) -> Exposure:
    """With the gain measured again near some spots, most of which a thin sample misses."""
    if exposure.counts_photons:
        return exposure
    old = exposure.camera
    size = np.minimum(2 * np.ceil(reach) + 1, exposure.photons.shape).astype(int)
    crops = []
    for corner in np.rint(positions - reach).clip(0, exposure.photons.shape - size).astype(int):
        window = tuple(map(slice, corner, corner + size))
        crop = np.where(exposure.valid[window], exposure.photons[window], np.nan)
        crops.append(np.pad(crop, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan))
    near = np.concatenate(crops, axis=1)
    factor = estimate_camera(near, np.isfinite(near)).gain
    if factor < 0.5:  # the crops show no shot noise at all
        return exposure
    camera = old.replace(gain=old.gain * factor)
    photons = (exposure.photons - old.background_photons) / factor + camera.background_photons
    return replace(exposure, photons=photons, camera=camera)
