import numpy as np
import pytest

from tecfill.engine.numerics.shrinkage import shrink_singular_values


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(12, 30), (30, 12)])
@pytest.mark.parametrize(("threshold", "rank"), [(0.3, None), (1e-5, None), (0, 3), (99, None)])
@pytest.mark.parametrize("unit", [1.0, 1e25, 1e-25])
def test_shrinkage_agrees_with_the_svd(dtype, shape, threshold, rank, unit):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    left, _, right = np.linalg.svd(real + 1j * imaginary if dtype is np.complex128 else real, False)
    values = 10.0 ** -np.arange(-1, 5, 0.5) * 1.1
    matrix = (left * values @ right * unit).astype(dtype)
    kept = np.maximum(values - threshold, 0) * (np.arange(12) < (rank or 12))
    shrunk = shrink_singular_values(matrix, threshold * unit, rank)
    assert shrunk.matrix.dtype == dtype
    np.testing.assert_allclose(shrunk.matrix / unit, left * kept @ right, atol=2e-5)
    np.testing.assert_allclose(shrunk.singular_values / unit, kept[kept > 0], atol=1e-4)
