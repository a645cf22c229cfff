"""Where each channel and time point lies, so that their results can be brought into line."""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from napari_sparse_deconv.calibration.shifts import fit_shift
from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.blocks import brightest_box
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import CHANNEL_AXES, SPATIAL_AXES, Array, Image, Index
from napari_sparse_deconv.operators.warp import Warp
from napari_sparse_deconv.pipeline.analysis.drift import drift_track
from napari_sparse_deconv.pipeline.analysis.relay import Relay
from napari_sparse_deconv.pipeline.channel import ChannelPlan
from napari_sparse_deconv.pipeline.tiles.grid import Box
from napari_sparse_deconv.pipeline.tiles.parts import read_box
from napari_sparse_deconv.psf.shift import Shift, is_shifted, shift_in_words
from napari_sparse_deconv.refinement.registration import (
    best_smoothing,
    detail_of,
    refined,
    register,
)

_CROP = (48, 256, 256)  # voxels that are compared at a time
_MOST_CROPS = 3  # along y and along x
_LEAST_BLOCK = 48  # voxels across, for a shift of its own
_CORE = (8, 16, 16)  # voxels of a PSF, within which its shape moves a spot
_AS_CLEAR = 0.7  # of the best block's correlation: a block below it holds little in common
_NOTICED_UM = 0.02


def wants_alignment(entries: Sequence[ChannelRecipe]) -> bool:
    """Whether anything is to be measured on the specimen."""
    return any(entry.align_channels or entry.remove_drift for entry in entries)


def aligned(
    image: Image, plans: list[ChannelPlan], relay: Relay
) -> Generator[Status, None, list[ChannelPlan]]:
    """The plans with the shifts and the drift that they ask for."""
    settings = [plan.settings for plan in plans]
    chosen = [plan for plan in plans if plan.settings.restore and plan.settings.align_channels]
    if len(chosen) == 1:
        warn("Only one channel is restored, so there is nothing to align it with.", "not-aligned")
    for plan in chosen[1:]:
        shift = yield from relay(plan.channel, _specimen_shift(image, chosen[0], plan))
        settings[plan.channel] = plan.settings.replace(shift=shift)
    if drifting := [plan for plan in plans if plan.settings.remove_drift]:
        if (channel := drifting[0].settings.drift_channel) is None:
            channel = drifting[0].channel
        elif channel >= len(plans):
            raise InputError(
                f"The drift cannot be measured on channel {channel}: the image has {len(plans)}, "
                "counted from 0.",
                "drift_channel",
            )
        track = yield from drift_track(image, channel, drifting[0].model.sides)
        settings = [each.replace(drift_um=track) for each in settings]
    return [replace(plan, settings=each) for plan, each in zip(plans, settings, strict=True)]


def shift_of(settings: ChannelRecipe) -> Shift | None:
    """That which was found on the specimen, or else on beads."""
    return settings.shift or (settings.psf.chromatic_shift if settings.psf else None)


def warp_of(image: Image, settings: ChannelRecipe, index: Index) -> Warp | None:
    """What brings the result of the volume at `index` into line. None if it is so already."""
    shift, sides = shift_of(settings) or Shift(), sides_of(image)
    offset, shape = np.array(shift.offset_um), image.volume_shape
    if settings.drift_um:
        others = [n for n, axis in enumerate(image.axes) if axis not in CHANNEL_AXES + SPATIAL_AXES]
        where, sizes = ([values[n] for n in others] for values in (index, image.shape))
        offset += settings.drift_um[np.ravel_multi_index(where, sizes)]  # type: ignore[arg-type]
    moves = np.greater(shape, 1)
    slopes = np.array(shift.slopes) * sides[1:] * (moves / sides)[:, np.newaxis]
    offset = offset * moves / sides - slopes @ (np.subtract(shape[1:], 1) / 2)
    return Warp(shape, offset, slopes) if offset.any() or slopes.any() else None


def sides_of(image: Image) -> Array:
    """As the forward model's: those that are not known are taken as equal to the others."""
    usual = image.spacing.get("X") or image.spacing.get("Y") or image.spacing.get("Z") or 1.0
    return np.array([image.spacing.get(axis, usual) for axis in SPATIAL_AXES])


def check_field(image: Image, settings: ChannelRecipe) -> None:
    """A magnification needs the middle of the field, which a crop does not tell."""
    shift = settings.psf.chromatic_shift if settings.psf else None
    if shift is None or not is_shifted(shift):
        return
    image.voxel_size()
    if shift.field_um is not None:
        own = np.subtract(image.volume_shape[1:], 1) * sides_of(image)[1:]
        if (most := (np.abs(shift.slopes) @ np.abs(own - shift.field_um)).max() / 2) > _NOTICED_UM:
            warn(
                f"The chromatic shift was measured in a field of {_size(shift.field_um)} µm, and "
                f"this one is {_size(own)} µm. They are taken to have the same middle. If the "
                f"image was cropped to one side, the channels may be up to {1000 * most:.0f} nm "
                "apart: restore first and crop afterwards.",
                "other-field",
            )


def _size(sides: Sequence[float] | Array) -> str:
    return " x ".join(f"{side:.3g}" for side in sides)


def _specimen_shift(
    image: Image, first: ChannelPlan, other: ChannelPlan
) -> Generator[Status, None, Shift | None]:
    """Each channel is blurred with the other's PSF, so that both have one blur and one centre."""
    assert first.busiest is not None
    frame = list(image.volume_indices(first.channel)).index(first.busiest[0])
    indices = [list(image.volume_indices(plan.channel))[frame] for plan in (first, other)]
    kernels = [plan.model.within(_CORE, rescale=True).kernel for plan in (other, first)]
    crops, rows = _crops(image, first), []
    for number, crop in enumerate(crops):
        yield Status("Aligning the channels", number / len(crops))
        volumes = [read_box(image, at, crop) for at in indices]
        fixed, moving = map(detail_of, volumes, [best_smoothing(volumes, kernels)] * 2, kernels)
        if (whole := register(fixed, moving)) is None:
            continue
        origin, blocks = [span.start for span in crop[1:]], _blocks(fixed.shape, len(crops))
        matches = [(block, refined(fixed, moving, whole.shift, block)) for block in blocks]
        for block, match in [pair for pair in matches if pair[1]] or [(np.s_[:, 0:, 0:], whole)]:
            assert match is not None
            weights = np.square(fixed[block], dtype=np.float64).sum(axis=0)
            middle = np.tensordot(np.indices(weights.shape), weights) / weights.sum()
            place = middle + origin + [span.start for span in block[1:]]
            rows.append([*place, *match.shift, match.correlation])
    if not rows:
        warn(
            f"It shares too little structure with channel {first.channel}, so it was not aligned "
            "on the specimen. Measure the shift on beads of several colours.",
            "not-aligned",
        )
        return None
    found, sides = np.array(rows), sides_of(image)
    found = found[found[:, -1] >= _AS_CLEAR * found[:, -1].max()]
    field = np.subtract(image.volume_shape[1:], 1) * sides[1:]
    places, offsets = found[:, :2] * sides[1:] - field / 2, found[:, 2:5] * sides
    shift = fit_shift(places, offsets, tuple(field)).shift
    warn(
        f"It was aligned with channel {first.channel} on the specimen, from which it lay "
        f"{shift_in_words(shift, image.volume_shape[0] > 1)}. That moves different structures onto "
        "each other too, so do not measure colocalisation on this result.",
        "aligned-on-specimen",
    )
    own = shift_of(first.settings) or Shift()
    return shift.replace(
        offset_um=np.add(shift.offset_um, own.offset_um).tolist(),
        slopes=np.add(shift.slopes, own.slopes).tolist(),
    )


def _crops(image: Image, plan: ChannelPlan) -> list[Box]:
    """Spread over the field, each at the brightest place of its own part of it."""
    assert plan.busiest is not None
    shape, found = image.volume_shape, plan.busiest[1]
    sides = tuple(map(min, _CROP, shape))
    counts = [
        min(math.ceil(size / side), _MOST_CROPS) for size, side in zip(shape, sides, strict=True)
    ]
    boxes = []
    for rows, columns in product(*map(_spans, found.light.shape[1:], counts[1:])):
        light = np.full_like(found.light, np.nanmin(found.light) - 1)
        light[:, rows, columns] = found.light[:, rows, columns]
        if (box := brightest_box(light, found.cell, sides, shape)[0]) not in boxes:
            boxes.append(box)
    return boxes


def _blocks(shape: tuple[int, ...], crops: int) -> list[Box]:
    most = _MOST_CROPS if crops <= _MOST_CROPS else 2
    spans = (_spans(size, min(max(size // _LEAST_BLOCK, 1), most)) for size in shape[1:])
    return [(slice(0, shape[0]), *block) for block in product(*spans)]


def _spans(size: int, count: int) -> list[slice]:
    return [slice(size * n // count, size * (n + 1) // count) for n in range(count)]
