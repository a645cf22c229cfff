from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage
from threadpoolctl import threadpool_info, threadpool_limits

from dense import blur_matrix
from napari_sparse_deconv.objectives.arithmetic import dot
from napari_sparse_deconv.operators.blur import Blur
from napari_sparse_deconv.operators.differences import (
    add_slopes_adjoint,
    axis_weights,
    laplacian_spectrum,
    periodic_laplacian,
    slopes,
)
from napari_sparse_deconv.operators.forward_model import ForwardModel
from napari_sparse_deconv.operators.fourier import Fourier
from napari_sparse_deconv.operators.resampling import binned, binned_kernel, interpolated
from napari_sparse_deconv.operators.threads import with_one_blas_thread

shapes = st.tuples(st.integers(1, 4), st.integers(1, 6), st.integers(1, 7))


def noise(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32) + 0.1


@given(shapes, shapes, st.booleans())
def test_blur_and_its_adjoint_match_a_dense_matrix(shape, kernel_shape, symmetric):
    kernel = noise(kernel_shape)
    kernel = kernel + kernel[::-1, ::-1, ::-1] if symmetric else kernel
    blur = Blur(kernel, shape)
    matrix = blur_matrix(kernel, shape, blur.grid)
    volume, image = noise(blur.grid, 1), noise(shape, 2)
    np.testing.assert_allclose(blur(volume).ravel(), matrix @ volume.ravel(), rtol=1e-4)
    np.testing.assert_allclose(blur.adjoint(image).ravel(), matrix.T @ image.ravel(), atol=1e-4)
    np.testing.assert_allclose(
        blur.squared()(volume).ravel(), matrix**2 @ volume.ravel(), rtol=1e-4
    )


@pytest.mark.parametrize("shape", [(21, 150, 141), (20, 151, 140), (1, 700, 701)])
def test_the_adjoint_identity_holds_when_work_is_split_among_threads(shape):
    blur = Blur(noise((min(shape[0], 6), 9, 8)), shape)
    volume, image = noise(blur.grid, 1) - 0.55, noise(shape, 2) - 0.55
    assert dot(blur(volume), image) == pytest.approx(dot(volume, blur.adjoint(image)), rel=1e-4)


def test_no_light_wraps_to_the_far_edge():
    blur = Blur(noise((3, 9, 9)), (4, 20, 20))
    volume = np.zeros(blur.grid, np.float32)
    volume[0, 0, 0] = 1
    image = blur(volume)
    assert max(np.abs(far).max() for far in (image[2:], image[:, 5:], image[:, :, 5:])) < 1e-6


@given(shapes, shapes)
def test_pruned_transforms_equal_full_ones(shape, margin):
    grid = tuple(np.add(shape, margin).tolist())
    fourier, volume = Fourier(grid), noise(shape)
    spectrum = fourier.forward(volume)
    np.testing.assert_allclose(spectrum, fft.rfftn(volume, grid), atol=1e-4)
    np.testing.assert_allclose(fourier.inverse(spectrum, np.empty_like(volume)), volume, atol=1e-5)


@given(shapes, shapes, st.tuples(*[st.integers(0, 3)] * 3))
def test_the_framed_blur_is_convolution_with_zeros_beyond_the_frame(shape, kernel_shape, frame):
    kernel = noise(kernel_shape)
    blur = Blur(kernel, shape, frame)
    volume, image = noise(blur.grid, 1), noise(shape, 2)
    truth = ndimage.convolve(volume, kernel, mode="constant")[blur.view]
    np.testing.assert_allclose(blur(volume), truth, rtol=1e-4)
    assert dot(volume, blur.adjoint(image)) == pytest.approx(np.vdot(truth, image), rel=1e-4)


@given(shapes)
def test_differences_match_their_formula_adjoint_and_spectrum(shape):
    weights, volume, field = axis_weights((3, 1, 2), shape), noise(shape), noise((3, *shape), 1)
    found, back, curved = np.empty_like(field), np.zeros_like(volume), np.empty_like(volume)
    slopes(volume, weights, found)
    add_slopes_adjoint(back, 1.0, field, weights)
    periodic_laplacian(volume, weights, curved)
    truth = [w * (np.roll(volume, -1, axis) - volume) for axis, w in enumerate(weights)]
    np.testing.assert_allclose(found, truth, atol=1e-6)
    assert np.vdot(volume, back) == pytest.approx(np.vdot(truth, field), abs=1e-4)
    spectrum = -laplacian_spectrum(shape, weights) * fft.rfftn(volume)
    np.testing.assert_allclose(curved, fft.irfftn(spectrum, shape), atol=1e-5)


def test_the_binned_kernel_blurs_blocks_as_the_kernel_does():
    block, kernel, coarse = (2, 3, 4), noise((5, 8, 9)), noise((4, 5, 6), 1)
    fine = ndimage.convolve(np.kron(coarse, np.ones(block, "f4")), kernel, mode="constant")
    found = ndimage.convolve(coarse, binned_kernel(kernel, block), mode="constant")
    np.testing.assert_allclose(found, binned(fine, block), rtol=1e-4)


def test_binning_and_interpolating_keep_a_ramp():
    ramp = np.tensordot([1, 2, 3], np.indices((8, 12, 16)), 1).astype(np.float32)
    found = interpolated(binned(ramp, (2, 3, 4)), (2, 3, 4), (4, 6, 8), origin=(2, 3, 4))
    np.testing.assert_allclose(found, ramp[2:6, 3:9, 4:12], rtol=1e-5)


def test_blas_has_one_thread_while_we_work_and_its_own_number_between():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    @with_one_blas_thread
    def work():
        yield threads()

    with threadpool_limits(2, "blas"):
        assert [(inside, threads()) for inside in work()] == [({1}, {2})]
    before = threads()
    with ThreadPoolExecutor(1) as worker:  # as a dock works, after another thread has
        assert list(work()) == worker.submit(list, work()).result() == list(work()) == [{1}]
    assert threads() == before


def test_shifts_lag_and_a_flat_field_move_and_scale_a_smooth_image():
    rng, shape = np.random.default_rng(0), (3, 21, 24)
    shifts, flat = rng.normal(0, 1, (3, 2)), rng.uniform(0.5, 1, shape[1:])

    def spot(z, y, x):
        return np.exp(-((y - 10) ** 2 + (x - 12) ** 2) / 18 + 0 * z).astype("f4")

    whole = ForwardModel(np.ones((1, 1, 1), "f4"), flat=flat, shifts=shifts, lag=1.3)
    model, (z, y, x) = whole.cropped((1, 1, 0), (2, 20, 24)), np.mgrid[1:3, 1:21, :24]
    operator = model.operator(z.shape, (0, 0, 0))
    seen = flat[1:] * spot(z, y - shifts[z, 0], x - shifts[z, 1] - 1.3 * (y % 2 - 0.5))
    np.testing.assert_allclose(operator(spot(z, y, x)), seen, atol=0.01)
    np.testing.assert_allclose(model.evened(seen.astype("f4")), spot(z, y, x), atol=0.01)
    a, b = rng.random((2, *z.shape), "f4")
    assert np.vdot(operator(a), b) == pytest.approx(np.vdot(a, operator.adjoint(b)), rel=1e-5)
