"""How a result came about: the values in use, the exposure, and the run's convergence."""

from collections.abc import Sequence

import napari
from magicgui.widgets import Container

from napari_sparse_deconv.estimators.stopping import Record
from napari_sparse_deconv.export.text import summarise
from napari_sparse_deconv.plots.convergence import ConvergencePlot
from napari_sparse_deconv.plots.instrument import instrument_plot
from napari_sparse_deconv.widgets.common.canvas import Plot
from napari_sparse_deconv.widgets.common.forms import Sentence
from napari_sparse_deconv.widgets.result.drift import DriftPanel
from napari_sparse_deconv.widgets.result.finished import Finished


class ResultDetails(Container):
    def __init__(self, viewer: napari.Viewer) -> None:
        self.report, self.exposure, self.plot = Sentence(), Plot(viewer), Plot(viewer)
        self.drift = DriftPanel(viewer)
        super().__init__(widgets=[self.report, self.exposure, self.drift, self.plot], labels=False)
        self.margins = (0, 0, 0, 0)

    def show_result(self, finished: Finished | None) -> None:
        self.plot.erase()
        self.exposure.erase()
        self.drift.forget()
        self.report.say("")
        if finished is None:
            return
        self.report.say(summarise(finished.recipe, finished.target.whole.channel_names))
        pairs = zip(finished.names, finished.recipe.channels, strict=True)
        if figure := instrument_plot(dict(pairs)):
            self.exposure.draw(figure)
        self.drift.show_track(finished.run.job.image, finished.recipe)
        self.show_history(finished.history)

    def show_history(self, history: Sequence[Record]) -> None:
        if len(history) < 2:
            return
        if self.plot.canvas is None:
            self._convergence = ConvergencePlot()
            self.plot.draw(self._convergence.figure)
        self._convergence.show(history)
        self.plot.redraw()
