"""The PSF that a run uses."""

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from napari_sparse_deconv.image.image import Array, Spacing
from napari_sparse_deconv.plots.style import new_figure

_GAMMA = 0.4  # brings out the cone, which is where a lens's flaws show


def psf_plot(kernel: Array, sides: Spacing, title: str) -> Figure:
    """Sections through the peak of a (z, y, x) kernel, to scale."""
    figure = new_figure(height=1.7)
    z, y, x = np.unravel_index(kernel.argmax(), kernel.shape)
    half = np.multiply(kernel.shape, sides) / 2
    views = {"xy": (kernel[z], half[2], half[1])}
    if len(kernel) > 1:
        views |= {"xz": (kernel[:, y], half[2], half[0]), "yz": (kernel[..., x], half[1], half[0])}
    grid = figure.subplots(1, len(views), squeeze=False)[0]
    for axes, (name, (plane, across, down)) in zip(grid, views.items(), strict=True):
        norm = PowerNorm(_GAMMA, 0, float(kernel.max()))
        axes.imshow(plane, "magma", norm, extent=(-across, across, down, -down))
        axes.set_xlabel(f"{name} (µm)")
        if down > 2 * across:  # more labels would run into each other
            axes.set_xticks([0])
    figure.suptitle(title, parse_math=False)
    return figure
