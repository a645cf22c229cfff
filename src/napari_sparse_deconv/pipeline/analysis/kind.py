"""Telling widefield from confocal, by whether every plane holds the light of the others."""

from collections.abc import Generator

import numpy as np

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.recipe import Origin
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.pipeline.channel import ChannelAnalysis
from napari_sparse_deconv.pipeline.fitting import detailed_boxes, pose_box
from napari_sparse_deconv.psf.kernel import optical_settings
from napari_sparse_deconv.psf.optical.confocal import Confocal
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.psf.optical.widefield import Widefield
from napari_sparse_deconv.refinement.exposure import PlaneLight, keeps_its_light, widefield_misfit

_SECTIONED = 0.35  # of the contrast: widefield stacks leave less unexplained, confocal ones more
_TELLING_PLANES = 24  # in fewer, a confocal stack leaves less unexplained
_BINNING = 3  # the kind shows in broad light, so it is judged on a field this much wider


def judge_kind(
    image: Image, found: ChannelAnalysis, psf: Widefield
) -> Generator[Status, None, tuple[OpticalModel, Origin]]:
    """The model in place of an assumed `psf`, and whether the image showed it."""
    misfit = np.nan
    if keeps_its_light(found.model):
        box = detailed_boxes(image, found, min(_BINNING, *image.volume_shape[1:]))[0]
        problem = yield from pose_box(image, found, box)
        light = PlaneLight(problem.shape)
        light.add(problem.photons, (0, 0))
        cells, near = light.means.astype(np.float32), found.model.within(problem.shape)
        misfit = yield from widefield_misfit(cells, light.block, near, problem.background)
    if _SECTIONED * image.volume_shape[0] / _TELLING_PLANES < misfit <= _SECTIONED:
        misfit = np.nan  # a thin confocal stack leaves no more than that
    chosen: OpticalModel = psf.replace(assumed=False)
    if misfit > _SECTIONED:
        known = optical_settings(image.optics, found.channel) | dict(psf)
        del known["model"]
        chosen = Confocal(**{name: known[name] for name in known.keys() & Confocal.model_fields})
    reason = (
        "the image does not show it either"
        if np.isnan(misfit)
        else "this is what the stack looks like"
    )
    if not image.optics.of_channel(found.channel).unmodelled_kind:  # that has a doubt of its own
        warn(
            f"The microscope is taken to be {chosen.title.lower()}: nothing states its kind, and "
            f"{reason}. If that is wrong, choose the kind.",
            "microscope-kind",
        )
    return chosen, "assumed" if np.isnan(misfit) else "estimated"
