"""How a run is getting on."""

import math
from collections.abc import Sequence

from matplotlib.ticker import FuncFormatter, MaxNLocator

from napari_sparse_deconv.estimators.stopping import Record
from napari_sparse_deconv.plots.style import BLUE, GREY, ORANGE, new_figure

_MOST_POINTS = 200
_SMALLEST = 1e-6


class ConvergencePlot:
    """The misfit and the change of the picture, against the iteration.

    It is redrawn during a run, so it keeps its artists and has fixed margins and plain labels.
    """

    def __init__(self) -> None:
        self.figure = new_figure(height=1.4)
        self.figure.set_layout_engine(None)
        self._axes = axes = self.figure.add_axes((0.13, 0.27, 0.83, 0.58), xlabel="Iteration")
        axes.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
        (self._misfits,) = axes.plot([], color=BLUE, label="Misfit (1 = only noise)")
        (self._changes,) = axes.plot([], color=ORANGE, label="Change")
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda power, _: f"{10**power:g}"))
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0, borderpad=0)

    def show(self, history: Sequence[Record]) -> None:
        records = history[::-1][:: len(history) // _MOST_POINTS + 1]
        iterations = [record.iteration for record in records]
        for line, name in ((self._misfits, "misfit"), (self._changes, "change")):
            powers = [math.log10(max(getattr(record, name), _SMALLEST)) for record in records]
            line.set_data(iterations, powers)
        self._axes.relim()
        self._axes.autoscale_view()
