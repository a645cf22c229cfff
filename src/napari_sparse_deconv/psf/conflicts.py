"""Where the optics in use contradict those that a file states."""

from collections.abc import Mapping
from typing import Any

from napari_sparse_deconv.image.optics import KINDS, Optics
from napari_sparse_deconv.psf.kernel import optical_settings

# Files round their values, and give a filter's middle for the dye's peak.
_COMPARED = {
    "na": ("NA {:.3g}", 0.025),
    "immersion_index": ("an immersion of index {:.4g}", 0.025),
    "wavelength_nm": ("an emission of {:.0f} nm", 35),
}


def conflicts(used: Mapping[str, Any], stated: Optics, channel: int) -> list[str]:
    """Such as "it states NA 0.75, not 1.2". `used` has the names of the models' settings."""
    known, found = optical_settings(stated, channel), []
    for name, (words, tolerance) in _COMPARED.items():
        if used.get(name) and name in known and abs(used[name] - known[name]) > tolerance:
            found.append(f"it states {words.format(known[name])}, not {used[name]:.4g}")
    own, kind = stated.of_channel(channel).modality, used.get("modality")
    if own in KINDS and kind in KINDS and own != kind:
        found.append(f"it states a {own} microscope, not a {kind} one")
    return found
