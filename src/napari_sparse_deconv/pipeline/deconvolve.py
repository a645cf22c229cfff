"""The two ways to restore an image from Python."""

from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from typing import Any, TypedDict, Unpack

from napari_sparse_deconv.estimators.method import Method
from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.image.doubts import Doubt, record_warnings
from napari_sparse_deconv.image.image import SpacingLike
from napari_sparse_deconv.pipeline.job import make_job
from napari_sparse_deconv.pipeline.results import Result, Step
from napari_sparse_deconv.pipeline.run import collect, run


class Options(TypedDict, total=False):
    """The keywords that `deconvolve` describes."""

    method: str | Method | list[str | Method] | None
    iterations: int | None
    background: float | list[float | None] | None
    gain: float | None
    noise_sigma: float | None
    refine_psf: bool | None
    remove_haze: bool | None
    find_defects: bool | None
    dark: Any
    flat: Any
    fit_offsets: bool | None
    even_exposure: bool | None
    undo_jitter: bool | None
    undo_lag: bool | None
    skip_failed_planes: bool | None
    align_channels: bool | None
    remove_drift: bool | None
    drift_channel: int | None
    spacing: SpacingLike | None
    axes: str | None
    channel: int | None
    microscope: str | PathLike[str] | None
    recipe: Recipe | None
    memory: int | str | None
    scheduler: str | None


def deconvolve(image: Any, psf: Any = None, **options: Unpack[Options]) -> Result:
    """Restore an image, one channel and time point at a time.

    Parameters
    ----------
    image
        An `Image`, or an array in (z,) y, x order. It is never changed.
    psf
        A model, an `Image`, an array on the image's voxels, or a list with one for each channel.
        Left out, it comes from the recipe or from the optics that the image carries.
    method
        A name or a settings object. The default is "auto". A list has one for each channel.
    iterations
        How many steps to take. Left out, the run stops by itself.
    background
        Counts where there is no specimen, with the offset included. Estimated when left out.
        A list has one for each channel.
    gain
        Counts for each photon. Estimated when left out.
    noise_sigma
        The standard deviation of the background's counts. Estimated when left out.
    refine_psf
        False uses the optics as they are stated. By default, what they leave open (the lens's
        flaws, the mounting medium and the depth) is fitted to the specimen.
    remove_haze
        For a single widefield plane. False takes the specimen to be flat, as in TIRF.
    find_defects
        False keeps hot pixels and cosmic rays in the fit, and ignores a clipping black level.
    dark
        Frames taken without light, as an array, an `Image` or a file. They give each pixel's
        offset, and if there are several, its noise.
    flat
        A picture of an evenly fluorescent slide, in the same forms. Its vignetting is undone.
    fit_offsets
        False gives every column and time point of a channel the same offset.
    even_exposure, undo_jitter, undo_lag
        False ignores flicker and bleaching, planes that lie off, or a bidirectional scan's lag.
    skip_failed_planes
        False keeps planes that got no light, or that only pad a channel of one plane.
    align_channels
        True moves each channel onto the first, by the specimen. Use it only where they stain the
        same structure, since it can invent colocalisation. PSFs from beads align without it.
    remove_drift, drift_channel
        True moves each time point back to where the first lay, as one channel shows it.
    spacing
        (z,) y, x in micrometres, where the image does not say or is wrong.
    axes
        Such as "TYX", where a third axis is not z.
    channel
        Restore only this one, counted from 0. The result then has no channel axis.
    microscope
        The name or the file of a saved microscope, whose optics, PSFs and shifts are then used.
    recipe
        Settings from an earlier run. Other keywords override it.
    memory
        The most that the whole process may hold, in bytes or as text such as "2GB". Left out, it
        is a share of what is free. A volume that needs more is restored in tiles.
    scheduler
        The address of a dask scheduler, whose workers then do the work.

    Returns
    -------
    Result
        The restored `image`, and the `recipe` that gives it again.

    Examples
    --------
    >>> result = nsd.deconvolve(cell)
    >>> result.image.shape == cell.shape
    True

    With the stated optics as they are:

    >>> result = nsd.deconvolve(cell, refine_psf=False)
    """
    doubts: list[Doubt] = []
    with record_warnings(doubts):
        job = make_job(image, psf, **options)
        result = collect(job, run(job))
    return replace(result, _source=replace(result._source, doubts=tuple(doubts)))


def iterate(image: Any, psf: Any = None, **options: Unpack[Options]) -> Iterator[Step]:
    """As `deconvolve`, but yield each iterate. Leave the loop to stop.

    Returns
    -------
    Iterator[Step]
        A step for each iteration of each channel, time point and tile.

    Examples
    --------
    >>> for step in nsd.iterate(cell):
    ...     if step.iteration == 3:
    ...         break
    >>> step.image.shape == cell.shape
    True
    """
    return (event for event in run(make_job(image, psf, **options)) if isinstance(event, Step))
