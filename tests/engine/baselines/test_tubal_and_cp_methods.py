import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize

from tecfill.engine.baselines.tensor import cp_wopt, halrtc, tctf, tnn
from tecfill.engine.numerics.factors.cp import Misfit
from tecfill.engine.numerics.factors.tubes import from_spectrum
from tecfill.engine.papers import srtftv
from tecfill.engine.papers.srtftv.factors import TubalFactors
from tecfill.engine.papers.srtftv.variation import Variation, difference_adjoint, solve_smoothing
from tecfill.errors import DataError
from tests.engine.baselines.test_matrix_methods import shrink
from tests.problems import hide, problem_of


def solve(method, values, names="time day pair", **settings):
    return method.solve(problem_of(values, names), method.Parameters(**settings))


def circulant(tensor):
    """The block circulant matrix, under which the t-product is the product of matrices."""
    count = len(tensor)
    return np.block([[tensor[(i - j) % count] for j in range(count)] for i in range(count)])


def traffic():
    """Simulated: a daily cycle and a slow drift, for pairs of very different sizes."""
    rng = np.random.default_rng(0)
    cycle = np.sin(np.linspace(0, 2 * np.pi, 48))[:, None, None]
    drift = 0.1 * np.cumsum(rng.normal(size=(48, 6, 8)), axis=0)
    return (5 + cycle + drift) * 10.0 ** np.arange(8)


@pytest.mark.parametrize("tubes", [4, 5])
def test_the_factor_updates_agree_with_dense_block_circulant_solves(tubes):
    first, target = np.random.default_rng(0).normal(size=(2, tubes, 6, 5))
    factors = TubalFactors(first, 2, 0.3, 1)
    x, y = (circulant(from_spectrum(f, first.shape)) for f in (factors.left, factors.right))
    w, ridge = circulant(target), 0.3 * np.eye(2 * tubes)
    x = (0.3 * x + w @ y.T) @ np.linalg.inv(y @ y.T + ridge)
    y = np.linalg.solve(x.T @ x + ridge, x.T @ w + 0.3 * y)
    np.testing.assert_allclose(circulant(factors.fit(target)), x @ y, atol=1e-10)


@pytest.mark.parametrize("axis", [-1, -2, -3])
def test_differences_pass_the_dot_test(axis):
    rng = np.random.default_rng(0)
    tensor = rng.normal(size=(3, 4, 5))
    image = np.diff(tensor, axis=axis)
    other = rng.normal(size=image.shape)
    assert np.vdot(image, other) == pytest.approx(np.vdot(tensor, difference_adjoint(other, axis)))


def grid_differences(rows, columns):
    down, across = (np.diff(np.eye(size), axis=0) for size in (rows, columns))
    return np.kron(down, np.eye(columns)), np.kron(np.eye(rows), across)


def test_the_cosine_solve_agrees_with_a_dense_one():
    right_side = np.random.default_rng(0).normal(size=(2, 6, 4))
    down, across = grid_differences(6, 4)
    system = 1.5 * np.eye(24) + 8 * down.T @ down + 0.1 * across.T @ across
    found = solve_smoothing(right_side, 1.5, {-2: 8, -1: 0.1})
    np.testing.assert_allclose(found.reshape(2, 24) @ system, right_side.reshape(2, 24), atol=1e-12)


@pytest.mark.parametrize("rounding", [0.0, 2.0])
def test_the_variation_step_reaches_the_optimum_of_a_general_solver(rounding):
    rng = np.random.default_rng(1)
    target, known = 2 * rng.normal(size=(2, 4, 3))
    seen = rng.random((4, 3)) < 0.3
    lower, upper = np.where(seen, known, -0.8), np.where(seen, known, 1.0)
    variation = Variation(target, {-2: 0.7, -1: 0.2}, rounding, 3.0)
    for _ in range(400):
        found = variation.step(target, 1.2, lambda w: np.clip(w, lower, upper))

    differences, weights = np.vstack(grid_differences(4, 3)), np.repeat([0.7, 0.2], [9, 8])
    slack = np.block([[differences, np.eye(17)], [-differences, np.eye(17)]])
    expected = minimize(
        lambda v: (
            0.6 * np.sum((v[:12] - target.ravel()) ** 2)
            + weights @ (v[12:] + rounding / 2 * v[12:] ** 2)
        ),
        np.zeros(29),
        bounds=[*zip(lower.ravel(), upper.ravel(), strict=True), *[(0, None)] * 17],
        constraints={"type": "ineq", "fun": lambda v: slack @ v},
        tol=1e-12,
    )
    np.testing.assert_allclose(found.ravel(), expected.x[:12], atol=1e-4)


def test_total_variation_helps_on_small_and_large_pairs_alike():
    truth = traffic()
    values = hide(truth, 0.5, 1)
    with_it, without = (
        np.abs(solve(method, values).estimate / truth - 1).mean((0, 1), where=np.isnan(values))
        for method in (srtftv, tctf)
    )
    assert (with_it < 0.7 * without).all()


def test_srtftv_without_its_weights_is_tctf():
    values = hide(traffic(), 0.5, 1)
    plain = solve(srtftv, values, variation_weight=0, day_weight=0, rank=2)
    np.testing.assert_array_equal(plain.estimate, solve(tctf, values, rank=2).estimate)


def test_lost_days_keep_the_daily_cycle():
    truth = traffic()
    values = truth.copy()
    values[:, 2:4, :4] = np.nan
    profile = (solve(srtftv, values).estimate / 10.0 ** np.arange(8))[:, 2:4, :4].mean((1, 2))
    assert profile[12] - profile[36] == pytest.approx(2, abs=0.5)


def test_bounds_are_kept_and_must_be_in_order():
    values = hide(traffic() / 10.0 ** np.arange(8), 0.5, 1)
    filled = solve(srtftv, values, lower_bound=4.5, upper_bound=5.5).estimate
    assert (filled.min(), filled.max()) == (4.5, 5.5)
    with pytest.raises(DataError, match="lower bound 100 is above"):
        solve(srtftv, values, lower_bound=100)


@pytest.mark.parametrize("tubes", [1, 4, 5])
def test_tubal_shrinkage_is_that_of_the_block_circulant_matrix(tubes):
    tensor = np.random.default_rng(0).normal(size=(tubes, 1, 6, 5))
    found = tnn.shrink_tubal(tensor, 2.0)
    np.testing.assert_allclose(
        circulant(found[:, 0]), shrink(circulant(tensor[:, 0]), 2), atol=1e-9
    )


def test_halrtc_reaches_the_limit_of_the_papers_algorithm():
    values = hide(np.random.default_rng(2).normal(size=(5, 6, 4)).cumsum(0).cumsum(1), 0.4)
    values -= np.nanmean(values)
    x, duals = np.nan_to_num(values), np.zeros((3, *values.shape))
    for _ in range(400):
        copies = np.empty_like(duals)
        for axis, size in enumerate(values.shape):
            moved = np.moveaxis(x + duals[axis], axis, 0)
            shrunk = shrink(moved.reshape(size, -1), 3).reshape(moved.shape)
            copies[axis] = np.moveaxis(shrunk, 0, axis)
        x = np.where(np.isnan(values), (copies - duals).mean(axis=0), values)
        duals -= copies - x
    found = solve(halrtc, values, "time y x", tolerance=1e-5).estimate
    np.testing.assert_allclose(found, x, atol=5e-3)


@pytest.mark.parametrize("shape", [(5, 4), (5, 4, 3), (4, 3, 2, 2)])
def test_the_cp_gradient_agrees_with_finite_differences(shape):
    rng = np.random.default_rng(0)
    misfit = Misfit(rng.normal(size=shape), rng.random(shape) < 0.6, 0.1, 1)
    place = 0.5 * rng.normal(size=(sum(shape), 2))
    expected = approx_fprime(place.ravel(), lambda v: misfit(v.reshape(-1, 2))[0])
    np.testing.assert_allclose(misfit(place)[1].ravel(), expected, atol=1e-5)


@pytest.mark.parametrize("method", [halrtc, tnn, cp_wopt])
def test_a_tensor_of_low_rank_is_recovered(method):
    rng = np.random.default_rng(0)
    truth = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(size, 2)) for size in (18, 24, 21)))
    solution = solve(method, hide(truth, 0.4, 1), "time y x")
    assert solution.converged
    assert np.std(solution.estimate - truth) < 0.02 * truth.std()
