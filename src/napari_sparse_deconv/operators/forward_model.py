"""All that stands between the specimen and the mean photons."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image, Shape, Spacing
from napari_sparse_deconv.operators.blur import Blur, DepthBlur, Operator, reach, trimmed, within
from napari_sparse_deconv.operators.plane_gains import PlaneGains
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
        return blur if self.gains is None else PlaneGains(blur, self.gains)

    def convolution(self, shape: Shape, frame: Shape | None = None) -> Blur:
        """As `operator`, with the stationary kernel alone."""
        return Blur(self.kernel, shape, frame)

    def evened(self, light: Array) -> Array:
        """An image's light as an even exposure would have given it."""
        return light if self.gains is None else light / self.gains[:, np.newaxis, np.newaxis]

    def reach(self, lost: float) -> Shape:
        """Along each axis, how many voxels hold all but `lost` of a point's light."""
        return reach(self.kernel, lost)

    def cropped(self, origin: Shape, shape: Shape) -> "ForwardModel":
        """For the box of `shape` that begins at `origin` within this part."""
        gains = None if self.gains is None else self.gains[origin[0] : origin[0] + shape[0]]
        planes = tuple(plane - origin[0] for plane in self.planes)
        origin = tuple(np.add(self.origin, origin).tolist())
        return replace(self, origin=origin, gains=gains, planes=planes)

    def binned(self, block: Shape) -> "ForwardModel":
        """For the means of blocks of voxels."""
        gains = self.gains
        if gains is not None:
            gains = binned(gains.reshape(-1, 1, 1), (block[0], 1, 1)).ravel()
        sides = tuple(np.multiply(self.sides, block).tolist())
        planes = tuple((plane + 0.5) / block[0] - 0.5 for plane in self.planes)
        coarse = self.each_kernel(lambda kernel: binned_kernel(kernel, block))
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
