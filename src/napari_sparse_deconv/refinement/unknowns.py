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
_SCATTER = 0.02  # waves: a fit finds nearly so much in a perfect lens, and harms it by that
_DEEPEST_UM = 1000.0
_INDICES = (1.32, 1.6)  # no mounting medium is below water's, or above this
_USUAL_MEDIA = (1.35, 1.45)  # buffer and living cells; glycerol and the mountants made from it
_HINT, _CLEARANCE = (
    0.3,
    1.25,
)  # times the least path in a medium: to try it at all, and to try it at
_GREEN_NM = 520.0  # aberrations are lengths, which channels share. They count in waves of this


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
            scale = _GREEN_NM / stated.wavelength_nm
            self.each += [
                Unknown(one.name, 0, one.usual * scale, one.low * scale, one.high * scale)
                for one in (_SPHERICAL, *_ASYMMETRIC)
            ]
        if is_stack:
            self.each += self._of_medium()
        self.may_correct = is_stack and stated.aberrations is None and stated.correction is None
        self.names = [one.name for one in self.each]
        self.is_aberration = np.array(
            [name in (*ZERNIKE, "path", "mismatch") for name in self.names]
        )
        self.is_round = np.array([not name.startswith(("astig", "coma")) for name in self.names])
        self._ideal, self._usual = (
            np.array([(one.ideal, one.usual) for one in self.each]).reshape(-1, 2).T
        )
        bounds = np.array([(one.low, one.high) for one in self.each]).reshape(-1, 2).T
        self.low, self.high = (bounds - self._ideal) / self._usual

    def _of_medium(self) -> list[Unknown]:
        stated, index = self.stated, self.stated.immersion_index
        mismatch = Unknown(
            "mismatch", 0.0, 0.1, min(_INDICES[0] - index, 0), max(_INDICES[1] - index, 0)
        )
        probe = ideal(stated).replace(
            sample_index=index + _LEAST_MISMATCH, depth_um=1 / _LEAST_MISMATCH
        )
        waves = pupil_of(probe).wavefront_error * stated.wavelength_nm / _GREEN_NM
        path = Unknown("path", 0.0, 0.15 / waves)
        is_matched = stated.sample_index is not None and abs(stated.sample_index - index) < 1e-3
        return [mismatch] * (stated.sample_index is None) + [path] * (
            stated.depth_um is None and not is_matched
        )

    def values(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, (self._ideal + self._usual * point).tolist(), strict=True))

    def keys(self, channel: object) -> list[object]:
        """Equal for the unknowns that channels share: those of the objective and of the slide."""
        names = ("na", "immersion_index", "sample_index", "depth_um", "direction")
        slide = tuple(getattr(self.stated, name) for name in names)
        pairs = zip(self.names, self.is_aberration, strict=True)
        return [(name, slide if is_shared else channel) for name, is_shared in pairs]

    def in_other_media(self, point: Array, thickness: float) -> list[Array]:
        """Points with about the same aberration, in the usual media and with the whole aperture."""
        if not {"mismatch", "path"} <= set(self.names):
            return []
        others, values = [], self.values(point)
        for mismatch in np.subtract(_USUAL_MEDIA, self.stated.immersion_index).tolist():
            shallowest = (
                abs(mismatch) * thickness / 2
            )  # the path when the stack begins at the glass
            if abs(mismatch) > _LEAST_MISMATCH and abs(values["path"]) > _HINT * shallowest:
                path = math.copysign(
                    max(abs(values["path"]), _CLEARANCE * shallowest), values["path"]
                )
                other = values | {"mismatch": mismatch, "path": path, "aperture_used": 1.0}
                others.append(([other[name] for name in self.names] - self._ideal) / self._usual)
        return others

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
        if "aperture_used" in values:  # of the rays that leave the medium, so that it always counts
            index = changes.get("sample_index", stated.sample_index) or stated.na
            changes["aperture_used"] *= min(index / stated.na, 1)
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
            is_unsure |= point[at] >= self.high[at] > 0 or model.depth_um == _DEEPEST_UM
            if is_unsure or (model.depth_um or 0) < _SHALLOWEST * thickness:
                model = _without_medium(model)
        if "spherical" in self.names:
            waves = pupil_of(model).wavefront_error
            model = model.replace(aberrations={}) if waves < _SCATTER else model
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


def is_medium_unknown(stated: OpticalModel, fitted: OpticalModel) -> bool:
    """Whether a fit left the index or the depth untold, or ran into a bound with either."""
    index = fitted.sample_index or fitted.immersion_index
    is_untold = (
        index == fitted.immersion_index or not _INDICES[0] + 1e-6 < index < _INDICES[1] - 1e-6
    )
    is_at_bound = stated.depth_um is None and fitted.depth_um == _DEEPEST_UM
    return is_at_bound or (stated.sample_index is None and is_untold)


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
