"""Lengths as files spell them."""

from typing import Any

from napari_sparse_deconv.image.image import VOXEL_SIDE_RANGE

_MICROMETRES = {
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
}


def micrometres(length: Any, unit: Any) -> float | None:
    """A voxel side in micrometres; None if it is missing, absurd or in no unit of length."""
    try:
        side = float(length) * _MICROMETRES[str(unit).strip().lower().removesuffix("s")]
    except (KeyError, TypeError, ValueError):
        return None
    low, high = VOXEL_SIDE_RANGE
    return side if low <= side <= high else None
