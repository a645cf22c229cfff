"""The Python and the command line that do what a job does."""

import os
import re
import shlex
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse_deconv.estimators.recipe import REPORTS, ChannelRecipe
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import CHANNEL_AXES, Image, as_image
from napari_sparse_deconv.image.settings import Settings, settings_of
from napari_sparse_deconv.io.read import read_image, stem_of
from napari_sparse_deconv.io.recipe_file import write_recipe
from napari_sparse_deconv.io.write import write_image
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.psf.kernel import KINDS, optical_settings

_TYPED_MODELS = (*KINDS, "born-wolf", "gibson-lanni", "gaussian")


@dataclass(frozen=True)
class FileOrigin:
    """Where an image is on disk."""

    path: Path
    scene: int | None = None
    channel: int | None = None


@dataclass(frozen=True)
class Call:
    """A job as files and plain values. `entry` holds the settings unless a recipe file does."""

    origin: FileOrigin
    axes: str | None
    spacing: tuple[float, ...] | None
    entry: ChannelRecipe | None
    psf_path: Path | None
    recipe_path: Path | None

    @property
    def output(self) -> str:
        return f"{stem_of(self.origin.path)}_restored.ome.tif"

    def python(self) -> str:
        lines = ["import napari_sparse_deconv as nsd", ""]
        reading = _arguments(str(self.origin.path), scene=self.origin.scene)
        lines.append(f"image = nsd.read_image({', '.join(reading)})")
        keywords = _arguments(axes=self.axes, spacing=self.spacing, channel=self.origin.channel)
        arguments = ["image", *keywords]
        if self.entry is None:
            arguments.append(f"recipe=nsd.read_recipe({str(self.recipe_path)!r})")
        else:
            if self.psf_path is not None:
                lines.append(f"psf = nsd.read_psf({str(self.psf_path)!r})")
            elif (psf := self.entry.psf) is not None:
                lines.append(
                    f"psf = nsd.{type(psf).__name__}({', '.join(_arguments(**_set(psf)))})"
                )
            if self.psf_path or self.entry.psf:
                arguments.insert(1, "psf")
            method = self.entry.method
            named = {"name": method.name, **_set(method)} if _set(method) else method.name
            arguments += _arguments(
                method=None if method == ChannelRecipe().method else named, **_set(self.entry)
            )
        lines.append(f"result = nsd.deconvolve({', '.join(arguments)})")
        lines.append(f"nsd.write_image({self.output!r}, result.as_image(), result.recipe)")
        return "\n".join(lines) + "\n"

    def command_line(self, *, windows: bool = os.name == "nt") -> str:
        options: dict[str, Any] = {
            "scene": self.origin.scene,
            "axes": self.axes,
            "spacing": self.spacing and ",".join(map(str, self.spacing)),
            "channel": self.origin.channel,
            "recipe": self.recipe_path,
            "psf": self.psf_path,
        }
        if (entry := self.entry) is not None:
            if entry.psf is not None:
                # All its values, since the file's optics would fill in any that are left out.
                options |= {"psf_model": entry.psf.model, **_set(entry.psf, defaults=True)}
            if entry.method != ChannelRecipe().method:
                options |= {"method": entry.method.name, **_set(entry.method)}
            options |= _set(entry)
        words = ["sparse-deconv", "run", str(self.origin.path), "-o", self.output]
        for name, value in options.items():
            if isinstance(value, bool):
                words.append(flag(name if value else f"no_{name}"))
            elif value is not None:
                words += [flag(name), str(value)]
        return " ".join(map(_quoted_for_windows, words)) if windows else shlex.join(words)


def call_for(job: Job, origin: FileOrigin | None, psf_path: Path | None = None) -> Call:
    """How to repeat a job. What is on no disk and cannot be typed is saved, and the user told."""
    folder: Path | None = None

    def spare(name: str, what: str) -> Path:
        nonlocal folder
        folder = folder or Path(tempfile.mkdtemp(prefix="sparse-deconv-"))
        warn(
            f"The {what} saved as {folder / name}. Move that file if you want to keep it.",
            "spare-file",
        )
        return folder / name

    opened = None if origin is None else _opened_as(job.image, origin)
    if origin is None or opened is None:
        origin, psf_path = (
            FileOrigin(spare("image.ome.tif", "image is in no file, so it was")),
            None,
        )
        write_image(origin.path, job.image)
        opened = None, read_image(origin.path)
    axes, stated = opened
    spacing = None if stated.spacing == job.image.spacing else _sides(job.image)
    entries = [
        entry.replace(psf=None) if psf_path or _is_stated(entry, stated, job) else entry
        for entry in job.recipe.channels
    ]
    if all(entry == entries[0] for entry in entries) and _can_be_typed(entries[0], stated):
        return Call(origin, axes, spacing, entries[0], psf_path, None)
    recipe_path = spare("recipe.json", "settings were")
    given = tuple(entry.replace(origins={}) for entry in job.recipe.channels)
    write_recipe(recipe_path, job.recipe.replace(channels=given))
    return Call(origin, axes, spacing, None, None, recipe_path)


_SHORT_FLAGS = {
    "wavelength_nm": "wavelength",
    "excitation_nm": "excitation",
    "immersion_index": "immersion",
}


def flag(name: str) -> str:
    """The option that sets a field."""
    return "--" + _SHORT_FLAGS.get(name, name).replace("_", "-")


def _quoted_for_windows(word: str) -> str:
    """Both cmd and PowerShell read much more than spaces as their own.

    Within quotes, PowerShell still runs what follows `$`, unless a backtick comes first.
    """
    is_plain = re.fullmatch(r"[\w.,:/\\+-]+", word)
    escaped = re.sub("([$`\u201c-\u201e])", r"`\1", word)
    return word if is_plain else '"' + re.sub(r"(\\+)$", r"\1\1", escaped) + '"'


def _opened_as(image: Image, origin: FileOrigin) -> tuple[str | None, Image] | None:
    """The axes to state and what the file then gives, or None unless that is still `image`."""
    try:
        whole = read_image(origin.path, scene=origin.scene)
        letters = iter(image.axes)
        dropped = "" if origin.channel is None else CHANNEL_AXES
        axes = "".join(a if a in dropped else next(letters, "") for a in whole.axes)
        stated = as_image(whole, axes=axes)
        stated = stated if origin.channel is None else stated.channel(origin.channel)
    except InputError:
        return None
    if (stated.shape, stated.axes) != (image.shape, image.axes):
        return None
    if _transmitted(stated) - _transmitted(image):  # the file would have it passed on
        return None
    # A layer in memory may have been edited. Of a lazy one, a plane is proof enough.
    where = () if isinstance(image.data, np.ndarray) else tuple(n // 2 for n in image.shape[:-2])
    if not np.array_equal(stated.data[where], image.data[where], equal_nan=True):
        return None
    return None if axes == whole.axes else axes, stated


def _transmitted(image: Image) -> set[int]:
    channels = range(image.channel_count)
    return {n for n in channels if image.optics.of_channel(n).modality == "transmitted"}


def _sides(image: Image) -> tuple[float, ...] | None:
    axes = "ZYX" if "Z" in image.spacing else "YX"
    return tuple(image.spacing[a] for a in axes) if image.spacing.keys() >= set(axes) else None


def _is_stated(entry: ChannelRecipe, stated: Image, job: Job) -> bool:
    return entry.origins.get("psf") == "file" and stated.optics == job.image.optics


def _can_be_typed(entry: ChannelRecipe, stated: Image) -> bool:
    method, psf = entry.method, entry.psf
    untyped = entry.replace(psf=None, method=method, origins={}, **REPORTS)
    if (
        type(method)(**_set(method)) != method
        or ChannelRecipe(method=method, **_set(entry)) != untyped
    ):
        return False
    if psf is None or psf.model not in _TYPED_MODELS or psf.calibration:
        return psf is None
    # No option can say "leave this out" where the file states it.
    left_out = {name for name, value in psf if value is None}
    stated_names = (optical_settings(stated.optics, n).keys() for n in range(stated.channel_count))
    return type(psf)(**_set(psf)) == psf and not any(left_out & names for names in stated_names)


def _set(settings: Settings, defaults: bool = False) -> dict[str, Any]:
    """The settings that a person can type, without those at their default."""
    return {
        setting.name: value
        for setting in settings_of(type(settings))
        if (value := getattr(settings, setting.name)) != setting.default or defaults
    }


def _arguments(*positional: Any, **keywords: Any) -> list[str]:
    named = (f"{name}={value!r}" for name, value in keywords.items() if value is not None)
    return [*map(repr, positional), *named]
