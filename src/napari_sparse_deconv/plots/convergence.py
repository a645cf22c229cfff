"""How a run is getting on."""

from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from napari_sparse_deconv.estimators.stopping import Record
from napari_sparse_deconv.plots.style import BLUE, GREY, ORANGE, new_figure


def convergence_plot(history: Sequence[Record]) -> Figure:
    """The misfit and the change of the picture, against the iteration."""
    figure = new_figure()
    axes = figure.add_subplot(xlabel="Iteration", yscale="log")
    iterations = [record.iteration for record in history]
    misfits = [max(record.misfit, 1e-6) for record in history]
    changes = [max(record.change, 1e-6) for record in history]
    axes.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
    axes.plot(iterations, misfits, ".-", markersize=3, color=BLUE, label="Misfit (1 = only noise)")
    axes.plot(iterations, changes, ".-", markersize=3, color=ORANGE, label="Change")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    # Plain numbers draw several times faster than typeset powers of ten.
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.minorticks_off()
    axes.legend(loc="upper right")
    return figure
