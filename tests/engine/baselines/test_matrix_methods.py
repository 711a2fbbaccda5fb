import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import tecfill
from tecfill.engine.baselines.matrix import fpca, svt
from tecfill.engine.numerics.quasi_newton import descend
from tecfill.engine.papers import isvd
from tecfill.engine.papers.isvd import StiefelSvd, explained_share, precondition, project
from tests.problems import hide, problem_of


def low_rank(rows, columns, rank, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((rows, rank)) @ rng.random((rank, columns))


def solve(method, values, names="row column", **settings):
    return method.solve(problem_of(values, names), method.Parameters(**settings))


def shrink(matrix, threshold):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left * np.maximum(values - threshold, 0) @ right


def standardised_noise():
    values = hide(np.random.default_rng(3).normal(size=(12, 9)), 0.3)
    values = (values - np.nanmean(values)) / np.nanstd(values)
    return values, np.nan_to_num(values), ~np.isnan(values)


@pytest.mark.parametrize(("method", "error"), [(svt, 0.02), (fpca, 0.03), (isvd, 1e-4)])
def test_a_matrix_of_low_rank_is_recovered(method, error):
    truth = low_rank(90, 70, 3)
    solution = solve(method, hide(truth, 0.4, 1))
    assert solution.converged
    assert np.std(solution.estimate - truth) < error * truth.std()


def test_svt_reaches_the_limit_of_the_papers_iteration():
    values, known, seen = standardised_noise()
    multipliers = np.zeros_like(known)
    for _ in range(2000):
        expected = shrink(multipliers, 2 * np.sqrt(values.size))
        multipliers += 1.5 * seen * (known - expected)
    found = solve(svt, values, threshold=2, tolerance=1e-4).estimate
    np.testing.assert_allclose(found, expected, atol=5e-3)


def test_fpca_reaches_the_fixed_point_of_the_plain_iteration():
    values, known, seen = standardised_noise()
    expected, weight = known, 0.1 * np.linalg.norm(known, 2)
    for _ in range(500):
        expected = shrink(np.where(seen, known, expected), weight)
    found = solve(fpca, values, rank_weight=0.1, tolerance=1e-4).estimate
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_the_approximate_shrinkage_settles_on_the_exact_one():
    rng = np.random.default_rng(0)
    matrix = (low_rank(80, 100, 10) + 0.01 * rng.normal(size=(80, 100))).astype(np.float32)
    subspace = fpca.Subspace(rng, matrix.shape)
    for _ in range(4):
        found = subspace.shrink(matrix, 1.0)
    np.testing.assert_allclose(found.matrix, shrink(matrix, 1.0), atol=1e-4)


def test_quasi_newton_finds_the_minimum_of_rosenbrocks_function():
    for count, point in enumerate(descend(lambda x: (rosen(x), rosen_der(x)), np.zeros(6), 1.0)):
        if point.value < 1e-14 or count == 150:
            break
    np.testing.assert_allclose(point.place, 1, atol=1e-5)


def test_the_stiefel_projection_is_self_adjoint_and_its_directions_are_tangent():
    first, second, third = np.random.default_rng(0).normal(size=(3, 9, 4))
    basis = np.linalg.qr(third)[0]
    tangent = project(basis, first)
    assert np.vdot(tangent, second) == pytest.approx(np.vdot(first, project(basis, second)))
    for direction in (tangent, precondition(basis, tangent, np.array([9, 3, 2, 0.5]))):
        np.testing.assert_allclose(basis.T @ direction, -direction.T @ basis, atol=1e-12)


def test_isvd_steps_lower_the_misfit_and_keep_track_of_it():
    _, known, seen = standardised_noise()
    model = StiefelSvd(known.astype(np.float32), seen)
    model.grow(3, np.random.default_rng(0))
    misfits = []
    for _ in range(10):
        model.fit(1e-9, 1)
        misfit = seen * (known - model.left * model.values @ model.right.T)
        np.testing.assert_allclose(model.misfit, misfit, atol=1e-5)
        misfits.append(np.sum(misfit**2))
    assert (np.diff(misfits) < 0).all()


def test_the_share_explained_assumes_that_the_rest_equal_the_last():
    assert explained_share(np.array([6.0, 1.0]), 5) == pytest.approx(0.7)


@pytest.mark.parametrize("settings", [{}, {"rank": 4}])
def test_isvd_gives_the_singular_values_and_vectors_of_the_whole_matrix(settings):
    truth = low_rank(120, 100, 4)
    parts = solve(isvd, hide(truth, 0.5, 1), **settings).parts
    left, values, right = np.linalg.svd(truth)
    np.testing.assert_allclose(parts["s"].values, values[:4], rtol=1e-4)
    np.testing.assert_allclose(abs(parts["u"].values.T @ left[:, :4]), np.eye(4), atol=1e-3)
    np.testing.assert_allclose(abs(right[:4] @ parts["v"].values), np.eye(4), atol=1e-3)


@pytest.mark.parametrize(("noise", "rank"), [(0.01, 5), (0.1, 5), (2.0, 1)])
def test_the_automatic_rank_stops_where_the_noise_begins(noise, rank):
    truth = low_rank(200, 200, 5)
    noisy = truth + noise * np.random.default_rng(2).normal(size=truth.shape)
    solution = solve(isvd, hide(noisy, 0.6, 1))
    assert solution.details["rank"] == rank
    assert np.std(solution.estimate - truth) < 0.5 * noise


def test_the_parts_of_a_video_rebuild_each_frame_in_the_callers_layout():
    truth = np.stack([low_rank(40, 30, 1), low_rank(40, 30, 2), low_rank(40, 30, 2, 1)], axis=-1)
    done = tecfill.complete(hide(truth, 0.3, 5), "isvd", axes="y,x,time", parts=True)
    u, s, v = (done.parts[name].values for name in "usv")
    np.testing.assert_allclose(np.einsum("tik,tk,tjk->ijt", u, s, v), truth, atol=1e-3)


def test_a_folded_table_is_one_matrix_and_an_unseen_sensor_stays_missing():
    truth = low_rank(60, 20, 2).reshape(12, 5, 20)
    values = hide(truth, 0.2, 4)
    values[..., 7] = np.nan
    solution = solve(isvd, values, "time day sensor")
    u, s, v = (solution.parts[name].values for name in "usv")
    truth[..., 7] = np.nan
    np.testing.assert_allclose(solution.estimate, truth, atol=1e-3)
    np.testing.assert_allclose(u * s @ v.T, truth, atol=1e-3)


def test_isvd_does_not_take_the_shape_of_a_large_gap_for_the_data():
    truth = 290 + low_rank(40, 50, 2)
    rows, columns = np.indices(truth.shape)
    values = np.where(abs(rows - 0.8 * columns) < 3, truth, np.nan)
    assert np.abs(solve(isvd, values).estimate - truth).max() < 2
