"""Boosted trees, against functions that are known."""

import numpy as np
import pytest

from tecfill.engine.auto.trees import Trees


def test_trees_learn_an_interaction_among_features_that_say_nothing():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(5000, 20))
    truth = np.tanh(inputs[:, 3]) * (inputs[:, 7] > 0)
    trees = Trees(inputs[:4000], truth[:4000] + rng.normal(0, 0.3, 4000), 50, 15, 0.2, 0)
    assert np.std(trees.predict(inputs[4000:]) - truth[4000:]) < 0.25 * truth.std()


def test_an_unknown_value_is_told_from_every_known_one():
    known = np.random.default_rng(0).normal(size=1000)
    inputs = np.column_stack([np.where(known > 1, np.nan, known), np.full(1000, np.nan)])
    trees = Trees(inputs, 5.0 * (known > 1), 30, 4, 0.3, 0)
    asked = np.array([[np.nan, np.nan], [-100, np.nan], [100, 1]])
    assert trees.predict(asked) == pytest.approx([5, 0, 0], abs=0.1)


def test_a_constant_is_returned_as_it_is():
    trees = Trees(np.ones((3, 2)), np.full(3, 7.0), 5, 31, 0.1, 0)
    assert trees.predict(np.zeros((2, 2))).tolist() == [7, 7]
    assert trees.predict(np.zeros((0, 2))).shape == (0,)
