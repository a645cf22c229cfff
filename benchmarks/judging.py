"""Whether the aids to judging a result tell the truth: certain structures, and the resolution.

python benchmarks/judging.py [certain] [resolution]
"""

import sys
import warnings

import numpy as np
from scipy import ndimage, signal

import napari_sparse_deconv as nsd
from napari_sparse_deconv.estimators.method import to_end
from napari_sparse_deconv.uncertainty.structures import certain_structures

LENS = {"na": 1.4, "immersion_index": 1.518, "wavelength_nm": 520}
SPACING = (0.25, 0.08, 0.08)


def photograph(light, psf, background, rng):
    kernel = psf.sample([2 * min(side, 40) - 1 for side in light.shape], SPACING)
    return rng.poisson(signal.fftconvolve(light, kernel, "same").clip(0) + background)


def spots(psf, background, height, rng, shape=(12, 96, 96)):
    """Points whose peaks stand `height` deviations of the background's noise above it."""
    peak, truth = (
        psf.sample([2 * min(side, 40) - 1 for side in shape], SPACING).max(),
        np.zeros(shape),
    )
    for y in range(8, shape[1] - 7, 16):
        for x in range(8, shape[2] - 7, 16):
            at = rng.integers(2, shape[0] - 2), *(rng.integers(-3, 4, 2) + np.array([y, x]))
            truth[at] = height * background**0.5 / peak
    return truth


def marked(truth, certain):
    """The share of the spots that is marked, and the false shares of the voxels and objects."""
    near = ndimage.maximum_filter(truth > 0, (5, 5, 5))
    labels, count = ndimage.label(certain, np.ones((3, 3, 3)))
    false_objects = count - np.count_nonzero(np.unique(labels[near]))
    return (
        certain[truth > 0].mean(),
        np.count_nonzero(certain & ~near) / max(np.count_nonzero(certain), 1),
        false_objects / max(count, 1),
    )


def certain():
    for psf in (nsd.Confocal(**LENS), nsd.Widefield(**LENS)):
        for background, height in ((2, 10), (100, 10), (100, 300)):
            rng = np.random.default_rng(1)
            truth = spots(psf, background, height, rng)
            counts, model = photograph(truth, psf, background, rng), nsd.AutoPosterior(samples=2)
            posterior = nsd.sample_posterior(counts, psf, model, spacing=SPACING, refine_psf=False)
            found, voxels, objects = marked(truth, to_end(certain_structures(posterior, 0.95)) > 0)
            print(
                f"{psf.title}, {np.count_nonzero(truth)} spots {height} deviations high on "
                f"{background} photons: {found:.0%} marked; false are {voxels:.1%} of the voxels "
                f"and {objects:.1%} of the objects",
                flush=True,
            )


def resolution():
    """Thin random strands, at several doses of light."""
    rng = np.random.default_rng(0)
    a, b = (ndimage.gaussian_filter(rng.normal(size=(20, 80, 80)), (3, 8, 8)) for _ in range(2))
    strands = np.exp(-((a / a.std()) ** 2 + (b / b.std()) ** 2) / 0.03)
    strands[:3] = strands[-3:] = 0
    for psf in (nsd.Confocal(**LENS), nsd.Widefield(**LENS)):
        for dose in (30, 300, 3000, 30_000):
            counts = photograph(dose * strands, psf, dose / 100, rng)
            result = nsd.deconvolve(counts, psf, spacing=SPACING, refine_psf=False)
            restored = (
                result.image * np.vdot(result.image, strands) / np.vdot(result.image, result.image)
            )
            error = np.linalg.norm(restored - strands) / np.linalg.norm(strands)
            stated = result.recipe.channels[0].resolution_um
            print(
                f"{psf.title}, dose {dose}: error {error:.2f}, resolution {stated} µm", flush=True
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", nsd.InputWarning)
    for name in sys.argv[1:] or ("certain", "resolution"):
        {"certain": certain, "resolution": resolution}[name]()
