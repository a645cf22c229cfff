"""The PSF file: one model for all channels, or one for each."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator, model_validator

from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.image.doubts import capture_warnings, warn
from napari_sparse_deconv.image.errors import InputError, check_kind
from napari_sparse_deconv.image.image import Image, checked_spacing
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.image.settings import Settings
from napari_sparse_deconv.image.version import __version__
from napari_sparse_deconv.io.atomic import as_path
from napari_sparse_deconv.io.frames import StoredFrames
from napari_sparse_deconv.io.json_file import is_json, read_json, settings_from, write_json
from napari_sparse_deconv.io.read import is_image_path, read_image, read_note
from napari_sparse_deconv.io.scene import MOST_LIKELY_CHANNELS
from napari_sparse_deconv.psf.measured import Measured
from napari_sparse_deconv.psf.model import PsfModel
from napari_sparse_deconv.psf.table import AnyPsf, from_version_1


class PsfFile(Settings):
    """With a `name` it is a saved microscope, which may have optics and no PSF."""

    format: Literal["napari-sparse-deconv psf"] = "napari-sparse-deconv psf"
    version: Literal[1, 2, 3] = 3
    software: str = __version__
    name: str = Field(default="", max_length=200)
    optics: Optics = Optics()
    spacing: dict[str, float] = Field(default_factory=dict)
    channels: tuple[AnyPsf, ...] = ()
    dark: tuple[StoredFrames, ...] = ()
    flat: tuple[StoredFrames, ...] = ()

    @field_validator("spacing")
    @classmethod
    def _check_spacing(cls, spacing: dict[str, float]) -> dict[str, float]:
        return checked_spacing(spacing)

    @model_validator(mode="before")
    @classmethod
    def _migrate(cls, values: dict[str, Any]) -> dict[str, Any]:
        if values.get("version") == 1 and isinstance(channels := values.get("channels"), list):
            return values | {"channels": list(map(from_version_1, channels))}
        return values


def read_psf(path: str | PathLike[str]) -> PsfModel | list[PsfModel]:
    """Open a PSF file, or a picture of a PSF. Several channels give a list, with one for each.

    Returns
    -------
    PsfModel | list[PsfModel]
        What `deconvolve` and `localize` take as their `psf`.

    Examples
    --------
    >>> result = nsd.deconvolve(cell, nsd.read_psf("psf.json"))
    """
    path = as_path(path, "psf")
    models = _from_json(path) if is_json(path) else _from_picture(path)
    return models if len(models) > 1 else models[0]


def write_psf(
    path: str | PathLike[str], psf: PsfModel | Sequence[PsfModel], *, overwrite: bool = False
) -> None:
    """Save a model, or a list with one for each channel, as JSON.

    Examples
    --------
    >>> nsd.write_psf("gaussian.json", nsd.Gaussian(sigma_xy_um=0.1))
    >>> nsd.read_psf("gaussian.json").sigma_xy_um
    0.1
    """
    path = as_path(path, "output")
    if is_image_path(path):
        raise InputError(f"A PSF file is JSON, so name it {path.stem}.json.", "output")
    write_json(path, PsfFile(channels=checked_models(psf)), overwrite)


def checked_models(psf: PsfModel | Sequence[PsfModel]) -> tuple[PsfModel, ...]:
    models = tuple(psf) if isinstance(psf, Sequence) else (psf,)
    for model in models:
        check_kind(model, PsfModel, "psf", "Pass a model, or save a picture with write_image.")
    if not models:
        raise InputError("The list of PSFs is empty.", "psf")
    return models


def _from_json(path: Path) -> list[PsfModel]:
    values = read_json(path, "psf")
    if "model" in values and "format" not in values:  # one entry, typed or copied from a recipe
        values = {"channels": [values]}
    if not (stored := settings_from(PsfFile, values, path, "psf")).channels:
        remedy = " It is a microscope with only its optics, so give it as the microscope."
        raise InputError(f"{path} holds no PSF in its channels.{remedy * bool(stored.name)}", "psf")
    return list(stored.channels)


def _read_picture(path: Path) -> Image:
    """tifffile labels a stack's planes as channels unless it is told, and a PSF takes no `axes`."""
    with capture_warnings() as doubts:
        image = read_image(path)
    if image.axes == "CYX" and image.channel_count > MOST_LIKELY_CHANNELS:
        warn(
            f"The {image.channel_count} channels of {path.name} are taken as the PSF's planes.",
            "axes",
        )
        return read_image(path, axes="ZYX")
    for doubt in doubts:
        warn(doubt, doubt.kind)
    return image


def _from_result(recipe: Recipe, path: Path) -> list[PsfModel]:
    """A restored specimen is no PSF, but it holds the one that restored it."""
    if not (used := [entry.psf for entry in recipe.channels if entry.psf]):
        raise InputError(f"{path} is a result that holds no PSF.", "psf")
    warn(f"{path.name} is a restored image, so the PSF that it stores is used.", "psf-of-result")
    return [entry.psf or used[0] for entry in recipe.channels]  # such a channel is passed on


def _from_picture(path: Path) -> list[PsfModel]:
    try:
        image = _read_picture(path)
        if stored := read_note(path).get("recipe"):
            return _from_result(settings_from(Recipe, stored, path, "psf"), path)
    except InputError as error:
        raise InputError(str(error), "psf") from None
    try:
        return [Measured.from_image(image.channel(index)) for index in range(image.channel_count)]
    except InputError as error:
        raise InputError(f"{path}: {error}", "psf") from None
