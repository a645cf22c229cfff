"""The settings of "Deconvolve", shown in another dock that uses them."""

from collections.abc import Callable

from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.widgets.common.dock import Dock, in_plain_words
from napari_sparse_deconv.widgets.common.forms import Sentence
from napari_sparse_deconv.widgets.deconvolve.dock import DeconvolveDock


class SettingsInWords(Sentence):
    """`words` gives the text. It reaches the other dock through `deconvolve`."""

    def __init__(self, dock: Dock, words: Callable[[], str]) -> None:
        super().__init__()
        self._dock, self._words = dock, words

    def deconvolve(self) -> DeconvolveDock:
        """Opened if need be, and followed from now on."""
        other = DeconvolveDock.of(self._dock.viewer)
        for part in (other.source, other.psf, other.method, other.settings):
            part.changed.connect(self.refresh, unique=True)
        return other

    def refresh(self) -> None:
        if self._dock.is_open:
            try:
                with capture_warnings():
                    self.say(self._words())
            except InputError as error:
                self.say(in_plain_words(error))
