"""From whatever stands for a PSF to the kernel on one image's voxels."""

import math
from typing import Any

import numpy as np

from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError, check_kind
from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image, Shape
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.psf.measured import Measured
from napari_sparse_deconv.psf.model import PsfModel
from napari_sparse_deconv.psf.optical.confocal import Confocal
from napari_sparse_deconv.psf.optical.diffraction import DiffractionModel
from napari_sparse_deconv.psf.optical.lens import (
    at_depth,
    moved,
    stretch,
)
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.psf.optical.spinning_disk import SpinningDisk
from napari_sparse_deconv.psf.optical.sted import Sted
from napari_sparse_deconv.psf.optical.two_photon import TwoPhoton
from napari_sparse_deconv.psf.optical.widefield import LightSheet, Widefield

KINDS: dict[str, type[OpticalModel]] = {
    model.model_fields["model"].default: model
    for model in (Widefield, Confocal, SpinningDisk, TwoPhoton, LightSheet, Sted)
}
_FAR_COARSER = 2.0  # times the Nyquist spacing
# In waves of aberration. Two PSFs that differ by the first look alike; a blend of two that differ
# by the second is within a few per cent of the PSF between them.
_UNSEEN_CHANGE, _CHANGE_BETWEEN_KERNELS = 0.04, 0.12
_MOST_KERNELS = 5  # with more, an iteration would take over twice as long as with one
_SAME_VOXEL = 2e-3  # files round their voxel sizes


def optical_settings(optics: Optics, channel: int = 0) -> dict[str, Any]:
    """What `optics` says of one channel, under the names of the models' settings."""
    optics = optics.of_channel(channel)
    values = {
        "na": optics.na,
        "wavelength_nm": next(iter(optics.wavelengths_nm), None),
        "immersion_index": optics.immersion_index,
        "excitation_nm": next(iter(optics.excitations_nm), None),
        "pinhole_au": optics.pinhole_au,
        "sample_index": optics.sample_index,
        "pinhole_pitch": optics.pinhole_pitch,
    }
    return {name: value for name, value in values.items() if value is not None}


def model_for(optics: Optics, channel: int = 0) -> type[OpticalModel]:
    """The model that suits this channel's kind of microscope."""
    return KINDS.get(optics.of_channel(channel).modality or "", Widefield)


def psf_for_channel(psf: Any, image: Image, channel: int = 0) -> PsfModel:
    """The model of one channel's PSF.

    `psf` is a model, an `Image`, an array, a list with one of those for each channel,
    or None for the optics that the image carries.
    """
    if isinstance(psf, Image) and psf.channel_count > 1:
        psf = [psf.channel(index) for index in range(psf.channel_count)]
    if isinstance(psf, list | tuple) and not any(isinstance(row, list | tuple) for row in psf):
        if len(psf) not in (1, image.channel_count):
            raise InputError(
                f"There are {len(psf)} PSFs for {image.channel_count} channels. "
                "Give one for all, or one for each.",
                "psf",
            )
        psf = psf[channel if len(psf) > 1 else 0]
    if psf is None:
        return from_optics(image.optics, channel)
    if not hasattr(psf, "shape") and not hasattr(psf, "__array__"):
        remedy = "Pass a model such as BornWolf(...), an array, or a file opened with read_psf."
        check_kind(psf, PsfModel | list | tuple, "psf", remedy)
    return psf if isinstance(psf, PsfModel) else Measured.from_image(psf)


def kernels_for(psf: PsfModel, image: Image) -> tuple[tuple[Array, ...], tuple[float, ...]]:
    """As few kernels as the PSF's change with depth calls for, and the plane of each."""
    middle = (image.volume_shape[0] - 1) / 2
    if not (isinstance(psf, OpticalModel) and middle):
        return (kernel_for(psf, image),), (middle,)
    step = image.voxel_size()[0]
    change = at_depth(psf, 2 * middle * step * stretch(psf)).replace(aberrations=None)
    waves = change._pupil(psf.wavelength_nm).wavefront_error if psf._is_vectorial else 0.0
    if waves < _UNSEEN_CHANGE:
        return (kernel_for(psf, image),), (middle,)
    count = min(math.ceil(waves / _CHANGE_BETWEEN_KERNELS) + 1, _MOST_KERNELS)
    planes = np.linspace(0, 2 * middle, count).tolist()
    models = [moved(psf, (plane - middle) * step) for plane in planes]
    deepest = max(models, key=lambda model: model.depth_um or 0)
    shape = deepest._shape_for(image.volume_shape, image.voxel_size())
    return tuple(kernel_for(model, image, shape) for model in models), tuple(planes)


def kernel_shape(psf: PsfModel, image: Image) -> Shape:
    """The (z, y, x) shape that holds all of the PSF that can carry light across the image."""
    return (1, *psf._shape_for(image.volume_shape, image.voxel_size()))[-3:]


def kernel_for(psf: PsfModel, image: Image, shape: Shape | None = None) -> Array:
    """The (z, y, x) kernel, without the part that cannot carry light across the image.

    It sums to 1 and is centred on `shape // 2`.
    """
    if isinstance(psf, Measured):
        return _measured_kernel(psf._with_cone(image), image)
    spacing = image.voxel_size()
    kernel = psf.sample(shape or psf._shape_for(image.volume_shape, spacing), spacing)
    if isinstance(psf, DiffractionModel):
        nyquist = psf._nyquist_spacing()[-len(spacing) :]
        is_coarse = (np.divide(spacing, nyquist) > _FAR_COARSER).any()
    else:
        is_coarse = kernel.max() > 0.5
    if is_coarse:
        warn(
            f"The image is undersampled: voxels of {' x '.join(f'{s:.3g}' for s in spacing)} µm "
            "are far coarser than Nyquist sampling. Haze can be removed, but little detail gained.",
            "undersampled",
        )
    return kernel.reshape(-1, *kernel.shape[-2:])


def from_optics(optics: Optics, channel: int, model: type[PsfModel] | None = None) -> PsfModel:
    """The PSF that a file states, in its own kind's model unless another is given."""
    own, known = optics.of_channel(channel), optical_settings(optics, channel)
    if model is None and own.unmodelled_kind:
        warn(
            f"There is no model for this kind of microscope ({own.unmodelled_kind}), so the nearer "
            "of widefield and confocal is used. A PSF measured from beads would be better.",
            "no-model",
        )
    known["assumed"] = own.modality not in KINDS
    model = model or model_for(own)
    for name, field in model.model_fields.items():
        if field.is_required() and name not in known:
            raise InputError(
                f"No PSF was given, and the image does not state its {field.title} [{name}]. "
                "Give a PSF, or the NA, the emission wavelength and the immersion index.",
                name,
            )
    return model(**{name: known[name] for name in known if name in model.model_fields})


def _measured_kernel(psf: Measured, image: Image) -> Array:
    values = psf.values
    if image.volume_shape[0] == 1 and len(values) > 1:
        warn("The PSF is 3-D and the image 2-D, so the PSF's focal plane is used.", "psf-planes")
        values = values[len(values) // 2][np.newaxis]
    elif image.volume_shape[0] > 1 and len(values) == 1:
        warn(
            "The PSF is a single plane, so each plane of the stack is restored on its own.",
            "psf-planes",
        )
    ratios = {
        axis: psf.spacing[axis] / image.spacing[axis]
        for axis, size in zip(SPATIAL_AXES, values.shape, strict=True)
        if size > 1 and axis in psf.spacing and axis in image.spacing
    }
    if psf.spacing and not image.spacing:
        warn("The image has no voxel size, so it is taken to be that of the PSF.", "voxel-size")
    if any(abs(ratio - 1) > _SAME_VOXEL for ratio in ratios.values()):
        in_image_voxels = Measured(values=values, spacing=ratios)
        shape = [
            min(2 * math.ceil((size // 2 + 0.5) * ratios.get(axis, 1) - 0.5) + 1, 2 * limit - 1)
            for axis, size, limit in zip(
                SPATIAL_AXES, values.shape, image.volume_shape, strict=True
            )
        ]
        return in_image_voxels.sample(shape, (1.0, 1.0, 1.0))
    values = values[
        tuple(
            slice(max(size // 2 - limit + 1, 0), size // 2 + limit)
            for size, limit in zip(values.shape, image.volume_shape, strict=True)
        )
    ]
    if not values.max() > 0:
        raise InputError("The PSF has no light near its centre. One spot is expected.", "psf")
    return values / np.float32(values.sum(dtype=np.float64))
