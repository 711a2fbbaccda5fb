import numpy as np
import pytest
from scipy import linalg, optimize

from tecfill.engine.baselines.tensor import tmac
from tecfill.engine.numerics.framelets import Framelet
from tecfill.engine.papers import smf_lrtc
from tecfill.engine.papers.smf_lrtc.initialisation import rank_limits, third_mode
from tecfill.engine.papers.smf_lrtc.unfoldings import (
    SmoothUnfolding,
    Unfolding,
    difference,
    difference_adjoint,
    solve_sylvester,
)
from tecfill.errors import DataError, UsageError
from tecfill.roles import make_axis
from tests.problems import hide, problem_of


def unfold(array, axis):
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1).astype(float)


def dense_lasso(hessian, gradient, transform, weight):
    """The minimiser of x'Hx / 2 - g'x + weight |T x|, from its dual: bounded least squares."""
    whiten = np.linalg.inv(np.linalg.cholesky(hessian))
    bounds = (-weight, weight)
    dual = optimize.lsq_linear(whiten @ transform.T, whiten @ gradient, bounds, method="bvls").x
    return np.linalg.solve(hessian, gradient - transform.T @ dual)


def test_difference_passes_the_dot_test():
    one, other = np.random.default_rng(0).normal(size=(2, 7, 3))
    assert np.vdot(difference(one), other) == pytest.approx(np.vdot(one, difference_adjoint(other)))


@pytest.mark.parametrize("size", [6, 7])
def test_sylvester_solve_agrees_with_scipy(size):
    rng = np.random.default_rng(0)
    root, right_side = rng.normal(size=(3, 5)), rng.normal(size=(size, 3))
    steps = np.roll(np.eye(size), 1, axis=1) - np.eye(size)
    expected = linalg.solve_sylvester(2 * steps.T @ steps, root @ root.T, right_side)
    solved = solve_sylvester(np.linalg.eigh(root @ root.T), 2, right_side)
    np.testing.assert_allclose(solved, expected, atol=1e-10)


@pytest.mark.parametrize("axis", range(3))
def test_plain_update_equals_the_formulas_on_explicit_unfoldings(axis):
    rng = np.random.default_rng(0)
    start, array = rng.normal(size=(2, 5, 6, 7)).astype(np.float32)
    mode = Unfolding(array.shape, axis, 0.7, 1)
    mode.grow(start, 3, rng)
    a, x, y = mode.basis, unfold(mode.coefficients, axis), unfold(array, axis)
    x = np.linalg.solve(a.T @ a + 0.7 * np.eye(3), a.T @ y + 0.7 * x)
    a = (y @ x.T + 0.7 * a) @ np.linalg.inv(x @ x.T + 0.7 * np.eye(3))
    mode.update(array)
    np.testing.assert_allclose(unfold(mode.values(), axis), a @ x, atol=1e-4)


def test_inner_loops_reach_the_minima_of_their_subproblems():
    rng = np.random.default_rng(0)
    start, array = rng.normal(size=(2, 6, 3, 4)).astype(np.float32)
    settings = smf_lrtc.Parameters(
        framelet_weight=0.3,
        framelet_penalty=20,
        framelet_steps=600,
        variation_weight=0.4,
        variation_penalty=5,
        variation_steps=300,
    )
    mode = SmoothUnfolding(array.shape, 0.1, 1, {0: False, 1: False, 2: True}, settings)
    mode.grow(start, 2, rng)
    a, x, y, ridge = mode.basis, unfold(mode.coefficients, 0), unfold(array, 0), 0.1 * np.eye(2)
    mode.update(array)

    framelet = Framelet((3, 4), {0: False, 1: True})
    high = np.array([framelet.analyse(cell.reshape(3, 4))[1:].ravel() for cell in np.eye(12)]).T
    hessian, gradient = np.kron(a.T @ a + ridge, np.eye(12)), (a.T @ y + 0.1 * x).ravel()
    x = dense_lasso(hessian, gradient, np.kron(np.eye(2), high), 0.3).reshape(2, 12)
    np.testing.assert_allclose(unfold(mode.coefficients, 0), x, atol=2e-3)

    hessian, gradient = np.kron(np.eye(6), x @ x.T + ridge), (y @ x.T + 0.1 * a).ravel()
    a = dense_lasso(hessian, gradient, np.kron(difference(np.eye(6)), np.eye(2)), 0.4)
    np.testing.assert_allclose(mode.basis.ravel(), a, atol=5e-3)


@pytest.mark.parametrize(
    ("sizes", "third", "kind", "limits"),
    [
        ({"time": 150, "y": 144, "x": 176}, 0, "video", [60, 86, 105]),
        ({"y": 150, "x": 150, "band": 130}, 2, "hyperspectral", [90, 90, 13]),
        ({"x": 217, "y": 200, "z": 181}, 2, "mri", [86, 80, 72]),
        ({"y": 100, "x": 200}, None, "video", [60, 60]),
    ],
)
def test_rank_limits_follow_the_kind_of_data(sizes, third, kind, limits):
    axes = [make_axis(name, size) for name, size in sizes.items()]
    assert third_mode(axes) == (third, kind)
    assert rank_limits(axes, third, kind, None, 10_000) == limits


def test_tmac_grows_its_ranks_and_recovers_a_low_rank_tensor():
    rng = np.random.default_rng(0)
    truth = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 20, 4)))
    settings = tmac.Parameters(start_rank=1, rank_step=1, tolerance=1e-5)
    solution = tmac.solve(problem_of(hide(truth, 0.5), "row column item"), settings)
    assert solution.converged
    assert all(4 <= rank <= 7 for rank in solution.details["ranks"].values())  # of 12 allowed
    assert np.abs(solution.estimate - truth).max() < 1e-2


def test_smoothness_helps_on_a_sparse_video():
    time, y, x = np.ogrid[:24, :32, :32]
    truth = 1.0 * (np.hypot(y - 16, x - 10 - time / 3) < 7) + 0.5 * (y > x)
    problem = problem_of(hide(truth, 0.85), "time y x")
    smooth, plain = (method.solve(problem, method.Parameters()) for method in (smf_lrtc, tmac))
    assert smooth.converged
    assert np.std(smooth.estimate - truth) < 0.85 * np.std(plain.estimate - truth)


def test_refusals_name_the_remedy():
    with pytest.raises(DataError, match="auto, glskf or linear"):
        tmac.solve(problem_of(np.arange(9.0), "time"), tmac.Parameters())
    with pytest.raises(UsageError, match="each of: time, y, x"):
        tmac.solve(problem_of(np.ones((3, 3, 3)), "time y x"), tmac.Parameters(max_ranks=(2, 2)))
