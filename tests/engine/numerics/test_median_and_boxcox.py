import warnings

import numpy as np
import pytest
from scipy import ndimage, stats

from tecfill.engine.numerics.median import median_filter
from tecfill.engine.papers.vista.pipeline import BoxCox
from tecfill.errors import DataError, UsageError
from tests.problems import globe_axes, hide, problem_of


def slow_median(values, window):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ndimage.generic_filter(values, np.nanmedian, window, mode="constant", cval=np.nan)


@pytest.mark.parametrize("size", [3, 5])
def test_median_wraps_in_longitude_and_fills_next_to_observed_cells(size):
    values = hide(np.random.default_rng(1).random((2, 9, 18)), 0.85)
    wide = np.concatenate([values[..., -2:], values, values[..., :2]], axis=2)
    expected = slow_median(wide, (1, size, size))[..., 2:-2]
    np.testing.assert_allclose(median_filter(values, globe_axes([0, 1], 20), size, 2), expected)


@pytest.mark.parametrize(
    ("names", "window"), [("y x channel", (3, 3, 1)), ("time sensor", (3, 1)), ("time", (3,))]
)
def test_median_runs_along_ordered_axes_only(names, window):
    values = hide(np.random.default_rng(1).random((9, 7, 3)[: len(window)]), 0.5)
    filtered = median_filter(values, problem_of(values, names).axes, 3)
    np.testing.assert_allclose(filtered, slow_median(values, window))


def test_median_refuses_what_has_no_meaning():
    values = np.ones((4, 4))
    with pytest.raises(UsageError, match="odd"):
        median_filter(values, problem_of(values, "y x").axes, 2)
    with pytest.raises(DataError, match="unordered"):
        median_filter(values, problem_of(values, "row column").axes, 3)


@pytest.mark.parametrize("power", [0.0, 0.1, 0.5])
@pytest.mark.parametrize("unit", [1.0, 1e16])
def test_box_cox_agrees_with_scipy_in_any_units(power, unit):
    values = np.random.default_rng(0).lognormal(2, 0.7, 500)
    transform = BoxCox.fit(values * unit, power)
    scores = transform.forward(values * unit)
    np.testing.assert_allclose(scores, stats.zscore(stats.boxcox(values, power)), atol=1e-5)
    np.testing.assert_allclose(transform.inverse(scores), values * unit, rtol=1e-5)


@pytest.mark.parametrize("values", [np.linspace(-3, 9, 40), np.zeros(5), np.full(5, 7.0)])
def test_signed_and_constant_data_is_only_standardised(values):
    transform = BoxCox.fit(values, 0.1)
    assert transform.power is None
    np.testing.assert_allclose(transform.inverse(transform.forward(values)), values, atol=1e-6)


def test_a_few_negative_values_are_floored():
    values = np.append(np.linspace(1, 30, 99), -2.0)
    transform = BoxCox.fit(values, 0.1)
    assert transform.power == 0.1
    assert 0 < transform.inverse(transform.forward(values))[-1] < 1
