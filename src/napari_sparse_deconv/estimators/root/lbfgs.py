"""The most probable specimen under a Hessian prior on its square root."""

from typing import ClassVar, Literal

from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.method import RootMethod
from napari_sparse_deconv.estimators.root.schedule import usual_schedule, version_1_schedule
from napari_sparse_deconv.estimators.root.solver import Solver


class Lbfgs(RootMethod):
    """Smooths all parts of an image alike, and in all directions.

    Examples
    --------
    >>> result = nsd.deconvolve(cell, method=nsd.Lbfgs(strength=0.01))
    """

    title: ClassVar[str] = "Square-root Hessian (L-BFGS)"
    citation: ClassVar[str] = "Byrd, Nocedal and Schnabel 1994; MacKay 1992"
    name: Literal["l-bfgs"] = "l-bfgs"
    shortcuts: bool = True  # recipes of version 1 count their iterations without them

    def solver(self, problem: Problem) -> Solver:
        return Solver(schedule=usual_schedule if self.shortcuts else version_1_schedule)
