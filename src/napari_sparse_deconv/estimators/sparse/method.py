"""What the sparse methods share: settings, and the record of a search along one of them."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from napari_sparse_deconv.estimators.method import Curve, Iterate, Method
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.sparse.system import System
from napari_sparse_deconv.estimators.sparse.thresholding import LOWEST_THRESHOLD, Fit

THRESHOLD = Field(
    ge=LOWEST_THRESHOLD,
    le=1e9,
    title="Threshold (σ)",
    description="How far a point must stand out of the noise, in standard errors of its "
    "brightness. Higher leaves fewer points.",
)
CUTOFF = Field(
    ge=0,
    le=1e9,
    title="Cutoff (σ)",
    description="Points that are fainter than this after the threshold has been taken off are "
    "dropped. At 0 the method is the lasso.",
)
Threshold = Annotated[float | None, THRESHOLD]

_PATIENCE, _CLEARLY_WORSE = 5, 50.0


class SparseMethod(Method):
    """A method for a specimen that is a few points."""

    citation: ClassVar[str] = "Ting, Raich and Hero 2009"
    specimen: ClassVar[Literal["any", "sparse"]] = "sparse"
    signed: bool = Field(
        default=False,
        title="Allow negatives",
        description="Fluorescence is never negative. Tick this for a difference of two images.",
    )
    fit_background: bool = Field(
        default=True,
        title="Refine background",
        description="Fit a smooth correction to the background along with the points. "
        "Untick it to use the background exactly as given or estimated.",
    )

    def _system(self, problem: Problem) -> System:
        return System(problem, self.signed, self.fit_background)

    def _iterate(self, fit: Fit, curve: Curve | None = None) -> Iterate:
        """`fit` as the result of these settings."""
        estimate = fit.system.photons(fit.voxels, fit.amplitudes)
        return Iterate(estimate, fit.squares / fit.system.count, self, curve)


class Search:
    """Scores along one setting of a method, and the best solution so far."""

    def __init__(self, method: SparseMethod, setting: str, criterion: str) -> None:
        self._method, self._setting, self._criterion = method, setting, criterion
        self._values: list[float] = []
        self._scores: list[float] = []
        self._methods: list[SparseMethod] = []
        self._chosen = 0

    def consider(self, value: float, fit: Fit, score: float, *, wins_ties: bool = False) -> Iterate:
        """Add a point to the curve, and return the best so far."""
        self._values.append(value)
        self._scores.append(score)
        self._methods.append(self._method.replace(**{self._setting: value}))
        lead = self._scores[self._chosen] - score
        if len(self._values) == 1 or lead > 0 or (wins_ties and lead == 0):
            self._chosen, self.value, self.fit = len(self._values) - 1, value, fit
        curve = Curve(
            type(self._method).model_fields[self._setting].title or self._setting,
            self._criterion,
            tuple(self._values),
            tuple(self._scores),
            tuple(self._methods),
            self._chosen,
        )
        return self._methods[self._chosen]._iterate(self.fit, curve)

    @property
    def is_past_minimum(self) -> bool:
        """Scores are ragged, so one rise proves nothing."""
        rises = [score - self._scores[self._chosen] for score in self._scores[self._chosen :]]
        count = sum(rise > 0 for rise in rises)
        return count >= _PATIENCE or (count >= 2 and rises[-1] > _CLEARLY_WORSE)
