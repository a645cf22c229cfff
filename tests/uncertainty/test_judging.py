"""What is called certain or different, against a known specimen."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.cli.console import to_end
from napari_sparse_deconv.uncertainty import judging, structures

SPOTS = {(12, 12): 6000, (12, 36): 6000, (36, 12): 3000}


@pytest.fixture(scope="module")
def posterior():
    """Three spots on an even glow."""
    truth = np.full((48, 96), 40.0)
    for place, photons in SPOTS.items():
        truth[place] += photons
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth, 1.5) + 10)
    camera = {"background": 10.0, "gain": 1.0, "noise_sigma": 10**0.5}
    return nsd.sample_posterior(
        counts, nsd.Gaussian(sigma_xy_um=0.15), spacing=(0.1, 0.1), **camera
    )


def test_spots_are_certain_and_an_even_glow_is_not(posterior, monkeypatch):
    certain = to_end(structures.certain_structures(posterior, 0.95))
    assert all(certain[place] > 0 for place in SPOTS)
    assert np.count_nonzero(certain[:, 52:]) <= 0.025 * np.count_nonzero(certain)
    assert not certain[:4].any() and not certain[:, -4:].any()
    monkeypatch.setattr(structures, "_STRIP_VOXELS", 500)
    np.testing.assert_array_equal(to_end(structures.certain_structures(posterior, 0.95)), certain)


def test_spots_that_were_moved_into_line_are_still_certain(posterior):
    (entry,) = posterior.recipe.channels
    recipe = posterior.recipe.replace(channels=[entry.replace(drift_um=[(0, 0.5, -0.6)])])
    moved = replace(posterior, mean=np.roll(posterior.mean, (-5, 6), (0, 1)), recipe=recipe)
    certain = to_end(structures.certain_structures(moved, 0.95))
    assert certain[7, 42] and certain[31, 18] and ndimage.label(certain)[1] <= 3


def test_a_ratio_holds_the_true_one(posterior):
    labels = np.zeros((48, 96), int)
    for name, (y, x) in enumerate(SPOTS, 1):
        labels[y - 4 : y + 5, x - 4 : x + 5] = name
    first, twin, faint = judging.drawn_totals(posterior, labels)
    assert not judging.ratio_of(posterior, first, twin, 0.99).differs
    ratio = judging.ratio_of(posterior, first, faint, 0.99)
    assert ratio.differs and 1 < ratio.low < (6000 + 81 * 40) / (3000 + 81 * 40) < ratio.high
    np.testing.assert_allclose(judging.centres_of(labels, posterior._source)[2], (12, 36))


def test_a_ratios_interval_holds_as_often_as_it_says(posterior):
    rng, count = np.random.default_rng(0), len(posterior.samples)
    posterior, held = replace(posterior, _freedom=count), []
    for _ in range(2000):
        errors = rng.multivariate_normal((0, 0), [(100, 40), (40, 64)], count + 1)
        totals = (120, 60) + errors[0] + np.vstack([(0, 0), errors[1:]])
        ratio = judging.ratio_of(posterior, *totals.T, 0.9)
        held.append(ratio.low < 2 < ratio.high)
    assert np.mean(held) == pytest.approx(0.9, abs=0.025)
