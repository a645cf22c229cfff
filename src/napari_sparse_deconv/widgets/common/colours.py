"""The colour in which each channel is first shown."""

import math
from typing import Any

from napari.utils.colormaps import AVAILABLE_COLORMAPS

from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.io.metadata.colours import hex_of

_IN_TURN = ("green", "magenta", "cyan", "yellow", "red", "blue")
_BELOW_NM = {"blue": 470, "cyan": 500, "green": 560, "red": 640, "magenta": math.inf}
_TRANSMITTED_OPACITY = 0.3  # at full strength, its bright field would drown the dyes


def channel_looks(image: Image) -> list[dict[str, Any]]:
    """Keywords of `add_image`: the colours that were saved, or else those of the dyes."""
    count = image.channel_count
    saved = [
        name
        for name in image.colours
        if name in AVAILABLE_COLORMAPS or (name[:1] == "#" and hex_of(name))
    ]
    if count == 1:
        return [{"colormap": saved[0]} if saved else {}]
    channels = [image.optics.of_channel(number) for number in range(count)]
    dyes = [n for n, optics in enumerate(channels) if optics.modality != "transmitted"]
    colours = {n: _colour_of(next(iter(channels[n].wavelengths_nm), None)) for n in dyes}
    if len(saved) == count:
        colours = dict(enumerate(saved))
    elif "S" in image.axes:
        colours = {n: ("red", "green", "blue", "gray")[n % 4] for n in dyes}
    elif len(set(colours.values()) - {""}) < len(dyes):
        colours = {n: _IN_TURN[turn % len(_IN_TURN)] for turn, n in enumerate(dyes)}
    return [
        {
            "colormap": colours.get(number, "gray"),
            "blending": "additive",
            "opacity": 1.0 if number in dyes else _TRANSMITTED_OPACITY,
        }
        for number in range(count)
    ]


def _colour_of(emission_nm: float | None) -> str:
    return next((name for name, end in _BELOW_NM.items() if emission_nm and emission_nm < end), "")
