"""Which voxels carry a measurement."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, special

from napari_sparse_deconv.image.camera import ROUNDED, Camera
from napari_sparse_deconv.image.detector.noise import LEAST_CLIPPED
from napari_sparse_deconv.image.fill import fill_value, value_step
from napari_sparse_deconv.image.hot_pixels import HotPixels
from napari_sparse_deconv.image.image import Array, Shape

_LEAST_PILE = 3  # voxels at the highest value; fewer are a tie by chance
_NEAR_TOP = 4.5  # steps between values. A dim image has ties among its highest ones
_NOISY = 0.25  # of neighbours that differ: noise makes nearly all do so
_BESIDE = (1, 3, 3)
_RIM = 3.0  # noise deviations below the background
_IMPOSSIBLE = 6.0  # noise deviations, which chance reaches in one voxel of a billion
_BEYOND_CLIFF = (1, 13, 13)  # voxels, over which a structure that was cut off can fade out unseen
_BEYOND_SHOT_NOISE = 1.3  # photon counts end at zero too, but have no more noise than their own


def saturation_level(counts: Array) -> float | None:
    """The value at which the detector clipped, or None if it did not.

    Clipping piles voxels up on the highest value, whatever the type or scale of the file.
    """
    if counts.dtype.kind == "f" and not np.isfinite(counts.max() - counts.min()):
        counts = counts[np.isfinite(counts)]
    if counts.size < 2:
        return None
    top = counts.max()
    at_top = np.count_nonzero(counts == top)
    if 2 * at_top > counts.size:
        return None
    if counts.dtype.kind in "iu" and counts.itemsize > 1 and top == np.iinfo(counts.dtype).max:
        return float(top)
    if at_top < _LEAST_PILE:
        return None
    below = counts[counts < top]
    # A drawing or a simulation without noise has plateaus of its own.
    is_noisy = np.mean(below[1:] != below[:-1]) > _NOISY if below.size > 1 else False
    piled_up = at_top > 2 * np.count_nonzero(below == below.max())
    piled_up &= at_top > np.count_nonzero(below > float(top) - _NEAR_TOP * value_step(below))
    return float(top) if is_noisy and piled_up else None


@dataclass(frozen=True)
class Validity:
    """Which of one volume's counts are measurements. Every part of it is judged alike.

    Attributes
    ----------
    fill, darkest
        The value that a mask left. Beside it, resampling has mixed it into counts below `darkest`.
    cliff
        No lens draws counts this high beside a zero, so such a zero was put there.
    clipped
        The mean of the counts that a black level has cut off to zero.
    dead
        What a dead pixel reads: the lowest value, if noise cannot reach it.
    failed
        The planes that got no light.
    """

    saturation: float | None = None
    fill: float | None = None
    darkest: float = -math.inf
    cliff: float = math.inf
    clipped: float | None = None
    dead: float | None = None
    failed: tuple[int, ...] = ()
    hot: HotPixels = field(default_factory=HotPixels)

    def of(self, counts: Array, origin: Shape = (0, 0, 0)) -> Array:
        """For a box of (z, y, x) counts that begins at `origin` in the volume."""
        return self.judge(counts, origin)[0]

    def judge(self, counts: Array, origin: Shape = (0, 0, 0)) -> tuple[Array, Array | None]:
        """Which voxels are measurements, and which, if any, must stay dark in a result.

        A lone voxel that is left out takes its light from its neighbours. A region cannot.
        """
        valid, blank = np.isfinite(counts), self._erased(counts)
        if not valid.all():
            regions = ndimage.grey_opening(~valid, _BESIDE)
            blank = regions if blank is None else blank | regions
        if blank is not None:
            valid &= ~blank
        for stuck in {self.saturation, self.dead} - {None}:
            valid &= counts != stuck
        self.hot.clear(valid, origin)
        valid[np.isin(np.arange(len(valid)) + origin[0], self.failed)] = False
        return valid, blank if blank is not None and blank.any() else None

    def unclipped(self, counts: Array) -> Array:
        """With the zeros that stand for anything below the black level at their mean."""
        return counts if self.clipped is None else np.where(counts == 0, self.clipped, counts)

    def _erased(self, counts: Array) -> Array | None:
        if self.fill is not None:
            is_fill = counts == self.fill
            return is_fill | (ndimage.maximum_filter(is_fill, 3) & (counts < self.darkest))
        if self.cliff == math.inf or not (is_zero := counts == 0).any():
            return None
        high = (counts > self.cliff).astype(np.uint8)
        # One such neighbour may be a hot pixel.
        at_cliff = is_zero & (ndimage.correlate(high, np.ones(_BESIDE), mode="constant") > 1)
        return is_zero & ndimage.maximum_filter(at_cliff, _BEYOND_CLIFF) if at_cliff.any() else None


def validity_of(
    sample: Array, camera: Camera, saturation: float | None, spill: float, *, may_be_clipped: bool
) -> Validity:
    """From a sample of a volume's counts. `spill` is as `least_spill` gives it."""
    sample = np.where(np.isfinite(sample), sample, np.nan)
    if (fill := fill_value(sample)) is not None:
        return Validity(saturation, fill, camera.background - _RIM * camera.noise_sigma)
    at_zero = max(camera.background_photons - camera.background / camera.gain, 0.0)
    impossible = (math.sqrt(at_zero + 3 / 8) + _IMPOSSIBLE / 2) ** 2 - at_zero
    # Where a background was more than subtracted, 0 is a value like any other.
    is_lit = camera.background < -_RIM * camera.noise_sigma and np.any(sample < 0)
    cliff = camera.gain * impossible / spill if spill and not is_lit else math.inf
    is_clipped = may_be_clipped and _is_clipped(sample, camera)
    clipped, lowest = _clipped_mean(camera) if is_clipped else None, np.fmin.reduce(sample, None)
    is_dead = lowest < camera.background - _IMPOSSIBLE * camera.noise_sigma
    is_dead &= may_be_clipped and 2 * np.count_nonzero(sample == lowest) < sample.size
    return Validity(saturation, cliff=cliff, clipped=clipped, dead=lowest if is_dead else None)


def _is_clipped(sample: Array, camera: Camera) -> bool:
    """Whether the counts end at zero, though the camera's noise goes on below it."""
    if np.any(sample < 0) or np.mean(sample == 0) < LEAST_CLIPPED or not np.any(sample > 0):
        return False
    shot_noise = camera.gain * max(camera.background, camera.gain / 2)
    step = value_step(sample[np.isfinite(sample)])
    return camera.noise_sigma**2 > max(_BEYOND_SHOT_NOISE * shot_noise, (ROUNDED * step) ** 2)


def _clipped_mean(camera: Camera) -> float:
    """The mean of the background's noise below zero. It hardly differs where there is dim light."""
    z = -camera.background / camera.noise_sigma
    tail = math.sqrt(2 / math.pi) / special.erfcx(-z / math.sqrt(2))
    return camera.background - camera.noise_sigma * float(tail)
