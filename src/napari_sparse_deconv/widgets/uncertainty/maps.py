"""A posterior's maps as layers, one on show at a time, with a sentence on how to read it."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

from magicgui.widgets import ComboBox, Container
from napari.layers import Labels, Layer, Points, Shapes
from napari.utils.colormaps import Colormap

from napari_sparse_deconv.estimators.recipe import Recipe
from napari_sparse_deconv.export.text import channel_title
from napari_sparse_deconv.image.doubts import Doubt
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.live.contrast import Limits, contrast_for
from napari_sparse_deconv.live.on_demand import on_demand
from napari_sparse_deconv.posterior.auto import AutoPosterior
from napari_sparse_deconv.posterior.store import Releasing
from napari_sparse_deconv.uncertainty.posterior import Posterior, mark_of
from napari_sparse_deconv.uncertainty.structures import certain_structures
from napari_sparse_deconv.widgets.common.bar import TimedBar
from napari_sparse_deconv.widgets.common.channels import note_source, stem_for_results
from napari_sparse_deconv.widgets.common.dock import Dock
from napari_sparse_deconv.widgets.common.forms import Field, Sentence
from napari_sparse_deconv.widgets.common.layers import METADATA_KEY, as_aid
from napari_sparse_deconv.widgets.common.live_layer import LiveLayer
from napari_sparse_deconv.widgets.common.worker import Outcome
from napari_sparse_deconv.widgets.deconvolve.target import Target

CERTAIN, STD, MEAN = "Certain structures", "Standard deviation", "Restored image"
BOUNDS, SAMPLES, MOST_PROBABLE = "Ends of the interval", "Samples", "Most probable image"
CHANCE = "Chance above a brightness"

_HOW_TO_READ = {
    CERTAIN: "Green spots and lines stand out from their surroundings by more than noise can "
    "explain, so at least {level} of them should be real. Grey structures may be real too, but are "
    "too faint or too broad to tell, or have their centre in another plane. The rim is not judged.",
    STD: "How far each voxel may be off, in counts. It is largest where the image is brightest, "
    "since more light has more noise. That does not make bright structures less reliable.",
    MEAN: "The centre of each voxel's interval, without the background.",
    BOUNDS: "The low end of the {level} interval: there is at least this much light. Hide this "
    "layer to see the high end.",
    SAMPLES: "Drag the slider “sample” under the image. Each sample fits your data. Structures "
    "that look the same in every sample are reliable.",
    MOST_PROBABLE: "The single specimen that explains the image best.",
    CHANCE: "From 0 to 1, the probability that the specimen is brighter than {threshold} counts.",
}
_GREEN_OVER_CLEAR = Colormap(
    [(0, 0, 0, 0), (0, 0.3, 0.05, 1), (0.35, 1, 0.3, 1)], name="certain", controls=[0, 0.005, 1]
)


@dataclass
class MapLayers:
    """Those of one channel in one run, and the level at which its structures were judged."""

    live: dict[str, LiveLayer] = field(default_factory=dict)
    certain_at: float | None = None


class Maps(Container):
    """The mean and the standard deviation grow during a run. The rest are made when asked for."""

    def __init__(self, dock: Dock) -> None:
        self.choice = ComboBox(choices=self._choices, name="map")
        self.how_to_read, self.progress = Sentence(), TimedBar()
        show = Field("map", "Show", self.choice, "Which map lies on top in the viewer.")
        super().__init__(widgets=[show, self.progress, self.how_to_read], labels=False)
        self.margins = (0, 0, 0, 0)
        self._dock, self._viewer = dock, dock.viewer
        self.runner = dock.side_runner(self.progress.advance, self._show_certain)
        self.posterior: Posterior | None = None
        self._layers: dict[str, LiveLayer] = {}
        self._kept = MapLayers()

    @property
    def mean(self) -> LiveLayer:
        return self._layers["mean"]

    @property
    def were_deleted(self) -> bool:
        return bool(self._layers) and all(live.was_deleted for live in self._layers.values())

    def turn_to(self, target: Target, layers: MapLayers, *, hide_others: bool = True) -> None:
        """Work on the maps of this channel from now on. Earlier layers stay."""
        if hide_others:
            self._only()
        self.withdraw()
        self._source, self.overlay = target.source, target.overlay
        self._stem = stem_for_results(target.source)
        if target.channel is not None and len(target.channels) > 1:
            self._stem = f"{channel_title(target.whole, target.channel)}, {self._stem}"
        self._kept, self._layers = layers, layers.live

    def withdraw(self) -> None:
        self.runner.abandon()
        self.progress.set_running(False)
        self.how_to_read.say("")
        self.posterior = None

    def grow(self, posterior: Posterior) -> None:
        is_first = not self._layers
        self._put("mean", posterior.mean, colormap="gray")
        self._put("std", posterior.std, colormap="inferno", visible=False)
        if is_first:
            self.mean.slide_into_view()
            self._raise_drawings()

    def finish(self, posterior: Posterior, doubts: tuple[Doubt, ...]) -> None:
        self.posterior, self._doubts = posterior, doubts
        for what, live in self._layers.items():
            self._mark(what, live)
        with self.choice.changed.blocked():
            self.choice.reset_choices()
            self.choice.value = CERTAIN

    def show_choice(self, level: float, threshold: float | None) -> None:
        """Bring the chosen map to the top, for this level of the intervals."""
        if (posterior := self.posterior) is None:
            return
        choice, share = self.choice.value, f"{100 * level:g}%"
        words = _HOW_TO_READ[choice].format(level=share, threshold=f"{threshold or 0:g}")
        self.how_to_read.say(words)
        greys = _limits_of(posterior.mean)
        self.runner.abandon()
        self.progress.set_running(False)
        if choice == CERTAIN:
            self._find_certain(posterior, level)
        elif choice == STD:
            self._only(self._made("std", posterior.std, colormap="inferno"))
        elif choice == MEAN:
            self._only(self._made("mean", posterior.mean, colormap="gray"))
        elif choice == MOST_PROBABLE:
            self._only(self._made("most probable", posterior.map, greys))
        elif choice == SAMPLES:
            self._only(self._made("samples", posterior.samples, greys))
        elif choice == BOUNDS:
            ends = {
                "high": on_demand(posterior, lambda part: part.interval(level)[1]),
                "low": on_demand(posterior, lambda part: part.interval(level)[0]),
            }
            self._only(*(self._made(f"{share} {end}", it, greys) for end, it in ends.items()))
        elif threshold is None:
            self.how_to_read.say("Enter the brightness, in counts above the background.")
        else:
            name = f"chance above {threshold:g}"
            chances = on_demand(posterior, lambda part: part.probability_above(threshold))
            self._only(self._made(name, chances, (0, 1), colormap="inferno"))

    def _find_certain(self, posterior: Posterior, level: float) -> None:
        shown = [self._made("mean", posterior.mean, colormap="gray")]
        if self._kept.certain_at == level and not self._layers["certain"].was_deleted:
            self._only(*shown, self._layers["certain"])
            return

        def find() -> Generator[Any, None, None]:
            self._found = level, (yield from certain_structures(posterior, level))

        self._only(*shown)
        self.progress.set_running(True)
        self.runner.start(find)

    def _show_certain(self, outcome: Outcome) -> None:
        self.progress.set_running(False)
        if outcome.error is not None:
            self._dock.show_error(outcome.error)
        elif self.posterior is not None:
            self._kept.certain_at, certain = self._found
            limits = _limits_of(self.posterior.mean)
            look = as_aid({"colormap": _GREEN_OVER_CLEAR})
            self._only(self.mean, self._made("certain", certain, (0, limits[1]), **look))

    def _put(self, what: str, data: Array, limits: Limits | None = None, **look: Any) -> LiveLayer:
        overlay = self.overlay.with_slider("sample") if what == "samples" else self.overlay
        if what not in self._layers:
            # A channel's layer is additive, and maps that are summed on screen mean nothing.
            settings = overlay.settings | {"blending": "translucent_no_depth", "opacity": 1.0}
            self._layers[what] = LiveLayer(self._viewer, f"{self._stem} {what}", **settings | look)
        live = self._layers[what]
        is_new = live.layer is None
        live.show(overlay.arrange(data), limits or _limits_of(data))
        if is_new and live.layer is not None:
            note_source(live.layer, self._source)
            if look.get("colormap") == "inferno":
                live.layer.colorbar.visible = True
        return live

    def _made(self, what: str, data: Array, limits: Limits | None = None, **look: Any) -> LiveLayer:
        """As `_put`, also if the user has deleted it, since it is now asked for."""
        if what in self._layers and self._layers[what].was_deleted:
            del self._layers[what]
        self._mark(what, live := self._put(what, data, limits, **look))
        return live

    def _mark(self, what: str, live: LiveLayer) -> None:
        if live.layer is not None and (posterior := self.posterior) is not None:
            known = live.layer.metadata[METADATA_KEY]
            known |= {"recipe": recipe_behind(posterior), "doubts": self._doubts}
            if not posterior.converged:
                live.layer.name = f"{self._stem} {what}{mark_of(posterior)}"

    def _only(self, *shown: LiveLayer) -> None:
        for live in self._layers.values():
            if live.layer is not None:
                live.layer.visible = live in shown
        for live in shown:
            self._to_top(live.layer)
        if shown:
            self._raise_drawings()

    def _raise_drawings(self) -> None:
        """A line or an outline under a map could be neither seen nor checked."""
        for layer in list(self._viewer.layers):
            if isinstance(layer, Shapes | Labels | Points):
                self._to_top(layer)

    def _to_top(self, layer: Layer) -> None:
        layers = self._viewer.layers
        if layer in layers and layer is not layers[-1]:
            layers.move(layers.index(layer), len(layers))

    def _choices(self, _: object) -> list[str]:
        posterior = getattr(self, "posterior", None)
        has_own_peak = posterior is not None and not isinstance(posterior.model, AutoPosterior)
        return [name for name in _HOW_TO_READ if name != MOST_PROBABLE or has_own_peak]


def _limits_of(data: Array) -> Limits:
    """From a thin sample only, since a map may be larger than the memory."""
    return contrast_for(Releasing(data))


def recipe_behind(posterior: Posterior) -> Recipe | None:
    """The recipe that restores the posterior's centre, if one does."""
    return posterior.recipe if isinstance(posterior.model, AutoPosterior) else None
