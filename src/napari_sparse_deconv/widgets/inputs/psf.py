"""Choosing the PSF of each channel."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import napari
from magicgui.widgets import CheckBox, ComboBox, LineEdit, Widget

from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.metadata.stated import joined_optics
from napari_sparse_deconv.io.microscopes import frame_names, seen_through
from napari_sparse_deconv.io.psf_file import PsfFile
from napari_sparse_deconv.psf.gaussian import Gaussian
from napari_sparse_deconv.psf.kernel import KINDS, from_optics, model_for, psf_for_channel
from napari_sparse_deconv.psf.model import PsfModel
from napari_sparse_deconv.widgets.common.channels import name_of
from napari_sparse_deconv.widgets.common.forms import (
    Changes,
    Field,
    button,
    column,
    parse_number,
    text_of,
)
from napari_sparse_deconv.widgets.common.layers import noted
from napari_sparse_deconv.widgets.inputs.image import ImageInput
from napari_sparse_deconv.widgets.inputs.microscope import MicroscopeChoice
from napari_sparse_deconv.widgets.inputs.optics import OpticsTable, Texts
from napari_sparse_deconv.widgets.inputs.psf_choice import (
    FROM_FILE,
    FROM_LAYER,
    FROM_OPTICS,
    GAUSSIAN_LIKE,
    GIVEN,
    HANDED_OVER,
    OPTICAL,
    GivenPsf,
)
from napari_sparse_deconv.widgets.inputs.psf_texts import (
    EXTRAS,
    HANDED,
    IN_TABLE,
    KIND,
    SEPARATE,
    texts_of,
)
from napari_sparse_deconv.widgets.inputs.shared import SharedInput

Item = TypeVar("Item")

_TOOLTIP = (
    "The point spread function: how your microscope blurs a single point. From the optics, it is "
    "fitted to your specimen. One measured from beads can be loaded from a file."
)
_UNFITTED = {"depth_um": "0"}


class PsfInput(SharedInput):
    """The optics of the chosen image, or a layer, a file, or a PSF that was made elsewhere.

    Whatever differs from the image's file is kept in the image's notes. The next image starts from
    its own file, and is only offered the earlier values.
    """

    def __init__(self, viewer: napari.Viewer, source: ImageInput) -> None:
        self._viewer, self._source = viewer, source
        self._handed_over: Sequence[Any] = ()
        self.kind = ComboBox(choices=self._kinds, name="psf")
        self.table = OpticsTable()
        self.separate = CheckBox(name="psf_separate")
        self._separate = Field(
            "psf_separate", "A PSF per channel", self.separate, "Give each channel its own."
        )
        self.given: list[GivenPsf] = []
        self._given = column()
        self.extras = {
            name: Field(name, setting.title, LineEdit(), setting.description)
            for name, setting in EXTRAS.items()
        }
        self._may_fit = True
        self.changes = Changes()
        self.offer_button = button("", "Enter the same values for this image.", self._take_offer)
        self.offer_button.native.setMinimumWidth(1)
        parts = [Field("psf", "PSF", self.kind, _TOOLTIP), self._separate, self._given, self.table]
        self.microscope = MicroscopeChoice(self._use_microscope)
        parts.insert(0, self.microscope)
        parts += [*self.extras.values(), self.changes, self.offer_button]
        super().__init__(widgets=parts, labels=False)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(4)
        self._notes, self._name, self._own = source.notes, "", Optics()
        self._channels: Sequence[int] = (0,)  # each row's number in its file
        self._offered: tuple[str, Texts] = ("", {})
        self._is_loading = False
        self.changed.connect(self._keep, priority=1)
        source.changed.connect(self._follow_image, priority=1)
        self._follow_image()
        self.share()

    @property
    def editors(self) -> dict[tuple[int | None, str], Widget]:
        """By row, which is None where one serves all channels, and by name."""
        count = len(self._channels)
        editors = {KIND: self.kind, SEPARATE: self.separate, **self.table.editors}
        editors |= {(None, name): field.editor for name, field in self.extras.items()}
        for number, given in enumerate(self.given):
            editors |= {(number, name): editor for name, editor in given.editors.items()}
        return {key: editor for key, editor in editors.items() if (key[0] or 0) < count}

    @property
    def ticks(self) -> list[bool]:
        """Whether to restore each channel."""
        return [self.table.editors[n, "restore"].value for n in range(len(self._channels))]

    @property
    def path(self) -> Path | None:
        """The file, if that is where every channel's PSF comes from."""
        is_one_file = self.kind.value == FROM_FILE and not self.separate.value
        return self.given[0].file.value if is_one_file else None

    def enter(self, channel: int | None = None, **values: Any) -> None:
        """Type values for one channel, or for all."""
        with self.changing():
            for (number, name), editor in self.editors.items():
                if name in values and (channel is None or number in (None, channel)):
                    editor.value = text_of(values[name])

    def use(self, psf: Any) -> None:
        """Select a PSF, or a list with one for each channel, that was made elsewhere."""
        psfs = tuple(psf) if isinstance(psf, list | tuple) else (psf,)
        self._show(self._typed() | {KIND: HANDED_OVER, HANDED: psfs})

    def fill(self, models: Sequence[PsfModel | None], ticks: Sequence[bool]) -> None:
        """Show a recipe's PSFs. Those that the form cannot hold in full are pinned as they are."""
        count = len(self._channels)
        typed = self._typed() if not any(models) else {}
        if len(ticks) == count > 1:
            typed |= {(number, "restore"): tick for number, tick in enumerate(ticks)}
        if not any(models):
            self._show(typed)
            return
        each = list(models) * (count if len(models) == 1 else 1)
        self._show(typed | texts_of(each))
        with suppress(InputError), capture_warnings():
            wanted = zip(each, self.ticks, strict=False)
            if len(each) == count and self._built() == [m if tick else None for m, tick in wanted]:
                return
        self._show(typed | {KIND: HANDED_OVER, HANDED: tuple(models)})

    def offer(self, model: PsfModel) -> None:
        """Offer the PSF of an earlier launch."""
        self._offered = "last time", texts_of([model])
        self._explain()

    def missing(self) -> list[str]:
        """In words, everything that has yet to be entered for the chosen image."""
        if self._source.found is None or self.kind.value not in (*OPTICAL, Gaussian.title):
            return []
        sides = ", ".join(self._source.missing_sides()).lower()
        words = [f"the voxel size ({sides})"] * bool(sides)
        return words + (self.table.missing() if self.kind.value in OPTICAL else [])

    def allow_fitting(self, may_fit: bool) -> None:
        """Whether a run may fit what is left blank, which the blank fields then say."""
        self._may_fit = may_fit
        self._explain()

    @property
    def frames(self) -> dict[str, Any]:
        """The saved microscope's dark frame and flat field, while it is in use."""
        return self._notes.get("frames", {}) if self.microscope.choice.value else {}

    def as_microscope(self, name: str) -> PsfFile:
        """The optics, with the PSFs unless they follow from those."""
        whole = self.with_optics(self._source.whole())
        psfs = [] if self.kind.value == FROM_OPTICS else self._built()
        kept = [n for n, tick in enumerate(self.ticks) if tick]
        return PsfFile(
            name=name,
            optics=joined_optics([whole.optics.of_channel(n) for n in kept]),
            spacing=dict(whole.spacing),
            channels=tuple(psf_for_channel(psfs[n], whole) for n in kept if psfs and psfs[n]),
        )

    def reset(self) -> None:
        self._show({})

    def with_optics(self, image: Image) -> Image:
        """The whole image, with the optics that the table shows."""
        return replace(image, optics=self._optics())

    def psfs(self, *, may_be_blank: bool = False) -> list[Any]:
        """For each channel its PSF, or None if that is left to its file or it is not restored."""
        typed = self._typed()
        if self.kind.value != FROM_OPTICS:
            return self._built()
        touched = {number for number, name in typed if name != "restore" or typed[number, name]}
        if may_be_blank and not touched:
            return [None] * len(self._channels)
        with capture_warnings():  # a kind without a model is spoken of by the run
            built = self._built()
        return [psf if touched & {None, n} else None for n, psf in enumerate(built)]

    def of_own_channels(self, each: Sequence[Item]) -> Sequence[Item]:
        """Of one item for each of a file's channels, those whose layers are still open."""
        layer = self._source.choice.value
        if layer is not None and len(each) == noted(layer, "group_size"):
            return [each[channel] for channel in self._channels]
        return each

    def copy_from(self, other: "PsfInput") -> None:
        if other._source.choice.value is None:
            self._source.notes = other._notes
        self._offered = other._offered
        self._notes = self._source.notes
        self._load()

    def _use_microscope(self, microscope: PsfFile | None) -> None:
        """As if its values had been typed. Its name stays on show until one of them is changed."""
        typed = {key: tick for key, tick in self._typed().items() if key[1] == "restore"}
        if microscope is not None:
            seen, psfs = seen_through(microscope, whole := self._source.whole())
            self._notes["frames"] = frame_names(microscope.name, seen)
            for axis in seen.spacing.keys() - whole.spacing.keys():
                self._source.sides[axis].value = text_of(seen.spacing[axis])
            typed = dict(self.table.stated(seen.optics).items() - self._stated().items()) | typed
            typed |= {KIND: HANDED_OVER, HANDED: tuple(psfs)} if any(psfs) else {}
        self._notes["microscope"] = microscope.name if microscope else "", _but_ticks(typed)
        self._show(typed)

    def _optics(self) -> Optics:
        typed = {key: text for key, text in self._typed().items() if key in self.table.editors}
        return self.table.optics(self._own, typed)

    def _built(self) -> list[Any]:
        kind, count = self.kind.value, len(self._channels)
        if kind in OPTICAL:
            optics = self._optics()
            return [self._model(optics, n) if tick else None for n, tick in enumerate(self.ticks)]
        if self.separate.value and kind in GIVEN:
            own = (
                self.given[n].build(kind) if tick else [None] for n, tick in enumerate(self.ticks)
            )
            return [psfs[n if len(psfs) == count else 0] for n, psfs in enumerate(own)]
        psfs = self._handed_over if kind == HANDED_OVER else self.given[0].build(kind)
        if len(psfs := self.of_own_channels(psfs)) not in (1, count):
            if self._source.found is None:
                return list(psfs)
            raise InputError(
                f"There are {len(psfs)} PSFs for {count} channels. "
                "Give one for all, or one for each.",
                "psf",
            )
        return [psfs[n % len(psfs)] if tick else None for n, tick in enumerate(self.ticks)]

    def _model(self, optics: Optics, number: int) -> PsfModel:
        try:
            model = from_optics(optics, number, OPTICAL[self.kind.value])
        except InputError as error:
            if error.field in IN_TABLE and not self._has(error.field, number):
                title = self.table.title_of(error.field, number)
                raise InputError(f"{title} is needed.", error.field) from None
            raise
        extras = {
            name: parse_number(field.editor.value, field.title, name)
            for name, field in self.extras.items()
            if name in type(model).model_fields and field.editor.value.strip()
        }
        if self.kind.value == GAUSSIAN_LIKE:
            lens = dict(model)
            return Gaussian.from_optics(lens["na"], lens["wavelength_nm"], lens["immersion_index"])
        return model.replace(**extras)

    def _has(self, name: str, number: int) -> bool:
        editors = self.table.editors
        return bool(editors[(None, name) if (None, name) in editors else (number, name)].value)

    def _stated(self) -> Texts:
        blank: Texts = dict.fromkeys(self.editors, "")
        return blank | {KIND: FROM_OPTICS, SEPARATE: False} | self.table.stated(self._own)

    def _typed(self) -> Texts:
        """What differs from the file."""
        stated, kind = self._stated(), self.kind.value
        typed = {
            key: editor.value
            for key, editor in self.editors.items()
            if editor.value != stated[key] and (key[1] != "layer" or kind == FROM_LAYER)
        }
        return typed | ({HANDED: self._handed_over} if kind == HANDED_OVER else {})

    def _show(self, typed: Texts) -> None:
        with self.changing():
            self._store(typed)
            self._load()

    def _store(self, typed: Texts) -> None:
        """By each channel's number in its file, which outlasts the closing of another channel."""
        kept = self._notes.get("psf", {}).items()
        # A file's layers arrive one by one, and those still to come must keep their values.
        absent = {key: text for key, text in kept if key[0] not in (None, *self._channels)}
        self._notes["psf"] = absent | {
            (None if number is None else self._channels[number], name): text
            for (number, name), text in typed.items()
            if (number or 0) < len(self._channels)
        }

    def _keep(self) -> None:
        if not self._is_loading:
            self._store(self._typed())
            self._explain()

    def _load(self) -> None:
        rows = {None: None} | {channel: number for number, channel in enumerate(self._channels)}
        kept = self._notes.get("psf", {}).items()
        typed = {(rows[channel], name): text for (channel, name), text in kept if channel in rows}
        self._is_loading, self._handed_over = True, typed.get(HANDED, self._handed_over)
        try:
            with self.changed.blocked():
                self.kind.reset_choices()
                texts = self._stated() | typed
                for key, editor in self.editors.items():
                    if key[1] == "layer" and texts[key] not in editor.choices:
                        continue
                    if editor.value != texts[key]:  # or the cursor would jump
                        editor.value = texts[key]
        finally:
            self._is_loading = False
        self._explain()

    def _follow_image(self) -> None:
        source, names = self._source, ["Image"]
        if source.notes is not self._notes:
            if typed := self._typed():
                self._offered = f"for {self._name}" if self._name else "before", typed
            # A PSF that is handed over while only its beads are open is meant for the next image.
            if HANDED in typed and (source.has_moved_on or not self._name):
                source.notes["psf"] = {key: typed[key] for key in (KIND, HANDED)}
            self._notes = source.notes
        self._own, self._channels, self._name = Optics(), [0], ""
        self._whole: Image | None = None
        if source.found is not None:
            layers, whole = source.layers, source.found
            with suppress(InputError):  # half typed
                whole = source.whole()
            self._whole = whole
            self._own, self._name, count = whole.optics, name_of(layers), whole.channel_count
            is_split = count == len(layers) and noted(layers[0], "group")
            self._channels = [noted(layers[n], "channel") if is_split else n for n in range(count)]
            given = [*whole.channel_names, *[""] * count]
            names = [given[n] or f"Ch. {channel}" for n, channel in enumerate(self._channels)]
        self._is_loading = True
        with self.changed.blocked():
            self.table.set_channels(names)
            while len(self.given) < len(names):
                self.given.append(GivenPsf(self._viewer))
                self._given.append(self.given[-1])
        self._load()

    def _take_offer(self) -> None:
        self._show(self._offered[1])

    def _kinds(self, _: object) -> list[str]:
        first, *textbook = OPTICAL
        return [first, *GIVEN, *textbook, *([HANDED_OVER] if self._handed_over else [])]

    def _overrides(self, typed: Texts) -> bool:
        """Whether anything replaces a value of the file's, and does not just fill a blank."""
        stated = self._stated()
        return any(stated.get(key) != "" for key in typed)

    def _explain(self) -> None:
        kind, typed, count = self.kind.value, self._typed(), len(self._channels)
        self.table.restyle(typed, is_needed=kind in OPTICAL, has_kinds=kind == FROM_OPTICS)
        self._separate.native.setHidden(kind not in GIVEN or count == 1)
        for number, given in enumerate(self.given):
            is_own = self.separate.value and number < count
            shown = kind if is_own or number == 0 else None
            given.show_page(shown, self.table.names[number] if is_own else "")
        self._given.native.setHidden(kind not in GIVEN)
        kinds = (self.table.editors[number, "modality"].value for number in range(count))
        models: list[Any] = [KINDS.get(each, model_for(Optics())) for each in kinds]
        models = models if kind == FROM_OPTICS else [OPTICAL.get(kind) or Gaussian]
        is_stack = self._source.found is None or self._source.found.volume_shape[0] > 1
        is_fitted = self._may_fit and is_stack and kind == FROM_OPTICS
        for name, field in self.extras.items():
            field.native.setHidden(not any(name in model.model_fields for model in models))
            blank = "fitted" if is_fitted else _UNFITTED.get(name, "usual")
            field.editor.native.setPlaceholderText(text_of(EXTRAS[name].default) or blank)
        medium = self.table.editors[None, "sample_index"].box.lineEdit()
        medium.setPlaceholderText("fitted" if is_fitted else "as the immersion")
        if kind == HANDED_OVER:
            psfs = (psf for psf in self._handed_over if psf is not None)
            titles = dict.fromkeys(map(_origin_in_words, psfs))
            self.changes.say(f"Used as it is: {'; '.join(titles)}.", self.reset)
        else:
            self.changes.say(
                "Entered for this image only." if self._overrides(typed) else "", self.reset
            )
        picked, entered = self._notes.get("microscope", ("", {}))
        picked = picked if entered == _but_ticks(typed) else ""
        self.microscope.show_name(picked, self._whole)
        if picked:
            self.changes.say("")
        name, offered = self._offered
        self.offer_button.text = f"Use the same as {name}"[:48].replace("&", "&&")
        self.offer_button.native.setHidden(bool(typed) or not offered)


def _but_ticks(typed: Texts) -> Texts:
    return {key: text for key, text in typed.items() if key[1] != "restore"}


def _origin_in_words(psf: Any) -> str:
    calibration = getattr(psf, "calibration", None)
    title = getattr(psf, "title", "Measured")
    return f"{title}, calibrated on {calibration.in_words()}" if calibration else title
