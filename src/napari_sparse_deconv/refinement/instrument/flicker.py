"""Flicker, told from the specimen by being the same all over a plane and sharper than any PSF."""

import math
from itertools import product

import numpy as np
from scipy import linalg, ndimage

from napari_sparse_deconv.image.detector.noise import SIGNIFICANT
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.resampling import binned
from napari_sparse_deconv.refinement.instrument.planes import passed_to_next_plane

_REGIONS = 4  # along each side of the field
_ORDER = 4  # of the differences along z, which pass little of any specimen
_LEAST_FLICKER = 0.01
_EXPLAINED = 0.6  # of the regions' roughness: the most that true gains may leave
_SPREAD = 0.3  # of a point's light in its own plane: the least that the next must get
_MOST_PLANES = 400  # the fit's time goes with their cube
_LIT = 0.05  # of the brightest plane's or region's light


def evens_out(light: Array, gains: Array) -> bool:
    """Whether these gains make most regions smoother along z. `light` is each plane's, in cells."""
    block = (1, *(-(-size // _REGIONS) for size in light.shape[1:]))
    regions = binned(light.astype(np.float32), block).reshape(len(light), -1)
    if len(light) <= _ORDER + 1 or not np.nanmax(regions, initial=0) > 0:
        return False
    logs = np.log(np.where(regions > _LIT * np.nanmax(regions), regions, np.nan))
    before, after = (np.abs(np.diff(logs - by, _ORDER, 0)) for by in (0, np.log(gains)[:, None]))
    if np.count_nonzero(seen := np.isfinite(before)) < 2 * _ORDER:
        return False
    return bool(np.median(after[seen]) < _EXPLAINED * np.median(before[seen]))


def sectioned_flicker(light: Array, noise: Array, kernel: Array) -> Array | None:
    """Each plane's exposure under a PSF that sections, or None unless it clearly flickers.

    `light` is each plane's in cells, and `noise` the standard error of each plane's mean. A slow
    change cannot be told from the specimen, and is left as it is.
    """
    if not _ORDER + 3 < len(light) <= _MOST_PLANES or not np.isfinite(light).any(axis=(1, 2)).all():
        return None
    if passed_to_next_plane(kernel) < _SPREAD:  # a specimen could then be as rough as flicker
        return None
    totals = np.nanmean(light, axis=(1, 2))
    is_lit = totals > np.maximum(_LIT * totals.max(), SIGNIFICANT * noise)
    if np.count_nonzero(is_lit) <= _ORDER + 3:
        return None
    planes, errors = np.flatnonzero(is_lit), (noise / totals)[is_lit]
    # Most stacks are too smooth to be worth a fit.
    bends = np.diff(np.log(totals[planes]), _ORDER) / math.comb(2 * _ORDER, _ORDER) ** 0.5
    if np.median(np.abs(bends)) < max(_LEAST_FLICKER / 2, np.median(errors)):
        return None
    logs = _white_part(planes, totals[planes], errors)
    gains = np.ones(len(light), np.float32)
    gains[planes] = np.exp(logs)
    # A thin, flat layer is as sharp, but only in a few planes.
    is_clear = np.median(np.abs(logs)) > max(_LEAST_FLICKER / 2, logs.std() / SIGNIFICANT)
    return gains / gains.mean() if is_clear and evens_out(light, gains) else None


def _white_part(planes: Array, totals: Array, errors: Array) -> Array:
    """The most probable flicker, where the specimen's light is a smooth Gaussian process."""
    sizes = ndimage.gaussian_filter1d(totals, 1.0)
    apart, ratios = np.abs(np.subtract.outer(planes, planes)), (totals - totals.mean()) / sizes
    least, best = np.inf, np.zeros_like(totals)
    for length in np.geomspace(4, 32, 7):
        r = 5**0.5 * apart / length
        matern = (1 + r + r**2 / 3) * np.exp(-r)
        values, vectors = linalg.eigh(matern * totals.var() / np.outer(sizes, sizes))
        parts = vectors.T @ ratios
        for size, flicker in product(np.geomspace(0.1, 1e3, 9), np.geomspace(0.005, 0.5, 15) ** 2):
            total = size * values.clip(0) + flicker + np.mean(errors**2)
            if (cost := np.sum(np.log(total) + parts**2 / total)) < least:
                least, best = cost, vectors @ (flicker * parts / total)
    return -np.log((1 - best * sizes / totals).clip(_LIT))
