"""The microscope: one objective, and a table with a row for each channel."""

from collections.abc import Sequence
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, Container, Label, LineEdit, Widget
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QSizePolicy

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.metadata.stated import joined_optics
from napari_sparse_deconv.psf.kernel import KINDS, optical_settings
from napari_sparse_deconv.widgets.common.forms import (
    Field,
    column,
    parse_number,
    pass_wheel_on,
    row,
    text_of,
)

Key = tuple[int | None, str]  # a row, or None for the objective, and a setting's name
Texts = dict[Key, Any]

TELL, TRANSMITTED = "", "transmitted"
_KINDS = [
    ("Not known", TELL),
    *((model.title, name) for name, model in KINDS.items()),
    ("Transmitted", TRANSMITTED),
]
_IMMERSIONS = {"Air": 1.0, "Water": 1.333, "Silicone oil": 1.406, "Glycerol": 1.47, "Oil": 1.518}
_MEDIA = {"Water or buffer": 1.333, "Vectashield": 1.45, "Glycerol": 1.47, "ProLong Glass": 1.52}
_COLUMNS = {
    "wavelength_nm": ("Em.\n(nm)", "The wavelength that the dye emits, such as 520 for GFP."),
    "excitation_nm": ("Exc.\n(nm)", "The laser's wavelength. Left out, the usual one is assumed."),
    "pinhole_au": ("Pinhole\n(AU)", "In Airy units. Left out, 1 is assumed."),
}
_TITLES = {
    "na": "The numerical aperture",
    "immersion_index": "The immersion",
    "sample_index": "The mounting medium",
    "wavelength_nm": "The emission wavelength",
    "excitation_nm": "The excitation wavelength",
    "pinhole_au": "The pinhole",
}
_NAME_WIDTH, _WIDEST_NAME, _TICK_WIDTH, _NUMBER_WIDTH = 74, 116, 24, 46
_ASSUMED, _TYPED = "font-style: italic", "font-weight: bold"
_GREY = "; color: #a0a5ad"  # Qt greys an empty field's hint by itself
_HEADING = "font-size: 8pt; padding: 0"
_KIND_TIP = "If it is not known, widefield is told from confocal by the image."
_LEGEND = "Plain: read from the file. Bold: entered by you. Grey italics: assumed or fitted."


class Medium(Container):
    """A refractive index, chosen by name or typed. `value` is the number as text."""

    def __init__(self, indices: dict[str, float], blank: str) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        self._names = {text_of(index): f"{name} ({index:g})" for name, index in indices.items()}
        self.box = QComboBox(editable=True, insertPolicy=QComboBox.InsertPolicy.NoInsert)
        self.box.addItems(["", *self._names.values()])
        self.box.lineEdit().setPlaceholderText(blank)
        self.box.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.box.currentTextChanged.connect(lambda _: self.changed.emit(self))
        self.native.layout().addWidget(self.box)

    @property
    def value(self) -> str:
        text = self.box.currentText()
        return next((index for index, name in self._names.items() if name == text), text)

    @value.setter
    def value(self, text: str) -> None:
        self.box.setCurrentText(self._names.get(text, text))


class OpticsTable(Container):
    """`editors` has every editor, by row and name. What is typed in them is plain text."""

    def __init__(self) -> None:
        self.editors: dict[Key, Widget] = {
            (None, "na"): LineEdit(),
            (None, "immersion_index"): Medium(_IMMERSIONS, "needed"),
            (None, "sample_index"): Medium(_MEDIA, ""),
        }
        self.editors[None, "na"].native.setPlaceholderText("needed")
        tips = {
            "na": ("Numerical aperture", "The NA engraved on the objective, such as 1.4."),
            "immersion_index": ("Immersion", "Choose it, or type its refractive index."),
            "sample_index": (
                "Mounting medium",
                "Choose it, or type its refractive index. Left out, it is fitted to a stack.",
            ),
        }
        self.fields = {
            name: Field(name, title, self.editors[None, name], tip)
            for name, (title, tip) in tips.items()
        }
        self.lens = column(*self.fields.values())
        self._headings = {name: _heading(text) for name, (text, _) in _COLUMNS.items()}
        self._headings["modality"] = Label(value="Microscope")
        self._headings["modality"].native.setStyleSheet(_HEADING)
        self._headings["modality"].native.setSizePolicy(
            QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred
        )
        self.heading = _heading("Restore", _NAME_WIDTH)
        self._table = column(
            row(
                self.heading,
                *(self._headings[name] for name in ("modality", *_COLUMNS)),
            )
        )
        self.field = Field("channel", "", self._table, _LEGEND)
        self.field.names |= _COLUMNS.keys()
        self._rows: list[Container] = []
        self.names: Sequence[str] = ()
        super().__init__(widgets=[self.lens, self.field], labels=False)
        self.margins = (0, 0, 0, 0)

    def set_channels(self, names: Sequence[str]) -> None:
        self.names = names
        while len(self._rows) < len(names):
            self._add_row(len(self._rows))
        for number, line in enumerate(self._rows):
            line.native.setHidden(number >= len(names))
        (first := self.editors[0, "restore"].native).ensurePolished()
        metrics = first.fontMetrics()
        longest = _TICK_WIDTH + 4 + max(map(metrics.horizontalAdvance, names))
        self.heading.native.setFixedWidth(width := min(max(longest, _NAME_WIDTH), _WIDEST_NAME))
        for number, name in enumerate(names):
            tick = self.editors[number, "restore"].native
            tick.setFixedWidth(width)
            room = width - _TICK_WIDTH
            short = metrics.elidedText(name, Qt.TextElideMode.ElideMiddle, room)
            tick.setText(short.replace("&", "&&"))
            tick.setAccessibleName(f"Restore {name}")
            tick.setToolTip(f"Channel {number}, {name}. Unticked, it is passed on unchanged.")

    def stated(self, optics: Optics) -> Texts:
        """What the editors show for a file with these optics."""
        texts: Texts = {}
        for number in range(len(self.names)):
            values, kind = optical_settings(optics, number), optics.of_channel(number).modality
            texts |= {(None, name): _rounded(values.get(name)) for name in self.fields}
            texts |= {(number, name): _rounded(values.get(name)) for name in _COLUMNS}
            texts[number, "modality"] = kind if kind in (*KINDS, TRANSMITTED) else TELL
            texts[number, "restore"] = kind != TRANSMITTED
        return texts

    def optics(self, own: Optics, typed: Texts) -> Optics:
        """A file's `own` optics, with what was `typed` over them."""
        channels = []
        for number in range(len(self.names)):
            optics = own.of_channel(number)
            changes: dict[str, Any] = {}
            for (where, name), text in typed.items():
                if where in (None, number) and name in _TITLES:
                    changes[name] = parse_number(text, self.title_of(name, number), name)
            for name, plural in (
                ("wavelength_nm", "wavelengths"),
                ("excitation_nm", "excitations"),
            ):
                if name in changes:
                    changes[f"{plural}_nm"] = (changes.pop(name),)
            kind = typed.get((number, "modality"), optics.modality) or None
            if kind == TRANSMITTED and self.editors[number, "restore"].value:
                kind = None
            try:
                channels.append(optics.replace(**changes, modality=kind))
            except InputError as error:
                name = str(error.field).replace("s_nm", "_nm")
                reason = str(error).partition(" is ")[2]
                raise InputError(f"{self.title_of(name, number)} is {reason}", name) from None
        if not typed:
            return own
        whole = joined_optics(channels)
        # In a file, a channel that says nothing is like the others. Here its row shows it blank.
        for name, plural in (("modality", "modalities"), ("pinhole_au", "pinholes_au")):
            if len(set(values := tuple(getattr(each, name) for each in channels))) > 1:
                whole = whole.replace(**{name: None, plural: values})
        return whole

    def title_of(self, name: str, number: int) -> str:
        is_own = name in _COLUMNS and len(self.names) > 1
        return _TITLES.get(name, name) + (f" of {self.names[number]}" if is_own else "")

    def missing(self) -> list[str]:
        """In words, the values that every optical model needs and that are blank."""
        names = {"na": "the numerical aperture", "immersion_index": "the immersion"}
        words = [text for name, text in names.items() if not self.editors[None, name].value.strip()]
        blank = [
            name
            for number, name in enumerate(self.names)
            if self.editors[number, "restore"].value
            and not self.editors[number, "wavelength_nm"].value.strip()
        ]
        whose = f" of {' and '.join(blank)}" if len(self.names) > 1 else ""
        return words + [f"the emission wavelength{whose}"] * bool(blank)

    def restyle(self, typed: Texts, *, is_needed: bool, has_kinds: bool) -> None:
        """Mark where each value came from, and hide what the PSF has no use for."""
        for key, editor in self.editors.items():
            if key[1] != "restore":
                style = _ASSUMED if not editor.value else _TYPED if key in typed else ""
                style += _GREY if key[1] == "modality" and not editor.value else ""
                native = editor.box if isinstance(editor, Medium) else editor.native
                if native.styleSheet() != style:
                    native.setStyleSheet(style)
        self.lens.native.setHidden(not is_needed)
        self.field.native.setHidden(not is_needed and len(self.names) == 1)
        for name, heading in self._headings.items():
            is_shown = is_needed if name == "wavelength_nm" else has_kinds
            heading.native.setHidden(not is_shown)
            for number in range(len(self.names)):
                self.editors[number, name].native.setHidden(not is_shown)
        for number in range(len(self.names)):
            kind = self.editors[number, "modality"].value
            settings = KINDS.get(kind or "confocal", KINDS["widefield"]).model_fields
            for name, blank in zip(_COLUMNS, ("?", "usual", "1"), strict=True):
                editor = self.editors[number, name]
                is_used = name in settings and self.editors[number, "restore"].value
                editor.native.setEnabled(is_used)
                editor.native.setPlaceholderText(blank if is_used else "")

    def _add_row(self, number: int) -> None:
        tick = CheckBox(text="")
        tick.native.setFixedWidth(_NAME_WIDTH)
        kind = ComboBox(choices=_KINDS, tooltip=_KIND_TIP)
        kind.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        kind.native.view().setMinimumWidth(160)
        kind.native.setAccessibleName("Microscope")
        kind.native.activated.connect(lambda _: tick.native.setChecked(kind.value != TRANSMITTED))
        pass_wheel_on(kind.native)
        editors = {"restore": tick, "modality": kind}
        for name, (_, tip) in _COLUMNS.items():
            editors[name] = LineEdit(tooltip=tip)
            editors[name].native.setFixedWidth(_NUMBER_WIDTH)
            editors[name].native.setAccessibleName(_TITLES[name])
        self.editors |= {(number, name): editor for name, editor in editors.items()}
        self._rows.append(line := row(*editors.values()))
        self._table.append(line)


def _heading(text: str, width: int = _NUMBER_WIDTH) -> Label:
    label = Label(value=text)
    label.native.setFixedWidth(width)
    label.native.setStyleSheet(_HEADING)
    return label


def _rounded(value: float | None) -> str:
    return "" if value is None else f"{value:.4g}"
