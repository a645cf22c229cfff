"""The camera of one channel, from the surveys of its volumes."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.blocks import brightest_box
from napari_sparse_deconv.image.camera import (
    Camera,
    Context,
    Measurement,
    background_under,
    measure_camera,
)
from napari_sparse_deconv.image.detector.background import Background
from napari_sparse_deconv.image.detector.pixels import Pixels
from napari_sparse_deconv.image.doubts import capture_warnings, warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.hot_pixels import least_spill
from napari_sparse_deconv.image.image import Array, Image, Index, Shape
from napari_sparse_deconv.image.validity import Validity
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.pipeline.instrument.faults import MOTION_VOXELS
from napari_sparse_deconv.pipeline.instrument.frames import pixels_of
from napari_sparse_deconv.pipeline.survey import Survey
from napari_sparse_deconv.pipeline.tiles.parts import read_box
from napari_sparse_deconv.refinement.instrument.columns import column_offsets
from napari_sparse_deconv.refinement.instrument.motion import row_lag
from napari_sparse_deconv.refinement.instrument.planes import failed_planes

_SURE_GAIN = 0.05  # its relative error, beyond which the other volumes of a series are heard


def with_camera(
    image: Image,
    index: Index,
    best: Survey,
    others: list[Survey],
    settings: ChannelRecipe,
    model: ForwardModel,
) -> ChannelRecipe:
    """With the gain that all volumes share, and the background of the one that shows most."""
    warn_if_processed(image)
    shape, given = image.volume_shape, pixels_of(settings, image.volume_shape[1])
    columns = _columns(best, given) if settings.fit_offsets else ()
    pixels = pixels_of(settings := settings.replace(column_offsets=columns), shape[1])
    if None not in settings.camera_values.values():
        return settings.filled(**settings.camera_values)
    box, _ = brightest_box(best.light, best.cell, best.sample.shape, shape)
    is_whole = best.sample.size == math.prod(shape)
    brightest = best.sample if is_whole else read_box(image, index, box)
    # Rows that lag hold detail that no lens draws.
    is_combed = bool(row_lag(brightest[:: brightest.size // MOTION_VOXELS + 1]))
    spill = least_spill(model.kernel) if settings.find_defects and not is_combed else 0.0

    def measured(sample: _Sample, is_heard: bool = True, **known: float) -> Measurement | None:
        if not sample.valid.any():
            return None
        is_patched = sample.counts.shape[1:] != shape[1:]
        context = Context(model.kernel, is_patched, bool(image.processing), settings.find_defects)
        context = context._replace(kernel=None) if is_combed else context
        known = settings.camera_values | known
        with capture_warnings() as doubts:
            result = measure_camera(sample.counts, sample.valid, context, spill, **known)
        for doubt in doubts if is_heard and not image.processing else ():
            warn(doubt, doubt.kind)
        return result

    def sampled(found: Survey) -> _Sample:
        failed = failed_planes(found.planes.means, model.kernel) * settings.skip_failed_planes
        return _Sample.of(found.sample, found.picks, found, pixels, failed)

    even = widest = sampled(best)
    if not is_whole:
        # A small specimen in a large field may slip through the sample, and the gain with it.
        # The background, though, needs a sample that favours no place.
        picks = [np.arange(span.start, span.stop) for span in box]
        bright = _Sample.of(brightest, picks, best, pixels, ())
        widest = _Sample(*(np.concatenate(pair, axis=1) for pair in zip(even, bright, strict=True)))
        even = even if even.valid.any() else bright
    if (result := measured(widest)) is None:
        raise InputError("Every voxel is saturated, NaN or infinite. Check the image.", "image")
    gain = result.camera.gain
    if result.gain_error > _SURE_GAIN and others:
        more = filter(None, (measured(sampled(each), False) for each in others))
        gain = _pooled_gain([result, *more])
    if widest is not even or gain != result.camera.gain:
        result = measured(even, gain=gain) or result
    camera, found = result.camera, result.background
    if found is None:
        return settings.filled(**dict(camera))
    if pixels.dark is not None:
        found = _above_dark(found, even, pixels[np.ix_(*best.picks[1:])], camera)
    elif found.is_guess and not found.is_empty(camera.noise_sigma):
        found = _from_series(found, map(sampled, others), camera)
    if found.is_guess:
        _warn_of_guess(found)
    if found.level != camera.background:
        camera = (measured(even, False, gain=gain, background=found.level) or result).camera
    is_followed = settings.fit_offsets and others and found.is_empty(camera.noise_sigma)
    followed = camera.background if is_followed else None
    return settings.replace(series_background=followed).filled(**dict(camera))


class _Sample(NamedTuple):
    """Counts as if all pixels had the same offset."""

    counts: Array
    valid: Array

    @classmethod
    def of(
        cls, counts: Array, picks: list[Array], found: Survey, pixels: Pixels, failed: Shape
    ) -> "_Sample":
        valid, own = Validity(found.saturation).of(counts), pixels[np.ix_(*picks[1:])]
        valid[np.isin(picks[0], failed)] = False
        if own.is_bad is not None:
            valid &= ~own.is_bad
        if own.offsets is not None:  # zeros stay what they are: a mask, or a black level
            counts = np.where(counts == 0, np.float32(0), own.levelled(counts))
        return cls(counts, valid)


def _columns(found: Survey, pixels: Pixels) -> tuple[float, ...]:
    """Dark frames show them far better."""
    offsets = None if pixels.dark is not None else column_offsets(found.columns)
    if offsets is None:
        return ()
    warn(
        f"The camera's columns have their own offsets, which differ by {offsets.std():.2g} counts. "
        "They were fitted and taken off. A dark frame would give them more exactly.",
        "columns",
    )
    return tuple(float(f"{offset:.4g}") for offset in offsets)


def _above_dark(found: Background, sample: _Sample, pixels: Pixels, camera: Camera) -> Background:
    """Where no place is empty, the dark frame's level is the background."""
    assert pixels.dark is not None
    if found.darkest < pixels.dark - camera.noise_sigma:
        warn(
            f"The dark frame reads {pixels.dark:.4g}, but the image is as dark as "
            f"{found.darkest:.4g}. Check that it has the image's exposure and camera settings, "
            "and was not subtracted already.",
            "dark-frame",
        )
        return found
    if pixels.flat is not None and pixels.flat.shape == sample.counts.shape[1:]:
        evened = pixels.dark + (sample.counts - pixels.dark) / pixels.flat
        found = background_under(evened, sample.valid, camera)
    level = found.level if found.is_empty(camera.noise_sigma) else pixels.dark
    return found._replace(level=level, is_guess=False)


def _from_series(found: Background, others: Iterable[_Sample], camera: Camera) -> Background:
    """Another time point or position may have an empty region."""
    backgrounds = (background_under(*each, camera) for each in others if each.valid.any())
    levels = [each.level for each in backgrounds if each.is_empty(camera.noise_sigma)]
    if not (levels := [level for level in levels if found.lowest <= level <= found.darkest]):
        return found
    return Background(level := min(levels), level, level, found.mean)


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
        f"intensities may be off by {np.clip(effect, 0.01, 1):.0%}. To compare them, measure it "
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
