import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.image.hot_pixels import HotPixelSearch, find_hot_pixels, least_spill


def kernel_of(sigma):
    return nsd.Gaussian(sigma_xy_um=sigma).sample((15, 15), (1, 1))[np.newaxis]


def spots(shape, sigma, peak, density, rng):
    """Point sources between the voxels' centres, blurred on a finer grid."""
    fine = rng.random((shape[0], 3 * shape[1], 3 * shape[2])) < density / 9
    fine = ndimage.gaussian_filter(1.0 * fine, (1, 3 * sigma, 3 * sigma))
    light = fine.reshape(shape[0], shape[1], 3, shape[2], 3).mean(axis=(2, 4))
    return rng.poisson(peak * light / light.max() + 3).astype("f4")


@pytest.mark.parametrize("sigma", [0.15, 0.4, 0.55, 0.7, 1.0, 2.0])
@pytest.mark.parametrize("density", [0.001, 0.03])
@pytest.mark.parametrize("peak", [20, 500, 50_000])
def test_no_point_source_is_taken_for_a_defect(sigma, density, peak):
    photons = spots((6, 64, 64), sigma, peak, density, np.random.default_rng(0))
    assert not find_hot_pixels(photons, least_spill(kernel_of(sigma)))


def test_nor_is_one_under_a_psf_far_too_wide_or_a_fine_grating():
    photons = spots((6, 64, 64), 0.7, 5000, 0.003, np.random.default_rng(0))
    assert not find_hot_pixels(photons, least_spill(kernel_of(3)))
    lines = np.zeros((1, 400, 400))
    lines[0, 190:200, 190:210:3] = 1e4
    lines = ndimage.gaussian_filter(lines, (0, 0.6, 0.6)).astype("f4")
    assert not find_hot_pixels(lines + 3, least_spill(kernel_of(0.6)))


@pytest.mark.parametrize(("planes", "rows"), [(24, 64), (5, 64), (1, 7), (3, 2)])
def test_pixels_and_tracks_are_found_however_the_volume_is_read(planes, rows):
    photons = spots((24, 64, 64), 1.3, 200, 0.0005, np.random.default_rng(0)) + 20
    photons[:, [0, 7, 7, 41], [9, 30, 31, 63]] += 2000
    photons[:, 20, 20] += 20  # four deviations
    track = [(3, 50 + step, 10 + step // 2) for step in range(6)]
    photons[tuple(np.transpose(track))] += 3000
    search = HotPixelSearch(photons.shape, least_spill(kernel_of(1.3)))
    for z in range(0, 24, planes):
        for y in range(0, 64, rows):
            search.add(photons[z : z + planes, y : y + rows], (z, y, 0))
    hot = search.result()
    assert hot.pixels.tolist() == [[0, 9], [7, 30], [7, 31], [20, 20], [41, 63]]
    assert sorted(map(tuple, hot.voxels.tolist())) == track


def test_they_spoil_neither_the_camera_nor_the_result():
    rng, psf = np.random.default_rng(0), nsd.Gaussian(sigma_xy_um=1.2, sigma_z_um=0.8)
    clean = 2 * spots((12, 64, 64), 1.6, 300, 0.002, rng) + 100
    spoilt = clean.copy()
    spoilt[(slice(None), *rng.integers(0, 64, (2, 6)))] += 4000
    spoilt[5, 20, 33] = 30_000
    with capture_warnings() as doubts:
        before, after = (
            nsd.deconvolve(each, psf, spacing=(1, 1, 1), iterations=25) for each in (clean, spoilt)
        )
    (doubt,) = (doubt for doubt in doubts if doubt.kind == "hot-pixels")
    assert "7 found" in doubt
    assert after.recipe.channels[0].gain == pytest.approx(2, rel=0.15)
    assert np.linalg.norm(after.image - before.image) < 0.03 * np.linalg.norm(before.image)
