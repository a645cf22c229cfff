"""Choosing the method."""

from contextlib import suppress

from magicgui.widgets import ComboBox, Container, Label, Slider
from qtpy.QtWidgets import QComboBox

from napari_sparse_deconv.estimators.method import Method
from napari_sparse_deconv.estimators.table import METHODS
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.widgets.common.forms import (
    Field,
    Sentence,
    SettingsForm,
    column,
    pass_wheel_on,
    row,
)

_SPARSE_HEADING = "For a few isolated points:"
_NOTCHES = 10  # of the slider, for each unit of sharpness


class _Forms(dict[str, SettingsForm]):
    """Each is made when it is first asked for. Making all would double the time to open a dock."""

    def __init__(self, parent: Container) -> None:
        self._parent = parent

    def __missing__(self, name: str) -> SettingsForm:
        form = self[name] = SettingsForm(METHODS[name])
        for editor in form.native.findChildren(QComboBox):
            pass_wheel_on(editor)
        self._parent.append(form)
        form.native.setHidden(True)
        return form


class MethodInput(Container):
    """A method with its prior and its slider. `details` has all its settings, for a fold."""

    def __init__(self) -> None:
        self.choice = ComboBox(choices=_choices(), name="method")
        self.choice.native.setMaxVisibleItems(len(METHODS) + 1)
        if (heading := self.choice.native.findText(_SPARSE_HEADING)) >= 0:
            self.choice.native.model().item(heading).setEnabled(False)
        self.sharpness = Slider(
            min=-2 * _NOTCHES, max=2 * _NOTCHES, value=0, readout=False, name="sharpness_slider"
        )
        self._slider_row = row(Label(value="Smoother"), self.sharpness, Label(value="Sharper"))
        self._slider_row.tooltip = self.sharpness.tooltip = (
            "The middle is what the data supports best. Sharper shows finer detail and more "
            "noise. With Preview, or after a run, the image follows as you drag."
        )
        self.advice = Sentence()
        self.details = column(self.advice)
        self.forms = _Forms(self.details)
        self.prior = ComboBox(choices=self._priors, name="shown_prior")
        self._prior_field = Field("prior", "Prior", self.prior, "What is assumed of the specimen.")
        field = Field("method", "Method", self.choice, "How the image is restored.")
        super().__init__(widgets=[field, self._prior_field, self._slider_row], labels=False)
        self.native.layout().setSpacing(4)
        self.margins = (0, 0, 0, 0)
        self.choice.changed.connect(self._show_form, priority=1)
        self.sharpness.changed.connect(self._type_sharpness, priority=1)
        self.prior.changed.connect(self._type_prior, priority=1)
        self.details.changed.connect(self._follow_details)
        self._show_form()

    def method(self) -> Method:
        return self.form.build()

    def use(self, method: Method) -> None:
        self.forms[method.name].fill(dict(method))
        self.choice.value = method.name

    @property
    def form(self) -> SettingsForm:
        return self.forms[self.choice.value]

    def _show_form(self) -> None:
        self.advice.say((METHODS[self.choice.value].__doc__ or "").partition("\n")[0])
        self.choice.tooltip = self.advice.value
        self._prior_field.native.setHidden("prior" not in self.form.fields)
        for name, form in self.forms.items():
            form.native.setHidden(name != self.choice.value)
        self._mirror_form()

    def _type_sharpness(self) -> None:
        self.form.fill({"sharpness": self.sharpness.value / _NOTCHES})

    def _follow_details(self) -> None:
        self._mirror_form()
        self.changed.emit(self)

    def _type_prior(self) -> None:
        self.form.fill({"prior": self.prior.value})

    def _priors(self, _: object) -> list[tuple[str, str]]:
        field = self.form.fields.get("prior")
        names = field.editor.choices if field else ()
        return [(name.replace("-", " ").capitalize(), name) for name in names]

    def _mirror_form(self) -> None:
        prior = self.form.typed().get("prior")
        self._slider_row.native.setHidden("sharpness" not in self.form.fields or prior == "none")
        with self.prior.changed.blocked():
            self.prior.reset_choices()
            if prior is not None:
                self.prior.value = prior
        with suppress(InputError), self.sharpness.changed.blocked():
            self.sharpness.value = round(getattr(self.method(), "sharpness", 0) * _NOTCHES)


def _choices() -> list[tuple[str, str]]:
    general = [(kind.title, name) for name, kind in METHODS.items() if kind.specimen == "any"]
    sparse = [
        (f"   {kind.title}", name) for name, kind in METHODS.items() if kind.specimen != "any"
    ]
    return [*general, (_SPARSE_HEADING, ""), *sparse] if sparse else general
