"""What every dock shares: Run and Stop, progress, errors beside their field, and safe closing."""

import logging
import re
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, Self

import napari
from magicgui.widgets import Container, PushButton, Widget
from qtpy.QtCore import QEvent, Qt, QTimer
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QDockWidget,
    QFrame,
    QMainWindow,
    QScrollArea,
    QSlider,
    QWidget,
)

from napari_sparse_deconv.image.doubts import Doubt, doubts_to
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.live.rehearsal import rehearsal
from napari_sparse_deconv.widgets.common.bar import TimedBar
from napari_sparse_deconv.widgets.common.closing import CloseWatch
from napari_sparse_deconv.widgets.common.doubt_list import DoubtList
from napari_sparse_deconv.widgets.common.forms import (
    ERROR_COLOUR,
    Field,
    Sentence,
    button,
    column,
    folds_around,
    pass_wheel_on,
    row,
)
from napari_sparse_deconv.widgets.common.gl_guard import guard_canvas
from napari_sparse_deconv.widgets.common.manual import Manual
from napari_sparse_deconv.widgets.common.worker import Outcome, Runner, Task

PLUGIN = "napari-sparse-deconv"
_WIDTH = 400
_DEEPEST_LAYOUT = 8
_docks: "weakref.WeakValueDictionary[int, Dock]" = weakref.WeakValueDictionary()


class Dock(Container):
    """A dock gives `task`, `show_progress` and `show_outcome`, and places `controls` in `body`."""

    title: ClassVar[str]  # its display name in napari.yaml
    help_page: ClassVar[str] = "index.md"
    is_cold: ClassVar[bool] = True  # until any dock of this process has started the compiler
    _has_joined = False

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(labels=False)
        self.viewer = getattr(viewer, "__wrapped__", viewer)
        self.run_button = PushButton(text="Run", tooltip="Start with the settings above.")
        self.stop_button = PushButton(
            text="Stop", tooltip="Stop, and keep the result so far.", enabled=False
        )
        self.progress = TimedBar()
        self.status = Sentence()
        self.fault = Sentence(colour=ERROR_COLOUR)
        self.doubts = DoubtList()
        self.help_button = button("Help", "Open the manual.", self.show_help)
        self.help_button.max_width = 64
        self.buttons = row(self.run_button, self.stop_button, self.help_button)
        self.controls = column(self.buttons, self.progress, self.status, self.fault, self.doubts)
        self.body = column()
        self._scroll = _scrolling(self.body)
        self.margins = (4, 4, 4, 4)
        self.native.layout().addWidget(self._scroll)

        self.runner = Runner()
        self.runners = [self.runner]
        self._warming = Runner()
        self.runner.progressed.connect(self.show_progress)
        self.runner.doubted.connect(self.show_run_doubt)
        self.runner.ended.connect(self._on_ended)
        self.run_button.changed.connect(self.run)
        self.stop_button.changed.connect(self.stop)
        self._close_watch = CloseWatch(self.native, self.on_close, self.put_away)
        _docks[id(self)] = self
        self._once_docked = QTimer(self.native, singleShot=True)
        self._once_docked.timeout.connect(self._join_tabs)
        self._once_docked.start(0)

    @classmethod
    def of(cls, viewer: napari.Viewer) -> Self:
        """The viewer's dock of this kind, opened if need be, behind any that is in use."""
        viewer = getattr(viewer, "__wrapped__", viewer)
        for dock in list(_docks.values()):
            if isinstance(dock, cls) and dock.viewer is viewer:
                return dock
        dock = viewer.window.add_plugin_dock_widget(PLUGIN, cls.title)[1]
        dock._join_tabs(in_front=False)
        return dock

    @property
    def is_open(self) -> bool:
        return self._has_joined and id(self) in _docks

    def show_help(self) -> Manual:
        manual = Manual(self.native.window(), self.help_page)
        manual.show()
        return manual

    def to_front(self) -> None:
        self._join_tabs()
        if (frame := self.native.parentWidget()) is not None:
            frame.show()
            frame.raise_()

    def task(self) -> Task:
        """Read the form, on the main thread, and return the work to be done off it."""
        raise NotImplementedError

    def show_progress(self, item: Any) -> None:
        """Show something that the task yielded."""
        raise NotImplementedError

    def show_outcome(self, outcome: Outcome) -> None:
        """Show the end of a task that finished or was stopped."""
        raise NotImplementedError

    def run(self) -> None:
        self.status.say("")  # or the last run's "Done" would stand beside this one's error
        self.attempt(lambda: self.start(self.task()))

    def start(self, task: Task) -> None:
        self._set_running(True)
        self.runner.start(task)

    def stop(self) -> None:
        self.runner.stop()

    def side_runner(
        self, progressed: Callable[[Any], None], ended: Callable[[Outcome], None]
    ) -> Runner:
        """A runner for work beside Run's. Its doubts show in the dock, and it ends with it."""
        self.runners.append(runner := Runner())
        runner.progressed.connect(progressed)
        runner.doubted.connect(self.show_doubt)
        runner.ended.connect(ended)
        return runner

    def clear_faults(self) -> None:
        for sentence in (self.fault, *(field.fault for field in self._fields())):
            sentence.say("")

    def attempt(self, action: Callable[[], object], *, keep: bool = False) -> None:
        """Do what the user asked for, and show its errors and doubts, or `keep` the old doubts."""
        self.clear_faults()
        if not keep:
            self.doubts.say("")
        try:
            with doubts_to(self.show_doubt):
                action()
        except InputError as error:
            self.show_error(error)

    def show_doubt(self, message: str) -> None:
        self.doubts.add(Doubt(without_python_names(message), getattr(message, "kind", "")))

    def show_run_doubt(self, message: str) -> None:
        self.show_doubt(message)

    def show_error(self, error: Exception, *, reveal: bool = True) -> None:
        """Beside its field, which is brought into view unless the user may still be typing."""
        if isinstance(error, MemoryError):
            self.fault.say("There is not enough memory. Crop the image, or close other programs.")
        elif not isinstance(error, InputError):
            logging.getLogger(__name__).error("The run failed", exc_info=error)
            self.fault.say(f"The run failed unexpectedly: {error!r}. Please report this.")
        elif field := next((f for f in self._fields() if self._is_for(f, error)), None):
            field.fault.say(in_plain_words(error))
            if reveal:
                self._reveal(field)
        else:
            self.fault.say(in_plain_words(error))

    def bring_into_view(self, widget: Widget) -> None:
        _lay_out()  # only then is it known where the widget is
        self._scroll.ensureWidgetVisible(widget.native)

    def on_close(self) -> None:
        """The dock or its viewer is going away."""
        for runner in (*self.runners, self._warming):
            runner.close()
        _docks.pop(id(self), None)

    def put_away(self) -> None:
        """Remove the layers that are of no use without the dock. Its viewer is still open."""

    def _join_tabs(self, in_front: bool = True) -> None:
        """One above the other, the docks would not fit a laptop's screen."""
        self._once_docked.stop()
        frame, window = self.native.parentWidget(), self.native.window()
        if (
            self._has_joined
            or not isinstance(frame, QDockWidget)
            or not isinstance(window, QMainWindow)
        ):
            return
        self._has_joined = True
        frame.setWindowTitle(self.title)  # with the plugin's name, no tab could be read
        guard_canvas(self.viewer, window)
        self._warm_up()
        for kind in (QComboBox, QSlider, QAbstractSpinBox):  # scrolling must change no setting
            for editor in self.native.findChildren(kind):
                pass_wheel_on(editor)
        others = [
            other
            for dock in list(_docks.values())
            if dock is not self and dock.viewer is self.viewer and dock._has_joined
            if (other := dock.native.parentWidget())
            and not other.isFloating()
            and not _was_hidden(other)
        ]
        if others:
            on_show = next((o for o in others if not o.visibleRegion().isEmpty()), others[0])
            window.tabifyDockWidget(on_show, frame)
            frame.show()
            (frame if in_front else on_show).raise_()
        else:
            window.resizeDocks([frame], [_WIDTH], Qt.Orientation.Horizontal)
        self.on_docked()
        if in_front or not others:  # or a dock that it has just opened may cover it
            frame.show()
            frame.raise_()

    def on_docked(self) -> None:
        """The dock has its place in the window, so it may open others."""

    def _warm_up(self) -> None:
        """Compile the solver while the user fills in the form."""
        if Dock.is_cold:
            Dock.is_cold = False
            self._warming.start(rehearsal)

    def _is_for(self, field: Field, error: InputError) -> bool:
        return error.field in field.names and folds_around(field, self.body) is not None

    def _fields(self) -> list[Field]:
        natives = self.body.native.findChildren(QWidget)
        widgets = (getattr(native, "_magic_widget", None) for native in natives)
        return [widget for widget in widgets if isinstance(widget, Field)]

    def _reveal(self, field: Field) -> None:
        for fold in folds_around(field, self.body) or ():
            fold.unfold()
        self.to_front()
        self.bring_into_view(field)

    def _set_running(self, running: bool) -> None:
        self.run_button.enabled, self.stop_button.enabled = not running, running
        self.progress.set_running(running)
        self.status.say("Starting…" if running else "")

    def _on_ended(self, outcome: Outcome) -> None:
        self._set_running(False)
        if outcome.error is None:
            self.show_outcome(outcome)
        else:
            self.show_error(outcome.error)
        _lay_out()


def in_plain_words(error: InputError) -> str:
    """Without the setting's name in Python."""
    return str(error).replace(f" [{error.field}]", "")


def without_python_names(text: str) -> str:
    """For a message whose field is not known. A layer's "[1]" is no such name."""
    return re.sub(r" \[[a-z][a-z_]*\]", "", text)


def _lay_out() -> None:
    """Qt passes a new size up by one container for each redraw, and squeezes the rest meanwhile."""
    for _ in range(_DEEPEST_LAYOUT):
        QApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)


def _was_hidden(frame: QWidget) -> bool:
    """Qt also calls a dock hidden that has only just been added."""
    return frame.isHidden() and frame.testAttribute(Qt.WidgetAttribute.WA_WState_ExplicitShowHide)


def _scrolling(body: Widget) -> QScrollArea:
    body.native.layout().setAlignment(Qt.AlignmentFlag.AlignTop)
    area = QScrollArea()
    area.setWidget(body.native)
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    area.setMinimumWidth(340)
    return area
