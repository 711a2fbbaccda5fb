"""Covariances against their textbook forms, and the fit against a field of known scales."""

import numpy as np
import pytest
from scipy import special

from tecfill.engine.gp.covariance import Matern, Model, Pairs, Term
from tecfill.engine.gp.fitting import SiteBatch, fit_model, score_batch
from tecfill.engine.gp.grid import boxes
from tecfill.engine.gp.grid.axes import GridAxis, features_of
from tecfill.engine.gp.kernels import matern
from tecfill.engine.gp.pairwise import PairwiseModel
from tests.dense_kriging import DenseKriging
from tests.problems import hide

AXES = (GridAxis("t", 5), GridAxis("x", 12, "ring"), GridAxis("c", 3, "channel"))
MODEL = Model(
    (
        Term("joint", (1.0, 0.3, 0.1), (Matern(1.5, {"t": 2.0, "x": 3.0}),)),
        Term("apart", (0.2, 0.2, 0.1), (Matern(0.5, {"t": 4.0}), Matern(2.5, {"x": 1.5}))),
    ),
    nugget=0.05,
)


@pytest.fixture(scope="module")
def batch():
    rng = np.random.default_rng(0)
    index = [rng.integers(axis.size, size=40) for axis in AXES]
    return SiteBatch(features_of(AXES, index), rng.normal(size=40), rng.random(40))


def student_deviance(model, batch):
    """Twice the negative log likelihood with 10 degrees of freedom, less its constant."""
    features = {name: each.astype(float) for name, each in batch.features.items()}
    matrix = model.covariance(Pairs.among(features)) + np.diag(model.noise(batch.stated))
    square = batch.values @ np.linalg.solve(matrix, batch.values)
    return np.linalg.slogdet(matrix)[1] + (len(matrix) + 10) * np.log1p(square / 10)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_matern_agrees_with_its_bessel_form(smoothness):
    distance = np.linspace(0.01, 8, 50)
    s = np.sqrt(2 * smoothness) * distance
    expected = 2 ** (1 - smoothness) / special.gamma(smoothness) * s**smoothness
    assert np.allclose(matern(distance, smoothness), expected * special.kv(smoothness, s))


def test_compiled_covariance_agrees_with_the_plain_one(batch):
    table, pairs = PairwiseModel(MODEL), Pairs.among(batch.features)
    assert np.allclose(table.covariance(table.inputs(pairs)), MODEL.covariance(pairs), atol=2e-6)


def test_likelihood_and_gradient_agree_with_dense_algebra(batch):
    at, score = MODEL.to_vector(), score_batch(MODEL, batch)
    ends = [
        [student_deviance(MODEL.from_vector(at + sign * step), batch) for sign in (1, -1)]
        for step in 1e-5 * np.eye(len(at))
    ]
    assert score.deviance == pytest.approx(student_deviance(MODEL, batch), abs=2e-3)
    assert np.allclose(score.gradient, np.subtract(*np.transpose(ends)) / 2e-5, atol=5e-3)


def test_fit_recovers_known_scales_of_a_simulated_field():
    axes, rng = (GridAxis("y", 36), GridAxis("x", 44)), np.random.default_rng(1)

    def model(variance, y, x, noise):
        return Model((Term("", (variance,), (Matern(1.5, {"y": y, "x": x}),)),), noise)

    features = features_of(axes, np.indices((36, 44)).reshape(2, -1))
    covariance = DenseKriging(model(1.0, 2.0, 6.0, 0), features, 0).covariance
    root = np.linalg.cholesky(covariance + 0.04 * np.eye(len(covariance)))
    values = hide((root @ rng.normal(size=len(root))).reshape(36, 44), 0.2)
    drawn = boxes.draw_boxes(np.isfinite(values), axes, 32, rng)
    fitted = fit_model(model(0.3, 8, 2, 0.005), boxes.make_batches(values, None, axes, drawn), 1)
    assert fitted.terms[0].factors[0].lengths == pytest.approx({"y": 2, "x": 6}, rel=0.25)
    assert (fitted.variance, fitted.nugget) == pytest.approx((1, 0.04), rel=0.4)
