"""A fitted lens's wavefront, in the terms that opticians use."""

import math

import numpy as np

from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.psf.optical.lens import (
    integrated,
    spot_of,
)
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.psf.optical.pupil import ZERNIKE, Aberration
from napari_sparse_deconv.psf.optical.widefield import Widefield

TITLES: dict[Aberration, str] = {
    "spherical": "Spherical",
    "astigmatism_0": "Astigmatism 0°",
    "astigmatism_45": "Astigmatism 45°",
    "coma_x": "Coma x",
    "coma_y": "Coma y",
    "trefoil_x": "Trefoil x",
    "trefoil_y": "Trefoil y",
    "spherical_2": "Spherical, 2nd",
}


def named_terms(lens: OpticalModel) -> dict[str, float]:
    """Each aberration by its title, in waves (root mean square)."""
    return {title: (lens.aberrations or {}).get(name, 0.0) for name, title in TITLES.items()}


def wavefront_error(lens: OpticalModel) -> float:
    return math.hypot(*named_terms(lens).values())


def wavefront(lens: OpticalModel, size: int = 129) -> Array:
    """Waves across the used aperture, with y down the rows. NaN outside it."""
    y, x = np.meshgrid(*[np.linspace(-1, 1, size)] * 2, indexing="ij")
    radius, angle = np.hypot(y, x), np.arctan2(y, x)
    terms = (
        amount * ZERNIKE[name](radius, angle) for name, amount in (lens.aberrations or {}).items()
    )
    return np.where(radius <= 1, sum(terms), np.nan)


def strehl_ratio(lens: OpticalModel) -> float:
    """The peak of the emitted light's spot, over what it would be without the aberrations."""
    names = OpticalModel.model_fields.keys() - {"model", "blur_um", "correction"}
    flawed = Widefield(**{name: getattr(lens, name) for name in names})
    depth, radius, _ = spot_of(flawed)
    across = np.linspace(-0.5, 0.5, 21) * radius  # coma moves the peak off the axis
    grid = [np.linspace(-0.25, 0.25, 9) * depth, across, across]
    ours, best = (
        float(integrated(each, grid, (0.0, 0.0, 0.0), False).max())
        for each in (flawed, flawed.replace(aberrations=None))
    )
    return min(ours / best, 1.0)
