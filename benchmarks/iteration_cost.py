"""The time and memory of an SGP iteration, against bare FFTs on the same grid.

python benchmarks/iteration_cost.py
"""

import math

import numpy as np

import napari_sparse_deconv as nsd
import scenes
from measure import PeakMemory, in_fresh_process, round_trip_seconds
from napari_sparse_deconv.operators.blur import extended_grid, trimmed

SPACING = (0.2, 0.08, 0.08)
PSFS = {
    "small": lambda: nsd.Gaussian(sigma_xy_um=0.12, sigma_z_um=0.3).sample((15, 15, 15), SPACING),
    "widefield": lambda: scenes.diffraction_psf((63, 127, 127), SPACING, spherical=0.4),
}


def cost(psf_name, shape):
    """Seconds for each iteration, peak bytes, and the working grid."""
    psf, rng = PSFS[psf_name](), np.random.default_rng(0)
    waves = np.sin(np.indices(shape[1:]) / 9).prod(axis=0)
    image = np.stack([rng.poisson(220 + 200 * waves).astype(np.uint16) for _ in range(shape[0])])
    nsd.deconvolve(image[:4, :32, :32], psf, method="sgp", iterations=2)
    with PeakMemory() as peak:
        history = nsd.deconvolve(image, psf, method="sgp", iterations=12).history
    each = np.diff([record.seconds for record in history]).mean()
    return each, peak.bytes, extended_grid(trimmed(psf), shape)


def main():
    for name in PSFS:
        each, peak, grid = in_fresh_process(cost, name, (64, 512, 512))
        print(
            f"{name} PSF, 64x512x512, grid {grid}: {each:.2f} s for each iteration, "
            f"{each / (2 * round_trip_seconds(grid)):.2f} times two round trips, "
            f"{peak / (4 * math.prod(grid)):.1f} copies of the grid"
        )
        small, large = (in_fresh_process(cost, name, s) for s in [(32, 256, 256), (80, 512, 512)])
        print(
            f"  ten times the voxels of 32x256x256: time x{large[0] / small[0]:.1f}, "
            f"memory x{large[1] / small[1]:.1f}"
        )


if __name__ == "__main__":
    main()
