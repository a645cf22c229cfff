"""The jitter of a stack's planes, and the lag of a bidirectional scan. Both are in pixels.

A slanted specimen also moves from plane to plane and from row to row, but smoothly. Only what is
rough, and the same in two separate halves of the field, is put down to the instrument.
"""

import numpy as np
from scipy import fft, ndimage

from napari_sparse_deconv.image.detector.noise import SIGNIFICANT
from napari_sparse_deconv.image.image import Array

_LEAST_SHIFT = 0.2  # pixels. Less does no harm
_FEWEST_PLANES = 6
_LEAST_SIDE = 32
_SMOOTHING = 1.5  # pixels: the images' gradients then hold over a step of that size
_RIM = 6  # pixels, into which other light has moved
_USUAL_JITTER = 1.5  # pixels
_GRAIN = 400.0  # pixels over which the specimen's own roughness along z is alike
_AGREEMENT = 0.8  # the correlation of the two halves' shifts
_ROUGH = 1.5  # second differences over the shifts themselves. White jitter has 2.4, and a bend 0.3
_STEPS = 12
_MOST_LAG = 12  # pixels
_STRIPS = 8  # of rows, each of which must show the lag


def plane_shifts(photons: Array, kernel: Array) -> Array | None:
    """How far each plane's picture lies off along y and x, or None unless they clearly jitter."""
    if len(photons) < _FEWEST_PLANES or min(photons.shape[1:]) < _LEAST_SIDE:
        return None
    stack = _Stack(photons)
    images = stack.moved(shifts := np.zeros((len(photons), 2)))
    y, x = np.indices(images.shape[1:]) * 4 // np.reshape(images.shape[1:], (2, 1, 1))
    one, other = (stack.step(images, shifts, (y + x) % 2 == side) for side in (0, 1))
    one, other = (np.diff(each, 2, axis=0).ravel() for each in (one, other))
    if not one @ other > _AGREEMENT * (one @ one + other @ other) / 2 + 1e-12:
        return None
    before = _edge_roughness(images)
    for _ in range(_STEPS):
        shifts = shifts + (step := stack.step(images, shifts))
        if np.abs(step).max() < _LEAST_SHIFT / 10:
            break
        images = stack.moved(shifts)
    bends = np.linalg.norm(np.diff(shifts, 2, axis=0), axis=1)
    is_rough = np.mean(bends**2) > _ROUGH**2 * 2 * np.mean(shifts**2)
    # One plane that is off bends three; a thin specimen's edge bends fewer.
    is_clear = is_rough and np.sort(bends)[-_FEWEST_PLANES // 2] > 6**0.5 * _LEAST_SHIFT
    # Over coarse steps, a cell's edge jumps from plane to plane. A shift explains less of that.
    z, y, x = np.unravel_index(kernel.argmax(), kernel.shape)
    is_coarse = np.pad(kernel[:, y, x], 1)[[z, z + 2]].min() < kernel[z, y, x] / SIGNIFICANT
    is_clear &= _edge_roughness(images) < (0.5 if is_coarse else _AGREEMENT) * before
    return shifts.astype(np.float32) if is_clear else None


def _edge_roughness(images: Array) -> float:
    bends = np.diff(images, 2, axis=0)
    return float(sum(np.sum(slopes**2) for slopes in np.gradient(bends, axis=(1, 2))))


class _Stack:
    """Smoothed planes, on a scale where the noise is even. They move without blurring it."""

    def __init__(self, photons: Array) -> None:
        roots = np.sqrt(_filled(photons).clip(0))
        self._shape = roots.shape[1:]
        self._grid = tuple(fft.next_fast_len(size + 2 * _RIM, True) for size in self._shape)
        margins = [
            (0, 0),
            *((_RIM, n - size - _RIM) for n, size in zip(self._grid, self._shape, strict=True)),
        ]
        y, x = fft.fftfreq(self._grid[0])[:, np.newaxis], fft.rfftfreq(self._grid[1])
        self._turns = 2j * np.pi * y, 2j * np.pi * x
        smooth = np.exp(-2 * (np.pi * _SMOOTHING) ** 2 * (y**2 + x**2)).astype(np.float32)
        self._spectra = fft.rfft2(np.pad(roots, margins, "edge")) * smooth
        bend = np.diff(np.eye(len(roots)), 2, axis=0)
        self._roughness = bend.T @ bend

    def moved(self, shifts: Array) -> Array:
        """The planes, each moved back by its shift."""
        y, x = (
            np.exp(turns * by[:, np.newaxis, np.newaxis]).astype(np.complex64)
            for turns, by in zip(self._turns, shifts.T, strict=True)
        )
        inner = (slice(2 * _RIM - 2, size + 2) for size in self._shape)
        return fft.irfft2(self._spectra * y * x, self._grid)[(slice(None), *inner)]

    def step(self, images: Array, shifts: Array, where: Array | None = None) -> Array:
        """Gauss-Newton's, toward the shifts that make the stack smoothest along z."""
        count = len(images)
        where = np.ones(images.shape[1:], bool) if where is None else where
        slopes = np.stack([each[:, where] for each in np.gradient(images, axis=(1, 2))], axis=1)
        values = images[:, where] - images[:, where].mean(axis=1, keepdims=True)
        rough = self._roughness.astype(np.float32) @ values
        pull = np.einsum("zap,zp->za", slopes, rough).ravel()
        flat = slopes.reshape(2 * count, -1)
        curvature = (flat @ flat.T) * np.kron(self._roughness, np.ones((2, 2)))
        doubt = _GRAIN * float(np.vdot(values, rough)) / values.size / _USUAL_JITTER**2 + 1e-12
        step = np.linalg.solve(curvature + doubt * np.eye(2 * count), pull + doubt * shifts.ravel())
        return -step.reshape(count, 2)


def row_lag(counts: Array) -> float:
    """How far along x the odd rows lie beyond the even ones. 0 unless they clearly do."""
    if min(counts.shape[1:]) < _LEAST_SIDE:
        return 0.0
    roots = _filled(counts)
    roots = np.sqrt(roots - roots.min())
    slopes = ndimage.gaussian_filter1d(roots, 1.0, order=1)
    width = fft.next_fast_len(counts.shape[2] + _MOST_LAG, True)
    spectra = fft.rfft(slopes, width)
    # Each row is set against the mean of its two neighbours, in which a slant cancels.
    products = np.sum(spectra[:, 1:-1] * (spectra[:, :-2] + spectra[:, 2:]).conj(), axis=0)
    products[1::2] = products[1::2].conj()
    pairs = products[: len(products) // 2 * 2].reshape(-1, 2, products.shape[1]).sum(axis=1)
    strips = np.array([strip.sum(axis=0) for strip in np.array_split(pairs, _STRIPS)])
    lags = np.linspace(-_MOST_LAG, _MOST_LAG, 40 * _MOST_LAG + 1)
    matches = (strips @ np.exp(2j * np.pi * np.outer(fft.rfftfreq(width), lags))).real
    best = int(matches.sum(axis=0).argmax())
    # Without a lag, a move to either side matches equally well.
    gains = matches[:, best] - matches[:, -1 - best]
    is_clear = gains.mean() > 2 * SIGNIFICANT * np.sqrt(_scatter(gains, matches[:, best]))
    is_clear &= matches[:, best].sum() > 0.1 * np.sum(np.abs(spectra) ** 2)
    return round(float(lags[best]), 2) if is_clear and abs(lags[best]) > _LEAST_SHIFT else 0.0


def _scatter(gains: Array, sizes: Array) -> float:
    """The variance of the gains' mean, where each is due in proportion to its strip's size."""
    due = sizes * (gains @ sizes) / (sizes @ sizes + 1e-30)
    return float(np.sum((gains - due) ** 2)) / (len(gains) * (len(gains) - 1))


def _filled(volume: Array) -> Array:
    """float32, with each missing voxel taken from the nearest known one."""
    volume, is_missing = volume.astype(np.float32), ~np.isfinite(volume)
    if is_missing.all():
        return np.zeros_like(volume)
    if is_missing.any():
        nearest = ndimage.distance_transform_edt(is_missing, (3, 1, 1), False, True)
        return volume[tuple(nearest)]
    return volume
