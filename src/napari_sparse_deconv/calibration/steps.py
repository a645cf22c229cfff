"""One channel's calibration, step by step."""

import itertools
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_sparse_deconv.calibration.beads.finding import CLUMP
from napari_sparse_deconv.calibration.beads.patches import BeadField, Patches
from napari_sparse_deconv.calibration.beads.preparing import Pick, bead_field
from napari_sparse_deconv.calibration.channel_fit import ChannelFit
from napari_sparse_deconv.calibration.evidence import BeadEvidence
from napari_sparse_deconv.calibration.fits.average import fit_measured
from napari_sparse_deconv.calibration.fits.candidate import Candidate
from napari_sparse_deconv.calibration.fits.cone import Cone
from napari_sparse_deconv.calibration.fits.greedy import criterion, grow_mixture
from napari_sparse_deconv.calibration.fits.grid import sweep_dictionary
from napari_sparse_deconv.calibration.fits.lens_terms import ASSUMED_WAVELENGTH, LensTerms
from napari_sparse_deconv.calibration.fits.parametric import fit_lens
from napari_sparse_deconv.calibration.fits.peak import fit_peak_gaussian
from napari_sparse_deconv.calibration.fits.pupil import fit_pupil
from napari_sparse_deconv.calibration.quality.judging import doubts_about
from napari_sparse_deconv.calibration.settings import USUAL_MOST_KERNELS, CalibrationSettings
from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.image.doubts import warn
from napari_sparse_deconv.image.errors import InputError, counted
from napari_sparse_deconv.image.image import Image
from napari_sparse_deconv.psf.kernel import optical_settings
from napari_sparse_deconv.psf.optical.widefield import Widefield

_SURVEY_KERNELS = 12  # enough to tell a bead's light from its neighbours' and from the background
_SCREENING_KERNELS = 6  # enough to tell a clump from a bead
_MOST_FREE_KERNELS = 200
_FEWEST_PLANES = 5
# Roughly the share of the work that is done after each stage, for a progress bar.
_FOUND, _SURVEYED, _FITTED = 0.1, 0.3, 0.7
_USUAL_FITS = 4  # that a model other than gm tries
_PATIENCE = 4  # kernels that may fail to improve the criterion


def calibration_steps(
    stacks: Sequence[Image],
    settings: CalibrationSettings,
    add: Sequence[Pick] = (),
    drop: Sequence[Pick] = (),
    channel: int = 0,
) -> Generator[Status | ChannelFit, None, None]:
    """Calibrate one channel. Yields what it is doing, and the best fit so far; that comes last."""
    if settings.model == "gm" and (settings.max_kernels or 0) > _MOST_FREE_KERNELS:
        raise InputError(
            f"Most kernels is {settings.max_kernels}, but gm takes up to {_MOST_FREE_KERNELS}.",
            "max_kernels",
        )
    optics = optical_settings(stacks[0].optics) | settings.model_dump(exclude_none=True)
    if settings.modality == "auto":
        optics["modality"] = stacks[0].optics.of_channel(0).modality or ""
    _check_optics(optics, stacks[0])
    yield Status("Finding beads", 0.0)
    field = bead_field(stacks, settings, add, drop)
    yield Status(f"Comparing {counted(len(field.spots.used), 'bead')}", _FOUND)
    patches, survey, further = _screened(field)
    for candidate in itertools.islice(further, _SURVEY_KERNELS - len(survey)):
        survey.append(candidate)
        yield Status(
            "Telling the beads from the background", _SURVEYED * len(survey) / _SURVEY_KERNELS
        )
    *smaller, last = survey
    last = replace(last, deviance=patches.deviance(last.light, last.placement))
    survey = [*(_rescored(patches, fit) for fit in smaller), last]
    files = tuple(dict.fromkeys(image.file_name for image in stacks if image.file_name))
    evidence = BeadEvidence(patches.snapshot(), survey[-1], optics, files)
    _doubt_assumptions(evidence, settings.model)
    curve: list[Candidate] = []
    per_kernel = 1 if settings.model == "gm-grid" else 1 + 2 * field.ndim

    def cost(fit: Candidate) -> float:
        return criterion(patches, fit.kernels, fit.deviance, per_kernel)

    has_cone = settings.model in ("gm", "measured") and _has_cone(evidence)
    usual = settings.max_kernels or USUAL_MOST_KERNELS if settings.model == "gm" else _USUAL_FITS
    room = (_FITTED if has_cone else 1) - _SURVEYED
    for count, candidate in enumerate(_fits(evidence, itertools.chain(survey, further), settings)):
        if not settings.model.startswith("gm"):
            curve = [candidate]
        elif settings.model == "gm-grid" or not curve or candidate.deviance < curve[-1].deviance:
            curve = [*curve, candidate]  # a larger mixture that fits no better is never a choice
        fit = ChannelFit(settings, evidence, min(curve, key=cost), tuple(curve), channel)
        yield fit
        yield Status(fit.activity, _SURVEYED + room * min(count + 1, usual) / (usual + 1))
        if settings.model == "gm" and count + 1 >= max(fit.chosen.kernels + _PATIENCE, len(survey)):
            break
    if has_cone:
        fit = replace(fit, cone=(yield from _cone(evidence)))
    for doubt in doubts_about(fit):
        warn(doubt, doubt.kind)
    yield fit


def _fits(
    evidence: BeadEvidence, mixtures: Iterator[Candidate], settings: CalibrationSettings
) -> Iterator[Candidate]:
    patches, survey, optics = evidence.patches, evidence.survey, evidence.optics
    match settings.model:
        case "gm":
            yield from itertools.islice(mixtures, settings.max_kernels or USUAL_MOST_KERNELS)
        case "pupil":
            terms = LensTerms.of(evidence.field, evidence.microscope, optics)
            yield from fit_pupil(patches, survey, terms)
        case "sg":
            yield evidence.single
        case "sg-peak":
            yield fit_peak_gaussian(patches, survey, evidence.average)
        case "gm-grid":
            yield from sweep_dictionary(evidence, settings)
        case "measured":
            yield fit_measured(patches, survey, evidence.average)
        case _:
            yield from fit_lens(patches, survey, optics, settings.model == "gibson-lanni")


def _rescored(patches: Patches, fit: Candidate) -> Candidate:
    """The neighbours' light has been refined since, and each bead's background must follow it."""
    placement = patches.placed(fit.light, fit.placement)
    return replace(fit, placement=placement, deviance=patches.deviance(fit.light, placement))


def _has_cone(evidence: BeadEvidence) -> bool:
    is_stated = evidence.optics["modality"] == "widefield"
    planes = len(evidence.field.edges[0]) - 1
    is_widefield = is_stated or (evidence.is_hazy and evidence.microscope is Widefield)
    return planes >= _FEWEST_PLANES and bool(is_widefield)


def _cone(evidence: BeadEvidence) -> Generator[Status, None, Cone | None]:
    """A widefield lens, for the light that is too faint or too far out for the beads to show."""
    terms = LensTerms.of(evidence.field, Widefield, {"bead_diameter_um": 0.0} | evidence.optics)
    yield Status(activity := "Fitting a lens to the defocused light", _FITTED)
    lenses = []
    for lens in fit_pupil(evidence.patches, evidence.survey, terms, quick=True):
        lenses.append(lens)
        yield Status(activity, 1 - (1 - _FITTED) / (2 * len(lenses) + 1))
    cone = Cone.if_sound(evidence.patches, lenses[-1], evidence.survey)
    if cone is None:
        warn(
            "The beads' defocused light is not that of a widefield lens, so the PSF ends at their "
            "box and may leave haze. Check the optics, and that the background is even.",
            "no-far-light",
        )
    return cone


def _screened(field: BeadField) -> tuple[Patches, list[Candidate], Iterator[Candidate]]:
    """Fit a few kernels, and start again without the beads that they fit far worse than the rest.

    Returns the beads' patches, the mixtures so far, and those that follow.
    """
    patches, first, further = _begun(field)
    misfits = patches.core_misfits(first[-1].light, first[-1].placement)
    is_odd = np.zeros(len(field.spots.reasons), bool)
    is_odd[patches.beads] = misfits > 0.03 + 3 * np.quantile(misfits, 0.5, method="lower")
    spots = field.spots.leaving_out(is_odd, CLUMP)
    if len(spots.used) == len(patches.beads):
        return patches, first, further
    return _begun(replace(field, spots=spots))


def _begun(field: BeadField) -> tuple[Patches, list[Candidate], Iterator[Candidate]]:
    patches = Patches.binned(field)
    mixtures = (Candidate.of_mixture(patches, *fit) for fit in grow_mixture(patches))
    return patches, list(itertools.islice(mixtures, _SCREENING_KERNELS)), mixtures


def _check_optics(optics: dict[str, Any], image: Image) -> None:
    if {"na", "immersion_index"} <= optics.keys():
        lens = {name: optics[name] for name in ("na", "immersion_index")}
        Widefield(**lens, wavelength_nm=ASSUMED_WAVELENGTH)
    if optics["model"] == "pupil" and image.volume_shape[0] < _FEWEST_PLANES:
        raise InputError(
            f"A lens's aberrations show in how a bead defocuses, which takes at least "
            f"{_FEWEST_PLANES} planes, and the image has {image.volume_shape[0]}. Use the Gaussian "
            'mixture ("gm").',
            "model",
        )


def _doubt_assumptions(evidence: BeadEvidence, model: str) -> None:
    if model not in ("pupil", "born-wolf", "gibson-lanni"):
        return
    if "wavelength_nm" not in evidence.optics:
        warn(
            f"The emission wavelength is not known, so {ASSUMED_WAVELENGTH:g} nm is assumed. "
            "That changes the fitted NA, but hardly the PSF.",
            "assumed-optics",
        )
    kind = evidence.microscope.model_fields["model"].default
    if model == "pupil" and evidence.optics.get("modality") != kind:
        warn(
            f"The beads look like those of a {kind} microscope, so that is assumed. "
            "If it is another kind, say which [modality].",
            "assumed-optics",
        )
