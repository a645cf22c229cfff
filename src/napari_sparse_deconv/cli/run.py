"""`sparse-deconv run`."""

import os
from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from napari_sparse_deconv.batch.channel_values import with_channel_values
from napari_sparse_deconv.batch.files import list_items
from napari_sparse_deconv.batch.listing import Listed, listed
from napari_sparse_deconv.batch.overview import PAGE
from napari_sparse_deconv.batch.request import FileOutcome, Item, Request, restore_file
from napari_sparse_deconv.batch.run import Event, run_batch, tally
from napari_sparse_deconv.cli.console import console, show_doubt, to_end, with_progress
from napari_sparse_deconv.cli.options import (
    FOR_EACH_CHANNEL,
    AxesOption,
    ChannelOption,
    MicroscopeOption,
    OverwriteOption,
    SceneOption,
    SpacingOption,
    names_in,
    options_from,
    parse_spacing,
)
from napari_sparse_deconv.estimators.method import Method
from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.estimators.table import METHODS, as_method
from napari_sparse_deconv.export.script import flag
from napari_sparse_deconv.export.text import summarise
from napari_sparse_deconv.image.doubts import capture_warnings, warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.atomic import is_zarr_folder
from napari_sparse_deconv.io.microscopes import microscopes_for, read_microscope, seen_through
from napari_sparse_deconv.io.psf_file import read_psf
from napari_sparse_deconv.io.read import is_image_path
from napari_sparse_deconv.io.recipe_file import read_recipe
from napari_sparse_deconv.io.write import DTYPES, ENDINGS, check_dtype
from napari_sparse_deconv.pipeline.job import Job, make_job
from napari_sparse_deconv.pipeline.tiles.memory import parse_memory
from napari_sparse_deconv.psf.kernel import KINDS, model_for, optical_settings
from napari_sparse_deconv.psf.model import PsfModel
from napari_sparse_deconv.psf.table import PSF_MODELS, as_psf_model

Awaited = TypeVar("Awaited")

_EACH_CHANNEL = ("sharpness", "background")


@options_from(*PSF_MODELS.values(), ChannelRecipe, *METHODS.values(), each_channel=_EACH_CHANNEL)
def run(
    images: Annotated[list[Path], typer.Argument(help="Images, or folders of them.")],
    output: Annotated[
        str,  # a Path would drop the slash that marks a folder
        typer.Option(
            "--output",
            "-o",
            metavar="<path>",
            help="The file to write (.ome.tif, .tif or .ome.zarr), or a folder for a batch.",
        ),
    ],
    psf: Annotated[Path | None, typer.Option(help="A PSF file, or a picture of the PSF.")] = None,
    psf_model: Annotated[
        str | None, typer.Option(help=f"{', '.join(KINDS)}, born-wolf, gibson-lanni or gaussian.")
    ] = None,
    method: Annotated[
        str | None, typer.Option(help=f"{', '.join(METHODS)}. The default is auto.")
    ] = None,
    recipe: Annotated[
        Path | None,
        typer.Option(help="A saved recipe, or an earlier result. Other options override it."),
    ] = None,
    microscope: MicroscopeOption = None,
    spacing: SpacingOption = None,
    axes: AxesOption = None,
    channel: ChannelOption = None,
    scene: SceneOption = None,
    uncertainty: Annotated[
        bool, typer.Option("--uncertainty", help="Also write maps of the uncertainty.")
    ] = False,
    memory: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE",
            help="The most that the process may hold, such as 2GB. What needs more is tiled. "
            "The default is a share of what is free.",
        ),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Work on this dask scheduler's cluster.")
    ] = None,
    file_format: Annotated[
        str | None,
        typer.Option(
            "--format", metavar="|".join(ENDINGS), help="Of a batch. The default is ome-tiff."
        ),
    ] = None,
    dtype: Annotated[
        str | None,
        typer.Option(
            metavar="|".join(DTYPES), help="uint16 halves the size, on one scale that is recorded."
        ),
    ] = None,
    together: Annotated[
        bool,
        typer.Option(
            "--together",
            help="Give a batch's files one PSF, gain, strength and scale, so that they compare.",
        ),
    ] = False,
    subfolders: Annotated[
        bool, typer.Option("--subfolders", help="Also restore the images in subfolders.")
    ] = False,
    only_list: Annotated[
        bool, typer.Option("--list", help="Only show the optics that each file would get.")
    ] = False,
    overwrite: OverwriteOption = False,
    **settings: Any,
) -> None:
    """Restore images. Optics and voxel size come from each file unless they are given.

    If a run is cut short, the same command goes on from where it was.
    """

    lists = {name: settings[name] for name in _EACH_CHANNEL if isinstance(settings[name], list)}
    settings |= dict.fromkeys(lists)

    def given(names: set[str]) -> dict[str, Any]:
        return {name: settings[name] for name in sorted(names) if settings[name] is not None}

    optics = given(names_in(PSF_MODELS.values()))
    if psf and (optics or psf_model):
        other = flag(min(optics, default="psf_model"))
        raise InputError(f"Give either --psf or {other}, not both.", "psf")
    saved = read_recipe(recipe) if recipe else Recipe()
    entries = tuple(
        entry.replace(
            method=_method(entry.method, method, given(names_in(METHODS.values()))),
            **given(names_in([ChannelRecipe])),
        )
        for entry in saved.channels
    )
    chosen, sides, budget = (
        with_channel_values(saved.replace(channels=entries), lists),
        parse_spacing(spacing),
        parse_memory(memory),
    )
    measured = read_psf(psf) if psf else None

    saved_microscope = read_microscope(microscope) if microscope else None
    offered: set[str] = set()

    def job_for(image: Image) -> Job:
        if not (saved_microscope or psf or recipe):
            for name in {each.name for each in microscopes_for(image)} - offered:
                offered.add(name)
                console.print(
                    f"{image.file_name} matches a saved microscope: --microscope {name!r}"
                )
        described = image
        if saved_microscope and (optics or psf_model):  # options override the microscope
            with capture_warnings():
                described = seen_through(saved_microscope, image)[0]
        return make_job(
            image,
            measured or _models(described, psf_model, optics, chosen),
            spacing=sides,
            channel=channel,
            recipe=chosen,
            memory=budget,
            scheduler=scheduler,
            microscope=microscope,
        )

    check_dtype(dtype)
    frames = (Path(name) for entry in entries for name in (entry.dark, entry.flat) if name)
    inputs = tuple(path for path in (psf, recipe, *frames) if path)
    request = Request(
        job_for, axes, channel, overwrite, uncertainty=uncertainty, inputs=inputs, dtype=dtype
    )
    ending = _ending(file_format)
    if _is_batch(images, output, file_format):
        items = list_items(images, Path(output), ending, scene, inputs, subfolders)
    elif together or subfolders:
        raise InputError(f"--together and --subfolders need a folder as the output, not {output}.")
    else:
        items, one = [], Item(images[0], Path(output), scene)
    if only_list:
        faults = [_show_listing(listed(item, request)) for item in items or [one]]
        raise typer.Exit(2 if any(faults) else 0)
    if items:
        _run_many(items, replace(request, together=together), Path(output))
    else:
        _run_one(one, replace(request, redo=overwrite))


def _ending(file_format: str | None) -> str:
    if file_format is not None and file_format not in ENDINGS:
        raise InputError(f"Unknown format {file_format!r}. Use one of: {', '.join(ENDINGS)}.")
    return ENDINGS[file_format or "ome-tiff"]


def _is_batch(images: list[Path], name: str, file_format: str | None) -> bool:
    """The output decides: a folder of planes is one image if it is restored into a file."""
    if not is_image_path(output := Path(name)):
        is_folder = output.is_dir() or not output.suffix or name.endswith(("/", os.sep))
        are_many = len(images) > 1 or (images[0].is_dir() and not is_zarr_folder(images[0]))
        return is_folder or are_many or file_format is not None
    if len(images) > 1:
        raise InputError(f"{len(images)} images need a folder as the output, not {output}.")
    if file_format is not None:
        raise InputError(f"--format is for a batch. The name {output} gives its own format.")
    return False


def _run_one(item: Item, request: Request) -> None:
    written = to_end(with_progress(restore_file(item, request), item.label))
    if not written.paths:
        console.print(f"Skipped: {item.output} exists, from this input and with this recipe.")
        for doubt in written.doubts:
            show_doubt(doubt)
        return
    console.print(summarise(written.recipe))
    if written.tiles > 1:
        console.print(f"To fit into memory, each volume was restored in {written.tiles} tiles.")
    for path in written.paths:
        console.print(f"Wrote {path}")


def _show_listing(listing: Listed) -> bool:
    """Whether it has a fault."""
    words = f"cannot be restored. {listing.fault}" if listing.fault else listing.optics
    console.print(f"{listing.item.label}: {words}", style="red" if listing.fault else None)
    for doubt in listing.doubts:
        show_doubt(f"{listing.item.label}: {doubt}")
    return bool(listing.fault)


def _run_many(items: list[Item], request: Request, folder: Path) -> None:
    events, outcomes, listings = run_batch(items, request, folder), [], []
    for event in islice(events, len(items)):
        assert isinstance(event, Listed)
        _show_listing(event)
        listings.append(event)
    if request.together:
        to_end(with_progress(_up_to(Item, events), "All files"))
    for number, listing in enumerate(listings, 1):
        name = f"{number}/{len(items)} {listing.item.label}"
        outcomes.append(to_end(with_progress(_up_to(FileOutcome, events), name)))
        for doubt in outcomes[-1].doubts:
            if doubt not in listing.doubts:
                show_doubt(f"{listing.item.label}: {doubt}")
    to_end(with_progress(events, "Overview"))
    for outcome in outcomes:
        line = f"{outcome.status:8}  {outcome.item.label}: {outcome.detail}"
        console.print(line, style="red" if outcome.status == "failed" else None)
    console.print(f"{tally(outcomes)}. See {folder / PAGE}")
    if any(outcome.status == "failed" for outcome in outcomes):
        raise typer.Exit(2)


def _up_to(kind: type[Awaited], events: Iterator[Event]) -> Generator[Event, None, Awaited]:
    while not isinstance(event := next(events), kind):
        yield event
    return event


def _method(saved: Method, name: str | None, given: dict[str, Any]) -> Method:
    """The recipe's method with the options applied, unless they name another."""
    if name in (None, saved.name):
        return saved.replace(**given)
    return as_method({"name": name, **given})


def _models(
    image: Image, name: str | None, given: dict[str, Any], recipe: Recipe
) -> list[PsfModel | None] | None:
    """A model for each channel, from the options, then the recipe, then the file."""
    if name is None and not given:
        return None
    models: list[PsfModel | None] = []
    for channel in range(image.channel_count):
        saved = recipe.for_channel(channel, image.channel_count).psf
        if image.channel_count > 1 and image.optics.of_channel(channel).modality == "transmitted":
            models.append(None)  # it is passed on
            continue
        model = name or _model_taking(set(given), saved, image.optics.of_channel(channel))
        fields = PSF_MODELS[model].model_fields if model in PSF_MODELS else {}
        known = optical_settings(image.optics, channel) | dict(saved or {})
        if name is None and saved is None:
            known["assumed"] = image.optics.of_channel(channel).modality not in KINDS
        values = {key: value for key, value in known.items() if key in fields}
        models.append(as_psf_model(values | _of_channel(given, image, channel) | {"model": model}))
    for key, word in FOR_EACH_CHANNEL.items():
        stated = [optical_settings(image.optics, n).get(key) for n in range(image.channel_count)]
        if isinstance(given.get(key), float) and len(set(stated) - {None}) > 1:
            listed = ", ".join(f"{value:.0f}" for value in stated if value)
            warn(
                f"{flag(key)} {given[key]:g} replaces the {word} of every channel, which the file "
                f"gives as {listed} nm. To give one for each channel, part them with commas.",
                "wavelength",
            )
    return models


def _of_channel(given: dict[str, Any], image: Image, channel: int) -> dict[str, Any]:
    lists = {key: values for key, values in given.items() if isinstance(values, list)}
    for key, values in lists.items():
        if len(values) != image.channel_count:
            raise InputError(
                f"{flag(key)} has {len(values)} values for {image.channel_count} channels. "
                "Give one for all, or one for each.",
                key,
            )
    return given | {key: values[channel] for key, values in lists.items()}


def _model_taking(names: set[str], saved: PsfModel | None, optics: Optics) -> str:
    """The recipe's model or the microscope's, unless only another has these settings."""
    preferred = [type(saved)] if saved else []
    for model in (*preferred, model_for(optics), *PSF_MODELS.values()):
        if names <= model.model_fields.keys():
            return model.model_fields["model"].default
    raise InputError(
        f"No PSF model takes all of {', '.join(map(flag, sorted(names)))}. "
        "Give the options of one model.",
        "psf",
    )
