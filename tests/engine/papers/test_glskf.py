from functools import reduce

import numpy as np
import pytest
from scipy import linalg, ndimage

from tecfill.engine.gp.kernels import matern
from tecfill.engine.papers.glskf import Parameters, solve
from tecfill.engine.papers.glskf.covariances import choose_kernels
from tecfill.engine.papers.glskf.parts import FactorPrior, GlobalPart, LocalPart, contract
from tecfill.errors import DataError, UsageError
from tecfill.roles import make_axis
from tests.problems import globe_axes, hide, problem_of


def line_covariance(size, length):
    return matern(np.abs(np.subtract.outer(np.arange(size), np.arange(size))) / length, 1.5)


def ring(size):
    return np.roll(np.eye(size), 1, axis=0)


def picture(size=48):
    """Simulated: stripes of low rank, and a texture that the channels share."""
    rng = np.random.default_rng(0)
    wave = np.sin(np.arange(size) / 9)
    texture = ndimage.gaussian_filter(rng.normal(size=(size, size)), 2)
    return 100 + (60 * np.outer(wave, wave[::-1]) + 150 * texture)[..., None] * [1, 0.8, 0.6]


def error(solution, truth):
    return np.sqrt(np.mean((solution.estimate - truth) ** 2))


@pytest.mark.parametrize("axis", range(4))
def test_contraction_equals_the_khatri_rao_product(axis):
    rng = np.random.default_rng(0)
    array = rng.normal(size=(3, 4, 5, 6))
    factors = [rng.normal(size=(size, 2)) for size in array.shape]
    others = reduce(linalg.khatri_rao, factors[:axis] + factors[axis + 1 :])
    unfolding = np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)
    np.testing.assert_allclose(contract(array, factors, axis), unfolding @ others, atol=1e-4)


def test_factor_step_converges_to_the_dense_solve():
    rng = np.random.default_rng(0)
    covariance, designs = line_covariance(12, 4), rng.normal(size=(12, 2, 3))
    blocks, right_side = designs.transpose(0, 2, 1) @ designs, rng.normal(size=(12, 3))
    normal = linalg.block_diag(*blocks) + 0.5 * np.kron(np.linalg.inv(covariance), np.eye(3))
    factor, prior = np.zeros((12, 3)), FactorPrior(covariance)
    for _ in range(5):
        factor = prior.solve(blocks, right_side, 0.5, factor)
    expected = np.linalg.solve(normal, right_side.ravel())
    np.testing.assert_allclose(factor.ravel(), expected, atol=1e-7)


def test_both_steps_lower_the_papers_objective():
    rng = np.random.default_rng(0)
    observed = rng.random((3, 6, 8)) < 0.5
    data = (10 * rng.normal(size=observed.shape) * observed).astype(np.float32)
    smooth = [None, line_covariance(6, 3), line_covariance(8, 3)]
    short = [None, line_covariance(6, 1), line_covariance(8, 1)]
    precisions = [np.eye(3), *map(np.linalg.inv, smooth[1:])]
    local_precision = np.linalg.inv(reduce(np.kron, [np.eye(3), *short[1:]]))
    whole, local = GlobalPart(observed, smooth, 2, 3.0, rng), LocalPart(observed, short, 0.5)

    def objective():
        misfit = np.sum((data - whole.values() - local.values)[observed] ** 2)
        norms = sum(np.vdot(u, p @ u) for u, p in zip(whole.factors, precisions, strict=True))
        flat = local.values.ravel()
        return misfit + 3.0 * norms + 0.5 * flat @ local_precision @ flat

    history = [objective()]
    for _ in range(5):
        whole.update((data - local.values) * observed)
        history.append(objective())
        local.update(data - whole.values(), 1e-5)
        history.append(objective())
    assert (np.diff(history) < 0).all()


def test_local_step_equals_dense_kriging_with_the_learnt_channel_covariance():
    rng = np.random.default_rng(0)
    observed = rng.random((2, 7, 30)) < 0.4
    residual = (rng.normal(size=(7, 30)) * np.array([1, -2])[:, None, None]).astype(np.float32)
    lines = [line_covariance(7, 2), line_covariance(30, 3)]
    local = LocalPart(observed, [None, *lines], 0.2)
    local.update(residual, 1e-5)
    channels = local.learn_covariance(0)
    assert channels[0, 1] < 0 < channels[0, 0] < channels[1, 1]
    assert local.update(residual, 1e-5)
    normal = np.diag(observed.ravel()) + 0.2 * np.linalg.inv(reduce(np.kron, [channels, *lines]))
    expected = np.linalg.solve(normal, (residual * observed).ravel())
    np.testing.assert_allclose(local.values.ravel(), expected, atol=1e-3)


def test_beats_its_three_ablations_and_its_parts_add_up():
    truth = picture()
    given = hide(truth, 0.8)
    given[6:24, 26:42] = np.nan  # only the global part reaches across this
    problem = problem_of(given, "y x channel")
    whole = solve(problem, Parameters(rank=3))
    assert whole.converged
    assert error(whole, truth) < 0.25 * truth.std()
    for variant in ("lskf", "lstf", "glslocal"):
        ablation = solve(problem, Parameters(rank=3, variant=variant))
        assert error(whole, truth) < error(ablation, truth)
        assert ablation.parts["local"].values.any() == (variant == "glslocal")
    parts = whole.parts["global"].values + whole.parts["local"].values
    np.testing.assert_allclose(parts, whole.estimate)
    unlearnt = solve(problem, Parameters(rank=3, learn_channels=False))
    assert error(whole, truth) < error(unlearnt, truth)


def test_resolved_kernels_repeat_the_run():
    problem = problem_of(hide(picture(16), 0.5), "y x channel")
    first = solve(problem, Parameters(kernels=("x:squared-exponential",), local_lengths=("2",)))
    assert first.resolved["kernels"] == ("y:matern32", "x:squared-exponential", "channel:identity")
    assert first.resolved["local_lengths"] == ("y:2.0", "x:2.0")
    again = solve(problem, Parameters(**first.resolved))
    np.testing.assert_array_equal(again.estimate, first.estimate)


def test_graph_kernel_is_the_regularised_laplacian_and_its_taper_stays_definite():
    adjacency = np.random.default_rng(0).random((20, 20)) < 0.15
    settings = Parameters(global_lengths=("sensor:2",), taper_ranges=("unordered:4",))
    (kernel,) = choose_kernels([make_axis("sensor", 20)], settings, adjacency)
    edges = (adjacency | adjacency.T) & ~np.eye(20, dtype=bool)
    expected = np.linalg.inv(np.eye(20) + 4 * (np.diag(edges.sum(1)) - edges))
    expected /= np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(kernel.global_covariance(), expected, atol=1e-12)
    assert np.linalg.eigvalsh(kernel.local_covariance())[0] > -1e-6


def test_a_silent_sensor_is_filled_through_the_graph_or_left_empty():
    truth = 50 + np.outer(2 + np.sin(np.arange(30) / 4), np.cos(np.arange(24) * np.pi / 12))
    given, adjacency = hide(truth, 0.3), linalg.block_diag(ring(23), 0)
    given[:, [11, 23]] = np.nan
    alone = solve(problem_of(given, "time sensor"), Parameters()).estimate
    assert np.isnan(alone[:, [11, 23]]).all()
    linked = solve(problem_of(given, "time sensor", arrays={"adjacency": adjacency}), Parameters())
    assert np.abs(linked.estimate - truth)[:, 11].mean() < 0.3 * np.abs(truth[:, 11] - 50).mean()
    assert np.flatnonzero(np.isnan(linked.estimate).any(axis=0)).tolist() == [23]


def test_longitude_wraps():
    longitude = choose_kernels(globe_axes([0, 1]), Parameters(), None)[2]
    for covariance in (longitude.global_covariance(), longitude.local_covariance()):
        assert covariance[0, -1] == pytest.approx(covariance[0, 1])
        assert np.linalg.eigvalsh(covariance)[0] > -1e-6


def test_a_single_series_is_interpolated():
    truth = np.sin(np.arange(300) / 15)
    assert error(solve(problem_of(hide(truth, 0.5), "time"), Parameters()), truth) < 0.05


@pytest.mark.parametrize(
    ("settings", "adjacency", "kind", "words"),
    [
        ({"kernels": ("cubic",)}, None, UsageError, "no kernel 'cubic'"),
        ({"kernels": ("depth:identity",)}, None, UsageError, "names no axis"),
        ({"kernels": ("sensor:graph",)}, None, UsageError, "adjacency=FILE"),
        ({"local_lengths": ("time:-1",)}, None, UsageError, "above 0"),
        ({}, ring(7), DataError, "fits 0 of the axes"),
        ({"kernels": ("time:graph",)}, ring(5), DataError, "fits 0 of the axes"),
        ({}, -ring(5), DataError, "not a Laplacian"),
    ],
)
def test_bad_kernels_are_refused(settings, adjacency, kind, words):
    axes = [make_axis("time", 9), make_axis("sensor", 5)]
    with pytest.raises(kind, match=words):
        choose_kernels(axes, Parameters(**settings), adjacency)


def test_a_very_long_axis_is_refused_with_the_remedy():
    with pytest.raises(DataError, match="--period"):
        solve(problem_of(np.arange(6000.0), "time"), Parameters())
