"""What a method is: validated settings with a generator of iterates."""

import math
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self, TypeAlias, TypeVar

from pydantic import Field

from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.stopping import RunToEnd, StoppingRule
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.image.settings import Settings
from napari_sparse_deconv.operators.blur import extended_grid, trimmed


@dataclass(frozen=True)
class Curve:
    """A criterion against a setting, as a method met it while choosing."""

    setting: str
    criterion: str
    values: tuple[float, ...]
    scores: tuple[float, ...]
    methods: tuple["Method", ...]  # each gives the solution at its point
    chosen: int


@dataclass(frozen=True)
class Iterate:
    """One state of a solver, which may overwrite `estimate` at its next step.

    Attributes
    ----------
    estimate
        Photons, with the image's voxels in the corner at the origin.
    misfit
        The mean squared residual over its variance: 1 when only noise is left.
    method
        Settings that leave nothing to choose and give this result again.
    expected
        Gives the mean photons, where `Problem.expected(estimate)` would not.
    rule
        When to stop, where this problem calls for another rule than the method's.
    """

    estimate: Array
    misfit: float
    method: "Method"
    curve: Curve | None = None
    expected: Callable[[], Array] | None = None
    rule: StoppingRule | None = None


@dataclass(frozen=True)
class Status:
    """What is going on between iterates. A run can be stopped at each."""

    activity: str
    fraction: float | None = None  # of this activity, where that is known


Outcome = TypeVar("Outcome")
Steps: TypeAlias = Iterator[Iterate | Status]


class Method(Settings):
    """A way to restore a volume. The first line of a method's docstring says when to use it."""

    title: ClassVar[str]
    citation: ClassVar[str] = ""
    specimen: ClassVar[Literal["any", "sparse"]] = "any"
    has_error_bars: ClassVar[bool] = False
    ample_bytes: ClassVar[float] = math.inf  # with more, a volume is restored no sooner or better
    name: str

    @abstractmethod
    def steps(self, problem: Problem) -> Steps:
        """Ever better estimates, at least one. It ends only if nothing is left to improve."""

    def prepared(self, problem: Problem) -> Generator[Status, None, Problem]:
        """The problem with what this method works out once, whatever its settings and start."""
        yield from ()
        return problem

    def pinned(self, problem: Problem) -> Generator[Status, None, "Method"]:
        """These settings with whatever can be chosen before the first iterate filled in."""
        yield from ()
        return self

    def neutral(self) -> "Method":
        """The settings whose choices these share, and only adjust."""
        return self

    def sharpened(self, neutral: "Method") -> "Method":
        """What these settings pin, given what the `neutral` ones pin."""
        return neutral

    def stopping_rule(self) -> StoppingRule:
        """When to stop if no number of iterations is given."""
        return RunToEnd()

    def working_bytes(self, shape: Shape, kernel: Array) -> int:
        """The most memory that restoring a (z, y, x) volume takes, beyond its counts."""
        grid = extended_grid(trimmed(kernel), shape)
        return 4 * (10 * math.prod(grid) + 6 * math.prod(shape))


Strength = Annotated[
    float | None,
    Field(
        gt=0,
        le=1e6,
        title="Strength",
        description="Weight of the prior, with no unit: higher is smoother. "
        "Left out, it is chosen from the data.",
    ),
]


def to_end(work: Generator[object, None, Outcome]) -> Outcome:
    """What a generator returns."""
    try:
        while True:
            next(work)
    except StopIteration as end:
        return end.value


Sharpness = Annotated[
    float,
    Field(
        ge=-2,
        le=2,
        title="Smoother – sharper",
        description="0 is what the data call for. Lower hides noise; higher shows more detail.",
    ),
]
_STRENGTH_PER_STEP = 4  # the least change that is plain to see


class Tunable(Method):
    """A method whose prior has a strength."""

    strength: Strength = None
    sharpness: Sharpness = 0.0

    def neutral(self) -> Self:
        return self.replace(sharpness=0.0)

    def sharpened(self, neutral: Method) -> Any:
        return with_sharpness(neutral, self.sharpness)


def with_sharpness(pinned: Method, sharpness: float) -> Any:
    """A method that has its strength, with that moved by so many steps."""
    if not (strength := dict(pinned)["strength"]):
        return pinned
    return pinned.replace(
        strength=min(strength / _STRENGTH_PER_STEP**sharpness, 1e6), sharpness=0.0
    )
