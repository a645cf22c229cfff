"""Lines through a PSF's peak, and their full width at half maximum."""

import numpy as np

from napari_sparse_deconv.image.image import Array, Spacing
from napari_sparse_deconv.psf.model import PsfModel

_POINT = (0.0, 0.0, 0.0)


def half_widths(lines: Array) -> Array:
    """How many samples each line takes to fall from its first value to half of it; NaN if never."""
    half = lines[..., :1] / 2
    below = lines < half
    after = below.argmax(axis=-1)[..., np.newaxis].clip(1)
    high, low = (np.take_along_axis(lines, at, -1) for at in (after - 1, after))
    crossing = after - 1 + (high - half) / np.where(high > low, high - low, 1)
    return np.where(below.any(axis=-1) & (half[..., 0] > 0), crossing[..., 0], np.nan)


def peak_of(psf: PsfModel, scale: Spacing) -> Array:
    """The brightest (z,) y, x within about `scale` of the centre."""
    peak, span = np.zeros(3), np.pad(scale, (3 - len(scale), 0))
    for _ in range(4):
        axes = [
            at + np.unique(np.linspace(-far, far, 9)) for at, far in zip(peak, span, strict=True)
        ]
        values = psf._integrate(axes, _POINT)
        best = np.unravel_index(values.argmax(), values.shape)
        peak, span = np.array([axis[at] for axis, at in zip(axes, best, strict=True)]), span / 4
    return peak[-len(scale) :]


def profile_through(psf: PsfModel, point: Array, axis: int, offsets: Array) -> Array:
    """The PSF along one of the axes of `point`, at `offsets` from it."""
    return psf.evaluate(point + np.outer(offsets, np.eye(len(point))[axis]))


def fwhm_of(psf: PsfModel, scale: Spacing) -> Spacing:
    """The FWHM along (z,) y, x through the peak. `scale` is a rough guess at it."""
    peak, widths = peak_of(psf, scale), []
    for axis, guess in enumerate(scale):
        for step in guess / 50 * 4.0 ** np.arange(4):
            line = profile_through(psf, peak, axis, step * np.arange(-100, 101))
            if np.isfinite(
                width := step * half_widths(np.stack([line[100::-1], line[100:]])).sum()
            ):
                break
        widths.append(float(width))
    return tuple(widths)
