"""The dock "Find sources"."""

from itertools import combinations
from pathlib import Path
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import napari
import numpy as np
from napari.layers import Layer, Points

from napari_sparse_deconv.calibration.settings import CameraSettings
from napari_sparse_deconv.export.microscope import findings
from napari_sparse_deconv.image.errors import InputError, counted
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.io.csv_file import write_csv
from napari_sparse_deconv.localization.localize import (
    Sources,
    SourcesSoFar,
    as_seen,
    localization_steps,
    sources_job,
)
from napari_sparse_deconv.pipeline.analysis.alignment import shift_of
from napari_sparse_deconv.plots.style import ORANGE
from napari_sparse_deconv.widgets.common.channels import show_image
from napari_sparse_deconv.widgets.common.dock import Dock
from napari_sparse_deconv.widgets.common.forms import Fold, SettingsForm, ask_to_save, button
from napari_sparse_deconv.widgets.common.layers import slide_to
from napari_sparse_deconv.widgets.common.overlay import Overlay
from napari_sparse_deconv.widgets.common.point_layers import placed_over, to_coordinates
from napari_sparse_deconv.widgets.common.worker import Outcome, Task
from napari_sparse_deconv.widgets.inputs.image import ImageInput
from napari_sparse_deconv.widgets.inputs.own_values import OwnValues
from napari_sparse_deconv.widgets.inputs.psf import PsfInput

_RING_PIXELS = 6


class FindSourcesDock(Dock):
    title: ClassVar[str] = "Find sources"
    help_page: ClassVar[str] = "sparse.md"

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.sources: Sources | None = None
        self.points: dict[int, Points] = {}  # by the number of the layer that they lie over
        self.source = ImageInput(self.viewer)
        self.psf = PsfInput(self.viewer, self.source)
        self.psf.table.heading.value = "Search"
        self.camera = SettingsForm(CameraSettings)
        self.camera_fold = Fold("Camera", self.camera)
        self._own_camera = OwnValues(self.source, self.camera, "camera", self._show_changes)
        self.save_button = button(
            "Save table…",
            "Save each source's position (µm) and intensity, with standard errors, as CSV.",
            self._ask_to_save,
        )
        self.save_button.enabled = False
        self.body.extend(
            [
                self.source,
                self.psf,
                self.controls,
                self.save_button,
                self.source.fold(),
                self.camera_fold,
            ]
        )
        # By the first layer of each image that was searched: its sources, and what was said.
        self._found: WeakKeyDictionary[Layer, tuple[Sources | None, str, list[str]]]
        self._found, self._chosen = WeakKeyDictionary(), self._first_layer()
        self.source.changed.connect(self._follow_image)
        self.runner.ended.connect(self._follow_image)
        self._show_changes()

    def task(self) -> Task:
        camera = self.camera.build()
        self._read_form()  # a fault in it should come before anything is changed
        self.source.mend()
        show_image(self.viewer, self.source.layers)
        image, psfs = self._read_form()
        self._image = image
        self._layers = layers = self.source.layers
        self._chosen = layers[0]
        parts = [image] if len(layers) == 1 else map(image.channel, range(len(layers)))
        self._overlays = [Overlay.of(layer, it) for layer, it in zip(layers, parts, strict=True)]
        self._names = self.psf.table.names
        self._channels = channels = [n for n, tick in enumerate(self.psf.ticks) if tick]
        self.points, self.sources, self.save_button.enabled = {}, None, False
        options = dict(camera) | self.psf.frames
        return lambda: localization_steps(sources_job(image, psfs, channels, **options))

    def show_progress(self, item: SourcesSoFar) -> None:
        so_far = f"{counted(len(item.sources), 'source')} so far"
        self.status.say(f"{item.activity or so_far}…")
        self.progress.advance(item.fraction)
        if any(layer not in self.viewer.layers for layer in self.points.values()):
            self.stop()
            return
        for number in range(len(self._layers)):
            self._show_points(number, item.sources)

    def show_outcome(self, outcome: Outcome) -> None:
        if outcome.last is None:
            self.status.say("Stopped before the first source.")
            return
        self.show_progress(outcome.last)
        self.sources = sources = outcome.last.sources
        text = f"{'Stopped' if outcome.stopped else 'Done'}. {counted(len(sources), 'source')}"
        if len(self._channels) > 1:
            each = (f"{np.sum(sources.channels == n)} in {self._names[n]}" for n in self._channels)
            text += f": {', '.join(each)}"
        if shown := [layer for layer in self.points.values() if len(layer.data)]:
            slide_to(self.viewer, shown[0], shown[0].data[0])
            errors = 1000 * np.median(sources.position_errors, axis=0)
            each = (f"{a} {e:.1f}" for a, e in zip("zyx"[-len(errors) :], errors, strict=True))
            text += f". Median standard error: {', '.join(each)} nm"
        self.save_button.enabled = True
        self.status.say(" ".join([f"{text}.", *self._distances(sources), *self._findings(sources)]))

    def save(self, path: Path, overwrite: bool = False) -> None:
        assert self.sources is not None
        write_csv(path, list(self.sources.columns()), self.sources.rows(), overwrite=overwrite)
        self.status.say(f"Saved {counted(len(self.sources), 'source')} to {path.name}.")

    def _first_layer(self) -> Layer | None:
        return self.source.layers[0] if self.source.found else None

    def _follow_image(self, *_: object) -> None:
        """Sources belong to their image, and come back when it is chosen."""
        if self.runner.is_running or (chosen := self._first_layer()) is self._chosen:
            return
        if self._chosen is not None:
            self._found[self._chosen] = self.sources, self.status.value, self.doubts.paragraphs
        self._chosen = chosen
        self.sources, status, doubts = (chosen and self._found.get(chosen)) or (None, "", [])
        self.save_button.enabled = self.sources is not None
        self.status.say(status)
        self.doubts.set(doubts)

    def _distances(self, sources: Sources) -> list[str]:
        sentences = []
        for first, second in combinations(self._channels, 2):
            distances, errors = sources.distances_to(second)
            if (own := (sources.channels == first) & np.isfinite(distances)).any():
                distance, error = (1000 * np.median(each[own]) for each in (distances, errors))
                sentences.append(
                    f"From {self._names[first]} to the nearest in {self._names[second]}: a median "
                    f"of {distance:.0f} nm, with errors of about {error:.0f} nm."
                )
        if sentences and not any(map(shift_of, sources.recipe.channels)):
            sentences.append("That includes the chromatic shift, which beads can measure.")
        return sentences

    def _findings(self, sources: Sources) -> list[str]:
        """What the analysis made of the microscope, in the words of the dock "Deconvolve"."""
        is_stack, entries = sources.positions.shape[1] == 3, sources.recipe.channels
        return [
            f"{self._names[number]}: " * (len(self._channels) > 1) + " ".join(sentences)
            for number in self._channels
            if (sentences := findings(entries[number], is_stack))
        ]

    def _read_form(self) -> tuple[Image, list[Any]]:
        """The whole file, and each channel's PSF."""
        whole = self.psf.with_optics(self.source.whole())
        if not any(self.psf.ticks):
            raise InputError("Tick at least one channel to search.", "channel")
        whole.voxel_size()
        return whole, self.psf.psfs()

    def _show_points(self, number: int, sources: Sources) -> None:
        is_split, overlay = len(self._layers) > 1, self._overlays[number]
        own = sources.channels == number if is_split else np.ones(len(sources), bool)
        if not own.any() and number not in self.points:
            return
        channels = 0 if is_split else sources.channels
        places = to_coordinates(
            overlay, as_seen(sources, self._image)[own], sources.frames[own], channels
        )
        if number not in self.points:
            source = self._layers[number]
            self.points[number] = self.viewer.add_points(
                places,
                name=f"{source.name} sources",
                size=_RING_PIXELS,
                face_color="transparent",
                border_color=source.colormap.colors[-1] if is_split else ORANGE,
                border_width=0.12,
                projection_mode="all",
                **placed_over(overlay),
            )
        points = self.points[number]
        points.data = places
        points.features = {name: column[own] for name, column in sources.columns().items()}
        points.selected_data = set()

    def _show_changes(self) -> None:
        self.camera_fold.changes.say(", ".join(self.camera.changes()), self.camera.reset)

    def _ask_to_save(self) -> None:
        if chosen := ask_to_save(self, "sources.csv", {".csv": "CSV"}):
            self.attempt(lambda: self.save(*chosen), keep=True)
