"""What is known of the microscope, and the validated quantities that describe one."""

from typing import Annotated, Literal

from pydantic import Field

from napari_sparse_deconv.image.settings import Settings

NumericalAperture = Annotated[
    float,
    Field(
        ge=0.01,
        le=1.8,
        title="Numerical aperture",
        description="The NA engraved on the objective, such as 1.4.",
    ),
]
Wavelength = Annotated[
    float,
    Field(
        ge=200,
        le=2000,
        title="Emission (nm)",
        description="The wavelength that the dye emits, in nanometres, such as 520 for GFP.",
    ),
]
ImmersionIndex = Annotated[
    float,
    Field(
        ge=1,
        le=2,
        title="Immersion index",
        description="Refractive index of the immersion: air 1.0, water 1.333, oil 1.518.",
    ),
]


class Optics(Settings):
    """What a file says of its microscope. None, or an empty tuple, where it is silent.

    The tuples have one entry for each channel.
    """

    na: NumericalAperture | None = None
    immersion_index: ImmersionIndex | None = None
    wavelengths_nm: tuple[Wavelength | None, ...] = ()
    excitations_nm: tuple[Wavelength | None, ...] = ()
    modality: Literal["widefield", "confocal"] | None = None
    pinhole_au: float | None = Field(default=None, gt=0)

    def of_channel(self, channel: int) -> "Optics":
        """The optics of an image that holds only this channel."""
        return self.replace(
            wavelengths_nm=self.wavelengths_nm[channel : channel + 1],
            excitations_nm=self.excitations_nm[channel : channel + 1],
        )
