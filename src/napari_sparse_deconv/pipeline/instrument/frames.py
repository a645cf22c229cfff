"""The dark frames and flat fields that a recipe names: files, or arrays that were given."""

import hashlib
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.detector.pixels import Frames, Pixels
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image, Shape
from napari_sparse_deconv.io.frames import TITLES, frames_in
from napari_sparse_deconv.io.microscopes import microscope_in, saved_frames

ARRAY = "array:"  # followed by its digest. A recipe is too small to hold the array itself
_MOST_ARRAYS = 8
_arrays: dict[str, list[Frames]] = {}


def name_of(frames: Any, field: str) -> Any:
    """What stands in a recipe for a path, an `Image` or an array, or for a list of them."""
    if isinstance(frames, list):
        return [each if each is None else name_of(each, field) for each in frames]
    if isinstance(frames, str | PathLike):
        return str(frames)
    channels = frames_in(frames, field)
    held = (part.tobytes() for each in channels for part in (each.mean, each.variance))
    name = ARRAY + hashlib.sha256(b"".join(held)).hexdigest()[:16]
    _arrays.pop(name, None)
    _arrays[name] = channels
    if len(_arrays) > _MOST_ARRAYS:
        del _arrays[next(iter(_arrays))]
    return name


def with_frames_checked(entry: ChannelRecipe, image: Image, channel: int) -> ChannelRecipe:
    """With whole paths, and with what tells whether the files are still the same."""
    names = {field: name for field in TITLES if (name := getattr(entry, field))}
    for field, name in names.items():
        names[field] = name if name.startswith(ARRAY) else str(Path(name).expanduser().absolute())
        channels = frames_named(names[field], field)
        if len(channels) not in (1, image.channel_count):
            raise InputError(
                f"The {TITLES[field]} has {len(channels)} channels, but the image has "
                f"{image.channel_count}. Give one for all, or one for each.",
                field,
            )
        if (shape := channels[0].mean.shape) != image.volume_shape[1:]:
            raise InputError(
                f"The {TITLES[field]} has {_in_words(shape)} pixels, but the image has "
                f"{_in_words(image.volume_shape[1:])}. Take it with the same region and binning.",
                field,
            )
    if not names:
        return entry
    stamp = hashlib.sha256(repr([_stamp(name) for name in names.values()]).encode()).hexdigest()
    return entry.replace(**names, frames=(channel, stamp[:16]))


def pixels_of(settings: ChannelRecipe, height: int) -> Pixels:
    """All that is known of how a channel's pixels differ."""
    pixels = _given_pixels(settings.dark, settings.flat, settings.frames or (0, ""))
    columns = np.array(settings.column_offsets)
    return pixels.with_columns(columns, height) if columns.size else pixels


@lru_cache(4)
def _given_pixels(dark: str | None, flat: str | None, state: tuple[int, str]) -> Pixels:
    def own(name: str | None, field: str) -> Frames | None:
        channels = frames_named(name, field) if name else [None]
        return channels[state[0] if len(channels) > 1 else 0]

    return Pixels.of(own(dark, "dark"), own(flat, "flat"))


def frames_named(name: str, field: str) -> list[Frames]:
    if not name.startswith(ARRAY):
        return _read(name, field, _stamp(name))
    if name not in _arrays:
        raise InputError(
            f"The recipe was made with a {TITLES[field]} that was given as an array, and does not "
            "hold it. Give it again.",
            field,
        )
    return _arrays[name]


def _stamp(name: str) -> object:
    try:
        return (found := Path(microscope_in(name) or name).stat()).st_size, found.st_mtime_ns
    except (OSError, ValueError):
        return name


@lru_cache(2)
def _read(name: str, field: str, stamp: object) -> list[Frames]:
    return saved_frames(name, field) if microscope_in(name) else frames_in(name, field)


def _in_words(shape: Shape) -> str:
    return " x ".join(map(str, shape))
