"""The raw image and its result along a line."""

import numpy as np
from matplotlib.figure import Figure

from napari_sparse_deconv.live.line_profile import LineProfile
from napari_sparse_deconv.plots.style import BLUE, GREY, new_figure


def line_profile_plot(raw: LineProfile, restored: LineProfile, title: str) -> Figure:
    """Each runs from its lowest value to its highest, since restoring makes peaks far brighter."""
    figure = new_figure(height=1.7)
    axes = figure.add_subplot(xlabel=f"Distance ({raw.unit})", yticks=(0, 0.5, 1), ylabel=title)
    axes.yaxis.label.set_parse_math(False)
    for name, profile, colour in (("Raw", raw, GREY), ("Restored", restored, BLUE)):
        shares = (profile.values - profile.values.min()) / (np.ptp(profile.values) or 1)
        label = f"{name}: {_width_in_words(profile)}"
        axes.plot(profile.distance, shares, color=colour, linewidth=1.3, label=label)
        if profile.fwhm is not None:
            axes.plot(profile.distance[profile.peak], shares[profile.peak], ".", color=colour)
    axes.margins(x=0)
    figure.legend(
        loc="outside upper center",
        ncols=2,
        frameon=False,
        fontsize=8,
        handlelength=1,
        columnspacing=1,
    )
    return figure


def _width_in_words(profile: LineProfile) -> str:
    if profile.fwhm is None:
        return "no whole peak"
    if profile.unit == "µm" and profile.fwhm < 1:
        return f"FWHM {1000 * profile.fwhm:.0f} nm"
    return f"FWHM {profile.fwhm:.3g} {profile.unit}"
