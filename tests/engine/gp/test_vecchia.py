"""The nearest-neighbour solver against the dense one, on scattered sites."""

import numpy as np
import pytest

from tecfill.engine.gp.covariance import Matern, Model, Term
from tecfill.engine.gp.neighbours import krige_sets, nearest
from tecfill.engine.gp.pairwise import SetCovariance
from tecfill.engine.gp.vecchia import Vecchia, find_predecessors
from tests.dense_kriging import DenseKriging
from tests.problems import hide

MODEL = Model((Term("", (1.0,), (Matern(1.5, {"place": 0.3, "time": 2.0}),)),), 0.02)


def sites(count):
    rng = np.random.default_rng(count)
    return {"place": rng.random((count, 2)), "time": rng.random((count, 1))}


@pytest.mark.parametrize("count, within", [(60, 2e-3), (500, 0.05)], ids=["exact", "approximate"])
def test_kriging_from_neighbours_agrees_with_dense_kriging(count, within):
    rng, features = np.random.default_rng(0), sites(count)
    noise = rng.uniform(0.01, 0.1, count)
    exact = DenseKriging(MODEL, features, noise)
    values = hide(exact.prior(rng), 0.4)
    seen, places = np.isfinite(values), np.hstack([features["place"] / 0.3, features["time"] / 2])
    near = np.flatnonzero(seen)[nearest(places[seen], places, 48, 1)]
    sets = np.column_stack([near, np.arange(count)])
    weights, variance = krige_sets(
        SetCovariance(MODEL, features), sets, noise.astype("f4")[near], 1
    )
    assert np.abs((weights * values[near]).sum(1) - exact.mean(values)).max() < within
    ratio = variance / exact.variance(seen)
    assert ratio.min() > 0.998 and ratio.max() < 1 + within


def test_the_sparse_inverse_is_exact_when_all_sites_are_neighbours():
    features, rng, noise = sites(20), np.random.default_rng(0), np.full(20, 0.1)
    earlier = find_predecessors(features["place"], rng.permutation(20), 24, 1)
    vector = rng.normal(size=20)
    found = Vecchia(SetCovariance(MODEL, features), earlier, noise, 1).solve(vector)
    matrix = DenseKriging(MODEL, features, noise).covariance + np.diag(noise)
    assert np.allclose(found, np.linalg.solve(matrix, vector), atol=1e-3)
