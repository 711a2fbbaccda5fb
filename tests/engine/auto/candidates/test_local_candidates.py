"""The candidates that are local to a gap, each on a signal that only such a model can follow."""

from dataclasses import replace

import numpy as np
import pytest

from tecfill.engine.auto.candidates.guided import Guided
from tecfill.engine.auto.candidates.local import Analogues, Autoregression, Neighbours
from tecfill.engine.auto.candidates.motion import Motion
from tecfill.engine.auto.state import AutoState, Fold
from tecfill.engine.numerics.timeline import bridge
from tests.engine.auto.candidates.test_grid_candidates import box, drifting, kriged, kriging_fill
from tests.problems import hide, outages, problem_of, rmse, smooth_noise


def melody():
    """A tone whose pitch changes every 1,000 steps."""
    return np.sin(np.cumsum(np.repeat([0.2, 0.45, 0.31, 0.6], 1000)))[:, None]


def pulses():
    """One shape, at uneven intervals."""
    starts = np.cumsum(np.random.default_rng(0).integers(70, 110, 60))
    shape = np.sin(np.arange(70) ** 2 / 250) * np.hanning(70) ** 0.3
    return np.convolve(np.isin(np.arange(4000), starts), shape)[:4000, None]


def partners():
    """Random walks, of which the first follows one and then another."""
    steps = np.random.default_rng(0).normal(size=(4000, 8))
    steps[:2000, 0], steps[2000:, 0] = 3 * steps[:2000, 1], steps[2000:, 2] - steps[2000:, 3]
    return np.cumsum(steps, 0)


CASES = [(Autoregression, melody), (Analogues, pulses), (Neighbours, partners)]


def with_gaps(truth):
    given = truth.copy()
    for start in (450, 1400, 2600, 3500):
        given[start : start + 25, 0] = np.nan
    return given


def state_of(given, **more):
    """A state with one fold, which withholds the real gaps 100 steps later."""
    state = AutoState(problem_of(given, "time sensor", **more))
    hidden = np.roll(np.isnan(given), 100, 0) & ~np.isnan(given)
    state.folds.append(Fold(state.problem, hidden, np.flatnonzero(hidden), 0))
    return state


def filled(kind, given, **more):
    state = state_of(given, **more)
    candidate = kind(state)
    candidate.predict(state.folds[0])
    return candidate.final


@pytest.mark.parametrize(("kind", "signal"), CASES)
def test_each_follows_its_signal_in_any_units(kind, signal):
    truth = signal()
    given = with_gaps(truth)
    assert not kind.objection(state_of(given))
    fill, gaps = filled(kind, given), np.isnan(given)
    assert rmse(fill.mean, truth, gaps) < 0.2 * rmse(bridge(given.T).T, truth, gaps)
    factors = np.geomspace(1e-22, 1e6, truth.shape[1])
    other = filled(kind, (given + 1e4) * factors)
    assert np.allclose(other.mean / factors - 1e4, fill.mean, atol=1e-3)
    assert np.allclose(other.std / factors, fill.std, atol=1e-3)


@pytest.mark.parametrize(("kind", "signal"), CASES)
def test_none_sees_the_cells_that_it_predicts(kind, signal):
    state = state_of(with_gaps(signal()))
    fold, candidate = state.folds[0], kind(state)
    first = candidate.predict(fold)
    changed = replace(fold.whole, values=fold.whole.values + 5 * fold.hidden)
    assert np.array_equal(
        candidate.predict(replace(fold, whole=changed, number=1)).mean, first.mean
    )


@pytest.mark.parametrize("kind", [Autoregression, Analogues, Neighbours])
def test_ends_constants_and_dead_series_give_finite_fills_or_none(kind):
    given = hide(outages(smooth_noise((1000, 5), (4, 0)), 30, 2), 0.02)
    given[:40, 0] = given[-300:, 0] = given[:, 1] = given[1:, 4] = np.nan
    given[:, 2], given[:600, 3] = 0 * given[:, 2] + 7, 0 * given[:600, 3]
    fill = filled(kind, given)
    assert np.isnan(fill.mean[:, 1]).all() and (fill.mean[:, 2] == 7).all()
    assert np.abs(fill.mean[:, [0, 3, 4]]).max() < 6 and np.isfinite(fill.std).all()


def test_a_covariate_is_a_neighbour_too():
    truth = partners()
    given, related = with_gaps(truth)[:, :1], {str(i): truth[:, i, None] for i in (1, 2, 3)}
    assert Neighbours.objection(state_of(given))
    assert not Neighbours.objection(state_of(given, covariates=related))
    fill = filled(Neighbours, given, covariates=related)
    assert rmse(fill.mean, truth[:, :1], np.isnan(given)) < 0.5


def test_a_guided_fill_keeps_the_edges_of_the_covariate_that_has_the_same_ones():
    shape = (48, 48)
    regions = np.digitize(smooth_noise(shape, 4), [-0.7, 0, 0.7])
    truth = np.array([0.0, 3, -2, 1])[regions] + 0.1 * smooth_noise(shape, 6, 1)
    clouds = smooth_noise(shape, 2, 2)
    given, fills = np.where(clouds > 0.9, np.nan, truth), []
    for unit in (1, 1e9):
        related = {"cover": 1.0 * (regions % 2), "unrelated": unit * smooth_noise(shape, 1, 3)}
        state = kriged(problem_of(given, "y x", covariates=related), clouds < -1)
        assert not Guided.objection(state)
        guided = Guided(state)
        guided.predict(state.folds[0])
        fills.append(guided.final.mean)
    gaps = np.isnan(given)
    errors = [np.abs(fill - truth)[gaps].mean() for fill in (fills[0], kriging_fill(state).mean)]
    assert errors[0] < 0.3 * errors[1]
    assert np.allclose(*fills, atol=1e-3)


def test_motion_is_smoothed_only_for_a_field_whose_detail_does_not_last():
    shape, chosen = (10, 40, 40), []
    for passing in (0, 0.7):
        truth = drifting(shape) + passing * smooth_noise(shape, (0, 0.7, 0.7), 1)
        given = np.where(box(shape, 1), np.nan, truth)
        state = kriged(problem_of(given, "time y x"), box(shape, 6))
        motion = Motion(state)
        motion.predict(state.folds[0])
        chosen.append(motion.details["blur"])
    assert chosen[0] <= 0.5 < chosen[1]
