"""Restoring a small region again and again, as the whole image's run would."""

import math
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from napari_sparse_deconv.estimators.auto import Auto
from napari_sparse_deconv.estimators.method import Iterate, Method, Searching
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.spectral import SpectralFilter
from napari_sparse_deconv.estimators.stopping import Discrepancy, RunToEnd
from napari_sparse_deconv.image.camera import Camera
from napari_sparse_deconv.image.errors import doubts_to
from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image, Index
from napari_sparse_deconv.io.recipe import ChannelRecipe
from napari_sparse_deconv.pipeline.pilot import pilot_problem
from napari_sparse_deconv.pipeline.task import Whole, pose_tile
from napari_sparse_deconv.pipeline.volume import Frame, solve
from napari_sparse_deconv.psf.kernel import kernel_for, psf_for_channel

REGION_SIDES = {"Z": 32, "Y": 128, "X": 128}
_CONTEXT = {"Z": 8, "Y": 16, "X": 16}  # voxels solved on each side of a region, but not shown
_BLOCK = 4  # solvers bin voxels by up to this many, and the region's bins must be the whole's
_FIRST_LOOK = 4  # iterations shown while the whole image's choices are out of date


@dataclass(frozen=True)
class Glimpse:
    """One iterate of a region. `patch` has the image's axes, and starts at `region`."""

    patch: Array
    region: Index
    frame: Frame


Glimpses: TypeAlias = Generator[Glimpse | Searching, None, None]


@dataclass
class _Whole:
    """What the whole image decides, for one channel, PSF and set of camera values."""

    key: tuple[object, ...]
    problem: Problem
    camera: Camera
    pinned: dict[str, Method] = field(default_factory=dict)


def region_around(
    image: Image, centre: Mapping[str, float], sides: Mapping[str, int] = REGION_SIDES
) -> Index:
    """A box of one volume, moved to lie within the image. `centre` is in voxels, by axis."""
    index: list[int | slice] = []
    for axis, size in zip(image.axes, image.shape, strict=True):
        side = max(1, min(sides.get(axis, 1), size))
        middle = centre.get(axis, size / 2 if axis in SPATIAL_AXES else 0)
        start = min(max(math.floor(middle - side / 2 + 1), 0), size - side)
        index.append(slice(start, start + side) if axis in SPATIAL_AXES else start)
    return tuple(index)


def channel_at(image: Image, region: Index) -> int:
    where, sizes = (dict(zip(image.axes, values, strict=True)) for values in (region, image.shape))
    return where.get("C", 0) * sizes.get("S", 1) + where.get("S", 0)  # type: ignore[operator]


def keeping_axes(patch: Array, region: Index) -> Array:
    """`data[region]` with the axes that it dropped back in, at length 1."""
    return patch[tuple(slice(None) if isinstance(at, slice) else None for at in region)]


def kernel_across(entry: ChannelRecipe, counts: Array, image: Image) -> Array:
    """The kernel for a (z, y, x) part of an image, which is far quicker than the whole's."""
    part = Image(counts, "ZYX", image.spacing)
    return kernel_for(psf_for_channel(entry.psf, part), part)


class Preview:
    """Keeps what a change of settings leaves valid: kernel, camera, strength, operator, result.

    One thread at a time may use it.
    """

    def __init__(self, image: Image) -> None:
        self.image = image
        self._whole: _Whole | None = None
        self._part: tuple[object, Problem] | None = None
        self._last: Glimpse | None = None

    def glimpses(self, entry: ChannelRecipe, region: Index) -> Glimpses:
        """The iterates of a region, from the last result if there is one, until it has settled."""
        for item in self._warm_then_afresh(entry, region):
            if isinstance(item, Glimpse) and _converges(entry):
                self._last = item
            yield item

    def _warm_then_afresh(self, entry: ChannelRecipe, region: Index) -> Glimpses:
        """A run stops short of the exact minimum, at a place that depends on its start.

        So after a warm start the region is solved once more out of sight, as a run would.
        """
        whole, key = self._whole, self._key(entry, region)
        is_stale = whole is not None and whole.key != key and whole.key[0] == key[0]
        if whole is not None and is_stale and (method := self.known(entry.method)):
            given = {name: getattr(entry, name) for name in Camera.model_fields}
            camera = whole.camera.replace(**{n: v for n, v in given.items() if v is not None})
            yield from _first_look(self._solve(entry, method, camera, region, warm=True))
        method = yield from self.pinned(entry, region)
        assert self._whole is not None
        if not (self._last and self._last.region == region and _converges(entry)):
            yield from self.afresh(entry, region)
            return
        yield from self._solve(entry, method, self._whole.camera, region, warm=True)
        for item in self.afresh(entry, region):
            yield Searching("Refining")
            if isinstance(item, Glimpse):
                last = item
        yield last

    def afresh(self, entry: ChannelRecipe, region: Index) -> Glimpses:
        """The iterates of a region, from where a run would start."""
        method = yield from self.pinned(entry, region)
        assert self._whole is not None
        yield from self._solve(entry, method, self._whole.camera, region, warm=False)

    def pinned(self, entry: ChannelRecipe, region: Index) -> Generator[Searching, None, Method]:
        """The method with the choices that it makes on the whole image."""
        whole, key = self._whole, self._key(entry, region)
        if whole is None or whole.key != key:
            channel = channel_at(self.image, region)
            whole = _Whole(key, *(yield from pilot_problem(self.image, channel, entry)))
        if repr(neutral := _neutral(entry.method)) not in whole.pinned:
            whole.pinned[repr(neutral)] = yield from _pin(neutral, whole.problem)
        self._whole = whole
        return self.known(entry.method) or entry.method

    def known(self, method: Method) -> Method | None:
        """What `pinned` last gave for this method."""
        pinned = self._whole.pinned.get(repr(_neutral(method))) if self._whole else None
        if pinned is not None and isinstance(method, Auto):
            return method.sharpened(pinned)
        return pinned

    def _key(self, entry: ChannelRecipe, region: Index) -> tuple[object, ...]:
        camera = (getattr(entry, name) for name in Camera.model_fields)
        return channel_at(self.image, region), entry.psf, *camera

    def _kernel_for(self, entry: ChannelRecipe, whole: _Whole, counts: Array) -> Array:
        """Run's own kernel, or for a first look one that only these voxels need."""
        if entry.psf == whole.key[1]:
            return _within(whole.problem.kernel, counts)
        return kernel_across(entry, counts, self.image)

    def _solve(
        self, entry: ChannelRecipe, method: Method, camera: Camera, region: Index, *, warm: bool
    ) -> Glimpses:
        whole = self._whole
        assert whole is not None
        settings = entry.replace(method=method, **dict(camera))
        wider, inner = _with_context(self.image, region)
        level = whole.problem.level * (whole.camera.gain / camera.gain)
        key = (wider, entry.psf, camera, whole.key)
        if self._part is None or self._part[0] != key:
            counts = self.image.volume(wider)
            with doubts_to(lambda _: None):  # the whole image raises them
                kernel = self._kernel_for(entry, whole, counts)
                problem, _ = pose_tile(
                    counts, kernel, whole.problem.sides, settings, Whole(None, level)
                )
            self._part = key, problem
        start: Any = (
            self._start(region, self._part[1], camera) if warm and _converges(settings) else None
        )
        problem = self._part[1].started_from(start)
        self._part = key, problem
        for frame in solve(problem, camera, settings):
            if isinstance(frame, Searching):
                yield frame
                continue
            patch = self.image.from_volume(frame.volume)[inner]
            yield Glimpse(keeping_axes(patch, region), region, frame)

    def _start(self, region: Index, problem: Problem, camera: Camera) -> Array | None:
        """The last result, with its margin if the problem is still the same."""
        if self._last is None or self._last.region != region:
            return None
        frame = self._last.frame
        is_same = frame.problem.photons is problem.photons
        return frame.estimate if is_same else frame.volume / np.float32(camera.gain)


def _pin(method: Method, problem: Problem) -> Generator[Searching, None, Method]:
    """A filter chooses its strength within its one step."""
    method = yield from method.pinned(problem)
    if isinstance(method, SpectralFilter) and method.strength is None:
        for step in method.steps(problem):
            if isinstance(step, Iterate):
                return step.method
            yield step
    return method


def _first_look(items: Iterator[Glimpse | Searching]) -> Iterator[Glimpse | Searching]:
    for item in items:
        yield item
        if isinstance(item, Glimpse) and item.frame.record.iteration == _FIRST_LOOK:
            return


def _with_context(image: Image, region: Index) -> tuple[Index, tuple[slice, ...]]:
    """The region with the voxels around it, and where it lies among them."""
    wider: list[int | slice] = []
    inner = []
    for axis, at, size in zip(image.axes, region, image.shape, strict=True):
        if isinstance(at, slice):
            start = max(at.start - _CONTEXT[axis], 0) // _BLOCK * _BLOCK
            inner.append(slice(at.start - start, at.stop - start))
            at = slice(start, min(at.stop + _CONTEXT[axis], size))
        wider.append(at)
    return tuple(wider), tuple(inner)


def _within(kernel: Array, counts: Array) -> Array:
    """Without the part that cannot carry light across these voxels, at the same brightness."""
    halves = zip((size // 2 for size in kernel.shape), counts.shape, strict=True)
    return kernel[tuple(slice(max(half - size + 1, 0), half + size) for half, size in halves)]


def _converges(settings: ChannelRecipe) -> bool:
    """Only then does the result not depend on the start."""
    rule = settings.method.stopping_rule()
    return settings.iterations is None and not isinstance(rule, Discrepancy | RunToEnd)


def _neutral(method: Method) -> Method:
    return Auto() if isinstance(method, Auto) else method
