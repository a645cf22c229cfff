"""One volume's jitter, lag and exposure, in its forward model where the settings allow."""

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.blocks import brightest_box
from napari_sparse_deconv.image.camera import Camera
from napari_sparse_deconv.image.image import Array, Shape
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.pipeline.survey import Survey
from napari_sparse_deconv.pipeline.tiles.grid import Box
from napari_sparse_deconv.refinement.exposure import keeps_its_light, plane_gains
from napari_sparse_deconv.refinement.instrument.flicker import sectioned_flicker

MOTION_VOXELS = 2**18
_MOTION_SIDES = (48, 256)  # the least and the most


def motion_box(found: Survey, shape: Shape) -> Box:
    """Every plane of the part of the field that shows most."""
    side = int(np.clip(math.isqrt(MOTION_VOXELS // shape[0]), *_MOTION_SIDES))
    sides = (shape[0], *(min(side, size) for size in shape[1:]))
    window = tuple(np.clip(np.floor_divide(sides, found.cell), 1, found.light.shape))
    light = np.nan_to_num(found.light, nan=np.nanmin(found.light))
    detail = np.hypot(*(np.diff(light, axis=n, prepend=light.take([0], n)) for n in (1, 2)))
    detail, window = detail.sum(axis=0, keepdims=True), (1, *window[1:])
    z, y, x = brightest_box(detail, (shape[0], *found.cell[1:]), sides, shape, window)[0]
    return z, slice(y.start - y.start % 2, y.stop), x  # odd rows stay odd


def exposure_of(
    found: Survey,
    failed: tuple[int, ...],
    camera: Camera,
    model: ForwardModel,
    settings: ChannelRecipe,
) -> Generator[Status, None, Array | None]:
    """Each plane's gain, where the stack clearly shows it."""
    cells, dark = camera.photons(found.planes.means), camera.background_photons
    if failed:
        kept = np.setdiff1d(np.arange(len(cells)), failed)
        shares = [np.interp(failed, kept, own) for own in np.eye(len(kept))]
        cells[list(failed)] = np.tensordot(np.transpose(shares), cells[kept], 1)
    if keeps_its_light(model):
        if not settings.even_exposure:
            return None
        block, is_checked = found.planes.block, settings.find_flicker
        return (yield from plane_gains(cells, block, model, dark, is_checked=is_checked))
    if not settings.find_flicker or not np.isfinite(cells).any(axis=(1, 2)).all():
        return None
    voxels = cells[0].size * math.prod(found.planes.block)
    noise = np.sqrt(np.nanmean(cells, axis=(1, 2)).clip(dark) / voxels)
    return sectioned_flicker(cells - dark, noise, model.kernel)


def applied(found: ForwardModel, settings: ChannelRecipe) -> tuple[ForwardModel, tuple[str, ...]]:
    """Without the corrections that are switched off, and in words the faults that this leaves."""
    model, left = found, list[str]()
    if found.shifts is not None and not settings.undo_jitter:
        model, left = replace(model, shifts=None), [*left, "its planes jitter"]
    if found.lag and not settings.undo_lag:
        model, left = replace(model, lag=0.0), [*left, "every other row lags"]
    if found.gains is not None and not settings.even_exposure:
        model, left = replace(model, gains=None), [*left, "its exposure flickers"]
    return model, tuple(left)
