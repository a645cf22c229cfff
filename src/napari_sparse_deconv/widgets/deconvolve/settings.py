"""The method and the camera, with whatever a loaded recipe holds beyond the form."""

from typing import Any

from magicgui.widgets import Container

from napari_sparse_deconv.estimators.recipe import REPORTS, ChannelRecipe, Recipe
from napari_sparse_deconv.widgets.common.forms import Fold, SettingsForm, column
from napari_sparse_deconv.widgets.inputs.image import ImageInput
from napari_sparse_deconv.widgets.inputs.method import MethodInput
from napari_sparse_deconv.widgets.inputs.own_values import OwnValues


class RunSettings(Container):
    """The method goes on from image to image. All else belongs to the image it was set for."""

    def __init__(self, source: ImageInput, method: MethodInput) -> None:
        self._source, self._method = source, method
        self.overrides = SettingsForm(ChannelRecipe)
        self.corrections = column()  # for options that the recipe's own form cannot show
        self.fold = Fold("Method and camera", method.details, self.overrides, self.corrections)
        super().__init__(widgets=[self.fold], labels=False)
        self.margins = (0, 0, 0, 0)
        self._own = OwnValues(source, self.overrides, "overrides", self._explain)
        method.changed.connect(self._explain)
        source.changed.connect(self._explain)
        self._explain()

    def recipe(self) -> Recipe:
        """All but the PSF and the voxel size. What was edited since loading is for all channels."""
        values: dict[str, Any] = dict.fromkeys(self.overrides.fields) | self.overrides.values()
        values["method"] = self._method.method()
        loaded, shown = self._source.notes.get("recipe", ((ChannelRecipe(),), {}))
        edited = {n: value for n, value in values.items() if n not in shown or shown[n] != value}
        return Recipe(channels=tuple(entry.replace(**edited) for entry in loaded))

    def use(self, entries: tuple[ChannelRecipe, ...]) -> None:
        first = next((entry for entry in entries if entry.restore), entries[0])
        bare: dict[str, Any] = {"psf": None, "origins": {}, "restore": True} | REPORTS
        entries = tuple((entry if entry.restore else first).replace(**bare) for entry in entries)
        self._method.use(first.method)
        self.overrides.fill(dict(first))
        shown = {name: getattr(first, name) for name in self.overrides.fields}
        is_one = all(entry == entries[0] for entry in entries)
        self._source.notes["recipe"] = (
            entries[:1] if is_one else entries,
            shown | {"method": self._method.method()},
        )
        self._explain()

    def reset(self) -> None:
        self._source.notes.pop("recipe", None)
        self._method.form.reset()
        self.overrides.reset()
        self._explain()
        self.changed.emit(self)

    def _explain(self) -> None:
        words = self._method.form.changes(but=("sharpness", "prior")) + self.overrides.changes()
        loaded, shown = self._source.notes.get("recipe", ((), {}))
        if len(loaded) > 1:
            words.append("each channel has its own values from the recipe; the first's are shown")
        elif loaded and loaded[0] != ChannelRecipe(**shown):
            words.append("further settings from the recipe")
        self.fold.changes.say(", ".join(words), self.reset)
