"""The distribution of each gap, against known distributions and on records that need it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import tecfill
from tecfill.engine.auto.bounds import learn_bounds
from tecfill.engine.auto.calibration import _by_distance, _least_deviation
from tecfill.engine.auto.distribution import Cells, Distribution
from tecfill.engine.auto.spikes import series_spikes
from tests.problems import coverage, hide, outages, problem_of, smooth_noise, solve_auto

COUNT = 20_000
CHEAP = ("linear", "trend", "spectrum")


def fitted(truth, centre=0.0, scale=1.0, floor=-np.inf, holes=np.inf, estimate="mean"):
    cells = Cells(*(np.broadcast_to(x, truth.shape) for x in (centre, scale, floor, np.inf)))
    blocks = np.arange(len(truth)) * int(min(holes, 36)) // len(truth)
    return Distribution(cells, truth, blocks, holes, estimate), cells


def test_skewed_errors_give_the_known_mean_median_and_quantiles():
    known = stats.gamma(2, loc=-1)
    truth, levels = known.rvs(COUNT, random_state=0), [0.05, 0.5, 0.95, 0.99]
    distribution, cells = fitted(truth)
    assert distribution.summarise(cells)[0] == pytest.approx(known.mean(), abs=0.04)
    found = distribution.at_scores(cells, stats.norm.ppf(levels))[:, 0]
    assert found == pytest.approx(known.ppf(levels), rel=0.04, abs=0.03)
    median = fitted(truth, estimate="median")[0].summarise(cells)[0]
    assert median == pytest.approx(known.median(), abs=0.04)


def test_a_censored_normal_keeps_its_zeros_and_its_total_at_every_level():
    rng = np.random.default_rng(0)
    level = rng.uniform(-1, 3, COUNT)
    truth = np.maximum(level + rng.normal(size=COUNT), 0)
    distribution, cells = fitted(truth, np.maximum(level, 0.01), floor=0.0)
    mean = distribution.summarise(cells)[0]
    draw = distribution.at_scores(cells, rng.normal(size=(1, COUNT)))[0]
    for group in np.digitize(level, [0, 1, 2]) == np.arange(4)[:, None]:
        assert mean[group].mean() == pytest.approx(truth[group].mean(), abs=0.06)
        assert np.mean(draw[group] == 0) == pytest.approx(np.mean(truth[group] == 0), abs=0.06)


def test_a_deviation_that_is_wrong_by_its_level_is_mended():
    rng = np.random.default_rng(0)
    scale = rng.choice([1.0, 10.0], COUNT)
    true_std = scale * np.where(scale > 1, 2, 0.5)
    distribution, cells = fitted(true_std * rng.normal(size=COUNT), scale=scale)
    assert distribution.summarise(cells)[1] == pytest.approx(true_std, rel=0.06)


def test_the_offsets_of_a_few_holes_move_the_fill_little():
    rng = np.random.default_rng(0)
    truth = np.repeat([1.4, -0.3, 0.9, -0.4], 500) + rng.normal(0, 0.5, 2000)
    distribution, cells = fitted(truth, holes=4)
    assert np.abs(distribution.summarise(cells)[0]).max() < 0.1 * truth.mean()


def test_factors_follow_the_distance_unless_the_holes_are_few():
    rng = np.random.default_rng(0)
    distance = rng.choice([-0.7, 2.0], COUNT)
    ratios = np.abs(rng.normal(size=COUNT)) * np.where(distance > 0, 4, 2)
    assert np.exp(_by_distance(ratios, distance, np.inf, False)[1]) == pytest.approx([2, 4], 0.05)
    assert np.exp(_by_distance(ratios, distance, 1, False)[1]).max() < 1.4


def test_showers_keep_their_total_and_their_dry_days():
    rng = np.random.default_rng(0)
    truth = (rng.random(4000) < 0.3) * rng.exponential(8, 4000)
    problem = replace(problem_of(outages(truth, 30, 30), "time"), draws=5, quantiles=(0.5, 0.95))
    solution, gaps = solve_auto(problem, candidates=CHEAP), ~problem.observed
    assert not solution.distrusted.any()
    assert solution.estimate[gaps].mean() == pytest.approx(2.4, rel=0.12)
    assert np.mean(solution.draws[:, gaps] == 0) == pytest.approx(0.7, abs=0.05)
    median, high = solution.layers["quantiles"][:, gaps]
    assert not median.any() and high.mean() == pytest.approx(8 * np.log(6), rel=0.15)


def test_a_log_normal_field_keeps_its_total():
    noise = np.random.default_rng(1).normal(0, 0.7, (70, 70))
    truth = np.exp(smooth_noise((70, 70), 4) + noise)
    given = hide(truth, 0.5)
    filled = tecfill.complete(given, kind="positive", candidates="linear", axes="y,x")
    assert filled.details["logarithm"]
    assert filled.values[np.isnan(given)].sum() == pytest.approx(truth[np.isnan(given)].sum(), 0.1)


def test_white_errors_give_draws_whose_sums_have_the_right_spread():
    truth = np.random.default_rng(0).normal(size=3000)
    problem = replace(problem_of(outages(truth, 50, 12), "time"), draws=100)
    solution, gaps = solve_auto(problem, candidates=("trend",)), ~problem.observed
    assert solution.draws[:, gaps].sum(1).std() == pytest.approx(gaps.sum() ** 0.5, rel=0.35)


def test_error_bars_grow_past_either_end_of_a_random_walk():
    held = []
    for seed in range(4):
        walk = np.cumsum(np.random.default_rng(seed).normal(size=700))
        problem = problem_of(np.where(abs(np.arange(700) - 350) < 250, walk, np.nan), "time")
        solution = solve_auto(problem, candidates=CHEAP)
        assert solution.std[0] > 3 * solution.std[100] and solution.std[-1] > 3 * solution.std[600]
        held.append(coverage(solution, walk, ~problem.observed))
    assert np.mean(held) > 0.75


@pytest.mark.parametrize("factors, offset", [([100, 1e-3, 1], 0), (1e-22, 0), (1, 1e8)])
def test_neither_a_columns_units_nor_the_size_of_the_numbers_matter(factors, offset):
    given = outages(hide(20 + smooth_noise((300, 3), (4, 1)), 0.2), 10, 3)
    plain, changed = (
        solve_auto(problem_of(each, "time sensor"), candidates=CHEAP)
        for each in (given, given * factors + offset)
    )
    assert (changed.estimate - offset) / factors == pytest.approx(plain.estimate, abs=5e-3)
    assert changed.std / factors == pytest.approx(plain.std, rel=0.02)


def test_bounds_are_where_a_series_keeps_piling_up():
    wave = 60 + 70 * np.sin(np.arange(500) / 4)
    plateau = np.minimum(np.arange(500.0), 400)
    floor, ceiling = learn_bounds(
        problem_of(np.c_[wave.clip(0, 100), wave, plateau], "time sensor")
    )
    assert floor.tolist() == [[0, -np.inf, -np.inf]] and ceiling.tolist() == [[100, np.inf, np.inf]]


def test_a_fault_of_one_series_is_a_spike_but_a_shared_event_or_a_shower_is_not():
    rng = np.random.default_rng(0)
    series = np.sin(np.arange(400) / 5) + rng.normal(0, 0.05, (3, 400))
    series[2] = (rng.random(400) < 0.2) * rng.exponential(8, 400)
    series[0, 50], series[:2, 200] = 100, 100
    assert np.argwhere(series_spikes(series)).tolist() == [[0, 50]]


def test_a_few_cells_with_absurdly_small_deviations_do_not_spoil_the_others():
    rng = np.random.default_rng(0)
    errors, std = rng.normal(size=1500), np.where(rng.random(1500) < 0.05, 1e-6, 1.0)
    assert _least_deviation(errors, np.ones(1500)) == 0
    for scale in (std, np.hypot(std, _least_deviation(errors, std))):
        distribution, cells = fitted(errors, scale=scale)
        assert np.abs(distribution.summarise(cells)[0]).max() < 0.2
    assert distribution.summarise(cells)[1] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_error_bars_hold_far_beyond_what_a_short_record_can_withhold(seed):
    meter = np.cumsum(np.random.default_rng(seed).poisson(5, 400)).astype(float)
    problem = problem_of(np.where(np.arange(400) < 300, np.nan, meter), "time")
    assert coverage(solve_auto(problem, candidates=CHEAP), meter, ~problem.observed) > 0.5
