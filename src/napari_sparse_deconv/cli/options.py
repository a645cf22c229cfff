"""Options that several commands share, and options derived from settings classes."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_sparse_deconv.batch.channel_values import parse_values
from napari_sparse_deconv.export.script import flag
from napari_sparse_deconv.image import typed
from napari_sparse_deconv.image.settings import Setting, Settings, settings_of

FOR_EACH_CHANNEL = {"wavelength_nm": "emission", "excitation_nm": "excitation"}
_TAKE_LISTS = ("--spacing", "--wavelength", "--excitation")

SpacingOption = Annotated[
    str | None,
    typer.Option(metavar="Z,Y,X", help="Voxel size in micrometres, such as 0.3,0.13,0.13."),
]
AxesOption = Annotated[
    str | None, typer.Option(help="The image's axes, such as TYX, where the file is wrong.")
]
ChannelOption = Annotated[int | None, typer.Option(help="Use only this channel, counted from 0.")]
SceneOption = Annotated[
    int | None, typer.Option(help="Use only this scene or stage position, counted from 0.")
]
MicroscopeOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="A saved microscope, by its name or its file.")
]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]


def parse_spacing(text: str | None) -> list[float] | None:
    return None if text is None else typed.parse_spacing(text, "--spacing")


def with_lists_joined(words: Sequence[str]) -> list[str]:
    """`--spacing 0.3 0.1 0.1` and `--wavelength 520 nm` as one value each."""
    joined: list[str] = []
    for word in words:
        is_open = len(joined) > 1 and joined[-2] in _TAKE_LISTS
        if is_open and typed.is_quantity(word) and not Path(word).exists():
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def names_in(classes: Iterable[type[Settings]]) -> set[str]:
    return {setting.name for settings in classes for setting in settings_of(settings)}


def options_from(
    *classes: type[Settings], each_channel: Sequence[str] = ()
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command an option for each setting. They arrive in its `**settings`, None if unset.

    Those in `each_channel` may be lists.
    """
    namesakes: dict[str, list[Setting]] = {}
    for setting in (setting for settings in classes for setting in settings_of(settings)):
        namesakes.setdefault(setting.name, []).append(setting)
    added = {name: _parameter(settings, each_channel) for name, settings in namesakes.items()}

    def extend(command: Any) -> Callable[..., None]:
        *own, _ = inspect.signature(command).parameters.values()
        command.__signature__ = inspect.Signature([*own, *added.values()])
        command.__annotations__ |= {name: option.annotation for name, option in added.items()}
        return command

    return extend


def _parameter(namesakes: list[Setting], each_channel: Sequence[str]) -> inspect.Parameter:
    """One option for the settings of one name. It lists the choices of them all."""
    first, name = namesakes[0], flag(namesakes[0].name)
    choices = dict.fromkeys(choice for setting in namesakes for choice in setting.choices)

    def read(text: str | None) -> Any:
        if text is not None and first.name in each_channel:
            each = (
                parse_values(text, first.name, name)
                if text.strip()
                else [typed.parse_value(text, first.name, name)]
            )
            return each if len(each) > 1 else each[0]
        if text is None or first.name not in FOR_EACH_CHANNEL:
            return text if text is None else typed.parse_value(text, first.name, name)
        values = typed.parse_wavelengths(text, first.name, name)
        return values if len(values) > 1 else values[0]

    option = typer.Option(
        f"{name}/--no-{name[2:]}" if first.kind is bool else name,
        help=f"{first.title}. {first.description}"
        + " For each channel: a/b/c." * (first.name in each_channel),
        metavar="|".join(choices) or ("<number>" if first.kind is float else None),
        callback=read if first.kind is float else None,
    )
    annotation: Any = Annotated[(str if first.kind is float else first.kind) | None, option]
    return inspect.Parameter(
        first.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
