"""The hybrid estimator with given thresholds (section III-B)."""

from typing import Annotated, ClassVar, Literal

from napari_sparse_deconv.estimators.method import Steps
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.sparse.method import CUTOFF, THRESHOLD, SparseMethod
from napari_sparse_deconv.estimators.sparse.thresholding import Fit, hybrid, lasso


class Hybrid(SparseMethod):
    """For setting the thresholds yourself, the same for every image."""

    title: ClassVar[str] = "Hybrid thresholding"
    name: Literal["hybrid"] = "hybrid"
    threshold: Annotated[float, THRESHOLD] = 3.0
    cutoff: Annotated[float, CUTOFF] = 1.0

    def steps(self, problem: Problem) -> Steps:
        """The rule has many fixed points. This is the one that the lasso's solution leads to."""
        threshold, fit = yield from lasso(Fit.empty(self._system(problem)), self.threshold)
        if self.cutoff:
            fit = yield from hybrid(fit, threshold, self.cutoff)
        yield self.replace(threshold=threshold)._iterate(fit.solution())
