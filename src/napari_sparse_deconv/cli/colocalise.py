"""`sparse-deconv colocalise`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from napari_sparse_deconv.batch.channel_values import parse_values
from napari_sparse_deconv.cli.console import console, progress_bar, show_share
from napari_sparse_deconv.cli.options import (
    AxesOption,
    MicroscopeOption,
    OverwriteOption,
    SceneOption,
    SpacingOption,
    parse_spacing,
)
from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.io.csv_file import write_csv
from napari_sparse_deconv.io.outputs import check_outputs
from napari_sparse_deconv.io.psf_file import read_psf
from napari_sparse_deconv.io.read import read_image
from napari_sparse_deconv.io.recipe_file import read_recipe
from napari_sparse_deconv.pipeline.job import make_job
from napari_sparse_deconv.posterior.auto import AutoPosterior
from napari_sparse_deconv.posterior.regions import checked_labels
from napari_sparse_deconv.uncertainty.colocalisation import (
    colocalisation_in_words,
    colocalisation_table,
)
from napari_sparse_deconv.uncertainty.sampling import sample

_LEVEL = 0.95
_MOST_SHOWN = 4  # rows


def colocalise(
    image: Annotated[Path, typer.Argument(help="An image with two or more channels.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The table to write (.csv).")],
    channels: Annotated[
        tuple[int, int], typer.Option(metavar="A B", help="The two channels, counted from 0.")
    ] = (0, 1),
    labels: Annotated[
        Path | None, typer.Option(help="An image whose whole numbers mark regions, such as cells.")
    ] = None,
    thresholds: Annotated[
        str | None, typer.Option(metavar="A/B", help="For Manders' coefficients, in counts.")
    ] = None,
    psf: Annotated[Path | None, typer.Option(help="A PSF file, or a picture of the PSF.")] = None,
    microscope: MicroscopeOption = None,
    recipe: Annotated[Path | None, typer.Option(help="A recipe, or an earlier result.")] = None,
    samples: Annotated[int, typer.Option(help="How many to draw.")] = AutoPosterior().samples,
    spacing: SpacingOption = None,
    axes: AxesOption = None,
    scene: SceneOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Measure Pearson's and Manders' coefficients, with 95% intervals and beside chance."""
    check_outputs([output], [image, labels, psf, recipe], overwrite)
    stack, saved = (
        read_image(image, axes=axes, scene=scene),
        read_recipe(recipe) if recipe else Recipe(),
    )
    limits = None if thresholds is None else parse_values(thresholds, "thresholds", "--thresholds")
    if limits is not None and (len(limits) != 2 or None in limits):
        raise InputError("Give --thresholds for both channels, such as 40/25.", "thresholds")
    for channel in channels:
        stack.channel(channel)  # refuses one that is not there
    if channels[0] == channels[1]:
        raise InputError("Give two different --channels.", "channel")
    regions = checked_labels(np.asarray(read_image(labels).data), stack) if labels else None
    count = stack.channel_count
    entries = (saved.for_channel(n, count).replace(restore=n in channels) for n in range(count))
    job = make_job(
        stack,
        psf and read_psf(psf),
        spacing=parse_spacing(spacing),
        microscope=microscope,
        recipe=saved.replace(channels=tuple(entries)),
    )
    with progress_bar() as bar:
        task = bar.add_task(image.name, total=1)
        try:
            for state in sample(job, AutoPosterior(samples=samples), seed=0):
                show_share(bar, task, state.fraction, f"{image.name}: {state.activity}")
        finally:
            bar.remove_task(task)
    assert state.posterior is not None
    rows = state.posterior.colocalisation(*channels, regions, _LEVEL, limits)  # type: ignore[arg-type]
    write_csv(output, *colocalisation_table(rows, _LEVEL), overwrite=overwrite)
    for row in rows[:_MOST_SHOWN]:
        console.print(colocalisation_in_words(row, _LEVEL))
    console.print(f"Wrote {output}")
