"""Working units, in which the result depends on neither a column's units nor the numbers' size."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tecfill.axis import Role
from tecfill.engine.problem import Problem

_FAR_FROM_ZERO = 100  # ranges; further out, single precision would lose the variation
_FAR_COLUMN = 10  # deviations from zero, beyond which an offset would swamp the other columns
_FEWEST = 4  # observations in the average column, for its deviation to say anything
_SAFE_RANGES = 1e-4, 1e6  # whose squares and fourth powers single precision holds with ease


@dataclass(frozen=True, eq=False)
class Units:
    """The working value is (x - origin) / size. Both broadcast to the values.

    The columns of a table that share no stated unit may be anything, so each is divided by its
    standard deviation. Any other array is one quantity, whose larger series should count for more;
    it is changed only if its numbers are extreme. Zero is kept where the data comes near it,
    because for counts and amounts it has a meaning.
    """

    origin: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> Units:
        """Choose the working units of a problem whose values are not all equal."""
        values = problem.values
        is_table = values.ndim > 1 and problem.roles[-1] is Role.UNORDERED and not problem.units
        if is_table and np.count_nonzero(problem.observed) >= _FEWEST * values.shape[-1]:
            rows = values.reshape(-1, values.shape[-1]).astype(np.float64)
            low, high = np.nan_to_num([np.fmin.reduce(rows), np.fmax.reduce(rows)])
            count = np.maximum(np.count_nonzero(~np.isnan(rows), axis=0), 1)
            rows -= np.nansum(rows, 0) / count
            size = np.sqrt(np.nansum(rows**2, 0) / count)
            size = np.where(high > low, size, np.where(low, np.abs(low), 1))
            origin = np.where(np.maximum(low, -high) > _FAR_COLUMN * size, low - 2 * size, 0)
        else:
            low, high = float(np.nanmin(values)), float(np.nanmax(values))
            span = high - low
            origin = np.array(low - span if max(low, -high) > _FAR_FROM_ZERO * span else 0)
            size = np.array(1 if _SAFE_RANGES[0] < span < _SAFE_RANGES[1] else span)
        return cls(origin.astype(values.dtype), size.astype(values.dtype))

    @property
    def changes_nothing(self) -> bool:
        """True if the data's own units are the working ones."""
        return not self.origin.any() and bool((self.size == 1).all())

    def forward(self, values: Any) -> Any:
        """Convert values or bounds to working units. None stays None."""
        if values is None or self.changes_nothing:
            return values
        return (values - self.origin) / self.size

    def backward(self, values: np.ndarray, floor: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
        """Convert values back. Those at or beyond a bound, given in the data's units, equal it."""
        if self.changes_nothing:
            return values
        restored = np.clip(values * self.size + self.origin, floor, ceiling)
        for bound in (floor, ceiling):
            np.copyto(restored, bound, where=values == self.forward(bound))
        return restored

    def spread(self, spreads: np.ndarray) -> np.ndarray:
        """Convert standard deviations back."""
        return spreads if self.changes_nothing else spreads * self.size

    def pose(self, problem: Problem) -> Problem:
        """Return the problem in working units."""
        if self.changes_nothing:
            return problem
        errors = None if problem.errors is None else problem.errors / self.size
        names = ("values", "start", "floor", "ceiling")
        changed = {name: self.forward(getattr(problem, name)) for name in names}
        backgrounds = {name: self.forward(each) for name, each in problem.backgrounds.items()}
        return replace(problem, errors=errors, backgrounds=backgrounds, **changed)
