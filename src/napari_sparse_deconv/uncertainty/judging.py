"""Whether two regions of a posterior differ."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from napari_sparse_deconv.image.image import Array, Image
from napari_sparse_deconv.posterior.diagnostics import tail
from napari_sparse_deconv.posterior.regions import checked_labels
from napari_sparse_deconv.uncertainty.posterior import Posterior


@dataclass(frozen=True)
class Ratio:
    """`high` is infinite if the second region cannot be told from darkness."""

    value: float
    low: float
    high: float
    differs: bool


def drawn_totals(posterior: Posterior, labels: Any) -> list[Array]:
    """For each row of `region_totals`, its total in the mean and then in each sample."""
    labels, rows = checked_labels(labels, posterior._source), []
    for part in posterior.parts:
        inside = np.nonzero(labels[part.index])
        names, region = np.unique(labels[part.index][inside], return_inverse=True)
        volumes = (np.asarray(each[part.index]) for each in (posterior.mean, *posterior.samples))
        rows += list(np.transpose([np.bincount(region, v[inside], len(names)) for v in volumes]))
    return rows


def centres_of(labels: Any, image: Image) -> dict[int, Array]:
    """Each region's centre, in the image's indices."""
    labels = checked_labels(labels, image)
    inside = np.nonzero(labels)
    names, region, voxels = np.unique(labels[inside], return_inverse=True, return_counts=True)
    centres = np.transpose([np.bincount(region, along) / voxels for along in inside])
    return dict(zip(map(int, names), centres, strict=True))


def ratio_of(posterior: Posterior, first: Array, second: Array, level: float) -> Ratio:
    """Of two `drawn_totals`, with Fieller's interval: it allows for errors that they share."""
    freedom = _freedom(posterior)
    factor = float(special.stdtrit(freedom, 1 - tail(level)))
    (a, b), errors = (first[0], second[0]), np.array([first[1:] - first[0], second[1:] - second[0]])
    (aa, ab), (_, bb) = factor**2 * errors @ errors.T / freedom
    differs = bool((a - b) ** 2 > aa - 2 * ab + bb)
    if b <= math.sqrt(bb):
        return Ratio(a / b if b > 0 else math.inf, 0, math.inf, differs)
    middle = (a * b - ab) / (b * b - bb)
    reach = math.sqrt(max(middle**2 - (a * a - aa) / (b * b - bb), 0))
    return Ratio(a / b, max(middle - reach, 0), middle + reach, differs)


def _freedom(posterior: Posterior) -> int:
    """The degrees of freedom of the samples that were kept."""
    return min(len(posterior.samples), posterior._freedom)
