"""The default method."""

from collections.abc import Generator
from typing import ClassVar, Literal

from napari_sparse_deconv.estimators.method import Method, Sharpness, Status, Steps, with_sharpness
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.root.adaptive import Adaptive
from napari_sparse_deconv.estimators.stopping import StoppingRule
from napari_sparse_deconv.image.image import Array, Shape


class Auto(Method):
    """The best choice for most images, with nothing to tune.

    What it runs may improve between releases. A result's recipe names the method and the strength
    that it chose, and so keeps giving that result.

    Examples
    --------
    >>> result = nsd.deconvolve(cell, method=nsd.Auto(sharpness=-0.5))
    """

    title: ClassVar[str] = "Automatic"
    citation: ClassVar[str] = Adaptive.citation
    has_error_bars: ClassVar[bool] = True
    ample_bytes: ClassVar[float] = Adaptive.ample_bytes
    name: Literal["auto"] = "auto"
    sharpness: Sharpness = 0.0

    def prepared(self, problem: Problem) -> Generator[Status, None, Problem]:
        return Adaptive().prepared(problem)

    def pinned(self, problem: Problem) -> Generator[Status, None, Method]:
        return self.sharpened((yield from Adaptive().pinned(problem)))

    def neutral(self) -> Method:
        return Auto()

    def sharpened(self, neutral: Method) -> Method:
        return with_sharpness(neutral, self.sharpness)

    def steps(self, problem: Problem) -> Steps:
        method = yield from self.pinned(problem)
        yield from method.steps(problem)

    def stopping_rule(self) -> StoppingRule:
        return Adaptive().stopping_rule()

    def working_bytes(self, shape: Shape, kernel: Array) -> int:
        return Adaptive().working_bytes(shape, kernel)
