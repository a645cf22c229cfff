"""Working through a job's channels and time points."""

from collections.abc import Iterable, Iterator

import numpy as np

from napari_sparse_deconv.estimators.method import Searching
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.results import Result, Step
from napari_sparse_deconv.pipeline.volume import pose, solve, voxel_sides
from napari_sparse_deconv.psf.kernel import kernel_for, psf_for_channel


def run(job: Job) -> Iterator[Step | Searching]:
    """Every iterate of every part, with signs of life between them.

    A channel's later time points take the settings chosen on its first, so that their
    intensities stay comparable.
    """
    image, entries = job.image, list(job.recipe.channels)
    kernels = [kernel_for(psf_for_channel(entry.psf, image), image) for entry in entries]
    parts = [
        (channel, index)
        for channel in range(image.channel_count)
        for index in image.volume_indices(channel)
    ]
    canvas = np.zeros(image.shape, np.float32)
    for part, (channel, index) in enumerate(parts):
        yield Searching("Measuring the noise")
        settings, is_first = entries[channel], entries[channel] is job.recipe.channels[channel]
        problem, camera = pose(image.volume(index), kernels[channel], voxel_sides(image), settings)
        for frame in solve(problem, camera, settings):
            if isinstance(frame, Searching):
                yield frame
                continue
            if is_first:
                entries[channel] = frame.settings
            patch = image.from_volume(frame.volume)
            recipe = job.recipe.replace(channels=tuple(entries))
            if len(parts) > 1:
                canvas[index] = patch
            else:
                canvas = patch.reshape(image.shape)
            yield Step(frame.record, patch, index, part, len(parts), recipe, frame.curve, canvas)


def collect(job: Job, events: Iterable[Step | Searching]) -> Result:
    """The result that the last of these steps leaves."""
    history = []
    for event in events:
        if isinstance(event, Step):
            history.append(event.record)
            last = event
    return Result(last.image, last.recipe, tuple(history), job.image)
