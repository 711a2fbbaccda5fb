"""The statistical model of scattered measurements, and the fit of its variances.

A measurement is the field at its time and place, plus the offsets of its instrument, station and
satellite, plus noise. The field is a Gaussian process. Offsets and noise are further terms of the
same covariance, which correlate two measurements only if they share a station or satellite, or are
the same. So one maximum-likelihood fit divides the variance among them all (variance components;
Harville, 1977). The likelihood is summed over batches of nearby points.

Along the track of one satellite over one station, part of the error drifts slowly. Without a term
for that, the fit would take it for fine structure of the field.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tecfill.axis import Axis, is_global
from tecfill.engine.gp.covariance import CHANNEL, Features, Matern, Model, Pairs, Term, select
from tecfill.engine.gp.fitting import SiteBatch, fit_model
from tecfill.engine.gp.globe.sphere import Sphere, with_time
from tecfill.engine.gp.neighbours import nearest
from tecfill.engine.numerics.globe.dip import dip_latitude
from tecfill.engine.points.measurements import Root, Scattered

_BATCH_ROWS = 200
_ROUGH_FIT, _FINE_FIT = (20, 8), (200, 14)  # batches and evaluations; each pair costs 3 ms
_PROBES, _USUAL_NEIGHBOURS = 300, 24
# A region's terms: name, variance, and lengths as shares of its width and of its duration.
_REGIONAL_TERMS = (
    ("broad", 0.5, 1.0, 1.0),
    ("lasting", 0.1, 0.2, 10.0),
    ("passing", 0.2, 1.0, 0.02),
    ("weather", 0.1, 0.2, 0.05),
    ("fine", 0.02, 0.04, 0.01),
)
_GROUPS = ("station", "satellite")
_TRACK_STEP = 1200  # seconds between rows, beyond which drift cannot be told from noise
_TINY_LENGTH = 1e-6  # makes any two different codes uncorrelated
_FIRST_GUESS = 0.005  # each offset or noise variance, over that of the values
_LEAST_NOISE = 1e-4  # in the same units; keeps kriging regular where measurements coincide


@dataclass(frozen=True, eq=False)
class FieldGeometry:
    """Converts times and places to the features on which the field's covariance depends."""

    sphere: Sphere
    start: float
    model: Model

    @classmethod
    def of(cls, axes: tuple[Axis, ...], start: float) -> FieldGeometry:
        """Build the geometry of a grid with these axes, whose first frame is at `start` seconds."""
        sphere = Sphere.of(with_time(axes))
        if is_global(axes):
            model = sphere.starting_model()
            terms = [_with_magnetic_lengths(t) if sphere.sees_sun else t for t in model.terms]
            return cls(sphere, start, replace(model, terms=tuple(terms)))
        times, lat, lon = sphere.ticks
        width = max(np.ptp(lat), np.ptp(lon) * np.cos(np.radians(lat.mean())), 1e-6)
        duration, step = max(np.ptp(times), 1e-6), np.ptp(times) / max(len(times) - 1, 1)
        terms = []
        for name, variance, across, along in _REGIONAL_TERMS:
            lengths = dict.fromkeys(("latitude", "longitude"), float(np.radians(across * width)))
            lengths["time"] = float(max(along * duration, step))
            terms.append(Term(name, (variance,), (Matern(1.5, lengths),)))
        return cls(sphere, start, Model(tuple(terms), _FIRST_GUESS))

    def features(self, time: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> Features:
        """Return the named features of these points, each of shape (points, coordinates)."""
        ticks = (time - self.start) / (3600 * (self.sphere.hours_per_tick or 1))
        found = dict(self.sphere.features(ticks, lat, lon))
        if "dip" in self.model.terms[0].factors[0].lengths:
            found["dip"] = np.radians(dip_latitude(lat, lon))[:, None]
            found["mirrored_dip"] = np.abs(found["dip"])
        return {name: np.broadcast_to(f, (len(lat), f.shape[-1])) for name, f in found.items()}


def _with_magnetic_lengths(term: Term) -> Term:
    """Add dip latitude and its absolute value to the coordinates of a covariance term.

    The ionosphere's crests follow the dip equator, and mirror each other across it. The three
    latitudes together start with the original length scale. For a field that does not depend on
    magnetism, the fit makes the two new lengths so long that they have no effect.
    """
    factor, *others = term.factors
    shared = factor.lengths["latitude"] * 3**0.5
    lengths = {**factor.lengths, **dict.fromkeys(("latitude", "dip", "mirrored_dip"), shared)}
    return replace(term, factors=(replace(factor, lengths=lengths), *others))


@dataclass(frozen=True, eq=False)
class VarianceComponents:
    """The variances of the field, the offsets and the noise, for values transformed by `root`.

    `noise` has a variance for each column of `loadings`, and `offsets` one for each of the first
    two columns, by group.
    """

    geometry: FieldGeometry
    root: Root
    usual_slope: float
    median_errors: np.ndarray  # the median stated error of each instrument, NaN if it states none
    joint: Model

    @classmethod
    def start(cls, points: Scattered, geometry: FieldGeometry) -> VarianceComponents:
        """Return a first guess, with a term for each kind of offset that the points determine."""
        root = Root.fit(points.value)
        errors = [
            points.error[(points.instrument == number) & ~np.isnan(points.error)]
            for number in range(points.instrument.max() + 1)
        ]
        usual = np.array([np.median(each) if each.size else np.nan for each in errors])
        terms = [
            Term(group, (_FIRST_GUESS,) * 2, (Matern(0.5, {group: _TINY_LENGTH}),))
            for group in _GROUPS
            if _offsets_are_identifiable(getattr(points, group))
        ]
        if _tracks_are_followed(points):
            lengths = {"track": _TINY_LENGTH, "time": 1 / (geometry.sphere.hours_per_tick or 1)}
            terms.append(Term("track", (_FIRST_GUESS,), (Matern(1.5, lengths),)))
        noise = (_FIRST_GUESS,) * (4 + len(usual))
        terms.append(Term("noise", noise, (Matern(0.5, {"row": _TINY_LENGTH}),)))
        joint = Model((*geometry.model.terms, *terms), _LEAST_NOISE)
        return cls(geometry, root, float(np.median(root.slope(points.value))), usual, joint)

    @property
    def field(self) -> Model:
        """The covariance of the field alone."""
        return replace(self.joint, terms=self.joint.terms[: len(self.geometry.model.terms)])

    @property
    def offsets(self) -> dict[str, np.ndarray]:
        """The variances of the two parts of an offset, by group."""
        return {t.name: np.array(t.variances) for t in self.joint.terms if t.name in _GROUPS}

    @property
    def drift(self) -> tuple[Term, ...]:
        """The covariance of the error along a track, if the rows are close enough to show it."""
        return tuple(term for term in self.joint.terms if term.name == "track")

    @property
    def variance_of_drift(self) -> float:
        """The variance that `drift` adds to each measurement."""
        return sum(term.variances[0] for term in self.drift)

    def offset_loadings(self, points: Scattered) -> np.ndarray:
        """Return the (points, 2) loadings of an offset's constant part and its slant part."""
        slant = np.where(np.isnan(points.elevation), 0, points.steepness)
        return np.column_stack([np.ones(len(points)), slant])

    def loadings(self, points: Scattered) -> np.ndarray:
        """Return the (points, kinds) loadings of each measurement on each kind of noise.

        The kinds are: constant, constant in slant units, growing towards the horizon, proportional
        to the stated error, and one for each instrument.
        """
        stated = np.nan_to_num(points.error / self.median_errors[points.instrument], nan=0.0)
        own = points.instrument[:, None] == np.arange(len(self.median_errors))
        low = 1 / points.steepness - 1
        return np.column_stack([self.offset_loadings(points), low, np.minimum(stated, 30), own])

    def noise(self, points: Scattered) -> np.ndarray:
        """Return the variance of each measurement's independent noise."""
        own = np.square(self.loadings(points)) @ np.array(self.joint.terms[-1].variances)
        return own + max(self.joint.nugget, _LEAST_NOISE)

    def variance_of_offsets(self, points: Scattered) -> np.ndarray:
        """Return the variance that station and satellite offsets add to each measurement."""
        offsets = sum(self.offsets.values(), np.zeros(2))
        return np.square(self.offset_loadings(points)) @ offsets

    def metric(self, features: Features) -> dict[str, float]:
        """Weigh the features so that the nearest points are the most correlated.

        Each term counts by the curvature of its variogram. A term that has decayed within the
        typical distance between neighbours acts as noise, and so counts less.
        """
        count = len(features["latitude"])
        probes = np.linspace(0, count - 1, min(count, _PROBES)).astype(int)
        shares = [term.variances[0] for term in self.field.terms]
        for _ in range(3):
            rates = dict.fromkeys(features, 0.0)
            for term, share in zip(self.field.terms, shares, strict=True):
                for name, length in term.factors[0].lengths.items():
                    rates[name] += share / length**2
            weights = {name: rate**0.5 for name, rate in rates.items() if rate}
            places = weighted(features, weights)
            near = nearest(places, places[probes], _USUAL_NEIGHBOURS, 1)
            pairs = Pairs(select(features, probes[:, None]), select(features, near))
            shares = [
                float(np.median(term.covariance(pairs)) ** 2 / term.variances[0]) + 1e-12
                for term in self.field.terms
            ]
        return weights

    def metrics(self, features: Features) -> list[dict[str, float]]:
        """Return `metric`, followed by the metric of each term but the broadest and the finest.

        Kriging takes neighbours under each: some are near on the ground, others in local time.
        """
        own = [term.factors[0].lengths for term in self.field.terms[1:-1]]
        return [self.metric(features), *({n: 1 / v for n, v in each.items()} for each in own)]

    def fit(
        self, points: Scattered, start: VarianceComponents, rng: np.random.Generator, threads: int
    ) -> VarianceComponents:
        """Maximise the likelihood, starting from these components, with a prior around `start`.

        The first search, from `start` itself, is a rough one on few batches.
        """
        most, evaluations = _ROUGH_FIT if self is start else _FINE_FIT
        features = dict(self.geometry.features(points.time, points.lat, points.lon))
        places, rows = weighted(features, self.metric(features)), np.arange(len(points))
        features = {name: values - values.mean(0) for name, values in features.items()}
        features |= {**group_features(points), "row": rows[:, None], CHANNEL: self.loadings(points)}
        features = {name: values.astype(np.float32) for name, values in features.items()}
        values = self.root.forward(points.value)
        batches = [
            SiteBatch(select(features, rows), values[rows], np.zeros(len(rows)))
            for rows in _batches(places, points.instrument, most, rng)
        ]
        return replace(
            self, joint=fit_model(start.joint, batches, threads, evaluations, self.joint)
        )


def weighted(features: Features, weights: dict[str, float]) -> np.ndarray:
    """Return the weighted features as (points, coordinates), for a neighbour search."""
    return np.hstack([features[name] * weight for name, weight in weights.items()])


def group_features(points: Scattered, others: int = 0) -> Features:
    """Return the features that say which rows share a station, a satellite or a track.

    A row that names none is a group of its own, and so is each of the `others` that follow.
    """
    groups = {group: getattr(points, group) for group in (*_GROUPS, "track")}
    padded = {name: np.r_[codes, np.full(others, -1)] for name, codes in groups.items()}
    alone = -1 - np.arange(len(points) + others)
    return {name: np.where(codes < 0, alone, codes)[:, None] for name, codes in padded.items()}


def _tracks_are_followed(points: Scattered) -> bool:
    """Test whether most rows come soon after another of their track."""
    order = np.lexsort((points.time, points.track))
    track, steps = points.track[order], np.diff(points.time[order])
    soon = (np.diff(track) == 0) & (track[1:] >= 0) & (steps > 0) & (steps <= _TRACK_STEP)
    return bool(2 * soon.sum() > np.count_nonzero(track >= 0))


def _offsets_are_identifiable(codes: np.ndarray) -> bool:
    """Test for two or more stations, and a repeated measurement, which offsets need."""
    counts = np.bincount(codes[codes >= 0])
    return bool(np.count_nonzero(counts) > 1 and counts.max() > 1)


def _batches(
    places: np.ndarray, instruments: np.ndarray, most: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Draw batches of neighbours from ever sparser subsamples, so that all scales are covered.

    The instruments take turns to provide a batch's centre, however few points each has.
    """
    count = len(places)
    number = int(np.clip(3 * count // _BATCH_ROWS, 1, most))
    sizes = np.geomspace(count, min(count, 2 * _BATCH_ROWS), number).astype(int)
    members = [np.flatnonzero(instruments == each) for each in np.unique(instruments)]
    batches = []
    for index, size in enumerate(sizes):
        pool = rng.choice(count, size, replace=False)
        centre = places[rng.choice(members[index % len(members)])]
        batches.append(pool[np.argsort(np.square(places[pool] - centre).sum(1))[:_BATCH_ROWS]])
    return batches
