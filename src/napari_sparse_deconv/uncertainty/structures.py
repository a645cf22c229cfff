"""Which of a restoration's structures are certainly there.

The samples cannot say: they move a spot's light among its voxels, which makes each voxel unsure
though the spot is not. So the test is made on the raw counts, whose noise is known, with a filter
matched to a spot. The restoration says which voxels the light that was found belongs to.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.image import Array, Image, Index
from napari_sparse_deconv.pipeline.analysis.alignment import warp_of
from napari_sparse_deconv.pipeline.tiles.parts import channel_at, read_box
from napari_sparse_deconv.posterior.diagnostics import tail
from napari_sparse_deconv.posterior.store import release, zeros_on_disk
from napari_sparse_deconv.uncertainty.posterior import Posterior
from napari_sparse_deconv.uncertainty.widths import kernel_within, widths_of

# In sigmas of the PSF's core.
_SURROUNDINGS = 2.0  # wider ones would take a dim spot's bright neighbour for its background
_OUTLINE = 0.6  # a structure is no finer than a restoration can resolve
_NEIGHBOURHOOD = 2.5  # a structure ends where it has fallen to half of the brightest within this
_CONE = 8.0  # across, within which a structure leaves ghosts in the other planes
_RIM = 3.0  # the surroundings of voxels so near the edge are partly unseen
_RESTORED_SHARE = 0.1  # of a faint spot's contrast: the prior may smooth the rest away
_GHOST = 0.02  # of its brightness: no restoration draws all defocused light back to its source
_STRICTER = np.geomspace(1, 1e-9, 91)  # the chances that are tried, over the interval's own
_KERNEL_REACH = (65, 129, 129)  # voxels
_STRIP_VOXELS = 2**22  # filtered at once, so that memory stays small and Stop prompt


def certain_structures(posterior: Posterior, level: float) -> Generator[float, None, Array]:
    """The mean where it is surely brighter than its surroundings in the plane, and else 0.

    Judged one by one, a large image's voxels would give hundreds of false specks. So each volume
    gets Benjamini and Hochberg's threshold, which bounds the share of false ones among those kept.
    It counts peaks, since a false speck has fewer voxels than a real spot.
    Yields the share of the work that is done.
    """
    image, certain = posterior._source, zeros_on_disk(posterior._source.shape)
    depth, height, width = image.volume_shape
    rows = max(_STRIP_VOXELS // (depth * width), 1)
    strips = [(start, min(start + rows, height)) for start in range(0, height, rows)]
    chances = tail(level) * _STRICTER
    thresholds, tests = -special.ndtri(chances), {}
    for number, part in enumerate(posterior.parts):
        entry = posterior.recipe.channels[channel := channel_at(image, part.index)]
        if not entry.restore or entry.psf is None:
            continue
        if channel not in tests:
            tests[channel] = _SpotTest.of(entry, image)
        above = np.zeros(len(thresholds), int)
        for start, stop in strips:
            yield (number + start / height) / len(posterior.parts)
            scores = tests[channel].scores(posterior, part.index, start, stop)
            is_peak = scores == ndimage.maximum_filter(scores, 3)
            passing = np.sort(scores[is_peak & (scores > thresholds[0])])
            above += len(passing) - np.searchsorted(passing, thresholds, "right")
            certain[_rows_of(image, part.index, start, stop)] = image.from_volume(scores)
            for stored in (certain, posterior.mean):
                release(stored)
        judged = math.prod(image.volume_shape)
        threshold = thresholds[judged * chances <= tail(level) * above].min(initial=np.inf)
        for start, stop in strips:
            at = _rows_of(image, part.index, start, stop)
            certain[at] = np.where(certain[at] > threshold, posterior.mean[at], 0)
            release(certain)
            yield (number + 1) / len(posterior.parts)
    return certain


@dataclass(frozen=True)
class _SpotTest:
    """The PSF's core is taken as a Gaussian of `sigmas` voxels, with a `share` of its light."""

    entry: ChannelRecipe
    sigmas: Array
    share: float

    @classmethod
    def of(cls, entry: ChannelRecipe, image: Image) -> "_SpotTest":
        assert entry.psf is not None
        widths = widths_of(kernel := kernel_within(entry.psf, image, _KERNEL_REACH))
        sigmas = widths / math.sqrt(2 * math.pi) * np.greater(image.volume_shape, 1)
        return cls(entry, sigmas, min(float(kernel.max() * widths.prod()), 1.0))

    def scores(self, posterior: Posterior, index: Index, start: int, stop: int) -> Array:
        """For some rows, by how many noise deviations each voxel of a structure stands out."""
        image, camera = posterior._source, self.entry.camera
        halo = len(_bell(_SURROUNDINGS * self.sigmas[1])) + 1
        wide = _rows_of(image, index, first := max(start - halo, 0), stop + halo)
        photons = self._photons(image, index, first, stop + halo)
        mean = replace(image, data=posterior.mean).volume(wide) / np.float32(camera.gain)
        # With a third of the counts' own variance, few photons score about as a likelihood ratio.
        smooth = ndimage.gaussian_filter(
            photons, self.sigmas * (1, _SURROUNDINGS, _SURROUNDINGS), truncate=3
        )
        noise = np.sqrt(
            self._variance(np.maximum((photons + 2 * smooth) / 3, camera.background_photons))
        )
        # Defocused light and hot pixels stand out too, but the restoration leaves no light there.
        own = self.share / _RESTORED_SHARE * ndimage.gaussian_filter(mean, self.sigmas, truncate=3)
        seen = self._contrast(photons - np.float32(camera.background_photons))
        scores = np.nan_to_num(np.minimum(seen, self._contrast(own)) / noise) * self._outline(mean)
        in_y, in_x = map(_inside, image.volume_shape[1:], self.sigmas[1:])
        return scores[:, start - first : stop - first] * np.outer(in_y[start:stop], in_x)

    def _photons(self, image: Image, index: Index, start: int, stop: int) -> Array:
        """Of some rows, moved as the restoration was."""
        (depth, height, width), camera = image.volume_shape, self.entry.camera
        box = slice(0, depth), slice(start, min(stop, height)), slice(0, width)
        if (warp := warp_of(image, self.entry, index)) is None:
            return camera.photons(read_box(image, index, box))
        dark = np.float32(camera.background_photons)
        light = warp.read(lambda part: camera.photons(read_box(image, index, part)) - dark, box)
        seen = warp.read(lambda part: np.ones([at.stop - at.start for at in part]), box)
        # A rim that came in from the side is filled from its edge, or the step would stand out.
        y, x = ndimage.distance_transform_edt(seen.max(axis=0) < 0.99, return_indices=True)[1]
        return light[:, y, x] + dark

    def _contrast(self, volume: Array) -> Array:
        centre, around = self._filters()
        return _filtered(volume, centre) - _filtered(volume, around)

    def _variance(self, variances: Array) -> Array:
        """Of the contrast, where voxels have these variances and do not share their noise."""
        centre, around = self._filters()
        squares = (
            factor * _filtered(variances, [a * b for a, b in zip(one, other, strict=True)])
            for factor, one, other in (
                (1, centre, centre),
                (-2, centre, around),
                (1, around, around),
            )
        )
        return np.maximum(sum(squares), 1e-20)

    def _filters(self) -> tuple[list[Array], list[Array]]:
        """The taps along z, y and x of the spot, and of its surroundings in the same planes."""
        around = [_bell(sigma) for sigma in self.sigmas * (1, _SURROUNDINGS, _SURROUNDINGS)]
        pairs = zip(map(_bell, self.sigmas), around, strict=True)
        return [np.pad(own, (len(wide) - len(own)) // 2) for own, wide in pairs], around

    def _outline(self, mean: Array) -> Array:
        """The upper half of each peak or ridge, and never a dip between two of them."""
        smooth = ndimage.gaussian_filter(mean, _OUTLINE * self.sigmas, truncate=3)
        box = 2 * np.rint(_NEIGHBOURHOOD * self.sigmas).astype(int) + 1
        bend = sum(ndimage.correlate1d(smooth, [1, -2, 1], axis) for axis in (1, 2))
        cone = 2 * np.rint(_CONE * self.sigmas[1:]).astype(int) + 1
        ghost = _GHOST * ndimage.maximum_filter(smooth.max(axis=0), cone)
        return (smooth > np.maximum(ndimage.maximum_filter(smooth, box) / 2, ghost)) & (bend < 0)


def _bell(sigma: float) -> Array:
    reach = math.ceil(3 * sigma)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma or 1)) ** 2)
    return taps / taps.sum()


def _filtered(volume: Array, taps: list[Array]) -> Array:
    """Planes beyond the stack count as empty, so that no plane's noise is counted twice."""
    for axis, (own, mode) in enumerate(zip(taps, ("constant", "reflect", "reflect"), strict=True)):
        volume = ndimage.correlate1d(volume, own, axis, mode=mode)
    return volume


def _inside(size: int, sigma: float) -> Array:
    """Along one axis, which voxels have all their surroundings in the image."""
    rim = min(round(_RIM * sigma), size // 4)
    return np.pad(np.ones(size - 2 * rim, bool), rim)


def _rows_of(image: Image, index: Index, start: int, stop: int) -> Index:
    places = zip(image.axes, index, strict=True)
    return tuple(slice(start, stop) if axis == "Y" else at for axis, at in places)
