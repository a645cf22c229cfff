"""Plans with what the specimen says of the microscope: its kind, its PSF and its exposure."""

from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from napari_sparse_deconv.estimators.method import Status, to_end
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.doubts import capture_warnings, warn
from napari_sparse_deconv.image.image import Array, Image, Index
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.resampling import binned
from napari_sparse_deconv.pipeline.channel import ChannelPlan, plan_channel
from napari_sparse_deconv.pipeline.tiles.budget import fit_into_memory
from napari_sparse_deconv.pipeline.tiles.grid import Box
from napari_sparse_deconv.pipeline.tiles.parts import read_box
from napari_sparse_deconv.pipeline.volume import VolumePlan, plan_volume
from napari_sparse_deconv.psf.kernel import optical_settings
from napari_sparse_deconv.psf.measured import Measured
from napari_sparse_deconv.psf.optical.confocal import Confocal
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.psf.optical.widefield import USUAL_THICKNESS_UM, Widefield
from napari_sparse_deconv.refinement.crops import sharpest_boxes
from napari_sparse_deconv.refinement.exposure import (
    PlaneLight,
    keeps_its_light,
    plane_gains,
    widefield_misfit,
)
from napari_sparse_deconv.refinement.fit import fit_psf, likeliest
from napari_sparse_deconv.refinement.unknowns import Unknowns, pinned

_SECTIONED = 0.35  # of the contrast: widefield stacks leave less unexplained, confocal ones more
_KIND_BINNING = 3  # the kind shows in broad light, so it is judged on a field this much wider


def refined_channel(
    image: Image, channel: int, settings: ChannelRecipe, spare: int
) -> Generator[Status, None, ChannelPlan]:
    """As `plan_channel`, with all that the PSF leaves open taken from the specimen."""
    if not settings.restore:
        point = settings.replace(psf=Measured(values=np.ones((1, 1, 1))))
        with capture_warnings():  # of a PSF that is only there to size the tiles
            return ChannelPlan(channel, settings, fit_into_memory(image, point, spare))
    plan = yield from plan_channel(image, channel, settings, spare)
    if isinstance(psf := settings.psf, Widefield) and psf.assumed:
        settings = yield from _with_kind(image, plan, psf, settings)
        if isinstance(settings.psf, Widefield):
            plan = replace(
                plan,
                settings=plan.settings.replace(
                    psf=settings.psf, origins=plan.settings.origins | settings.origins
                ),
            )
        else:
            plan = yield from plan_channel(image, channel, settings, spare)
    psf, settings, is_stack = plan.settings.psf, plan.settings, image.volume_shape[0] > 1
    if not (isinstance(psf, OpticalModel) and psf._is_vectorial):
        return plan
    if settings.refine_psf and Unknowns(psf, is_stack).names:
        fitted = yield from _fitted(image, plan, psf)
        origins = settings.origins | {"flaws": "estimated" if fitted else "assumed"}
        psf = fitted or pinned(psf)
        settings = settings.replace(psf=psf, origins=origins)
    is_flat = (
        settings.method.specimen == "sparse" or image.optics.of_channel(channel).unmodelled_kind
    )
    if isinstance(psf, Widefield) and psf.thickness_um is None and not is_stack:
        thickness = USUAL_THICKNESS_UM if settings.remove_haze and not is_flat else 0.0
        settings = settings.replace(psf=psf.replace(thickness_um=thickness))
    if settings is plan.settings:
        return plan
    return replace(plan, settings=settings, budget=fit_into_memory(image, settings, spare))


def _fitted(
    image: Image, plan: ChannelPlan, psf: OpticalModel
) -> Generator[Status, None, OpticalModel | None]:
    crops, offset = yield from _crops(image, plan, psf)
    is_stack = image.volume_shape[0] > 1
    if is_stack and psf.depth_um and psf.direction is None:
        ways = [psf._at_depth(sign * psf.depth_um) for sign in (1, -1)]
        psf = yield from likeliest(ways, crops, offset)
    return (yield from fit_psf(Unknowns(psf, is_stack), crops, offset))


def refined_volume(
    image: Image,
    index: Index,
    plan: ChannelPlan,
    *,
    counts: Array | None = None,
    each_block: Callable[[Box, Array], object] = lambda box, block: None,
) -> Generator[Status, None, VolumePlan]:
    """As `plan_volume`, with each plane's exposure where the stack shows it."""
    model = plan.budget.model
    is_due = plan.settings.even_exposure and keeps_its_light(model)
    light = PlaneLight(image.volume_shape)

    def look(box: Box, block: Array) -> None:
        each_block(box, block)
        if is_due:
            light.add(block, (box[0].start, box[1].start))

    volume = yield from plan_volume(image, index, plan, counts=counts, each_block=look)
    if not is_due or volume.validity.fill is not None:  # erased voxels would pass for dim light
        return volume
    photons, background = volume.camera.photons(light.means), volume.camera.background_photons
    gains = yield from plane_gains(photons, light.block, model, background)
    return volume if gains is None else replace(volume, model=replace(model, gains=gains))


def _with_kind(
    image: Image, plan: ChannelPlan, psf: Widefield, settings: ChannelRecipe
) -> Generator[Status, None, ChannelRecipe]:
    """Tell widefield from confocal by whether every plane holds the light of the others."""
    misfit, model = np.nan, plan.budget.model
    if keeps_its_light(model):
        box = _boxes(image, plan, min(_KIND_BINNING, *image.volume_shape[1:]))[0]
        problem = yield from _posed(image, plan, box)
        light = PlaneLight(problem.shape)
        light.add(problem.photons, (0, 0))
        cells, near = light.means.astype(np.float32), model.within(problem.shape)
        misfit = yield from widefield_misfit(cells, light.block, near, problem.background)
    chosen: OpticalModel = psf.replace(assumed=False)
    if misfit > _SECTIONED:
        known = optical_settings(image.optics, plan.channel) | {
            n: v for n, v in psf if n != "model"
        }
        chosen = Confocal(**{name: known[name] for name in known.keys() & Confocal.model_fields})
    reason = (
        "the image does not show it either"
        if np.isnan(misfit)
        else "this is what the stack looks like"
    )
    if not image.optics.of_channel(plan.channel).unmodelled_kind:  # that has a doubt of its own
        warn(
            f"The microscope is taken to be {chosen.title.lower()}: nothing states its kind, and "
            f"{reason}. If that is wrong, choose the kind.",
            "microscope-kind",
        )
    origins = settings.origins | {"kind": "assumed" if np.isnan(misfit) else "estimated"}
    return settings.replace(psf=chosen, origins=origins)


def _crops(
    image: Image, plan: ChannelPlan, psf: OpticalModel
) -> Generator[Status, None, tuple[list[Problem], float]]:
    """With how far their middle plane lies after the stack's. Needlessly fine voxels are binned."""
    sides = plan.budget.model.sides
    binning = int(
        min(max(1 / (2 * psf._band * psf._rough_band * max(sides[1:])), 1), *image.volume_shape[1:])
    )
    block, crops = (1, binning, binning), []
    spacing = dict(zip("ZYX", np.multiply(sides, block).tolist(), strict=True))
    for box in _boxes(image, plan, binning):
        problem = yield from _posed(image, plan, box)
        photons = binned(problem.photons, block) * np.float32(binning**2)
        with capture_warnings():  # of the voxels' size, which the plan has spoken of
            model = ForwardModel.of(psf, Image(photons, "ZYX", spacing))
        crops.append(Problem(photons, model, problem.background * binning**2))
    return crops, (box[0].start + box[0].stop - image.volume_shape[0]) / 2 * sides[0]


def _boxes(image: Image, plan: ChannelPlan, binning: int) -> list[Box]:
    assert plan.busiest is not None
    found = plan.busiest[1]
    photons = plan.settings.camera.photons(found.light)
    return sharpest_boxes(photons, found.cell, image.volume_shape, binning)


def _posed(image: Image, plan: ChannelPlan, box: Box) -> Generator[Status, None, Problem]:
    """A box as a volume of its own, which spares a pass over the whole."""
    assert plan.busiest is not None
    yield Status("Looking for sharp detail")
    counts = read_box(image, plan.busiest[0], box)
    planning = plan_volume(Image(counts, "ZYX"), (slice(None),) * 3, replace(plan, busiest=None))
    with capture_warnings():  # the whole volume's plan counts the voxels that are left out
        return to_end(planning).pose(counts)
