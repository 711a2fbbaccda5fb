"""The biases of receivers and satellites in slant TEC, told from the ionosphere by its obliquity.

A measurement is

    obliquity x vertical TEC + receiver's bias + satellite's bias + error of the pass + noise

The ionosphere's part grows towards the horizon and the others do not, which separates them.
Vertical TEC is the Gaussian process of `model`, and the biases come from generalised least squares,
as in `offsets`. But they are far larger than the field and have no useful prior, so they are solved
for first, and the level of the field is unknown with them.

A receiver has one bias for each satellite system. Only sums of a receiver's and a satellite's are
measured, so each system's satellites are made to sum to zero, as in the IGS products. A pass is one
satellite's transit over one receiver. Its error, from levelling the phase to the code or from a
GLONASS channel, is a random effect whose variance is estimated for each system.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from tecfill.engine.points.bins import Groups
from tecfill.engine.points.measurements import Root, Scattered
from tecfill.engine.points.model import FieldGeometry, VarianceComponents
from tecfill.engine.points.network import misfits, whitener_of
from tecfill.engine.points.offsets import MOST_DENSE
from tecfill.engine.points.shell import obliquity

_PASS_GAP = 7200.0  # seconds without a row, after which a satellite is on its next pass
_RECEIVER_PRIOR, _SATELLITE_PRIOR = 1000.0, 100.0  # TECU; only to keep the equations regular
_FIRST_PASS_STD = 1.0  # TECU
_ROUNDS = 3  # the first with a guess of the field's covariance, and the others with a fit
_VARIANCE_STEPS = 3  # in each round
_FREEDOM = 4.0  # of the Student distribution of the passes' errors, some of which are cycle slips
# The height that would make a thin shell right moves by about this many km with the time of day and
# the latitude. On a real day, that explains how far the levels of single hours lay from the day's.
_HEIGHT_STD = 100.0
_WILD = 0.005  # the share of rows at either end that is clipped before outliers are known


@dataclass(frozen=True, eq=False)
class Passes:
    """The passes in a set of rows, sorted by station, satellite and time, with an entry for each.

    `receiver` numbers the pairs of a station and a system, and `emitter` the satellites, from 0 and
    without holes. `systems` has the system of each satellite's code.
    """

    station: np.ndarray
    satellite: np.ndarray
    start: np.ndarray
    systems: np.ndarray

    @classmethod
    def of(cls, points: Scattered, systems: np.ndarray) -> Passes:
        """Cut each station's rows of each satellite wherever they pause for long."""
        rows = points.take(np.lexsort((points.time, points.satellite, points.station)))
        other = (np.diff(rows.station) != 0) | (np.diff(rows.satellite) != 0)
        first = rows.take(np.r_[True, other | (np.diff(rows.time) > _PASS_GAP)])
        return cls(first.station, first.satellite, first.time - _PASS_GAP / 2, systems)

    def __len__(self) -> int:
        return len(self.start)

    def find(self, station: np.ndarray, satellite: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return each row's pass, or -1 if its station had not seen its satellite by then."""
        count = len(self.systems)
        own, pairs = self.station * count + self.satellite, station * count + satellite
        # Complex numbers sort by their real part, and then by their imaginary part.
        found = np.searchsorted(own + 1j * self.start, pairs + 1j * time, "right") - 1
        return np.where(own[found] == pairs, found, -1)

    def receivers(self, station: np.ndarray, satellite: np.ndarray) -> np.ndarray:
        """Return a code for each row's pair of a station and a system."""
        return station * (self.systems.max() + 1) + self.systems[satellite]

    @property
    def system(self) -> np.ndarray:
        """The system of each pass."""
        return self.systems[self.satellite]


@dataclass(frozen=True, eq=False)
class Biases:
    """Estimated biases in TECU, NaN for a code that had no rows.

    receiver, satellite   (codes, 2): the bias and its standard error, by `Passes.receivers` and by
                          the satellite's code
    of_pass               (passes, 2): the pass's own error, and the standard error of the sum of
                          its receiver's and its satellite's bias
    pass_std              the standard deviation of the errors of passes, by system
    level                 the mean vertical TEC of the rows
    level_std             the error that the biases give it, if the shell is right

    The errors of `receiver`, `satellite` and `level_std_with_height` also allow for a wrong height.
    """

    passes: Passes
    height: float
    receiver: np.ndarray
    satellite: np.ndarray
    of_pass: np.ndarray
    pass_std: np.ndarray
    level: float
    level_std: float
    level_std_with_height: float

    def at(
        self, station: np.ndarray, satellite: np.ndarray, time: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return all that is to be taken off each row's slant TEC, and the biases' error."""
        codes = np.minimum(self.passes.receivers(station, satellite), len(self.receiver) - 1)
        receiver, emitter = self.receiver[codes].T, self.satellite[satellite].T
        found = self.passes.find(station, satellite, time)
        own = np.where(found < 0, 0, self.of_pass[found, 0])
        error = np.where(found < 0, np.hypot(receiver[1], emitter[1]), self.of_pass[found, 1])
        return receiver[0] + emitter[0] + own, error


def change_of_obliquity(points: Scattered, systems: np.ndarray, height: float) -> float:
    """Return the standard deviation of the obliquity within passes.

    Where it is zero, any constant can be added to vertical TEC and taken from the passes' errors.
    """
    index = Passes.of(points, systems).find(points.station, points.satellite, points.time)
    factor = obliquity(points.elevation, height)
    return float(np.std(factor - (np.bincount(index, factor) / np.bincount(index))[index]))


def solve_biases(
    points: Scattered,
    systems: np.ndarray,
    height: float,
    geometry: FieldGeometry,
    seed: int,
    threads: int,
) -> Biases:
    """Estimate the biases of `points`, whose values are slant TEC in TECU.

    Every row needs an elevation, a station and a satellite. Each round weighs the rows by the
    covariance of the last round's vertical TEC, and distrusts those that it found outlying.
    """
    rng, passes = np.random.default_rng(seed), Passes.of(points, systems)
    index = passes.find(points.station, points.satellite, points.time)
    steepness, rows = 1 / obliquity(points.elevation, height), np.arange(len(points))
    of_passes = sparse.csr_array((steepness, (rows, index)), (len(points), len(passes)))
    slant, vertical = _without_wild_rows(points.value, index)
    extra, outlying, scatter = np.zeros(len(rows)), np.zeros(len(rows), bool), np.ones(len(rows))
    variances = _PassVariances(np.full(systems.max() + 1, _FIRST_PASS_STD**2), np.ones(len(passes)))
    for number in range(_ROUNDS):
        field = replace(points, value=vertical)
        root = Root(None, float(np.median(vertical)), float(vertical[~outlying].std()) or 1.0)
        components = replace(VarianceComponents.start(field, geometry), root=root)
        if number:
            components = components.fit(field.take(~outlying), components, rng, threads)
        whitener = whitener_of(components, field, extra / root.spread**2, rng, threads)
        weighted = sparse.diags_array(1 / (root.spread * scatter)) @ whitener
        equations = _Equations(passes, weighted, of_passes, slant * steepness)
        for _ in range(_VARIANCE_STEPS if number else 1):
            biases, own = equations.solve(variances)
            variances = equations.variances_of(own, variances) if number else variances
        slant = points.value
        vertical = (slant - (equations.membership @ biases + own)[index]) * steepness
        standard = (vertical - np.median(vertical)) / root.spread
        extra, outlying, of_stations = misfits(points, standard, whitener, extra / root.spread**2)
        extra, scatter = extra * outlying * root.spread**2, of_stations[points.station]
    level = float(vertical[~outlying].mean())
    higher = obliquity(points.elevation, height + _HEIGHT_STD) * steepness - 1
    misread = weighted @ (np.where(outlying, level, vertical) * higher)
    return equations.summary(variances, misread, height, level)


class _PassVariances(NamedTuple):
    """The variance of the passes' errors by system, and each pass's own factor on it."""

    usual: np.ndarray
    factor: np.ndarray


def _without_wild_rows(slant: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Clip slant TEC around the median of its pass. Return it, and what it adds to that median."""
    order, groups = Groups.sort(index, slant)
    median = groups.quantile(slant[order], 0.5)[index]
    apart = np.clip(slant - median, *np.quantile(slant - median, [_WILD, 1 - _WILD]))
    return median + apart, apart


def _membership(passes: Passes) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Return the (passes, biases) matrix of ones, and the codes of its receivers and satellites."""
    blocks, codes = [], []
    for each in (passes.receivers(passes.station, passes.satellite), passes.satellite):
        known, column = np.unique(each, return_inverse=True)
        blocks.append(sparse.csr_array((np.ones(len(each)), (np.arange(len(each)), column))))
        codes.append(known)
    return sparse.hstack(blocks, "csr"), codes[0], codes[1]


class _Equations:
    """The normal equations of the biases and the passes, with the field's level projected out.

    `whitener` is a root of the inverse covariance of vertical TEC plus noise. `of_passes` turns a
    constant in each pass's slant TEC into its share of `values`, which are slant over obliquity.
    """

    def __init__(
        self,
        passes: Passes,
        whitener: sparse.csr_array,
        of_passes: sparse.csr_array,
        values: np.ndarray,
    ) -> None:
        self.passes, self.mean_row = passes, np.asarray(of_passes.mean(0)).ravel()
        self.membership, self.receivers, self.satellites = _membership(passes)
        self.design = (whitener @ of_passes).tocsr()
        self.of_biases = (self.design @ self.membership).tocsr()
        level = whitener @ np.ones(len(values))
        self.level, self.values = level / linalg.norm(level), whitener @ values
        self.information = _squared_columns(self.design)
        counts = len(self.receivers), len(self.satellites)
        self.prior = np.repeat([_RECEIVER_PRIOR**-2, _SATELLITE_PRIOR**-2], counts)
        self._diagonal = np.r_[_squared_columns(self.of_biases), self.information]
        self._found = np.zeros(len(self._diagonal))

    def solve(self, variances: _PassVariances) -> tuple[np.ndarray, np.ndarray]:
        """Return the biases, and the errors of the passes."""
        right = self._adjoint(self.values)
        self._found = self._inverse_times(right, self._of_passes(variances), self._found)
        biases, own = np.split(self._found, [len(self.prior)])
        return biases, own

    def variances_of(self, own: np.ndarray, variances: _PassVariances) -> _PassVariances:
        """Update the variances: each system's sum of squares, over its degrees of freedom."""
        system, count = self.passes.system, len(variances.usual)
        known = 1 - 1 / (1 + self._of_passes(variances) * self.information)
        freedom = np.bincount(system, known, count) * (1 - len(self.prior) / len(self.passes))
        # The first guess counts as one pass, and so stands where every pass has a bias to itself.
        squares = np.bincount(system, own**2 / variances.factor, count) + _FIRST_PASS_STD**2
        usual = squares / (np.maximum(freedom, 0) + 1)
        return _PassVariances(usual, (_FREEDOM + own**2 / usual[system]) / (_FREEDOM + known))

    def summary(
        self, variances: _PassVariances, misread: np.ndarray, height: float, level: float
    ) -> Biases:
        """Add standard errors to the last solution, scaled by how far the rows lie from it.

        `misread` is what a shell at another height would add to the whitened values.
        """
        passes, centring, count = self.passes, self._centring(), len(self.prior)
        residuals = self._levelled(self.values) - self._forward(self._found)
        scale = max(float(residuals @ residuals) / max(len(residuals) - count - 1, 1), 1e-3)
        of_passes, mean = self._of_passes(variances), self.mean_row
        covariance, mean = self._covariance(scale, of_passes), np.r_[mean @ self.membership, mean]
        # That covariance is approximate, so its part along the level, the weakest, is made exact.
        exact = scale * self._inverse_times(mean, of_passes / scale)
        level_std, rough = float(mean @ exact) ** 0.5, covariance @ mean[:count]
        rough /= (mean[:count] @ rough) ** 0.5
        errors, of_sums = (
            np.sqrt(
                np.maximum(_row_forms(rows, covariance) - (rows @ rough) ** 2, 0)
                + (rows @ exact[:count] / level_std) ** 2
            )
            for rows in (centring, self.membership)
        )
        shift = self._inverse_times(self._adjoint(misread), of_passes)
        found = [centring @ self._found[:count], np.hypot(errors, centring @ shift[:count])]
        receiver = np.full((self.receivers.max() + 2, 2), np.nan)
        satellite = np.full((len(passes.systems), 2), np.nan)
        parts = np.split(np.column_stack(found), [len(self.receivers)])
        receiver[self.receivers], satellite[self.satellites] = parts
        return Biases(
            *(passes, height, receiver, satellite, np.column_stack([self._found[count:], of_sums])),
            *(np.sqrt(variances.usual), level, level_std, float(np.hypot(level_std, mean @ shift))),
        )

    def _of_passes(self, variances: _PassVariances) -> np.ndarray:
        return variances.usual[self.passes.system] * variances.factor

    def _covariance(self, scale: float, variances: np.ndarray) -> np.ndarray | sparse.csr_array:
        """Return the biases' covariance: what the field and noise leave, plus what passes do.

        The sum needs no inverse of the size of the passes, and is close where each is measured
        well. Of very many biases, each variance is conditional on the others.
        """
        roots = self.of_biases / scale**0.5, sparse.diags_array(variances**-0.5) @ self.membership
        if len(self.prior) > MOST_DENSE:
            total = sum(1 / (_squared_columns(each) + self.prior) for each in roots)
            return sparse.diags_array(total).tocsr()
        of_field, of_passes = ((each.T @ each).toarray() + np.diag(self.prior) for each in roots)
        shared = roots[0].T @ self.level
        return linalg.inv(of_field - np.outer(shared, shared)) + linalg.inv(of_passes)

    def _centring(self) -> sparse.csr_array:
        """Build the matrix that moves the mean of each system's satellites to its receivers."""
        systems, count = self.passes.systems, len(self.receivers)
        of_satellites = systems[self.satellites]
        every = np.r_[self.receivers % (systems.max() + 1), of_satellites]
        same = sparse.csr_array(every[:, None] == of_satellites)
        signs = sparse.diags_array(np.where(np.arange(len(every)) < count, 1.0, -1.0))
        shares = sparse.diags_array(1 / np.bincount(of_satellites)[of_satellites])
        moved = sparse.hstack([sparse.csr_array((len(every), count)), signs @ same @ shares])
        return (sparse.eye_array(len(every)) + moved).tocsr()

    def _levelled(self, whitened: np.ndarray) -> np.ndarray:
        return whitened - self.level * (self.level @ whitened)

    def _forward(self, unknowns: np.ndarray) -> np.ndarray:
        biases, own = np.split(unknowns, [len(self.prior)])
        return self._levelled(self.design @ (self.membership @ biases + own))

    def _adjoint(self, whitened: np.ndarray) -> np.ndarray:
        by_pass = self._levelled(whitened) @ self.design
        return np.r_[by_pass @ self.membership, by_pass]

    def _inverse_times(
        self, right: np.ndarray, variances: np.ndarray, guess: np.ndarray | None = None
    ) -> np.ndarray:
        prior = np.r_[self.prior, 1 / variances]
        system = LinearOperator(
            (len(prior),) * 2, lambda x: self._adjoint(self._forward(x)) + prior * x, dtype=float
        )
        jacobi = sparse.diags_array(1 / (self._diagonal + prior))
        return cg(system, right, guess, rtol=1e-7, maxiter=2000, M=jacobi)[0]


def _squared_columns(matrix: sparse.csr_array) -> np.ndarray:
    return np.asarray(matrix.multiply(matrix).sum(0)).ravel()


def _row_forms(rows: sparse.csr_array, covariance: np.ndarray | sparse.csr_array) -> np.ndarray:
    """Return the variance of each row's linear combination, a few rows at a time."""
    parts = (rows[start : start + 2048] for start in range(0, rows.shape[0], 2048))
    return np.concatenate([np.asarray(p.multiply(p @ covariance).sum(1)).ravel() for p in parts])
