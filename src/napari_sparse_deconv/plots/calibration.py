"""The plots by which a calibrated PSF is judged."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from napari_sparse_deconv.calibration.channel_fit import ChannelFit
from napari_sparse_deconv.calibration.density import SHARES
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.plots.calibration_quality import field_map, wavefront_plot
from napari_sparse_deconv.plots.style import BLUE, GREEN, GREY, ORANGE, new_figure
from napari_sparse_deconv.psf.profiles import peak_of, profile_through

REGION_COLOURS = (ORANGE, BLUE, GREEN)  # one for each of SHARES
REGION_GAMMA = 0.45  # shows the haze beside the peak
TITLES = ("Averaged bead", "Model")
_PROFILE_REACH = 2.2  # in FWHM
_PICK_RADIUS = 15  # pixels


def profile_plot(fit: ChannelFit, width: float = 3.6) -> Figure:
    """Lines through the peak: the PSF, a perfect lens, and the beads as the camera saw them."""
    figure, ndim, average = new_figure(width, 1.9), len(fit.spacing), fit.average
    peak, lens, theory = peak_of(fit.psf, fit.fwhm), fit.evidence.ideal, fit.evidence.ideal_fwhm
    for axis, axes in enumerate(figure.subplots(1, ndim, sharey=True)):
        far = _PROFILE_REACH * fit.fwhm[axis]
        offsets = np.linspace(-far, far, 121)
        line = profile_through(fit.psf, peak, axis, offsets)
        axes.plot(offsets + peak[axis], line / line.max(), color=BLUE, label="Model")
        title = f"Beads {1000 * fit.fwhm[axis]:.0f} nm"
        if lens and theory:
            line = profile_through(lens, np.zeros(ndim), axis, offsets)
            axes.plot(offsets, line, "--", color=ORANGE, linewidth=1, label="Perfect lens")
            title += f"\nperfect {1000 * theory[axis]:.0f} nm"
        along = axis + 3 - ndim
        seen = average.data[
            tuple(slice(None) if a == along else at for a, at in enumerate(average.centre))
        ]
        places = (np.arange(len(seen)) - average.centre[along]) * fit.spacing[axis]
        axes.plot(places, seen / seen.max(), ".", color=GREY, markersize=4, label="Beads")
        axes.set(xlim=(-far, far), xlabel=f"{'zyx'[along]} (µm)", title=title)
        axes.xaxis.set_major_locator(MaxNLocator(3, symmetric=True))
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize=8,
        borderpad=0,
    )
    return figure


def regions_plot(fit: ChannelFit, width: float = 3.6) -> Figure:
    """The highest density regions of the averaged bead and of the model."""
    rows = list(zip(*fit.projections, strict=True))
    figure = new_figure(width, 0.5 + 0.45 * width * len(rows))
    grid = figure.subplots(len(rows), 2, squeeze=False, sharey="row", sharex=True)
    for panels, views in zip(grid, rows, strict=True):
        norm = PowerNorm(REGION_GAMMA, 0, max(view.picture.max() for view in views), clip=True)
        for axes, title, view in zip(panels, TITLES, views, strict=True):
            (top, left), (bottom, right) = view.bounds
            extent = (left, right, bottom, top)
            axes.imshow(view.picture, "gray", norm, extent=extent, aspect="auto")
            for colour, outlines in zip(REGION_COLOURS, view.outlines, strict=True):
                for line in outlines:
                    axes.plot(*line.T[::-1], color=colour, linewidth=1)
            axes.set_title(f"{title}, {view.plane}")
        panels[0].set_ylabel(f"{views[0].plane[1]} (µm)")
    for axes in grid[-1]:
        axes.set_xlabel("x (µm)")
    figure.legend(
        [Line2D([], [], color=colour) for colour in REGION_COLOURS],
        [f"{share:.0%} of the light" for share in SHARES],
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    return figure


def misfit_plot(fit: ChannelFit, width: float = 3.6) -> Figure:
    """Where the model misses the beads."""
    directions = _directions(fit)
    figure = new_figure(width, 0.7 + 0.35 * width)
    (panels,) = figure.subplots(1, len(directions), squeeze=False)
    pictures = [2 * fit.average.deviance.mean(axis=along) for along in directions]
    most = max(2, *(float(picture.max()) for picture in pictures))
    for axes, along, picture in zip(panels, directions, pictures, strict=True):
        _show(axes, fit, picture, along, cmap="viridis", vmin=0, vmax=most)
        axes.set(xlabel="x (µm)", ylabel=f"{'yz'[along]} (µm)")
    figure.colorbar(panels[0].images[0], ax=panels, pad=0.02)
    figure.suptitle(
        "Misfit (deviance): the model's squared error\nover the noise. 1 is noise alone."
    )
    return figure


def tradeoff_plot(fit: ChannelFit, width: float = 3.6) -> Figure:
    """The misfit against the number of kernels, with the chosen fit ringed."""
    figure = new_figure(width, 1.7)
    axes = figure.add_subplot(
        xlabel="Kernels (Gaussian spots in the mixture)",
        ylabel="Misfit (1 = noise)",
        xscale="log",
        yscale="log",
    )
    kernels, misfits = _curve(fit).T
    axes.axhline(fit.misfit(fit.evidence.single), color=GREY, linestyle=":", label="One Gaussian")
    axes.plot(kernels, misfits, ".-" if fit.model == "gm" else ".", color=BLUE, linewidth=0.8)
    chosen = fit.chosen.kernels, fit.misfit(fit.chosen)
    axes.plot(*chosen, "o", color=ORANGE, fillstyle="none", markersize=9, label="Chosen")
    for axis, steps in ((axes.xaxis, (1, 3)), (axes.yaxis, (1, 1.5, 2, 3, 5, 7))):
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.legend(loc="best")
    return figure


def clicked_fit(fit: ChannelFit, click: Any) -> int | None:
    """The index in `fit.curve` of the point under a mouse event on the `tradeoff_plot`."""
    if click.inaxes is None:
        return None
    distances = np.hypot(*(click.inaxes.transData.transform(_curve(fit)) - (click.x, click.y)).T)
    return int(distances.argmin()) if distances.min() < _PICK_RADIUS else None


def selection_plot(fit: ChannelFit, width: float = 3.6) -> Figure:
    """For gm-grid: how often, over all strengths, each voxel holds a kernel of each size."""
    maps, directions = fit.selection_maps(), _directions(fit)
    figure = new_figure(width, 0.3 + 0.4 * width * len(maps))
    grid = figure.subplots(len(maps), len(directions), squeeze=False)
    for size, (row, shares) in enumerate(zip(grid, maps, strict=True)):
        for axes, along in zip(row, directions, strict=True):
            _show(axes, fit, shares.max(axis=along), along, cmap="viridis", vmin=0, vmax=1)
            axes.set_title(f"{('First', 'Second')[size]} size, along {'zyx'[along]} (µm)")
    figure.colorbar(grid[0, 0].images[0], ax=grid, label="Selected", shrink=0.8)
    return figure


def plots_of(fit: ChannelFit, width: float = 3.6) -> dict[str, Figure]:
    """Every plot that suits the fit's model, by its title."""
    plots = {
        "Highest density regions": regions_plot,
        "Profiles through the peak": profile_plot,
        "Wavefront": wavefront_plot if fit.model == "pupil" else None,
        "Accuracy against the number of kernels": tradeoff_plot
        if fit.model.startswith("gm")
        else None,
        "Where the model misses the beads": misfit_plot,
        "FWHM across the field": field_map,
        "Where kernels are selected": selection_plot if fit.model == "gm-grid" else None,
    }
    return {title: plot(fit, width) for title, plot in plots.items() if plot}


def _curve(fit: ChannelFit) -> Array:
    return np.array([(point.kernels, fit.misfit(point)) for point in fit.curve])


def _directions(fit: ChannelFit) -> tuple[int, ...]:
    return (0, 1) if len(fit.spacing) == 3 else (0,)


def _show(axes: Axes, fit: ChannelFit, picture: Array, along: int, **style: Any) -> None:
    """Draw a projection in micrometres from the centre."""
    sides = np.delete([1, *fit.spacing][-3:], along)
    first = -(np.delete(fit.average.centre, along) + 0.5) * sides
    (top, left), (bottom, right) = first, first + picture.shape * sides
    extent = (left, right, bottom, top)
    axes.imshow(picture, extent=extent, aspect="auto", interpolation="nearest", **style)
