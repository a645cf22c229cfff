"""Rough pictures of a region, to look at until the solver has one. None is ever a result."""

import time
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from scipy import ndimage

from napari_sparse_deconv.estimators.method import Iterate, Status
from napari_sparse_deconv.estimators.problem import FarLight, Problem
from napari_sparse_deconv.estimators.root.lbfgs import Lbfgs
from napari_sparse_deconv.image.camera import Camera, estimate_camera
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.image.image import Array, Image, Index
from napari_sparse_deconv.live.regions import keeping_axes, with_context
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.fourier import Fourier, fast_grid, frequencies, wrapped
from napari_sparse_deconv.operators.resampling import binned, interpolated
from napari_sparse_deconv.psf.kernel import kernel_for
from napari_sparse_deconv.psf.model import PsfModel

CONTEXT = {"Z": 3, "Y": 8, "X": 8}  # voxels around a region that are worked on, but not shown
_CORE = (4, 10, 10)  # voxels from the PSF's centre. Light that goes farther is nearly smooth
_HAZE_BLOCK = (1, 2, 2)
_KERNEL_REACH = (13, 25, 25)  # voxels: a larger kernel takes longer to sample than to apply
_MARGIN = (6, 12, 12)  # voxels that keep the filter from wrapping around
_FLAT_TOP = 1.1  # of the window on the kernel, so that it leaves the core alone
_BACKGROUND = 0.02  # the quantile of the counts that is taken for it
_FALL = 2.5  # a usual specimen's power falls with this power of the frequency
_MOST_GAIN = 6  # over the gain at the strongest frequencies, since the PSF is not yet known well
_USUAL_STRENGTH = 0.03
_ITERATIONS = 4  # for each improvement
_SAMPLE = 20_000  # frequencies, which are enough for a median


@dataclass(frozen=True)
class FirstLook(Status):
    """`patch` is `region` in counts, with all of the image's axes."""

    region: Index = ()
    patch: Any = None


class Draft:
    """One region, first through a Wiener filter and then by a few iterations at a time.

    `seconds` is what the last picture took to make.
    """

    def __init__(self, image: Image, region: Index) -> None:
        self._image, self._region = image, region
        wider, self._inner = with_context(image, region, CONTEXT)
        self._counts = np.nan_to_num(image.volume(wider).astype(np.float32), posinf=0, neginf=0)
        self._volume: Array | None = None
        self._camera: Camera | None = None
        self.seconds = 0.0

    def next_look(self, psf: PsfModel, kernel: Array | None = None) -> FirstLook:
        """The `kernel` spares sampling the PSF."""
        started, image = time.perf_counter(), self._image
        with capture_warnings():  # the run speaks of them
            if kernel is None:
                shape = np.minimum(image.volume_shape, _KERNEL_REACH)
                kernel = kernel_for(psf, Image(np.zeros(shape), "ZYX", image.spacing))
            sides = tuple(image.spacing.get(axis, 1.0) for axis in "ZYX")
            model = ForwardModel(kernel, sides).within(_KERNEL_REACH)
            self._volume = self._improved(model)
        self.seconds = time.perf_counter() - started
        patch = keeping_axes(image.from_volume(self._volume)[self._inner], self._region)
        return FirstLook("First look", None, self._region, patch)

    def _improved(self, model: ForwardModel) -> Array:
        if self._volume is None:
            return wiener(self._counts, model)
        camera = self._camera = self._camera or estimate_camera(self._counts)
        problem = Problem(camera.photons(self._counts), model, camera.background_photons)
        steps = Lbfgs(strength=_USUAL_STRENGTH).steps(locally(problem, self._volume / camera.gain))
        *_, last = islice((step for step in steps if isinstance(step, Iterate)), _ITERATIONS)
        return last.estimate * np.float32(camera.gain)


def wiener(counts: Array, model: ForwardModel) -> Array:
    """The specimen without its background, for the noise and the power that the counts show."""
    margins = [
        (min(margin, size - 1),) * 2 for margin, size in zip(_MARGIN, counts.shape, strict=True)
    ]
    light = np.pad(
        counts - np.quantile(counts[:, ::4, ::4], _BACKGROUND).astype(np.float32),
        margins,
        "symmetric",
    )
    grid = fast_grid(light.shape)
    light = np.pad(light, [(0, a - b) for a, b in zip(grid, light.shape, strict=True)], "edge")
    fourier = Fourier(grid)
    # A kernel that ends abruptly would fill the picture with broad ripples.
    z, y, x = np.ix_(
        *(np.hanning(size + 2)[1:-1].astype(np.float32) for size in model.kernel.shape)
    )
    kernel = model.kernel * np.minimum(_FLAT_TOP * z * y * x, 1)
    spectrum, transfer = fourier.forward(light), fourier.forward(wrapped(kernel, grid))
    kz, ky, kx = (k / np.float32(d) for k, d in zip(frequencies(grid), model.sides, strict=True))
    rarity = (kz * kz + ky * ky + kx * kx).astype(np.float32) ** np.float32(_FALL / 2)
    passed = transfer.real**2 + transfer.imag**2
    thin = slice(1, None, passed.size // _SAMPLE | 1)
    power, some, rare = (
        np.abs(spectrum.ravel()[thin]) ** 2,
        passed.ravel()[thin],
        rarity.ravel()[thin],
    )
    if not some.size:
        return np.zeros_like(counts)
    noise = np.median(power[some <= np.median(some)]) / np.log(2)
    strongest = np.quantile(some, 0.99)
    signal = np.sum(((power - noise) * rare)[some >= strongest]) / some[some >= strongest].sum()
    rarity *= np.float32(noise / signal if signal > 0 else 1)
    rarity += passed + np.float32(strongest / _MOST_GAIN**2 + 1e-30)
    spectrum *= transfer.conj() / rarity
    # The kernel lies in the grid's corner, so the specimen comes out shifted by its reach.
    specimen = np.roll(
        fourier.inverse(spectrum, light), np.array(model.kernel.shape) // 2, (0, 1, 2)
    )
    own = tuple(slice(at, at + size) for (at, _), size in zip(margins, counts.shape, strict=True))
    return specimen[own].clip(0)


def locally(problem: Problem, start: Array) -> Problem:
    """Begun at `start`, with the haze held as it is, so that only the PSF's core is left to apply.

    An iteration then costs little for any method, and near `start` it moves much as it should.
    """
    core = replace(problem, model=problem.model.within(_CORE), far_light=None)
    extended = core.started_from(start).first_estimate()
    haze = problem.photons - core.expected(extended)
    # The default solver must begin with the same light beyond the edges as the others.
    before = tuple((a - b) // 2 for a, b in zip(extended.shape, start.shape, strict=True))
    around = np.roll(extended, before, (0, 1, 2)) / np.float32(problem.level)
    haze = ndimage.gaussian_filter(np.nan_to_num(binned(haze, _HAZE_BLOCK)), (0, 1, 1))
    mean = max(float(haze.mean()), 0.0)  # it stays, so that the photons keep about their noise
    photons = problem.photons - interpolated(haze - np.float32(mean), _HAZE_BLOCK, problem.shape)
    return replace(
        core,
        photons=np.maximum(photons, 0),
        background=problem.background + mean,
        start=start,
        far_light=FarLight((1, 1, 1), np.zeros_like(start), around, before),
        shared_level=problem.level,
    )
