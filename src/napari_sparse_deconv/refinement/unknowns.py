"""What an optical model leaves open, as a vector of numbers with a prior."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.psf.optical.lens import (
    at_depth,
    ideal,
    pupil_of,
)
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.psf.optical.pupil import ZERNIKE, Aberration
from napari_sparse_deconv.psf.optical.sted import USUAL_DEPLETION
from napari_sparse_deconv.psf.optical.widefield import USUAL_SHEET_UM

_LEAST_MISMATCH = 0.005  # of the indices: below it, only its product with the depth matters
_SIGNIFICANT = 1.5  # deviations, which are themselves generous
_SHALLOWEST = 0.3  # of the thickness that was seen: any less puts the specimen inside the glass
_DEEP = 0.6  # of the usual path: about a tenth of a wave
_SCATTER = 0.02  # waves: a fit finds nearly so much in a perfect lens, and harms it by that
_DEEPEST_UM = 1000.0
_LOWEST_INDEX = 1.32  # no mounting medium is below water's


@dataclass(frozen=True)
class Unknown:
    """`usual` is how far real microscopes stray from `ideal`, and the unit of the search."""

    name: str
    ideal: float
    usual: float
    low: float = -math.inf
    high: float = math.inf


_APERTURE = Unknown("aperture_used", 1.0, 0.1, 0.4, 1.0)
_SPHERICAL = Unknown("spherical", 0.0, 0.06, -1, 1)
_ASYMMETRIC = [
    Unknown(name, 0.0, 0.05, -0.5, 0.5)
    for name in ("astigmatism_0", "astigmatism_45", "coma_x", "coma_y")
]
# Logarithms, since these are known only within a factor.
_SHEET = Unknown("sheet_um", math.log(USUAL_SHEET_UM), 0.7, math.log(0.3), math.log(50))
_DEPLETION = Unknown("depletion", math.log(1 + USUAL_DEPLETION), 0.7, 0.0, math.log(100))


class Unknowns:
    """A point is in units of `usual`, and 0 is the stated optics.

    The medium enters as `mismatch`, its index less the immersion's, and `path`, that times the
    depth. Unlike the depth, both have an effect even where the other is zero.
    """

    def __init__(self, stated: OpticalModel, is_stack: bool) -> None:
        self.stated, values = stated, dict(stated)
        each = [_APERTURE]
        each += [_SHEET] * is_stack + [_DEPLETION]
        self.each = [one for one in each if values.get(one.name, 0) is None]
        if stated.aberrations is None and is_stack:
            self.each += [_SPHERICAL, *_ASYMMETRIC]
        if is_stack:
            self.each += self._of_medium()
        self.names = [one.name for one in self.each]
        self._ideal, self._usual = (
            np.array([(one.ideal, one.usual) for one in self.each]).reshape(-1, 2).T
        )
        bounds = np.array([(one.low, one.high) for one in self.each]).reshape(-1, 2).T
        self.low, self.high = (bounds - self._ideal) / self._usual

    def _of_medium(self) -> list[Unknown]:
        stated, index = self.stated, self.stated.immersion_index
        mismatch = Unknown("mismatch", 0.0, 0.1, min(_LOWEST_INDEX - index, 0), max(1.6 - index, 0))
        probe = ideal(stated).replace(
            sample_index=index + _LEAST_MISMATCH, depth_um=1 / _LEAST_MISMATCH
        )
        waves = pupil_of(probe).wavefront_error
        path = Unknown("path", 0.0, 0.15 / waves)
        is_matched = stated.sample_index is not None and abs(stated.sample_index - index) < 1e-3
        return [mismatch] * (stated.sample_index is None) + [path] * (
            stated.depth_um is None and not is_matched
        )

    def values(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, (self._ideal + self._usual * point).tolist(), strict=True))

    def is_deep(self, point: Array) -> bool:
        """Whether the path through the mounting medium is a large part of the flaws."""
        return "path" in self.names and abs(point[self.names.index("path")]) > _DEEP

    def model(self, point: Array) -> OpticalModel:
        stated, values = self.stated, self.values(point)
        changes: dict[str, Any] = {}
        for name, value in values.items():
            if name in ZERNIKE:
                changes.setdefault("aberrations", {})[name] = value
            elif name in ("sheet_um", "depletion"):
                changes[name] = math.exp(value) - (name == "depletion")
            elif name not in ("mismatch", "path"):
                changes[name] = value
        mismatch = values.get("mismatch", (stated.sample_index or 0) - stated.immersion_index)
        if "mismatch" in values:
            if values.get("path"):
                mismatch = math.copysign(max(abs(mismatch), _LEAST_MISMATCH), mismatch)
            changes["sample_index"] = max(stated.immersion_index + mismatch, 1.0)
        model = stated.model_copy(update=changes)
        if values.get("path"):
            return at_depth(
                model, float(np.clip(values["path"] / mismatch, -_DEEPEST_UM, _DEEPEST_UM))
            )
        return model

    def settled(self, point: Array, hessian: Array, thickness: float) -> OpticalModel:
        """The model with nothing left open, and with how well each value is known.

        `thickness` is that of the planes which were looked at.
        """
        model = self.model(point)
        if {"mismatch", "path", "spherical"} <= set(self.names):
            at = self.names.index("mismatch")
            is_unsure = abs(point[at]) < _SIGNIFICANT * math.sqrt(np.linalg.inv(hessian)[at, at])
            if is_unsure or (model.depth_um or 0) < _SHALLOWEST * thickness:
                model = _without_medium(model)
        if "spherical" in self.names:
            flaws = pupil_of(model).wavefront_error
            model = model.replace(aberrations={}) if flaws < _SCATTER else model
        # Each with the others held, since only that changes the PSF.
        spreads = dict(
            zip(self.names, (self._usual / np.sqrt(np.diag(hessian))).tolist(), strict=True)
        )
        deviations = {
            n: float(f"{s:.2g}") for n, s in spreads.items() if n not in ("mismatch", "path")
        }
        return pinned(model).replace(deviations=self.stated.deviations | deviations)


def pinned(model: OpticalModel) -> OpticalModel:
    """With the ideal value for whatever is still open."""
    ideal = {
        "sample_index": model.immersion_index,
        "depth_um": 0.0,
        "direction": "into-specimen",
        "aperture_used": 1.0,
        "aberrations": {},
        "sheet_um": USUAL_SHEET_UM,
        "depletion": USUAL_DEPLETION,
    }
    return model.replace(
        **{name: ideal[name] for name, value in model if value is None and name in ideal}
    )


def _without_medium(model: OpticalModel) -> OpticalModel:
    """Nearly the same PSF at every depth, for a stack that does not show what the medium is."""
    pupil = pupil_of(model)
    radii = np.sqrt((np.arange(64) + 0.5) / 64)  # rings of equal area
    sine, angle = radii * pupil.edge, np.zeros(64)
    round_terms: tuple[Aberration, ...] = ("spherical", "spherical_2")
    waves = pupil._waves(sine, angle) - replace(
        pupil,
        depth=0,
        aberrations={n: a for n, a in pupil.aberrations.items() if n not in round_terms},
    )._waves(sine, angle)
    terms = [
        *(ZERNIKE[name](radii, angle) for name in round_terms),
        np.ones(64),
        pupil._cosines(sine)[0],
    ]
    amounts = np.linalg.lstsq(np.transpose(terms), waves)[0].tolist()
    return model.replace(
        sample_index=model.immersion_index,
        depth_um=0.0,
        direction=None,
        aperture_used=pupil.edge / model.na,
        aberrations={**pupil.aberrations, **dict(zip(round_terms, amounts, strict=False))},
    )
