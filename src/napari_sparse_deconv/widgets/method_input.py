"""Choosing the method."""

from magicgui.widgets import ComboBox, Container

from napari_sparse_deconv.estimators.method import Method
from napari_sparse_deconv.estimators.table import METHODS
from napari_sparse_deconv.widgets.forms import Field, Sentence, SettingsForm, column


class MethodInput(Container):
    """A method, with a line on when to use it. `details` has its settings, for a fold."""

    def __init__(self) -> None:
        choices = [(method.title, name) for name, method in METHODS.items()]
        self.choice = ComboBox(choices=choices, name="method")
        self.advice = Sentence()
        self.forms = {name: SettingsForm(method) for name, method in METHODS.items()}
        self.details = column(*self.forms.values())
        field = Field("method", "Method", self.choice, "How the image is restored.")
        super().__init__(widgets=[field, self.advice], labels=False)
        self.margins = (0, 0, 0, 0)
        self.choice.changed.connect(self._show_form)
        self._show_form()

    def method(self) -> Method:
        return self.forms[self.choice.value].build()

    def _show_form(self) -> None:
        self.advice.say((METHODS[self.choice.value].__doc__ or "").partition("\n")[0])
        for name, form in self.forms.items():
            form.native.setHidden(name != self.choice.value)
