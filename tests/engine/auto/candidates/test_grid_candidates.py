"""Kriging, the adaptive pass and motion, each through the candidates' interface."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from tecfill.axis import Axis, Role
from tecfill.engine.auto.candidates.adaptive import Adaptive
from tecfill.engine.auto.candidates.kriging import Kriging
from tecfill.engine.auto.candidates.motion import Motion
from tecfill.engine.auto.cross_validation import CrossValidation
from tecfill.engine.auto.effort import Effort
from tecfill.engine.auto.scaling import Scaling
from tecfill.engine.auto.state import AutoState, Fold
from tecfill.engine.problem import Problem
from tests.problems import hide, problem_of, rmse, smooth_noise


def kriged(problem, *masks, effort="fast"):
    """A state with a fold for each mask, in which kriging has run on the first."""
    state = AutoState(problem, Scaling.fit(problem, 1), Effort.named(effort))
    for number, mask in enumerate(masks):
        hidden = mask & problem.observed
        state.folds.append(Fold(problem, hidden, np.flatnonzero(hidden), number))
    kriging = state.instance(Kriging)
    if masks:
        kriging.predict(state.folds[0])
    return state


def kriging_fill(state):
    return state.instance(Kriging).fill(Fold(state.problem))


def scatter(shape, share):
    return np.random.default_rng(7).random(shape) < share


def box(shape, *slices):
    mask = np.zeros(shape, bool)
    mask[slices] = True
    return mask


def drifting(shape, speed=1.5, acceleration=0.0):
    """A frozen texture that slides along x."""
    t, y, x = np.indices(shape)
    along = x + 60 - speed * t - acceleration * t**2
    return ndimage.map_coordinates(smooth_noise((shape[1], 200), 1.6), [y, along], mode="grid-wrap")


@pytest.mark.parametrize("stated", [False, True])
def test_both_error_bars_hold_on_noisy_data(stated):
    rng, truth = np.random.default_rng(1), smooth_noise((50, 101), 3)
    errors = rng.uniform(0.2, 0.6, truth.shape) if stated else np.full(truth.shape, 0.4)
    noisy = truth + errors * rng.normal(size=truth.shape)
    problem = problem_of(hide(noisy, 0.6), "y x")
    fill = kriging_fill(kriged(replace(problem, field_std=True, errors=errors if stated else None)))
    gaps = ~problem.observed
    assert 0.8 < np.mean((np.abs(fill.mean - noisy) < 1.645 * fill.std)[gaps]) < 0.96
    for where in (gaps, ~gaps):
        assert 0.82 < np.mean((np.abs(fill.mean - truth) < 1.645 * fill.field_std)[where]) < 0.98
    assert fill.field_std.mean() < 0.7 * fill.std.mean()


def test_true_spacing_is_used_where_frames_are_absent():
    hours = np.concatenate([np.arange(40.0), np.arange(70.0, 110)])
    truth = np.sin(hours / 6) + 2 * (hours > 50)
    given = np.where(np.isin(hours, [38, 39]), np.nan, truth)
    axis = Axis("time", Role.TIME, 80, hours, {"units": "hours since 2020-01-01"})
    spaced, blind = (
        rmse(kriging_fill(kriged(problem)).mean, truth, np.isnan(given))
        for problem in (Problem(given, (axis,)), problem_of(given, "time"))
    )
    assert spaced < 0.3 * blind


def test_the_next_window_starts_from_this_one_s_fit_and_progress_moves_forward():
    steps = []
    problem = problem_of(hide(smooth_noise((40, 40), 2), 0.5), "y x")
    problem = replace(problem, progress=lambda *step: steps.append(step))
    kriged(problem)
    cold = len(steps)
    kriging_fill(kriged(problem))
    assert sum(stage != "kriging" for stage, _, _ in steps[cold:]) < 0.6 * cold
    shares = [done / total for stage, done, total in steps if stage == "kriging"]
    assert len(shares) > 2 and shares == sorted(shares) and shares[-1] == 1


@pytest.mark.parametrize("kind", [Kriging, Adaptive, Motion])
def test_no_fold_sees_its_own_cells(kind):
    truth = drifting((12, 32, 32))
    truth[box(truth.shape, slice(2, 4))] = np.nan
    masks = box(truth.shape, slice(5, 7)), box(truth.shape, slice(8, 10))
    predictions = []
    for values in (truth, np.where(masks[1], -truth, truth)):
        state = kriged(problem_of(truth, "time y x"), *masks)
        state.folds[1] = replace(state.folds[1], whole=problem_of(values, "time y x"))
        candidate = kind(state)
        predictions.append([candidate.predict(fold) for fold in state.folds][1])
    assert np.array_equal(predictions[0].mean, predictions[1].mean)
    assert rmse(predictions[0].mean, truth[masks[1]]) < 0.9


@pytest.mark.parametrize("gaps", ["scatter", "scratch", "colour"])
def test_adaptive_pass_gains_on_oriented_texture(gaps):
    y, x = np.indices((56, 56))
    truth, names = np.sin(np.hypot(x + 10, y - 28) / 1.1), "y x"
    if gaps == "colour":
        truth, names = truth[..., None] * [1, 0.8, -0.5], "y x channel"
    given, hidden = hide(truth, 0.7), scatter(truth.shape, 0.15)
    if gaps == "scratch":
        given, hidden = np.where(np.abs(x - y) < 3, np.nan, truth), np.abs(x + y - 50) < 3
    state = kriged(problem_of(given, names), hidden, effort="normal")
    assert not Adaptive.objection(state)
    adaptive = Adaptive(state)
    adaptive.predict(state.folds[0])
    fill = adaptive.fill(Fold(state.problem))
    assert rmse(fill.mean, truth) < 0.7 * rmse(kriging_fill(state).mean, truth)


def test_a_fixed_camera_has_its_background_taken_out():
    t, y, x = np.indices((40, 24, 24))
    still = np.random.default_rng(0).normal(size=(24, 24))
    truth = still + 2 * np.exp(-((x - t / 2 - 2) ** 2 + (y - 12) ** 2) / 12)
    state = kriged(problem_of(hide(truth, 0.75), "time y x"), scatter(t.shape, 0.1))
    adaptive = Adaptive(state)
    adaptive.predict(state.folds[0])
    assert adaptive.details["background_removed"]
    assert rmse(adaptive.fill(Fold(state.problem)).mean, truth) < 0.08


@pytest.mark.parametrize("kind", [Adaptive, Motion])
def test_neither_is_chosen_for_a_gaussian_field_that_does_not_move(kind):
    shape = (12, 36, 36)
    truth = smooth_noise(shape, (0, 3, 3)) + smooth_noise(shape, 0, 1)
    clouds = smooth_noise(shape, (0, 3, 3), 2)
    state = kriged(problem_of(np.where(clouds > 1, np.nan, truth), "time y x"), clouds < -1)
    validation = CrossValidation(state)
    validation.run([Kriging, kind])
    assert kind.name in validation.scores and kind.name not in validation.stack().weights


@pytest.mark.parametrize("gaps", ["frames", "holes", "colour"])
def test_motion_carries_a_drifting_texture_into_the_gaps(gaps):
    shape = (14, 40, 48)
    truth, names = drifting(shape, 1.0, 0.06), "time y x"
    lost, hidden = box(shape, slice(3, 6)), box(shape, slice(9, 11))
    if gaps == "holes":
        lost, hidden = (box(shape, slice(2, 12), slice(k, k + 14), slice(18, 30)) for k in (2, 24))
    given = np.where(lost, np.nan, truth)
    if gaps == "colour":
        truth, given, hidden = (np.stack([a, a], -1) for a in (truth, given, hidden))
        names += " channel"
    problem = problem_of(given, names)
    state = kriged(problem, hidden)
    assert not Motion.objection(state)
    motion = Motion(state)
    fill = motion.fill(Fold(problem))
    assert rmse(fill.mean, truth) < 0.45 * rmse(kriging_fill(state).mean, truth)
    threaded = motion.fill(Fold(replace(problem, threads=3)))
    assert np.array_equal(threaded.mean, fill.mean)
