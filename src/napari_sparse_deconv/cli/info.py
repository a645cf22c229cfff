"""`sparse-deconv info`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_sparse_deconv.cli.options import SceneOption
from napari_sparse_deconv.io.microscopes import microscopes_for
from napari_sparse_deconv.io.read import read_image, scene_names


def info(
    file: Annotated[Path, typer.Argument(help="An image file, or a folder of planes.")],
    scene: SceneOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show a file's axes, shape, voxel size (µm) and optics, and its channels and scenes."""
    scenes = scene_names(file)
    image = read_image(file, scene=0 if scene is None and len(scenes) > 1 else scene)
    facts: dict[str, Any] = {
        "axes": image.axes,
        "shape": list(image.shape),
        "dtype": image.data.dtype.name,
        "spacing": dict(image.spacing),
        "optics": image.optics.model_dump(mode="json", exclude_defaults=True),
    }
    if image.channel_names:
        facts["channels"] = list(image.channel_names)
    if image.processing:
        facts["already"] = list(image.processing)
    if matching := microscopes_for(image):
        facts["matches"] = [microscope.name for microscope in matching]
    if image.doubts:
        facts["warnings"] = list(image.doubts)
    if len(scenes) > 1:
        facts |= {"scene": scene or 0, "scenes": scenes}
    if as_json:
        print(json.dumps(facts))
        return
    facts["shape"] = " x ".join(map(str, image.shape))
    facts["spacing"] = {axis: f"{side:.5g} µm" for axis, side in image.spacing.items()}
    for name, value in facts.items():
        typer.echo(f"{name:8} {_in_words(value)}")


def _in_words(value: Any) -> str:
    if isinstance(value, list):
        value = {f"{n}:": repr(name) for n, name in enumerate(value)}
    if isinstance(value, dict):
        return ", ".join(f"{key} {each}" for key, each in value.items()) or "not stated"
    return str(value)
