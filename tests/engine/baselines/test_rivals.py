"""The methods that the papers compare with, each against a plain statement of its objective."""

import numpy as np
import pytest
from scipy import linalg, optimize

from tecfill.engine.baselines.matrix import dineof, srmf, trmf
from tecfill.engine.baselines.tensor import grals, lrtc_tv, mf_tv, spc, sttc, tctf_tvt
from tecfill.engine.numerics.factors.penalties import departures_from_similar
from tecfill.engine.numerics.interpolation import fill_linearly
from tecfill.engine.numerics.lines import GridLines
from tecfill.engine.numerics.stack import SeriesMatrix
from tecfill.engine.papers import smf_lrtc
from tecfill.engine.papers.smf_lrtc.unfoldings import SmoothUnfolding
from tecfill.errors import DataError
from tests.problems import hide, problem_of

TIGHT = {"tolerance": 1e-8, "max_iterations": 3000}


def standard(shape, seed=0):
    """Smooth data with gaps whose observations have mean 0 and deviation 1, so need no scaling."""
    rng = np.random.default_rng(seed)
    waves = [np.cos(np.arange(size) * 0.7 + rng.random()) + 0.3 for size in shape]
    values = hide(np.prod(np.meshgrid(*waves, indexing="ij"), 0) + rng.normal(0, 0.1, shape), 0.25)
    return (values - np.nanmean(values)) / np.nanstd(values)


def outer(factors):
    return np.einsum(",".join(f"{letter}r" for letter in "ijk"[: len(factors)]), *factors)


def best_cp(values, rank, ridge, penalty):
    """The minimum by scipy, from the objective alone. Every term is a mean over cells."""

    def split(flat):
        return np.split(flat.reshape(-1, rank), np.cumsum(values.shape)[:-1])

    def objective(flat):
        factors = split(flat)
        squares = sum((factor**2).sum() / len(factor) for factor in factors)
        return np.nanmean((outer(factors) - values) ** 2) + ridge * squares + penalty(factors)

    start = np.random.default_rng(0).normal(size=sum(values.shape) * rank)
    return outer(split(optimize.minimize(objective, start).x))


def test_spc_minimises_the_variation_of_each_component():
    values = standard((6, 5))

    def variation(factors):
        terms = [np.outer(left, right) for left, right in zip(*(f.T for f in factors), strict=True)]
        return 0.5 * sum((np.diff(t, axis=a) ** 2).sum() for t in terms for a in (0, 1)) / 30

    parameters = spc.Parameters(smoothness=0.5, max_rank=2, ridge=0.01, **TIGHT)
    found = spc.solve(problem_of(values, "y x"), parameters).estimate
    np.testing.assert_allclose(found, best_cp(values, 2, 0.01, variation), atol=0.02)


def test_spc_stops_growing_once_the_observations_are_fitted():
    problem = problem_of(hide(np.random.default_rng(0).normal(size=(12, 12, 6)), 0.3), "z y x")
    ranks = [
        spc.solve(problem, spc.Parameters(smoothness=0, misfit=misfit, tolerance=0.01)).details
        for misfit in (0.9, 0.05)
    ]
    assert ranks[0]["rank"] == 8 < ranks[1]["rank"] < 72


def test_grals_minimises_the_laplacians_of_a_chain_and_a_graph():
    values = standard((6, 5))
    values[:, 4] = np.nan
    values = (values - np.nanmean(values)) / np.nanstd(values)
    edges = np.zeros((5, 5))
    edges[[0, 1, 1], [2, 3, 4]] = 0.5, 1.0, 1.5
    laplacian = np.diag((edges + edges.T).sum(1)) - edges - edges.T

    def smoothness(factors):
        time, nodes = factors
        return 0.1 * (
            (np.diff(time, axis=0) ** 2).sum() / 6 + np.vdot(nodes, laplacian @ nodes) / 5
        )

    problem = problem_of(values, "time sensor", arrays={"adjacency": edges})
    found = grals.solve(problem, grals.Parameters(rank=1, graph_weight=0.1, ridge=0.01, **TIGHT))
    np.testing.assert_allclose(found.estimate, best_cp(values, 1, 0.01, smoothness), atol=0.01)


def test_grals_leaves_a_node_that_no_edge_reaches_missing():
    values = standard((6, 5))
    values[:, 4] = np.nan
    problem = problem_of(values, "time sensor", arrays={"adjacency": np.diag([1.0, 1, 1, 0], 1)})
    missing = np.isnan(grals.solve(problem, grals.Parameters()).estimate)
    assert missing[:, 4].all()
    assert not missing[:, :4].any()


@pytest.mark.parametrize(
    ("method", "shape", "names"),
    [(srmf, (7, 5), "time pair"), (sttc, (5, 4, 3), "time sensor channel")],
)
def test_srmf_and_sttc_minimise_the_roughness_of_the_whole_model(method, shape, names):
    values = standard(shape)
    problem = problem_of(values, names)
    first = fill_linearly(values, GridLines(problem.axes))
    first = np.float32((first - first.mean()) / first.std())
    operators = [np.sqrt(0.3) * np.diff(np.eye(shape[0]), axis=0)] + [
        departures_from_similar(np.moveaxis(first, a, 0).reshape(shape[a], -1), 2, 0.2).toarray()
        for a in range(1, len(shape))
    ]

    def roughness(factors):
        model = outer(factors)
        rough = (np.tensordot(operator, model, (1, a)) for a, operator in enumerate(operators))
        return sum((each**2).sum() for each in rough) / model.size

    weights = {"temporal_weight": 0.3, "spatial_weight": 0.2, "neighbours": 2, "ridge": 0.02}
    found = method.solve(problem, method.Parameters(rank=1, **weights, **TIGHT)).estimate
    np.testing.assert_allclose(found, best_cp(values, 1, 0.02, roughness), atol=0.01)


def test_each_row_is_regressed_on_its_nearest_others():
    rows = np.random.default_rng(0).normal(size=(9, 6)).astype(np.float32)
    operator = departures_from_similar(rows, 2, 4.0).toarray()
    for index, row in enumerate(rows):
        nearest = np.argsort(np.linalg.norm(rows - row, axis=1))[1:3]
        expected = np.eye(9)[index]
        expected[nearest] = -np.linalg.lstsq(rows[nearest].T, row)[0]
        np.testing.assert_allclose(operator[index], 2 * expected, rtol=0.03, atol=0.01)  # its ridge


def test_trmf_minimises_the_errors_of_the_best_autoregression():
    values = standard((12, 4))

    def errors(factors):
        series = factors[0][:, 0]
        past = np.stack([series[2:-1], series[:-3]], 1)
        return 0.5 * np.linalg.lstsq(past, series[3:])[1].sum() / 12

    parameters = trmf.Parameters(rank=1, lags=(3, 1), temporal_weight=0.5, ridge=0.02, **TIGHT)
    found = trmf.solve(problem_of(values, "time sensor"), parameters).estimate
    np.testing.assert_allclose(found, best_cp(values, 1, 0.02, errors), atol=0.01)


def test_trmf_carries_a_cycle_through_an_outage_of_every_series():
    truth = np.outer(np.sin(np.arange(120) * np.pi / 6), [1.0, 2.0, -1.0])
    values = truth.copy()
    values[60:72] = np.nan
    found = trmf.solve(problem_of(values, "time sensor"), trmf.Parameters(temporal_weight=1.0))
    assert found.resolved["lags"] == (1, 2, 12)
    np.testing.assert_allclose(found.estimate, truth, atol=0.05)


def test_a_table_joins_days_in_running_order_and_refuses_two_instants():
    values = np.arange(24.0).reshape(4, 3, 2).swapaxes(0, 1)
    table = SeriesMatrix(problem_of(values, "time_of_day day pair").axes, "trmf")
    np.testing.assert_array_equal(table.of(values), np.arange(24).reshape(12, 2))
    np.testing.assert_array_equal(table.undo(table.of(values)), values)
    with pytest.raises(DataError, match="only 2 steps"):
        SeriesMatrix(problem_of(values[:2], "time y x").axes, "dineof")


@pytest.mark.parametrize("shape", [(14, 30), (30, 14)])
def test_dineof_reaches_the_fixed_point_of_the_exact_svd(shape):
    values = standard(shape)
    expected = np.nan_to_num(values)
    for rank in (1, 2):
        for _ in range(150):
            left, strengths, right = np.linalg.svd(expected, full_matrices=False)
            model = left[:, :rank] * strengths[:rank] @ right[:rank]
            expected = np.where(np.isnan(values), model, values)
    parameters = dineof.Parameters(rank=2, tolerance=1e-5)
    found = dineof.solve(problem_of(values, "time sensor"), parameters).estimate
    np.testing.assert_allclose(found, model, atol=5e-3)


def test_dineof_cross_validates_to_the_true_rank():
    rng = np.random.default_rng(0)
    truth = (rng.normal(size=(40, 3)) @ rng.normal(size=(3, 120))).reshape(40, 10, 12)
    values = hide(truth + rng.normal(0, 0.3, truth.shape), 0.3)
    found = dineof.solve(problem_of(values, "time y x"), dineof.Parameters())
    assert found.details["rank"] == 3
    assert len(found.details["withheld_rmse_by_rank"]) == 6
    assert min(found.details["withheld_rmse_by_rank"]) == pytest.approx(0.33, abs=0.06)
    assert np.std(found.estimate - truth) < 0.15


def test_lrtc_tv_finds_the_gaps_with_the_least_norms_and_variation():
    values = np.random.default_rng(0).normal(size=(3, 4, 4))
    gaps = (np.array([0, 1, 2]), np.array([1, 2, 0]), np.array([1, 3, 2]))

    def objective(guess):
        values[gaps] = guess
        norms = [np.linalg.svdvals(np.moveaxis(values, a, 0).reshape(n, -1)) for a, n in sizes]
        variation = sum(np.abs(np.diff(values, axis=axis)).sum() for axis in (1, 2))
        return sum(map(np.sum, norms)) / 3 + 0.1 * variation

    sizes = list(enumerate(values.shape))
    best = optimize.minimize(objective, np.zeros(3), method="Powell", tol=1e-8).x
    values[gaps] = np.nan
    parameters = lrtc_tv.Parameters(variation_weight=0.1, tolerance=1e-5)
    found = lrtc_tv.solve(problem_of(values, "time y x"), parameters).estimate
    np.testing.assert_allclose(found[gaps], best, atol=0.01)


def test_the_step_of_mf_tv_is_isotropic_total_variation_denoising():
    noisy = np.random.default_rng(0).normal(size=(1, 4, 3)).astype(np.float32)

    def objective(flat):
        picture = flat.reshape(4, 3)
        down, across = (
            np.diff(picture, axis=0, append=picture[-1:]),
            np.roll(picture, -1, 1) - picture,
        )
        lengths = np.sqrt(down**2 + across**2 + 1e-8)
        return ((picture - noisy) ** 2).sum() / 2 + 0.2 * lengths.sum()

    settings = smf_lrtc.Parameters(
        framelet_weight=0.2 * np.sqrt(8), framelet_penalty=3, framelet_steps=300
    )
    wraps = {1: False, 2: True}
    mode = SmoothUnfolding(noisy.shape, 0.0, 1, wraps, settings, mf_tv.GradientPictures)
    mode.grow_at_random(1, np.random.default_rng(0))
    mode.basis[:] = 1
    mode.update(noisy)
    expected = optimize.minimize(objective, np.float64(noisy).ravel()).x
    np.testing.assert_allclose(mode.coefficients.ravel(), expected, atol=5e-3)


def test_tctf_tvt_has_the_objective_of_block_circulant_products_and_its_gradient():
    rng = np.random.default_rng(0)
    values, seen = rng.normal(size=(3, 4, 5)), rng.random((3, 4, 5)) < 0.6

    def plainly(flat):
        left, right = np.split(flat.reshape(3, 9, 2), [4], axis=1)
        circulant = np.block([[left[k] for k in row] for row in linalg.circulant(np.arange(3))])
        model = np.sqrt(20) * (circulant @ np.vstack(right.mT)).reshape(3, 4, 5)
        value = np.mean((model - values)[seen] ** 2) / 2 + 0.1 * flat @ flat / 2
        for factor, weight in ((left, 0.3), (right, 0.2)):
            count = factor[..., 0].size
            lengths = np.hypot(np.sqrt(count) * np.diff(factor, axis=1), 0.05)
            value += weight * (lengths - 0.05).sum() / count
        return value

    variables = rng.normal(0, 0.3, (3, 9, 2))
    value, gradient = tctf_tvt.TvtObjective(values, seen, [0.3, 0.2], 0.1)(variables)
    assert value == pytest.approx(plainly(variables.ravel()))
    expected = optimize.approx_fprime(variables.ravel(), plainly)
    np.testing.assert_allclose(gradient.ravel(), expected, atol=1e-4)
