"""`sparse-deconv localize`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_sparse_deconv.calibration.settings import CameraSettings
from napari_sparse_deconv.cli.console import console, progress_bar, show_share
from napari_sparse_deconv.cli.options import (
    AxesOption,
    ChannelOption,
    MicroscopeOption,
    OverwriteOption,
    SceneOption,
    SpacingOption,
    options_from,
    parse_spacing,
)
from napari_sparse_deconv.export.microscope import findings
from napari_sparse_deconv.io.csv_file import write_csv
from napari_sparse_deconv.io.outputs import check_outputs
from napari_sparse_deconv.io.psf_file import read_psf
from napari_sparse_deconv.io.read import read_image


@options_from(CameraSettings)
def localize(
    image: Annotated[Path, typer.Argument(help="An image of point sources.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The table to write (.csv).")],
    psf: Annotated[
        Path | None,
        typer.Option(
            help="A PSF file, or a picture of the PSF. The default is the image's optics."
        ),
    ] = None,
    microscope: MicroscopeOption = None,
    spacing: SpacingOption = None,
    axes: AxesOption = None,
    channel: ChannelOption = None,
    scene: SceneOption = None,
    overwrite: OverwriteOption = False,
    **camera: Any,
) -> None:
    """Find point sources, and list their positions (µm) and intensities with standard errors."""
    from napari_sparse_deconv.localization.localize import localization_steps, sources_job

    check_outputs([output], [image, psf], overwrite)
    stack = read_image(image, axes=axes, scene=scene)
    channels = None if channel is None else [channel]
    job = sources_job(
        stack,
        psf and read_psf(psf),
        channels,
        spacing=parse_spacing(spacing),
        microscope=microscope,
        **camera,
    )
    with progress_bar() as bar:
        task = bar.add_task(image.name, total=1)
        try:
            for search in localization_steps(job):
                sources = search.sources
                doing = search.activity or f"{len(sources)} sources"
                show_share(bar, task, search.fraction, f"{image.name}: {doing}")
        finally:
            bar.remove_task(task)
    write_csv(output, list(sources.columns()), sources.rows(), overwrite=overwrite)
    for entry in sources.recipe.channels:
        for sentence in findings(entry, job.image.volume_shape[0] > 1):
            console.print(sentence)
    console.print(f"Wrote {len(sources)} sources to {output}")
