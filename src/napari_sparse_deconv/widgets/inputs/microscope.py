"""Picking a saved microscope, and saving one."""

import weakref
from collections.abc import Callable
from pathlib import Path

from magicgui.widgets import ComboBox, Container, Widget
from qtpy.QtWidgets import QInputDialog, QMessageBox

from napari_sparse_deconv.export.microscope import saved_in_words
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.io.microscopes import (
    microscopes_for,
    read_microscope,
    saved_microscopes,
    write_microscope,
)
from napari_sparse_deconv.io.psf_file import PsfFile
from napari_sparse_deconv.widgets.common.forms import (
    DOUBT_COLOUR,
    Field,
    Sentence,
    ask_to_open,
    button,
    row,
)

_TOOLTIP = "The optics, PSFs and chromatic shifts that were saved under a name."
_choosers: "weakref.WeakValueDictionary[int, MicroscopeChoice]" = weakref.WeakValueDictionary()


class MicroscopeChoice(Container):
    """`use` hears what the user picks, and None for none. `blank` names that choice.

    Unless it is `always_shown`, it takes no room until a microscope has been saved.
    """

    def __init__(
        self,
        use: Callable[[PsfFile | None], object],
        blank: str = "None",
        *,
        always_shown: bool = False,
    ) -> None:
        self._use, self._blank, self._always_shown = use, blank, always_shown
        self.choice = ComboBox(choices=self._names, name="microscope")
        self.add_button = button(
            "Add…", "Add a microscope's file that you were given.", self.ask_to_add
        )
        self.add_button.max_width = 64
        self.field = Field(
            "microscope", "Saved microscope", row(self.choice, self.add_button), _TOOLTIP
        )
        self.choice.native.setMinimumWidth(1)
        self.offer_button = button(
            "", "This file's metadata match it.", lambda: self.pick(self._offered)
        )
        self.offer_button.native.setMinimumWidth(1)
        self.doubts, self._offered = Sentence(colour=DOUBT_COLOUR), ""
        super().__init__(widgets=[self.field, self.offer_button, self.doubts], labels=False)
        self.margins = (0, 0, 0, 0)
        self.offer_button.native.setHidden(True)
        self.choice.native.activated.connect(lambda _: self.pick(self.choice.value))
        _choosers[key := id(self)] = self
        self.native.destroyed.connect(lambda: _choosers.pop(key, None))
        self.refresh()

    @property
    def microscope(self) -> PsfFile | None:
        return read_microscope(self.choice.value) if self.choice.value else None

    def pick(self, name: str) -> None:
        """As the user would."""
        try:
            with capture_warnings() as doubts:
                self._use(read_microscope(name) if name else None)
        except InputError as error:
            self.field.fault.say(str(error))
            return
        self.show_name(name)
        self.doubts.say("\n".join(doubts))

    def show_name(self, name: str, image: Image | None = None) -> None:
        """Which is in use. If none is, one that matches the `image` is offered."""
        if name != self.choice.value:
            self.doubts.say("")
        with self.changed.blocked():
            self.choice.value = name if name in self.choice.choices else ""
        matching = microscopes_for(image) if image is not None and not name else []
        self._offered = matching[0].name if matching else ""
        self.offer_button.text = f"Use {self._offered[:30]}: it matches".replace("&", "&&")
        self.offer_button.native.setHidden(not self._offered)
        self.choice.tooltip = saved_in_words(self.microscope) if self.microscope else _TOOLTIP

    def add(self, path: Path) -> None:
        try:
            microscope = read_microscope(path)
            if keep(self, microscope):
                self.pick(microscope.name)
        except InputError as error:
            self.field.native.setHidden(False)
            self.field.fault.say(str(error))

    def refresh(self) -> None:
        with self.changed.blocked():
            self.choice.reset_choices()
        self.field.native.setHidden(len(self.choice.choices) == 1 and not self._always_shown)

    def _names(self, _: object) -> list[tuple[str, str]]:
        return [
            (self._blank, ""),
            *((each.name, each.name) for each in saved_microscopes().values()),
        ]

    def ask_to_add(self) -> None:
        if path := ask_to_open(self, "Add a microscope"):
            self.add(path)


def ask_for_name(parent: Widget) -> str:
    name, is_agreed = QInputDialog.getText(
        parent.native, "Save as a microscope", "Its name, such as Confocal 2, 63x oil:"
    )
    return name.strip() if is_agreed else ""


def keep(parent: Widget, microscope: PsfFile) -> Path | None:
    """Among the user's own, and in every dock's list. None if the user would not replace one."""
    names = {each.name.casefold(): each for each in saved_microscopes().values()}
    if names.get(microscope.name.casefold(), microscope) != microscope:
        question = "A microscope of this name is saved already. Replace it?"
        if (
            QMessageBox.question(parent.native, "Replace?", question)
            != QMessageBox.StandardButton.Yes
        ):
            return None
    try:
        path = write_microscope(microscope, overwrite=True)
    except OSError as error:
        raise InputError(f"Cannot save it: {error}.", "microscope") from None
    for chooser in list(_choosers.values()):
        chooser.refresh()
    return path
