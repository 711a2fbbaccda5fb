"""`auto` as a whole, on simulated data with a known answer."""

from dataclasses import replace

import numpy as np
import pytest

from tecfill.engine.auto.candidates import NAMES
from tecfill.engine.baselines.plain import linear
from tecfill.engine.numerics.holdout import is_scattered, withhold_like_gaps
from tecfill.engine.problem import Problem
from tests.problems import coverage, globe_axes, hide, problem_of, rmse, smooth_noise, solve_auto


def test_stated_errors_weigh_the_observations():
    axes, rng = globe_axes(np.arange(4) / 4, step=6), np.random.default_rng(1)
    axes = (*axes[:2], axes[2].take(slice(20)))
    truth = 20 + smooth_noise((4, 30, 20), (2, 1.5, 1.5))
    errors = np.where(rng.random(truth.shape) < 0.5, 0.1, 2.0)
    problem = Problem(hide(truth + errors * rng.normal(size=truth.shape), 0.4), axes)
    plain, weighted = solve_auto(problem), solve_auto(replace(problem, errors=errors))
    assert rmse(weighted.estimate, truth) < 0.7 * rmse(plain.estimate, truth)


def test_adaptive_pass_is_chosen_for_oriented_texture_and_gains():
    y, x = np.indices((64, 64))
    truth = np.sin(np.hypot(x + 10, y - 32) / 1.1)
    problem = problem_of(hide(truth, 0.7), "y x")
    adaptive, plain = solve_auto(problem), solve_auto(problem, adaptive_rounds=0)
    assert adaptive.details["chosen"]["adaptive"] > 0.5
    assert rmse(adaptive.estimate, truth) < 0.7 * rmse(plain.estimate, truth)


def test_an_unordered_matrix_of_low_rank_is_recovered():
    left, right = np.random.default_rng(0).random((2, 90, 4))
    solution = solve_auto(problem_of(hide(left @ right.T, 0.5), "row column"))
    assert solution.details["chosen"] == {"low-rank": 1}
    assert rmse(solution.estimate, left @ right.T) < 1e-4


def test_bursty_series_get_robust_interpolation_and_a_dead_sensor_stays_missing():
    rng = np.random.default_rng(0)
    truth = np.exp(0.3 * smooth_noise((1500, 12), (15, 0)) + rng.normal(0, 1, 12))
    truth *= 1 + 0.02 * rng.normal(size=truth.shape) + 5 * (rng.random(truth.shape) < 0.05)
    given = hide(truth, 0.4)
    given[:, 5] = np.nan
    problem = problem_of(given, "time sensor")
    solution = solve_auto(problem, estimate="median")
    baseline = linear.solve(problem, linear.Parameters())
    assert solution.details["chosen"]["boosting"] > 0.5
    errors = [np.nanmean(np.abs(s.estimate - truth)[np.isnan(given)]) for s in (solution, baseline)]
    assert errors[0] < 0.7 * errors[1]
    assert np.array_equal(np.isnan(solution.estimate).any(0), np.arange(12) == 5)


@pytest.mark.parametrize(
    "shape, names",
    [((300,), "time"), ((30, 30), "y x"), ((9, 10, 11), "z y x"), ((8, 9, 10, 3), "t y x c")],
)
def test_error_bars_hold_on_one_to_four_axes(shape, names):
    truth = smooth_noise(shape, 2) + 0.1 * np.random.default_rng(1).normal(size=shape)
    problem = problem_of(hide(truth, 0.4), names)
    solution = solve_auto(problem)
    assert rmse(solution.estimate, truth, ~problem.observed) < 0.35
    assert 0.8 < coverage(solution, truth, ~problem.observed) < 0.98


@pytest.mark.parametrize("count", [2, 3, 7, 25])
@pytest.mark.parametrize("names", ["time", "y x", "row column", "channel", "globe"])
def test_a_handful_of_observations_gives_a_modest_fill(count, names):
    shape = {"time": (40,), "channel": (40,), "globe": (2, 6, 12)}.get(names, (6, 7))
    rng, values = np.random.default_rng(count), np.full(shape, np.nan)
    values.flat[rng.choice(values.size, count, replace=False)] = rng.uniform(5, 9, count)
    is_map = names == "globe"
    solution = solve_auto(
        Problem(values, globe_axes([0, 1], 30)) if is_map else problem_of(values, names)
    )
    filled = np.isfinite(solution.estimate)
    assert filled.all() or names == "row column"
    assert (np.abs(solution.estimate[filled] - 7) < 4).all() and (solution.std[filled] > 0).all()
    assert count > 7 or "guess" in solution.warnings[0]


def test_withheld_cells_are_shaped_like_the_gaps():
    rng, axes = np.random.default_rng(0), problem_of(np.zeros((20, 60, 60)), "time y x").axes
    scattered = rng.random((20, 60, 60)) < 0.5
    lasting = np.broadcast_to(smooth_noise((60, 60), 3) < 0.5, scattered.shape)
    for observed in (scattered, lasting):
        withheld = withhold_like_gaps(observed, axes, 0.2, rng)
        assert not (withheld & ~observed).any()
        assert 0.14 < withheld.sum() / observed.sum() < 0.3
        assert is_scattered(observed & ~withheld, withheld) == (observed is scattered)
    assert (withheld == withheld[0]).all()


def test_the_report_scores_or_explains_every_candidate_and_the_user_may_name_them():
    problem = problem_of(hide(smooth_noise((30, 30), 2), 0.4), "y x")
    details = solve_auto(problem).details
    assert details["candidates"].keys() | details["skipped"].keys() == set(NAMES)
    assert all(details["candidates"][name]["rmse"] > 0 for name in details["chosen"])
    named = solve_auto(problem, candidates=("linear", "seasonal"))
    assert (
        named.details["chosen"] == {"linear": 1} and "cycle" in named.details["skipped"]["seasonal"]
    )
    gaps, line = ~problem.observed, linear.solve(problem, linear.Parameters()).estimate
    np.testing.assert_allclose(named.estimate[gaps], line[gaps], atol=0.02)  # the learnt bias
    unsuited = solve_auto(problem, candidates=("seasonal",))
    assert unsuited.details["chosen"] == {} and "No cycle" in unsuited.warnings[0]


def test_trees_are_tried_on_a_large_series_whose_errors_look_gaussian():
    chaos = [0.3]
    for _ in range(210_000):
        chaos.append(3.9 * chaos[-1] * (1 - chaos[-1]))
    problem = problem_of(hide(np.array(chaos), 0.1), "time")
    solution = solve_auto(problem, effort="fast")
    assert rmse(solution.estimate, np.array(chaos), ~problem.observed) < 0.12
