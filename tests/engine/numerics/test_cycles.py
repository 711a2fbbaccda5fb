"""The even clock and the cycles found on it, against records whose cycles are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from tecfill.axis import Axis, Role
from tecfill.engine.numerics.cycles import distinct, find_cycles, phase_mean
from tecfill.engine.numerics.timeline import Timeline, bridge
from tests.problems import hide, outages, problem_of

TICKS = np.arange(2400)


def red_noise(seed, memory=0.9):
    noise = signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=len(TICKS)))
    return noise / noise.std()


@pytest.mark.parametrize(
    "cycle, periods",
    [
        (np.sin(2 * np.pi * TICKS / 52.18), [52.18]),
        (6.0 * np.isin(TICKS % 24, (8, 17)), [24]),
        (2 * np.sin(2 * np.pi * TICKS / 24) ** 2 * (1 + 2 * (TICKS % 24 < 12)), [24]),
        (2.0 * (TICKS % 24 > 8) * (TICKS % 168 < 120), [24, 168]),
        (np.sin(2 * np.pi * TICKS / 12.42) + np.sin(2 * np.pi * TICKS / 31), [12.42, 31]),
    ],
    ids=["weeks of a year", "rush hours", "two unequal peaks", "working days", "two unrelated"],
)
def test_known_cycles_are_found_under_a_trend_noise_and_gaps(cycle, periods):
    record = outages(hide(cycle + TICKS / 300 + 0.3 * red_noise(0), 0.2), 40, 8)
    found = distinct(find_cycles(record[None]), len(TICKS))
    assert all(any(each == pytest.approx(period, rel=2e-3) for each in found) for period in periods)
    assert max(found) < 1.01 * max(periods)


@pytest.mark.parametrize("memory", [0, 0.9, 0.999])
def test_noise_has_no_cycles(memory):
    assert not any(find_cycles(red_noise(seed, memory)[None]) for seed in range(5))


def test_the_phase_mean_is_that_of_the_observations_at_each_phase():
    record = hide(np.random.default_rng(0).normal(size=(2, 100)), 0.3)
    expected = [[np.nanmean(row[tick % 7 :: 7]) for tick in range(100)] for row in record]
    np.testing.assert_allclose(phase_mean(record, 7.0), expected)


@given(st.lists(st.floats(0.01, 50), min_size=1, max_size=30), st.integers(0, 1))
def test_any_times_go_onto_a_bounded_clock_and_back(steps, along):
    times = np.cumsum([0, *steps])
    axes = [Axis("station", Role.UNORDERED, 3)]
    axes.insert(along, Axis("time", Role.TIME, len(times), times))
    values = np.random.default_rng(0).normal(size=[axis.size for axis in axes])
    timeline = Timeline(tuple(axes), along)
    assert timeline.length <= 5 * len(times) + 1
    np.testing.assert_array_equal(timeline.backward(timeline.forward(values)), values)


def test_months_are_one_tick_each_and_an_absent_one_is_a_gap():
    days = np.delete(np.arange("2001-01", "2003-01", dtype="M8[M]").astype("M8[D]"), 5).astype(
        float
    )
    series = Timeline((Axis("time", Role.TIME, 23, days),)).forward(np.arange(23.0))
    assert np.flatnonzero(np.isnan(series)).tolist() == [5]
    assert bridge(series)[0, 5] == 4.5


def test_days_are_unrolled_into_running_time():
    running = np.arange(24.0).reshape(2, 12)
    folded = running.reshape(2, 3, 4).T
    timeline = Timeline(problem_of(folded, "time day station").axes)
    np.testing.assert_array_equal(timeline.forward(folded), running)
    np.testing.assert_array_equal(timeline.backward(running), folded)
