"""A recipe in words: in brief, or as a paragraph for a paper's methods section."""

from collections.abc import Mapping, Sequence

from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.export.microscope import findings
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.image.settings import Settings, settings_of

_NEAR_NYQUIST = 2.05  # voxels in a period
_CAMERA = {
    "background": "background {:.4g} counts",
    "gain": "gain {:.3g} counts per photon",
    "noise_sigma": "background noise {:.3g} counts (standard deviation)",
}


def methods_paragraph(recipe: Recipe) -> str:
    """The settings of a finished run, with the sources of its methods."""
    voxel = " × ".join(f"{side:.4g}" for side in recipe.spacing.values())
    axes = ", ".join(recipe.spacing).lower()
    sentences = [
        "Images"
        + (f" with voxels of {voxel} µm ({axes})" if voxel else "")
        + f" were deconvolved with napari-sparse-deconv {recipe.software}."
    ]
    for number, entry in enumerate(recipe.channels):
        subject = f"Channel {number}" if len(recipe.channels) > 1 else "Each image"
        sentences += _sentences(subject, entry, recipe.spacing)
    return " ".join(sentences)


def _sentences(subject: str, entry: ChannelRecipe, spacing: Mapping[str, float]) -> list[str]:
    if not entry.restore:
        moved = ", apart from the removal of drift" * bool(entry.drift_um)
        return [f"{subject} was passed on unchanged{moved}."]
    restored = f"{subject} was restored with the method {_named(entry.method)}"
    if entry.iterations is not None and entry.iterations > 1:
        restored += f", in {entry.iterations} iterations"
    sentences = [f"{restored}."]
    if entry.origins.get("method") == "estimated":
        sentences.append("Its settings were chosen by the software from the data.")
    if entry.psf is not None:
        sentences.append(f"The point spread function was {_named(entry.psf)}.")
        if entry.psf.calibration is not None:
            sentences.append(f"It was calibrated on {entry.psf.calibration.in_words()}.")
    sentences += findings(entry, "Z" in spacing)
    if resolution := resolution_in_words(entry, spacing):
        sentences.append(
            f"The raw data supported a resolution of {resolution}, taken as the period at which "
            "the signal's power fell to a third of the noise's."
        )
    for origin, verb in (("estimated", "estimated from the image"), ("given", "given")):
        values = [
            phrase.format(getattr(entry, name))
            for name, phrase in _CAMERA.items()
            if getattr(entry, name) is not None and entry.origins.get(name, "given") == origin
        ]
        if values:
            sentences.append(f"Camera values {verb}: {', '.join(values)}.")
    return sentences


def _named(settings: Settings) -> str:
    """Its title, with its values and its sources in brackets."""
    values = []
    for setting in settings_of(type(settings)):
        value = getattr(settings, setting.name)
        if value is not None and (value or setting.name != "sharpness"):
            name, _, unit = setting.title.removesuffix(")").partition(" (")
            text = f"{value:.4g}" if isinstance(value, float) else value
            values.append(f"{name[0].lower()}{name[1:]} {text} {unit}".strip())
    details = "; ".join(filter(None, [", ".join(values), getattr(settings, "citation", "")]))
    return f'"{getattr(settings, "title", "")}"' + (f" ({details})" if details else "")


_ORIGINS = {"given": "given", "file": "from the file", "estimated": "estimated"}


def channel_title(image: Image, number: int) -> str:
    return "".join(image.channel_names[number : number + 1]) or f"channel {number}"


def resolution_in_words(entry: ChannelRecipe, spacing: Mapping[str, float]) -> str:
    """Empty if the run could state none."""
    phrases = []
    for axes, way, limit in (("XY", "across", "pixel size"), ("Z", "along z", "z step")):
        if period := entry.resolution_um.get(axes):
            length = f"{round(1000 * period, -1):.0f} nm" if period < 1 else f"{period:.1f} µm"
            is_limited = period < _NEAR_NYQUIST * spacing.get(axes[0], 0)
            phrases.append(f"{length} {way}" + f" ({limit} limit)" * is_limited)
    return ", ".join(phrases)


def summarise(recipe: Recipe, names: Sequence[str] = ()) -> str:
    """Each value in use and where it came from, a paragraph for each channel."""
    paragraphs = [_channel(entry, recipe) for entry in recipe.channels]
    if len(paragraphs) == 1:
        return paragraphs[0]
    named = [f" ({name})" if name else "" for name in names] + [""] * len(paragraphs)
    return "\n\n".join(f"Channel {n}{named[n]}\n{text}" for n, text in enumerate(paragraphs))


def asked_in_words(recipe: Recipe, blank_psf: str = "from the optics") -> str:
    """What a recipe lays down before a run, and what it leaves to each file."""
    lines = []
    for number, entry in enumerate(recipe.channels):
        psf = blank_psf
        if entry.psf is not None and entry.origins.get("psf") != "file":
            is_open = dict(entry.psf).get("assumed")
            kind = "widefield or confocal, as the image shows" if is_open else entry.psf.title
            psf = f"{kind}{_values(entry.psf)}"
        text = f"Method: {entry.method.title}{_values(entry.method)}{_values(entry)}. PSF: {psf}."
        heading = f"Channel {number}: " * (len(recipe.channels) > 1)
        lines.append(heading + (text if entry.restore else "Passed on unchanged."))
    if sides := ", ".join(f"{axis.lower()} {side:.4g}" for axis, side in recipe.spacing.items()):
        lines.append(f"Voxel size, where a file states none: {sides} µm.")
    return "\n".join(lines)


def _channel(entry: ChannelRecipe, recipe: Recipe) -> str:
    if not entry.restore:
        return "Passed on unchanged" + ", apart from the drift" * bool(entry.drift_um) + "."
    phrases = {"method": f"{entry.method.title}{_values(entry.method)}"}
    if entry.psf is not None:
        phrases["psf"] = "optics" if "kind" in entry.origins else f"PSF {entry.psf.title}"
    if recipe.spacing:
        sides = " × ".join(f"{side:.4g}" for side in recipe.spacing.values())
        phrases["spacing"] = f"voxel {sides} µm"
    for setting in settings_of(ChannelRecipe):
        if (value := getattr(entry, setting.name)) is not None:
            phrases[setting.name] = _quantity(setting.title, value)
    groups = []
    for origin, label in _ORIGINS.items():
        if named := [text for key, text in phrases.items() if entry.origins.get(key) == origin]:
            groups.append(f"{label.capitalize()}: {'; '.join(named)}.")
    if resolution := resolution_in_words(entry, recipe.spacing):
        groups.insert(0, f"The data support a resolution of {resolution}.")
    found = " ".join(findings(entry, "Z" in recipe.spacing))
    return "\n".join([found, *groups] if found else groups)


def _quantity(title: str, value: object) -> str:
    """Such as "gain 2.2 counts/photon", from the title "Gain (counts/photon)"."""
    name, _, unit = title.removesuffix(")").partition(" (")
    shown = f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else value
    shown = ("on" if value else "off") if isinstance(value, bool) else shown
    words = (
        word if word[:2].isupper() and len(word) > 1 else word.lower() for word in name.split()
    )
    return f"{' '.join(words)} {shown} {unit}".rstrip()  # "PSF" keeps its capitals


def _values(settings: Settings) -> str:
    """The settings that differ from their defaults."""
    return "".join(
        f", {_quantity(setting.title, value)}"
        for setting in settings_of(type(settings))
        if (value := getattr(settings, setting.name)) != setting.default
    )
