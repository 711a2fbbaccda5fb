"""`--preset paper` against plain transcriptions of the papers' formulas."""

import numpy as np
import pytest
from scipy import linalg

from tecfill.engine.gp.kernels import bohman, matern
from tecfill.engine.numerics.framelets import Framelet
from tecfill.engine.papers import isvd
from tecfill.engine.papers.glskf.covariances import choose_kernels
from tecfill.engine.papers.srtftv.variation import PrintedVariation
from tecfill.engine.registry import METHODS
from tecfill.errors import DataError, UsageError
from tecfill.roles import make_axis
from tecfill.steps.io.settings import check_parameters
from tests.problems import hide, problem_of

PAPERS = [name for name, method in METHODS.items() if method.package == "papers"]


def as_printed(name, **changes):
    return METHODS[name].parameters(**METHODS[name].preset("paper") | changes)


def soft(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def unfold(array, axis):
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


def fold(matrix, axis, shape):
    return np.moveaxis(matrix.reshape(-1, *np.delete(shape, axis)), 0, axis)


@pytest.mark.parametrize("name", PAPERS)
def test_every_paper_has_a_citation_and_presets_that_set_could_give(name):
    assert METHODS[name].citation
    assert "paper" in METHODS[name].presets
    for preset in METHODS[name].presets.values():
        assert check_parameters(name, preset) == preset


def test_a_missing_preset_names_the_methods_that_have_it():
    with pytest.raises(UsageError, match="--method vista, glskf"):
        METHODS["linear"].preset("paper")
    with pytest.raises(UsageError, match="The presets: paper"):
        METHODS["vista"].preset("pepper")


@pytest.mark.parametrize("name", ["glskf", "srtftv"])
def test_unscaled_values_that_would_overflow_are_refused(name):
    problem = problem_of(hide(np.random.default_rng(0).random((6, 5, 4)) * 1e17, 0.3), "time y x")
    with pytest.raises(DataError, match="--set scaling="):
        METHODS[name].solve(problem, as_printed(name))


def test_smf_lrtc_follows_equations_13_to_24():
    shape, rank, rho, alpha = (5, 6, 7), 2, 0.01, 1 / 3
    values = hide(200 * np.random.default_rng(1).random(shape), 0.4)
    parameters = as_printed("smf-lrtc", max_ranks=(rank,), max_iterations=3)
    found = METHODS["smf-lrtc"].solve(problem_of(values, "time y x"), parameters).estimate

    rng, factors = np.random.default_rng(0), []
    for axis in range(3):
        basis = rng.random((shape[axis], rank))
        rows = rng.random([rank if i == axis else n for i, n in enumerate(shape)], np.float32)
        factors.append((basis, unfold(rows, axis).astype(float)))
    framelet = Framelet((1, *shape[1:]), {1: False, 2: False})
    w = np.stack([framelet.analyse(unit.reshape(1, 6, 7)).ravel() for unit in np.eye(42)], 1)
    d = np.roll(np.eye(5), 1, axis=1) - np.eye(5)
    y, eye = np.nan_to_num(values / np.nanmax(values)), np.eye(rank)

    def smooth_rows(a, x, data, mu=10, beta=1000):
        split = multiplier = np.zeros((len(w), rank))
        for _ in range(5):
            pull = rho * mu / alpha * x + beta * (w.T @ (split - multiplier / beta)).T
            normal = mu * a.T @ a + (rho * mu / alpha + beta) * eye
            new = np.linalg.solve(normal, mu * a.T @ data + pull)
            split = soft(w @ new.T + multiplier / beta, 1 / beta)
            multiplier = multiplier + beta * (w @ new.T - split)
        return new

    def smooth_columns(a, x, data, mu=100):
        split = multiplier = np.zeros_like(a)
        for _ in range(5):
            side = mu * data @ x.T + rho * mu / alpha * a + d.T @ (split - multiplier)
            new = linalg.solve_sylvester(d.T @ d, mu * x @ x.T + rho * mu / alpha * eye, side)
            split = soft(d @ new + multiplier, 1)
            multiplier = multiplier + d @ new - split
        return new

    for _ in range(3):
        for axis, (a, x) in enumerate(factors):
            data = unfold(y, axis)
            if axis == 0:
                x = smooth_rows(a, x, data)
                a = smooth_columns(a, x, data)
            else:
                x = np.linalg.solve(alpha * a.T @ a + rho * eye, alpha * a.T @ data + rho * x)
                a = (alpha * data @ x.T + rho * a) @ np.linalg.inv(alpha * x @ x.T + rho * eye)
            factors[axis] = a, x
        model = sum(fold(a @ x, axis, shape) for axis, (a, x) in enumerate(factors)) / 3
        y = np.where(np.isnan(values), (alpha * model + rho * y) / (alpha + rho), y)
    np.testing.assert_allclose(found, model * np.nanmax(values), atol=0.02)


def test_glskf_follows_algorithm_2_with_dense_solves():
    shape, rank, rho, gamma = (3, 6, 7), 2, 20, 5
    ramp = np.add.outer(np.arange(6), np.arange(7)) * np.array([9, 12, 15])[:, None, None]
    values = hide(ramp + 40 * np.random.default_rng(1).random(shape), 0.3)
    parameters = as_printed("glskf", rank=rank, warm_up=2, max_iterations=2, tolerance=1e-7)
    found = METHODS["glskf"].solve(problem_of(values.transpose(1, 2, 0), "y x channel"), parameters)

    rng, seen = np.random.default_rng(0), ~np.isnan(values).ravel()
    factors = [0.1 * rng.standard_normal((size, rank)) for size in shape]
    apart = [np.abs(np.subtract.outer(*[np.arange(size)] * 2)) for size in shape[1:]]
    priors = [np.eye(3), *(matern(each / 30, 1.5) for each in apart)]
    plane = np.kron(*(matern(each / 5, 1.5) * bohman(each / 30) for each in apart))
    data, local, channels = values.ravel()[seen], np.zeros(values.size), np.eye(3)
    for iteration in range(4):
        for axis, size in enumerate(shape):
            units = np.eye(size * rank).reshape(-1, size, rank)
            trials = ([u if i == axis else f for i, f in enumerate(factors)] for u in units)
            design = np.stack([np.einsum("ir,jr,kr", *trial).ravel()[seen] for trial in trials], 1)
            normal = design.T @ design + rho * np.kron(np.linalg.inv(priors[axis]), np.eye(rank))
            solved = np.linalg.solve(normal, design.T @ (data - local[seen]))
            factors[axis] = solved.reshape(size, rank)
        smooth = np.einsum("ir,jr,kr", *factors).ravel()
        if iteration >= 2:
            kernel = np.kron(channels, plane)[:, seen]
            noisy = kernel[seen] + gamma * np.eye(len(data))
            local = kernel @ np.linalg.solve(noisy, data - smooth[seen])
            channels = np.cov(local.reshape(3, -1))
    np.testing.assert_allclose(found.estimate.transpose(2, 0, 1).ravel(), smooth + local, atol=0.5)
    assert found.resolved["taper_ranges"] == ("y:30.0", "x:30.0")


def test_glskf_takes_the_papers_scales_for_a_volume_and_for_traffic():
    def scales(names):
        axes = [make_axis(name, 9) for name in names.split()]
        chosen = choose_kernels(axes, as_printed("glskf"), None)
        return [(each.global_length, each.taper_range) for each in chosen]

    assert scales("z y x") == scales("time y x") == [(5, 10), (30, 10), (30, 10)]
    assert scales("time_of_day day pair")[0] == (40, 30)


def test_srtftv_follows_equations_4_7_to_4_20():
    rng = np.random.default_rng(0)
    w, model, known = rng.normal(size=(3, 5, 4))
    seen, (alpha1, alpha2), (beta, lam) = rng.random((5, 4)) < 0.5, (0.4, 0.2), (3.0, 0.5)
    step = PrintedVariation(w, {-2: alpha1, -1: alpha2}, 0.0, {-2: beta, -1: lam})
    d1, d2 = np.diff(np.eye(5), axis=0), np.diff(np.eye(4), axis=0).T
    p, z = np.zeros((4, 4)), np.zeros((5, 3))

    def admit(free):
        return np.where(seen, known, np.clip(free, -1, 1))

    for _ in range(4):
        q1, q2 = soft(d1 @ w - p / beta, alpha1 / beta), soft(w @ d2 - z / lam, alpha2 / lam)
        side = model + d1.T @ (beta * q1 + p) + (lam * q2 + z) @ d2.T
        w = admit(linalg.solve_sylvester(np.eye(5) + beta * d1.T @ d1, lam * d2 @ d2.T, side))
        p, z = p + beta * (q1 - d1 @ w), z + lam * (q2 - w @ d2)
        np.testing.assert_allclose(step.step(model, 1.0, admit), w, atol=1e-10)


def test_isvd_turns_its_vectors_by_rule_6():
    rng = np.random.default_rng(0)
    y, values = rng.normal(size=(7, 5)), np.array([3.0, 1.0])
    u, v = (np.linalg.qr(rng.normal(size=(size, 2)))[0] for size in y.shape)
    moved = u + (y @ v + u @ v.T @ y.T @ u) @ np.diag(values)
    gram_schmidt = moved @ np.linalg.inv(np.linalg.cholesky(moved.T @ moved).T)
    np.testing.assert_allclose(isvd.update_basis(y, u, values, v), gram_schmidt, atol=1e-12)


def test_isvd_as_printed_completes_a_matrix_of_rank_1():
    left, right = np.random.default_rng(0).normal(size=(2, 30, 1))
    truth = left @ right.T
    parameters = as_printed("isvd", rank=1, data_weight=0.9, tolerance=1e-9)
    found = METHODS["isvd"].solve(problem_of(hide(truth, 0.3), "row column"), parameters)
    assert found.converged
    np.testing.assert_allclose(found.estimate, truth, atol=0.02)
    np.testing.assert_allclose(found.parts["s"].values, np.linalg.svdvals(truth)[:1], rtol=1e-2)
