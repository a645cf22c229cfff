"""One channel's part in the fit: its crops, and the kernels that a point of the search gives."""

import math
from collections.abc import Generator, Sequence

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.estimators.method import Status
from napari_sparse_deconv.estimators.problem import Problem
from napari_sparse_deconv.image.blocks import block_means
from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.operators.threads import in_parallel
from napari_sparse_deconv.refinement.evidence import CropEvidence
from napari_sparse_deconv.refinement.sampler import PsfSampler
from napari_sparse_deconv.refinement.unknowns import Unknowns

# The evidence takes the specimen's prior and the PSF's form to be exactly right, and so overstates
# what the data know. It is weighed against the usual aberrations as if there were this much less.
_TEMPERING = 10.0
_ITERATIONS = 2  # on the specimen for each step of the PSF, which are many and short
_SETTLING = (3, 6)  # rounds and their iterations, for a specimen that is far from suiting its PSF
# How many times a blur of one PSF lowers a specimen's squares: up to the first for solid bodies
# and tissue, and from the second for spots, fibres and sheets.
_SOLID, _THIN = 1.2, 1.4
_BLOCK_SIDE, _ABOVE_NOISE = 4, 1.5  # means of such blocks must vary so much more than noise
_NUDGE = 0.05  # of a usual value, for derivatives


class Search:
    """The crops hold the same planes, whose middle is `offset` micrometres after the stack's.

    Their pixels are the image's, binned by `binning` along y and x.

    Attributes
    ----------
    shows_psf
        Whether the crops say anything of the PSF.
    thinness
        From 0 to 1. Only thin structures tell the PSF's width from the specimen's own softness.
    """

    def __init__(
        self, unknowns: Unknowns, crops: Sequence[Problem], offset: float, binning: int
    ) -> None:
        self.binning = binning
        shape, sides = crops[0].shape, crops[0].model.sides
        self.unknowns, self.sampler = unknowns, PsfSampler(unknowns.stated, shape, sides)
        planes = np.linspace(0, shape[0] - 1, 3 if shape[0] > 1 else 1)
        self.offsets = offset + (planes - planes.mean()) * sides[0]
        self.thickness = shape[0] * sides[0]
        self.crops = [CropEvidence(crop, self.sampler, planes) for crop in crops]
        self.shows_psf, self.thinness = any(map(_has_structure, crops)), 0.0

    def begin(self, activity: Status) -> Generator[Status, None, Array]:
        """At the stated optics. Returns the information that the crops hold on the unknowns."""
        start = np.zeros(len(self.unknowns.names))
        if not self.shows_psf:
            return np.diag(start)
        yield from self.value(start, activity)
        self.linearise(start)
        known = np.sum([crop.information(self._changes) for crop in self.crops], 0) / _TEMPERING
        self.shows_psf = np.linalg.eigvalsh(known)[-1] > 1
        return known

    def value(self, point: Array, activity: Status) -> Generator[Status, None, float]:
        """Minus the tempered log evidence, once the specimen has settled there."""
        kernels = self.sampler.kernels(self.unknowns.model(point), self.offsets)
        for crop in self.crops:
            for _ in range(_SETTLING[0]):
                yield from crop.evaluate(kernels, _SETTLING[1], activity)
        return sum(crop.value() for crop in self.crops) / _TEMPERING

    def linearise(self, point: Array) -> None:
        """Work out the kernels there, and their derivatives, which serve for some steps."""

        def sampled(task: tuple[Array, bool]) -> Array:
            offsets = self.offsets if task[1] else self.offsets[[middle]]
            return self.sampler.kernels(self.unknowns.model(task[0]), offsets, rough=True)

        middle, self._point = len(self.offsets) // 2, point.copy()
        self._kernels = self.sampler.kernels(self.unknowns.model(point), self.offsets)
        nudges = np.where(point + _NUDGE <= self.unknowns.high, _NUDGE, -_NUDGE)
        # What is asymmetric changes the PSF alike at all depths, so the middle one will do.
        tasks = [(point, True), *zip(point + np.diag(nudges), self.unknowns.is_round, strict=True)]
        here, *nudged = in_parallel(sampled, tasks)
        self._changes = np.empty((len(point), *here.shape), np.float32)
        for change, there, nudge in zip(self._changes, nudged, nudges, strict=True):
            change[...] = (there - (here if len(there) == len(here) else here[middle])) / nudge
        self.judge_thinness()

    def judge_thinness(self) -> None:
        sigmas = np.divide(self.sampler.half_widths, self.sampler.sides) / math.sqrt(math.log(4))
        specimens = [crop.specimen.astype(float) for crop in self.crops]
        blurred = sum(np.vdot(each, ndimage.gaussian_filter(each, sigmas)) for each in specimens)
        ratio = sum(np.vdot(each, each) for each in specimens) / (blurred or 1)
        self.thinness = float(np.interp(ratio, (_SOLID, _THIN), (0, 1)))

    def slopes(self, kernels: Array, activity: Status) -> Generator[Status, None, Array]:
        """The evidence's derivative by each voxel, through the phase and through the modulus."""
        for crop in self.crops:
            yield from crop.evaluate(kernels, _ITERATIONS, activity)
        slopes = np.sum([crop.slopes for crop in self.crops], axis=0)
        return slopes - np.sum(slopes * kernels, (-3, -2, -1), keepdims=True)  # sums are held

    def gradient(self, point: Array, activity: Status) -> Generator[Status, None, Array]:
        """Of the tempered evidence, by the unknowns.

        An aberration shows in the phase of the transfer function, which no specimen imitates. It
        also lowers the modulus, but so does a soft specimen, so that counts only for thin ones.
        Nor does it count for an asymmetry, since fibres that run one way have that too.
        """
        kernels = self._kernels + np.tensordot(np.float32(point - self._point), self._changes, 1)
        slopes = yield from self.slopes(kernels, activity)
        by_phase, by_modulus = (np.tensordot(self._changes, each, 4) for each in slopes)
        trust = np.where(self.unknowns.is_aberration, self.thinness * self.unknowns.is_round, 1)
        return (by_phase + trust * by_modulus) / _TEMPERING


def _has_structure(crop: Problem) -> bool:
    block = tuple(min(size, _BLOCK_SIDE) for size in crop.shape)
    means = block_means(crop.photons, block)
    means = means[np.isfinite(means)]
    return means.size < 2 or bool(means.var() * math.prod(block) > _ABOVE_NOISE * means.mean())
