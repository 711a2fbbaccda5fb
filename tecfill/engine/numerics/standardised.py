"""Observations without their units, so that one set of weights serves any data."""

from __future__ import annotations

import numpy as np

from tecfill.axis import Role
from tecfill.errors import DataError

ORDERED_ROLES = (Role.TIME, Role.DAY, Role.SPACE, Role.LATITUDE, Role.LONGITUDE)
Z90 = 1.6448536269514722  # half the width of a 90% normal interval, in standard deviations
_UNSCALED_RANGE = (1e-12, 1e12)  # beyond it, sums of squares leave the range of float32


def refuse_extreme_units(largest: float, remedy: str) -> None:
    """Stop a run on unscaled values that float32 would ruin. `remedy` is the scaling to advise."""
    if not _UNSCALED_RANGE[0] < largest < _UNSCALED_RANGE[1]:
        raise DataError(
            f"The values reach {largest:.3g}, which is too far from 1 to work on them unscaled. "
            f"Add --set scaling={remedy}."
        )


class Standardised:
    """`values` as float32 with mean 0 and the given `deviation`, and with 0 in the gaps.

    The papers' own settings need the papers' own `scaling`: "maximum" divides by the largest
    magnitude, and "none" leaves the values alone. Neither removes the mean, and the attribute
    `deviation` is then what the data happens to have.
    """

    def __init__(self, values: np.ndarray, deviation: float, scaling: str = "standard") -> None:
        self.observed = np.ascontiguousarray(~np.isnan(values))
        self._dtype = values.dtype
        known = values[self.observed].astype(np.float64)
        self.mean = float(known.mean()) if scaling == "standard" else 0.0
        known -= self.mean
        largest = float(np.abs(known).max()) or 1.0
        known /= largest  # squares of the raw values could overflow
        spread = float(known.std()) or 1.0
        if scaling == "none":
            refuse_extreme_units(largest, "standard")
        self.deviation = {"maximum": spread, "none": spread * largest}.get(scaling, deviation)
        self._unit = largest * spread / self.deviation
        self.values = np.zeros(values.shape, np.float32)
        self.values[self.observed] = known * (self.deviation / spread)

    def restore(self, array: np.ndarray, *, with_mean: bool = True) -> np.ndarray:
        """A new array in the data's own units and precision."""
        restored = array.astype(self._dtype, order="C")
        restored *= self._unit
        if with_mean:
            restored += self.mean
        return restored

    def seen(self, axis: int) -> np.ndarray:
        """Whether anything was observed, for each position along `axis`."""
        others = tuple(other for other in range(self.observed.ndim) if other != axis)
        return np.asarray(self.observed.any(axis=others))
