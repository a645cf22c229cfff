"""Fields with a place for their error, and forms derived from settings classes."""

import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import (
    CheckBox,
    ComboBox,
    Container,
    FileEdit,
    Label,
    LineEdit,
    PushButton,
    Widget,
)
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QLineEdit,
    QPushButton,
    QSizePolicy,
    QStyle,
    QWidget,
)

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.settings import Setting, Settings, settings_of
from napari_sparse_deconv.image.typed import parse_value
from napari_sparse_deconv.widgets.common.channels import data_folder

ERROR_COLOUR, DOUBT_COLOUR = "#e5534b", "#c07c10"  # legible in both themes
_CHANGE_COLOUR = "#3f97d9"  # orange is kept for warnings
_TITLE_WIDTH = 140


def column(*widgets: Widget) -> Container:
    return _bare(Container(widgets=widgets, labels=False))


def row(*widgets: Widget) -> Container:
    return _bare(Container(widgets=widgets, labels=False, layout="horizontal"))


def _bare(container: Container) -> Container:
    container.margins = (0, 0, 0, 0)
    container.native.layout().setSpacing(4)
    return container


def button(text: str, tooltip: str, action: Callable[[], object]) -> PushButton:
    widget = PushButton(text=text, tooltip=tooltip)
    widget.changed.connect(lambda: action())
    return widget


def listen(event: Any, method: Callable[..., None]) -> None:
    """Connect a napari event to a widget's method, for as long as Qt keeps that widget."""
    event.connect(method)
    weak = weakref.WeakMethod(method)
    owner = method.__self__  # type: ignore[attr-defined]
    owner.native.destroyed.connect(lambda: (alive := weak()) is None or event.disconnect(alive))


def pass_wheel_on(widget: QWidget) -> None:
    """Let the mouse wheel scroll the dock, whatever this widget would have done with it."""
    widget.wheelEvent = lambda event: event.ignore()


class Sentence(Label):
    """Wrapped plain text, hidden while it is empty."""

    def __init__(self, text: str = "", colour: str | None = None) -> None:
        super().__init__()
        self.native.setTextFormat(Qt.TextFormat.PlainText)
        self.native.setWordWrap(True)
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Minimum)
        if colour:
            self.native.setStyleSheet(f"color: {colour}")
        self.say(text)

    def say(self, text: str) -> None:
        with self.changed.blocked():  # it is no setting
            self.value = text
        # Showing a widget that has no parent yet would open it as a window.
        if not text or self.native.parent() is not None:
            self.native.setHidden(not text)


class Field(Container):
    """A title and an editor, with room below for what is wrong with the value.

    `names` are those that an `InputError` may give as its `field`. Without a title, the editor
    takes the whole width.
    """

    def __init__(self, name: str, title: str, editor: Widget, tooltip: str) -> None:
        self.title, self.editor, self.fault = title, editor, Sentence(colour=ERROR_COLOUR)
        self.names = {name}
        heading = Label(value=title, tooltip=tooltip)
        heading.native.setFixedWidth(_TITLE_WIDTH)
        heading.native.setWordWrap(True)  # a long title must not lose its unit
        heading.native.setTextFormat(Qt.TextFormat.PlainText)
        if isinstance(editor, CheckBox):
            editor.text = ""
        editor.tooltip = tooltip
        editor.native.setAccessibleName(title)
        if isinstance(editor.native, QComboBox):  # a long layer name must not widen the dock
            editor.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        if isinstance(editor, FileEdit):
            editor.line_edit.min_width = 60
        line = row(heading, editor) if title else editor
        super().__init__(widgets=[line, self.fault], labels=False, name=name)
        _bare(self)
        editor.changed.connect(self._forgive)

    def _forgive(self) -> None:
        self.fault.say("")


class Changes(Container):
    """A line on what is not at its default, with a button that undoes it."""

    def __init__(self) -> None:
        self.text = Sentence(colour=_CHANGE_COLOUR)
        self._undo: Callable[[], object] = lambda: None
        self.undo_button = button("Reset", "Go back to the defaults.", lambda: self._undo())
        self.undo_button.max_width = 64
        super().__init__(widgets=[self.text, self.undo_button], labels=False, layout="horizontal")
        _bare(self)

    def say(self, text: str, undo: Callable[[], object] = lambda: None) -> None:
        self._undo = undo
        self.text.say(text)
        self.native.setHidden(not text)


class Fold(Container):
    """A titled section that starts folded away. `changes` stays in sight while it is.

    superqt's QCollapsible fixes its height as it opens, and clips a sentence that grows later.
    """

    def __init__(self, title: str, *widgets: Widget) -> None:
        super().__init__(labels=False)
        self.body, self._title = column(*widgets), title
        self.body.margins = (0, 0, 0, 6)
        self.body.changed.connect(self._pass_change_on)
        self.changes = Changes()
        self._heading = QPushButton(checkable=True)
        self._heading.setStyleSheet("text-align: left")
        self._heading.toggled.connect(self._show_body)
        for part in (self._heading, self.changes.native, self.body.native):
            _bare(self).native.layout().addWidget(part)
        self._show_body(False)
        self.changes.say("")

    def unfold(self) -> None:
        self._heading.setChecked(True)

    def fold(self) -> None:
        self._heading.setChecked(False)

    def _pass_change_on(self) -> None:
        """The body is laid out by Qt, so magicgui does not do this."""
        self.changed.emit(self)

    def _show_body(self, is_open: bool) -> None:
        self._heading.setText(f"{'▼' if is_open else '►'} {self._title}")
        self.body.native.setHidden(not is_open)


def folds_around(widget: Widget, within: Widget) -> list[Fold] | None:
    """The folds to open to see a widget. None if it is hidden for another reason."""
    folds, native = [], widget.native
    while native is not within.native:
        parent = native.parentWidget()
        if isinstance(owner := getattr(parent, "_magic_widget", None), Fold):
            folds.append(owner)
        elif not native.isVisibleTo(parent):
            return None
        native = parent
    return folds


class SettingsForm(Container):
    """A field for each setting of a class.

    Numbers are typed as text: a spin box cannot be left blank for "estimate it", and it rounds
    small values to zero. `titles` are shown in place of the choices that they name.
    """

    def __init__(
        self,
        settings: type[Settings],
        only: Iterable[str] | None = None,
        titles: Mapping[str, str] | None = None,
    ) -> None:
        wanted = None if only is None else set(only)
        self._class = settings
        self._settings = {
            setting.name: setting
            for setting in settings_of(settings)
            if wanted is None or setting.name in wanted
        }
        self.fields = {
            name: Field(name, setting.title, _editor(setting, titles or {}), setting.description)
            for name, setting in self._settings.items()
        }
        super().__init__(widgets=list(self.fields.values()), labels=False)
        self._defaults = self.typed()
        _bare(self)

    def typed(self) -> dict[str, Any]:
        """What the editors hold, unchecked. `fill` takes it back."""
        return {name: field.editor.value for name, field in self.fields.items()}

    def values(self, typed: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """What is filled in, now or in an earlier `typed`. Blank fields are left out."""
        values, typed = {}, self.typed() if typed is None else typed
        for name, setting in self._settings.items():
            value = typed[name]
            if setting.kind in (int, float):
                value = parse_number(value, setting.title, name)
            if value not in (None, ""):
                values[name] = value
        return values

    def build(self) -> Any:
        """The settings object, or an `InputError` that names the field at fault."""
        return self._class(**self.values())

    def fill(self, values: Mapping[str, Any]) -> None:
        """Show these values. None blanks a number; names that the form lacks are passed over."""
        for name in values.keys() & self.fields.keys():
            is_typed = isinstance(editor := self.fields[name].editor, LineEdit)
            editor.value = text_of(values[name]) if is_typed else values[name]

    def reset(self, names: Iterable[str] | None = None) -> None:
        """Show the defaults of these settings, or of all."""
        names = self.fields.keys() & (self.fields if names is None else names)
        self.fill({name: self._settings[name].default for name in names})

    def changes(self, but: Sequence[str] = ()) -> list[str]:
        """In words, whatever is not at its default."""
        return [
            f"{self.fields[name].title}: {_in_brief(value)}"
            for name, value in self.typed().items()
            if value != self._defaults[name] and name not in but
        ]


def _in_brief(value: Any) -> str:
    """A recipe's numbers have all their digits, which only the editor needs."""
    if isinstance(value, bool):
        return "on" if value else "off"
    try:
        return f"{float(value):.6g}"
    except (TypeError, ValueError):
        return str(value or "automatic")


def parse_number(text: str, title: str, field: str) -> float | None:
    """A typed number, with its unit or without; None if nothing was typed."""
    try:
        name = "side_um" if field == "spacing" else field
        return parse_value(text, name, title) if text.strip() else None
    except InputError as error:
        raise InputError(str(error), field) from None


def text_of(value: Any) -> Any:
    """What an editor holds for a value: numbers as text, and nothing for None."""
    if isinstance(value, bool | str):
        return value
    return "" if value is None else str(value).removesuffix(".0")


def _editor(setting: Setting, titles: Mapping[str, str]) -> Widget:
    if setting.choices:
        choices: list[tuple[str, Any]] = [(titles.get(c, c), c) for c in setting.choices]
        return ComboBox(choices=choices, value=setting.default, name=setting.name)
    if setting.kind is bool and setting.default is None:
        choices = [("Automatic", None), ("Yes", True), ("No", False)]
        return ComboBox(choices=choices, value=None, name=setting.name)
    if setting.kind is bool:
        return CheckBox(value=setting.default, name=setting.name)
    editor = LineEdit(value=text_of(setting.default), name=setting.name)
    editor.native.setPlaceholderText("needed" if setting.required else editor.value or "automatic")
    if setting.kind is str:
        _offer_files(editor, setting.title)
    return editor


def _offer_files(editor: LineEdit, title: str) -> None:
    """The only free text in settings is a file's name."""
    line, weak = editor.native, weakref.ref(editor)

    def choose() -> None:
        if (alive := weak()) and (path := ask_to_open(alive, title)):
            alive.value = str(path)

    icon = line.style().standardIcon(QStyle.StandardPixmap.SP_DirOpenIcon)
    line.addAction(icon, QLineEdit.ActionPosition.TrailingPosition).triggered.connect(choose)
    line.setPlaceholderText("none")


def ask_to_open(parent: Widget, title: str, *, folder: bool = False) -> Path | None:
    start = str(data_folder(napari.current_viewer()))
    if folder:
        text = QFileDialog.getExistingDirectory(parent.native, title, start)
    else:
        text = QFileDialog.getOpenFileName(parent.native, title, start)[0]
    return Path(text) if text else None


def ask_to_save(parent: Widget, suggestion: str, kinds: dict[str, str]) -> tuple[Path, bool] | None:
    """A path with one of the endings in `kinds`, and whether the user agreed to overwrite it."""
    filters = {f"{title} (*{ending})": ending for ending, title in kinds.items()}
    start = str(data_folder(napari.current_viewer()) / suggestion)
    text, kind = QFileDialog.getSaveFileName(parent.native, "Save", start, ";;".join(filters))
    if not text:
        return None
    # The dialog has asked about overwriting only the name as it was typed.
    is_whole = text.lower().endswith(tuple(kinds))
    return Path(text if is_whole else text + filters.get(kind, next(iter(kinds)))), is_whole
