"""Positions and intensities of point sources, with standard errors."""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_sparse_deconv.calibration.beads.photons import check_memory, expose
from napari_sparse_deconv.calibration.fits.table import PsfTable
from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.image.camera import Camera
from napari_sparse_deconv.image.detector.pixels import Pixels
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import SPATIAL_AXES, Array, Image, SpacingLike, as_image
from napari_sparse_deconv.image.validity import saturation_level
from napari_sparse_deconv.localization.searching import refine, search
from napari_sparse_deconv.localization.sources import Source, SourceFit
from napari_sparse_deconv.operators.threads import with_one_blas_thread
from napari_sparse_deconv.pipeline.analysis.alignment import shift_of, warp_of
from napari_sparse_deconv.pipeline.analysis.analyse import analyse
from napari_sparse_deconv.pipeline.analysis.relay import Relay
from napari_sparse_deconv.pipeline.instrument.frames import pixels_of
from napari_sparse_deconv.pipeline.job import Job, make_job
from napari_sparse_deconv.pipeline.tiles.memory import spare_bytes
from napari_sparse_deconv.psf.measured import Measured
from napari_sparse_deconv.psf.model import PsfModel
from napari_sparse_deconv.psf.profiles import fwhm_of
from napari_sparse_deconv.psf.shift import Shift

_TABLE_REACH = np.array([5, 10, 10])  # in FWHM; farther light is even enough to be background
_CELLS_PER_FWHM = 3.5  # of the table, so that its error is below the noise
_WIDEST_TOTAL = 12  # times the table's reach
_POOR_FIT = 4.0  # in variance: residuals of twice the noise
_FAR_LESS_NOISE = 0.5  # of what the gain foretells
_SHARPEST = 1.4  # pixels of FWHM; narrower sources look like hot pixels


@dataclass(frozen=True)
class Sources:
    """A row for each source: by channel, then by frame, then brightest first.

    Attributes
    ----------
    positions, position_errors
        (z,) y, x in micrometres from the centre of voxel 0, and their standard errors. The
        chromatic shift that a PSF from beads holds is taken off.
    intensities, intensity_errors
        The counts that a source would leave in the whole image, were it in the middle.
    backgrounds
        The counts in a voxel around each source, without it and its neighbours.
    channels, frames
        Counted from 0. Frames are time points and stage positions, in the image's order.
    recipe
        The PSF and the camera of each channel, as `deconvolve` finds them.
    """

    positions: Array
    position_errors: Array
    intensities: Array
    intensity_errors: Array
    backgrounds: Array
    channels: Array
    frames: Array
    recipe: Recipe = field(default=Recipe(), repr=False)
    _names: tuple[str, ...] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.intensities)

    def distances_to(self, channel: int) -> tuple[Array, Array]:
        """From each source to the nearest of this channel in its frame, and the standard error.

        Both are in micrometres, and NaN for that channel's own sources or where it has none. The
        error holds both positions' and what beads left unknown of the chromatic shift. A distance
        within twice its error cannot be told from 0.
        """
        if not isinstance(channel, int | np.integer) or not 0 <= channel < len(
            self.recipe.channels
        ):
            raise InputError(f"There is no channel {channel!r}. They count from 0.", "channel")
        shifts = (shift_of(entry) or Shift() for entry in self.recipe.channels)
        unsure = np.array([shift.residual_um[-self.positions.shape[1] :] for shift in shifts])
        variances = self.position_errors**2 + unsure[self.channels] ** 2
        distances, errors = np.full((2, len(self)), np.nan)
        for frame in np.unique(self.frames[is_target := self.channels == channel]):
            targets = np.flatnonzero(is_target & (self.frames == frame))
            own = np.flatnonzero(~is_target & (self.frames == frame))
            tree = scipy.spatial.KDTree(self.positions[targets])
            distances[own], nearest = tree.query(self.positions[own])
            squares = (self.positions[targets[nearest]] - self.positions[own]) ** 2 + 1e-18
            along = np.sum(squares * (variances[own] + variances[targets[nearest]]), axis=1)
            errors[own] = np.sqrt(along / squares.sum(axis=1))
        return distances, errors

    def columns(self) -> dict[str, Array]:
        """The table of the CSV file. Several channels add their names and the distances."""
        axes, between = "zyx"[-self.positions.shape[1] :], {}
        searched = [n for n, entry in enumerate(self.recipe.channels) if entry.restore]
        if len(searched) > 1:
            between["channel_name"] = np.array(self._names)[self.channels]
            for channel in searched:
                name = f"distance_to_{self._names[channel]}"
                between[f"{name}_um"], between[f"{name}_error_um"] = self.distances_to(channel)
        return {
            **{f"{axis}_um": values for axis, values in zip(axes, self.positions.T, strict=True)},
            "intensity": self.intensities,
            **{f"{a}_error_um": e for a, e in zip(axes, self.position_errors.T, strict=True)},
            "intensity_error": self.intensity_errors,
            "background": self.backgrounds,
            "channel": self.channels,
            "frame": self.frames,
            **between,
        }

    def rows(self) -> list[tuple[Any, ...]]:
        return list(zip(*(values.tolist() for values in self.columns().values()), strict=True))


@dataclass(frozen=True)
class SourcesSoFar:
    """`fraction` is that of all volumes, or of one pass over a single one."""

    sources: Sources
    fraction: float
    activity: str = ""  # before the search has begun


def localize(
    image: Any,
    psf: Any = None,
    *,
    near: ArrayLike | None = None,
    spacing: SpacingLike | None = None,
    axes: str | None = None,
    channel: int | None = None,
    background: float | None = None,
    gain: float | None = None,
    noise_sigma: float | None = None,
    refine_psf: bool | None = None,
    microscope: str | PathLike[str] | None = None,
) -> Sources:
    """Find point sources, and fit them by maximum likelihood; overlapping ones jointly.

    Parameters
    ----------
    image, psf, spacing, axes, channel, background, gain, noise_sigma, refine_psf, microscope
        As in `deconvolve`. The background around each source is always fitted.
    near
        Rows of (z,) y, x in micrometres. One source is fitted from each, in that order,
        and no others are looked for.

    Returns
    -------
    Sources
        Each source's position and intensity, with their standard errors.

    Examples
    --------
    >>> sources = nsd.localize(spots)
    >>> brightest, error = sources.positions[0], sources.position_errors[0]
    """
    camera = {"background": background, "gain": gain, "noise_sigma": noise_sigma}
    channels = None if channel is None else [channel]
    job = sources_job(
        image,
        psf,
        channels,
        spacing=spacing,
        axes=axes,
        refine_psf=refine_psf,
        microscope=microscope,
        **camera,
    )
    return deque(localization_steps(job, near), maxlen=1)[0].sources


def sources_job(image: Any, psf: Any, channels: Sequence[int] | None = None, **options: Any) -> Job:
    """As `make_job`, for these channels or all. Sources in a single plane are in its focus."""
    whole = as_image(image, axes=options.get("axes"))
    for channel in channels or ():
        whole.channel(channel)  # refuses one that is not there
    ticks = (channels is None or n in channels for n in range(whole.channel_count))
    recipe = Recipe(channels=tuple(ChannelRecipe(restore=t, remove_haze=False) for t in ticks))
    job = make_job(image, psf, recipe=recipe, **options)
    job.image.voxel_size()
    return job


@with_one_blas_thread
def localization_steps(job: Job, near: Any = None) -> Generator[SourcesSoFar, None, None]:
    """Yield the sources so far, again and again; all of them come last."""
    image, voxel = job.image, np.array(job.image.voxel_size())
    check_memory(image)
    starts = None if near is None else _starts(near, voxel, image)
    done, misfits, plans = np.zeros((0, 11)), [], []

    def analysing() -> Iterator[Status]:
        plans.extend((yield from analyse(job, spare_bytes(job.memory), Relay(image.channel_count))))

    for status in analysing():
        yield SourcesSoFar(_sources(done, image, job.recipe), status.fraction or 0, status.activity)
    recipe = job.recipe.replace(channels=[plan.settings for plan in plans])
    searched = [plan for plan in plans if plan.settings.restore]
    for turn, plan in enumerate(searched):
        volumes = list(image.volume_indices(plan.channel))
        assert plan.settings.psf is not None
        table, fwhm = _tabulated(plan.settings.psf, image)
        pixels = pixels_of(plan.settings, image.volume_shape[1])
        for frame, where in enumerate(volumes):
            count = len(searched) * len(volumes)
            warp = warp_of(image, plan.settings, where)
            seen = warp.sources(starts) if warp and starts is not None else starts
            counts = _levelled(image.volume(where), pixels, plan.settings.camera)
            for fit, share in _fits(counts, table, fwhm, plan.settings, seen):
                found = _rows(fit.sources, fit.exposure.camera, plan.channel, frame)
                if pixels.flat is not None:
                    response = ndimage.map_coordinates(
                        pixels.flat, found[:, 1:3].T, order=1, mode="nearest"
                    )
                    found[:, 6:8] /= response[:, np.newaxis]
                found[:, :3] = warp.targets(found[:, :3]) if warp else found[:, :3]
                fraction = share if count == 1 else (turn * len(volumes) + frame) / count
                yield SourcesSoFar(_sources(np.vstack([done, found]), image, recipe), fraction)
            done = np.vstack([done, found])
            misfits += [source.misfit for source in fit.sources]
    if not misfits:
        warn(
            "No sources stand out of the noise. Check the channel, the PSF and the voxel size.",
            "nothing-found",
        )
    elif np.median(misfits) > _POOR_FIT:
        warn(
            f"The PSF misses the sources' shape by {np.median(misfits) ** 0.5:.1f} times the "
            "noise, so the standard errors are too small. A PSF from beads may fit better.",
            "psf-misfit",
        )
    yield SourcesSoFar(_sources(done, image, recipe), 1.0)


def _levelled(counts: Array, pixels: Pixels, camera: Camera) -> Array:
    """Without each pixel's own offset. Saturated ones keep the level that they are known by."""
    if pixels.offsets is None and pixels.is_bad is None:
        return counts
    levelled = np.array(pixels.levelled(counts, camera.background), np.float32)
    if (level := saturation_level(counts)) is not None:
        levelled = np.where(counts == level, np.float32(level), np.minimum(levelled, level - 1))
    if pixels.is_bad is not None:
        levelled[:, pixels.is_bad] = ndimage.median_filter(levelled, (1, 3, 3))[:, pixels.is_bad]
    return levelled


def _fits(
    counts: Array, table: PsfTable, fwhm: Array, settings: ChannelRecipe, starts: Array | None
) -> Iterator[tuple[SourceFit, float]]:
    """One volume's fit as it goes on, and at its end."""
    is_search, drop_hot = starts is None, fwhm[1:].min() > _SHARPEST
    exposure = expose(counts, drop_hot=drop_hot, **settings.camera_values)
    if len(exposure.saturated):
        warn(f"{len(exposure.saturated)} voxels are saturated. They are left out.", "saturated")
    fit = SourceFit(exposure, table, fwhm)
    if starts is not None:
        voxels = np.rint(starts).clip(0, np.array(counts.shape) - 1).astype(int)
        tops = np.maximum(exposure.photons[tuple(voxels.T)] - np.median(exposure.photons), 1)
        for start, top in zip(starts, tops.tolist(), strict=True):
            fit.add(Source(start, top / fit.peak))
    yield from _now_and_then(search(fit, rounds=1) if is_search else refine(fit, False), fit)
    factor = fit.shot_noise() if settings.origins["gain"] == "estimated" else 0.0
    if (factor > 1 and not exposure.shows_gain) or 0 < factor < _FAR_LESS_NOISE:
        # A few dim spots hide the gain, and a crowd of sharp ones passes for noise. The residuals
        # show the noise that the errors must hold.
        known = dict(exposure.camera) | {"gain": exposure.camera.gain * factor}
        known["noise_sigma"] *= min(factor, 1) ** 0.5
        first, fit = fit.sources, SourceFit(expose(counts, drop_hot=drop_hot, **known), table, fwhm)
        for source in first:
            fit.add(Source(source.position, source.photons / factor))
        yield from _now_and_then(refine(fit, prune=is_search), fit)
    if is_search:
        yield from _now_and_then(search(fit), fit)
    if len(fit.sources) > 1:
        yield from _now_and_then(refine(fit, prune=is_search, everything=True), fit)
    if is_search:
        fit.sources.sort(key=lambda source: -source.photons)
    yield fit, 1.0


def as_seen(sources: Sources, image: Image) -> Array:
    """Their positions in the raw image, with the chromatic shift put back."""
    positions, voxel = sources.positions.copy(), np.array(image.voxel_size())
    for channel, entry in enumerate(sources.recipe.channels):
        if warp := warp_of(image, entry, next(image.volume_indices(channel))):
            own = sources.channels == channel
            places = np.pad(positions[own] / voxel, ((0, 0), (3 - len(voxel), 0)))
            positions[own] = warp.sources(places)[:, -len(voxel) :] * voxel
    return positions


def _now_and_then(steps: Iterator[float], fit: SourceFit) -> Iterator[tuple[SourceFit, float]]:
    for count, share in enumerate(steps):
        if count % max(1, len(fit.sources) // 100) == 0:
            yield fit, share


def _starts(near: Any, voxel: Array, image: Image) -> Array:
    places = np.atleast_2d(np.asarray(near, float))
    if places.shape[1:] == voxel.shape:
        places = np.pad(places / voxel, ((0, 0), (3 - len(voxel), 0)))
        if ((places >= -0.5) & (places <= np.array(image.volume_shape) - 0.5)).all():
            return places
    raise InputError("`near` must hold rows of (z,) y, x in micrometres, inside the image.", "near")


def _tabulated(psf: PsfModel, image: Image) -> tuple[PsfTable, Array]:
    """The PSF around a source, summing to 1 over an image centred on it, and its FWHM in voxels."""
    voxel = image.voxel_size()
    if isinstance(psf, Measured):
        if len(psf.values) == 1 and len(voxel) == 3:
            raise InputError("The PSF is a single plane. A stack needs a 3-D PSF.", "psf")
        sides = dict(zip(SPATIAL_AXES[-len(voxel) :], voxel, strict=True))
        psf = psf.replace(spacing=sides | psf.spacing)
    shape = np.array(image.volume_shape)
    fwhm = np.ones(3)
    fwhm[-len(voxel) :] = np.divide(fwhm_of(psf, tuple(2 * side for side in voxel)), voxel)
    if not np.isfinite(fwhm).all():
        raise InputError(
            "The PSF is hundreds of voxels wide. Check it, and the image's voxel size.", "psf"
        )
    reach = np.minimum(np.maximum(_TABLE_REACH * fwhm, 2), shape)
    table = PsfTable.of(psf, voxel, reach, fwhm.clip(0.2) / _CELLS_PER_FWHM)
    # Both tables hold the box that a source is fitted in, so that sets one against the other.
    far = np.minimum(shape / 2, _WIDEST_TOTAL * reach)
    whole = PsfTable.of(psf, voxel, far, np.maximum(fwhm / 2.5, far / 60))
    common, frame = ([np.array([[-r, r]]) for r in half] for half in (np.minimum(reach, far), far))
    share = whole(common).sum() / whole(frame).sum() / table(common).sum()
    return PsfTable(table.values * share, table.steps), np.where(shape > 1, np.hypot(fwhm, 0.7), 1)


def _rows(sources: list[Source], camera: Camera, channel: int, frame: int) -> Array:
    gain, offset = camera.gain, camera.background - camera.gain * camera.background_photons
    rows = [
        (
            *s.position,
            *s.errors[:3],
            *(gain * np.array([s.photons, s.errors[3]])),
            offset + gain * s.background,
            channel,
            frame,
        )
        for s in sources
        if s.is_settled
    ]
    return np.reshape(rows, (-1, 11))


def _sources(rows: Array, image: Image, recipe: Recipe) -> Sources:
    voxel, names = np.array(image.voxel_size()), image.channel_names
    if not len(set(names) - {""}) == len(names) == image.channel_count:
        names = tuple(f"channel_{number}" for number in range(image.channel_count))
    positions, errors = (rows[:, end - len(voxel) : end] * voxel for end in (3, 6))
    (light, error, background), (channels, frames) = rows[:, 6:9].T, rows[:, 9:].T.astype(int)
    return Sources(positions, errors, light, error, background, channels, frames, recipe, names)
