"""The offset of each instrument, station and satellite, by generalised least squares.

With Z the design of the offsets b, and Q the inverse covariance of field plus noise,

    (Z' Q Z + 1 / prior variance) b = Z' Q y

(Henderson's mixed-model equations). Q is Vecchia's sparse approximation, so the cost grows as the
number of measurements. In effect, each station is compared with what its neighbours measure of the
same field.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import cg

from tecfill.engine.points.measurements import Scattered
from tecfill.engine.points.model import VarianceComponents

MAD_TO_STD = 1.4826  # a normal distribution's deviation over its median absolute deviation
# Up to this many unknowns their covariance is exact. Beyond, each variance is conditional on the
# others.
MOST_DENSE = 3000
_INSTRUMENT_PRIOR = 100.0  # the prior variance of an instrument's offset, over that of the values
# A station whose offset lies so many deviations from the others' is faulty. Its prior variance is
# then so many times larger, so that its offset is not drawn towards zero and left in the map.
_FAULTY_DEVIATIONS, _FAULTY_PRIOR_FACTOR = 5.0, 100.0
_FEWEST_TO_JUDGE = 3  # of two stations that differ, either may be right
_ROUNDS = 4  # Gauss-Newton steps; the square root is nearly linear over an offset


@dataclass(frozen=True, eq=False)
class OffsetDesign:
    """The unknown offsets: two for each station and satellite, one for each later instrument."""

    components: VarianceComponents
    counts: dict[str, int]

    @classmethod
    def of(cls, components: VarianceComponents, points: Scattered) -> OffsetDesign:
        """Lay out the unknowns of the groups for which `components` has offsets."""
        counts = {group: int(getattr(points, group).max()) + 1 for group in components.offsets}
        return cls(components, counts)

    @property
    def prior(self) -> np.ndarray:
        """The prior variance of each unknown, in the data's units."""
        parts = [np.tile(self.components.offsets[g], count) for g, count in self.counts.items()]
        parts.append(np.full(len(self.components.median_errors) - 1, _INSTRUMENT_PRIOR))
        return np.concatenate(parts) / self.components.usual_slope**2

    def matrix(self, points: Scattered, only: str | None = None) -> sparse.csr_array:
        """Build Z, of shape (points, unknowns). A station that was not in the fit has no offset."""
        loadings, rows = self.components.offset_loadings(points), np.arange(len(points))
        entries, first = [(np.zeros(0), rows[:0], rows[:0])], 0
        for group, count in self.counts.items():
            codes = getattr(points, group)
            own = rows[(codes >= 0) & (codes < count) & (only in (None, group))]
            entries += [(loadings[own, k], own, first + 2 * codes[own] + k) for k in (0, 1)]
            first += 2 * count
        own = rows[(points.instrument > 0) & (only in (None, "instrument"))]
        entries.append((np.ones(len(own)), own, first + points.instrument[own] - 1))
        data, *index = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((data, tuple(index)), (len(points), len(self.prior)))

    def averages(self, points: Scattered, group: str) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the mean row of Z for each member of a group, and its number of points."""
        codes = getattr(points, group)
        rows = np.flatnonzero(codes >= 0)
        counts = np.bincount(codes[rows], minlength=self.counts.get(group, 0))
        shares = (1 / counts[codes[rows]], (codes[rows], rows))
        mean = sparse.csr_array(shares, (len(counts), len(points))) @ self.matrix(points, group)
        return mean, counts


@dataclass(frozen=True, eq=False)
class Offsets:
    """The estimated offsets, and their covariance, which is only diagonal if they are many."""

    design: OffsetDesign
    values: np.ndarray
    covariance: np.ndarray | sparse.csr_array
    faulty: np.ndarray  # for each station

    def at(self, points: Scattered, only: str | None = None) -> np.ndarray:
        """Return each measurement's total offset, or that from the group `only`."""
        return self.design.matrix(points, only) @ self.values

    def gross(self, points: Scattered) -> np.ndarray:
        """Return each measurement's offset from its instrument and, if faulty, its station."""
        faulty = np.isin(points.station, np.flatnonzero(self.faulty))
        return self.at(points, "instrument") + faulty * self.at(points, "station")

    def means(self, points: Scattered, group: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the mean offset, its error and the number of points for each member of `group`."""
        mean, counts = self.design.averages(points, group)
        variance = np.asarray(mean.multiply(mean @ self.covariance).sum(1)).ravel()
        return mean @ self.values, np.sqrt(np.maximum(variance, 0)), counts


def solve_offsets(design: OffsetDesign, points: Scattered, whitener: sparse.csr_array) -> Offsets:
    """Estimate the offsets. `whitener` is a root of Q, for the transformed values.

    Offsets add to the untransformed values, so the transform is linearised at each station's mean.
    Linearising at each value would let the offsets explain that value's own noise.
    """
    root, prior, matrix = design.components.root, design.prior, design.matrix(points)
    stations, rows = design.averages(points, "station")
    found, faulty = np.zeros(len(prior)), np.zeros(stations.shape[0], bool)
    if not len(prior):
        return Offsets(design, found, np.zeros((0, 0)), faulty)
    group = np.where(points.station < 0, points.instrument, points.station + len(points))
    group = np.unique(group, return_inverse=True)[1]
    slope = root.slope(np.bincount(group, points.value) / np.bincount(group))[group]
    whitened = whitener @ (sparse.diags_array(slope) @ matrix)
    normal = (whitened.T @ whitened).tocsr()
    usual = np.sqrt(stations.multiply(stations) @ prior)
    for _ in range(_ROUNDS):
        freed = stations.T @ faulty > 0
        system = normal + sparse.diags_array(np.where(freed, 1 / _FAULTY_PRIOR_FACTOR, 1) / prior)
        offsets = matrix @ found
        right = whitened.T @ (whitener @ (root.forward(points.value - offsets) + slope * offsets))
        found = cg(system, right, found, rtol=1e-7, M=sparse.diags_array(1 / system.diagonal()))[0]
        faulty[rows > 0] |= _are_outliers((stations @ found)[rows > 0], usual[rows > 0])
    found = _centred(design, points, found, faulty)
    if len(prior) > MOST_DENSE:
        return Offsets(design, found, sparse.diags_array(1 / system.diagonal()).tocsr(), faulty)
    return Offsets(design, found, linalg.inv(system.toarray()), faulty)


def _centred(
    design: OffsetDesign, points: Scattered, found: np.ndarray, faulty: np.ndarray
) -> np.ndarray:
    """Shift the offsets of each instrument's healthy stations, and satellites, to sum to zero.

    What they share cannot be told from the field, so it is left to the instrument's offset.
    """
    found, first = found.copy(), 0
    shared = np.zeros(len(design.components.median_errors))
    for group, count in design.counts.items():
        mean, rows = design.averages(points, group)
        codes, owner = getattr(points, group), np.zeros(count, int)
        owner[codes[codes >= 0]] = points.instrument[codes >= 0]
        healthy = (rows > 0) & ~(faulty if group == "station" else np.False_)
        total, members = (
            np.bincount(owner, w, len(shared)) for w in (healthy * (mean @ found), healthy)
        )
        level = total / np.maximum(members, 1)
        found[first : first + 2 * count : 2] -= level[owner]
        shared, first = shared + level, first + 2 * count
    found[first:] += shared[1:] - shared[0]
    return found


def _are_outliers(offsets: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Mark outlying offsets, by a robust spread, since faulty stations inflate the fitted one."""
    if len(offsets) < _FEWEST_TO_JUDGE:
        return np.zeros(len(offsets), bool)
    apart = np.abs(offsets - np.median(offsets))
    return apart > _FAULTY_DEVIATIONS * np.maximum(MAD_TO_STD * np.median(apart), usual / 3)
