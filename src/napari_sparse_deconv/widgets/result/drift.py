"""The drift that a run removed."""

from pathlib import Path

import napari
from magicgui.widgets import Container

from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.io.csv_file import write_csv
from napari_sparse_deconv.pipeline.analysis.drift import drift_table
from napari_sparse_deconv.plots.alignment import drift_plot
from napari_sparse_deconv.widgets.common.canvas import Plot
from napari_sparse_deconv.widgets.common.forms import Sentence, ask_to_save, button


class DriftPanel(Container):
    """It takes no room unless there is a track."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self.plot, self.status = Plot(viewer), Sentence()
        self.save_button = button("Save the drift…", "Save the track as CSV.", self._ask_to_save)
        super().__init__(widgets=[self.plot, self.save_button, self.status], labels=False)
        self.margins = (0, 0, 0, 0)
        self.save_button.native.setHidden(True)

    def forget(self) -> None:
        self.plot.erase()
        self.status.say("")
        self.save_button.native.setHidden(True)

    def show_track(self, image: Image, recipe: Recipe) -> None:
        if track := recipe.channels[0].drift_um:
            self._table = drift_table(image, track)
            self.plot.draw(drift_plot(track))
            self.save_button.native.setHidden(False)

    def save(self, path: Path, overwrite: bool = False) -> None:
        try:
            write_csv(path, *self._table, overwrite=overwrite)
            self.status.say(f"Saved {path.name}.")
        except InputError as error:
            self.status.say(str(error))

    def _ask_to_save(self) -> None:
        if chosen := ask_to_save(self, "drift.csv", {".csv": "CSV"}):
            self.save(*chosen)
