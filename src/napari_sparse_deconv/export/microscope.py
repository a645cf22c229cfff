"""What a run found out about the microscope, in a microscopist's words."""

import math
from functools import lru_cache

import numpy as np

from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.io.psf_file import PsfFile
from napari_sparse_deconv.psf.optical.lens import (
    ideal,
    is_vectorial,
    spot_of,
    stretch,
)
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.psf.profiles import fwhm_of
from napari_sparse_deconv.psf.shift import is_shifted, shift_in_words

_WORTH_NAMING = 0.015  # waves: less takes under 1% off the peak
_ABERRATIONS = {"spherical aberration": "spherical", "astigmatism": "astigmatism", "coma": "coma"}


def findings(entry: ChannelRecipe, is_stack: bool) -> list[str]:
    """Sentences on the PSF that was fitted, and on each plane's exposure."""
    psf, origins, sentences = entry.psf, entry.origins, []
    if is_vectorial(psf):
        if "kind" in origins:
            how = "judged from the image" if origins["kind"] == "estimated" else "assumed"
            sentences.append(f"The microscope was {how} to be {psf.title.lower()}.")
        if origins.get("pinhole_au") == "assumed":
            sentences.append(f"A pinhole of {dict(psf)['pinhole_au']:g} Airy units is assumed.")
        if origins.get("flaws") == "assumed":
            sentences.append(
                "The image has too little detail to show the PSF, so the stated optics were kept."
            )
        elif origins.get("flaws") == "estimated":
            sentences += _fitted(psf, is_stack, origins.get("medium") == "assumed")
        if thickness := dict(psf).get("thickness_um"):
            sentences.append(f"Haze was removed as for a specimen {2 * thickness:.2g} µm thick.")
    if entry.shift is not None:
        words = shift_in_words(entry.shift, is_stack)
        sentences.append(
            f"The channel was aligned on the specimen, which showed a shift of {words}."
        )
    elif psf is not None and (shift := psf.chromatic_shift) and is_shifted(shift):
        words = shift_in_words(shift, is_stack)
        sentences.append(f"The chromatic shift that beads showed was removed: {words}.")
    if entry.drift_um:
        farthest = np.linalg.norm(entry.drift_um, axis=1).max()
        sentences.append(f"A drift of up to {farthest:.2g} µm between time points was removed.")
    sentences += _instrument(entry)
    if entry.exposures:
        z = np.linspace(0, 1, len(entry.exposures))
        line = np.polyfit(z, logs := np.log(entry.exposures), 1)
        sentences.append(
            f"The exposure changes by {math.expm1(line[0]):+z.0%} from the first plane to the last,"
            f" and flickers by {np.std(logs - np.polyval(line, z)):.1%}; this was allowed for."
        )
    return sentences


def _instrument(entry: ChannelRecipe) -> list[str]:
    sentences = []
    if entry.dark:
        sentences.append("Each pixel's offset was taken from dark frames.")
    if entry.flat:
        sentences.append("Vignetting was allowed for with a flat field.")
    if entry.column_offsets:
        spread = np.std(entry.column_offsets)
        sentences.append(f"The columns' offsets, which differ by {spread:.2g} counts, were fitted.")
    if entry.series_background is not None and entry.series_background == entry.background:
        sentences.append("Each volume got its own background where that moved.")
    if entry.failed_planes:
        listed = ", ".join(map(str, entry.failed_planes))
        sentences.append(f"Planes that got no light were left out: {listed}, counted from 0.")
    if entry.jitter_px:
        jitter = np.std(entry.jitter_px)
        sentences.append(f"A jitter of {jitter:.1f} pixels between planes was allowed for.")
    if entry.lag_px:
        lag = abs(entry.lag_px)
        sentences.append(f"A lag of {lag:.1f} pixels in the bidirectional scan was allowed for.")
    return sentences


def saved_in_words(microscope: PsfFile) -> str:
    """Such as "Confocal, NA 1.4, 450 and 520 nm, PSFs for 2 channels, chromatic shifts"."""
    optics, count = microscope.optics, len(microscope.channels)
    colours = "/".join(f"{colour:.0f}" for colour in optics.wavelengths_nm if colour)
    words = [
        (optics.modality or "").capitalize(),
        optics.na and f"NA {optics.na:g}",
        optics.immersion_index and f"immersion {optics.immersion_index:g}",
        colours and f"{colours} nm",
        "X" in microscope.spacing and f"pixels of {microscope.spacing['X']:.4g} µm",
        f"{count} PSF{'s' * (count > 1)}" if count else "PSF fitted to each specimen",
        any(is_shifted(psf.chromatic_shift) for psf in microscope.channels) and "chromatic shifts",
        bool(microscope.dark) and "dark frame",
        bool(microscope.flat) and "flat field",
    ]
    return ", ".join(word for word in words if isinstance(word, str) and word)


def _fitted(psf: OpticalModel, is_stack: bool, is_medium_unknown: bool) -> list[str]:
    widths, perfect = _widths(psf, is_stack), _widths(ideal(psf), is_stack)
    beside = "as" if widths == perfect else f"against {perfect}"
    sentences = [
        f"The PSF was fitted to the specimen. Its FWHM is {widths}, {beside} for a perfect lens."
    ]
    found = []
    if (used := psf.aperture_used or 1) < 0.99:
        found.append(f"an effective NA of {psf.na * used:.2f}")
    for words, prefix in _ABERRATIONS.items():
        amounts = (
            amount for name, amount in (psf.aberrations or {}).items() if name.startswith(prefix)
        )
        if (waves := math.hypot(0, *amounts)) > _WORTH_NAMING:
            found.append(f"{waves:.2f} waves of {words}")
    if sheet := dict(psf).get("sheet_um"):
        found.append(f"a light sheet {sheet:.1f} µm thick")
    if depletion := dict(psf).get("depletion"):
        found.append(f"a depletion that narrows the spot {math.sqrt(1 + depletion):.1f} times")
    if found:
        listed = " and ".join(filter(None, [", ".join(found[:-1]), found[-1]]))
        sentences.append(f"The image shows {listed}.")
    if psf.correction:
        sentences.append("A free-form correction was fitted for tails that these do not explain.")
    if is_stack:
        sentences += _medium(psf, is_medium_unknown)
    return sentences


def _medium(psf: OpticalModel, is_unknown: bool) -> list[str]:
    if is_unknown:
        return ["The image does not tell the mounting medium or the depth, so these are not known."]
    if abs(stretch(psf) - 1) <= 0.01:
        return []
    way = "toward the coverslip" if psf.direction == "toward-coverslip" else "into the specimen"
    return [
        f"The PSF changes with depth as in a medium of index {psf.sample_index:.2f}, "
        f"{psf.depth_um:.0f} µm deep, with the stack running {way}. True distances along z are "
        f"then about {stretch(psf):.2f} times those in the image, which was not resampled."
    ]


@lru_cache(16)
def _widths(psf: OpticalModel, is_stack: bool) -> str:
    depth, radius, _ = spot_of(psf)
    guess = (depth / 2, radius, radius)
    *z, y, x = (1000 * width for width in fwhm_of(psf, guess if is_stack else guess[1:]))
    return f"{(x + y) / 2:.0f} nm across" + (f" and {z[0]:.0f} nm along z" if z else "")
