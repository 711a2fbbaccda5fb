"""Textbook kriging by dense algebra, which the fast solvers are tested against."""

import numpy as np
from scipy import linalg

from tecfill.engine.gp.covariance import Pairs


class DenseKriging:
    """Each feature has the shape (sites, coordinates). Values are NaN at the sites to predict."""

    def __init__(self, model, features, noise):
        self.covariance = model.covariance(Pairs.among(features)).astype(np.float64)
        self.noise = noise

    def mean(self, values):
        """k' (K + noise)^-1 y."""
        observed = ~np.isnan(values)
        return self._solve(observed, values[observed]) @ self.covariance[observed]

    def variance(self, observed):
        """k(x, x) - k' (K + noise)^-1 k."""
        towards = self.covariance[observed]
        explained = np.sum(self._solve(observed, towards) * towards, axis=0)
        return np.maximum(np.diagonal(self.covariance) - explained, 0)

    def prior(self, rng):
        """A noise-free draw, by eigenvectors, as a smooth covariance has no Cholesky factor."""
        variances, vectors = linalg.eigh(self.covariance)
        return vectors @ (np.sqrt(np.maximum(variances, 0)) * rng.standard_normal(len(vectors)))

    def _solve(self, observed, right_side):
        noise = np.broadcast_to(self.noise, observed.shape)[observed]
        system = self.covariance[np.ix_(observed, observed)] + np.diag(noise)
        return linalg.solve(system, right_side, assume_a="pos")
