"""The camera of one channel, from the surveys of its volumes."""

import math

import numpy as np

from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.blocks import brightest_box
from napari_sparse_deconv.image.camera import Camera, Context, Measurement, measure_camera
from napari_sparse_deconv.image.detector.background import Background
from napari_sparse_deconv.image.doubts import capture_warnings, warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.hot_pixels import least_spill
from napari_sparse_deconv.image.image import Array, Image, Index
from napari_sparse_deconv.image.validity import Validity
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.pipeline.survey import Survey
from napari_sparse_deconv.pipeline.tiles.parts import read_box

_SURE_GAIN = 0.05  # its relative error, beyond which the other volumes of a series are heard


def channel_camera(
    image: Image,
    index: Index,
    best: Survey,
    others: list[Survey],
    settings: ChannelRecipe,
    model: ForwardModel,
) -> Camera:
    """The gain that all volumes share, and the background of the one that shows most."""
    warn_if_processed(image)
    spill = least_spill(model.kernel) if settings.find_defects else 0.0

    def measured(counts: Array, found: Survey, **known: float) -> Measurement | None:
        valid = Validity(found.saturation).of(counts)
        if not valid.any():
            return None
        is_sample = counts.shape[1:] != image.volume_shape[1:]
        context = Context(model.kernel, is_sample, bool(image.processing), settings.find_defects)
        with capture_warnings() as doubts:
            result = measure_camera(counts, valid, context, spill, **settings.camera_values | known)
        for doubt in doubts if found is best and not image.processing else ():
            warn(doubt, doubt.kind)
        return result

    counts = widest = best.sample
    if counts.size < math.prod(image.volume_shape):
        # A small specimen in a large field may slip through the sample, and the gain with it.
        # The background, though, needs a sample that favours no place.
        box, _ = brightest_box(best.light, best.cell, counts.shape, image.volume_shape)
        bright = read_box(image, index, box)
        widest = np.concatenate([counts, bright], axis=1)
        counts = counts if np.isfinite(counts).any() else bright
    if (result := measured(widest, best)) is None:
        raise InputError("Every voxel is saturated, NaN or infinite. Check the image.", "image")
    gain = result.camera.gain
    if result.gain_error > _SURE_GAIN and others:
        gain = _pooled_gain(
            [result, *filter(None, (measured(each.sample, each) for each in others))]
        )
    if widest is not counts or gain != result.camera.gain:
        result = measured(counts, best, gain=gain) or result
    if result.background and result.background.is_guess:
        _warn_of_guess(result.background)
    return result.camera


def _pooled_gain(results: list[Measurement]) -> float:
    gains = np.array([each.camera.gain for each in results])
    precisions = (gains * [each.gain_error for each in results]) ** -2.0
    return float(np.average(gains, weights=precisions) if precisions.any() else gains[0])


def _warn_of_guess(found: Background) -> None:
    effect = max(found.darkest - found.level, found.level - found.lowest) / (
        found.mean - found.level
    )
    warn(
        f"The background is a guess, because no part of the image is clearly empty. It is taken as "
        f"{found.level:.4g}, and lies between {found.lowest:.4g} and {found.darkest:.4g}, so total "
        f"intensities may be off by {max(effect, 0.01):.0%}. To compare intensities, measure it "
        "beside the specimen and give it, or give a dark frame.",
        "background-guess",
    )


def warn_if_processed(image: Image) -> None:
    if image.processing:
        warn(
            f"The file says that this image is already {' and '.join(image.processing)}. "
            "Restoring it again can break it into speckle. Use the raw data if you have them.",
            "processed",
        )
