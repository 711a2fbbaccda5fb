"""Robust statistics of many small groups at once, such as the measurements in each cell.

The rows are sorted once, by group and by value. Medians, quartiles and sums of all groups then come
from indexing, with no loop over the groups.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

# A cell's spread is shrunk towards the pooled spread of all cells, which counts as this many rows,
# because a few values estimate it poorly.
_POOLED_ROWS = 2
_MEDIAN_PENALTY = math.sqrt(math.pi / 2)  # a median's error over a mean's, from three values up


@dataclass(frozen=True, eq=False)
class Groups:
    """The start and length of each group in an array sorted by group and then by value."""

    starts: np.ndarray
    counts: np.ndarray

    @classmethod
    def sort(cls, groups: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, Groups]:
        """Return the order that sorts rows by group and value, and the resulting groups.

        `groups` must not be negative. A value's rank is packed under its group into one integer,
        which sorts several times faster than two keys do.
        """
        by_value, bits = np.argsort(values), np.uint64(len(values).bit_length())
        keys = groups[by_value].astype(np.uint64) << bits | np.arange(len(values), dtype=np.uint64)
        keys.sort()
        order = by_value[keys & np.uint64(2 ** int(bits) - 1)]
        keys >>= bits
        starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        return order, cls(starts, np.diff(starts, append=len(values)))

    def quantile(self, values: np.ndarray, share: float) -> np.ndarray:
        """Return the `share` quantile of each group, interpolating between its sorted values."""
        place = share * (self.counts - 1)
        below = place.astype(np.intp)
        low, high = (values[self.starts + i] for i in (below, np.ceil(place).astype(np.intp)))
        return low + (place - below) * (high - low)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Estimate each group's standard deviation from its quartiles; NaN for a single value.

        In a small sample the quartiles are less than 1.349 deviations apart. Blom's (1958) rule for
        the expected ranks of a normal sample says by how much.
        """
        rank = 0.75 * (self.counts - 1) + 1
        expected = 2 * special.ndtri((rank - 0.375) / (self.counts + 0.25))
        between = self.quantile(values, 0.75) - self.quantile(values, 0.25)
        return between / np.where(self.counts > 1, expected, np.nan)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum the values of each group, in float64."""
        return np.add.reduceat(values, self.starts, dtype=np.float64)

    def spread_out(self, of_groups: np.ndarray) -> np.ndarray:
        """Repeat each group's entry for each of its rows."""
        return np.repeat(of_groups, self.counts)


def standard_errors(spreads: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """Return the standard error of each cell's median, or None if no cell has any scatter.

    The rows of a cell are taken to be independent.
    """
    known = spreads[spreads > 0]
    if not known.size:
        return None
    pooled = np.mean(np.minimum(known, 3 * np.median(known)), dtype=np.float64)
    rows = np.where(counts > 0, counts.astype(np.float32), np.nan)
    own = (rows - 1) * np.square(np.nan_to_num(spreads) / spreads.dtype.type(pooled))
    variance = (own + _POOLED_ROWS) / (rows - 1 + _POOLED_ROWS) / rows
    variance[counts > 2] *= _MEDIAN_PENALTY**2
    return spreads.dtype.type(pooled) * np.sqrt(variance)
