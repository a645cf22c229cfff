"""The camera of one channel, from the surveys of its volumes."""

import math

import numpy as np

from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.estimators.root.far_light import framing
from napari_sparse_deconv.image.blocks import brightest_box
from napari_sparse_deconv.image.camera import (
    Camera,
    Context,
    camera_despite_defects,
)
from napari_sparse_deconv.image.doubts import capture_warnings, warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.hot_pixels import least_spill
from napari_sparse_deconv.image.image import Array, Image, Index
from napari_sparse_deconv.image.validity import Validity
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.pipeline.survey import Survey
from napari_sparse_deconv.pipeline.tiles.parts import read_box

_DIM = 0.2  # of the best contrast. Below it the shutter may have been closed
_CLEARLY_DARKER = 0.5  # noise deviations


def channel_camera(
    image: Image,
    index: Index,
    best: Survey,
    others: list[Survey],
    settings: ChannelRecipe,
    model: ForwardModel,
) -> Camera:
    """Where stray light fades during a series, the background is the lowest that it has."""
    warn_if_processed(image)
    is_hazy = framing(model.trimmed(), image.volume_shape).is_hazy
    spill = least_spill(model.kernel) if settings.find_defects else 0.0

    def camera_of(counts: Array, found: Survey, **known: float) -> Camera | None:
        valid = Validity(found.saturation).of(counts)
        if not valid.any():
            return None
        is_sample = counts.shape[1:] != image.volume_shape[1:]
        context = Context(model.kernel, is_sample, bool(image.processing), settings.find_defects)
        given = settings.camera_values | known
        with capture_warnings() as doubts:
            camera = camera_despite_defects(counts, valid, context, spill, **given, hazy=is_hazy)
        for doubt in doubts if found is best and not image.processing else ():
            warn(doubt, doubt.kind)
        return camera

    counts, known = best.sample, {}
    if counts.size < math.prod(image.volume_shape):
        # A small specimen in a large field may slip through the sample, and the gain with it.
        # The background, though, needs a sample that favours no place.
        box, _ = brightest_box(best.light, best.cell, counts.shape, image.volume_shape)
        bright = read_box(image, index, box)
        if with_specimen := camera_of(np.concatenate([counts, bright], axis=1), best):
            known = {"gain": with_specimen.gain}
        counts = counts if np.isfinite(counts).any() else bright
    if (camera := camera_of(counts, best, **known)) is None:
        raise InputError("Every voxel is saturated, NaN or infinite. Check the image.", "image")
    lit = [found for found in others if found.contrast > _DIM * best.contrast]
    if settings.background is None and len(lit) > 1:
        noise = {"gain": camera.gain, "noise_sigma": camera.noise_sigma}
        cameras = filter(None, (camera_of(found.sample, found, **noise) for found in lit))
        lowest = min((each.background for each in cameras), default=camera.background)
        if lowest < camera.background - _CLEARLY_DARKER * camera.noise_sigma:
            return camera_of(counts, best, **known, background=lowest) or camera
    return camera


def warn_if_processed(image: Image) -> None:
    if image.processing:
        warn(
            f"The file says that this image is already {' and '.join(image.processing)}. "
            "Restoring it again can break it into speckle. Use the raw data if you have them.",
            "processed",
        )
