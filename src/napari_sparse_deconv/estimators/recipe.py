"""The settings of a run, as they are saved and as results carry them."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from napari_sparse_deconv.estimators.root.auto import Auto
from napari_sparse_deconv.estimators.table import AnyMethod
from napari_sparse_deconv.image.camera import BACKGROUND, GAIN, NOISE_SIGMA, Camera
from napari_sparse_deconv.image.errors import InputError, check_kind
from napari_sparse_deconv.image.image import checked_spacing
from napari_sparse_deconv.image.settings import Settings
from napari_sparse_deconv.image.version import __version__
from napari_sparse_deconv.psf.shift import Shift
from napari_sparse_deconv.psf.table import AnyPsf, from_version_1

Origin = Literal["given", "file", "estimated", "assumed"]
_Length = Annotated[float, Field(ge=0, le=1e8)]

# What version 1 did not have. Its recipes replay without any of it.
_SWITCHED_OFF = {
    "refine_psf": False,
    "even_exposure": False,
    "remove_haze": False,
    "paraxial": True,
    "find_defects": False,
}
_NEW_IN_VERSION_3 = dict.fromkeys(
    ("fit_offsets", "find_flicker", "undo_jitter", "undo_lag", "skip_failed_planes"), False
)
# What each run measures anew, and a recipe only reports.
REPORTS: dict[str, Any] = {
    **dict.fromkeys(("exposures", "jitter_px", "failed_planes", "column_offsets", "drift_um"), ()),
    "lag_px": 0.0,
    "shift": None,
    "frames": None,
    "resolution_um": {},
}


class ChannelRecipe(Settings):
    """How one channel is restored. What is None is taken from the image or estimated.

    `origins` says where each value of a finished run came from. A channel that is not to `restore`
    is passed on as it is. `paraxial` takes the textbook's PSF from the optics, as version 1 did.
    `exposures`, `jitter_px`, `lag_px`, `failed_planes` and `column_offsets` report what was allowed
    for. Without `find_flicker`, exposures are found as version 2 did: in widefield alone, and
    unchecked. While `background` is the `series_background`, each volume may have its own.
    `frames` holds which channel of `dark` and `flat` is meant, and a stamp of their files.
    `shift` and `drift_um` report what `align_channels` and `remove_drift` found. `unit_field_um` is
    the size of the stack whose counts are the result's unit, so that other stacks compare with it.
    `resolution_um` reports the finest period that the data hold, across ("XY") and along "Z".
    """

    psf: AnyPsf | None = None
    method: AnyMethod = Auto()
    iterations: int | None = Field(
        default=None,
        ge=1,
        le=1_000_000,
        title="Iterations",
        description="How many steps to take. Left out, the run stops by itself.",
    )
    background: Annotated[float | None, BACKGROUND] = None
    gain: Annotated[float | None, GAIN] = None
    noise_sigma: Annotated[float | None, NOISE_SIGMA] = None
    refine_psf: bool = Field(
        default=True,
        title="Fit the PSF",
        description="Fit to the specimen whatever the optics leave open: the lens's flaws, the "
        "mounting medium and the depth.",
    )
    find_defects: bool = Field(
        default=True,
        title="Allow for the detector's faults",
        description="Leave hot pixels and cosmic rays out, and allow for a black level that "
        "clips the noise.",
    )
    dark: str | None = Field(
        default=None,
        title="Dark frame",
        description="A file of frames taken without light, with the image's exposure and region. "
        "Several frames also show each pixel's noise.",
    )
    flat: str | None = Field(
        default=None,
        title="Flat field",
        description="A file that shows an evenly fluorescent slide, to undo vignetting. Give a "
        "dark frame with it.",
    )
    fit_offsets: bool = Field(
        default=True,
        title="Fit the camera's offsets",
        description="Allow for columns with their own offsets, and for an offset that moves "
        "between time points.",
    )
    even_exposure: bool = Field(
        default=True,
        title="Even out flicker",
        description="Allow for a lamp or laser that flickers, and in widefield for bleaching.",
    )
    undo_jitter: bool = Field(
        default=True,
        title="Undo jitter",
        description="Allow for planes that each lie a little off, as from a shaking stage.",
    )
    undo_lag: bool = Field(
        default=True,
        title="Undo scan lag",
        description="Allow for a bidirectional scan whose return rows lie off.",
    )
    skip_failed_planes: bool = Field(
        default=True,
        title="Skip failed planes",
        description="Leave out a plane that got no light, and restore a channel of one plane as "
        "one, where it was padded to a stack.",
    )
    find_flicker: bool = True
    exposures: tuple[float, ...] = ()
    jitter_px: tuple[tuple[float, float], ...] = ()
    lag_px: float = 0.0
    failed_planes: tuple[int, ...] = ()
    column_offsets: tuple[float, ...] = ()
    series_background: float | None = None
    frames: tuple[int, str] | None = None
    remove_haze: bool = Field(
        default=True,
        title="Remove haze",
        description="For a single widefield plane: allow for light from just above and below it. "
        "Untick it for a specimen that is truly flat, as in TIRF.",
    )
    align_channels: bool = Field(
        default=False,
        title="Align channels on the specimen",
        description="Only for channels that stain the same structure. It moves different "
        "structures onto each other too, and so can invent colocalisation. Beads are safer.",
    )
    remove_drift: bool = Field(
        default=False,
        title="Remove drift",
        description="Move each time point back to where the first one lay.",
    )
    drift_channel: int | None = Field(
        default=None,
        ge=0,
        le=1000,
        title="Channel that shows the drift",
        description="Counted from 0. Choose one whose structures stay still. Left out, it is the "
        "first that is restored.",
    )
    shift: Shift | None = None
    drift_um: tuple[tuple[float, float, float], ...] = ()
    unit_field_um: tuple[_Length, _Length, _Length] | None = None
    resolution_um: dict[str, _Length] = Field(default_factory=dict)
    restore: bool = True
    paraxial: bool = False
    origins: dict[str, Origin] = Field(default_factory=dict)

    @property
    def camera(self) -> Camera:
        """Once all of its values are filled in."""
        return Camera(**self.camera_values)

    @property
    def camera_values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in Camera.model_fields}

    def filled(self, **values: Any) -> "ChannelRecipe":
        """With the values that a run uses, and where each came from."""

        def origin(name: str) -> Origin:
            asked = getattr(self, name)
            is_open = asked != values[name] if name == "method" else asked is None
            return "estimated" if is_open else self.origins.get(name, "given")

        return self.replace(**values, origins=self.origins | {n: origin(n) for n in values})


class Recipe(Settings):
    """One entry for each channel, or a single one that serves all.

    `fingerprint` is a digest of the input file and the settings asked for, by which a rerun knows
    a finished result.
    """

    format: Literal["napari-sparse-deconv recipe"] = "napari-sparse-deconv recipe"
    version: Literal[1, 2, 3] = 3
    software: str = __version__
    fingerprint: str = ""
    spacing: dict[str, float] = Field(default_factory=dict)
    channels: tuple[ChannelRecipe, ...] = Field(default=(ChannelRecipe(),), min_length=1)

    @model_validator(mode="before")
    @classmethod
    def _migrate(cls, values: dict[str, Any]) -> dict[str, Any]:
        version, entries = values.get("version"), values.get("channels", [{}])
        if version not in (1, 2) or not isinstance(entries, list):
            return values
        for migrate in (_from_version_1, _from_version_2)[int(version) - 1 :]:
            entries = [migrate(entry) if isinstance(entry, dict) else entry for entry in entries]
        return values | {"channels": entries}

    @field_validator("spacing")
    @classmethod
    def _check_spacing(cls, spacing: dict[str, float]) -> dict[str, float]:
        return checked_spacing(spacing)

    def for_channel(self, channel: int, count: int) -> ChannelRecipe:
        """The entry for one of an image's `count` channels."""
        if len(self.channels) not in (1, count):
            raise InputError(
                f"The recipe is for {len(self.channels)} channels, but the image has {count}. "
                "Use a recipe with one entry, or with one for each channel.",
                "recipe",
            )
        return self.channels[channel if len(self.channels) > 1 else 0]


def _from_version_1(entry: dict[str, Any]) -> dict[str, Any]:
    entry = _SWITCHED_OFF | entry | {"psf": from_version_1(entry.get("psf"))}
    if isinstance(method := entry.get("method"), dict) and method.get("name") == "l-bfgs":
        entry["method"] = {"shortcuts": False, **method}
    return entry


def _from_version_2(entry: dict[str, Any]) -> dict[str, Any]:
    return _NEW_IN_VERSION_3 | entry


def check_recipe(recipe: object) -> None:
    check_kind(recipe, Recipe, "recipe", "Pass a result's recipe, or one opened with read_recipe.")
