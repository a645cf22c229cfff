"""A calibration as a microscope that can be saved."""

from collections.abc import Sequence
from typing import Any

from napari_sparse_deconv.calibration.channel_fit import ChannelFit
from napari_sparse_deconv.calibration.channels import every_channel
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.io.metadata.stated import joined_optics
from napari_sparse_deconv.io.psf_file import PsfFile


def calibrated_microscope(name: str, fits: Sequence[ChannelFit], beads: Sequence[Image]) -> PsfFile:
    """`beads` has each channel's image. Optics that were given for the fit replace the file's."""
    given = fits[0].settings
    typed: dict[str, Any] = given.model_dump(
        include={"na", "immersion_index", "pinhole_au", "modality"}, exclude_defaults=True
    )
    if given.wavelength_nm and len(beads) == 1:  # one value cannot tell several channels apart
        typed["wavelengths_nm"] = (given.wavelength_nm,)
    return PsfFile(
        name=name.strip(),
        optics=joined_optics([image.optics for image in beads]).replace(**typed),
        spacing=dict(beads[0].spacing),
        channels=tuple(every_channel(fits, len(beads)).psf),
    )
