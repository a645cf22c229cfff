"""The note in each file that we write: the recipe, and what the format has no field for."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.image.doubts import Doubt, warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import DECONVOLVED, Image
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.limits import MOST_SETTINGS_BYTES
from napari_sparse_deconv.io.metadata.axis_order import refolded
from napari_sparse_deconv.io.metadata.sixteen_bits import scaling_in_words, scaling_of

NOTE_KEY = "napari-sparse-deconv"
Note = dict[str, Any]


def note_for(image: Image, recipe: Recipe | None) -> Note:
    note = {
        "version": 1,
        "axes": image.axes,
        "shape": [int(size) for size in image.shape],
        "spacing": dict(image.spacing),
        "channel_names": list(image.channel_names),
        "colours": list(image.colours),
        "stage_positions": [{a: float(at) for a, at in p.items()} for p in image.stage_positions],
        "sixteen_bits": scaling_of(image),
        "optics": image.optics.model_dump(mode="json", exclude_defaults=True),
        "processing": list(image.processing),
        "doubts": noted_doubts(image.doubts),
        "recipe": recipe and recipe.model_dump(mode="json"),
    }
    if len(json.dumps(note)) > MOST_SETTINGS_BYTES:
        raise InputError(
            f"The recipe is over the limit of {MOST_SETTINGS_BYTES:,} bytes. Crop the PSF.", "psf"
        )
    return note


def parse_note(text: Any) -> Note:
    """Empty if there is none, or if it is damaged: the format's own fields still serve."""
    try:
        note = json.loads(text) if isinstance(text, str) else text
    except (RecursionError, ValueError):
        return {}
    return note if isinstance(note, dict) else {}


def as_noted(image: Image, note: Note, sides: Mapping[str, float]) -> Image:
    """The image as it was when written, unless another program has since reshaped it.

    `sides` is the voxel size that the format states, along axes of length 1 too.
    """
    try:
        image = replace(image, processing=_processing(image, note), doubts=doubts_in(note))
        if note["version"] != 1 or (data := refolded(image, note["axes"], note["shape"])) is None:
            return image
        known = {name: note["optics"][name] for name in Optics.model_fields & note["optics"].keys()}
        names = tuple(map(str, note["channel_names"]))
        # Formats round the voxel size, but one that has been corrected since must stay corrected.
        spacing = {
            axis: exact if math.isclose(exact, side, rel_tol=1e-6) else side
            for axis, side in sides.items()
            for exact in [note["spacing"].get(axis, side)]
        }
        return replace(
            image,
            data=data,
            axes=note["axes"],
            spacing=spacing,
            optics=Optics(**known),
            channel_names=names,
            colours=tuple(map(str, note.get("colours", ()))),
            stage_positions=note.get("stage_positions") or image.stage_positions,
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        return image


def warn_if_scaled(note: Note, name: str) -> None:
    with suppress(KeyError, TypeError, ValueError):
        scale, offset = (float(note["sixteen_bits"][key]) for key in ("scale", "offset"))
        if (scale, offset) != (1, 0):
            words = scaling_in_words(scale, offset)
            warn(f"{name} was scaled to 16 bits. {words} to compare it with others.", "scaled")


def noted_doubts(doubts: Sequence[Doubt]) -> list[dict[str, str]]:
    return [{"kind": getattr(doubt, "kind", ""), "message": str(doubt)} for doubt in doubts]


def doubts_in(note: Note) -> tuple[Doubt, ...]:
    """The doubts of the run that made the file."""
    try:
        return tuple(Doubt(str(d["message"]), str(d["kind"])) for d in note.get("doubts", ()))
    except (KeyError, TypeError):
        return ()


def _processing(image: Image, note: Note) -> tuple[str, ...]:
    ours = [DECONVOLVED] if note.get("recipe") else []
    return tuple(dict.fromkeys([*image.processing, *map(str, note.get("processing", ())), *ours]))
