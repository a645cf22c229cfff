"""What the light source, the stage, the scanner and the camera did."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.plots.style import BLUE, GREEN, ORANGE, PINK, new_figure

_PANELS = {
    "Flicker and bleaching": ("Plane", "Exposure"),
    "Jitter": ("Plane", "Shift (pixels)"),
    "Scan lag": ("Row", "Shift (pixels)"),
    "Offsets of the columns": ("Column", "Counts"),
    "Planes that were left out": ("Plane", "Used"),
}


def instrument_plot(entries: Mapping[str, ChannelRecipe]) -> Figure | None:
    """A panel for each fault that was allowed for in the named channels. None if there is none."""
    panels: dict[str, dict[str, Any]] = {}
    for name, entry in entries.items():
        for title, label, values in _curves(entry):
            if len(values):
                legend = f"{name * (len(entries) > 1)} {label}".strip()
                panels.setdefault(title, {})[legend] = values
    if not panels:
        return None
    figure = new_figure(height=1.4 * len(panels))
    for row, (title, curves) in enumerate(panels.items(), 1):
        x, y = _PANELS[title]
        axes = figure.add_subplot(len(panels), 1, row, xlabel=x, ylabel=y, title=title)
        axes.set_prop_cycle(color=[BLUE, ORANGE, GREEN, PINK])
        lines = [axes.plot(each, marker="." * (len(each) < 100))[0] for each in curves.values()]
        if any(curves):
            for text in axes.legend(lines, list(curves)).get_texts():
                text.set_parse_math(False)
    return figure


def _curves(entry: ChannelRecipe) -> list[tuple[str, str, Any]]:
    exposure, jitter, lag, columns, planes = _PANELS
    y, x = np.reshape(entry.jitter_px, (-1, 2)).T
    rows = np.tile([-0.5, 0.5], 4) * entry.lag_px if entry.lag_px else ()
    failed = entry.failed_planes
    used = [int(plane not in failed) for plane in range(max(failed) + 3)] if failed else ()
    return [
        (exposure, "", entry.exposures),
        (jitter, "y", y),
        (jitter, "x", x),
        (lag, "", rows),
        (columns, "", entry.column_offsets),
        (planes, "", used),
    ]
