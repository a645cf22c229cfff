"""What a solver is given."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_sparse_deconv.image.blocks import block_means, brightest_box, lateral_detail
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.blur import Blur, Operator, corner
from napari_sparse_deconv.operators.forward_model import ForwardModel

_FAINTEST = 1e-3  # of the background's noise, so that an empty image still has a scale
_LEAST_SENSITIVITY = 1e-3  # so that voxels which the image hardly sees take finite steps
_LEAST_START = 1e-4  # of the mean level: multiplicative steps cannot leave zero
_DETAIL_CELL = 4  # voxels, whose means show spots and fibres above the noise
_LEAST_TRIAL_SIDE = 64  # voxels: a narrower part would be mostly edge


@dataclass(frozen=True, eq=False)
class FarLight:
    """The specimen in and around an image, as means of `block`s in units of the problem's level.

    It begins so many voxels `before` the image. `light` is what its outer parts add to the image.
    """

    block: Shape
    light: Array
    specimen: Array
    before: Shape


@dataclass(frozen=True, eq=False)
class Problem:
    """photons ~ Poisson(blur(specimen) + background), for one (z, y, x) volume.

    Attributes
    ----------
    photons
        float32, with the read noise folded in, and NaN where a voxel is left out.
    start
        Where to begin, on the image's voxels or as an earlier iterate's `estimate`.
    shared_level
        The `level` of the whole, when this is a part that must be treated like the rest.
    blank
        Where the image was erased. Light may be fitted there, but is never shown.
    far_light
        Filled in by `Method.prepared`. It also serves the same voxels under a similar PSF.
    """

    photons: Array
    model: ForwardModel
    background: float
    start: Array | None = None
    shared_level: float | None = None
    blank: Array | None = None
    far_light: FarLight | None = None

    @property
    def shape(self) -> Shape:
        return self.photons.shape

    @cached_property
    def blur(self) -> Operator:
        return self.model.operator(self.shape)

    @cached_property
    def convolution(self) -> Blur:
        """The blur of a `stationary` problem, with its transfer function."""
        return self.blur if isinstance(self.blur, Blur) else self.model.convolution(self.shape)

    def stationary(self) -> "Problem":
        """For methods that need a plain convolution: exposure and motion are taken off it."""
        if self.model.kernels:
            warn(
                "The PSF changes with depth, but this method takes one PSF, so that of the stack's "
                'middle is used. The method "auto" follows the change.',
                "one-psf",
            )
        elif self.model.is_steady:
            return self
        photons = self.model.evened(self.photons - self.background) + np.float32(self.background)
        return replace(
            self, photons=photons, model=replace(self.model.steady(), kernels=(), planes=())
        )

    @cached_property
    def count(self) -> int:
        """The number of voxels that carry a measurement."""
        return max(1, self.photons.size - int(np.count_nonzero(np.isnan(self.photons))))

    @cached_property
    def level(self) -> float:
        """The mean photons above the background. Strengths are relative to it."""
        if (level := self.shared_level) is None:
            total = self.photons.sum(dtype=np.float64, where=~np.isnan(self.photons))
            level = float(total) / self.count - self.background
        return max(level, _FAINTEST * self.background**0.5)

    @cached_property
    def sensitivity(self) -> Array:
        """The share of each grid voxel's light that is measured."""
        seen = self.blur.adjoint(np.isfinite(self.photons).astype(np.float32))
        return np.maximum(seen, _LEAST_SENSITIVITY, out=seen)

    def first_estimate(self) -> Array:
        """A new volume on the grid: `start`, or else the mean level everywhere."""
        if self.start is None:
            return np.full(self.blur.grid, self.level, np.float32)
        start = np.maximum(self.start, _LEAST_START * self.level, dtype=np.float32, order="C")
        if start.shape == self.blur.grid:
            return start
        return np.ascontiguousarray(extend(start[corner(self.shape)], self.blur.grid))

    def expected(self, estimate: Array) -> Array:
        """The mean photons under an estimate. One without a margin is given a mirrored one."""
        if estimate.shape != self.blur.grid:
            estimate = extend(estimate[corner(self.shape)], self.blur.grid)
        return self.blur(estimate.astype(np.float32, copy=False)) + np.float32(self.background)

    def shown(self, volume: Array) -> Array:
        """A volume of the image's voxels, dark where the image was erased."""
        return volume if self.blank is None else np.where(self.blank, np.float32(0), volume)

    def started_from(self, start: Array) -> "Problem":
        """The same problem with a warm start. It shares this one's operator."""
        warm = replace(self, start=start)
        cached = ("blur", "count", "level", "sensitivity")
        vars(warm).update({name: vars(self)[name] for name in cached if name in vars(self)})
        return warm

    def busiest_part(self, voxels: int, *, by_detail: bool = False) -> "Problem":
        """About this many voxels with the most light, or detail, to try settings on."""
        if self.photons.size <= voxels:
            return self
        depth = min(self.shape[0], max(1, voxels // _LEAST_TRIAL_SIDE**2))
        height = min(self.shape[1], math.isqrt(voxels // depth))
        shape = (depth, height, min(self.shape[2], voxels // (depth * height)))
        block = tuple(max(1, size // 4) for size in shape)
        block = tuple(side - side % _DETAIL_CELL or 1 for side in block) if by_detail else block
        light, cell = self.photons, tuple(1 for _ in block)
        if by_detail:
            cell = tuple(math.gcd(side, _DETAIL_CELL) for side in block)
            light = lateral_detail(block_means(light, cell))
        light = np.nan_to_num(block_means(light, tuple(np.floor_divide(block, cell).tolist())))
        window = tuple(size // side for size, side in zip(shape, block, strict=True))
        box, _ = brightest_box(light, block, tuple(np.multiply(window, block)), self.shape, window)
        origin = np.minimum([span.start for span in box], np.subtract(self.shape, shape))
        part = self.photons[tuple(slice(at, None) for at in origin)][corner(shape)]
        model = self.model.cropped(tuple(origin.tolist()), shape)
        return Problem(part.copy(), model, self.background, None, self.level)


def extend(volume: Array, grid: Shape) -> Array:
    """Fill the margin by fading from the mirror image of one edge into that of the other."""
    for axis, side in enumerate(grid):
        size = volume.shape[axis]
        if side == size:
            continue
        steps = np.arange(side - size)
        mirror = np.minimum(steps % (2 * size), 2 * size - 1 - steps % (2 * size))
        fade = np.sin(np.pi / 2 * (steps + 0.5) / len(steps), dtype=np.float32) ** 2
        fade = fade.reshape([-1 if other == axis else 1 for other in range(volume.ndim)])
        margin = (1 - fade) * volume.take(size - 1 - mirror, axis)
        margin += fade * volume.take(mirror[::-1], axis)
        volume = np.concatenate([volume, margin], axis)
    return volume
