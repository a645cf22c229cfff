"""What a run hands back."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from napari_sparse_deconv.estimators.method import Curve
from napari_sparse_deconv.estimators.stopping import Record
from napari_sparse_deconv.image.image import Array, Image, Index
from napari_sparse_deconv.io.recipe import Recipe

_USUAL_ITERATIONS_LEFT = 15


@dataclass(frozen=True, eq=False)
class Step:
    """One iterate of one part (a channel, time point or tile) of the image.

    Attributes
    ----------
    iteration
        Counted from 1 within the part.
    image
        The whole image so far; parts that have not begun are zero.
    canvas
        The run's one output array, with all finished parts and the current iterate. It costs no
        copy, changes as the run goes on, and may be on disk: slice it.
    patch, region
        The part alone, and its place: `image[region]` is `patch`. This costs no copy.
    part, parts
        Which part this is, from 0, and how many there are.
    recipe
        The settings, with all that has been chosen so far.
    """

    record: Record
    patch: Array = field(repr=False)
    region: Index
    part: int
    parts: int
    recipe: Recipe = field(repr=False)
    curve: Curve | None = field(repr=False)
    canvas: Any = field(repr=False)

    @property
    def iteration(self) -> int:
        return self.record.iteration

    def fraction(self, iterations: int | None) -> float:
        """Roughly how much of the run is done, if each part takes this many iterations."""
        within = self.iteration / (iterations or self.iteration + _USUAL_ITERATIONS_LEFT)
        return (self.part + within) / self.parts

    @cached_property
    def image(self) -> Array:
        if self.parts == 1:
            return self.canvas
        image = self.canvas.copy()
        image[self.region] = self.patch
        return image


@dataclass(frozen=True, eq=False)
class Result:
    """A restored image.

    Attributes
    ----------
    image
        float32, of the input's shape and in its units, with the background taken off.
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
