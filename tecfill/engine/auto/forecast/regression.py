"""The forecast of one lead: a ridge regression, checked by withholding the end of the record.

The record is cut off at several times. Each time the regression learns from what came before, and
forecasts from the origins that follow. Those errors weigh the fits, which have several ridges
or a few predictors alone, and teach the error bars.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from tecfill.engine.auto.forecast.predictors import Predictors
from tecfill.engine.numerics.standardised import Z90

_RIDGES = 10.0 ** np.array([1, 0, -0.5, -1, -1.5, -2, -3, -5, -8])  # of a predictor's mean square
_MOST_CHOSEN = 3  # predictors, in the fits that use only a few
# The weakest ridges are alike, and suit only data with hardly any noise.
_PRIORS = np.r_[np.where(_RIDGES < 0.005, 0.1, 1), np.ones(_MOST_CHOSEN)]
_CUTS = 5
_MOST_ORIGINS = 600  # of an array with many cells; a single series may use all
_ERRORS_PER_SIZE = 25  # withheld errors for each predictor of their size
_MAP_SIZE = 50  # cells, from which one origin's errors tell how disturbed the time was
_INDEPENDENT_CELLS = 8  # at most, since one disturbance takes in a whole map
_CALM = 0.9  # the share of the checked origins whose unrest counts as ordinary
_CEILING, _CEILING_OF_DISTURBANCE = 2.0, 1.25  # the latter turns a mean size into a deviation
_LEVELS = np.linspace(0, 1, 101)


@dataclass(frozen=True, eq=False)
class Regression:
    """What was learnt for one lead, in the record's standardised units.

    weights       of the predictors of the value
    size_weights  of the predictors of the error's standard deviation
    sizes         quantiles of the withheld errors' absolute size, in those deviations
    unrest        the highest unrest that was ordinary at the checked origins
    origins       of the withheld forecasts
    errors        theirs, in the data's units, at a sample of the observed cells
    typical       the deviation that would fit all the withheld errors
    """

    lead: int
    weights: np.ndarray
    size_weights: np.ndarray
    sizes: np.ndarray
    unrest: float
    origins: np.ndarray
    errors: np.ndarray
    typical: float

    @classmethod
    def fit(
        cls,
        predictors: Predictors,
        lead: int,
        first: int,
        importance: np.ndarray,
        order: np.ndarray,
        rows: int,
    ) -> Regression:
        """Learn from about `rows` examples, at origins from the tick `first` on.

        `importance` has the data's units per standardised unit at each tick and cell, and 0 where
        nothing was observed. The cells are sampled in the given `order`.
        """
        record = predictors.record
        origins = np.arange(first, len(record) - lead)
        most = max(_MOST_ORIGINS, rows // len(order))
        if len(origins) > most:  # at random, since a stride could keep to one phase of a cycle
            origins = np.sort(np.random.default_rng(0).choice(origins, most, replace=False))
        cells = np.sort(order[: max(rows // len(origins), 1)])
        base, inputs = predictors.of_values(origins, cells, lead)
        targets = (origins[:, None] + lead, cells)
        wanted, units = (record[targets] - base).astype(float), importance[targets]
        emphasis = units.astype(float)
        if len(cells) >= _MAP_SIZE:  # or one storm would decide all the weights
            power = np.mean(wanted**2, 1, keepdims=True)
            emphasis = emphasis / np.sqrt(power + 0.1 * power.mean() + 1e-30)
        weighted = inputs * emphasis[..., None]

        def solve(count: int) -> np.ndarray:
            flat = weighted[:count].reshape(-1, inputs.shape[-1])
            target = (wanted * emphasis)[:count].ravel()
            gram, moments = flat.T @ flat, flat.T @ target
            return np.hstack(
                [_ridge_path(gram, moments, target @ target), _greedy_path(gram, moments)]
            )

        # The first forecasts that are checked have learnt from about a third of the origins.
        earliest = int(np.searchsorted(origins, origins[len(origins) // 3] + lead))
        checked = np.arange(min(earliest, len(origins) - 1 - len(origins) // 4), len(origins))
        misses = []
        for block in np.array_split(checked, min(_CUTS, len(checked))):
            known = int(np.searchsorted(origins, origins[block[0]] - lead, "right"))
            misses.append(wanted[block, :, None] - inputs[block] @ solve(known))
        errors = np.concatenate(misses)
        losses = np.sum((errors * emphasis[checked, :, None]) ** 2, (0, 1))
        # Forecasts from nearby origins share their errors, so a long lead has little evidence.
        evidence = (np.ptp(origins[checked]) / lead + 1) * min(len(cells), _INDEPENDENT_CELLS)
        mix = _mix(losses, evidence)
        seen = units[checked] > 0
        seen = seen if seen.any() else ~seen
        errors, origins = (errors @ mix)[seen], origins[checked]

        shapes = predictors.of_errors(origins, cells, lead)[seen].astype(float)
        size_weights = _size_weights(shapes, np.abs(errors))
        ratios = np.abs(errors) / (shapes @ size_weights)
        caution = (1 + 2 / evidence) ** 0.5 / Z90
        spread = float(np.quantile(ratios, 0.9)) or float(ratios.max())
        return cls(
            lead,
            solve(len(weighted)) @ mix,
            size_weights * spread * caution,
            np.quantile(ratios, _LEVELS) * Z90 / (spread or 1),
            float(np.quantile(predictors.unrest[origins], _CALM)),
            origins,
            errors * units[checked][seen],
            float(np.quantile(np.abs(errors), 0.9)) * caution,
        )

    def predict(
        self, predictors: Predictors, origins: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the forecasts from these origins, and their deviations, as (origin, cell).

        A record may hold no disturbance to learn from. So where the unrest is beyond the ordinary,
        the parts of the deviation that do not follow it grow in proportion too. That rule
        extrapolates, so it is held to the size of the disturbance itself.
        """
        base, inputs = predictors.of_values(origins, cells, self.lead)
        shapes = predictors.of_errors(origins, cells, self.lead)
        largest = np.maximum(predictors.disturbance(origins, cells), shapes[..., 1:3].max(-1))
        ceiling = np.hypot(_CEILING * self.typical, _CEILING_OF_DISTURBANCE * largest)
        if self.unrest > 0:
            shapes[..., :2] *= np.maximum(predictors.unrest[origins, None, None] / self.unrest, 1)
        std = np.minimum(shapes @ self.size_weights, ceiling)
        return base + inputs @ self.weights, std

    def error_at(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the quantiles of the error in standard deviations, taking it as symmetric."""
        away = 2 * probabilities - 1
        return np.sign(away) * np.interp(np.abs(away), _LEVELS, self.sizes)


def _mix(losses: np.ndarray, evidence: float) -> np.ndarray:
    """Weigh the fits by the likelihood of their withheld errors, which count as `evidence` / 2.

    A long lead has few independent errors, and the one fit that wins on them wins by chance.
    """
    logarithms = np.log(losses + 1e-300)
    weights = _PRIORS * np.exp((logarithms.min() - logarithms) * evidence / 4)
    return weights / weights.sum()


def _ridge_path(gram: np.ndarray, moments: np.ndarray, total: float) -> np.ndarray:
    """Solve the normal equations under each of `_RIDGES`, giving (predictor, ridge).

    `total` is the target's sum of squares. Predictors far smaller than that get no great weights.
    """
    size = max(float(np.median(gram.diagonal())), 0.1 * total) or 1.0
    values, vectors = np.linalg.eigh(gram)
    floor = 1e-12 * values.max()
    return vectors @ ((moments @ vectors)[:, None] / (values[:, None] + floor + size * _RIDGES))


def _greedy_path(gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Fit the best predictor, then the best two, and so on: all that a short record may bear."""
    path, rest, left = np.zeros((len(gram), _MOST_CHOSEN)), gram.copy(), moments.copy()
    floor, chosen = 1e-6 * gram.diagonal().max() + 1e-12, []
    for weights in path.T:
        gains = np.where(rest.diagonal() > floor, left**2 / np.maximum(rest.diagonal(), floor), 0)
        if gains[best := int(gains.argmax())] > 0:
            chosen.append(best)
            shares = rest[best] / rest[best, best]
            rest, left = rest - np.outer(shares, rest[best]), left - shares * left[best]
        weights[chosen] = np.linalg.solve(gram[np.ix_(chosen, chosen)], moments[chosen])
    return path


def _size_weights(shapes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Fit the errors' `sizes` as a sum of the `shapes`, of which the first is constant.

    Large errors scatter more, so the fit is repeated with each relative to its expected size. A
    tenth of the mean stays in the constant, since a cell that was always calm may yet stir.
    """
    constant = np.eye(shapes.shape[1])[0] * (sizes.mean() or 1e-30)
    weights = constant
    for _ in range(3 if len(sizes) >= _ERRORS_PER_SIZE * len(constant) else 0):
        expected = shapes @ weights
        weights = 0.1 * constant + 0.9 * nnls(shapes / expected[:, None], sizes / expected)[0]
    return weights
