"""What a posterior model is: validated settings, and a sampler with a generator of draws."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import scipy

from napari_sparse_deconv.estimators.method import Status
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


class RandomStreams(NamedTuple):
    """A tile's `own` random numbers, and those `shared` by a volume, which has only one PSF."""

    own: np.random.Generator
    shared: np.random.Generator

    @classmethod
    def of(cls, *seeds: np.random.SeedSequence) -> "RandomStreams":
        return cls(*(np.random.Generator(np.random.SFC64(seed)) for seed in seeds))


class Sampler(Protocol):
    """`centre` is the posterior's mean, if that is known without sampling."""

    @property
    def centre(self) -> Array | None: ...

    def draws(self) -> Iterator[Draw | Status]: ...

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


def tabled_noise(shape: Shape, rng: np.random.Generator) -> Array:
    """As `white_noise`, several times faster, but from 65,536 levels that end at 4.3 deviations.

    It suits coefficients, since a voxel is the sum of many.
    """
    size = math.prod(shape)
    picks = rng.bit_generator.random_raw(-(-size // 4)).view(np.uint16)[:size]
    return _normal_quantiles().take(picks, mode="wrap").reshape(shape)


@functools.cache
def _normal_quantiles() -> Array:
    levels = scipy.special.ndtri((np.arange(2**16) + 0.5) / 2**16)
    return (levels / levels.std()).astype(np.float32)
