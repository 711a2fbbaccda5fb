"""The change of variable under which the field is closest to Gaussian, with unit variance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tecfill.axis import Role
from tecfill.engine.numerics.standardised import Z90
from tecfill.engine.problem import Problem

_POWERS = (1.0, 0.7, 0.5, 0.3)
_SAMPLE = 400_000
_STRETCH = 1009  # cells; a prime, so that stretches fall on all parts of a map
_SKEWED = 0.7


@dataclass(frozen=True, eq=False)
class Scaling:
    """z = ((x + offset) ** power - centre) / spread; the last two may vary from series to series.

    The offset keeps the slope finite at zero, where noisy measurements pile up.
    """

    power: float = 1.0
    offset: float = 0.0
    centre: np.ndarray | float = 0.0
    spread: np.ndarray | float = 1.0

    @classmethod
    def fit(cls, problem: Problem, power: float | None) -> Scaling:
        """With `power` None, non-negative maps get the one that evens their roughness."""
        sample = _observations(problem)
        first = np.arange(0, max(len(sample) - 1, 1), len(sample) // _SAMPLE + 1)
        pairs = sample[np.stack([first, np.minimum(first + 1, len(sample) - 1)])].astype(np.float64)
        scaling = cls()
        if is_non_negative(problem) and pairs.mean() > 0:
            offset = 0.05 * float(pairs.mean())
            if power is None and Role.LATITUDE in problem.roles:
                power = min(_POWERS, key=lambda p: _unevenness(np.maximum(pairs, 0) + offset, p))
            if power is not None and power != 1:
                scaling = cls(power, offset)
        powered = scaling.powered(pairs)
        spread = float(powered.std() or np.ptp(scaling.powered(_extremes(problem))) or 1.0)
        scaling = replace(scaling, centre=float(powered.mean()), spread=spread)
        within = along_series(problem)
        return scaling if within is None else scaling._per_series(problem, within)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """z, in single precision."""
        return ((self.powered(values) - self.centre) / self.spread).astype(np.float32, copy=False)

    def inverse(self, scaled: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """x, as a new array."""
        values = scaled.astype(dtype)
        values *= self.spread
        values += self.centre
        if self.power != 1:
            np.maximum(values, 0, out=values)
            values **= 1 / self.power
            values -= self.offset
        return values

    def stated_variance(self, problem: Problem) -> np.ndarray | None:
        """The file's errors as variances of z; the median one where an error is unknown."""
        if problem.errors is None:
            return None
        known = problem.observed & (problem.errors > 0) & np.isfinite(problem.errors)
        if not known.any():
            return None
        errors = np.where(known, problem.errors, np.median(problem.errors[known]))
        if self.power != 1:
            errors *= self.power * (np.fmax(problem.values, 0) + self.offset) ** (self.power - 1)
        return np.square(errors / self.spread, dtype=np.float32)

    def deviation(self, scaled: np.ndarray, std: np.ndarray) -> np.ndarray:
        """`std` in the data's units: that of a normal with as wide a 90% interval."""
        if self.power == 1:
            return std * self.spread
        upper = self.inverse(scaled + Z90 * std, std.dtype)
        return (upper - self.inverse(scaled - Z90 * std, std.dtype)) / (2 * Z90)

    def powered(self, values: np.ndarray) -> np.ndarray:
        """Apply the offset and the power alone, without centring or scaling."""
        if self.power == 1:
            return values
        return np.maximum(values + self.offset, self.offset / 10) ** self.power

    def _per_series(self, problem: Problem, within: tuple[int, ...]) -> Scaling:
        """A spread for each series, and a centre, where their sizes differ by far."""
        powered = np.where(problem.observed, self.powered(problem.values), 0).astype(np.float64)
        count = np.maximum(problem.observed.sum(within, keepdims=True), 1)
        centre = powered.sum(within, keepdims=True) / count
        spread = np.sqrt(
            ((powered - centre) ** 2 * problem.observed).sum(within, keepdims=True) / count
        )
        varied = spread > 1e-9 * np.abs(centre)
        if not varied.any() or np.median(count) < 8:
            return self
        low, high = np.quantile(spread[varied], [0.1, 0.9])
        if high < 5 * low and np.std(centre[varied]) < 5 * high:
            return self
        return replace(self, centre=centre, spread=np.where(varied, spread, low * 1e-3))


def _observations(problem: Problem) -> np.ndarray:
    """All in their order, or of a large array those of evenly spaced stretches."""
    flat, stretches = problem.values.reshape(-1), problem.values.size // _STRETCH
    stride = np.count_nonzero(problem.observed) // (2 * _SAMPLE)
    if stride > 1 and stretches > 8 * stride:
        flat = flat[: stretches * _STRETCH].reshape(stretches, -1)[::stride]
    found = flat[~np.isnan(flat)]
    return found if len(found) else problem.values[problem.observed]


def _extremes(problem: Problem) -> np.ndarray:
    return np.array([np.nanmin(problem.values), np.nanmax(problem.values)])


def is_non_negative(problem: Problem) -> bool:
    """Whether the caller has found that no cell can be negative."""
    return bool(np.min(problem.floor) >= 0)


def counting_power(problem: Problem) -> float:
    """One half for skewed values that are never negative, such as counts; else 1."""
    known = problem.values[problem.observed].astype(np.float64)
    skewness = np.mean(((known - known.mean()) / (known.std() or 1)) ** 3)
    return 0.5 if known.min() >= 0 and skewness > _SKEWED else 1.0


def root_origin(series: np.ndarray) -> np.ndarray | None:
    """Return an origin for the square root of each of several skewed series, or else None.

    Sizes and amounts relate more linearly as roots, even when they were stored with their mean
    taken out. The origin is then a little below each series' least value.
    """
    seen = series[np.count_nonzero(~np.isnan(series), axis=1) > 2][:, : _SAMPLE // len(series) + 50]
    seen = seen[~np.isnan(seen).all(1)].astype(np.float64)
    if len(seen) < 2:
        return None
    seen -= np.nanmean(seen, 1, keepdims=True)
    if np.median(np.nanmean(seen**3, 1) / (np.nanmean(seen**2, 1) ** 1.5 + 1e-300)) <= _SKEWED:
        return None
    low, high = (each.reduce(series, 1, keepdims=True) for each in (np.fmin, np.fmax))
    return np.asarray(low - 0.02 * (high - low), np.float64)


def along_series(problem: Problem) -> tuple[int, ...] | None:
    """The axes along which each sensor or channel runs; None if the array has no such series."""
    within = tuple(
        i for i, role in enumerate(problem.roles) if role not in (Role.UNORDERED, Role.CHANNEL)
    )
    return within if 0 < len(within) < len(problem.roles) else None


def _unevenness(pairs: np.ndarray, power: float) -> float:
    """Box and Cox's criterion, on differences between neighbours, with Laplace errors."""
    differences = np.abs(np.diff(pairs**power / power, axis=0)).mean()
    return float(np.log(differences + 1e-300) - (power - 1) * np.log(pairs).mean())
