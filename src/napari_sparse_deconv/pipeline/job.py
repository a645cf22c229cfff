"""An image with the settings to restore it by, checked before any work is done."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

from napari_sparse_deconv.estimators.recipe import (
    REPORTS,
    ChannelRecipe,
    Origin,
    Recipe,
    check_recipe,
)
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError, check_kind
from napari_sparse_deconv.image.image import (
    Image,
    SpacingLike,
    as_image,
    checked_spacing,
    spacing_conflict,
)
from napari_sparse_deconv.io.frames import TITLES
from napari_sparse_deconv.io.microscopes import frame_names, read_microscope, seen_through
from napari_sparse_deconv.pipeline.instrument.frames import name_of, with_frames_checked
from napari_sparse_deconv.pipeline.tiles.memory import parse_memory
from napari_sparse_deconv.psf.kernel import KINDS, from_optics, optical_settings, psf_for_channel
from napari_sparse_deconv.psf.model import PsfModel
from napari_sparse_deconv.psf.optical.born_wolf import BornWolf
from napari_sparse_deconv.psf.optical.confocal import Confocal
from napari_sparse_deconv.psf.units import check_units

# Measured in each run.


@dataclass(frozen=True)
class Job:
    """`recipe` has an entry, with a PSF, for each channel of `image`.

    `memory` is the whole process's budget in bytes, and `scheduler` a dask scheduler's address.
    `whole` is the job that this one is a channel of, and which.
    """

    image: Image
    recipe: Recipe
    memory: int | None = None
    scheduler: str | None = None
    whole: "tuple[Job, int] | None" = None

    def with_entry(self, channel: int, entry: ChannelRecipe) -> "Job":
        entries = (entry if n == channel else old for n, old in enumerate(self.recipe.channels))
        return replace(self, recipe=self.recipe.replace(channels=tuple(entries)))

    def only(self, channel: int) -> "Job":
        """One channel, which is restored just as it is among the others."""
        recipe = self.recipe.replace(channels=self.recipe.channels[channel : channel + 1])
        return Job(
            self.image.channel(channel), recipe, self.memory, self.scheduler, (self, channel)
        )


def make_job(
    image: Any,
    psf: Any = None,
    *,
    spacing: SpacingLike | None = None,
    axes: str | None = None,
    channel: int | None = None,
    recipe: Recipe | None = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
    microscope: str | PathLike[str] | None = None,
    **settings: Any,
) -> Job:
    """Merge what is given, the recipe and the image's own metadata.

    `settings` are fields of `ChannelRecipe`; those that are not None override the recipe's,
    and may be lists with a value for each channel.
    A recipe's voxel size serves only where the image has none, and so does a PSF that was
    filled in from another image's file.
    """
    check_recipe(recipe := recipe or Recipe())
    check_kind(
        scheduler, str | None, "scheduler", "Give its address, such as tcp://127.0.0.1:8786."
    )
    whole = as_image(image, axes=axes)
    if microscope is not None:
        seen, psfs = seen_through(read_microscope(microscope), as_image(whole, spacing))
        whole = replace(seen, spacing={**seen.spacing, **whole.spacing})
        psf = psfs if psf is None and any(psfs) else psf
        settings = frame_names(microscope, whole) | {
            n: v for n, v in settings.items() if v is not None
        }
    source = whole
    stated, typed = whole.spacing, {} if spacing is None else checked_spacing(spacing, whole.axes)
    whole = as_image(whole, {**recipe.spacing, **stated, **typed})
    origin: Origin = "file" if spacing is None and whole.spacing == stated else "given"
    image = whole if channel is None else whole.channel(channel)
    given = {name: value for name, value in settings.items() if value is not None}
    given |= {name: name_of(given[name], name) for name in given.keys() & TITLES}
    if whole.spacing and not recipe.spacing and any(e.origins for e in recipe.channels):
        given["unit_field_um"] = None  # the earlier run counted it in voxels

    count = whole.channel_count
    asked = [
        recipe.for_channel(n, count).replace(**_of_channel(given, n, count), **REPORTS)
        for n in range(count)
    ]

    def entry(index: int) -> ChannelRecipe:
        chosen = asked[index]
        origins = {"spacing": origin} if image.spacing else {}
        is_transmitted = whole.optics.of_channel(index).modality == "transmitted"
        if not chosen.restore or (is_transmitted and (psf is None or image.channel_count > 1)):
            return ChannelRecipe(restore=False)
        is_blank = isinstance(psf, list) and len(psf) == whole.channel_count and psf[index] is None
        if psf is not None and not is_blank:
            model, origins["psf"] = psf_for_channel(psf, whole, index), "given"
        elif chosen.psf is None or chosen.origins.get("psf") == "file":
            model, origins["psf"] = _own_psf(chosen, whole, index)
        else:
            model, origins["psf"] = chosen.psf, "given"
        stated = optical_settings(whole.optics, index)
        if origins["psf"] == "file" and "pinhole_au" in dict(model).keys() - stated.keys():
            origins["pinhole_au"] = "assumed"
        return with_frames_checked(chosen.replace(psf=model, origins=origins), whole, index)

    if channel is not None and any(each.align_channels or each.remove_drift for each in asked):
        options: dict[str, Any] = {
            "spacing": spacing,
            "recipe": recipe,
            "memory": memory,
            "scheduler": scheduler,
        }
        return make_job(source, psf, **options, **settings).only(channel)
    indices = range(whole.channel_count) if channel is None else [channel]
    planned = Recipe(spacing=dict(image.spacing), channels=tuple(map(entry, indices)))
    for chosen in planned.channels:
        if chosen.psf is not None:
            check_units(chosen.psf, image.spacing, dict(typed.items() - stated.items()))
    if conflict := spacing_conflict(stated, typed):
        warn(conflict, "voxel-size")
    borrowed = sorted(whole.spacing.keys() - stated.keys() - typed.keys(), reverse=True)
    if borrowed and recipe.channels[0].origins.get("spacing") == "file":
        sides = ", ".join(f"{axis.lower()} {whole.spacing[axis]:.4g}" for axis in borrowed)
        warn(
            f"The image states no voxel size where the recipe has {sides} µm, from another "
            "image's file. That is used: check that it holds for this one.",
            "voxel-size",
        )
    return Job(image, planned, parse_memory(memory), scheduler or None)


def _of_channel(settings: dict[str, Any], channel: int, count: int) -> dict[str, Any]:
    lists = {name: values for name, values in settings.items() if isinstance(values, list)}
    for name, values in lists.items():
        if len(values) != count:
            raise InputError(
                f"There are {len(values)} values of {name} for {count} channels. "
                "Give one for all, or one for each.",
                name,
            )
    return settings | {name: values[channel] for name, values in lists.items()}


def _own_psf(entry: ChannelRecipe, image: Image, channel: int) -> tuple[PsfModel, Origin]:
    """The PSF that the image's file states in full, or else the entry's, from another file.

    One that was fitted under the very same optics is kept, so that a recipe gives its result again.
    """
    earlier, kind = entry.psf, image.optics.of_channel(channel).modality
    try:
        if entry.paraxial:
            is_confocal = (
                isinstance(earlier, Confocal) if earlier and kind != "widefield" else False
            )
            if is_confocal or kind == "confocal":
                return from_optics(image.optics, channel, Confocal).replace(paraxial=True), "file"
            return from_optics(image.optics, channel, BornWolf), "file"
        own = from_optics(image.optics, channel)
    except InputError:
        if earlier is None:
            raise
        return earlier, "given"
    if earlier is not None and (type(earlier) is type(own) or kind not in KINDS):
        stated, used = optical_settings(image.optics, channel), dict(earlier)
        if all(used.get(name, value) == value for name, value in stated.items()):
            return earlier, "file"
    return own, "file"
