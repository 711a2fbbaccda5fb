import numpy as np
import pytest
from scipy import ndimage

from tecfill.engine.gp import kernels
from tecfill.engine.numerics.framelets import Framelet
from tecfill.engine.papers.glskf.parts import BandedMatrix

LAYOUTS = [
    ((7,), {0: False}),
    ((5, 6), {0: False, 1: True}),
    ((2, 5, 2, 3), {1: True, 2: False}),
]


@pytest.mark.parametrize(("shape", "wraps"), LAYOUTS)
def test_framelet_passes_the_dot_test_and_is_tight(shape, wraps):
    rng, framelet = np.random.default_rng(0), Framelet(shape, wraps)
    array = rng.normal(size=shape)
    bands = rng.normal(size=(framelet.bands, array.size))
    assert np.vdot(framelet.analyse(array), bands) == pytest.approx(
        np.vdot(array, framelet.synthesise(bands))
    )
    np.testing.assert_allclose(framelet.synthesise(framelet.analyse(array)), array, atol=1e-6)


def test_framelet_bands_are_the_spline_filters():
    picture = np.random.default_rng(0).normal(size=(5, 6))
    filters = np.array([[1, 2, 1], [2**0.5, 0, -(2**0.5)], [-1, 2, -1]]) / 4
    expected = [
        ndimage.correlate1d(ndimage.correlate1d(picture, down, 0), across, 1, mode="wrap").ravel()
        for down in filters
        for across in filters
    ]
    bands = Framelet(picture.shape, {0: False, 1: True}).analyse(picture)
    np.testing.assert_allclose(bands, expected, atol=1e-6)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_banded_product_equals_the_dense_one_and_passes_the_dot_test(axis):
    rng = np.random.default_rng(axis)
    array, other = rng.normal(size=(2, 60, 70, 80))
    size = array.shape[axis]
    matrix = np.triu(np.tril(rng.normal(size=(size, size)), 4), -7)
    matrix[0, -1], matrix[24:48] = 1, 0
    product, adjoint = np.empty((2, *array.shape))
    BandedMatrix(matrix).apply(array, axis, product, threads=2)
    BandedMatrix(matrix.T).apply(other, axis, adjoint)
    expected = np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
    np.testing.assert_allclose(product, expected, atol=1e-12)
    assert np.vdot(product, other) == pytest.approx(np.vdot(array, adjoint))


def test_bohman_taper_is_scipys_window_and_ends_at_one():
    from scipy.signal.windows import bohman

    np.testing.assert_allclose(kernels.bohman(np.linspace(0, 1, 11)), bohman(21)[10:], atol=1e-15)
    assert not kernels.bohman(np.array([1.0, 1.5, 40.0])).any()
