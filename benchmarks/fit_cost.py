"""What fitting the PSF costs, and following its change with depth.

python benchmarks/fit_cost.py [flawed-lens] [into-water]
"""

import functools
import sys
import warnings

import numpy as np

import microscope
import napari_sparse_deconv as nsd
from measure import seconds
from napari_sparse_deconv.estimators.method import to_end
from napari_sparse_deconv.pipeline.analysis.analyse import analyse_channel
from napari_sparse_deconv.pipeline.job import make_job
from stated_optics import as_image

SHAPE = (48, 256, 256)


def fit_seconds(image):
    def plan(refine):
        job = make_job(image, refine_psf=refine)
        return seconds(lambda: to_end(analyse_channel(job, 0, 4 * 10**9)), 1)

    return plan(True) - plan(False)


def iteration_seconds(image, psf, method):
    history = nsd.deconvolve(image, psf, method=method, iterations=5, refine_psf=False).history
    return np.median(np.diff([record.seconds for record in history]))


def main():
    fit_seconds(as_image(microscope.make("confocal-into-water", shape=(12, 48, 48))))  # compiles
    for name in sys.argv[1:] or ("flawed-lens", "into-water"):
        for kind in ("widefield", "confocal"):
            stack = microscope.make(f"{kind}-{name}", shape=SHAPE)
            image = as_image(stack)
            restoring = seconds(functools.partial(nsd.deconvolve, image, stack.psf), 1)
            fitting = fit_seconds(image)
            print(f"{kind}-{name}: fit {fitting:.1f} s, {fitting / restoring:.1f} restorations")
            if index := stack.microscope.sample_index:
                model = nsd.Widefield if kind == "widefield" else nsd.Confocal
                lens = model(na=1.4, immersion_index=1.518, wavelength_nm=520)
                deep = lens.replace(sample_index=index, depth_um=6, direction="into-specimen")
                for method in ("auto", "sgp", "richardson-lucy"):
                    varying = iteration_seconds(image, deep, method)
                    fixed = iteration_seconds(image, lens, method)
                    print(f"  an iteration of {method}, varying over fixed: {varying / fixed:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nsd.InputWarning)
    main()
