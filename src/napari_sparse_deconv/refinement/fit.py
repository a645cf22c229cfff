"""Fitting what the optics leave open, by the evidence of a few crops.

First the lens and the slide are fitted, to all channels at once. Then each channel whose specimen
is thin enough to show it gets a correction for what the optics cannot express.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.psf.optical.lens import stretch
from napari_sparse_deconv.psf.optical.model import OpticalModel
from napari_sparse_deconv.refinement.adam import Adam
from napari_sparse_deconv.refinement.evidence import CropEvidence
from napari_sparse_deconv.refinement.free_form import FreeForm
from napari_sparse_deconv.refinement.search import Search

_LENS_STEPS, _LENS_STEP = 48, 0.2  # of a usual value
# The medium and the spherical aberration stand in for each other, so the steps are lengthened along
# what the data hold loosely. A power of 0.5 would even that out fully, and amplify noise too.
_WHITENING, _STRETCHES = 0.4, (0.7, 2.5)
_LINEAR_STEPS = 8  # between two samplings of the optics
_OTHER_MEDIA_AT = 24  # the step by which the aberration is known well enough to compare its causes
_TRIAL_STEPS = 8  # in each medium, so that the other values can suit it
_FORM_STEPS, _FORM_STEP = 70, 0.1  # of the logarithm
_FORM_TEMPERING = 3.0  # less than the lens's, since each of its values bears on only a few voxels
_SPARSITY = 0.6  # for thin specimens, of which the evidence alone gives too faint a halo
# Squared voxels of the image, along z, y and x. No structure is taken to be thinner, or the PSF
# would take in its width, and then break it into beads. Binned pixels are that wide anyway.
_LEAST_VARIANCES = (0.1, 0.25, 0.25)
_LEAST_THINNESS = 0.5  # below it, a correction would take in the specimen's own softness
# Radians. Where the optics are right, a fit still finds up to the first, from the specimen's own
# shapes and glow. Such a correction only harms, so it is kept in full only from the second.
_BY_CHANCE, _REAL = 0.05, 0.08
_TAILS_IF_NONE_SHOW = 0.3  # of the doubt about a real lens's tails, which error bars allow for


@dataclass(frozen=True)
class FittingPsf(Status):
    """The PSF as it is so far."""

    psf: OpticalModel | None = None


class JointFit:
    """The searches of an image's channels, which share one point."""

    def __init__(self, searches: Sequence[Search]) -> None:
        own_keys = [search.unknowns.keys(channel) for channel, search in enumerate(searches)]
        keys = list(dict.fromkeys(key for own in own_keys for key in own))
        places = [np.array([keys.index(key) for key in own]) for own in own_keys]
        self._all = list(zip(searches, places, strict=True))
        self._point, self._low, self._high = np.zeros((3, len(keys)))
        self._hessian = np.eye(len(keys))
        for search, own in self._all:
            self._low[own], self._high[own] = search.unknowns.low, search.unknowns.high

    @property
    def _shown(self) -> list[tuple[Search, Array]]:
        return [(search, own) for search, own in self._all if search.shows_psf]

    def fit_lens(self) -> Generator[Status, None, None]:
        for search, own in self._all:
            self._hessian[np.ix_(own, own)] += yield from search.begin(Status("Fitting the PSF", 0))
        crops = [crop for search, _ in self._shown for crop in search.crops]
        first_states = [crop.state for crop in crops]
        adam = Adam(np.full(len(self._point), _LENS_STEP), _LENS_STEPS)
        if self._shown:
            yield from self._descend(adam, range(_OTHER_MEDIA_AT))
            yield from self._try_other_media(crops, first_states)
            yield from self._descend(adam, range(_OTHER_MEDIA_AT, _LENS_STEPS))

    def value(self) -> Generator[Status, None, float]:
        """Minus the log of the point's probability, up to a constant."""
        total = float(self._point @ self._point) / 2
        for search, own in self._shown:
            total += yield from search.value(self._point[own], Status("Comparing PSFs"))
        return total

    def psfs(self) -> Generator[Status, None, list[OpticalModel | None]]:
        """With nothing left open. None where no channel shows the PSF."""
        covariance, fits = np.linalg.inv(self._hessian), list[OpticalModel | None]()
        for search, own in self._all:
            hessian = np.linalg.inv(covariance[np.ix_(own, own)])
            psf = search.unknowns.settled(self._point[own], hessian, search.thickness)
            if search.shows_psf and search.unknowns.may_correct:
                psf = yield from _corrected(search, psf)
            fits.append(psf if np.any(self._point[own]) or search.shows_psf else None)
        return fits

    def _descend(self, adam: Adam, numbers: Sequence[int]) -> Generator[Status, None, None]:
        """A step for each of the `numbers` under which it is shown."""
        curvatures, axes = np.linalg.eigh(self._hessian)
        stretches = np.clip((curvatures / np.median(curvatures)) ** -_WHITENING, *_STRETCHES)
        basis = axes * stretches @ axes.T
        for done, number in enumerate(numbers):
            gradient = self._point.copy()
            for search, own in self._shown:
                if number and done % _LINEAR_STEPS == 0:
                    search.linearise(self._point[own])
                psf, share = search.unknowns.model(self._point[own]), number / _LENS_STEPS
                activity = FittingPsf(f"Fitting the PSF, step {number + 1}", share, psf)
                gradient[own] += yield from search.gradient(self._point[own], activity)
            step = basis @ adam.step(basis @ gradient)
            self._point = np.clip(self._point + step, self._low, self._high)

    def _try_other_media(
        self, crops: list[CropEvidence], start: list[tuple[Array, float]]
    ) -> Generator[Status, None, None]:
        """A narrower aperture passes for a lower index, so the steps alone may not get there.

        Each medium begins from the specimens at the `start`, which favour none.
        """
        (search, own), points = self._shown[0], [self._point]
        for other in search.unknowns.in_other_media(self._point[own], search.thickness):
            points.append(self._point.copy())
            points[-1][own] = other
        if len(points) == 1:
            return
        tried = []
        for point in points:
            self._point = point
            for crop, state in zip(crops, start, strict=True):
                crop.state = state
            adam = Adam(np.full(len(point), _LENS_STEP), _TRIAL_STEPS)
            yield from self._descend(adam, [_OTHER_MEDIA_AT] * _TRIAL_STEPS)
            tried.append(((yield from self.value()), self._point, [crop.state for crop in crops]))
        _, self._point, states = min(tried, key=lambda each: each[0])
        for crop, state in zip(crops, states, strict=True):
            crop.state = state


def _corrected(search: Search, psf: OpticalModel) -> Generator[Status, None, OpticalModel]:
    search.judge_thinness()
    # One factor cannot suit all depths, and would take in what is amiss with the medium.
    if search.thinness < _LEAST_THINNESS or stretch(psf) != 1:
        return psf
    for crop in search.crops:
        crop.sparsity = _SPARSITY * search.thinness
    form = FreeForm(search.sampler, psf, search.offsets)
    adam, amounts = Adam(_FORM_STEP / form.field.deviations, _FORM_STEPS), np.zeros(form.field.size)
    for number in range(_FORM_STEPS):
        activity = Status(f"Fitting the PSF's tails, step {number + 1}", number / _FORM_STEPS)
        kernels = form.kernels(amounts)
        slopes = yield from search.slopes(_softened(kernels, search.binning), activity)
        slopes = _softened(slopes.sum(axis=0), search.binning)
        amounts += adam.step(
            form.gradient(kernels, slopes) * search.thinness / _FORM_TEMPERING + amounts
        )
    share = float(np.interp(form.asymmetry(amounts), (_BY_CHANCE, _REAL), (0, 1)))
    if not share:
        return psf.replace(deviations=psf.deviations | {"tails": _TAILS_IF_NONE_SHOW})
    return psf.replace(correction=form.correction(amounts, share))


def _softened(kernels: Array, binning: int) -> Array:
    """As they blur the thinnest structure. This is its own adjoint."""
    for axis, variance in enumerate(_LEAST_VARIANCES[: 3 if binning == 1 else 0], 1):
        taps = (variance / 2, 1 - variance, variance / 2)
        kernels = ndimage.correlate1d(kernels, taps, axis, mode="constant")
    return kernels
