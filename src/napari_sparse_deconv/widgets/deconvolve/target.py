"""What the dock "Deconvolve" is asked to do, read from its form on the main thread."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari.layers import Image as ImageLayer

from napari_sparse_deconv.estimators.method import Method
from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.export.script import FileOrigin
from napari_sparse_deconv.image.image import CHANNEL_AXES, Image, Index
from napari_sparse_deconv.pipeline.job import Job, make_job
from napari_sparse_deconv.pipeline.tiles.parts import channel_at
from napari_sparse_deconv.psf.kernel import psf_for_channel
from napari_sparse_deconv.widgets.common.layers import as_sliceable, origin_of
from napari_sparse_deconv.widgets.common.overlay import Overlay


@dataclass(frozen=True)
class Target:
    """`whole` is the image that `layers` hold: one for each channel, or one for all.

    `plan` may be slow, and is safe on any thread. `channels` are those to restore, `focus` the one
    to preview and sample, and `channel` the only one that is left, if the others were cut away.
    """

    layers: tuple[ImageLayer, ...]
    whole: Image
    plan: Callable[..., Job]
    psf_path: Path | None
    channels: tuple[int, ...] = (0,)
    focus: int | None = None
    channel: int | None = None
    arrays: tuple[Any, ...] = ()  # what the layers held when the form was read

    def is_same_image(self, other: "Target") -> bool:
        return (
            (self.layers, self.whole.axes) == (other.layers, other.whole.axes)
            and self.whole.spacing == other.whole.spacing
            and all(map(operator.is_, self.arrays, other.arrays))
        )

    @property
    def source(self) -> ImageLayer:
        return self.layers[0]

    @property
    def overlay(self) -> Overlay:
        return self.overlays[0]

    @property
    def overlays(self) -> list[Overlay]:
        """One for each layer."""
        if len(self.layers) == 1:
            return [Overlay.of(self.source, self.whole, self.channel)]
        return [Overlay.of(layer, self.whole.channel(n)) for n, layer in enumerate(self.layers)]

    @property
    def origin(self) -> FileOrigin | None:
        origin = origin_of(self.source)
        return replace(origin, channel=None) if origin and len(self.layers) > 1 else origin

    def focused(self, channel: int | None = None) -> "Target":
        """For work that shows in a single layer: the chosen channel, unless another is given."""
        if (number := self.focus if channel is None else channel) is None:
            return self

        def plan(**options: Any) -> Job:
            return self.plan(**options).only(number)

        if len(self.layers) == 1:
            return replace(self, plan=plan, focus=None, channel=number)
        return Target((self.layers[number],), self.whole.channel(number), plan, self.psf_path)

    def in_channel(self, region: Index, channel: int) -> Index:
        """An index into `whole`, moved to this channel."""
        sizes = dict(zip(self.whole.axes, self.whole.shape, strict=True))
        at = dict(zip(CHANNEL_AXES, divmod(channel, sizes.get("S", 1)), strict=True))
        return tuple(at.get(axis, own) for axis, own in zip(sizes, region, strict=True))

    def cut(self, data: Any, channel: int) -> Any:
        """One channel of an array that has the shape of `whole`."""
        return replace(self.whole, data=as_sliceable(data)).channel(channel).data

    def placed(self, region: Index, data: Any) -> tuple[Overlay, Any]:
        """Where `whole.data[region]`, with all its axes kept, lies, and how it is shown there."""
        if len(self.layers) > 1:
            overlay = self.overlays[channel_at(self.whole, region)]
            kept = [axis not in CHANNEL_AXES for axis in self.whole.axes]
            region = tuple(at for at, is_kept in zip(region, kept, strict=True) if is_kept)
            data = data[(..., *(slice(None) if is_kept else 0 for is_kept in kept))]
            return overlay.within(region), data
        return self.overlay.within(region), data


def with_psfs(settings: Recipe, psfs: Sequence[Any], ticks: Sequence[bool], image: Image) -> Recipe:
    """An entry for each channel. A PSF of None is left to the file."""
    entries = (
        settings.for_channel(number, len(psfs)).replace(
            psf=None if psf is None else psf_for_channel(psf, image),
            restore=ticks[number % len(ticks)],
        )
        for number, psf in enumerate(psfs)
    )
    return settings.replace(channels=tuple(entries))


def planned(
    image: Image,
    recipe: Callable[[], Recipe],
    methods: Mapping[int, Method] | None = None,
    **options: Any,
) -> Job:
    """`methods` replace those of some channels."""
    asked, own = recipe(), methods or {}
    entries = (e.replace(method=own.get(n, e.method)) for n, e in enumerate(asked.channels))
    return make_job(image, recipe=asked.replace(channels=tuple(entries)), **options)
