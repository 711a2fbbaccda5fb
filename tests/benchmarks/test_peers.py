"""Each peer recovers the data that it is made for, so that `auto` meets no straw man."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import peers
from tecfill.formats.dates import time_axis
from tecfill.roles import make_axis

STEPS = np.arange(400.0)
WALK = np.random.default_rng(0).standard_normal(400).cumsum() / 10
PLACES = np.array([[0.0, 0], [0, 1], [0, -2]])


@pytest.mark.parametrize(
    ("peer", "truth", "tolerance"),
    [
        (peers.HARMONIC_ANALYSIS, 2 + np.cos(2 * np.pi * STEPS / 12.4206 + 1), 1e-3),
        (peers.LINEAR_PREDICTION, np.sin(0.3 * STEPS) + np.cos(0.71 * STEPS), 1e-3),
        (peers.CUBIC_SPLINE, np.column_stack([(STEPS / 100) ** 3, WALK]), 1e-6),
        (peers.DONOR_GAUGE, np.exp(np.column_stack([1 + 2 * WALK, np.sin(STEPS), WALK])), 0.02),
        (
            peers.CHAINED_REGRESSION,
            np.column_stack([WALK + np.sin(STEPS), WALK, np.sin(STEPS)]),
            0.05,
        ),
        (peers.INVERSE_DISTANCE, np.column_stack([0.8 * WALK + 1, WALK, 5 + 0 * WALK]), 1e-3),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_peer_recovers_its_own_kind_of_data(peer, truth, tolerance):
    given = truth.copy()
    given.reshape(400, -1)[200:220, 0] = np.nan
    axes = time_axis(3600 * STEPS), replace(make_axis("station", 3), places=PLACES)
    gaps = np.isnan(given)
    np.testing.assert_allclose(peer.fill(given, axes)[gaps], truth[gaps], atol=tolerance)


def test_the_monthly_mean_is_that_of_the_calendar_month():
    days = np.array(["2001-01-05", "2001-02-05", "2002-01-20", "2003-01-31"], "datetime64[s]")
    filled = peers.MONTHLY_MEAN.fill(np.array([1, 9, 3, np.nan]), [time_axis(days.astype(float))])
    assert filled[-1] == 2
