"""`sparse-deconv info`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from napari_sparse_deconv.io.read import read_image


def info(
    file: Annotated[Path, typer.Argument(help="An image file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show a file's axes, shape, voxel size and optics."""
    image = read_image(file)
    facts = {
        "axes": image.axes,
        "shape": list(image.shape),
        "dtype": image.data.dtype.name,
        "spacing": dict(image.spacing),
        "optics": image.optics.model_dump(mode="json", exclude_defaults=True),
    }
    if as_json:
        print(json.dumps(facts))
        return
    for name, value in facts.items():
        print(f"{name:8} {value or 'not stated'}")
