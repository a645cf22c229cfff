"""The default method."""

from typing import ClassVar, Literal

from napari_sparse_deconv.estimators.method import Method, Steps
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.sgp import Sgp
from napari_sparse_deconv.estimators.stopping import StoppingRule


class Auto(Method):
    """The best choice for most images, with nothing to tune."""

    title: ClassVar[str] = "Automatic"
    name: Literal["auto"] = "auto"

    def steps(self, problem: Problem) -> Steps:
        return Sgp().steps(problem)

    def stopping_rule(self) -> StoppingRule:
        return Sgp().stopping_rule()
