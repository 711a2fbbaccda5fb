"""Equally likely fills, whose errors are correlated as the withheld errors were.

A blend has no single posterior to draw from. But cross-validation shows its errors.
Their normal scores are modelled as a sum of Gaussian fields of several scales, whose shares change
with the distance to data: errors move together in a long gap, and not in short ones. A draw reads
each cell's own distribution at the scores of a new field of that kind (a Gaussian copula).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import fft, optimize
from scipy.special import ndtri

from tecfill.axis import Axis
from tecfill.engine.auto.stacking import hat_weights
from tecfill.engine.auto.state import AutoState
from tecfill.engine.gp.kernels import squared_exponential

_FIRST_LENGTHS = (1.0, 4.0, 16.0)  # in cells, of the fields besides white noise
_CELLS_PER_KNOT = 1500


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """`lengths` is (field, axis); `shares` is (knot, field + 1) of the variance, white noise last.

    Along an unordered axis all other positions count as one cell away.
    """

    axes: tuple[Axis, ...]
    lengths: np.ndarray
    knots: np.ndarray
    shares: np.ndarray

    @classmethod
    def fit(cls, state: AutoState, errors: np.ndarray) -> ErrorModel:
        """By least squares on the correlations of the folds' standardised `errors`, lag by lag."""
        axes = state.problem.axes
        distance = np.concatenate([np.zeros(0), *(fold.distance for fold in state.folds)])
        low, high = np.quantile(distance, [0.1, 0.85]) if len(distance) else (0, 0)
        count = int(np.clip(min((high - low) / 0.7 + 1, len(distance) / _CELLS_PER_KNOT), 1, 3))
        knots, offsets = np.linspace(low, high, count), _offsets(axes)
        found, evidence = _correlations(state, errors, offsets, knots)
        lags = np.where([not axis.is_ordered for axis in axes], offsets != 0, np.abs(offsets))
        shape = (len(_FIRST_LENGTHS), len(axes))
        first = np.log(np.repeat(_FIRST_LENGTHS, len(axes)))

        def unpack(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shares = np.exp(numbers[len(first) :].reshape(count, -1))
            return np.exp(numbers[: len(first)].reshape(shape)), shares / shares.sum(1)[:, None]

        def misfit(numbers: np.ndarray) -> np.ndarray:
            lengths, shares = unpack(numbers)
            fields = squared_exponential(np.linalg.norm(lags / lengths[:, None], axis=2))
            pull = 0.05 * (numbers - start)  # settles what the data leaves open
            return np.concatenate([((shares[:, :-1] @ fields - found) * evidence).ravel(), pull])

        start = np.concatenate([first, np.zeros(count * (shape[0] + 1))])
        lengths, shares = unpack(optimize.least_squares(misfit, start, bounds=(-9, 9)).x)
        return cls(axes, lengths, knots, shares)

    def draw(self, distance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a field of variance 1 for cells at this log `distance`. One FFT for each scale."""
        fields = itertools.chain(
            (self._smooth_noise(lengths, rng) for lengths in self.lengths),
            [rng.standard_normal(distance.shape, np.float32)],
        )
        total = np.zeros(distance.shape, np.float32)
        for shares, field in zip(self.shares.T, fields, strict=True):
            total += np.sqrt(np.interp(distance, self.knots, shares), dtype=np.float32) * field
        return total

    def _smooth_noise(self, lengths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """On a torus, which is padded so that opposite edges do not share their errors."""
        roots = []
        for axis, length in zip(self.axes, lengths, strict=True):
            closed = not axis.is_ordered or axis.period is not None
            size = axis.size + (0 if closed else int(min(3 * length, axis.size / 2)))
            lags = np.abs(fft.fftfreq(size, 1 / size))
            correlation = squared_exponential((lags if axis.is_ordered else lags != 0) / length)
            power = np.maximum(fft.fft(correlation).real, 0)
            roots.append(np.sqrt(power / power.mean()).astype(np.float32))
        shape = tuple(map(len, roots))
        roots[-1] = roots[-1][: shape[-1] // 2 + 1]
        waves = fft.rfftn(rng.standard_normal(shape, np.float32)) * reduce(np.multiply.outer, roots)
        return fft.irfftn(waves, shape)[tuple(slice(axis.size) for axis in self.axes)]


def draw_scores(
    state: AutoState, errors: np.ndarray, distance: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """Draw (draw, cell) normal scores at flat `cells`, from the standardised withheld `errors`."""
    known = np.flatnonzero(np.isfinite(errors))
    scores = np.zeros(len(errors))
    scores[known[np.argsort(errors[known])]] = ndtri((np.arange(len(known)) + 0.5) / len(known))
    model, rng = ErrorModel.fit(state, scores), state.generator("draws")
    draws = np.empty((state.problem.draws, len(cells)), np.float32)
    for number, draw in enumerate(draws):
        state.problem.progress("draws", number, len(draws))
        draw[...] = model.draw(distance.reshape(state.problem.values.shape), rng).take(cells)
    return draws


def _offsets(axes: tuple[Axis, ...]) -> np.ndarray:
    """(offset, axis): lags that grow by half along each axis, and along each pair at once."""
    ladder = np.unique(np.rint(1.5 ** np.arange(22)).astype(int))
    steps = np.eye(len(axes), dtype=int)
    ways = [*steps, *(a + b for a, b in itertools.combinations(steps, 2))]
    offsets = np.concatenate([np.outer(ladder, way) for way in ways])
    return offsets[(offsets < [axis.size for axis in axes]).all(1)]


def _correlations(
    state: AutoState, errors: np.ndarray, offsets: np.ndarray, knots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(knot, offset) correlations between withheld cells of one fold, and a weight for each."""
    shape = state.problem.values.shape
    products, squares = np.zeros((2, len(knots), len(offsets)))
    for fold in state.folds:
        own, errors = np.split(errors, [len(fold.cells)])
        places = np.array(np.unravel_index(fold.cells, shape)).T
        for number, offset in enumerate(offsets):
            wanted = fold.cells + np.ravel_multi_index(tuple(offset), shape)
            other = np.searchsorted(fold.cells, wanted).clip(max=len(own) - 1)
            paired = (fold.cells[other] == wanted) & (places + offset < shape).all(1)
            first, second = own[paired], own[other[paired]]
            distance = (fold.distance[paired] + fold.distance[other[paired]]) / 2
            hats = hat_weights(distance, knots)
            products[:, number] += hats @ (first * second)
            squares[:, number] += hats @ (first**2 + second**2) / 2
    return products / (squares + 1e-12), np.sqrt(
        np.minimum(squares, 0.1 * squares.max(initial=0) + 100)
    )
