"""What a posterior model is: validated settings, and a sampler with a generator of draws."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from napari_sparse_deconv.estimators.method import Searching
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.image.settings import Settings
from napari_sparse_deconv.posterior.diagnostics import Trace


class Model(Settings):
    """Assumptions about noise and specimen. The docstring's first line says when to use them."""

    title: ClassVar[str]
    is_non_negative: ClassVar[bool]
    name: str


@dataclass(frozen=True)
class Draw:
    """One (z, y, x) sample in the image's units.

    `number` counts from 0, and starts again when the draws so far are to be discarded.
    """

    volume: Array
    number: int


@dataclass(frozen=True)
class Report:
    """The state of a sampler. `shortfall` says why it has not converged, or is empty."""

    most_probable: Array
    traces: Mapping[str, Trace]
    fraction: float
    shortfall: str


class Sampler(Protocol):
    """`centre` is the posterior's mean, if that is known without sampling."""

    @property
    def centre(self) -> Array | None: ...

    def draws(self) -> Iterator[Draw | Searching]: ...

    def report(self) -> Report: ...


def white_noise(shape: Shape, rng: np.random.Generator) -> Array:
    """Standard normal float32 by Box and Muller's method, which unlike NumPy's vectorises."""
    size = math.prod(shape)
    pairs = rng.random((2, (size + 1) // 2), np.float32)
    radius, angle = np.sqrt(-2 * np.log(1 - pairs[0])), 2 * math.pi * pairs[1]
    np.cos(angle, out=pairs[0])
    np.sin(angle, out=pairs[1])
    pairs *= radius
    return pairs.reshape(-1)[:size].reshape(shape)
