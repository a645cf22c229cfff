"""What a run hands back."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from napari_sparse_deconv.estimators.method import Curve, Iterate, Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.estimators.stopping import Record
from napari_sparse_deconv.image.image import Array, Image, Index
from napari_sparse_deconv.pipeline.channel import ChannelPlan
from napari_sparse_deconv.pipeline.tiles.mosaic import Mosaic
from napari_sparse_deconv.pipeline.volume import VolumePlan

_USUAL_ITERATIONS_LEFT = 15


@dataclass(frozen=True, eq=False)
class Step:
    """One iterate of one part (a channel, time point or tile) of the image.

    `iteration`, `image`, `record`, `part`, `parts` and `recipe` are public. The other attributes
    serve the docks and the command line, and may change.

    Attributes
    ----------
    iteration
        Counted from 1 within the part.
    image
        A copy of the whole image, made when it is first asked for. Parts that have not begun are
        zero. It is a dask array if it is too large for memory.
    canvas
        The run's one output array, with all finished parts and the current iterate. It costs no
        copy, changes as the run goes on, and may be on disk: slice it.
    patch, region
        The part alone, and its place: `image[region]` is `patch`, except where tiles are blended
        or a shift is removed. Later steps leave it as it is.
    part, parts
        How many parts were finished before this one, and how many there are.
    volume, settings
        The part as a (z, y, x) array, and the settings that give it again.
    solver
        Its problem and its state, valid until its next step. None where memory is short.
    tiles
        Into how many tiles each volume of this channel is cut.
    is_resumed
        Whether it stands for the parts that an earlier run finished.
    record
        This iteration's misfit, change and time.
    recipe
        The settings, with all that has been chosen so far.
    """

    record: Record
    volume: Array = field(repr=False)
    settings: ChannelRecipe = field(repr=False)
    curve: Curve | None = field(default=None, repr=False)
    solver: tuple[Problem, Iterate] | None = field(default=None, repr=False)
    patch: Any = field(default=None, repr=False)
    region: Index = ()
    part: int = 0
    parts: int = 1
    tiles: int = 1
    is_resumed: bool = False
    recipe: Recipe = field(default=Recipe(), repr=False)
    canvas: Any = field(default=None, repr=False)
    _iterations: int | None = field(default=None, repr=False)

    @property
    def iteration(self) -> int:
        return self.record.iteration

    @property
    def activity(self) -> str:
        """Such as "Part 2 of 12, iteration 7"."""
        if self.parts == 1:
            return f"Iteration {self.iteration}"
        return f"Part {self.part + 1} of {self.parts}, iteration {self.iteration}"

    def fraction(self, iterations: int | None = None) -> float:
        """Roughly how much of the run is done, if each part takes this many iterations."""
        expected = iterations or self._iterations or self.iteration + _USUAL_ITERATIONS_LEFT
        return (self.part + min(self.iteration / expected, 1)) / self.parts

    @cached_property
    def image(self) -> Array:
        if isinstance(self.canvas, Mosaic):
            return self.canvas.snapshot()
        return self.canvas if self.parts == 1 else self.canvas.copy()


@dataclass(frozen=True)
class Checked(Status):
    """A part's residuals, as a (z, y, x) array in noise deviations, and where it lies."""

    region: Index = ()
    residuals: Any = None


@dataclass(frozen=True)
class Planned(Status):
    """A channel's plan, and that of the `volume` that it begins with."""

    plan: ChannelPlan | None = None
    volume: Index = ()
    volume_plan: VolumePlan | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """A restored image.

    Attributes
    ----------
    image
        float32, of the input's shape and in its units, with the background taken off.
        It is a dask array, over temporary files, if it is too large for memory.
    recipe
        Every value that was used, and whether it was given, read from the file or estimated.
        Passed to `deconvolve`, it gives this result again.
    history
        A record of each iteration, part after part.
    """

    image: Array = field(repr=False)
    recipe: Recipe
    history: tuple[Record, ...] = field(repr=False)
    _source: Image = field(repr=False)

    def as_image(self) -> Image:
        """The result with the input's axes, voxel size, optics and channel names."""
        return replace(self._source, data=self.image)
