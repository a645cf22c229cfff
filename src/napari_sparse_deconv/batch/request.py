"""From one file to another: never over an input, and never the same work twice."""

import hashlib
import shutil
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from napari_sparse_deconv.batch.working import clear, working_folder
from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.image.doubts import Doubt, record_warnings
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.io.atomic import check_target, move_into_place
from napari_sparse_deconv.io.csv_file import write_csv
from napari_sparse_deconv.io.metadata.note import doubts_in, noted_doubts
from napari_sparse_deconv.io.outputs import protect_inputs
from napari_sparse_deconv.io.read import is_whole, read_image, read_note, sources_of, stem_of
from napari_sparse_deconv.io.recipe_file import read_recipe
from napari_sparse_deconv.io.write import check_output, write_image
from napari_sparse_deconv.pipeline.analysis.drift import drift_table
from napari_sparse_deconv.pipeline.job import Job
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.pipeline.run import run
from napari_sparse_deconv.pipeline.tiles.store import TileStore
from napari_sparse_deconv.uncertainty.error_bars import uncertainty_paths, writing_uncertainty
from napari_sparse_deconv.uncertainty.maps import check_room

_BLOCK_BYTES = 2**23


@dataclass(frozen=True)
class Item:
    """One image to restore, and where its result goes."""

    source: Path
    output: Path
    scene: int | None = None
    subfolder: str = ""  # where it lies within the folder that was given

    @property
    def label(self) -> str:
        name = f"{self.subfolder}/" * bool(self.subfolder) + self.source.absolute().name
        return name if self.scene is None else f"{name}, scene {self.scene}"


@dataclass(frozen=True)
class Request:
    """What to do with each file.

    Attributes
    ----------
    plan
        Gives the job for the image in a file.
    channel
        The one that `plan` picks, if it does.
    redo
        Whether to restore a file again although its result is there.
    inputs
        Other files that no result may replace.
    together
        Whether the files of a batch share their PSF, gain, strength and unit.
    dtype
        As `write_image` takes it.
    """

    plan: Callable[[Image], Job]
    axes: str | None = None
    channel: int | None = None
    overwrite: bool = False
    redo: bool = False
    uncertainty: bool = False
    inputs: tuple[Path, ...] = ()
    together: bool = False
    dtype: str | None = None


@dataclass(frozen=True)
class FileOutcome:
    """How one item ended. `detail` says what was written, or why nothing was.

    `group` counts from 1 the groups of files that were restored together.
    """

    item: Item
    status: Literal["restored", "skipped", "failed"]
    detail: str
    doubts: tuple[Doubt, ...] = ()
    optics: str = ""
    group: int | None = None


@dataclass(frozen=True)
class Written:
    """`paths` is empty if all had been written before. A volume was cut into `tiles`."""

    recipe: Recipe
    paths: tuple[Path, ...] = ()
    tiles: int = 1
    doubts: tuple[Doubt, ...] = ()


def restore_file(item: Item, request: Request) -> Generator[Step | Status, None, Written]:
    """Restore a file into another. If this is cut short, the same call goes on from there."""
    doubts: list[Doubt] = []
    with closing(_restore_file(item, request, doubts)) as events:
        while True:
            try:
                with record_warnings(doubts):
                    event = next(events)
            except StopIteration as end:
                return end.value
            yield event


def _restore_file(
    item: Item, request: Request, doubts: list[Doubt]
) -> Generator[Step | Status, None, Written]:
    yield Status("Reading")
    maps = uncertainty_paths(item.output) if request.uncertainty else []
    protect_inputs([item.output, *maps], [item.source, *request.inputs])
    job = request.plan(read_image(item.source, axes=request.axes, scene=item.scene))
    fingerprint = yield from _fingerprint(item, request, job)
    found = None if request.redo else _finished(item.output, fingerprint)
    due = [item.output, *maps] if not found else [p for p in maps if not _finished(p, fingerprint)]
    for output in due:
        check_output(output, request.overwrite or _is_from(output, fingerprint))
    track = item.output.with_name(f"{stem_of(item.output)}_drift.csv")
    if not found and any(entry.remove_drift for entry in job.recipe.channels):
        check_target(track, request.overwrite or _is_from(item.output, fingerprint))
    if maps and due:
        check_room(job)
    if found:
        written = Written(found, doubts=doubts_in(read_note(item.output)))
    if not due:
        return written
    with working_folder(item.output) as folder:
        if not found:
            earlier = recipe_in(item.output)
            overwrite = request.overwrite or _is_from(item.output, fingerprint)
            written = yield from _restore(
                job, item.output, folder, fingerprint, overwrite, doubts, request.dtype
            )
            if drift := written.recipe.channels[0].drift_um:
                write_csv(track, *drift_table(job.image, drift), overwrite=True)
                written = replace(written, paths=(*written.paths, track))
            if earlier and earlier.fingerprint and earlier.fingerprint != fingerprint:
                _delete_maps(item, request, earlier.fingerprint)
        if maps:
            # Those that are there were left by an interrupted run of this very request.
            overwrite = request.overwrite or any(_is_from(path, fingerprint) for path in maps)
            yield from writing_uncertainty(job, written.recipe, item.output, overwrite=overwrite)
            written = replace(written, paths=(*written.paths, *maps))
    return written


def recipe_in(path: Path) -> Recipe | None:
    """None unless the file is one of our results."""
    with suppress(InputError):
        return read_recipe(path)
    return None


def _finished(output: Path, fingerprint: str) -> Recipe | None:
    """The output's recipe, if it was made from this input with these settings."""
    return recipe_in(output) if _is_from(output, fingerprint) and is_whole(output) else None


def _is_from(output: Path, fingerprint: str) -> bool:
    found = recipe_in(output)
    return found is not None and found.fingerprint == fingerprint


def _delete_maps(item: Item, request: Request, fingerprint: str) -> None:
    """The error bars of a result that was replaced would pass for those of the new one."""
    for path in uncertainty_paths(item.output):
        if _is_from(path, fingerprint):
            with suppress(InputError):
                protect_inputs([path], [item.source, *request.inputs])
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def _restore(
    job: Job,
    output: Path,
    folder: Path,
    fingerprint: str,
    overwrite: bool,
    doubts: list[Doubt],
    dtype: str | None,
) -> Generator[Step | Status, None, Written]:
    # Each request has its own store, so that a mistyped rerun does not cost a night's tiles.
    store = TileStore(folder / fingerprint[:8])
    doubts += [each for each in doubts_in(store.note("doubts") or {}) if each not in doubts]
    kept = 0
    try:
        for event in run(job, store):
            if isinstance(event, Step):
                last = event
            if len(doubts) > kept and store.folder.is_dir():  # a rerun skips what raised them
                store.save_note("doubts", {"doubts": noted_doubts(doubts)})
                kept = len(doubts)
            yield event
        yield Status("Writing the result")
        recipe = last.recipe.replace(fingerprint=fingerprint)
        result = replace(job.image, data=last.canvas, doubts=tuple(doubts))
        if store.folder.is_dir():  # what a kill leaves half written goes with the parts
            staged = store.folder / f"r{output.name[len(stem_of(output)) :]}"
            write_image(staged, result, recipe, overwrite=True, dtype=dtype)
            move_into_place(staged, output, overwrite)
        else:
            write_image(output, result, recipe, overwrite=overwrite, dtype=dtype)
        clear(folder)
        return Written(recipe, (output,), last.tiles, tuple(doubts))
    finally:
        store.tidy()


def _fingerprint(item: Item, request: Request, job: Job) -> Generator[Status, None, str]:
    """Changes with the input or the settings, but not with the memory or the machines used."""
    paths = (path for source in sources_of(item.source) for path in (source, *source.rglob("*")))
    content = hashlib.sha256()
    for path in sorted(filter(Path.is_file, paths)):
        content.update(_digest(f"{path.name} {path.stat().st_mtime_ns}").encode())
        with path.open("rb") as file:
            while block := file.read(_BLOCK_BYTES):
                content.update(block)
                if len(block) == _BLOCK_BYTES:
                    yield Status("Reading")
    choice = (
        item.scene,
        request.channel,
        job.image.axes,
        job.image.shape,
        *[request.dtype] * (request.dtype == "uint16"),
    )
    return _digest(f"{content.hexdigest()} {choice} {job.recipe.model_dump_json()}")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:24]
