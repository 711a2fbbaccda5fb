import numpy as np
import pytest

from tecfill.engine.numerics.shrinkage import Tracker, shrink_singular_values
from tecfill.engine.papers.vista import solvers
from tecfill.engine.papers.vista.solvers import Objective
from tests.problems import hide

RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(4, 1, 9, 2)) @ RNG.normal(size=(2, 12))
DATA = hide(TRUTH, 0.5).astype(np.float32)
AUXILIARY = hide(TRUTH + RNG.normal(size=TRUTH.shape), 0.1, seed=1).astype(np.float32)
LINKS = np.array([0.3, 0.1, 0.6])
OBJECTIVE = Objective.of(DATA, AUXILIARY, LINKS, 0.9, 0.05)


def losses(frames):
    """Equation (3) without its term in lambda_1, written out."""
    frames = frames.astype(float)
    steps = (np.diff(frames, axis=0) ** 2).sum((1, 2, 3))
    fit = np.nansum((DATA - frames) ** 2) + 0.05 * np.nansum((AUXILIARY - frames) ** 2)
    return (fit + LINKS @ steps) / 2


def test_the_objective_is_the_papers():
    expected = losses(TRUTH) + 0.9 * np.linalg.svdvals(TRUTH).sum()
    assert OBJECTIVE.value(TRUTH) == pytest.approx(expected, rel=1e-5)


def test_the_solve_along_time_agrees_with_a_dense_one():
    difference = np.diff(np.eye(4), axis=0)
    weights = np.moveaxis(OBJECTIVE.weights, 0, -1) + 0.2
    matrices = difference.T * LINKS @ difference + weights[..., None] * np.eye(4)
    expected = np.linalg.solve(matrices, np.moveaxis(TRUTH, 0, -1)[..., None])[..., 0]
    frames = TRUTH.astype(np.float32)
    solvers._TimeSolver(OBJECTIVE, 0.2).solve_in_place(frames)
    np.testing.assert_allclose(np.moveaxis(frames, 0, -1), expected, atol=1e-4)


@pytest.mark.parametrize("rank", [None, 2])
def test_algorithm_1_never_raises_the_objective(rank):
    factors, values = solvers.FrameFactors(OBJECTIVE, rank, seed=0), []
    for _ in range(40):
        norms = (factors.left.astype(float) ** 2).sum() + (factors.right.astype(float) ** 2).sum()
        values.append(losses(factors.frames) + 0.9 * norms / 2)
        factors.iterate()
    assert np.diff(values).max() <= 1e-6 * values[-1]
    assert values[-1] < values[0] / 2


def test_both_solvers_reach_the_same_optimum():
    convex = solvers.minimise_by_admm(OBJECTIVE, np.zeros_like(DATA), 1e-5, 500)
    factored = solvers.minimise_by_als(solvers.FrameFactors(OBJECTIVE, None, seed=0), 1e-11, 2000)
    assert convex.converged and factored.converged
    np.testing.assert_allclose(convex.frames, factored.frames, atol=3e-3)
    value = OBJECTIVE.value(convex.frames, convex.singular_values)
    assert value == pytest.approx(OBJECTIVE.value(factored.frames), rel=1e-5)


def test_large_frames_reach_the_optimum_alike_on_any_number_of_threads():
    rng = np.random.default_rng(2)
    truth = rng.normal(size=(2, 2, 130, 4)) @ rng.normal(size=(4, 100)) / 2
    data = hide(truth, 0.6).astype(np.float32)
    objective = Objective.of(data, None, np.zeros(1), 0.9, 0)
    one, two = (
        solvers.minimise_by_admm(objective, np.zeros_like(data), 1e-4, 300, n) for n in (1, 2)
    )
    np.testing.assert_array_equal(one.frames, two.frames)
    left, values, right = np.linalg.svd(np.where(np.isnan(data), one.frames, data), False)
    softimpute_step = left * np.maximum(values - 0.9, 0)[..., None, :] @ right
    np.testing.assert_allclose(one.frames, softimpute_step, atol=1e-4)


@pytest.mark.parametrize("rank", [0, 3, 30, 70])
def test_tracking_follows_the_exact_shrinkage_when_the_rank_jumps(rank):
    rng = np.random.default_rng(3)
    tracker = Tracker((100, 140), 5.0)
    tracker.shrink(np.ones((3, 100, 140), np.float32))
    stack = np.float32(
        [rng.normal(size=(100, r)) @ rng.normal(size=(r, 140)) for r in (2, rank, 0)]
    )
    for _ in range(3):
        tracked, values = tracker.shrink(stack)
    for index, matrix in enumerate(stack):
        exact = shrink_singular_values(matrix, 5.0)
        np.testing.assert_allclose(tracked[index], exact.matrix, atol=1e-3)
        np.testing.assert_allclose(values[index], exact.singular_values, atol=1e-3)


def test_the_last_shrinkage_of_a_full_rank_frame_is_a_softimpute_step():
    frame, data = np.random.default_rng(4).normal(size=(12, 9)), DATA[0, 0].T
    left, values, right = np.linalg.svd(np.where(np.isnan(data), frame, data), False)
    expected = left * np.maximum(values - 0.9, 0) @ right
    np.testing.assert_allclose(solvers.last_shrinkage(frame, data, 0.9), expected, atol=1e-8)
