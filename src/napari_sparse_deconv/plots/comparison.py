"""Before and after."""

import numpy as np
from matplotlib.figure import Figure

from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.plots.style import new_figure


def before_and_after(raw: Array, restored: Array) -> Figure:
    """Maximum projections along z of two (z, y, x) volumes, each at its own contrast."""
    figure = new_figure(9, 4.8)
    for axes, volume, title in zip(
        figure.subplots(1, 2), (raw, restored), ("Raw", "Restored"), strict=True
    ):
        projection = volume.max(axis=0)
        axes.imshow(projection, cmap="magma", vmax=np.quantile(projection, 0.999))
        axes.set_title(title)
        axes.set_axis_off()
    return figure
