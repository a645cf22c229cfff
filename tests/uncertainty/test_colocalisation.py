"""Colocalisation against known pairs, and the distances between two channels' sources."""

import csv

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
from bead_fields import CORNERS, SIGMAS, SPACING, counts, light
from napari_sparse_deconv.psf.shift import Shift

pytestmark = pytest.mark.filterwarnings("ignore::napari_sparse_deconv.InputWarning")

PSF = nsd.Gaussian(sigma_xy_um=0.13)


@pytest.fixture(scope="module")
def pair():
    """The same puncta in the left half, and independent ones in the right."""
    rng = np.random.default_rng(0)
    points = 9000.0 * (rng.random((2, 64, 128)) < 0.008)
    points[1, :, :64] = points[0, :, :64] / 2
    truth = ndimage.gaussian_filter(points, (0, 1, 1))
    data = counts(ndimage.gaussian_filter(truth / 2, (0, 1.3, 1.3)))
    image = nsd.Image(data, "CYX", SPACING[1:], channel_names=("=GFP", "RFP"))
    return image, truth, 1 + (np.indices((64, 128))[1] >= 64)


def test_intervals_hold_the_truth_and_only_shared_puncta_are_called(pair):
    image, truth, labels = pair
    posterior = nsd.sample_posterior(image, PSF, nsd.AutoPosterior(samples=8))
    rows = posterior.colocalisation(0, 1, labels, thresholds=(200, 100))
    assert [row.is_colocalised for row in rows] == [True, False]
    for row in rows:
        first, second = truth[:, labels == row.region]
        for found, true in [
            (row.pearson, min(np.corrcoef(first, second)[0, 1], 0.999)),
            (row.manders_first, first[second > 100].sum() / first.sum()),
            (row.manders_second, second[first > 200].sum() / second.sum()),
            (row.ratio, first.sum() / second.sum()),
        ]:
            assert found.low <= true <= found.high
        assert row.pearson.high - row.pearson.low < 0.2 and abs(row.pearson.chance) < 0.05
    with pytest.raises(nsd.InputError, match="two different channels"):
        posterior.colocalisation(1, 1)


def test_the_command_writes_a_row_for_each_region(pair, cli, tmp_path):
    image, _, labels = pair
    nsd.write_image(tmp_path / "a.ome.tif", image)
    nsd.write_image(tmp_path / "cells.tif", nsd.Image(labels.astype("u1")))
    nsd.write_psf(tmp_path / "psf.json", PSF)
    options = "--labels", tmp_path / "cells.tif", "--psf", tmp_path / "psf.json", "--samples", 4
    cli("colocalise", tmp_path / "a.ome.tif", "-o", tmp_path / "c.csv", *options)
    with (tmp_path / "c.csv").open(encoding="utf-8") as file:
        rows = [(r["first_channel"], r["colocalised"], r["level"]) for r in csv.DictReader(file)]
    assert rows == [("'=GFP", "True", "0.95"), ("'=GFP", "False", "0.95")]


def test_distances_between_channels_are_free_of_the_chromatic_shift():
    shift, apart = np.array([0.2, -0.1, 0.25]), np.array([0, 0.06, 0.08])
    moved = CORNERS + (shift + apart) / SPACING
    data = np.stack([counts(light(CORNERS)), counts(light(moved), 1)])
    psf = nsd.Gaussian(sigma_xy_um=SIGMAS[1], sigma_z_um=SIGMAS[0])
    psfs = [psf, psf.replace(chromatic_shift=Shift(offset_um=tuple(shift)))]
    sources = nsd.localize(nsd.Image(data, "CZYX", SPACING, channel_names=("a", "b")), psfs)
    distances, errors = sources.distances_to(1)
    own = sources.channels == 0
    assert (np.abs(distances[own] - 0.1) < 3.5 * errors[own]).all() and errors[own].max() < 0.003
    assert np.isnan(distances[~own]).all()
    np.testing.assert_array_equal(sources.columns()["distance_to_b_um"], distances)
