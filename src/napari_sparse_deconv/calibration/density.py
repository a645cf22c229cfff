"""Highest density regions: the smallest parts of a picture that hold a share of its light."""

from collections.abc import Sequence

import numpy as np

from napari_sparse_deconv.image.image import Array

SHARES = (0.5, 0.75, 0.95)


def density_levels(values: Array, shares: Sequence[float] = SHARES) -> Array:
    """For each share, the highest level at or above which that much of the light lies."""
    falling = np.sort(values, axis=None)[::-1]
    held = np.cumsum(falling.clip(0), dtype=np.float64)
    # Noise below zero cancels noise above it, so the plain sum is the light.
    total = min(max(float(values.sum(dtype=np.float64)), float(falling[0])), held[-1])
    return falling[np.searchsorted(held, np.multiply(shares, total))]


def density_regions(values: Array) -> Array:
    """1 in the region of the smallest of `SHARES`, 2 in what the next adds, ...; 0 outside."""
    outside = sum((values < level).astype(np.uint8) for level in density_levels(values))
    return np.where(outside < len(SHARES), outside + 1, 0).astype(np.uint8)
