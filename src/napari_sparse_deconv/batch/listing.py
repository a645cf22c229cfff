"""What each file of a batch will be restored with, before any is."""

from dataclasses import dataclass

from napari_sparse_deconv.batch.request import Item, Request
from napari_sparse_deconv.estimators.recipe import ChannelRecipe
from napari_sparse_deconv.image.doubts import Doubt, capture_warnings
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.io.read import read_image
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.psf.conflicts import conflicts
from napari_sparse_deconv.psf.measured import Measured
from napari_sparse_deconv.psf.shift import is_shifted


@dataclass(frozen=True)
class Listed:
    """`optics` are those that the file will get, and `fault` says why it cannot be restored."""

    item: Item
    optics: str = ""
    doubts: tuple[Doubt, ...] = ()
    fault: str = ""


def listed(item: Item, request: Request) -> Listed:
    try:
        with capture_warnings() as doubts:
            image = read_image(item.source, axes=request.axes, scene=item.scene)
            job = request.plan(image)
            entries = job.recipe.channels
            if any(entry.psf and not isinstance(entry.psf, Measured) for entry in entries):
                job.image.voxel_size()
    except Exception as error:  # its own turn reports whatever is unexpected
        return Listed(item, fault=str(error) if isinstance(error, InputError) else repr(error))
    if not any(doubt.kind == "optics-conflict" for doubt in doubts):
        doubts += _conflicts(image, job, request.channel)
    lines = dict.fromkeys(map(_in_words, entries))
    words = "; ".join(
        lines
        if len(lines) == 1
        else (f"channel {n}: {_in_words(e)}" for n, e in enumerate(entries))
    )
    if sides := " × ".join(f"{side:.3g}" for side in job.image.spacing.values()):
        words += f"; voxel {sides} µm"
    return Listed(item, words, tuple(dict.fromkeys(doubts)))


def _conflicts(image: Image, job: Job, only: int | None) -> list[Doubt]:
    found = []
    for number, entry in enumerate(job.recipe.channels):
        if entry.psf is not None:
            used = dict(entry.psf)
            used["modality"] = None if used.get("assumed") else entry.psf.model
            if entry.psf.calibration:  # beads show the aperture that is used, not that engraved
                used.pop("na", None)
            found += conflicts(used, image.optics, number if only is None else only)
    message = (
        "The optics that were given are used, but the file contradicts them: "
        f"{'; '.join(dict.fromkeys(found))}. Check which are right."
    )
    return [Doubt(message, "optics-conflict")] if found else []


def _in_words(entry: ChannelRecipe) -> str:
    if (psf := entry.psf) is None:
        return "passed on"
    values = dict(psf)
    words = ["Kind from the image" if values.get("assumed") else psf.title]
    if "na" in values:
        words += [f"NA {values['na']:.3g}", f"immersion {values['immersion_index']:.4g}"]
        words += [f"{values['wavelength_nm']:.0f} nm"]
    words += ["from beads"] * bool(psf.calibration) + ["aligned"] * is_shifted(psf.chromatic_shift)
    return ", ".join(words)
