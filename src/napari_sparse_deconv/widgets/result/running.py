"""One press of Run, from its start until its last layer is closed."""

from collections.abc import Sequence

from napari_sparse_deconv.estimators.method import Curve
from napari_sparse_deconv.image.doubts import Doubt
from napari_sparse_deconv.live.watch import WatchedRun
from napari_sparse_deconv.pipeline.results import Step
from napari_sparse_deconv.widgets.common.channels import name_of
from napari_sparse_deconv.widgets.deconvolve.target import Target
from napari_sparse_deconv.widgets.result.finished import Finished
from napari_sparse_deconv.widgets.result.layers import ResultLayers


class Running:
    """A run on its way into its layers, and then its result."""

    run: WatchedRun  # set by the worker, which plans the job

    def __init__(self, target: Target, layers: ResultLayers, names: Sequence[str]) -> None:
        self.target, self.layers, self.names = target, layers, names
        self.name = name_of(target.layers)
        self.focus, self.focus_layer = target.focused().overlay, target.focused().source
        self.doubts: list[Doubt] = list(target.whole.doubts)
        self.shown: Step | None = None
        self.focus_step: Step | None = None  # the latest, of the channel that the curve is for
        self.curve: Curve | None = None
        self.finished: Finished | None = None
        self.plot_due = 0.0
        self.is_current = True  # its image's optics have not been edited since it began
