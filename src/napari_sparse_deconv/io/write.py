"""Saving images."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.io.atomic import replacing
from napari_sparse_deconv.io.recipe import Recipe


def write_image(
    path: str | PathLike[str],
    image: Image,
    recipe: Recipe | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write float32 OME-TIFF with the voxel size and the recipe, all at once or not at all."""
    metadata: dict[str, Any] = {"axes": image.axes}
    metadata |= {f"PhysicalSize{axis}": side for axis, side in image.spacing.items()}
    if image.channel_names:
        metadata["Channel"] = {"Name": list(image.channel_names)}
    if recipe:
        metadata["Description"] = recipe.model_dump_json()
    with replacing(Path(path), overwrite) as partial:
        tifffile.imwrite(
            partial,
            np.asarray(image.data, np.float32),
            ome=True,
            photometric="rgb" if "S" in image.axes else "minisblack",
            metadata=metadata,
        )
