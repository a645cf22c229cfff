"""One region restored with several settings, to choose among by eye."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.estimators.stopping import Discrepancy
from napari_sparse_deconv.estimators.table import METHODS, as_method
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array, Index
from napari_sparse_deconv.live.preview import Preview
from napari_sparse_deconv.pipeline.results import Step

_SHARPNESSES = (-2.0, -1.0, 0.0, 1.0, 2.0)
_STRENGTH_FACTORS = (10, 3, 1, 1 / 3, 1 / 10)
_ITERATIONS = (5, 10, 20, 40, 80)


@dataclass(frozen=True)
class Variant:
    label: str
    entry: ChannelRecipe


@dataclass(frozen=True)
class Sweep:
    """The candidates that are done, their patches along a first axis, and what is going on."""

    candidates: tuple[Variant, ...]
    patches: Array | None
    activity: str
    fraction: float | None = None


def sweep(
    preview: Preview, entry: ChannelRecipe, region: Index, *, methods: bool
) -> Generator[Sweep, None, None]:
    """Try the methods for this kind of specimen, or else this one from smooth to sharp."""
    done: tuple[Variant, ...] = ()
    patches = None
    for step in () if methods else preview.pinned(entry, region):
        yield Sweep(done, patches, step.activity, step.fraction)
    candidates = _methods(entry) if methods else _strengths(preview, entry, region)
    for number, candidate in enumerate(candidates, 1):
        activity = f"Trying {number} of {len(candidates)}: {candidate.label}"
        try:
            share = 0.0
            for glimpse in preview.afresh(candidate.entry, region):
                if isinstance(glimpse, Step):
                    patch, share = glimpse.patch[np.newaxis], glimpse.fraction()
                yield Sweep(done, patches, activity, (number - 1 + share) / len(candidates))
        except InputError as error:
            if not done:
                raise
            warn(f"{candidate.label} is left out. {error}", "method-refused")
            continue
        done += (candidate,)
        patches = patch if patches is None else np.concatenate([patches, patch])
    yield Sweep(done, patches, "")


def _methods(entry: ChannelRecipe) -> list[Variant]:
    own = entry.method
    others = (
        as_method(n) for n, m in METHODS.items() if m.specimen == own.specimen and n != own.name
    )
    entries = (entry, *(entry.replace(method=method, iterations=None) for method in others))
    return [Variant(each.method.title, each) for each in entries]


def _strengths(preview: Preview, entry: ChannelRecipe, region: Index) -> list[Variant]:
    if "sharpness" in (fields := dict(entry.method)) and fields.get("prior") != "none":
        methods = (entry.method.replace(sharpness=value) for value in _SHARPNESSES)
        return [
            Variant(f"sharpness {dict(m)['sharpness']:g}", entry.replace(method=m)) for m in methods
        ]
    pinned = preview.known(entry.method)
    if pinned is not None and (chosen := getattr(pinned, "strength", None)):
        strengths = (float(f"{chosen * factor:.2g}") for factor in _STRENGTH_FACTORS)
        return [
            Variant(f"strength {value:g}", entry.replace(method=pinned.replace(strength=value)))
            for value in strengths
        ]
    if isinstance(entry.method.stopping_rule(), Discrepancy):
        return [Variant(f"{n} iterations", entry.replace(iterations=n)) for n in _ITERATIONS]
    raise InputError(f"{entry.method.title} has no strength to sweep. Sweep the methods instead.")
