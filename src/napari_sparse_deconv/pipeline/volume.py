"""From one volume's counts to the problem of any part of it."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.image.camera import Camera
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.hot_pixels import HotPixelSearch, least_spill
from napari_sparse_deconv.image.image import Array, Image, Index, Shape
from napari_sparse_deconv.image.validity import Validity, validity_of
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.pipeline.channel import ChannelAnalysis
from napari_sparse_deconv.pipeline.survey import blocks, looking_at, survey
from napari_sparse_deconv.pipeline.tiles.grid import Box
from napari_sparse_deconv.refinement.exposure import PlaneLight, keeps_its_light, plane_gains

_TOKEN_SAMPLE = 2**16  # voxels: enough to show a mask that covers a thousandth of them
_FAR_DARKER = 8  # noise deviations
_WHOLE: Index = (slice(None),) * 3


@dataclass(frozen=True, eq=False)
class VolumePlan:
    """What every part of one volume shares. `mean_counts` is over the volume's valid voxels."""

    model: ForwardModel
    camera: Camera
    validity: Validity
    mean_counts: float

    def pose(self, counts: Array, origin: Shape = (0, 0, 0)) -> Problem:
        """The problem that these (z, y, x) counts set, which begin at `origin` in the volume."""
        camera, (valid, blank) = self.camera, self.validity.judge(counts, origin)
        photons = camera.photons(self.validity.unclipped(counts))
        if valid.any():
            np.copyto(photons, np.float32(np.nan), where=~valid)
        else:  # one lost tile or time point must not cost the others
            photons[...] = camera.background_photons
        if counts.min() == counts.max() <= camera.background:  # a solver would leave its rounding
            blank = np.ones_like(valid)
        level = (self.mean_counts - camera.background) / camera.gain
        model = self.model.cropped(origin, counts.shape)
        return Problem(photons, model, camera.background_photons, shared_level=level, blank=blank)


def plan_volume(
    image: Image,
    index: Index,
    plan: ChannelAnalysis,
    voxels: int,
    *,
    counts: Array | None = None,
    each_block: Callable[[Box, Array], object] = lambda box, block: None,
) -> Generator[Status, None, VolumePlan]:
    """Which of a volume's voxels count, and each plane's exposure where the stack shows it.

    `counts` are the volume's, if it has been read. `each_block` hears it, `voxels` at a time.
    """
    found = plan.busiest[1] if plan.busiest and plan.busiest[0] == index else None
    if counts is not None:
        image, index = Image(counts, "ZYX"), _WHOLE
    model, camera = plan.model, plan.settings.camera
    found = found or (yield from survey(image, index, voxels, _TOKEN_SAMPLE))
    found.warn_of_left_out()
    may_mend = plan.settings.find_defects
    spill = least_spill(model.kernel) if may_mend else 0.0
    validity = validity_of(found.sample, camera, found.saturation, spill, may_be_clipped=may_mend)
    search = HotPixelSearch(image.volume_shape, spill)
    # Erased voxels would pass for dim light.
    is_uneven = plan.settings.even_exposure and keeps_its_light(model) and validity.fill is None
    light = PlaneLight(image.volume_shape)
    total, count, erased, zeros = 0.0, 0, 0, 0
    for box, block in blocks(image, index, voxels):
        yield looking_at(box, image.volume_shape)
        valid, counted = validity.of(block), validity.unclipped(block)
        total += float(counted.sum(dtype=np.float64, where=valid))
        count += int(np.count_nonzero(valid))
        erased += int(
            np.count_nonzero(~valid & (block <= max(validity.darkest, validity.fill or 0)))
        )
        zeros += int(np.count_nonzero(block == 0))
        photons = np.where(valid, camera.photons(block), np.float32(np.nan))
        search.add(photons, tuple(span.start for span in box))
        each_block(box, block)
        if is_uneven:
            light.add(block, (box[0].start, box[1].start))
    validity = replace(validity, hot=search.result())
    _warn_of_left_out(validity, erased, zeros / math.prod(image.volume_shape))
    if plan.settings.origins.get("background") != "estimated":
        _check_background(found.sample[validity.of(found.sample)], camera)
    if is_uneven:
        cells = camera.photons(light.means)
        gains = yield from plane_gains(cells, light.block, model, camera.background_photons)
        model = model if gains is None else replace(model, gains=gains)
    return VolumePlan(model, camera, validity, total / count if count else 0.0)


def _warn_of_left_out(validity: Validity, erased: int, share_of_zeros: float) -> None:
    if validity.hot:
        warn(
            f"Hot pixels or cosmic rays were left out: {len(validity.hot)} found. Each is a bright "
            "dot that is sharper than anything the lens can draw.",
            "hot-pixels",
        )
    if erased:
        warn(
            f"{erased} voxels were set to {validity.fill or 0:g}, as by a mask, a threshold, "
            "deskewing or a black level. They are left out and stay dark. The result is less sure "
            "beside them, so restore first and mask afterwards if you can.",
            "masked",
        )
    if validity.clipped is not None:
        warn(
            f"{share_of_zeros:.0%} of the voxels are cut off at 0, by too high a black level or a "
            "subtracted background. That is allowed for, but the faintest light may be lost. "
            "Raise the detector's offset until hardly any voxel reads 0.",
            "clipped",
        )


def _check_background(counts: Array, camera: Camera) -> None:
    darkest = camera.background - _FAR_DARKER * math.hypot(camera.noise_sigma, camera.gain)
    if 2 * np.count_nonzero(counts < darkest) > counts.size:
        warn(
            f"Most voxels are far darker than the background of {camera.background:g}.",
            "background",
        )
