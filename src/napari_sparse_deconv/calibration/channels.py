"""Every channel in turn: the one path of Python, the command line and the dock."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from napari_sparse_deconv.calibration.beads.finding import NoBeadsError
from napari_sparse_deconv.calibration.beads.preparing import Pick, as_bead
from napari_sparse_deconv.calibration.channel_fit import ChannelFit
from napari_sparse_deconv.calibration.results import Bead, ChannelCalibrations
from napari_sparse_deconv.calibration.settings import CalibrationSettings
from napari_sparse_deconv.calibration.shifts import bead_shift
from napari_sparse_deconv.calibration.steps import calibration_steps
from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.image.doubts import Doubt, doubts_to, warn
from napari_sparse_deconv.image.errors import InputError, counted
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.operators.threads import with_one_blas_thread

_FEWEST_FOR_FIELD = 4  # beads, to show a magnification and a rotation


@dataclass
class Picks:
    """The beads of one channel that the user wants in, and out."""

    add: list[Pick] = field(default_factory=list)
    drop: list[Pick] = field(default_factory=list)

    def choose(self, bead: Bead, is_wanted: bool, fwhm: Sequence[float]) -> None:
        """The latest word on a bead replaces earlier ones."""

        def is_other(pick: Pick) -> bool:
            pick = as_bead(pick)
            apart = np.abs(np.subtract(pick.position, bead.position)) / fwhm
            return pick.stack != bead.stack or bool(apart[-2:].max() > 1.5)

        self.add, self.drop = (list(filter(is_other, picks)) for picks in (self.add, self.drop))
        (self.add if is_wanted else self.drop).append(bead)


@dataclass(frozen=True)
class CalibrationReport:
    """The fit of each channel that has one so far; the last may be unfinished."""

    activity: str
    fits: tuple[ChannelFit, ...]
    is_drawn: bool = False
    fraction: float | None = None  # of the whole calibration, roughly


@with_one_blas_thread
def progress_of(
    channels: Sequence[Sequence[Image]], settings: CalibrationSettings, picks: Sequence[Picks]
) -> Generator[CalibrationReport, None, None]:
    """Calibrate the channels that hold beads. It is an error only if none does."""
    done: tuple[ChannelFit, ...] = ()
    empty: list[InputError] = []
    for index, (stacks, own) in enumerate(zip(channels, picks, strict=True)):
        name, fits = f"Channel {index}: " * (len(channels) > 1), done
        try:
            for step in _named(calibration_steps(stacks, settings, own.add, own.drop, index), name):
                if isinstance(step, Status):
                    fraction = (index + (step.fraction or 0)) / len(channels)
                    yield CalibrationReport(name + step.activity, fits, fraction=fraction)
                else:
                    fits = (*done, step)
            yield CalibrationReport(name + "Finishing", fits, fraction=(index + 1) / len(channels))
        except NoBeadsError as error:
            empty.append(InputError(f"{name}{error}", error.field))
        except InputError as error:
            raise InputError(f"{name}{error}", error.field) from None
        done = fits
    if not done:
        raise InputError(" ".join(map(str, empty)), empty[0].field)
    missing = sorted(set(range(len(channels))) - {fit.channel for fit in done})
    for index, refusal in zip(missing, empty, strict=True):
        stand_in = _nearest(done, index).channel
        warn(
            f"{refusal} The PSF of channel {stand_in} stands in for its own, and so does that "
            "channel's chromatic shift.",
            "no-beads",
        )
    if len(done) > 1:
        yield CalibrationReport("Measuring the chromatic shift", with_shifts(done), fraction=1.0)


def with_shifts(fits: Sequence[ChannelFit]) -> tuple[ChannelFit, ...]:
    """Each fit with how far its beads lie from those of the first."""
    first, *others = fits
    shifted = [first]
    for fit in others:
        shift = bead_shift(first.beads, fit.beads, first.fields, first.fwhm)
        shifted.append(replace(fit, shift=shift))
        name = f"Channel {fit.channel}: "
        if shift is None:
            warn(
                f"{name}Its beads are not those of channel {first.channel}, so its chromatic shift "
                "is not known. That takes beads which shine in every colour.",
                "no-shift",
            )
        elif len(shift.places) < _FEWEST_FOR_FIELD:
            warn(
                f"{name}The chromatic shift rests on {counted(len(shift.places), 'bead')}, and "
                "may not hold far from them. Use ten or more, all over the field.",
                "few-shift-beads",
            )
    return tuple(shifted)


def every_channel(fits: Sequence[ChannelFit], count: int) -> ChannelCalibrations:
    """A result for each of `count` channels. One without beads gets its nearest neighbour's."""
    results = {fit.channel: fit.result() for fit in fits}
    return ChannelCalibrations(tuple(results[_nearest(fits, at).channel] for at in range(count)))


def _nearest(fits: Sequence[ChannelFit], channel: int) -> ChannelFit:
    return min(fits, key=lambda fit: abs(fit.channel - channel))


def _named(steps: Iterator[Status | ChannelFit], name: str) -> Iterator[Status | ChannelFit]:
    """The same steps, with the channel's name before each doubt that they raise."""
    while True:
        doubts: list[Doubt] = []
        try:
            with doubts_to(doubts.append):
                step = next(steps, None)
        finally:
            for doubt in doubts:
                warn(name + doubt, doubt.kind)
        if step is None:
            return
        yield step
