"""A run that has ended or was stopped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from napari.layers import Image as ImageLayer

from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.estimators.stopping import Record
from napari_sparse_deconv.image.doubts import Doubt, record_warnings
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.live.watch import WatchedRun
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.widgets.common.channels import in_colours_of
from napari_sparse_deconv.widgets.common.layers import as_sliceable
from napari_sparse_deconv.widgets.deconvolve.target import Target


@dataclass(eq=False)
class Finished:
    """Everything that the dock says of a result, so that it can be said again.

    `layers` show it, by the number of the target's layer that each was made from. `names` are the
    channels'.
    """

    target: Target
    run: WatchedRun
    recipe: Recipe
    data: Any
    was_stopped: bool
    layers: Mapping[int, ImageLayer]
    doubts: tuple[Doubt, ...]
    names: Sequence[str]
    history: Sequence[Record]
    status: str

    @property
    def layer(self) -> ImageLayer:
        """That of the chosen channel, if the run got so far."""
        return self.layers.get(self.target.focus or 0, next(iter(self.layers.values())))

    def image(self) -> Image:
        """All channels, as they are to be saved."""
        image = replace(self.run.job.image, data=as_sliceable(self.data), doubts=self.doubts)
        sources = enumerate(self.target.layers)
        return in_colours_of(image, [self.layers.get(n, source) for n, source in sources])

    def check(self) -> None:
        """Add the doubts of the check that a stopped run did not come to."""
        doubts = list(self.doubts)
        with record_warnings(doubts):
            self.run.check_stopped()
        self.doubts = tuple(doubts)

    def background(self, number: int) -> float:
        """What was taken off this layer."""
        entries = self.recipe.channels
        own = entries if len(self.target.layers) == 1 else entries[number : number + 1]
        return min((entry.background or 0.0 for entry in own if entry.restore), default=0.0)

    def job(self) -> Job:
        """A run that was stopped needs its number of iterations to be repeated."""
        job = self.run.job
        if not self.was_stopped:
            return job
        pairs = zip(job.recipe.channels, self.recipe.channels, strict=True)
        entries = tuple(asked.replace(iterations=ran.iterations) for asked, ran in pairs)
        return replace(job, recipe=job.recipe.replace(channels=entries))
