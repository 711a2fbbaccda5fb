"""The spectral solver and its parts, against dense algebra on small grids."""

import numpy as np
import pytest

from tecfill.engine.gp.covariance import Matern, Model, Term
from tecfill.engine.gp.grid.axes import GridAxis, features_of, transform
from tecfill.engine.gp.grid.multilevel import Level
from tecfill.engine.gp.grid.spectral import GridKriging, spectrum_of
from tecfill.engine.gp.grid.uncertainty import VarianceMap, blur
from tests.dense_kriging import DenseKriging
from tests.problems import hide

AXES = (GridAxis("t", 7), GridAxis("x", 12, "ring"), GridAxis("c", 3, "channel"))
MODEL = Model(
    (
        Term("joint", (1.0, 0.3, 0.1), (Matern(1.5, {"t": 2.0, "x": 3.0}),)),
        Term("apart", (0.2, 0.2, 0.1), (Matern(0.5, {"t": 4.0}), Matern(2.5, {"x": 1.5}))),
    ),
    nugget=0.05,
)
BASIS = np.kron(np.kron(AXES[0].basis, AXES[1].basis), AXES[2].basis)


def dense(model, axes, noise):
    index = np.indices([axis.size for axis in axes]).reshape(len(axes), -1)
    return DenseKriging(model, features_of(axes, index), noise)


def plane(rows, columns, *lengths):
    matern = Matern(1.5, dict(zip("yx", lengths, strict=True)))
    return Model((Term("", (1.0,), (matern,)),), 0.01), (
        GridAxis("y", rows),
        GridAxis("x", columns),
    )


def draw(model, axes, seed=0):
    sizes = np.sqrt(spectrum_of(model, axes))
    return transform(
        sizes * np.random.default_rng(seed).standard_normal(sizes.shape, "f4"), axes, True, 1
    )


def mean(solver, values, tolerance=1e-3):
    """The solved field without its noise."""
    field = solver.solve(values, tolerance).solution
    return field - solver.common * solver.weights(field, ~np.isnan(values))


@pytest.fixture(scope="module")
def hole():
    """A field with scattered gaps and a hole, and both solvers for it."""
    model, axes = plane(28, 30, 4.0, 6.0)
    fast = GridKriging(model, axes, 0.01)
    values = hide(draw(model, axes), 0.3).astype("f4")
    values[7:21, 8:23] = np.nan
    return values, fast, dense(model, axes, 0.01)


def test_dense_solver_agrees_with_the_formula_for_two_sites():
    model = Model((Term("", (2.0,), (Matern(0.5, {"x": 3.0}),)),), 0.5)
    solver, between = dense(model, [GridAxis("x", 2)], 0.5), 2 * np.exp(-1 / 3)
    assert solver.mean(np.array([5, np.nan])) == pytest.approx([4, 2 * between])
    variance = solver.variance(np.array([True, False]))
    assert variance == pytest.approx([0.4, 2 - between**2 / 2.5])


def test_spectrum_is_the_diagonal_of_the_dense_covariance_in_the_basis():
    expected = np.diag(BASIS @ dense(MODEL, AXES, 0).covariance @ BASIS.T)
    assert np.allclose(spectrum_of(MODEL, AXES).ravel(), expected, rtol=5e-3)


@pytest.mark.parametrize("kind", ["line", "ring"])
@pytest.mark.parametrize("size", [9, 420])
def test_transforms_pass_the_dot_test_and_keep_length(kind, size):
    axis, (u, v) = GridAxis("x", size, kind), np.random.default_rng(0).normal(size=(2, 2, size, 3))
    image, back = axis.transform(u.copy(), 1, False, 1), axis.transform(v.copy(), 1, True, 1)
    assert np.vdot(image, v) == pytest.approx(np.vdot(u, back), abs=1e-4)
    assert np.linalg.norm(image) == pytest.approx(np.linalg.norm(u), rel=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_mean_is_exact_for_the_covariance_that_the_spectrum_stands_for(weighted):
    rng = np.random.default_rng(2)
    values = hide(rng.normal(size=(7, 12, 3)), 0.6).astype("f4")
    noise = 0.05 + rng.random(values.shape) ** 4 if weighted else 0.05
    exact = dense(MODEL, AXES, np.ravel(noise))
    exact.covariance = BASIS.T @ np.diag(spectrum_of(MODEL, AXES).ravel()) @ BASIS
    found = mean(GridKriging(MODEL, AXES, noise), values)
    assert np.allclose(found.ravel(), exact.mean(values.ravel()), atol=2e-3)


def test_mean_and_variance_in_a_hole_are_close_to_dense_kriging(hole):
    (values, fast, exact), rng = hole, np.random.default_rng(0)
    gaps = np.isnan(values)
    variance = exact.variance(~gaps.ravel()).reshape(gaps.shape)
    misses = mean(fast, values) - exact.mean(values.ravel()).reshape(gaps.shape)
    assert np.mean((misses**2 / variance)[gaps]) < 0.03
    learnt = VarianceMap.fit(fast.model, fast.axes, ~gaps, np.flatnonzero(gaps), fast.noise, rng)
    found = learnt.apply(~gaps, fast.noise, 1)
    assert np.quantile(np.abs(np.log(found / variance)[gaps]) / 2, 0.9) < 0.25
    assert (np.diff(found[7:13, 15]) > 0).all() and found[~gaps].max() < 0.01


def test_dense_prior_has_the_model_s_covariance():
    model, axes = plane(2, 3, 1.0, 3.0)
    solver, rng = dense(model, axes, 0.01), np.random.default_rng(0)
    draws = [solver.prior(rng) for _ in range(1500)]
    assert np.allclose(np.cov(draws, rowvar=False), solver.covariance, atol=0.12)


def test_preconditioner_is_symmetric_and_positive_on_odd_sizes():
    model, axes = plane(27, 50, 3.0, 20.0)
    gaps = np.zeros((27, 50), bool)
    gaps[5:, 20:] = True
    apply, _ = Level.over(axes, spectrum_of(model, axes), 1).preconditioner(~gaps, gaps)
    u, v = np.random.default_rng(0).standard_normal((2, 27, 50), "f4")
    assert np.vdot(apply(u), v) == pytest.approx(np.vdot(u, apply(v)), rel=1e-3)
    assert np.vdot(u, apply(u)) > 0


def test_a_large_hole_takes_few_steps_and_threads_change_nothing():
    model, axes = plane(540, 600, 80.0, 80.0)
    solvers = [GridKriging(model, axes, 0.01, threads) for threads in (1, 3)]
    values = draw(model, axes)
    values[100:400, 150:450] = np.nan
    one, three = (solver.solve(values, 0.02) for solver in solvers)
    assert one.converged and one.iterations < 25
    assert np.array_equal(one.solution, three.solution)


@pytest.mark.parametrize("kind", ["line", "ring"])
def test_blur_agrees_with_the_direct_sum(kind):
    values, lags = (
        np.random.default_rng(0).random((60, 60)),
        np.abs(np.arange(60)[:, None] - np.arange(60)),
    )
    lags = np.minimum(lags, 60 - lags) if kind == "ring" else lags
    found = blur(values, [GridAxis("y", 60, kind), GridAxis("x", 60, kind)], [3.0, 2.0], 1)
    assert np.allclose(found, np.exp(-lags / 3) @ values @ np.exp(-lags / 2), rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_cells_around_a_lone_observation_converge_like_the_rest(seed):
    """One small hole counts for nothing in a mean over the many scattered gaps."""
    axes = [GridAxis(name, size) for name, size in zip("tyx", (24, 80, 80), strict=True)]
    model = Model((Term("", (1.0,), (Matern(1.5, dict.fromkeys("tyx", 12.0)),)),), 1e-3)
    field, rng = draw(model, axes, seed), np.random.default_rng(seed)
    values = field + 0.03 * rng.standard_normal(field.shape, "f4")
    values[rng.random(field.shape) < 0.3] = values[7:17, 35:45, 35:45] = np.nan
    values[12, 40, 40] = field[12, 40, 40] + 1
    solver = GridKriging(model, axes, 1e-3)
    found, converged = (solver.solve(values, tolerance).solution for tolerance in (0.05, 1e-3))
    assert np.abs(found - converged).max() < 0.06
