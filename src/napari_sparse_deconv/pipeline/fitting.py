"""Fitting to the specimen whatever the optics leave open of the channels' PSFs."""

from collections.abc import Generator, Sequence

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Origin
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.resampling import binned
from napari_sparse_deconv.pipeline.analysis.relay import Relay
from napari_sparse_deconv.pipeline.channel import ChannelAnalysis
from napari_sparse_deconv.pipeline.tiles.grid import Box
from napari_sparse_deconv.pipeline.tiles.parts import read_box
from napari_sparse_deconv.pipeline.volume import pose_alone
from napari_sparse_deconv.psf.optical.lens import at_depth
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.refinement.crops import sharpest_boxes
from napari_sparse_deconv.refinement.fit import fit_psf, likeliest
from napari_sparse_deconv.refinement.unknowns import Unknowns, pinned


def is_open(settings: ChannelRecipe, image: Image) -> bool:
    """Whether this channel's PSF is to be fitted."""
    psf = settings.psf
    is_optical = isinstance(psf, OpticalModel) and psf._is_vectorial
    if not (settings.restore and settings.refine_psf and is_optical):
        return False
    assert isinstance(psf, OpticalModel)
    return bool(Unknowns(psf, image.volume_shape[0] > 1).names)


def fit_psfs(
    image: Image, channels: Sequence[ChannelAnalysis], relay: Relay
) -> Generator[Status, None, list[tuple[OpticalModel, Origin]]]:
    """For each channel its PSF with nothing left open, and whether the specimen showed it."""
    fits: list[tuple[OpticalModel, Origin]] = []
    for found in channels:
        psf = found.settings.psf
        assert isinstance(psf, OpticalModel)
        fitted = yield from relay(found.channel, _fitted(image, found, psf))
        fits.append((fitted, "estimated") if fitted else (pinned(psf), "assumed"))
    return fits


def _fitted(
    image: Image, found: ChannelAnalysis, psf: OpticalModel
) -> Generator[Status, None, OpticalModel | None]:
    crops, offset = yield from _crops(image, found, psf)
    is_stack = image.volume_shape[0] > 1
    if is_stack and psf.depth_um and psf.direction is None:
        ways = [at_depth(psf, sign * psf.depth_um) for sign in (1, -1)]
        psf = yield from likeliest(ways, crops, offset)
    return (yield from fit_psf(Unknowns(psf, is_stack), crops, offset))


def _crops(
    image: Image, found: ChannelAnalysis, psf: OpticalModel
) -> Generator[Status, None, tuple[list[Problem], float]]:
    """With how far their middle plane lies after the stack's. Needlessly fine voxels are binned."""
    sides = found.model.sides
    binning = int(
        min(max(1 / (2 * psf._band * psf._rough_band * max(sides[1:])), 1), *image.volume_shape[1:])
    )
    block, crops = (1, binning, binning), []
    spacing = dict(zip("ZYX", np.multiply(sides, block).tolist(), strict=True))
    for box in detailed_boxes(image, found, binning):
        problem = yield from pose_box(image, found, box)
        photons = binned(problem.photons, block) * np.float32(binning**2)
        with capture_warnings():  # of the voxels' size, which the analysis has spoken of
            model = ForwardModel.of(psf, Image(photons, "ZYX", spacing))
        crops.append(Problem(photons, model, problem.background * binning**2))
    return crops, (box[0].start + box[0].stop - image.volume_shape[0]) / 2 * sides[0]


def detailed_boxes(image: Image, found: ChannelAnalysis, binning: int) -> list[Box]:
    """Where the channel's busiest volume has most detail."""
    assert found.busiest is not None
    survey = found.busiest[1]
    photons = found.settings.camera.photons(survey.light)
    return sharpest_boxes(photons, survey.cell, image.volume_shape, binning)


def pose_box(image: Image, found: ChannelAnalysis, box: Box) -> Generator[Status, None, Problem]:
    """A box of the busiest volume as a volume of its own, which spares a pass over the whole."""
    assert found.busiest is not None
    yield Status("Looking for sharp detail")
    counts = read_box(image, found.busiest[0], box)
    return pose_alone(counts, box, found)
