"""What one channel's tiles and time points share, so that they agree."""

from dataclasses import dataclass, field

from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.image import Image, Index
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.pipeline.survey import Survey
from napari_sparse_deconv.pipeline.tiles.budget import Budget
from napari_sparse_deconv.pipeline.tiles.parts import Part, parts_of


@dataclass(frozen=True, eq=False)
class ChannelAnalysis:
    """`settings` have their camera and PSF filled in, and `model` is that PSF on the voxels.

    `busiest` is the volume that shows most, with its survey; a resumed run has no need of it.
    `digest` stands for the voxels and the metadata that were looked at. A channel of one plane that
    `is_padded` to a stack has that plane's model.
    """

    channel: int
    settings: ChannelRecipe
    model: ForwardModel
    busiest: tuple[Index, Survey] | None = None
    digest: str = ""
    is_padded: bool = field(default=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class ChannelPlan(ChannelAnalysis):
    """An analysis with the tiles that follow from it."""

    budget: Budget = field(kw_only=True)

    def volumes(self, image: Image) -> list[list[Part]]:
        """The parts of each volume, starting with the one on which to choose settings."""
        volumes = parts_of(image, self.channel, self.budget.tiling)
        if self.busiest is None:
            return volumes
        index, found = self.busiest
        first, *rest = sorted(volumes, key=lambda parts: parts[0].volume != index)
        best = max(first, key=lambda part: found.most_light_in(part.box))
        return [sorted(first, key=lambda part: part is not best), *rest]
