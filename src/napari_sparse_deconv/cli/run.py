"""`sparse-deconv run`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_sparse_deconv.cli.console import console, with_progress
from napari_sparse_deconv.cli.options import (
    AxesOption,
    ChannelOption,
    OverwriteOption,
    SpacingOption,
    flag,
    names_in,
    options_from,
    parse_spacing,
)
from napari_sparse_deconv.estimators.table import METHODS, as_method
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.io.atomic import check_target
from napari_sparse_deconv.io.read import read_image
from napari_sparse_deconv.io.recipe import ChannelRecipe
from napari_sparse_deconv.io.write import write_image
from napari_sparse_deconv.pipeline import run as running
from napari_sparse_deconv.pipeline.job import plan
from napari_sparse_deconv.pipeline.summary import summarise
from napari_sparse_deconv.psf.kernel import model_for, optical_settings
from napari_sparse_deconv.psf.table import PSF_MODELS, as_psf_model


@options_from(*PSF_MODELS.values(), ChannelRecipe, *METHODS.values())
def run(
    image: Annotated[Path, typer.Argument(help="The image to restore.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The OME-TIFF to write.")],
    psf: Annotated[Path | None, typer.Option(help="A picture of the PSF.")] = None,
    psf_model: Annotated[
        str | None, typer.Option(help="born-wolf, gibson-lanni, confocal or gaussian.")
    ] = None,
    method: Annotated[str, typer.Option(help=", ".join(METHODS))] = "auto",
    spacing: SpacingOption = None,
    axes: AxesOption = None,
    channel: ChannelOption = None,
    overwrite: OverwriteOption = False,
    **settings: Any,
) -> None:
    """Restore an image. Optics and voxel size come from its file unless they are given."""

    def given(names: set[str]) -> dict[str, Any]:
        return {name: settings[name] for name in names if settings[name] is not None}

    stack, optics = read_image(image), given(names_in(PSF_MODELS.values()))
    if output.exists() and any(output.samefile(path) for path in (image, psf) if path):
        raise InputError(f"{output} is an input, which is never overwritten.", "output")
    check_target(output, overwrite)
    if psf and optics:
        raise InputError(f"Give either --psf or {flag(min(optics))}, not both.", "psf")
    job = plan(
        stack,
        read_image(psf) if psf else _models(stack, psf_model, optics),
        spacing=parse_spacing(spacing),
        axes=axes,
        channel=channel,
        method=as_method({"name": method, **given(names_in(METHODS.values()))}),
        **given(names_in([ChannelRecipe])),
    )
    result = running.collect(
        job, with_progress(running.run(job), image.name, settings["iterations"])
    )
    write_image(output, result.as_image(), result.recipe, overwrite=overwrite)
    console.print(f"{summarise(result.recipe)}\nWrote {output}")


def _models(image: Image, name: str | None, given: dict[str, Any]) -> Any:
    """A model for each channel, from the options and then from the file."""
    if name is None and not given:
        return None
    name = name or model_for(image.optics).model_fields["model"].default
    fields = PSF_MODELS[name].model_fields if name in PSF_MODELS else {}
    return [
        as_psf_model(
            {
                key: value
                for key, value in optical_settings(image.optics, c).items()
                if key in fields
            }
            | given
            | {"model": name}
        )
        for c in range(image.channel_count)
    ]
