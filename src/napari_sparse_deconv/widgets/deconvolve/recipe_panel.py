"""Saving the settings, and getting them back: from a file, a result, or the last launch."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from magicgui.widgets import Container
from napari.settings import get_settings

from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.io.recipe_file import read_recipe, write_recipe
from napari_sparse_deconv.widgets.common.channels import channel_layers
from napari_sparse_deconv.widgets.common.dock import PLUGIN, Dock
from napari_sparse_deconv.widgets.common.forms import (
    Sentence,
    ask_to_open,
    ask_to_save,
    button,
    row,
)
from napari_sparse_deconv.widgets.common.layers import origin_of, recipe_of


class RecipePanel(Container):
    def __init__(
        self, dock: Dock, recipe: Callable[[], Recipe], use: Callable[[Recipe], None]
    ) -> None:
        self.save_button = button(
            "Save…",
            "Save these settings, for Batch, the command line or another day.",
            lambda: dock.attempt(self._ask_to_save, keep=True),
        )
        self.load_button = button(
            "Load…",
            "Take the settings from a saved recipe, or from a saved result.",
            lambda: dock.attempt(self._ask_to_load),
        )
        self.recover_button = button(
            "From layer",
            "Take the settings that made the result selected in the layer list.",
            lambda: dock.attempt(self._recover),
        )
        self.reset_button = button(
            "Reset", "Go back to the automatic method and camera.", lambda: use(Recipe())
        )
        self.status = Sentence()
        buttons = row(self.save_button, self.load_button, self.recover_button, self.reset_button)
        super().__init__(widgets=[buttons, self.status], labels=False)
        self.margins = (0, 0, 0, 0)
        self._viewer, self._recipe, self._use = dock.viewer, recipe, use

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        write_recipe(path, self._recipe(), overwrite=overwrite)
        self.status.say(f"Saved {path}")

    def load(self, path: Path) -> None:
        self._take(read_recipe(path), path.name)

    def _take(self, recipe: Recipe, name: str) -> None:
        self._use(recipe)
        self.status.say(f"The settings are now those of {name}.")

    def _ask_to_save(self) -> None:
        self._recipe()  # a fault in the form should come before the dialog
        if chosen := ask_to_save(self, "recipe.json", {".json": "Recipe"}):
            self.save(chosen[0], overwrite=chosen[1])

    def _ask_to_load(self) -> None:
        if path := ask_to_open(self, "Load a recipe or a result"):
            self.load(path)

    def _recover(self) -> None:
        layer = self._viewer.layers.selection.active
        if layer is not None and (recipe := recipe_of(layer)) is not None:
            recipes = filter(None, map(recipe_of, channel_layers(self._viewer, layer)))
            recipe = recipe.replace(channels=[entry for one in recipes for entry in one.channels])
            self._take(recipe, layer.name)
        elif hasattr(layer, "rgb") and (origin := origin_of(layer)) is not None:
            self.load(origin.path)
        else:
            raise InputError("Select a restored image in the layer list first.")


def remember(entry: ChannelRecipe) -> None:
    """Keep for the next launch what belongs to the microscope and the user, not to one image."""
    psf = entry.psf if entry.origins.get("psf") == "given" else None
    if psf is None and (earlier := remembered()) is not None:
        psf = earlier.psf
    kept = ChannelRecipe(psf=psf)
    if entry.method.specimen == "any":
        kept = kept.replace(method=entry.method)
    if (path := memory_path()) is not None:
        with suppress(InputError, OSError):  # a home that cannot be written must not stop a run
            path.parent.mkdir(parents=True, exist_ok=True)
            write_recipe(path, Recipe(channels=(kept,)), overwrite=True)


def remembered() -> ChannelRecipe | None:
    with suppress(InputError):  # the file is missing, or from a newer version
        if (path := memory_path()) is not None:
            return read_recipe(path).channels[0]
    return None


def memory_path() -> Path | None:
    """Beside napari's own settings, so that NAPARI_CONFIG moves both."""
    own = get_settings().config_path
    return Path(own).with_name(f"{PLUGIN}-recipe.json") if own else None
