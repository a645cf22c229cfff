"""From one volume's counts to the problem of any part of it."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_sparse_deconv.estimators.method import Status, to_end
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.camera import Camera, background_under
from napari_sparse_deconv.image.detector.pixels import Pixels
from napari_sparse_deconv.image.doubts import capture_warnings, warn
from napari_sparse_deconv.image.hot_pixels import HotPixelSearch, least_spill
from napari_sparse_deconv.image.image import Array, Image, Index, Shape
from napari_sparse_deconv.image.validity import Validity, validity_of
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.pipeline.channel import ChannelAnalysis
from napari_sparse_deconv.pipeline.instrument.faults import applied, exposure_of, motion_box
from napari_sparse_deconv.pipeline.instrument.frames import pixels_of
from napari_sparse_deconv.pipeline.survey import Survey, blocks, looking_at, survey
from napari_sparse_deconv.pipeline.tiles.grid import Box
from napari_sparse_deconv.refinement.exposure import keeps_its_light
from napari_sparse_deconv.refinement.instrument.motion import plane_shifts, row_lag
from napari_sparse_deconv.refinement.instrument.planes import failed_planes

_TOKEN_SAMPLE = 2**16  # voxels: enough to show a mask that covers a thousandth of them
_FAR_DARKER = 8  # noise deviations
_SAME_OFFSET = 0.1  # noise deviations
_ALIKE = Pixels()
_WHOLE: Index = (slice(None),) * 3


@dataclass(frozen=True, eq=False)
class VolumePlan:
    """What every part of one volume shares. `mean_counts` is over the volume's valid voxels.

    `faults` are those of the instrument that were found, and whose corrections are switched off.
    """

    model: ForwardModel
    camera: Camera
    validity: Validity
    mean_counts: float
    pixels: Pixels = _ALIKE
    faults: tuple[str, ...] = ()

    def pose(self, counts: Array, origin: Shape = (0, 0, 0)) -> Problem:
        """The problem that these (z, y, x) counts set, which begin at `origin` in the volume."""
        camera, (valid, blank) = self.camera, self.validity.judge(counts, origin)
        model, pixels = self.model.cropped(origin, counts.shape), self._pixels(counts, origin)
        photons, dark = self.photons(counts, origin, valid), np.float32(camera.background_photons)
        if (trust := pixels.trust(camera.noise_sigma)) is not None:
            model = replace(model, flat=trust * (1 if model.flat is None else model.flat))
        model.leave_out_edges(valid)
        if valid.any():
            np.copyto(photons, np.float32(np.nan), where=~valid)
        else:  # one lost tile or time point must not cost the others
            photons[...] = dark
        if counts.min() == counts.max() <= camera.background:  # a solver would leave its rounding
            blank = np.ones_like(valid)
        level = (self.mean_counts - camera.background) / camera.gain
        return Problem(photons, model, camera.background_photons, shared_level=level, blank=blank)

    def photons(self, counts: Array, origin: Shape, valid: Array) -> Array:
        """Of a box of counts. Bad pixels are cleared in `valid`.

        A noisy pixel is turned down, here and in the model, until its noise is the usual one.
        """
        pixels = self._pixels(counts, origin)
        if pixels.is_bad is not None:
            valid &= ~pixels.is_bad
        levelled = pixels.levelled(self.validity.unclipped(counts), self.camera.background)
        photons, dark = self.camera.photons(levelled), np.float32(self.camera.background_photons)
        trust = pixels.trust(self.camera.noise_sigma)
        return photons if trust is None else dark + trust * (photons - dark)

    def report(self) -> dict[str, Any]:
        """What was allowed for, as fields of a recipe."""

        def listed(values: Array | None, digits: int) -> list[Any]:
            return [] if values is None else values.astype(float).round(digits).tolist()

        return {
            "exposures": listed(self.model.gains, 4),
            "jitter_px": listed(self.model.shifts, 2),
            "lag_px": self.model.lag,
            "failed_planes": self.validity.failed,
        }

    @contextmanager
    def naming_its_faults(self) -> Iterator[None]:
        """A result that misses its image then blames them, and not the PSF."""
        with capture_warnings() as doubts:
            yield
        for doubt in doubts:
            if doubt.kind == "psf-misfit" and self.faults:
                warn(
                    f"The result misses the image by more than noise: {' and '.join(self.faults)}"
                    ", and the correction for that is switched off.",
                    "uncorrected",
                )
            else:
                warn(doubt, doubt.kind)

    def _pixels(self, counts: Array, origin: Shape) -> Pixels:
        (_, y, x), (_, height, width) = origin, counts.shape
        return self.pixels[y : y + height, x : x + width]


def plan_volume(
    image: Image,
    index: Index,
    plan: ChannelAnalysis,
    voxels: int,
    *,
    counts: Array | None = None,
    each_block: Callable[[Box, Array], object] = lambda box, block: None,
    pixels: Pixels | None = None,
) -> Generator[Status, None, VolumePlan]:
    """Which of a volume's voxels count, and what the instrument did to it.

    `counts` are the volume's, if it has been read. `each_block` hears it, `voxels` at a time.
    """
    found = plan.busiest[1] if plan.busiest and plan.busiest[0] == index else None
    if counts is not None:
        image, index = Image(counts, "ZYX"), _WHOLE
    settings, shape = plan.settings, image.volume_shape
    pixels = pixels or pixels_of(settings, shape[1])
    found = found or (yield from survey(image, index, voxels, _TOKEN_SAMPLE))
    found.warn_of_left_out()
    model, watched = replace(plan.model, flat=pixels.flat), motion_box(found, shape)
    origin, rows = tuple(span.start for span in watched), watched[1]
    part = np.empty([span.stop - span.start for span in watched], found.sample.dtype)
    spill = least_spill(model.kernel) if settings.find_defects else 0.0
    camera, validity = _camera_and_validity(found, settings, model, pixels, spill)
    known = VolumePlan(model, camera, validity, 0.0, pixels)

    def photons_of(counts: Array, origin: Shape) -> Array:
        photons = known.photons(counts, origin, valid := validity.of(counts, origin))
        return np.where(valid, photons, np.float32(np.nan))

    search, total, count, erased, zeros = HotPixelSearch(shape, spill), 0.0, 0, 0, 0
    for box, block in blocks(image, index, voxels):
        yield looking_at(box, shape)
        search.add(photons := photons_of(block, at := tuple(span.start for span in box)), at)
        valid = np.isfinite(photons)
        total += float(validity.unclipped(block).sum(dtype=np.float64, where=valid))
        count += int(np.count_nonzero(valid))
        erased += int(
            np.count_nonzero(~valid & (block <= max(validity.darkest, validity.fill or 0)))
        )
        zeros += int(np.count_nonzero(block == 0))
        each_block(box, block)
        if (top := max(rows.start, at[1])) < (end := min(rows.stop, box[1].stop)):
            shared = block[:, top - at[1] : end - at[1], watched[2]]
            part[box[0], top - rows.start : end - rows.start] = shared
    model = replace(model, lag=row_lag(part))
    if not model.lag:  # a row that lags stands out as a hot pixel does, and a scanner has none
        validity = replace(validity, hot=search.result())
    _warn_of_left_out(validity, erased, zeros / math.prod(shape))
    if settings.origins.get("background") != "estimated":
        _check_background(found.sample[validity.of(found.sample)], camera)
    if len(model.kernel) > 1 and shape[0] > 1:
        if validity.fill is None:  # erased voxels would pass for dim light
            gains = yield from exposure_of(found, validity.failed, camera, model, settings)
            model = model if gains is None else replace(model, gains=gains)
        dark = np.float32(camera.background_photons)
        steadied = model.cropped(origin, part.shape).evened(photons_of(part, origin) - dark)
        model = replace(model, shifts=plane_shifts(steadied + dark, model.kernel))
    model, faults = applied(model, settings)
    _warn_of_motion(model)
    return VolumePlan(model, camera, validity, total / count if count else 0.0, pixels, faults)


def pose_alone(counts: Array, box: Box, found: ChannelAnalysis) -> Problem:
    """A box as a steady volume of its own, which spares a pass over the whole."""
    settings = found.settings
    if keeps_its_light(found.model):  # a small box cannot show a widefield stack's exposure
        settings = settings.replace(even_exposure=False)
    alone = replace(found, settings=settings.replace(series_background=None), busiest=None)
    pixels = pixels_of(settings, box[1].stop)[box[1:]]
    planning = plan_volume(Image(counts, "ZYX"), _WHOLE, alone, counts.size, pixels=pixels)
    with capture_warnings():  # the whole volume's plan speaks of all that is left out
        problem = to_end(planning).pose(counts)
    if problem.model.is_steady:
        return problem
    dark = np.float32(problem.background)
    photons = problem.model.evened(problem.photons - dark) + dark
    return replace(problem, photons=photons, model=problem.model.steady())


def _camera_and_validity(
    found: Survey, settings: ChannelRecipe, model: ForwardModel, pixels: Pixels, spill: float
) -> tuple[Camera, Validity]:
    """The camera has this volume's own offset, where that clearly moved."""
    camera, may_mend = settings.camera, settings.find_defects
    validity = validity_of(found.sample, camera, found.saturation, spill, may_be_clipped=may_mend)
    failed = failed_planes(found.planes.means, model.kernel) * settings.skip_failed_planes
    valid = validity.of(found.sample) & ~np.isin(found.picks[0], failed).reshape(-1, 1, 1)
    is_followed = settings.fit_offsets and settings.series_background == camera.background
    if is_followed and validity.fill is validity.clipped is None and valid.any():
        counts = pixels[np.ix_(*found.picks[1:])].levelled(found.sample, camera.background)
        own = background_under(counts, valid, camera)
        level = (
            own.level if own.is_empty(camera.noise_sigma) else min(camera.background, own.darkest)
        )
        least = max(own.darkest - own.level, _SAME_OFFSET * camera.noise_sigma)
        if abs(level - camera.background) > least or own.darkest < camera.background - least:
            camera = camera.replace(background=level)
            validity = validity_of(
                found.sample, camera, found.saturation, spill, may_be_clipped=may_mend
            )
    return camera, replace(validity, failed=failed)


def _warn_of_motion(model: ForwardModel) -> None:
    if model.shifts is not None:
        warn(
            f"The planes jitter by {model.shifts.std():.1f} pixels, as from a shaking stage or a "
            "moving specimen. That is allowed for.",
            "jitter",
        )
    if model.lag:
        warn(
            f"Every other row lies {abs(model.lag):.1f} pixels off. That is allowed for. Adjust "
            "the phase of the bidirectional scan.",
            "lag",
        )


def _warn_of_left_out(validity: Validity, erased: int, share_of_zeros: float) -> None:
    if validity.failed:
        warn(
            f"These planes got next to no light and are left out, counted from 0: "
            f"{', '.join(map(str, validity.failed))}. The result has them from their neighbours.",
            "failed-planes",
        )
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
