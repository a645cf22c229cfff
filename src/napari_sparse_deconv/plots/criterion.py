"""A method's criterion against the setting that it chose by it."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

from napari_sparse_deconv.estimators.method import Curve
from napari_sparse_deconv.plots.style import BLUE, GREEN, ORANGE, new_figure

_LINEAR_SCORES = 10  # differences smaller than this mean little


def criterion_plot(curve: Curve, shown: int | None = None) -> Figure:
    """Scores above their lowest, with the chosen point and the one on show."""
    figure = new_figure(height=1.9)
    axes = figure.add_subplot(xlabel=curve.setting, ylabel=f"{curve.criterion} above lowest")
    values, excess = np.array(curve.values), np.subtract(curve.scores, min(curve.scores))
    axes.plot(values, excess, ".-", markersize=5, linewidth=1, color=BLUE)
    at = curve.chosen
    axes.plot(values[at], excess[at], "*", markersize=11, color=ORANGE, label="Chosen")
    if shown not in (None, curve.chosen):
        style = {"markersize": 10, "fillstyle": "none", "markeredgewidth": 2, "color": GREEN}
        axes.plot(values[shown], excess[shown], "o", label="Shown", **style)  # type: ignore
    axes.set_yscale("symlog", linthresh=_LINEAR_SCORES)
    axes.set_ylim(-0.4 * _LINEAR_SCORES, 2 * max(excess.max(), _LINEAR_SCORES))
    powers = range(1, int(np.log10(axes.get_ylim()[1])) + 1)
    axes.set_yticks([0, *(10.0**power for power in powers[:: len(powers) // 5 + 1])])
    if values.min() > 0:
        axes.set_xscale("log")
        is_narrow = values.max() < 200 * values.min()
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_narrow else (1,)))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axes.minorticks_off()
    axes.legend(loc="best", handletextpad=0)
    return figure


def point_nearest(figure: Figure, x: float, y: float) -> int:
    """Which point of a `criterion_plot` is nearest to a place on screen, in pixels."""
    axes = figure.axes[0]
    on_screen = axes.transData.transform(axes.lines[0].get_xydata())
    return int(np.linalg.norm(on_screen - (x, y), axis=1).argmin())
