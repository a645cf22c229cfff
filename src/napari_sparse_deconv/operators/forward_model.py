"""All that stands between the specimen and the mean photons."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image, Shape, Spacing
from napari_sparse_deconv.operators.blur import Blur, DepthBlur, Operator, reach, trimmed, within
from napari_sparse_deconv.operators.plane_gains import PlaneGains
from napari_sparse_deconv.operators.plane_shifts import PlaneShifts, Shifts
from napari_sparse_deconv.operators.resampling import binned, binned_kernel
from napari_sparse_deconv.psf.kernel import kernels_for
from napari_sparse_deconv.psf.model import PsfModel


@dataclass(frozen=True, eq=False)
class ForwardModel:
    """How a microscope images one (z, y, x) volume, or a part of one.

    Attributes
    ----------
    kernel
        The one stationary kernel that best stands for the blur, centred on `shape // 2`.
    sides
        The voxel's sides. Only their ratios matter.
    psf
        The model that was sampled, if there is one.
    origin
        Where this part begins in its stack, in the stack's voxels.
    gains
        The relative exposure of each of this part's planes. None if it is even.
    flat
        The response of each of this part's (y, x) pixels. None if it is even.
    shifts
        How far the picture in each of this part's planes lies off along y and x, in voxels.
    lag, first_row
        How far along x the scan's odd rows lie beyond its even ones, and the row on which this part
        begins. That is None once rows are binned.
    kernels, planes
        Where the PSF changes with depth: the kernel at each of some planes, counted in this part.
    unit
        What a specimen is multiplied by in a result, since the kernel's sum follows the stack.
    """

    kernel: Array
    sides: Spacing = (1.0, 1.0, 1.0)
    psf: PsfModel | None = None
    origin: Shape = (0, 0, 0)
    gains: Array | None = None
    kernels: tuple[Array, ...] = ()
    planes: tuple[float, ...] = ()
    unit: float = 1.0
    flat: Array | None = None
    shifts: Array | None = None
    lag: float = 0.0
    first_row: int | None = 0

    @classmethod
    def of(cls, psf: PsfModel, image: Image) -> "ForwardModel":
        """On an image's voxels. Sides that are not known are taken as equal to the others."""
        usual = image.spacing.get("X") or image.spacing.get("Y") or image.spacing.get("Z") or 1.0
        sides = tuple(image.spacing.get(axis, usual) for axis in SPATIAL_AXES)
        kernels, planes = kernels_for(psf, image)
        if len(kernels) == 1:
            return cls(kernels[0], sides, psf)
        middle = (kernels[len(kernels) // 2] + kernels[(len(kernels) - 1) // 2]) / 2
        return cls(middle, sides, psf, kernels=kernels, planes=planes)

    @property
    def nbytes(self) -> int:
        return sum(kernel.nbytes for kernel in (self.kernel, *self.kernels))

    def operator(self, shape: Shape, frame: Shape | None = None) -> Operator:
        """For an image of `shape`. The specimen has a full margin, or else only a `frame`."""
        blur: Operator = (
            DepthBlur(self.kernels, np.array(self.planes), shape, frame)
            if self.kernels
            else self.convolution(shape, frame)
        )
        if self.shifts is not None or self.lag:
            blur = PlaneShifts(blur, Shifts(shape, self.shifts, self.lag, self.first_row))
        for gains in (self.gains, self.flat):
            blur = blur if gains is None else PlaneGains(blur, gains)
        return blur

    @property
    def is_steady(self) -> bool:
        """Whether the instrument did nothing but blur."""
        return self.gains is self.flat is self.shifts is None and not self.lag

    def steady(self) -> "ForwardModel":
        """The model of an image that was `evened`."""
        return replace(self, gains=None, flat=None, shifts=None, lag=0.0)

    def leave_out_edges(self, valid: Array) -> None:
        """Clear the voxels into which the picture has moved from beyond this part."""
        if self.shifts is None and not self.lag:
            return
        shifts = np.zeros((len(valid), 2)) if self.shifts is None else self.shifts
        y, x = (np.arange(size) for size in valid.shape[1:])
        lags = (((y + (self.first_row or 0)) % 2 - 0.5) * self.lag)[:, np.newaxis]
        for plane, (down, along) in zip(valid, shifts, strict=True):
            plane[np.abs(y - down - (len(y) - 1) / 2) > len(y) / 2] = False
            plane[np.abs(x - along - lags - (len(x) - 1) / 2) > len(x) / 2] = False

    def convolution(self, shape: Shape, frame: Shape | None = None) -> Blur:
        """As `operator`, with the stationary kernel alone."""
        return Blur(self.kernel, shape, frame)

    def evened(self, light: Array) -> Array:
        """An image's light as a steady instrument would have given it. That changes its noise."""
        light = light if self.gains is None else light / self.gains[:, np.newaxis, np.newaxis]
        light = light if self.flat is None else light / self.flat
        if self.lag:
            light = Shifts(light.shape, None, -self.lag, self.first_row).apply(light.copy())
        if self.shifts is not None:
            light = Shifts(light.shape, -self.shifts, 0.0, 0).apply(light.copy())
        return light

    def reach(self, lost: float) -> Shape:
        """Along each axis, how many voxels hold all but `lost` of a point's light."""
        return reach(self.kernel, lost)

    def cropped(self, origin: Shape, shape: Shape) -> "ForwardModel":
        """For the box of `shape` that begins at `origin` within this part."""
        z, y, x = (slice(at, at + size) for at, size in zip(origin, shape, strict=True))
        return replace(
            self,
            origin=tuple(np.add(self.origin, origin).tolist()),
            planes=tuple(plane - origin[0] for plane in self.planes),
            gains=None if self.gains is None else self.gains[z],
            flat=None if self.flat is None else self.flat[y, x],
            shifts=None if self.shifts is None else self.shifts[z],
            first_row=None if self.first_row is None else self.first_row + origin[1],
        )

    def binned(self, block: Shape) -> "ForwardModel":
        """For the means of blocks of voxels."""
        gains = self.gains
        if gains is not None:
            gains = binned(gains.reshape(-1, 1, 1), (block[0], 1, 1)).ravel()
        sides = tuple(np.multiply(self.sides, block).tolist())
        planes = tuple((plane + 0.5) / block[0] - 0.5 for plane in self.planes)
        coarse = self.each_kernel(lambda kernel: binned_kernel(kernel, block))
        if self.flat is not None:
            coarse = replace(coarse, flat=binned(self.flat[np.newaxis], (1, *block[1:]))[0])
        if self.shifts is not None:
            shifts = binned(self.shifts[:, np.newaxis], (block[0], 1, 1))[:, 0] / block[1:]
            coarse = replace(coarse, shifts=shifts)
        coarse = replace(coarse, lag=self.lag / block[2])
        coarse = coarse if block[1] == 1 else replace(coarse, first_row=None)
        return replace(coarse, sides=sides, gains=gains, planes=planes)

    def trimmed(self) -> "ForwardModel":
        """Without the PSF's outer slices that hold next to no light."""
        return self.within(tuple(size // 2 for size in trimmed(self.kernel).shape))

    def within(self, reaches: Shape, *, rescale: bool = False) -> "ForwardModel":
        """Without the light that goes farther. `rescale` makes up for it with the rest."""
        core = self.each_kernel(lambda kernel: within(kernel, reaches))
        return core.each_kernel(lambda k: k / np.float32(k.sum(dtype=float))) if rescale else core

    def each_kernel(self, change: Callable[[Array], Array]) -> "ForwardModel":
        return replace(self, kernel=change(self.kernel), kernels=tuple(map(change, self.kernels)))
