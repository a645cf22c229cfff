"""Fitting to the specimen whatever the optics leave open of the channels' PSFs."""

from collections.abc import Generator, Sequence

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Origin
from napari_sparse_deconv.image.doubts import capture_warnings, warn
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.resampling import binned
from napari_sparse_deconv.pipeline.analysis.relay import Relay
from napari_sparse_deconv.pipeline.channel import ChannelAnalysis
from napari_sparse_deconv.pipeline.tiles.grid import Box
from napari_sparse_deconv.pipeline.tiles.parts import read_box
from napari_sparse_deconv.pipeline.volume import pose_alone
from napari_sparse_deconv.psf.optical.lens import at_depth, is_vectorial, spot_of
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.refinement.crops import sharpest_boxes
from napari_sparse_deconv.refinement.fit import JointFit
from napari_sparse_deconv.refinement.search import Search
from napari_sparse_deconv.refinement.unknowns import Unknowns, pinned

_BINNING_SLACK = 0.4  # voxels a little too coarse cost less than a field that is too small
_LEAST_SIDE = 32  # binned voxels
_MOST_PHOTONS = 3000  # in bright voxels. With more, the misfit is that of the model, and not noise


def is_open(settings: ChannelRecipe, image: Image) -> bool:
    """Whether this channel's PSF is to be fitted."""
    psf = settings.psf
    if not (settings.restore and settings.refine_psf and is_vectorial(psf)):
        return False
    return bool(Unknowns(psf, image.volume_shape[0] > 1).names)


def fit_psfs(
    image: Image, channels: Sequence[ChannelAnalysis], relay: Relay
) -> Generator[Status, None, list[tuple[OpticalModel, Origin]]]:
    """For each channel its PSF with nothing left open, and whether the specimen showed it."""
    stated = [psf for found in channels if is_vectorial(psf := found.settings.psf)]
    is_stack, crops = image.volume_shape[0] > 1, []
    for found, psf in zip(channels, stated, strict=True):
        crops.append((yield from relay(found.channel, _crops(image, found, psf))))
    ways = [stated]
    if is_stack and any(map(_lacks_direction, stated)):
        ways = [
            [
                at_depth(psf, sign * (psf.depth_um or 0)) if _lacks_direction(psf) else psf
                for psf in stated
            ]
            for sign in (1, -1)
        ]
    tried = []
    for way in ways:
        pairs = zip(way, crops, strict=True)
        fit = JointFit([Search(Unknowns(psf, is_stack), *own) for psf, own in pairs])
        yield from fit.fit_lens()
        tried.append(((yield from fit.value()) if len(ways) > 1 else 0.0, fit))
    fitted = yield from min(tried, key=lambda each: each[0])[1].psfs()
    for found, psf in zip(channels, fitted, strict=True):
        if psf is not None and psf.correction is not None:
            yield from relay(found.channel, _advise_beads())
    return [
        (psf, "estimated") if psf else (pinned(own), "assumed")
        for psf, own in zip(fitted, stated, strict=True)
    ]


def _advise_beads() -> Generator[Status, None, None]:
    yield from ()
    warn(
        "Beads would give a better result. The PSF has tails that the optics do not explain. They "
        "were fitted to the specimen, which shows only a part of them, so some haze is left.",
        "beads-advised",
    )


def _lacks_direction(psf: OpticalModel) -> bool:
    return bool(psf.depth_um) and psf.direction is None


def _crops(
    image: Image, found: ChannelAnalysis, psf: OpticalModel
) -> Generator[Status, None, tuple[list[Problem], float, int]]:
    """With how far their middle plane lies after the stack's, and how they were binned."""
    sides = found.model.sides
    most = max(min(image.volume_shape[1:]) // _LEAST_SIDE, 1)
    binning = int(min(max(spot_of(psf).useful_side / max(sides[1:]) + _BINNING_SLACK, 1), most))
    block, crops = (1, binning, binning), []
    spacing = dict(zip("ZYX", np.multiply(sides, block).tolist(), strict=True))
    for box in detailed_boxes(image, found, binning):
        problem = yield from pose_box(image, found, box)
        photons = binned(problem.photons, block)
        scale = min(binning**2, _MOST_PHOTONS / max(np.nanquantile(photons, 0.999), 1))
        photons *= np.float32(scale)
        with capture_warnings():  # of the voxels' size, which the analysis has spoken of
            model = ForwardModel.of(psf, Image(photons, "ZYX", spacing))
        crops.append(Problem(photons, model, problem.background * scale))
    return crops, (box[0].start + box[0].stop - image.volume_shape[0]) / 2 * sides[0], binning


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
