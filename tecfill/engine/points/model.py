"""What a measurement is made of, and how large each part is.

    value = field(time, place) + instrument's offset + station's offset + satellite's offset + noise

The field is a Gaussian process. Offsets and noise are further terms of the same covariance, which
join two measurements only if they share a station, or are one and the same. So one maximum of the
likelihood shares the variance out among them all (variance components; Harville, 1977).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tecfill.axis import Axis, is_global
from tecfill.engine.gp.covariance import CHANNEL, Features, Matern, Model, Pairs, Term, select
from tecfill.engine.gp.fitting import SiteBatch, fit_model
from tecfill.engine.gp.globe.sphere import Sphere, with_time
from tecfill.engine.gp.neighbours import nearest
from tecfill.engine.points.dip import dip_latitude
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
_APART = 1e-6  # a length beside which any two different numbers are unrelated
_FIRST_GUESS = 0.005  # of each variance of offsets and noise, as a share of the values'
_LEAST_NOISE = 1e-4  # likewise; it keeps measurements at one place from making kriging singular


@dataclass(frozen=True, eq=False)
class Geometry:
    """Turns times and places into the features that the covariance of the field reads."""

    sphere: Sphere
    start: float
    model: Model

    @classmethod
    def of(cls, axes: tuple[Axis, ...], start: float) -> Geometry:
        """For points on a grid with these axes, whose first frame is at `start` seconds."""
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
        """Each of the shape (points, coordinates)."""
        ticks = (time - self.start) / (3600 * (self.sphere.hours_per_tick or 1))
        found = dict(self.sphere.features(ticks, lat, lon))
        if "dip" in self.model.terms[0].factors[0].lengths:
            found["dip"] = np.radians(dip_latitude(lat, lon))[:, None]
            found["mirrored_dip"] = np.abs(found["dip"])
        return {name: np.broadcast_to(f, (len(lat), f.shape[-1])) for name, f in found.items()}


def _with_magnetic_lengths(term: Term) -> Term:
    """The crests of the ionosphere follow the dip equator, and mirror each other across it.

    Both are offered beside the latitude, together as short as it was. The fit lengthens them out
    of the way for a field that knows nothing of magnetism.
    """
    factor, *others = term.factors
    shared = factor.lengths["latitude"] * 3**0.5
    lengths = {**factor.lengths, **dict.fromkeys(("latitude", "dip", "mirrored_dip"), shared)}
    return replace(term, factors=(replace(factor, lengths=lengths), *others))


@dataclass(frozen=True, eq=False)
class Components:
    """The fitted parts, as variances of the values under `root`.

    `noise` has a variance for each column of `loadings`, and `offsets` one for each of the first
    two columns, by group.
    """

    geometry: Geometry
    root: Root
    usual_slope: float
    usual_errors: np.ndarray  # the median stated error of each instrument, NaN if it states none
    joint: Model

    @classmethod
    def start(cls, points: Scattered, geometry: Geometry) -> Components:
        """The first guess, with a term for each kind of offset that the points can show."""
        root = Root.fit(points.value)
        errors = [
            points.error[(points.instrument == number) & ~np.isnan(points.error)]
            for number in range(points.instrument.max() + 1)
        ]
        usual = np.array([np.median(each) if each.size else np.nan for each in errors])
        terms = [
            Term(group, (_FIRST_GUESS,) * 2, (Matern(0.5, {group: _APART}),))
            for group in _GROUPS
            if _can_show_offsets(getattr(points, group))
        ]
        noise = (_FIRST_GUESS,) * (4 + len(usual))
        terms.append(Term("noise", noise, (Matern(0.5, {"row": _APART}),)))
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

    def offset_loadings(self, points: Scattered) -> np.ndarray:
        """An offset has a constant part and, along lines of sight, a slant one: (points, 2)."""
        slant = np.where(np.isnan(points.elevation), 0, points.steepness)
        return np.column_stack([np.ones(len(points)), slant])

    def loadings(self, points: Scattered) -> np.ndarray:
        """How far each measurement is exposed to each kind of noise, as (points, kinds).

        The kinds are: the same for all, the same in slant units, growing towards the
        horizon, in step with the stated error, and each instrument's own.
        """
        stated = np.nan_to_num(points.error / self.usual_errors[points.instrument], nan=0.0)
        own = points.instrument[:, None] == np.arange(len(self.usual_errors))
        low = 1 / points.steepness - 1
        return np.column_stack([self.offset_loadings(points), low, np.minimum(stated, 30), own])

    def noise(self, points: Scattered) -> np.ndarray:
        """The variance of each measurement's own noise."""
        own = np.square(self.loadings(points)) @ np.array(self.joint.terms[-1].variances)
        return own + max(self.joint.nugget, _LEAST_NOISE)

    def variance_of_offsets(self, points: Scattered) -> np.ndarray:
        """What their stations and satellites add to the variance of measurements like these."""
        offsets = sum(self.offsets.values(), np.zeros(2))
        return np.square(self.offset_loadings(points)) @ offsets

    def metric(self, features: Features) -> dict[str, float]:
        """A weight for each feature, under which the nearest points are the most alike.

        Each term counts by its variogram's curvature, unless it has died out by the time that a
        point's usual neighbours are reached: to them it is noise.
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
        """`metric`, and then that of each term after the broadest and before the finest.

        Neighbours under one metric are near on the ground, and under another in local time.
        """
        own = [term.factors[0].lengths for term in self.field.terms[1:-1]]
        return [self.metric(features), *({n: 1 / v for n, v in each.items()} for each in own)]

    def fit(
        self, points: Scattered, start: Components, rng: np.random.Generator, threads: int
    ) -> Components:
        """The most likely components, searched from these and held near `start`.

        The search from `start` itself is a rough one, on few batches.
        """
        most, evaluations = _ROUGH_FIT if self is start else _FINE_FIT
        features = dict(self.geometry.features(points.time, points.lat, points.lon))
        places, rows = weighted(features, self.metric(features)), np.arange(len(points))
        features = {name: values - values.mean(0) for name, values in features.items()}
        for group in _GROUPS:  # a measurement without a station is a station of its own
            codes = getattr(points, group)
            features[group] = np.where(codes < 0, -1 - rows, codes)[:, None]
        features |= {"row": rows[:, None], CHANNEL: self.loadings(points)}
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
    """Coordinates for a search of neighbours, as (points, coordinates)."""
    return np.hstack([features[name] * weight for name, weight in weights.items()])


def _can_show_offsets(codes: np.ndarray) -> bool:
    """With one measurement each, or one station in all, an offset is not told from the rest."""
    counts = np.bincount(codes[codes >= 0])
    return bool(np.count_nonzero(counts) > 1 and counts.max() > 1)


def _batches(
    places: np.ndarray, instruments: np.ndarray, most: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Neighbours within ever thinner draws of the points, so that every scale is seen.

    The instruments take turns to give a batch its centre, however few points one has.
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
