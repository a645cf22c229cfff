"""An image with the settings to restore it by, checked before any work is done."""

from dataclasses import dataclass
from typing import Any

from napari_sparse_deconv.image.image import Image, SpacingLike, as_image
from napari_sparse_deconv.io.recipe import ChannelRecipe, Origin, Recipe
from napari_sparse_deconv.psf.kernel import psf_for_channel


@dataclass(frozen=True)
class Job:
    """`recipe` has an entry, with a PSF, for each channel of `image`."""

    image: Image
    recipe: Recipe


def plan(
    image: Any,
    psf: Any = None,
    *,
    spacing: SpacingLike | None = None,
    axes: str | None = None,
    channel: int | None = None,
    recipe: Recipe | None = None,
    **settings: Any,
) -> Job:
    """Merge what is given, the recipe and the image's own metadata.

    `settings` are fields of `ChannelRecipe`; those that are not None override the recipe's.
    A recipe's voxel size serves only where the image has none.
    """
    recipe = recipe or Recipe()
    whole = as_image(image, axes=axes)
    origin: Origin = "given" if spacing is not None or not whole.spacing else "file"
    whole = as_image(as_image(whole, {**recipe.spacing, **whole.spacing}), spacing)
    image = whole if channel is None else whole.channel(channel)
    given = {name: value for name, value in settings.items() if value is not None}

    def entry(index: int) -> ChannelRecipe:
        chosen = recipe.for_channel(index, whole.channel_count).replace(**given)
        source = chosen.psf if psf is None else psf
        origins = {"psf": "file" if source is None else "given"}
        if image.spacing:
            origins["spacing"] = origin
        return chosen.replace(psf=psf_for_channel(source, whole, index), origins=origins)

    indices = range(whole.channel_count) if channel is None else [channel]
    return Job(image, Recipe(spacing=dict(image.spacing), channels=tuple(map(entry, indices))))
