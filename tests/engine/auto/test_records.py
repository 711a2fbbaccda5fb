"""`auto` on simulated records and fields that only one kind of candidate can fill."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal

from tecfill.axis import Axis, Role
from tecfill.engine.baselines.plain import linear
from tecfill.engine.gp.periodic import fill_series
from tecfill.engine.problem import Problem
from tests.problems import hide, outages, problem_of, rmse, solve_auto


def over_linear(problem, solution, truth):
    gaps, line = ~problem.observed, linear.solve(problem, linear.Parameters()).estimate
    return rmse(solution.estimate, truth, gaps) / rmse(line, truth, gaps)


def red_noise(shape, seed, memory=0.9):
    white = np.random.default_rng(seed).normal(size=shape)
    return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], white, axis=0)


def test_a_cycle_on_a_trend_is_carried_through_long_gaps_and_named():
    hours = np.arange(1000.0)
    truth = (
        5 * np.maximum(np.sin(2 * np.pi * hours / 24), 0) + hours / 100 + 0.2 * red_noise(1000, 0)
    )
    axis = Axis("time", Role.TIME, 1000, hours / 24, {"units": "days since 2020-01-01"})
    problem = Problem(outages(truth, 40, 4), (axis,))
    solution = solve_auto(problem)
    assert rmse(solution.estimate, truth, ~problem.observed) < 0.25
    assert solution.details["cycles"] == [{"steps": 24, "hours": 24}]
    assert solution.details["margin_over"]["linear"] > 0.8
    assert -0.05 < solution.details["margin_over"]["seasonal"] < 0.5


def test_a_station_is_filled_from_one_that_it_lags():
    truth = red_noise((900, 3), 0)
    truth[:, 2] = np.roll(truth[:, 0], 2) + 0.05 * truth[:, 2]
    given = truth.copy()
    given[:, 2] = outages(truth[:, 2], 30, 5)
    problem = problem_of(given, "time station")
    assert over_linear(problem, solve_auto(problem, effort="fast"), truth) < 0.4


def test_a_series_follows_a_covariate_that_acts_in_a_bent_way():
    light = red_noise(1200, 0)
    truth = np.abs(light) + 0.05 * red_noise(1200, 1)
    problem = problem_of(outages(truth, 40, 5), "time", covariates={"light": hide(light, 0.02)})
    assert over_linear(problem, solve_auto(problem, effort="fast"), truth) < 0.3


def test_a_covariate_that_shares_the_gaps_is_not_counted_on():
    truth = red_noise(800, 0)
    given = outages(truth, 20, 8)
    details = solve_auto(
        problem_of(given, "time", covariates={"twin": 2 * given}), effort="fast"
    ).details
    assert details["withheld_error"]["rmse"] > 0.5


def test_a_map_follows_its_covariate_into_a_hole():
    height = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 40)), 1) * 3000
    truth = 15 - 0.0065 * height + np.linspace(0, 4, 40)
    given = truth.copy()
    given[10:22, 15:27] = np.nan
    solution = solve_auto(problem_of(given, "y x", covariates={"height": height}), effort="fast")
    assert solution.details["candidates"]["regression"]["slopes"]["height"] == pytest.approx(
        -0.0065, rel=0.02
    )
    assert rmse(solution.estimate, truth, np.isnan(given)) < 0.3


def test_lost_maps_get_each_places_own_daily_cycle():
    rng, hours = np.random.default_rng(0), np.arange(240)[:, None, None]
    mean, swing = rng.normal(size=(2, 6, 7))
    truth = mean + swing * np.sin(2 * np.pi * hours / 24) + 0.1 * red_noise((240, 1, 1), 1)
    problem = problem_of(outages(truth, 14, 3), "time y x")
    solution = solve_auto(problem, effort="fast")
    assert over_linear(problem, solution, truth) < 0.2
    assert solution.details["candidates"]["patterns"]["rmse"] < 0.2


def test_slanted_ridges_are_carried_across_a_hole():
    y, x = np.indices((72, 72))
    truth = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=150), 2)[x + y]
    truth += 0.01 * np.random.default_rng(1).normal(size=truth.shape)
    given = truth.copy()
    given[10:24, 30:44] = given[44:58, 12:26] = np.nan
    problem = problem_of(given, "y x")
    solution = solve_auto(problem, adaptive_rounds=0, effort="fast")
    assert over_linear(problem, solution, truth) < 0.5
    assert solution.details["chosen"]["field-spectrum"] > 0.5


@pytest.fixture(scope="module")
def mixed_gaps():
    """Independent series, so that their gaps are independent trials: 192 long, and scatter."""
    truth = red_noise((700, 48), 0, 0.95) + 0.2 * np.random.default_rng(1).normal(size=(700, 48))
    long = np.zeros(truth.shape, bool)
    starts = np.random.default_rng(2).integers(0, 120, (4, 48)) + 170 * np.arange(4)[:, None] + 10
    runs = [(slice(start, start + 30), station) for (_, station), start in np.ndenumerate(starts)]
    for run in runs:
        long[run] = True
    problem = problem_of(np.where(long, np.nan, hide(truth, 0.1)), "time station")
    return truth, long, runs, problem, solve_auto(replace(problem, draws=100), effort="fast")


def test_error_bars_hold_in_short_and_long_gaps_apart(mixed_gaps):
    truth, long, _, problem, solution = mixed_gaps
    inside = np.abs(solution.estimate - truth) <= 1.645 * solution.std
    assert 0.84 < inside[long].mean() < 0.96
    assert 0.84 < inside[~long & ~problem.observed].mean() < 0.96


def test_draws_give_an_interval_that_holds_a_gaps_mean(mixed_gaps):
    truth, _, runs, _, solution = mixed_gaps
    means = np.array([solution.draws[:, rows, station].mean(1) for rows, station in runs])
    low, high = np.quantile(means, [0.05, 0.95], axis=1)
    true = np.array([truth[run].mean() for run in runs])
    assert 0.82 < np.mean((low < true) & (true < high)) < 0.97
    independent = np.array([np.linalg.norm(solution.std[run]) / 30 for run in runs])
    assert np.median(means.std(1) / independent) > 2.5


def test_a_record_gets_the_same_numbers_on_two_threads(mixed_gaps):
    *_, problem, solution = mixed_gaps
    assert "boosting" in solution.details["candidates"]
    other = solve_auto(replace(problem, threads=2), effort="fast")
    np.testing.assert_array_equal(other.estimate, solution.estimate)


def test_bursts_in_a_record_with_a_hole_in_its_spectrum_do_not_make_the_fill_swing():
    rng = np.random.default_rng(0)
    truth = np.diff(rng.normal(size=6001) * np.exp(red_noise(6001, 1, 0.998)))
    given = outages(truth, 30, 24)
    filled = fill_series(given[None], [], 8, rng)[0]
    assert np.abs(filled).max() < 1.5 * np.abs(truth).max()
    assert rmse(filled, truth, np.isnan(given)) < 1.2 * rmse(0, truth, np.isnan(given))
