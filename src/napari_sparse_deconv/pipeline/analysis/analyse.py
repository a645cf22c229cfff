"""The analysis of an image: each channel's camera, kind of microscope and PSF."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.camera import Camera
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import CHANNEL_AXES, Image, Index
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.pipeline.analysis.alignment import aligned, check_field, wants_alignment
from napari_sparse_deconv.pipeline.analysis.cache import cached, digest
from napari_sparse_deconv.pipeline.analysis.kind import judge_kind
from napari_sparse_deconv.pipeline.analysis.relay import Relay
from napari_sparse_deconv.pipeline.channel import ChannelAnalysis, ChannelPlan
from napari_sparse_deconv.pipeline.fitting import fit_psfs, is_open
from napari_sparse_deconv.pipeline.instrument.camera import with_camera
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.survey import Survey, survey
from napari_sparse_deconv.pipeline.tiles.budget import block_voxels, fit_into_memory, sampled_within
from napari_sparse_deconv.psf.optical.lens import is_vectorial
from napari_sparse_deconv.psf.optical.widefield import USUAL_THICKNESS_UM, Widefield
from napari_sparse_deconv.psf.unit import unit_of
from napari_sparse_deconv.refinement.instrument.planes import lone_plane
from napari_sparse_deconv.refinement.unknowns import is_medium_unknown

_MOST_SURVEYED = 12  # volumes, evenly spread over a series
_SAMPLE_VOXELS = 2**20  # more do not make the camera better known; a series takes a quarter of each
_OF_CAMERA = (*Camera.model_fields, "column_offsets", "series_background")
_FAR_APART = 1e4  # times a pixel: no prior then joins one plane to the next
_NO_BLUR = ForwardModel(np.ones((1, 1, 1), np.float32))


def analyse(job: Job, spare: int, relay: Relay) -> Generator[Status, None, list[ChannelPlan]]:
    """The plan of each channel, within `spare` bytes. Every use of an image starts here."""
    if job.whole is None:
        plans = yield from _analyse(job.image, dict(enumerate(job.recipe.channels)), spare, relay)
        return (yield from aligned(job.image, plans, relay))
    if not wants_alignment(job.whole[0].recipe.channels):
        return [(yield from analyse_channel(job, 0, spare))]
    whole, own = job.whole
    whole, relay = whole.with_entry(own, *job.recipe.channels), Relay(whole.image.channel_count)
    return [_cut_out((yield from analyse(whole, spare, relay))[own], whole.image)]


def analyse_channel(job: Job, channel: int, spare: int) -> Generator[Status, None, ChannelPlan]:
    """One of the plans that `analyse` gives, but not aligned, and with no needless work."""
    if job.whole is not None:  # the channels that were cut away still bear on the PSF's fit
        whole, own = job.whole
        plan = yield from analyse_channel(whole.with_entry(own, *job.recipe.channels), own, spare)
        return _cut_out(plan, whole.image)
    image, entries = job.image, job.recipe.channels
    fitted = {n: entry for n, entry in enumerate(entries) if is_open(entry, image)}
    needed = fitted if channel in fitted else {channel: entries[channel]}
    (plan,) = yield from _analyse(image, needed, spare, Relay(len(entries), only=channel))
    return plan


def _cut_out(plan: ChannelPlan, whole: Image) -> ChannelPlan:
    """For an image of this channel alone."""
    if plan.busiest is None:
        return replace(plan, channel=0)
    places = zip(whole.axes, plan.busiest[0], strict=True)
    index = tuple(at for axis, at in places if axis not in CHANNEL_AXES)
    return replace(plan, channel=0, busiest=(index, plan.busiest[1]))


def _analyse(
    image: Image, entries: dict[int, ChannelRecipe], spare: int, relay: Relay
) -> Generator[Status, None, list[ChannelPlan]]:
    found = {}
    for channel, entry in entries.items():
        found[channel] = yield from relay(channel, _camera_and_kind(image, channel, entry, spare))
    settings = {channel: each.settings for channel, each in found.items()}
    if unfitted := [
        each for each in found.values() if is_open(each.settings, image) and not each.is_padded
    ]:
        key = "fit", *((each.channel, digest(each.settings, each.digest)) for each in unfitted)
        fits = yield from cached(key, fit_psfs(image, unfitted, relay))
        for each, (psf, origin) in zip(unfitted, fits, strict=True):
            origins = each.settings.origins | {"flaws": origin}
            if is_vectorial(stated := each.settings.psf) and is_medium_unknown(stated, psf):
                origins["medium"] = "assumed"
            settings[each.channel] = each.settings.replace(psf=psf, origins=origins)
    plans = []
    for channel in found if relay.only is None else [relay.only]:
        planning = _plan(image, found[channel], settings[channel], spare)
        plans.append((yield from relay(channel, planning)))
    return plans


def _camera_and_kind(
    image: Image, channel: int, asked: ChannelRecipe, spare: int
) -> Generator[Status, None, ChannelAnalysis]:
    """The survey is made each time, since it is what tells whether the voxels are the same."""
    if not asked.restore:
        return ChannelAnalysis(channel, asked, _NO_BLUR)
    model = sampled_within(asked.psf, image, spare)
    index, best, others = yield from _surveys(image, channel, block_voxels(spare))
    described = image.volume_shape, image.spacing, image.processing
    seen = repr([described, image.optics.of_channel(channel), [s.digest for s in (best, *others)]])

    if asked.skip_failed_planes and (plane := lone_plane(best.planes.means)) is not None:
        own = yield from _as_one_plane(image, plane, channel, asked, spare)
        return ChannelAnalysis(channel, *own, (index, best), seen, is_padded=True)

    def measure(
        asked: ChannelRecipe, model: ForwardModel
    ) -> Generator[Status, None, dict[str, Any]]:
        yield Status("Measuring the noise")
        filled = with_camera(image, index, best, others, asked, model)
        return {name: getattr(filled, name) for name in _OF_CAMERA}

    def filled(camera: dict[str, Any]) -> ChannelRecipe:
        values = {name: camera[name] for name in Camera.model_fields}
        return asked.filled(**values).replace(**camera)

    camera = yield from cached(("camera", digest(asked, seen)), measure(asked, model))
    found = ChannelAnalysis(channel, filled(camera), model, (index, best), seen)
    if isinstance(asked.psf, Widefield) and asked.psf.assumed:
        judging = judge_kind(image, found, asked.psf)
        psf, origin = yield from cached(("kind", digest(asked, seen)), judging)
        asked = asked.replace(psf=psf, origins=asked.origins | {"kind": origin})
        if not isinstance(psf, Widefield):  # another cut-off leaves other frequencies to noise
            model = sampled_within(psf, image, spare)
            camera = yield from cached(("camera", digest(asked, seen)), measure(asked, model))
        found = replace(found, settings=filled(camera), model=replace(model, psf=psf))
    return found


def _as_one_plane(
    image: Image, plane: int, channel: int, asked: ChannelRecipe, spare: int
) -> Generator[Status, None, tuple[ChannelRecipe, ForwardModel]]:
    """For a channel that was padded to a stack: each plane is restored as if it were alone."""
    warn(
        "This channel holds a single plane, padded to a stack with copies or blank planes. It is "
        "restored as one plane.",
        "one-plane",
    )
    only = tuple(plane if axis == "Z" else slice(None) for axis in image.axes)
    alone = replace(image, data=image.data[only], axes=image.axes.replace("Z", ""))
    (plan,) = yield from _analyse(alone, {channel: asked}, spare, Relay(1))
    sides = plan.model.sides[1:]
    return plan.settings, replace(plan.model, sides=(_FAR_APART * max(sides), *sides))


def _surveys(
    image: Image, channel: int, voxels: int
) -> Generator[Status, None, tuple[Index, Survey, list[Survey]]]:
    """The volume that shows most with its survey, and those of some volumes of a series."""
    volumes, others = list(image.volume_indices(channel)), []
    index = volumes[0]
    if len(volumes) > 1:
        spread = np.linspace(0, len(volumes) - 1, min(len(volumes), _MOST_SURVEYED))
        volumes = [volumes[round(number)] for number in spread]
        for each in volumes:
            others.append((yield from survey(image, each, voxels, _SAMPLE_VOXELS // 4)))
        ranks = [(found.contrast, not found.is_void) for found in others]
        index = volumes[ranks.index(max(ranks))]
    best = yield from survey(image, index, voxels, _SAMPLE_VOXELS)
    if best.is_void:
        raise InputError("Every voxel is NaN or infinite. Check the image.", "image")
    return index, best, others


def _plan(
    image: Image, found: ChannelAnalysis, settings: ChannelRecipe, spare: int
) -> Generator[Status, None, ChannelPlan]:
    """The final forward model, and the tiles that follow from it and from the method."""
    yield Status("Planning")
    psf, is_plane = settings.psf, image.volume_shape[0] == 1
    if isinstance(psf, Widefield) and psf.thickness_um is None and is_plane:
        is_other_kind = image.optics.of_channel(found.channel).unmodelled_kind
        is_thick = settings.remove_haze and not (
            settings.method.specimen == "sparse" or is_other_kind
        )
        psf = psf.replace(thickness_um=USUAL_THICKNESS_UM if is_thick else 0.0)
        settings = settings.replace(psf=psf)
    model = found.model if psf is found.settings.psf else sampled_within(psf, image, spare)
    model, budget = fit_into_memory(image, settings, model, spare)
    if psf is not None and not found.is_padded:
        check_field(image, settings)
        field = settings.unit_field_um
        if field is None or (field[0] == 0) != is_plane:  # a plane has no depth
            size = np.multiply(image.volume_shape, model.sides) * (not is_plane, 1, 1)
            field = tuple(size.round(7).tolist())
        settings = settings.replace(unit_field_um=field)
        model = replace(model, unit=unit_of(psf, image, model.sides, field, model.kernel.shape))
    return ChannelPlan(found.channel, settings, model, found.busiest, found.digest, budget=budget)
