"""One PSF, gain, strength and unit for all the images of an experiment, so that they compare."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar, Unpack

import numpy as np

from napari_sparse_deconv.estimators.method import Method, Status, to_end
from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.image.doubts import Doubt, capture_warnings, warn
from napari_sparse_deconv.image.errors import check_kind
from napari_sparse_deconv.operators.threads import with_one_blas_thread
from napari_sparse_deconv.pipeline.analysis.analyse import analyse
from napari_sparse_deconv.pipeline.analysis.relay import Relay
from napari_sparse_deconv.pipeline.channel import ChannelPlan
from napari_sparse_deconv.pipeline.deconvolve import Options
from napari_sparse_deconv.pipeline.executors import first_task, tasks_of
from napari_sparse_deconv.pipeline.job import Job, make_job
from napari_sparse_deconv.pipeline.tiles.memory import spare_bytes

Outcome = TypeVar("Outcome")

_MOST_TRIED = 9  # files of a group on which a strength is chosen
_OTHER_GAIN = 1.5  # times the group's: estimates of one gain differ by less
_HIDDEN_GAIN = 0.05  # of the largest: an image too dim to show its gain gives next to none


@dataclass(frozen=True)
class Shared:
    """One image's recipe, the number of its group from 1, and the doubts about what it shares."""

    recipe: Recipe
    group: int
    doubts: tuple[Doubt, ...]


@dataclass(frozen=True)
class _Look:
    """An image in brief. `contrast` is in noise deviations, and summed over its channels."""

    number: int
    asked: Recipe
    found: tuple[ChannelRecipe, ...]
    contrast: float
    doubts: tuple[Doubt, ...]


def shared_recipes(
    images: Sequence[Any], psf: Any = None, **options: Unpack[Options]
) -> list[Recipe]:
    """Look over the images of an experiment, and give them settings under which they compare.

    They get one PSF, gain, strength and unit of brightness, and keep their own backgrounds.
    Images whose optics or voxel sizes differ form groups of their own.

    Parameters
    ----------
    images
        A list of whatever `deconvolve` takes.
    psf, options
        As for `deconvolve`.

    Returns
    -------
    list[Recipe]
        The recipe of each image.

    Examples
    --------
    >>> images = [cell, nsd.Image(cell.data[1:], cell.axes, cell.spacing, cell.optics)]
    >>> recipes = nsd.shared_recipes(images)
    >>> results = [nsd.deconvolve(image, recipe=r) for image, r in zip(images, recipes)]
    """
    check_kind(images, list | tuple, "images", "Pass a list of images.")
    jobs = [partial(make_job, image, psf, **options) for image in images]
    found = to_end(sharing(jobs, may_fail=False))
    for doubt in dict.fromkeys(doubt for each in found.values() for doubt in each.doubts):
        warn(doubt, doubt.kind)
    return [found[number].recipe for number in range(len(jobs))]


@with_one_blas_thread
def sharing(
    jobs: Sequence[Callable[[], Job]], *, may_fail: bool = True
) -> Generator[Status, None, dict[int, Shared]]:
    """By the number of each job. One that cannot be used is left out, if it `may_fail`."""
    groups: dict[str, list[_Look]] = {}
    for number, job in enumerate(jobs):
        with suppress(*[Exception] * may_fail):  # it fails again, and is reported, in its turn
            stage = f"Looking over file {number + 1} of {len(jobs)}"
            key, look = yield from _quietly(_look(number, job), stage)
            groups.setdefault(key, []).append(look)
    shared = {}
    for group, looks in enumerate(groups.values(), 1):
        looks.sort(key=lambda look: -look.contrast)
        entries = yield from _quietly(_settle(looks, jobs), "Choosing the shared settings")
        for look in looks:
            doubts = (*look.doubts, *_gain_doubts(look, entries))
            if len(groups) > 1:
                message = (
                    f"The images fall into {len(groups)} groups by their optics and voxel size, "
                    f"and this one is in group {group}. Only results of one group compare."
                )
                doubts += (Doubt(message, "several-groups"),)
            shared[look.number] = Shared(look.asked.replace(channels=entries), group, doubts)
    return shared


def _look(number: int, make: Callable[[], Job]) -> Generator[Status, None, tuple[str, _Look]]:
    """With what decides its group: the PSFs as stated or as the image shows their kind."""
    job, doubts = make(), []
    work = _plans(job, [entry.replace(refine_psf=False) for entry in job.recipe.channels])
    with closing(work):
        try:
            while True:
                with capture_warnings() as heard:
                    status = next(work)
                doubts += [doubt for doubt in heard if doubt.kind == "microscope-kind"]
                yield status
        except StopIteration as end:
            plans: list[ChannelPlan] = end.value
    contrast = sum(
        p.busiest[1].contrast / p.settings.camera.noise_sigma for p in plans if p.busiest
    )
    sides = [f"{side:.3g}" for side in job.image.spacing.values()]
    psfs = [plan.settings.psf and plan.settings.psf.model_dump_json() for plan in plans]
    look = _Look(number, job.recipe, tuple(p.settings for p in plans), contrast, tuple(doubts))
    return repr([sides, job.image.volume_shape[0] > 1, psfs]), look


def _settle(
    looks: list[_Look], jobs: Sequence[Callable[[], Job]]
) -> Generator[Status, None, tuple[ChannelRecipe, ...]]:
    """The PSF and the unit of the clearest image, and the median of the gains and strengths."""
    entries = list(looks[0].asked.channels)
    for channel, entry in enumerate(entries):
        if entry.restore:
            gains = np.array([look.found[channel].gain for look in looks])
            gain = float(np.median(gains[gains >= _HIDDEN_GAIN * gains.max()]))
            entries[channel] = entry.filled(gain=gain)
    for plan in (yield from _plans(jobs[looks[0].number](), entries)):
        if (found := plan.settings).restore:
            own = ("background", "noise_sigma")
            origins = {name: origin for name, origin in found.origins.items() if name not in own}
            entries[plan.channel] = entries[plan.channel].replace(
                psf=found.psf, unit_field_um=found.unit_field_um, origins=origins
            )
    methods: dict[int, list[Method]] = {}
    for at in np.unique(np.linspace(0, len(looks) - 1, _MOST_TRIED).round().astype(int)):
        job = jobs[looks[at].number]()
        for plan in (yield from _plans(job, entries)):
            if plan.settings.restore:
                task = yield from first_task(tasks_of(job.image, plan))
                method = yield from plan.settings.method.pinned(task.pose())
                methods.setdefault(plan.channel, []).append(method)
    for channel, chosen in methods.items():
        chosen.sort(key=lambda method: getattr(method, "strength", None) or 0)
        entries[channel] = entries[channel].filled(method=chosen[len(chosen) // 2])
    return tuple(entries)


def _plans(
    job: Job, entries: Sequence[ChannelRecipe]
) -> Generator[Status, None, list[ChannelPlan]]:
    still = tuple(entry.replace(align_channels=False, remove_drift=False) for entry in entries)
    job = replace(job, recipe=job.recipe.replace(channels=still), whole=None)
    return analyse(job, spare_bytes(job.memory), Relay(len(entries)))


def _gain_doubts(look: _Look, entries: Sequence[ChannelRecipe]) -> list[Doubt]:
    return [
        Doubt(
            f"Channel {channel}: "
            * (len(entries) > 1)
            + f"Its noise points to a gain of {own.gain:.3g}, against {shared.gain:.3g} for its "
            "group. If the detector's settings were changed, its brightness does not compare.",
            "other-gain",
        )
        for channel, (own, shared) in enumerate(zip(look.found, entries, strict=True))
        if own.gain and shared.gain and own.gain >= _HIDDEN_GAIN * shared.gain
        if not 1 / _OTHER_GAIN < own.gain / shared.gain < _OTHER_GAIN
    ]


def _quietly(
    work: Generator[Status, None, Outcome], stage: str
) -> Generator[Status, None, Outcome]:
    """Without its doubts, which each image's own run raises again."""
    with closing(work):
        try:
            while True:
                with capture_warnings():
                    status = next(work)
                yield Status(f"{stage}: {status.activity}", status.fraction)
        except StopIteration as end:
            return end.value
