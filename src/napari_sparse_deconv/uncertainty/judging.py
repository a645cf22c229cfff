"""Which structures a posterior is sure of, and whether two regions differ."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, special

from napari_sparse_deconv.image.image import Array, Image, Index
from napari_sparse_deconv.pipeline.tiles.parts import channel_at
from napari_sparse_deconv.posterior.diagnostics import tail
from napari_sparse_deconv.posterior.regions import checked_labels
from napari_sparse_deconv.posterior.store import release, zeros_on_disk
from napari_sparse_deconv.uncertainty.posterior import Posterior, SampledVolume
from napari_sparse_deconv.uncertainty.widths import core_widths

# In widths of the PSF's core. A structure is no finer than a restoration can resolve, and its
# surroundings reach past the dark ring that a restoration may leave around it.
_STRUCTURE_SIGMA, _SURROUNDINGS_REACH = 0.25, 2.0
_STRICTER = np.geomspace(1, 1e-9, 91)  # the chances that are tried, over the interval's own
_STRIP_VOXELS = 2**22  # filtered at once, so that memory stays small and Stop prompt


def certain_structures(posterior: Posterior, level: float) -> Generator[float, None, Array]:
    """The mean where it is surely brighter than its surroundings, and else 0.

    Judged one by one, a large image's voxels would give hundreds of false specks. So each volume
    gets Benjamini and Hochberg's threshold, which bounds the share of false ones among those kept.
    Yields the share of the work that is done.
    """
    image, certain = posterior._source, zeros_on_disk(posterior._source.shape)
    depth, height, width = image.volume_shape
    rows = max(_STRIP_VOXELS // (depth * width), 1)
    strips = [(start, min(start + rows, height)) for start in range(0, height, rows)]
    chances = tail(level) * _STRICTER
    thresholds = -special.stdtrit(_freedom(posterior), chances)
    for number, part in enumerate(posterior.parts):
        entry = posterior.recipe.channels[channel_at(image, part.index)]
        if not entry.restore or entry.psf is None:
            continue
        widths, judged, above = core_widths(entry.psf, image), 0, np.zeros(len(thresholds), int)
        for start, stop in strips:
            shares = np.linspace(start, stop, len(posterior.samples)) / height
            progress = (number + shares) / len(posterior.parts)
            scores = yield from _scores(posterior, part, (start, stop), widths, progress)
            passing = np.sort(scores[scores > thresholds[0]])
            above += len(passing) - np.searchsorted(passing, thresholds, "right")
            judged += int(np.count_nonzero(scores))
            certain[_rows_of(image, part.index, start, stop)] = image.from_volume(scores)
            for stored in (certain, posterior.mean, posterior.samples):
                release(stored)
        threshold = thresholds[judged * chances <= tail(level) * above].min(initial=np.inf)
        for start, stop in strips:
            at = _rows_of(image, part.index, start, stop)
            certain[at] = np.where(certain[at] > threshold, posterior.mean[at], 0)
            release(certain)
            yield (number + 1) / len(posterior.parts)
    return certain


def _scores(
    posterior: Posterior, part: SampledVolume, rows: tuple[int, int], widths: Array, progress: Array
) -> Generator[float, None, Array]:
    """For some rows, the local contrast in its own deviations. Yields `progress`, by sample.

    The image's rim gets 0: its surroundings are partly unseen, and a restoration may ring there.
    """
    image, (start, stop) = posterior._source, rows
    halo = math.ceil(_SURROUNDINGS_REACH * widths[1]) + 1
    wide = _rows_of(image, part.index, first := max(start - halo, 0), stop + halo)
    centre = local_contrast(replace(image, data=posterior.mean).volume(wide), widths)
    squares, along = np.zeros((2, *centre.shape), np.float32)
    # How strong all structures are says nothing of whether one is there, so that is taken out.
    shared = np.zeros(len(progress))
    if "contrast" in part.traces:
        shared = part.traces["contrast"].values[0, : len(progress)] - 1
        shared /= np.linalg.norm(shared) or 1
    for drawn, own, done in zip(posterior.samples, shared.tolist(), progress.tolist(), strict=True):
        change = local_contrast(replace(image, data=drawn).volume(wide), widths) - centre
        squares += change**2
        along += own * change
        yield done
    freedom = max(_freedom(posterior) - int(shared.any()), 1)
    deviation = np.sqrt((squares - along**2).clip(0) / freedom)
    scores = np.divide(centre, deviation, out=np.zeros_like(centre), where=deviation > 0)
    in_y, in_x = map(_inside, image.volume_shape[1:], widths[1:])
    return scores[:, start - first : stop - first] * np.outer(in_y[start:stop], in_x)


def local_contrast(volume: Array, widths: Array) -> Array:
    """By how much each place is brighter than its surroundings. `widths` are in voxels."""
    volume, spread = np.asarray(volume, np.float32), np.array(volume.shape) > 1
    box = 2 * np.rint(_SURROUNDINGS_REACH * widths * spread).astype(int) + 1
    near = ndimage.gaussian_filter(volume, _STRUCTURE_SIGMA * widths * spread, truncate=3)
    return near - ndimage.uniform_filter(volume, box)


@dataclass(frozen=True)
class Ratio:
    """`high` is infinite if the second region cannot be told from darkness."""

    value: float
    low: float
    high: float
    differs: bool


def drawn_totals(posterior: Posterior, labels: Any) -> list[Array]:
    """For each row of `region_totals`, its total in the mean and then in each sample."""
    labels, rows = checked_labels(labels, posterior._source), []
    for part in posterior.parts:
        inside = np.nonzero(labels[part.index])
        names, region = np.unique(labels[part.index][inside], return_inverse=True)
        volumes = (np.asarray(each[part.index]) for each in (posterior.mean, *posterior.samples))
        rows += list(np.transpose([np.bincount(region, v[inside], len(names)) for v in volumes]))
    return rows


def centres_of(labels: Any, image: Image) -> dict[int, Array]:
    """Each region's centre, in the image's indices."""
    labels = checked_labels(labels, image)
    inside = np.nonzero(labels)
    names, region, voxels = np.unique(labels[inside], return_inverse=True, return_counts=True)
    centres = np.transpose([np.bincount(region, along) / voxels for along in inside])
    return dict(zip(map(int, names), centres, strict=True))


def ratio_of(posterior: Posterior, first: Array, second: Array, level: float) -> Ratio:
    """Of two `drawn_totals`, with Fieller's interval: it allows for errors that they share."""
    freedom = _freedom(posterior)
    factor = float(special.stdtrit(freedom, 1 - tail(level)))
    (a, b), errors = (first[0], second[0]), np.array([first[1:] - first[0], second[1:] - second[0]])
    (aa, ab), (_, bb) = factor**2 * errors @ errors.T / freedom
    differs = bool((a - b) ** 2 > aa - 2 * ab + bb)
    if b <= math.sqrt(bb):
        return Ratio(a / b if b > 0 else math.inf, 0, math.inf, differs)
    middle = (a * b - ab) / (b * b - bb)
    reach = math.sqrt(max(middle**2 - (a * a - aa) / (b * b - bb), 0))
    return Ratio(a / b, max(middle - reach, 0), middle + reach, differs)


def _freedom(posterior: Posterior) -> int:
    """The degrees of freedom of the samples that were kept."""
    return min(len(posterior.samples), posterior._freedom)


def _inside(size: int, width: float) -> Array:
    """Along one axis, which voxels have all their surroundings in the image."""
    rim = min(round(_SURROUNDINGS_REACH * width), size // 4)
    return np.pad(np.ones(size - 2 * rim, bool), rim)


def _rows_of(image: Image, index: Index, start: int, stop: int) -> Index:
    places = zip(image.axes, index, strict=True)
    return tuple(slice(start, stop) if axis == "Y" else at for axis, at in places)
