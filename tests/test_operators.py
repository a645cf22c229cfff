import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

from dense import blur_matrix
from napari_sparse_deconv.objectives.arithmetic import dot
from napari_sparse_deconv.operators.blur import Blur
from napari_sparse_deconv.operators.fourier import Fourier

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
