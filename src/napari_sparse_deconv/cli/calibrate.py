"""`sparse-deconv calibrate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_sparse_deconv.calibration.settings import CalibrationSettings
from napari_sparse_deconv.cli.console import console, progress_bar, show_doubt
from napari_sparse_deconv.cli.options import (
    AxesOption,
    ChannelOption,
    OverwriteOption,
    SceneOption,
    SpacingOption,
    options_from,
    parse_spacing,
)
from napari_sparse_deconv.image.doubts import doubts_to
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.io.csv_file import write_csv
from napari_sparse_deconv.io.microscopes import saved_microscopes, write_microscope
from napari_sparse_deconv.io.outputs import check_outputs
from napari_sparse_deconv.io.psf_file import write_psf
from napari_sparse_deconv.io.read import is_image_path, read_image
from napari_sparse_deconv.io.write import check_output, write_image


@options_from(CalibrationSettings)
def calibrate(
    beads: Annotated[list[Path], typer.Argument(help="One or more images of beads.")],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="The PSF file (.json), or a picture of it (.tif)."),
    ],
    report: Annotated[
        Path | None, typer.Option(help="Also write a web page of the plots and figures.")
    ] = None,
    export: Annotated[
        Path | None, typer.Option(help="Also write the PSF as a picture (.tif), for other tools.")
    ] = None,
    table: Annotated[
        Path | None, typer.Option(help="Also write each bead's position and FWHM (.csv).")
    ] = None,
    save_microscope: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Also save the optics, PSFs and shifts as a microscope."),
    ] = None,
    spacing: SpacingOption = None,
    axes: AxesOption = None,
    channel: ChannelOption = None,
    scene: SceneOption = None,
    overwrite: OverwriteOption = False,
    **settings: Any,
) -> None:
    """Find the beads in the images, and fit a PSF to them: one for each channel."""
    from napari_sparse_deconv.calibration.beads.preparing import bead_stacks
    from napari_sparse_deconv.calibration.channels import Picks, every_channel, progress_of
    from napari_sparse_deconv.calibration.quality.table import bead_table
    from napari_sparse_deconv.calibration.summary import summarise_calibration
    from napari_sparse_deconv.export.calibrated import calibrated_microscope

    chosen = CalibrationSettings(**{k: v for k, v in settings.items() if v is not None})
    pictures = [
        path for path in (output, export) if path and (path is export or is_image_path(path))
    ]
    check_outputs([output, report, export, table], beads, overwrite)
    for picture in pictures:
        check_output(picture, overwrite)
    taken = {each.name.casefold() for each in saved_microscopes().values()}
    if save_microscope and save_microscope.strip().casefold() in taken and not overwrite:
        raise InputError(
            f"The microscope {save_microscope!r} exists. Give --overwrite to replace it."
        )
    images = [read_image(path, axes=axes, scene=scene) for path in beads]
    channels = bead_stacks(images, parse_spacing(spacing), None, channel)
    doubts = []

    def doubt(message: str) -> None:
        doubts.append(message)
        show_doubt(message)

    with progress_bar() as bar, doubts_to(doubt):
        task = bar.add_task("", total=1)
        try:
            for latest in progress_of(channels, chosen, [Picks() for _ in channels]):
                bar.update(task, description=latest.activity, completed=latest.fraction)
        finally:
            bar.remove_task(task)
    for fit in (fits := latest.fits):
        console.print(f"Channel {fit.channel}: " * (len(channels) > 1) + summarise_calibration(fit))
    every = every_channel(fits, len(channels))
    if output not in pictures:
        write_psf(output, every.psf, overwrite=overwrite)
    for picture in pictures:
        write_image(picture, every.as_image(), overwrite=overwrite)
    if save_microscope is not None:
        microscope = calibrated_microscope(save_microscope, fits, [each[0] for each in channels])
        console.print(f"Wrote {write_microscope(microscope, overwrite=overwrite)}")
    if table:
        write_csv(table, *bead_table(fits), overwrite=overwrite)
    if report:
        from napari_sparse_deconv.plots.calibration_report import write_report

        write_report(report, fits, [path.name for path in beads], doubts, overwrite=overwrite)
    written = (str(path) for path in (output, export, table, report) if path)
    console.print(f"Wrote {', '.join(written)}")
