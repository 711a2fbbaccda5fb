"""Weights for the candidates, which may change from short gaps to long ones (stacking).

The weights are not negative and sum to 1, so a blend cannot stray beyond its members. They are
fitted at a few knots of the distance to data and interpolated, so a gap shows no seam.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

_FEWEST_TO_BLEND = 100  # withheld cells; with fewer, the best candidate is taken alone
_FEWEST_FOR_KNOTS = 600
_WORTH_A_MEMBER = 0.004  # share of the loss; a smaller gain does not pay for one more fill
_POOLING = 0.1  # how much each knot borrows from all withheld cells
_MOST_FITTED = 40_000


def loss_of(errors: np.ndarray, robust: bool) -> float:
    """Return the mean squared error, or if `robust` the RMSE times the mean absolute error."""
    if not len(errors):
        return np.inf
    squared = float(np.mean(errors**2))
    return squared**0.5 * float(np.abs(errors).mean()) if robust else squared


@dataclass(frozen=True, eq=False)
class Blend:
    """`weights[name]` has a value for each of the `knots`, which are log distances to data."""

    knots: np.ndarray
    weights: Mapping[str, np.ndarray]

    @classmethod
    def fit(
        cls,
        errors: Mapping[str, np.ndarray],
        distance: np.ndarray,
        robust: bool,
        prices: Mapping[str, float] | None = None,
        prune: bool = True,
    ) -> Blend:
        """Fit the weights to each candidate's errors at withheld cells of this log `distance`.

        With `prune`, members are dropped one by one while that costs next to nothing, or less than
        their `prices`, which are shares of the loss.
        """
        sample = slice(None, None, len(distance) // _MOST_FITTED + 1)
        errors, distance = {name: each[sample] for name, each in errors.items()}, distance[sample]
        if len(distance) < _FEWEST_TO_BLEND or len(errors) == 1:
            return cls.of(min(errors, key=lambda name: loss_of(errors[name], robust)))
        knots = _knots(distance)
        hats = hat_weights(distance, knots)

        def among(names: list[str]) -> tuple[float, list[str], np.ndarray]:
            matrix = np.array([errors[name] for name in names])
            weights, loss = _local_weights(matrix, hats, robust)
            used = weights.max(0) > 1e-3
            return loss, np.array(names)[used].tolist(), weights[:, used]

        loss, names, weights = among(list(errors))
        for name in [names[i] for i in np.argsort(weights.max(0))]:
            if prune and name in names and len(names) > 1:
                fewer = among([other for other in names if other != name])
                if fewer[0] <= loss * (1 + _WORTH_A_MEMBER + (prices or {}).get(name, 0)):
                    loss, names, weights = fewer
        return cls(
            knots, dict(zip(names, (weights / weights.sum(1, keepdims=True)).T, strict=True))
        )

    @classmethod
    def of(cls, name: str) -> Blend:
        """Make the blend that is one candidate alone."""
        return cls(np.zeros(1), {name: np.ones(1)})

    def apply(self, arrays: Mapping[str, np.ndarray], distance: np.ndarray) -> np.ndarray:
        """Average the members that are in `arrays` and have a value at a cell; NaN if none has."""
        given = {name: arrays[name] for name in self.weights if name in arrays}
        if len(given) == 1:
            return next(iter(given.values()))
        total, count = np.zeros((2, len(distance)))
        for name, array in given.items():
            known = np.isfinite(array)
            weight = (np.interp(distance, self.knots, self.weights[name]) + 1e-9) * known
            total += weight * np.where(known, array, 0)
            count += weight
        return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)


def hat_weights(coordinate: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return the (knot, cell) weights of linear interpolation."""
    return np.array([np.interp(coordinate, knots, row) for row in np.eye(len(knots))])


def _knots(distance: np.ndarray) -> np.ndarray:
    """Place up to three knots, each at least twice as far from data as the one before."""
    low, high = np.quantile(distance, [0.05, 0.9])
    count = int(
        np.clip((high - low) / np.log(2) + 1, 1, 3 if len(distance) >= _FEWEST_FOR_KNOTS else 1)
    )
    return np.linspace(low, high, count)


def _local_weights(errors: np.ndarray, hats: np.ndarray, robust: bool) -> tuple[np.ndarray, float]:
    """Return (knot, candidate) weights and their loss. The robust loss is met by reweighting."""
    emphasis = np.ones(errors.shape[1])
    for _ in range(4 if robust else 1):
        grams = np.array([(errors * (hat * emphasis)) @ errors.T for hat in hats])
        shares = np.einsum("kii->k", grams) / (np.einsum("kii->", grams) + 1e-300)
        pooled = grams + _POOLING * shares[:, None, None] * grams.sum(0)
        weights = np.array([_on_simplex(gram) for gram in pooled])
        left = np.abs(np.sum((weights @ errors) * hats, 0))
        size = left.mean() + 1e-150
        emphasis = size**2 / (np.mean(left**2) + 1e-300) + size / np.maximum(left, 0.1 * size)
    return weights, loss_of(left, robust)


def _on_simplex(gram: np.ndarray) -> np.ndarray:
    """Find the weights, not negative and of sum 1, that minimise w' G w."""
    sizes = np.sqrt(gram.diagonal())
    if not sizes.min() > 0:
        return np.eye(len(gram))[sizes.argmin()]
    root = np.linalg.cholesky(gram / np.outer(sizes, sizes) + 1e-6 * np.eye(len(gram))).T
    scaled, _ = nnls(np.vstack([root, sizes.min() / sizes]), np.eye(len(gram) + 1)[-1])
    return scaled / sizes / np.sum(scaled / sizes)
