"""Kriging under a learnt spectrum or basis, against dense algebra and known spectra."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, cg

from tecfill.engine.gp.multiway import MultiwayCovariance
from tecfill.engine.gp.periodic import SpectralCovariance, learn_spectrum
from tecfill.engine.gp.periodogram import Frequencies, smooth_periodogram
from tests.problems import hide, smooth_noise


def dense_covariance(spectrum, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.linalg.inv([spectrum.precision(unit).ravel() for unit in units])


@pytest.fixture(params=[(2, 101), (1, 9, 12), (4, 5, 6)], ids=["two series", "a map", "a tensor"])
def case(request):
    """A model, data with gaps, and the dense conditional mean and covariance of those gaps."""
    walk = np.random.default_rng(0).normal(size=request.param).cumsum(-1)
    walk[-1] += np.roll(walk[0], 1, -1)
    spectrum = SpectralCovariance.of([walk], Frequencies(walk.shape[1:]), related=True)
    spectrum = MultiwayCovariance.of(walk) if len(walk) == 4 else spectrum
    values, covariance = hide(walk, 0.3), dense_covariance(spectrum, walk.shape)
    gaps = np.isnan(values).ravel()
    weights = np.linalg.solve(covariance[~gaps][:, ~gaps], covariance[~gaps][:, gaps])
    left = covariance[gaps][:, gaps] - covariance[gaps][:, ~gaps] @ weights
    np.testing.assert_allclose(covariance, covariance.T, atol=1e-7 * covariance.max())
    return spectrum, values, values.ravel()[~gaps] @ weights, left


def test_the_mean_is_that_of_dense_kriging(case):
    spectrum, values, mean, _ = case
    found = spectrum.solve(values, np.zeros_like(values), 200).solution
    np.testing.assert_allclose(found[np.isnan(values)], mean, atol=0.02 * mean.std())


def test_draws_have_the_dense_conditional_variance(case):
    spectrum, values, mean, covariance = case
    rng, start = np.random.default_rng(1), np.nan_to_num(values)
    draws = [spectrum.solve(values, start, 100, rng).solution[np.isnan(values)] for _ in range(60)]
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.mean(whitened**2) == pytest.approx(1, abs=0.12)


def test_smoothing_keeps_a_line_and_flattens_noise():
    frequencies, ticks = Frequencies((4000,)), np.arange(4000)
    series = np.random.default_rng(0).normal(size=4000) + np.sin(2 * np.pi * ticks / 10)
    spectrum = smooth_periodogram(np.abs(frequencies.forward(series[None])) ** 2, frequencies)[0]
    assert spectrum[400] == pytest.approx(1000, rel=0.15)
    assert np.median(np.abs(spectrum[500:] - 1)) < 0.1


def test_the_spectrum_does_not_shrink_when_half_the_cells_are_missing():
    values = hide(np.random.default_rng(0).normal(size=(1, 4000)).astype("f4"), 0.5)
    spectrum, _ = learn_spectrum(values, np.nan_to_num(values), 10, 20, np.random.default_rng(1))
    assert spectrum.power.mean() == pytest.approx(1, abs=0.12)


def test_the_cells_around_a_lone_observation_converge_like_the_rest():
    """The reference takes all its steps, by scipy's own conjugate gradients."""
    field = smooth_noise((1, 200, 200), (0, 4, 4))
    field += 0.01 * np.random.default_rng(0).normal(size=field.shape)
    spectrum = SpectralCovariance.of([field], Frequencies(field.shape[1:]), related=False)
    values = hide(field, 0.3)
    values[0, 94:106, 94:106], values[0, 100, 100] = np.nan, field[0, 100, 100] + 1
    gaps, known = np.isnan(values), np.nan_to_num(values)

    def operator(unknown):
        return (gaps * spectrum.precision(gaps * unknown.reshape(gaps.shape))).ravel()

    system = LinearOperator((gaps.size, gaps.size), operator)
    exact = cg(system, -(gaps * spectrum.precision(known)).ravel(), rtol=1e-8)[0]
    found = spectrum.solve(values, known, 120).solution
    assert np.abs(found.ravel() - exact)[gaps.ravel()].max() < 0.05


def test_single_precision_is_kept_through_every_transform(monkeypatch):
    """One double among the factors would silently take twice the time."""
    kinds, backward = set(), Frequencies.backward
    monkeypatch.setattr(Frequencies, "backward", lambda f, w: kinds.add(w.dtype) or backward(f, w))
    for shape in ((3, 200), (1, 20, 30)):
        values = hide(smooth_noise(shape, 1), 0.3).astype("f4")
        learn_spectrum(values, np.nan_to_num(values), 2, 2, np.random.default_rng(0))
    assert kinds == {np.dtype("c8"), np.dtype("f4")}
