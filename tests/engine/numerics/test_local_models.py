"""The models that are local to a gap, against dense algebra and signals with a known answer."""

import numpy as np
import pytest
from scipy import linalg, signal

from tecfill.engine.numerics.diffusion import diffuse
from tecfill.engine.numerics.gaps.autoregression import fill_by_autoregression
from tecfill.engine.numerics.gaps.runs import fading_bridge, find_runs


def conditional(covariance, values, missing):
    """The mean and variance of a Gaussian at its missing cells, given the others."""
    across = covariance[missing][:, ~missing]
    gain = np.linalg.solve(covariance[~missing][:, ~missing], across.T).T
    return gain @ values[~missing], covariance.diagonal()[missing] - np.sum(gain * across, 1)


def test_runs_stay_within_their_rows_and_can_be_picked_by_one_cell():
    missing = np.array([[1, 0, 1, 1], [1, 1, 0, 0], [1, 1, 1, 1], [0, 0, 0, 0]], bool)
    assert find_runs(missing).tolist() == [[0, 0, 1], [0, 2, 4], [1, 0, 2]]
    assert find_runs(missing, np.eye(4, k=3, dtype=bool)).tolist() == [[0, 2, 4]]


@pytest.mark.parametrize("edges", [(2.0, -1.0), (2.0, np.nan), (np.nan, -1.0)])
@pytest.mark.parametrize("memory", [0.0, 0.7, 0.999])
def test_the_fading_bridge_is_the_conditional_of_its_process(edges, memory):
    values = np.array([edges[0], *[np.nan] * 6, edges[1]])
    covariance = linalg.toeplitz(memory ** np.arange(8)) / (1 - memory**2)
    inner = slice(int(np.isnan(edges[0])), int(np.isnan(edges[0])) + 6)
    expected = np.array(conditional(covariance, values, np.isnan(values)))[:, inner]
    assert np.allclose(fading_bridge(*edges, 6, memory), expected)


@pytest.mark.parametrize("gaps", [np.r_[600:612], np.r_[600:606, 608:614], np.r_[1190:1200]])
def test_an_autoregression_comes_near_the_conditional_under_the_true_one(gaps):
    whitener = [1, -1.8, 0.97]
    truth = signal.lfilter([1], whitener, np.random.default_rng(0).normal(size=1200))
    response = signal.lfilter([1], whitener, signal.unit_impulse(1200))
    near = slice(gaps[0] - 5, min(gaps[-1] + 6, 1200))
    missing = np.isin(np.arange(1200), gaps)
    lags = np.correlate(response, response, "full")[1199:][: near.stop - near.start]
    mean, variance = conditional(linalg.toeplitz(lags), truth[near], missing[near])
    found, spread = fill_by_autoregression(truth * ~missing, missing, missing, 48)
    assert np.mean((found[gaps] - mean) ** 2 / variance) < 0.5
    assert np.median(spread[gaps] / variance) == pytest.approx(1, abs=0.4)
    assert np.array_equal(found[~missing], truth[~missing])


@pytest.mark.parametrize("stiffness", [0, 4])
def test_diffusion_keeps_a_plane_and_does_not_cross_a_barrier(stiffness):
    y, x = np.indices((20, 24))
    plane, hole = 2.0 * y - x, (np.abs(y - 9) < 4) & (np.abs(x - 11) < 5)
    everywhere = np.ones_like(hole)
    found = diffuse((plane * ~hole)[None], hole, everywhere, [], stiffness)
    assert np.allclose(found, plane[hole], atol=1e-4)
    sides, sea = np.sign(x - 11.0), x != 11
    found = diffuse((sides * ~hole)[None], hole & sea, sea, [], stiffness)
    assert np.allclose(found, sides[hole & sea], atol=1e-4)
