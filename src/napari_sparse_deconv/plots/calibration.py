"""The plots by which a calibrated PSF is judged."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from napari_sparse_deconv.calibration.channel_fit import ChannelFit
from napari_sparse_deconv.calibration.density import SHARES, density_levels
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.plots.style import BLUE, GREEN, GREY, ORANGE, new_figure
from napari_sparse_deconv.psf.profiles import peak_of, profile_through

REGION_COLOURS = (BLUE, GREEN, "#dddddd")  # one for each of SHARES, on a dark picture
_PROFILE_REACH = 2.2  # in FWHM
_PICK_RADIUS = 15  # pixels


def profile_plot(fit: ChannelFit, width: float = 3.6) -> Figure:
    """Lines through the peak: the PSF, theory, and the beads as the camera saw them."""
    figure, ndim, average = new_figure(width, 1.9), len(fit.spacing), fit.average
    peak, theory = peak_of(fit.psf, fit.fwhm), fit.lens and fit.fwhm_of(fit.lens)
    for axis, axes in enumerate(figure.subplots(1, ndim, sharey=True)):
        far = _PROFILE_REACH * fit.fwhm[axis]
        offsets = np.linspace(-far, far, 121)
        line = profile_through(fit.psf, peak, axis, offsets)
        axes.plot(offsets + peak[axis], line / line.max(), color=BLUE, label="PSF")
        title = f"FWHM {1000 * fit.fwhm[axis]:.0f} nm"
        if fit.lens and theory:
            line = profile_through(fit.lens, np.zeros(ndim), axis, offsets)
            axes.plot(offsets, line, "--", color=ORANGE, linewidth=1, label="Theory")
            title += f"\ntheory {1000 * theory[axis]:.0f} nm"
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


def projection_plot(fit: ChannelFit, width: float = 3.6) -> Figure:
    """Along z and along x: highest density regions of the beads and the model, and the deviance."""
    average, directions = fit.average, _directions(fit)
    figure = new_figure(width, 0.55 + 0.3 * width * len(directions))
    grid = figure.subplots(len(directions), 3, squeeze=False, sharey="row", sharex=True)
    for (beads, model, misfit), along in zip(grid, directions, strict=True):
        pictures = [volume.sum(axis=along) for volume in (average.data, average.model)]
        norm = PowerNorm(0.4, 0, max(picture.max() for picture in pictures), clip=True)
        for axes, picture in zip((beads, model), pictures, strict=True):
            extent = _show(axes, fit, picture, along, cmap="magma", norm=norm)
            lines = dict(zip(density_levels(picture)[::-1], REGION_COLOURS[::-1], strict=True))
            if min(picture.shape) > 1:
                style = {"colors": list(lines.values()), "linewidths": 0.6, "origin": "upper"}
                axes.contour(picture, list(lines), extent=extent, **style)
        picture = 2 * average.deviance.mean(axis=along)
        shown = _show(misfit, fit, picture, along, cmap="viridis", vmin=0)
        figure.colorbar(misfit.images[0], ax=misfit, shrink=0.8, pad=0.02)
        beads.xaxis.set_major_locator(MaxNLocator(2, symmetric=True))
        beads.set(ylabel=f"{'y' if along == 0 else 'z'} (µm)", xlim=shown[:2])
    for axes, title in zip(grid[0], ("Beads", "Model", "Deviance"), strict=True):
        axes.set_title(title)
    shares = ", ".join(f"{share:.0%}" for share in SHARES)
    across = "x above, y below" if len(directions) > 1 else "x"
    figure.supxlabel(f"{across} (µm). Lines hold {shares} of the light.", fontsize=8)
    return figure


def tradeoff_plot(fit: ChannelFit, width: float = 3.6) -> Figure:
    """The misfit against the number of kernels, with the chosen fit ringed."""
    figure = new_figure(width, 1.7)
    axes = figure.add_subplot(
        xlabel="Kernels", ylabel="Misfit (1 = noise)", xscale="log", yscale="log"
    )
    kernels, misfits = _curve(fit).T
    axes.axhline(fit.misfit(fit.single), color=GREY, linestyle=":", label="Single Gaussian")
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
        "Profiles through the peak": profile_plot,
        "Accuracy against the number of kernels": tradeoff_plot
        if fit.model.startswith("gm")
        else None,
        "Highest density regions and deviance": projection_plot,
        "Where kernels are selected": selection_plot if fit.model == "gm-grid" else None,
    }
    return {title: plot(fit, width) for title, plot in plots.items() if plot}


def _curve(fit: ChannelFit) -> Array:
    return np.array([(point.kernels, fit.misfit(point)) for point in fit.curve])


def _directions(fit: ChannelFit) -> tuple[int, ...]:
    return (0, 2) if len(fit.spacing) == 3 else (0,)


def _show(axes: Axes, fit: ChannelFit, picture: Array, along: int, **style: Any) -> Any:
    """Draw a projection in micrometres from the centre. Returns its extent."""
    sides = np.delete([1, *fit.spacing][-3:], along)
    first = -(np.delete(fit.average.centre, along) + 0.5) * sides
    (top, left), (bottom, right) = first, first + picture.shape * sides
    extent = (left, right, bottom, top)
    axes.imshow(picture, extent=extent, aspect="auto", interpolation="nearest", **style)
    return extent
