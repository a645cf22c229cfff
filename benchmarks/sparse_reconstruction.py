"""Ting, Raich and Hero's Tables I and II and Figure 4, and the cost of a volume of their size.

python benchmarks/sparse_reconstruction.py [tables] [snr] [speed] [--draws 30] [--only NAME ...]

With no part named, all three run. The figure goes to benchmarks/out/.
"""

import argparse
import time
import warnings

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

import napari_sparse_deconv as nsd
import scenes
from measure import OUT, round_trip_seconds

CRITERIA = ("L0 error", "L1 error", "L2 error", "Detection errors", "Non-zeros")
ROWS = {
    "oracle": None,
    "landweber": nsd.Landweber(),
    "sbl": nsd.Sbl(),
    "stomp-cfar": nsd.Stomp(control="false-alarm"),
    "stomp-cfdr": nsd.Stomp(control="false-discovery"),
    "map1": nsd.Map1(),
    "map2": nsd.Map2(),
    "lasso-sure": nsd.LassoSure(),
    "h-sure": nsd.HSure(),
    "subset": nsd.Subset(),
}
# The paper's means, in the order of ROWS and CRITERIA. It has no row for `subset`.
PAPER = {
    ("binary", 1.76): [
        (12, 0.880, 0.309, 0, 12),
        (1024, 579, 22.6, 1000, 1024),
        (1024, 13.8, 2.35, 58.7, 1024),
        (335, 1.46e4, 1.50e3, 322, 335),
        (454, 7.95e4, 7.17e3, 442, 454),
        (12, 12, 3.46, 12, 0),
        (15.5, 2.72, 0.912, 3.68, 15.3),
        (60, 7.83, 1.51, 44.2, 60.6),
        (39.3, 7.25, 1.51, 27.0, 39.3),
    ],
    ("binary", 20): [
        (12, 0.112, 0.0394, 0, 12),
        (1024, 86.1, 3.67, 929, 1024),
        (1024, 1.19, 0.184, 32.2, 1024),
        (377, 4.33e3, 457, 361, 377),
        (459, 1.36e4, 1.19e3, 446, 459),
        (43.9, 1.07, 0.209, 22.9, 43.9),
        (230, 3.82, 0.380, 114, 230),
        (61.2, 0.923, 0.176, 15.7, 61.8),
        (22.0, 0.584, 0.152, 7.5, 22.0),
    ],
    ("LAZE", 1.76): [
        (27, 5.71, 1.55, 0.56, 27),
        (1024, 807, 31.6, 977, 1024),
        (1024, 28.1, 3.99, 72.6, 1024),
        (264, 4.37e3, 558, 244, 257),
        (409, 1.62e4, 1.65e3, 386, 405),
        (27, 21.2, 5.21, 27, 0),
        (30.9, 17.5, 3.98, 25.1, 9.77),
        (92.6, 20.3, 3.15, 69.3, 81.9),
        (67.2, 19.1, 3.14, 51.1, 54.7),
    ],
    ("LAZE", 20): [
        (27, 0.686, 0.190, 0.6, 27),
        (1024, 122, 5.34, 856, 1024),
        (1024, 4.32, 0.814, 33.7, 1024),
        (336, 1.00e4, 110, 305, 330),
        (438, 2.67e4, 250, 408, 435),
        (69.7, 6.53, 1.34, 31.9, 63.8),
        (216, 10.8, 1.44, 86.6, 212),
        (119, 6.63, 1.32, 31.1, 116),
        (84.4, 6.73, 1.35, 33.0, 78.7),
    ],
}
SNRS = (1.76, 5, 10, 15, 20)
AGAINST_SNR = ("oracle", "landweber", "map1", "map2", "lasso-sure", "h-sure", "subset")


def observed(truth, psf, snr_db, rng):
    """As `scenes.spikes`: (image, psf, truth, noise deviation)."""
    blurred = signal.fftconvolve(truth, psf, mode="same")
    sigma = float(np.sqrt(np.mean(blurred**2) / 10 ** (snr_db / 10)))
    return blurred + rng.normal(0, sigma, truth.shape), psf, truth, sigma


def laze(snr_db, seed):
    """27 Laplacian values of either sign, scaled to the norm of the paper's image."""
    rng, truth = np.random.default_rng(seed), np.zeros((32, 32))
    truth.flat[rng.choice(truth.size, 27, replace=False)] = rng.laplace(size=27)
    return observed(5.21 * truth / np.linalg.norm(truth), scenes.spikes(0)[1], snr_db, rng)


def volume(shape, spikes, psf):
    rng, truth = np.random.default_rng(0), np.zeros(shape)
    truth.flat[rng.choice(truth.size, spikes, replace=False)] = 1
    return observed(truth, psf, 4.77, rng)


def criteria(estimate, truth):
    """The paper's section IV-A."""
    error, visible = estimate - truth, np.abs(estimate) >= 0.01 * np.abs(truth).max()
    norms = [np.count_nonzero(error), np.abs(error).sum(), np.linalg.norm(error)]
    return [*norms, np.count_nonzero(visible != (truth != 0)), np.count_nonzero(estimate)]


def oracle(image, psf, truth):
    """Least squares on the true support."""
    support, estimate = np.flatnonzero(truth), np.zeros(truth.shape)
    impulses = (signal.unit_impulse(truth.size, at).reshape(truth.shape) for at in support)
    columns = [signal.fftconvolve(impulse, psf, mode="same").ravel() for impulse in impulses]
    estimate.flat[support] = np.linalg.lstsq(np.transpose(columns), image.ravel())[0]
    return estimate


def measure(row, scene, snr_db, draws, *, as_paper):
    """Means and standard errors of the criteria. Each draw has its own layout and noise."""
    found = []
    for seed in range(draws):
        image, psf, truth, sigma = scene(snr_db, seed)
        if row == "oracle":
            estimate = oracle(image, psf, truth)
        elif as_paper:
            method = ROWS[row].replace(signed=True, fit_background=False)
            known = {"background": 0, "noise_sigma": sigma}
            estimate = nsd.deconvolve(image, psf, method=method, **known).image
        else:
            estimate = nsd.deconvolve(image, psf, method=ROWS[row]).image
        found.append(criteria(estimate, truth))
    return np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / np.sqrt(draws)


def digits(value, count=3):
    return np.format_float_positional(value, count, fractional=False, trim="-")


def cell(mean, error):
    return f"{round(mean, 2):g}" if error < 1e-9 else f"{digits(mean)} ± {digits(error, 1)}"


def print_row(*cells, is_header=False):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
    if is_header:
        print("|---" * len(cells) + "|")


def tables(rows, draws):
    for (name, snr_db), published in PAPER.items():
        print(f"\n{name} image, {snr_db} dB: mean ± standard error (the paper's mean)\n")
        print_row("Method", *CRITERIA, is_header=True)
        scene = laze if name == "LAZE" else scenes.spikes
        paper = dict(zip(ROWS, published, strict=False))
        for row in rows:
            cells = list(map(cell, *measure(row, scene, snr_db, draws, as_paper=True)))
            if row in paper:
                cells = [
                    f"{ours} ({theirs:g})" for ours, theirs in zip(cells, paper[row], strict=True)
                ]
            print_row(row, *cells)


def against_snr(rows, draws):
    print("\nL2 error on the binary image, with default settings and nothing given\n")
    print_row("Method", *(f"{snr_db} dB" for snr_db in SNRS), is_header=True)
    figure = Figure((15, 3), layout="constrained")
    panels = figure.subplots(1, len(CRITERIA))
    for row in (row for row in rows if row in AGAINST_SNR):
        found = np.array([measure(row, scenes.spikes, snr, draws, as_paper=False) for snr in SNRS])
        print_row(row, *(cell(*at_snr[:, 2]) for at_snr in found))
        for panel, title, (means, errors) in zip(panels, CRITERIA, found.T, strict=True):
            panel.errorbar(SNRS, means, errors, label=row)
            panel.set(xlabel="SNR (dB)", title=title)
            panel.set_yscale("symlog", linthresh=0.01 if title in CRITERIA[1:3] else 1)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right")
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / "sparse_against_snr.png")


def speed(rows, _):
    line = scenes.spikes(0)[1].sum(axis=0)
    gaussian = np.einsum("z,y,x->zyx", line, line, line)
    widefield = scenes.diffraction_psf((31, 63, 63), (0.2, 0.08, 0.08), spherical=0.4)
    nsd.deconvolve(*scenes.spikes(20)[:2], method="subset")  # loads the compiled kernels
    print("\nSpikes at 4.77 dB. Found and false are voxels; time is in FFT round trips.\n")
    print_row("Volume", "PSF", "Method", "Found", "False", "Seconds", "Time", is_header=True)
    for shape, spikes, name, psf in [
        ((32, 128, 128), 150, "Gaussian", gaussian),
        ((32, 128, 128), 150, "widefield", widefield),
        ((80, 256, 256), 1500, "Gaussian", gaussian),
    ]:
        image, _, truth, _ = volume(shape, spikes, psf)
        unit = round_trip_seconds(shape)
        for row in (row for row in rows if row in ("subset", "lasso-sure", "h-sure", "map2")):
            started = time.perf_counter()
            estimate = nsd.deconvolve(image, psf, method=row).image
            took = time.perf_counter() - started
            found = np.count_nonzero(estimate * truth)
            counts = f"{found} of {spikes}", np.count_nonzero(estimate) - found
            print_row(
                "×".join(map(str, shape)), name, row, *counts, f"{took:.1f}", round(took / unit)
            )


def main():
    parts = {"tables": tables, "snr": against_snr, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--draws", type=int, default=30)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()!r}")
    warnings.simplefilter("ignore", nsd.InputWarning)  # MAP1 says each time that it found nothing
    for name in arguments.parts or parts:
        parts[name](arguments.only, arguments.draws)


if __name__ == "__main__":
    main()
