"""Folds, distances, stacking and calibration, each against an answer known by construction."""

import numpy as np
import pytest
from scipy import ndimage, optimize

from tecfill.engine.auto.candidate import Candidate, Fill
from tecfill.engine.auto.candidates.baselines import Linear
from tecfill.engine.auto.candidates.low_rank import factorise
from tecfill.engine.auto.cross_validation import CrossValidation
from tecfill.engine.auto.distance import log_distance
from tecfill.engine.auto.folds import make_folds
from tecfill.engine.auto.pilot import price
from tecfill.engine.auto.scaling import Scaling
from tecfill.engine.auto.stacking import Blend
from tecfill.engine.auto.state import AutoState
from tecfill.engine.problem import Problem
from tests.problems import hide, problem_of


def state_of(values, names):
    problem = problem_of(values, names)
    state = AutoState(problem, Scaling.fit(problem, None))
    state.folds = make_folds(state)
    return state


def test_the_effective_distance_is_the_variance_of_a_random_walk_between_observations():
    seen = np.array([1, 0, 1, 0, 0, 0, 1] + [1] * 1000, bool)
    found = np.exp(log_distance(seen, problem_of(seen, "time").axes))
    np.testing.assert_allclose(found[[1, 3, 4, 5]], [1 / 2, 3 / 4, 1, 3 / 4], rtol=2e-3)


def test_withheld_runs_are_as_long_as_the_gaps_and_shared_by_the_stations():
    values = np.random.default_rng(0).normal(size=(3000, 3))
    for start in (200, 1100, 2300):
        values[start : start + 25] = np.nan
    folds = state_of(values, "time station").folds
    assert len(folds) > 4
    for fold in folds:
        assert (fold.hidden == fold.hidden[:, :1]).all() and np.isfinite(fold.truth).all()
        assert np.median(np.bincount(ndimage.label(fold.hidden[:, 0])[0])[1:]) == 25


def test_blend_weights_are_the_constrained_least_squares_ones():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(3, 3)) @ rng.normal(size=(3, 5000)) + rng.normal(size=(3, 5000))
    blend = Blend.fit(dict(zip("abc", errors, strict=True)), np.zeros(5000), robust=False)
    best = optimize.minimize(
        lambda w: np.mean((w @ errors) ** 2),
        np.ones(3) / 3,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    np.testing.assert_allclose([blend.weights.get(n, [0])[0] for n in "abc"], best.x, atol=0.01)


def test_short_and_long_gaps_get_their_own_blend_and_a_useless_member_goes():
    rng, distance = np.random.default_rng(0), np.repeat([-0.7, 3.0], 2000)
    sizes = {"near": np.where(distance < 0, 1, 5), "far": np.where(distance < 0, 5, 1), "poor": 40}
    blend = Blend.fit(
        {n: size * rng.normal(size=4000) for n, size in sizes.items()}, distance, True
    )
    assert set(blend.weights) == {"near", "far"}
    assert blend.weights["near"][0] > 0.8 and blend.weights["far"][-1] > 0.8


@pytest.mark.parametrize("knows", [False, True])
def test_an_expensive_candidate_runs_in_full_only_if_it_gains_in_a_pilot_trial(knows):
    pattern = np.random.default_rng(0).normal(size=(400, 400))
    sizes = []

    class Expensive(Candidate):
        name = "expensive"
        cost = classmethod(lambda cls, state: 1000.0)

        def fill(self, fold):
            sizes.append(fold.whole.values.size)
            return Fill(np.nan_to_num(fold.whole.values) + (0.1 if knows else 30))

    validation = CrossValidation(state_of(hide(pattern, 0.3), "y x"))
    validation.run([Expensive, Linear])
    assert sizes[0] < pattern.size / 5
    assert (max(sizes) == pattern.size) == knows == ("expensive" in validation.stack().weights)
    assert knows or "pilot trial" in validation.skipped["expensive"]


def test_the_price_of_a_candidate_has_no_step_and_levels_off_with_the_size():
    sizes = np.geomspace(1e2, 1e9, 2000).astype(int)
    arrays = (np.broadcast_to(np.float32(0), size) for size in sizes)
    prices = np.array([price(AutoState(Problem(a, ())), 1e-5 * a.size) for a in arrays])
    assert (np.diff(prices) >= 0).all() and np.diff(prices).max() < 1e-3 and prices[-1] < 0.15


@pytest.mark.parametrize("rank", [3, 20])
def test_factorisation_finds_the_rank_and_the_noise(rank):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(150, rank)) @ rng.normal(size=(rank, 120)) / rank**0.5
    fit = factorise(hide(truth + 0.05 * rng.normal(size=truth.shape), 0.3), None, rng, 1)
    assert fit.left.mean.shape[1] in (rank, rank + 1)
    assert fit.noise**0.5 == pytest.approx(0.05, rel=0.1)
    assert np.std(fit.left.mean @ fit.right.mean.T - truth) < 0.05
