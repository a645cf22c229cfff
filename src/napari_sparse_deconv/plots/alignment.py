"""The chromatic shift across the field, and the drift over time."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from napari_sparse_deconv.calibration.shifts import MeasuredShift
from napari_sparse_deconv.plots.style import BLUE, GREEN, GREY, ORANGE, PINK, new_figure

_ARROW = 0.12  # of the field, for the longest


def shift_plot(shifts: Mapping[str, MeasuredShift], width: float = 3.6) -> Figure:
    """For each named channel, an arrow for each bead: as it was measured, and what is left over."""
    figure = new_figure(width, 0.7 + 0.5 * width)
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    height, breadth = next(iter(shifts.values())).shift.field_um or (1.0, 1.0)
    views = {
        "Chromatic shift": [each.offsets for each in shifts.values()],
        "Left over": [each.left_over for each in shifts.values()],
    }
    for axes, (title, offsets) in zip(panels, views.items(), strict=True):
        longest = max(np.hypot(*np.vstack(offsets)[:, 1:].T).max(), 1e-4)
        style = {
            "angles": "xy",
            "scale_units": "xy",
            "scale": longest / (_ARROW * max(height, breadth)),
        }
        colours = (ORANGE, BLUE, GREEN, PINK, GREY) * len(shifts)
        for name, arrows, colour in zip(shifts, offsets, colours, strict=False):
            y, x = np.add(shifts[name].places, (height / 2, breadth / 2)).T
            axes.quiver(
                x, y, arrows[:, 2], arrows[:, 1], color=colour, label=name, width=0.012, **style
            )
        axes.set(title=f"{title}\nlongest arrow {1000 * longest:.0f} nm", xlabel="x (µm)", aspect=1)
    margin = _ARROW * max(height, breadth) / 2
    panels[0].set(
        ylabel="y (µm)", xlim=(-margin, breadth + margin), ylim=(height + margin, -margin)
    )
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False, borderpad=0)
    return figure


def drift_plot(track: Sequence[Sequence[float]]) -> Figure:
    """Stage positions follow one another, in the image's order."""
    figure = new_figure(height=1.5)
    axes = figure.add_subplot(xlabel="Time point", ylabel="µm", title="Drift that was removed")
    for name, along, colour in zip("zyx", np.transpose(track), (GREEN, ORANGE, BLUE), strict=True):
        if along.any() or name != "z":
            axes.plot(along, ".-", color=colour, label=name)
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend(ncols=3)
    return figure
