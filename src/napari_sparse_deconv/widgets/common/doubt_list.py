"""Warnings, one line each and the gravest first. A click opens one."""

import html
import re
from collections.abc import Iterable, Sequence
from typing import Any

from magicgui.widgets import Container
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QSizePolicy

from napari_sparse_deconv.image.doubts import Doubt
from napari_sparse_deconv.widgets.common.forms import DOUBT_COLOUR

_OF_CHANNEL = re.compile(r"Channel (\d+): (.*)", re.DOTALL)
# The result may show what is not there, or the work was not finished. The worst comes first.
_GRAVE = (
    *(
        "incomplete-file",
        "processed",
        "too-sharp",
        "light-invented",
        "psf-misfit",
        "smoothed-away",
        "stopped",
    ),
    *("not-converged", "cut-short", "poor-fit", "weak-model", "hollow-beads", "z-scale"),
    *("voxel-size", "saturated", "excess-misfit"),
)
# These only say what was allowed for.
_MILD = ("undersampled", "clipped", "masked", "hot-pixels", "scenes", "spare-file")


class DoubtList(Container):
    """One that several channels share is given once.

    `names` are the file's own for its channels, if it has any.
    """

    def __init__(self) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(2)
        self.names: Sequence[str] = ()
        self.lines: list[DoubtLine] = []
        self.say("")

    @property
    def value(self) -> str:
        return "\n\n".join(self.paragraphs)

    @property
    def paragraphs(self) -> list[str]:
        ranked = sorted(self._channels.items(), key=lambda item: _rank(item[0].kind))
        return [f"{self._called(of)}: {text}" if of else text for text, of in ranked]

    def say(self, text: str) -> None:
        self.set([text] if text else [])

    def set(self, messages: Iterable[str]) -> None:
        self._channels: dict[Doubt, list[str]] = {}
        self.add(*messages)

    def add(self, *messages: str) -> None:
        for message in messages:
            number, text = _split(message)
            channels = self._channels.setdefault(Doubt(text, getattr(message, "kind", "")), [])
            channels += [number] if number and number not in channels else []
        self._draw()

    def has(self, message: str) -> bool:
        """Whether this is already said, of its channel or of all."""
        number, text = _split(message)
        channels = self._channels.get(Doubt(text))
        return channels is not None and (not channels or number in channels)

    def named(self, message: str) -> str:
        """With the name of its channel in place of the number."""
        number, text = _split(message)
        return f"{self._called([number])}: {text}" if number else message

    def _called(self, numbers: Sequence[str]) -> str:
        known = {str(number): name for number, name in enumerate(self.names) if name}
        if len(set(known.values())) == len(known) and known.keys() >= set(numbers):
            return " and ".join(known[number] for number in numbers)
        return f"Channel{'s' * (len(numbers) > 1)} {', '.join(numbers)}"

    def _draw(self) -> None:
        opened = {line.whole for line in self.lines if line.wordWrap()}
        for line in self.lines:
            self.native.layout().removeWidget(line)
            line.hide()
            line.deleteLater()
        groups: dict[object, list[str]] = {}  # channels whose doubts differ only in their numbers
        ranked = sorted(self._channels, key=lambda doubt: _rank(doubt.kind))
        for doubt, paragraph in zip(ranked, self.paragraphs, strict=True):
            key = doubt.kind if doubt.kind and self._channels[doubt] else doubt
            groups.setdefault(key, [doubt]).append(paragraph)
        self.lines = [DoubtLine(brief, "\n".join(whole)) for brief, *whole in groups.values()]
        for line in self.lines:
            self.native.layout().addWidget(line)
            line.set_open(line.whole in opened)
        # Showing a widget that has no parent yet would open it as a window.
        if not self.lines or self.native.parent() is not None:
            self.native.setHidden(not self.lines)


class DoubtLine(QLabel):
    """Closed, it has as much of the `brief` text as fits. Channels' names would crowd that out."""

    def __init__(self, brief: str, whole: str) -> None:
        super().__init__(toolTip=f"<p>{html.escape(whole)}</p>", accessibleName=whole)
        self._brief, self.whole = brief, whole
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setStyleSheet(f"QLabel {{color: {DOUBT_COLOUR}}}")
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Minimum)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.setFocusPolicy(Qt.FocusPolicy.TabFocus)

    def set_open(self, is_open: bool) -> None:
        self.setWordWrap(is_open)
        short = self.fontMetrics().elidedText(
            f"► {self._brief}", Qt.TextElideMode.ElideRight, self.width() - 8
        )
        self.setText(f"▼ {self.whole}" if is_open else short)

    def mousePressEvent(self, event: Any) -> None:
        self.set_open(not self.wordWrap())

    def keyPressEvent(self, event: Any) -> None:
        if event.key() in (Qt.Key.Key_Space, Qt.Key.Key_Return):
            self.set_open(not self.wordWrap())
        else:
            super().keyPressEvent(event)

    def resizeEvent(self, event: Any) -> None:
        self.set_open(self.wordWrap())


def _split(message: str) -> tuple[str, str]:
    """The number of its channel, which may be empty, and the rest."""
    own = _OF_CHANNEL.fullmatch(message)
    return (own[1], own[2]) if own else ("", message)


def _rank(kind: str) -> int:
    return _GRAVE.index(kind) if kind in _GRAVE else len(_GRAVE) + (kind in _MILD)
