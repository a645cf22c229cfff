"""`sparse-deconv microscopes` and `sparse-deconv save-microscope`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_sparse_deconv.cli.console import console
from napari_sparse_deconv.cli.options import (
    OverwriteOption,
    SceneOption,
    SpacingOption,
    parse_spacing,
)
from napari_sparse_deconv.export.microscope import saved_in_words
from napari_sparse_deconv.image.image import checked_spacing
from napari_sparse_deconv.image.optics import KINDS
from napari_sparse_deconv.image.typed import parse_value, parse_wavelengths
from napari_sparse_deconv.io.frames import stored_frames
from napari_sparse_deconv.io.json_file import is_json
from napari_sparse_deconv.io.microscopes import (
    own_folder,
    read_microscope,
    saved_microscopes,
    write_microscope,
)
from napari_sparse_deconv.io.outputs import protect_inputs
from napari_sparse_deconv.io.psf_file import PsfFile, checked_models, read_psf
from napari_sparse_deconv.io.read import read_image


def microscopes() -> None:
    """List the saved microscopes, which --microscope takes by name."""
    for path, microscope in (saved := saved_microscopes()).items():
        typer.echo(f"{microscope.name}\n    {saved_in_words(microscope)}\n    {path}")
    if not saved:
        typer.echo(f"No microscope is saved in {own_folder()}. See save-microscope --help.")


def save_microscope(
    name: Annotated[str, typer.Argument(help='Such as "Confocal 2, 63x oil".')],
    like: Annotated[
        Path | None,
        typer.Option(help="An image whose optics to take, or a microscope's file to start from."),
    ] = None,
    psf: Annotated[Path | None, typer.Option(help="A PSF file, as from calibrate.")] = None,
    dark: Annotated[Path | None, typer.Option(help="Frames taken without light.")] = None,
    flat: Annotated[Path | None, typer.Option(help="A picture of an even slide.")] = None,
    na: Annotated[str | None, typer.Option(help="The numerical aperture.")] = None,
    immersion: Annotated[str | None, typer.Option(help="Its index, or air, water or oil.")] = None,
    wavelength: Annotated[
        str | None, typer.Option(help="Each channel's emission in nm, such as 450,520,600.")
    ] = None,
    modality: Annotated[str | None, typer.Option(metavar="|".join(KINDS[:-1]))] = None,
    spacing: SpacingOption = None,
    scene: SceneOption = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write this file (.json) to hand out, and no other."),
    ] = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Save optics, PSFs, chromatic shifts, a dark frame and a flat field under a name."""
    microscope = PsfFile(name=name.strip() or " ")
    if like is not None and is_json(like):
        microscope = read_microscope(like)
    elif like is not None:
        image = read_image(like, scene=scene)
        microscope = microscope.replace(optics=image.optics, spacing=dict(image.spacing))
    typed: dict[str, Any] = {
        "na": na and parse_value(na, "na", "--na"),
        "immersion_index": immersion and parse_value(immersion, "immersion_index", "--immersion"),
        "wavelengths_nm": wavelength
        and parse_wavelengths(wavelength, "wavelength_nm", "--wavelength"),
        "modality": modality,
    }
    microscope = microscope.replace(
        name=name.strip(),
        optics=microscope.optics.replace(**{key: value for key, value in typed.items() if value}),
        spacing=microscope.spacing | checked_spacing(parse_spacing(spacing) or {}),
        channels=checked_models(read_psf(psf)) if psf else microscope.channels,
        dark=stored_frames(dark, "dark") or microscope.dark,
        flat=stored_frames(flat, "flat") or microscope.flat,
    )
    protect_inputs([output] if output else [], [like, psf, dark, flat])
    path = write_microscope(microscope, output, overwrite)
    console.print(f"{saved_in_words(microscope)}\nWrote {path}")
