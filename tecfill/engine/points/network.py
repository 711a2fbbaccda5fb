"""Calibration of a network of instruments against itself, by kriging its own measurements.

A method that works on a grid cannot estimate each measurement's offset and noise, or what it would
have read at the centre of its cell. This module does: it fits the variance components of `model`,
solves for the `offsets`, and finds outliers by leave-one-out cross-validation. Vecchia's
approximation keeps the cost linear in the number of points.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tecfill.axis import Axis
from tecfill.engine.gp.covariance import Features, select
from tecfill.engine.gp.neighbours import IGNORED, Triangles, krige_sets, nearest
from tecfill.engine.gp.pairwise import SetCovariance
from tecfill.engine.gp.vecchia import JITTER, Vecchia, find_predecessors
from tecfill.engine.points.measurements import Scattered
from tecfill.engine.points.model import FieldGeometry, VarianceComponents, group_features, weighted
from tecfill.engine.points.offsets import MAD_TO_STD, OffsetDesign, Offsets, solve_offsets

FEWEST_POINTS = 50  # with fewer, there is nothing to tell offsets and noise from the field
_PREDECESSORS = 32
_KRIGING_NEIGHBOURS = (28, 24, 24, 8)  # neighbours under each of `VarianceComponents.metrics`
_FINE_TERMS, _ROUGHNESS_FROM = 2, 12  # local roughness is the mean over this many nearest points
_SLOPE_NEIGHBOURS = (24,)  # enough for the slope within a cell
_OUTLYING = 5.0  # deviations from what its neighbours predict, beyond which a point is distrusted
_NOISY = 3.0  # how many times the usual deviation makes a station's scatter a fault
# A station's own scatter is shrunk towards the typical one, which counts as this many rows.
_PRIOR_ROWS = 10

Place = tuple[np.ndarray, np.ndarray, np.ndarray]  # time, latitude and longitude


class StationSummary(NamedTuple):
    """Arrays by station: mean offset, its error, relative scatter, rows, and a fault flag."""

    offset: np.ndarray
    error: np.ndarray
    scatter: np.ndarray
    rows: np.ndarray
    disagrees: np.ndarray


@dataclass(frozen=True, eq=False)
class Network:
    """The fitted model of `points`: variance components, offsets and outliers.

    `extra_variance` is added to a point's noise if it is `outlying` from what its neighbours
    predict, or if its station's `scatter`, relative to a typical station's, is far above 1. `share`
    is the fraction of an ordinary offset that is removed; cross-validation sets it.
    """

    points: Scattered
    components: VarianceComponents
    offsets: Offsets
    extra_variance: np.ndarray
    outlying: np.ndarray
    scatter: np.ndarray
    threads: int
    share: float = 1.0

    @classmethod
    def fit(
        cls, points: Scattered, axes: tuple[Axis, ...], start: float, seed: int, threads: int
    ) -> Network:
        """Fit the points of a grid with these `axes`, whose first frame is at `start` seconds.

        The first round finds the gross faults, and the second fits again without them. The fits
        take some seconds whatever the size, and the rest 0.1 ms a point.
        """
        rng = np.random.default_rng(seed)
        first = components = VarianceComponents.start(points, FieldGeometry.of(axes, start))
        extra_variance, healthy = np.zeros(len(points)), points
        for _ in range(2):
            components = components.fit(healthy, first, rng, threads)
            whitener = whitener_of(components, points, extra_variance, rng, threads)
            offsets = solve_offsets(OffsetDesign.of(components, points), points, whitener)
            values = components.root.forward(points.value - offsets.at(points))
            extra_variance, outlying, scatter = misfits(points, values, whitener, extra_variance)
            noisy = np.append(scatter, 1)[points.station] > _NOISY
            healthy = replace(points, value=points.value - offsets.gross(points))
            healthy = healthy.take(~outlying & ~noisy)
        return cls(points, components, offsets, extra_variance, outlying, scatter, threads)

    @property
    def stations(self) -> StationSummary:
        """The summary of each station, which is empty if the points name no stations."""
        offset, error, rows = self.offsets.means(self.points, "station")
        faulty = self.offsets.faulty[: len(rows)] | (self.scatter > _NOISY)
        return StationSummary(offset, error, self.scatter, rows, faulty)

    def correct(self, points: Scattered, own: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the values without their offsets, and their variances, in the data's units.

        Pass `own` if these are the fitted points, so that each outlier gets its extra variance,
        and the drift's share of each row's distance from the field is taken off.
        """
        values, noise = points.value - self.removed(points), self._noise(points)
        drift = self.components.variance_of_drift
        if own and drift:
            field = self.krige((points.time, points.lat, points.lon))[0]
            values -= (values - field) * drift / (drift + noise)
        noise += drift
        if own:
            noise += self.extra_variance
        else:
            excess = np.append(_excess(self.scatter), 0)
            noise *= 1 + excess[np.minimum(points.station, len(self.scatter))]
        return values, noise / self.components.root.slope(values) ** 2

    def move(self, values: np.ndarray, start: Place, end: Place) -> tuple[np.ndarray, np.ndarray]:
        """Predict the values at `end` from those at `start` nearby, with the added variance.

        The field is kriged at both places from the same neighbours, so the difference is smooth.
        """
        root, count = self.components.root, len(values)
        time, lat, lon = (np.concatenate(pair) for pair in zip(start, end, strict=True))
        like = np.tile(np.arange(count), 2)
        near, weights, variance = self.kriging_weights((time, lat, lon), like)
        known = root.forward(self.points.value - self.removed(self.points))
        field = np.einsum("ij,ij->i", weights, known[near])
        change = (field[count:] - field[:count]) / root.slope(values)
        added = np.abs(variance[count:] - variance[:count]) / root.slope(values) ** 2
        return values + change, added

    def removed(self, points: Scattered) -> np.ndarray:
        """Return the offset to subtract from each value: gross ones whole, `share` of others."""
        gross = self.offsets.gross(points)
        return gross + self.share * (self.offsets.at(points) - gross)

    def krige(self, at: Place) -> tuple[np.ndarray, np.ndarray]:
        """Predict the field and its standard deviation at these places, in the data's units."""
        near, weights, variance = self.kriging_weights(at)
        root = self.components.root
        values = root.forward(self.points.value - self.removed(self.points))
        field = root.inverse(np.einsum("ij,ij->i", weights, values[near]))
        return field, np.sqrt(variance) / root.slope(field)

    def kriging_weights(
        self, at: Place, like: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each place's neighbours, their weights, and the transformed kriging variance.

        With `like`, place i takes the neighbours of place `like[i]`.
        """
        components, known, count = self.components, self.points, len(self.points)
        joined = map(np.concatenate, zip((known.time, known.lat, known.lon), at, strict=True))
        features = components.geometry.features(*joined)
        metrics = components.metrics(select(features, slice(count)))
        found, end = [], None if like is None else count + like.max() + 1
        for metric, number in zip(
            metrics, _KRIGING_NEIGHBOURS if like is None else _SLOPE_NEIGHBOURS, strict=False
        ):
            places = weighted(features, metric)
            found.append(nearest(places[:count], places[count:end], number, self.threads))
        if like is not None:
            found = [each[like] for each in found]
        near = np.sort(np.hstack(found))
        scatter = np.append(self.scatter, 1)[known.station]
        roughness = np.minimum(scatter, _NOISY)
        roughness = np.r_[roughness, roughness[found[0][:, :_ROUGHNESS_FROM]].mean(1)]
        noise = self._noise(known) * scatter**2 + JITTER * components.field.variance
        noises = (noise + self.extra_variance).astype("f4")[near]
        noises[:, 1:][near[:, 1:] == near[:, :-1]] = IGNORED
        sets = np.column_stack([near, count + np.arange(len(near))])
        features = {**features, **group_features(known, len(near))}
        triangles = _roughened(components, features, roughness.astype(np.float32))
        weights, variance = krige_sets(triangles, sets, noises, self.threads)
        return near, weights, np.maximum(variance - components.variance_of_drift, 0)

    def without(self, withheld: np.ndarray, rng: np.random.Generator) -> Network:
        """Return the network without the `withheld` points, with its offsets estimated again."""
        points, extra_variance = self.points.take(~withheld), self.extra_variance[~withheld]
        whitener = whitener_of(self.components, points, extra_variance, rng, self.threads)
        offsets = solve_offsets(self.offsets.design, points, whitener)
        return replace(
            self,
            points=points,
            offsets=offsets,
            extra_variance=extra_variance,
            outlying=self.outlying[~withheld],
        )

    def _noise(self, points: Scattered) -> np.ndarray:
        """Return each point's noise variance, including the offsets that are not removed."""
        left = (1 - self.share) * self.variance_of_offsets(points) if self.share < 1 else 0
        return self.components.noise(points) + left

    def variance_of_offsets(self, points: Scattered) -> np.ndarray:
        """Return the variance that the offsets of stations and satellites add to these points.

        The fit sees short spans, in which an error that comes and goes passes for an offset. So
        its variance is capped by that of the offsets found, doubled since those are shrunk.
        """
        found = sum(self.offsets.at(self.points, group) for group in ("station", "satellite"))
        most = 2 * np.mean(np.square(found * self.components.root.slope(self.points.value)))
        fitted = self.components.variance_of_offsets
        return fitted(points) * min(1.0, most / (fitted(self.points).mean() or 1))


def _roughened(
    components: VarianceComponents, features: Features, roughness: np.ndarray
) -> Triangles:
    """Return the covariance of field and drift, with the finest terms scaled by `roughness`.

    Where stations scatter widely, as under the equatorial anomaly, their detail is then fitted
    locally and not extrapolated.
    """
    field = components.field
    broad, fine = (
        SetCovariance(replace(field, terms=terms), features)
        for terms in ((*field.terms[:-_FINE_TERMS], *components.drift), field.terms[-_FINE_TERMS:])
    )

    def triangles(sets: np.ndarray) -> np.ndarray:
        (rows, columns), scale = np.tril_indices(sets.shape[1]), roughness[sets.T]
        return broad(sets) + fine(sets) * scale[rows] * scale[columns]

    return triangles


def whitener_of(
    components: VarianceComponents,
    points: Scattered,
    extra_variance: np.ndarray,
    rng: np.random.Generator,
    threads: int,
) -> sparse.csr_array:
    """Return a sparse root of the inverse covariance of field, drift and noise."""
    features = components.geometry.features(points.time, points.lat, points.lon)
    places = weighted(features, components.metric(features))
    earlier = find_predecessors(places, rng.permutation(len(points)), _PREDECESSORS, threads)
    noise = components.noise(points) + extra_variance + JITTER * components.field.variance
    model = replace(components.field, terms=(*components.field.terms, *components.drift))
    covariance = SetCovariance(model, {**features, **group_features(points)})
    factor = Vecchia(covariance, earlier, noise, threads)
    innovations = sparse.eye_array(len(points)) - factor.predict
    return (sparse.diags_array(np.sqrt(factor.precision)) @ innovations).tocsr()


def misfits(
    points: Scattered, values: np.ndarray, whitener: sparse.csr_array, extra_variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return extra variances, outlier flags and each station's scatter from leave-one-out errors.

    With Q the inverse covariance, the error of point i is (Q y)_i / Q_ii, and has the variance 1 /
    Q_ii.
    """
    precision = np.asarray(whitener.multiply(whitener).sum(0)).ravel()
    errors = whitener.T @ (whitener @ values) / precision
    variance = np.maximum(1 / precision - extra_variance, 1e-3 / precision)
    sizes = np.abs(errors) / np.sqrt(variance)
    # Dry days would make any rain an outlier.
    usual = max(MAD_TO_STD * float(np.median(sizes)), 0.5)
    named = points.station >= 0
    squares = np.minimum(sizes[named] / usual, 2 * _OUTLYING) ** 2
    rows = np.bincount(points.station[named])
    scatter = np.sqrt(
        (np.bincount(points.station[named], squares) + _PRIOR_ROWS) / (rows + _PRIOR_ROWS)
    )
    own = np.append(scatter, 1)[points.station]
    outlying = sizes > _OUTLYING * max(usual, 1) * np.maximum(own, 1)
    return np.where(outlying, errors**2, _excess(own) * variance), outlying, scatter


def _excess(scatter: np.ndarray) -> np.ndarray:
    """Return the variance that a noisy station adds, relative to that of a typical error."""
    return np.where(scatter > _NOISY, scatter**2 - 1, 0)
