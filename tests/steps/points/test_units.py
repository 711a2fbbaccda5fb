"""A map from points, with its error bars and quantiles, does not depend on the units."""

import numpy as np
import pytest

import tecfill
from tests.scattered import network

pytestmark = pytest.mark.filterwarnings("ignore::tecfill.TecfillWarning")
TABLE = network(stations=8, rows=15)[0]


def mapped(values):
    options = {"cell": 3, "step": "3h", "quantiles": [0.05, 0.95], "threads": 1}
    return tecfill.complete_points(
        TABLE.time, TABLE.lat, TABLE.lon, values, station=TABLE.station, **options
    )


@pytest.fixture(scope="module")
def plain():
    return mapped(TABLE.tec)


def test_quantiles_are_those_of_a_new_measurement(plain):
    low, high = plain.quantiles
    assert np.allclose(high - low, 2 * 1.645 * plain.std, rtol=0.01)
    assert ((low < plain.values) & (plain.values < high)).all()


@pytest.mark.parametrize("factor, offset", [(1e-22, 0), (1, 1e8)])
def test_tiny_values_and_a_large_offset_change_little(plain, factor, offset):
    other = mapped(TABLE.tec * factor + offset)
    assert np.median(np.abs((other.values - offset) / factor - plain.values) / plain.std) < 0.3
    assert np.median(other.std / factor / plain.std) == pytest.approx(1, abs=0.2)
