"""The dock "Calibrate PSF"."""

from pathlib import Path
from typing import Any, ClassVar

import napari
from magicgui.widgets import ComboBox
from napari.layers import Image as ImageLayer

from napari_sparse_deconv.calibration.channel_fit import ChannelFit
from napari_sparse_deconv.calibration.channels import (
    CalibrationReport,
    Picks,
    every_channel,
    progress_of,
    with_shifts,
)
from napari_sparse_deconv.calibration.quality.judging import weakness
from napari_sparse_deconv.calibration.quality.table import bead_table
from napari_sparse_deconv.calibration.results import Bead, ChannelCalibrations
from napari_sparse_deconv.calibration.summary import summarise_calibration
from napari_sparse_deconv.calibration.watching import compared, watched
from napari_sparse_deconv.export.calibrated import calibrated_microscope
from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.optics import Optics
from napari_sparse_deconv.io.csv_file import write_csv
from napari_sparse_deconv.io.outputs import protect_inputs
from napari_sparse_deconv.io.psf_file import PsfFile, write_psf
from napari_sparse_deconv.io.read import is_image_path
from napari_sparse_deconv.io.write import write_image
from napari_sparse_deconv.plots import calibration as plots
from napari_sparse_deconv.plots.alignment import shift_plot
from napari_sparse_deconv.plots.calibration_report import write_report
from napari_sparse_deconv.psf.kernel import KINDS
from napari_sparse_deconv.widgets.calibrate.findings import Findings
from napari_sparse_deconv.widgets.calibrate.layers import CalibrationLayers
from napari_sparse_deconv.widgets.calibrate.settings import BeadSettings
from napari_sparse_deconv.widgets.calibrate.stacks import BeadStacks
from napari_sparse_deconv.widgets.common.canvas import Plot
from napari_sparse_deconv.widgets.common.dock import Dock
from napari_sparse_deconv.widgets.common.forms import (
    DOUBT_COLOUR,
    Field,
    Sentence,
    ask_to_save,
    button,
    column,
    listen,
    row,
)
from napari_sparse_deconv.widgets.common.layers import camera_of, origin_of
from napari_sparse_deconv.widgets.common.overlay import Overlay
from napari_sparse_deconv.widgets.common.worker import Outcome, Task
from napari_sparse_deconv.widgets.deconvolve.dock import DeconvolveDock
from napari_sparse_deconv.widgets.inputs.image import ImageInput
from napari_sparse_deconv.widgets.inputs.microscope import MicroscopeChoice, ask_for_name, keep

_FILES = {
    ".json": "PSF file",
    ".tif": "Picture for other tools",
    ".csv": "Table of the beads",
    ".html": "Report",
}


class CalibrateDock(Dock):
    title: ClassVar[str] = "Calibrate PSF"
    help_page: ClassVar[str] = "calibration.md"

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.fits: tuple[ChannelFit, ...] = ()
        self._overlays: list[list[Overlay]] = []  # for each channel, of each stack
        self._sources: list[ImageLayer] = []
        self._picks: list[Picks] = []
        self._shown_channel = 0  # counted among those that have a fit
        self._is_finished = self._hands_over_next = False
        self.layers = CalibrationLayers(self.viewer)
        listen(camera_of(self.viewer).events.zoom, self._follow_zoom)

        self.source = ImageInput(self.viewer, "Beads")
        self.stacks = BeadStacks(self.viewer, self.source)
        self.settings = BeadSettings(self.source)
        self.forms, self.model = self.settings.forms, self.settings.model
        self.channel = ComboBox(choices=self._channels, name="shown_channel")
        self._channel_field = Field(
            "shown_channel", "Show channel", self.channel, "Whose fit to show."
        )
        self.summary = Sentence()
        self.use_button = button("Use in Deconvolve", "Restore images with this PSF.", self._offer)
        self.save_button = button(
            "Save…",
            "Save the PSF, a picture of it for other tools, the table of the beads, or a report.",
            self._ask_to_save,
        )
        self.toggle_button = button(
            "Use or leave out the selected beads",
            "Select points in the Beads layer, and this swaps their status and fits again. "
            "You can also add or delete points there, and press Run.",
            lambda: self.attempt(self._toggle_selected),
        )
        self.findings, self.shifts = Findings(self.viewer, self._on_click), Plot(self.viewer)
        self.microscope = MicroscopeChoice(self._use_optics)
        self.microscope_button = button(
            "Save as a microscope…",
            "Keep the optics, the PSFs and the chromatic shifts under a name, for every dock.",
            lambda: self.attempt(lambda: self.save_microscope(ask_for_name(self)), keep=True),
        )
        self.weak = Sentence(colour=DOUBT_COLOUR)
        self.better_button = button(
            "Fit a mixture and use that", "It follows any microscope's PSF.", self._use_mixture
        )
        self.anyway_button = button("Use it anyway", "Hand this PSF over.", self.hand_over)
        self._warning = column(self.weak, row(self.better_button, self.anyway_button))
        self.fit_view_button = button(
            "Show the fit", "The averaged bead beside the model.", lambda: self._look(False)
        )
        self.bead_view_button = button(
            "Show the beads", "The field, with the beads that were used.", lambda: self._look(True)
        )
        self._results = column(
            self._channel_field,
            row(self.use_button, self.save_button),
            self.microscope_button,
            self._warning,
            row(self.fit_view_button, self.bead_view_button),
            self.summary,
            self.shifts,
            self.toggle_button,
        )
        self.body.extend(
            [
                self.source,
                self.microscope,
                self.forms["model"],
                self.forms["beads"],
                self.source.fold(),
                self.stacks,
                *self.settings.folds.values(),
                self.controls,
                self._results,
                self.findings,
            ]
        )
        self._results.native.setHidden(True)
        self.channel.changed.connect(self._follow_channel)
        self.source.choice.changed.connect(lambda: self.microscope.show_name(""))
        self.runner.ended.connect(self._drop_earlier_model)

    def task(self) -> Task:
        settings = self.settings.build()
        self.source.mend()
        sources, overlays = self.stacks.layers, self.stacks.overlays()
        images = [[overlay.image for overlay in channel] for channel in overlays]
        voxels = [image.voxel_size() for image in images[0]]
        if self._is_same_field(sources, overlays, voxels):
            self._keep_edits()
            self.layers.hide_beads()
        else:
            self._picks = [Picks() for _ in overlays]
            self.layers.clear()
        self._sources, self._overlays, self.fits = sources, overlays, ()
        picks = [Picks(p.add[:], p.drop[:]) for p in self._picks]
        self._results.native.setHidden(True)
        self.findings.clear()
        self._hands_over_next = False
        return lambda: watched(progress_of(images, settings, picks))

    def show_progress(self, item: CalibrationReport) -> None:
        self.status.say(f"{item.activity}…")
        self.progress.advance(item.fraction)
        if not item.is_drawn:
            return
        fit, channel = item.fits[-1], len(item.fits) - 1
        if channel != self._shown_channel:
            self._shown_channel = channel
            self.layers.hide_beads()
        self.layers.show_model(fit, self._overlays[fit.channel], self._sources[0])
        self.findings.show_progress(fit)

    def show_outcome(self, outcome: Outcome) -> None:
        if outcome.last is None or not outcome.last.fits:
            self.status.say("Stopped before the first fit.")
            return
        is_new, self.fits = not self.fits, outcome.last.fits
        if is_new:
            self._is_finished = not outcome.stopped
            with self.channel.changed.blocked():
                self.channel.reset_choices()
        self._channel_field.native.setHidden(len(self.fits) == 1)
        self._show_fit()
        self.status.say("Stopped. This is the fit so far." if outcome.stopped else "Done.")
        if self._hands_over_next and not outcome.stopped:
            self.hand_over()
        self._hands_over_next = False

    def select(self, index: int) -> None:
        """Make another point of the shown channel's curve its PSF."""
        if not self.runner.is_running:
            self._keep_edits()
            at = self._shown_channel
            fits = (*self.fits[:at], self.fits[at].select(index), *self.fits[at + 1 :])
            self.start(lambda: compared(with_shifts(fits)))

    def hand_over(self) -> None:
        def use() -> None:
            psfs = self._every_channel().psf
            deconvolve = DeconvolveDock.of(self.viewer)
            deconvolve.psf.use(psfs if len(psfs) > 1 else psfs[0])
            deconvolve.source.move_on_from(self._sources)
            deconvolve.to_front()
            self.layers.hide_model()  # six layers, of no use beside a specimen
            self.viewer.fit_to_view()
            self._warning.native.setHidden(True)

        self.attempt(use, keep=True)

    def save(self, path: Path, overwrite: bool = False) -> None:
        """The PSF file, its picture, the beads' table or the report, as the name's ending asks."""
        every = self._every_channel()
        origins = [origin.path for origin in map(origin_of, self._sources) if origin]
        protect_inputs([path], origins)
        if path.suffix.lower() == ".html":
            names, doubts = [layer.name for layer in self._sources], self.doubts.paragraphs
            write_report(path, self.fits, names, doubts, overwrite=overwrite)
        elif path.suffix.lower() == ".csv":
            write_csv(path, *bead_table(self.fits), overwrite=overwrite)
        elif is_image_path(path):
            write_image(path, every.as_image(), overwrite=overwrite)
        else:
            write_psf(path, every.psf, overwrite=overwrite)
        self.status.say(f"Saved {path.name}.")

    def save_microscope(self, name: str) -> None:
        self._every_channel()
        beads = [overlays[0].image for overlays in self._overlays]
        if name and (path := keep(self, calibrated_microscope(name, self.fits, beads))):
            self.status.say(f"Saved {name}. To hand it out, copy {path}.")

    def _use_optics(self, microscope: PsfFile | None) -> None:
        """Its lens, to calibrate it again."""
        optics = microscope.optics if microscope else Optics()
        kind = optics.modality if optics.modality in KINDS else "auto"
        lens = {"na": optics.na, "immersion_index": optics.immersion_index, "modality": kind}
        self.forms["microscope"].fill(lens)

    def _every_channel(self) -> ChannelCalibrations:
        if not self._is_finished and len(self.fits) < len(self._overlays):
            raise InputError("Not every channel has a PSF yet. Press Run, and let it finish.")
        return every_channel(self.fits, len(self._overlays))

    def _offer(self) -> None:
        """Hand the PSF over, unless it would restore badly: then say so first."""
        if doubt := next(filter(None, map(weakness, self.fits)), None):
            self._warning.native.setHidden(False)
            self.weak.say(doubt)
        else:
            self.hand_over()

    def _use_mixture(self) -> None:
        self.model.value = "gm"
        self.forms["fit"].reset(["max_kernels"])
        self.run()
        self._hands_over_next = self.runner.is_running

    def _look(self, at_beads: bool) -> None:
        fit = self.fits[self._shown_channel]
        self.layers.show_model(fit, self._overlays[fit.channel], self._sources[0])
        assert self.layers.regions is not None
        shown = (*self._sources, *self.layers.points) if at_beads else self.layers.regions.layers
        for layer in filter(None, shown):  # opening another file hides them
            layer.visible = True
        self.layers.regions.look(at_beads=at_beads)

    def _follow_zoom(self) -> None:
        self.layers.label()

    def _show_fit(self) -> None:
        self._shown_channel = self.channel.value or 0
        fit = self.fits[self._shown_channel]
        self.layers.show_all(fit, self._overlays[fit.channel], self._sources[0])
        self.summary.say(summarise_calibration(fit))
        self._results.native.setHidden(False)
        self._warning.native.setHidden(True)
        self.findings.show_all(fit)
        self.shifts.erase()
        if shifts := {f"Channel {each.channel}": each.shift for each in self.fits if each.shift}:
            self.shifts.draw(shift_plot(shifts))
        self.settings.show_box(fit.box)

    def _drop_earlier_model(self, _: Outcome) -> None:
        if not self.fits:  # or it would pass for this run's
            self.layers.clear()

    def _on_click(self, click: Any) -> None:
        if (index := plots.clicked_fit(self.fits[self._shown_channel], click)) is not None:
            self.select(index)

    def _toggle_selected(self) -> None:
        if not (beads := self.layers.selected()):
            raise InputError("Select one or more points in the Beads layer first.")
        self._keep_edits()
        for bead in beads:
            self._choose(bead, bool(bead.reason))
        self.source.choice.value = self._sources[0]  # a specimen may have been opened since
        self.start(self.task())

    def _keep_edits(self) -> None:
        for bead, is_wanted in self.layers.edits() if self.fits else ():
            self._choose(bead, is_wanted)

    def _choose(self, bead: Bead, is_wanted: bool) -> None:
        fit = self.fits[self._shown_channel]
        self._picks[fit.channel].choose(bead, is_wanted, fit.fwhm)

    def _is_same_field(
        self, sources: list[ImageLayer], overlays: list[list[Overlay]], voxels: list[Any]
    ) -> bool:
        """Whether the beads that the user picked are still where they were."""
        return (
            sources == self._sources
            and len(overlays) == len(self._overlays)
            and voxels == [overlay.image.voxel_size() for overlay in self._overlays[0]]
        )

    def _channels(self, _: object) -> list[tuple[str, int]]:
        names = ("".join(self._overlays[fit.channel][0].image.channel_names) for fit in self.fits)
        titles = (name or str(fit.channel) for name, fit in zip(names, self.fits, strict=True))
        return [(title, at) for at, title in enumerate(titles)] or [("0", 0)]

    def _follow_channel(self) -> None:
        if self.fits and not self.runner.is_running:
            self._keep_edits()
            self._show_fit()

    def _ask_to_save(self) -> None:
        if chosen := ask_to_save(self, "psf.json", _FILES):
            self.attempt(lambda: self.save(*chosen), keep=True)
