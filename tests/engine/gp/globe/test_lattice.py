"""The lattice on the sphere and its solver, against dense algebra."""

import numpy as np
import pytest

from tecfill.engine.gp.globe import lattice_kriging
from tecfill.engine.gp.globe.averages import Averages
from tecfill.engine.gp.globe.circulant import LatticeCovariance
from tecfill.engine.gp.globe.lattice import Lattice
from tecfill.engine.gp.globe.lattice_kriging import LatticeKriging
from tecfill.engine.gp.globe.sphere import Sphere
from tests.dense_kriging import DenseKriging
from tests.problems import globe_axes, hide, smooth_noise

SHAPE, NOISE = (6, 9, 18), 0.01


@pytest.fixture(scope="module")
def solvers():
    """More nodes are observed than the dense coarse part takes, so the iteration has work to do."""
    sphere = Sphere.of(globe_axes(np.arange(0, 12, 2), step=20))
    model = sphere.starting_model()
    flat = sphere.features(*(ticks.ravel() for ticks in np.meshgrid(*sphere.ticks, indexing="ij")))
    covariance = LatticeCovariance(model, sphere.features(*np.ix_(*sphere.ticks)), SHAPE, 1)
    fast = LatticeKriging(covariance, np.full(SHAPE, NOISE), np.random.default_rng(0))
    return fast, DenseKriging(model, flat, NOISE)


@pytest.fixture(scope="module")
def values(solvers):
    values = hide(solvers[1].prior(np.random.default_rng(3)).reshape(SHAPE), 0.1)
    values[:, 2:7, 3:9] = np.nan
    return values


def test_the_table_and_the_product_agree_with_the_dense_covariance(solvers):
    fast, exact = solvers[0].covariance, solvers[1].covariance
    nodes, weights = np.arange(0, len(exact), 7), np.random.default_rng(0).normal(size=SHAPE)
    lower = exact[np.ix_(nodes, nodes)][np.tril_indices(len(nodes))]
    assert np.allclose(fast.triangles(nodes[None])[:, 0], lower, atol=2e-6)
    assert np.allclose(fast.multiply(weights).ravel(), exact @ weights.ravel(), atol=2e-3)
    assert np.linalg.eigvalsh(exact).min() > -1e-9


def test_mean_agrees_with_dense_kriging(solvers, values):
    fast, exact = solvers
    solved = fast.solve(values, 1e-3)
    assert solved.converged and 0 < solved.iterations < 40
    assert np.abs(solved.field.ravel() - exact.mean(values.ravel())).max() < 5e-3


@pytest.fixture(scope="module")
def day():
    """The covariance of a day of maps, and a smooth field that follows the Sun."""
    sphere = Sphere.of(globe_axes(np.arange(48) / 2, step=5))
    features = sphere.features(*np.ix_(*sphere.ticks))
    shape = tuple(map(len, sphere.ticks))
    field = 2 * np.broadcast_to(features["local_time"][..., 0], shape)
    return LatticeCovariance(sphere.starting_model(), features, shape, 1), field


@pytest.mark.parametrize("seed", range(5))
def test_a_fill_meets_its_lone_observations_in_few_steps(day, seed):
    """Islands at random places, far from one continent, each with a level of its own."""
    (covariance, field), rng = day, np.random.default_rng(seed)
    values = field + 0.1 * smooth_noise(field.shape, 2)
    rows, columns = rng.integers(6, 30, 3), rng.integers(3, size=3) + np.array([48, 55, 62])
    islands = values[:, rows, columns] + rng.choice([-1, 1], 3)
    values[..., 40:] = np.nan
    values[:, rows, columns] = islands
    by_area = np.cos(covariance.features["latitude"][..., 0]).clip(0.01)  # as `Averages` has it
    solved = LatticeKriging(covariance, 1e-3 / by_area + 0 * values, rng).solve(values, 0.04)
    assert np.abs(solved.field[:, rows, columns] - islands).max() < 0.03
    assert solved.converged and solved.iterations < 20


def test_one_preconditioner_serves_a_fold_about_as_well_as_its_own(day):
    covariance, field = day
    values = np.where(np.arange(72) < 40, field + 0.1 * smooth_noise(field.shape, 2), np.nan)
    left = values.copy()
    left[:, 10:20, 5:15] = left[..., 36:] = np.nan
    shared, own = (
        LatticeKriging(covariance, 1e-3 + 0 * each, np.random.default_rng(0)).solve(left, 0.02)
        for each in (values, left)
    )
    assert shared.converged and shared.iterations <= 1.5 * own.iterations
    assert np.abs(shared.field - own.field)[..., :36].mean() < 0.005


def test_a_covariance_that_rounding_has_made_indefinite_is_solved_with_more_noise(
    solvers, values, monkeypatch
):
    covariance = solvers[0].covariance
    product = covariance.multiply
    least = np.linalg.eigvalsh(solvers[1].covariance).min()
    monkeypatch.setattr(covariance, "multiply", lambda w: product(w) - (least + 4e-4) * w)
    kriging = LatticeKriging(covariance, np.full(SHAPE, 1e-4), np.random.default_rng(0))
    solved = kriging.solve(values, 0.01)
    assert solved.converged and np.nanmean(np.abs(solved.field - values)) < 0.1


def test_a_solve_that_misses_one_observation_does_not_claim_to_have_converged(day, monkeypatch):
    covariance, field = day
    values = np.where(np.arange(72) < 40, field, np.nan)
    values[20, 18, 20] += 30
    monkeypatch.setattr(lattice_kriging, "_MAX_ITERATIONS", 2)
    kriging = LatticeKriging(covariance, np.full(field.shape, 1e-3), np.random.default_rng(0))
    assert not kriging.solve(values, 0.04).converged


def test_variance_is_close_to_dense_kriging(solvers, values):
    (fast, exact), observed, rng = solvers, np.isfinite(values), np.random.default_rng(0)
    ratios = fast.variance(observed, rng) / exact.variance(observed.ravel()).reshape(SHAPE)
    assert np.quantile(np.abs(np.log(ratios[~observed])) / 2, 0.9) < 0.35


@pytest.mark.parametrize(("speed", "lost", "moves"), [(0, 0, False), (0, 0.4, False), (4, 0, True)])
def test_only_a_gap_that_moves_calls_for_finer_time_steps(speed, lost, moves):
    ticks = (np.arange(13) / 4, np.arange(-90.0, 91, 2), np.arange(-180.0, 180, 2))
    values = hide(np.ones(tuple(map(len, ticks))), lost).astype("f4")
    for frame in range(13):
        values[frame, 30:60, speed * frame : speed * frame + 40] = np.nan
    lattice = Lattice.spaced(ticks, (0.25, 10, 10), 1).coarser_in_time(0.5)
    assert Averages.of(lattice, values, None).blurs_moving_gaps == moves
    assert lattice.shape == (7, 19, 36)


def test_averages_and_splines_keep_a_smooth_field():
    ticks = (np.arange(144) / 6, np.arange(-90.0, 91, 2), np.arange(-180.0, 180, 2))
    hours, latitude, longitude = np.ix_(*ticks)
    field = (np.sin(latitude / 40) * np.cos(np.radians(longitude + 15 * hours))).astype("f4")
    lattice = Lattice.over(ticks, field.size // 5, 1)
    means = lattice.total(lambda p: field[p]) / lattice.total(lambda p: np.ones_like(field[p]))
    assert np.prod(lattice.shape) <= field.size / 5
    assert np.abs(lattice.interpolate(means)(slice(None)) - field).max() < 0.03
