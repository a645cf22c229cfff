"""The kind of microscope, and what was done to an image, from the vendors' words for them."""

import re
from collections.abc import Iterable
from typing import Any

from napari_sparse_deconv.image.image import DECONVOLVED, DENOISED, SIM_RECONSTRUCTED
from napari_sparse_deconv.image.optics import OTHER_KIND

WITH_PINHOLE = ("confocal", "spinning-disk", "sted")

# The first that matches decides, since a spinning disk is also called confocal, and so on.
_KINDS = {
    r"bright ?field|transmi|\btrans\b|\bdic\b|interference ?contrast|\bphase\b|dark ?field"
    r"|hoffman|oblique|\bt ?pmt": "transmitted",
    r"\bsted\b": "sted",
    r"(multi|two|2) ?photon|non ?linear|non ?descanned": "two-photon",
    r"spinning|nipkow|\bcsu\b": "spinning-disk",
    r"\bspim\b|light ?sheet|lattice ?light": "light-sheet",
    r"\btirf\b|total ?internal": f"{OTHER_KIND}TIRF",
    r"structured ?illum|\bi?sim\b|apotome": f"{OTHER_KIND}structured illumination",
    r"harmonic|\bshg\b": f"{OTHER_KIND}harmonic generation",
    r"slit ?scan|swept ?field": f"{OTHER_KIND}slit-scanning confocal",
    r"\b(palm|storm)\b|single ?molecule": f"{OTHER_KIND}single-molecule imaging",
    r"near ?field": f"{OTHER_KIND}near-field scanning",
    r"\b4 ?pi\b": f"{OTHER_KIND}4Pi",
    r"confocal|laser ?scan|\bconf\b": "confocal",
    r"wide ?field|\bwfmicroscope": "widefield",
}
_TRANSMITTED_NAME = re.compile(
    r"(tl )?(bf|bright( ?field)?|dic|dia|phase( contrast)?|ph[123c]|td\d?|tl|t ?pmt|esid|ch ?d"
    r"|phase ?[23] ?d|retardance|qpi|dpc"
    r"|(pmt )?trans(mission|mitted( light)?)?)( t?\d+x?)?"
)
_PATH = re.compile(r"(?:\b[A-Za-z]:|(?<![\w)]))[/\\]+[^'\"\t\n]*[/\\]\S*|\S*[/\\]\S*[/\\.]\S*")
_PROCESSING = {
    r"deconvol|\bdecon\d?\b|\bdecon3d|\b[cgq]mle\b": DECONVOLVED,
    r"\bsi(m)? recon|\bsirecon": SIM_RECONSTRUCTED,
    r"denois": DENOISED,
}


def kind_named(mode: Any) -> Any:
    """The `modality` that a vendor's words stand for, or None."""
    if str(mode).startswith(OTHER_KIND):
        return str(mode)[:100]
    words = _words(mode)
    return next((kind for pattern, kind in _KINDS.items() if re.search(pattern, words)), None)


def _words(text: Any) -> str:
    """ "laser scan confocal" from "laserScanConfocal" or "LASER_SCAN-confocal"."""
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(text))
    return " ".join(re.findall("[a-z0-9]+", apart.lower()))


def is_transmitted_name(name: str) -> bool:
    """Whether a channel's name says that it is no fluorescence, as in "DIC" or "T-PMT-T1"."""
    return bool(_TRANSMITTED_NAME.fullmatch(_words(name)))


def processing_named(history: Any) -> tuple[str, ...]:
    """What a program's log of its steps says was done to the image."""
    # A folder's name says nothing of what was done.
    words = _words(_PATH.sub(" ", str(history)))
    return tuple(name for pattern, name in _PROCESSING.items() if re.search(pattern, words))


def is_airyscan_processed(channel_types: Iterable[Any]) -> bool:
    """By Zeiss's types of channel, such as "AiryScanSr2D" and "AiryScanRawSr"."""
    return any(re.match("airyscan(?!raw)", str(kind), re.IGNORECASE) for kind in channel_types)
