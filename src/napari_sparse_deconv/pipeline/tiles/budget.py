"""The tiles with which one channel fits into memory."""

import math
from dataclasses import dataclass

import numpy as np

from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image, Shape
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.pipeline.tiles.grid import Cut, Tiling
from napari_sparse_deconv.pipeline.tiles.memory import in_words
from napari_sparse_deconv.psf.kernel import kernel_shape
from napari_sparse_deconv.psf.measured import Measured
from napari_sparse_deconv.psf.model import MOST_PSF_VOXELS, PsfModel

_LIGHT_BEYOND_OVERLAP = 0.1  # each tile estimates that much for itself
_LEAST_OVERLAP = 12  # voxels: a prior and the noise's grain reach this far, however small the PSF
_LIGHT_TO_GIVE_UP = (0.002, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)
_CUTS_TRIED = 32  # along each axis
_HOPELESS = 1.15  # times the least work, at which still thinner tiles are not tried
_MOST_REPEATED = 1.4  # times the whole volume's work, since tiles overlap
_KERNEL_BYTES = 48  # for each voxel: no solver could use a larger one, and sampling takes half
_SHOWN_BYTES = 8  # for each voxel: the earlier iterates that a caller still holds
_READING_BYTES = 48  # for each voxel of a block, as it is decoded and turned into photons
_MOST_BLOCK_VOXELS = 2**24


@dataclass(frozen=True, eq=False)
class Budget:
    """`needed` is the bytes that restoring one tile takes."""

    tiling: Tiling
    needed: int

    @property
    def is_tiled(self) -> bool:
        return self.tiling.count > 1


def block_voxels(memory: int) -> int:
    """How many voxels to read and look over at a time, within so many bytes."""
    return min(max(memory // _READING_BYTES, 1), _MOST_BLOCK_VOXELS)


def sampled_within(psf: PsfModel | None, image: Image, spare: int) -> ForwardModel:
    """The forward model, cut if computing it would take more than `spare` bytes."""
    assert psf is not None
    if shape := _affordable(psf, image, spare):
        image = Image(np.broadcast_to(0, shape), "ZYX", image.spacing)
    return ForwardModel.of(psf, image)


def fit_into_memory(
    image: Image, settings: ChannelRecipe, whole: ForwardModel, spare: int
) -> tuple[ForwardModel, Budget]:
    """The whole volume if it fits into `spare` bytes, or else the tiles that take least work.

    Where not even the smallest tile fits, the kernel loses its outermost light, with a warning.
    """
    model = whole
    budget = _thriftiest(image, settings, model, spare)
    for lost in _LIGHT_TO_GIVE_UP:
        if budget is None:
            model = whole.within(whole.reach(lost), rescale=True)
            budget = _fit(image, settings, model, spare)
    if budget is None:
        raise InputError(
            f"Not even one tile fits into the {in_words(spare)} of memory that is left, with "
            "this PSF and method. Allow more memory, or close other programs.",
            "memory",
        )
    if settings.psf and (model is not whole or _affordable(settings.psf, image, spare)):
        warn(
            "The PSF is too wide for the memory, so only its central "
            f"{' x '.join(map(str, model.kernel.shape))} voxels are used. Haze from farther "
            "away stays in the result; more memory would remove it.",
            "psf-cut",
        )
    return model, budget


def overlap_for(model: ForwardModel) -> Shape:
    """How many voxels neighbouring tiles share along z, y and x.

    It need not cover the PSF's faint skirt, because each tile estimates the light that enters it.
    """
    reaches = zip(model.kernel.shape, model.reach(_LIGHT_BEYOND_OVERLAP), strict=True)
    return tuple(_LEAST_OVERLAP + far if size > 1 else 0 for size, far in reaches)


def _affordable(psf: PsfModel, image: Image, spare: int) -> list[int] | None:
    """The shape of the largest image whose kernel fits into memory, unless this one's does."""
    if not isinstance(psf, Measured) or (psf.far and image.spacing):
        wanted = kernel_shape(psf, image)
        room = min(spare / _KERNEL_BYTES, MOST_PSF_VOXELS / 2) / math.prod(wanted)
        if room < 1:
            scale = room ** (1 / sum(size > 1 for size in wanted))
            return [max(int(size * scale / 2), 1) + (size > 1) for size in wanted]
    return None


def _thriftiest(
    image: Image, settings: ChannelRecipe, model: ForwardModel, spare: int
) -> Budget | None:
    """Memory beyond what is ample is taken only to save work, so most machines cut alike."""
    whole, room = _fit(image, settings, model, math.inf), settings.method.ample_bytes
    assert whole is not None
    while room < spare:
        budget = _fit(image, settings, model, room)
        if budget and budget.tiling.count * budget.needed <= _MOST_REPEATED * whole.needed:
            return budget
        room *= 2
    return _fit(image, settings, model, spare)


def _fit(image: Image, settings: ChannelRecipe, model: ForwardModel, spare: float) -> Budget | None:
    def needed(tiling: Tiling) -> int:
        held = math.prod(tiling.tile_shape) * (image.data.dtype.itemsize + _SHOWN_BYTES)
        working = settings.method.working_bytes(tiling.tile_shape, model.kernel)
        padded = np.add(tiling.tile_shape, np.minimum(tiling.tile_shape, model.kernel.shape))
        transfers = 4 * max(len(model.kernels) - 1, 0) * math.prod(padded.tolist())
        return working + transfers + held + image.channel_count * model.nbytes

    whole = Tiling.whole(image.volume_shape)
    if (size := needed(whole)) <= spare:
        return Budget(whole, size)
    depths, heights, widths = map(_cuts, image.volume_shape, overlap_for(model))
    smallest = Tiling((depths[-1], heights[-1], widths[-1]))
    if needed(smallest) > spare:
        return None
    best, least_work = None, math.inf
    for depth in depths:
        # Lower tiles can be wider, so one walk along the edge of what fits meets every candidate.
        work, narrower = math.inf, list(widths)
        for height in heights:
            while (
                narrower
                and (size := needed(tiling := Tiling((depth, height, narrower[-1])))) <= spare
            ):
                narrower.pop()
                work = min(work, tiling.count * size)  # a solver's time goes with its memory
                if work < least_work:
                    best, least_work = Budget(tiling, size), work
        if work > _HOPELESS * least_work:
            break
    return best


def _cuts(size: int, overlap: int) -> list[Cut]:
    """Ways to cut an axis, into ever more tiles. A voxel lies in two of them at most."""
    most = max((size - overlap) // (overlap + 2), 1)
    counts = np.unique(np.geomspace(1, most, _CUTS_TRIED).round().astype(int)).tolist()
    return [Cut(size, count, overlap) for count in counts]
