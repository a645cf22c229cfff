"""What is known of the microscope, and the validated quantities that describe one."""

from typing import Annotated, Any, Literal, Self, TypeVar, get_args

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


Kind = Literal[
    "widefield", "confocal", "spinning-disk", "two-photon", "light-sheet", "sted", "transmitted"
]
KINDS = get_args(Kind)
OTHER_KIND = "other: "  # followed by the name of a kind that has no model, as in "other: TIRF"
Modality = Kind | Annotated[str, Field(pattern=f"^{OTHER_KIND}.", max_length=100)]
Pinhole = Annotated[float, Field(gt=0)]

_Value = TypeVar("_Value")


class Optics(Settings):
    """What a file says of its microscope. None, or an empty tuple, where it is silent.

    The tuples have one entry for each channel. `modality` and `pinhole_au` hold for every channel
    that has no entry of its own in `modalities` and `pinholes_au`. `sample_index` is the
    refractive index of the mounting medium. `pinhole_pitch` is a spinning disk's, in diameters.

    Examples
    --------
    >>> optics = nsd.Optics(na=1.4, wavelengths_nm=(450, 520), modality="confocal")
    >>> optics.of_channel(1).wavelengths_nm
    (520.0,)
    """

    na: NumericalAperture | None = None
    immersion_index: ImmersionIndex | None = None
    sample_index: ImmersionIndex | None = None
    wavelengths_nm: tuple[Wavelength | None, ...] = ()
    excitations_nm: tuple[Wavelength | None, ...] = ()
    modality: Modality | None = None
    modalities: tuple[Modality | None, ...] = ()
    pinhole_au: Pinhole | None = None
    pinholes_au: tuple[Pinhole | None, ...] = ()
    pinhole_pitch: Annotated[float, Field(ge=1.5, le=100)] | None = None

    @property
    def unmodelled_kind(self) -> str | None:
        """The name of the kind of microscope, if `modality` is one that has no model."""
        is_other = self.modality is not None and self.modality not in KINDS
        return str(self.modality).removeprefix(OTHER_KIND) if is_other else None

    def of_channel(self, channel: int) -> "Optics":
        """The optics of an image that holds only this channel."""
        return self.replace(
            wavelengths_nm=self.wavelengths_nm[channel : channel + 1],
            excitations_nm=self.excitations_nm[channel : channel + 1],
            modality=_entry(self.modalities, channel) or self.modality,
            modalities=(),
            pinhole_au=_entry(self.pinholes_au, channel) or self.pinhole_au,
            pinholes_au=(),
        )

    def replace(self, **changes: Any) -> Self:
        """A validated copy. A new `modality` or `pinhole_au` is for every fluorescent channel."""
        if "modality" in changes:
            kept = tuple(kind if kind == "transmitted" else None for kind in self.modalities)
            changes.setdefault("modalities", kept if any(kept) else ())
        if "pinhole_au" in changes:
            changes.setdefault("pinholes_au", ())
        return super().replace(**changes)


def _entry(values: tuple[_Value, ...], channel: int) -> _Value | None:
    return next(iter(values[channel : channel + 1]), None)
