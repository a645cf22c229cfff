"""Error bars from Python, and as files."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from napari_sparse_deconv.image.errors import warn
from napari_sparse_deconv.io.recipe import Recipe
from napari_sparse_deconv.io.write import check_output, write_image
from napari_sparse_deconv.pipeline.deconvolve import Options
from napari_sparse_deconv.pipeline.job import Job, plan
from napari_sparse_deconv.pipeline.posterior import Posterior
from napari_sparse_deconv.pipeline.sampling import Sampling, sample
from napari_sparse_deconv.posterior.auto import AutoPosterior
from napari_sparse_deconv.posterior.table import AnyModel, as_model

_MAPS = {"std": "standard deviation", "low": "95% low", "high": "95% high"}


def sample_posterior(
    image: Any,
    psf: Any = None,
    model: str | AnyModel = "auto",
    seed: int = 0,
    **options: Unpack[Options],
) -> Posterior:
    """Find how far each voxel of a restoration can be trusted.

    Parameters
    ----------
    image, psf, options
        As for `deconvolve`.
    model
        "auto" puts error bars on the result of `deconvolve`, with an approximate sampler.
        "gmrf" is the Gaussian model of Bardsley, Howard and Nagy. A settings object also serves.
    seed
        The same seed gives the same result.
    """
    return _finished(sample(plan(image, psf, **options), as_model(model), seed))


def uncertainty_paths(result: Path) -> list[Path]:
    """Beside `cell.ome.tif`: `cell_std.ome.tif`, `cell_low.ome.tif` and `cell_high.ome.tif`."""
    is_ome = result.stem.lower().endswith(".ome")
    stem = result.stem[: -len(".ome")] if is_ome else result.stem
    return [result.with_name(f"{stem}_{tag}{result.name[len(stem) :]}") for tag in _MAPS]


def write_uncertainty(
    job: Job, result_recipe: Recipe, output_path: str | PathLike[str], *, overwrite: bool
) -> list[Path]:
    """Write the standard deviation and the 95% bounds beside the result at `output_path`."""
    paths = uncertainty_paths(Path(output_path))
    for path in paths:
        check_output(path, overwrite)
    posterior = _finished(sample(replace(job, recipe=result_recipe), AutoPosterior(), seed=0))
    channels = job.image.channel_names or ("",) * job.image.channel_count
    maps = (posterior.std, *posterior.interval(0.95))
    for path, title, data in zip(paths, _MAPS.values(), maps, strict=True):
        names = tuple(f"{channel} {title}{posterior.mark}".strip() for channel in channels)
        image = replace(job.image, data=data, channel_names=names)
        write_image(path, image, posterior.recipe, overwrite=overwrite)
    return paths


def _finished(run: Iterable[Sampling]) -> Posterior:
    posterior = deque(run, maxlen=1).pop().posterior
    assert posterior is not None
    if not posterior.converged:
        warn(f"The error bars have not converged: {posterior.shortfall}.")
    return posterior
