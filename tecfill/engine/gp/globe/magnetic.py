"""The smooth part kriged a second time, on rows that run along the magnetic dip equator.

The ionosphere's two crests follow that equator, which wanders over 25 degrees of latitude. Along
geographic rows the crests of different continents do not line up, so an ocean gets their blur.
Shifting each column until the equator is straight keeps the covariance stationary in longitude,
which the solver needs.

The observations themselves are not shifted, as that would damage the coasts. The first solve is,
since it is complete and smooth, and it is then used only where there were observations.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tecfill.engine.gp.covariance import CHANNEL, Features, Model
from tecfill.engine.gp.fitting import fit_model
from tecfill.engine.gp.globe.averages import Averages
from tecfill.engine.gp.globe.circulant import LatticeCovariance
from tecfill.engine.gp.globe.lattice import Lattice, interpolator, usual_step
from tecfill.engine.gp.globe.lattice_kriging import LatticeKriging, LatticeSolution
from tecfill.engine.gp.globe.sphere import Sphere
from tecfill.engine.numerics.globe.dip import dip_latitude

_STEPS = (2.0, 2.5, 5.0)  # hours and degrees; columns twice as far apart lose the whole gain
_BELT = (25.0, 50.0)  # degrees from the dip equator, between which the change fades to nothing
_WIDEST_ROWS = 7.5  # degrees; the crests are about 30 apart
_TROPICS = 0.5  # radians from the dip equator, within which a term may have a variance of its own
_ROUNDING = 0.05  # radians; a sharp fold at the equator would put a crease in the fill
_FEWEST_NODES = 100  # observed ones; fewer could not show which way the crests run
_EVALUATIONS = 6
_TOLERANCE = 0.15
# On fifteen days of TEC maps from several analysis centres, the best weight ran from 0 to over 1.
_USUAL_WEIGHT, _PRIOR_DEVIATION = 0.6, 0.25
_LEAST_WEIGHT = 0.25  # less gains nothing, yet leaves the equator's shape in the fill


class MagneticSphere(Sphere):
    """A sphere whose latitudes count from the dip equator, across which the crests are mirrored."""

    def features(
        self, hours: np.ndarray, latitudes: np.ndarray, longitudes: np.ndarray
    ) -> Features:
        """Add the distance from the equator, and the loadings of the globe and of the tropics."""
        features = super().features(hours, latitudes, longitudes)
        north = features["latitude"]
        loadings = np.concatenate([np.ones_like(north), np.exp(-((north / _TROPICS) ** 2))], -1)
        return {**features, "mirrored_latitude": np.hypot(north, _ROUNDING), CHANNEL: loadings}

    def starting_model(self) -> Model:
        """Share each length in latitude with its mirror image, and let the tropics vary more."""
        model, terms = super().starting_model(), []
        for number, term in enumerate(model.terms):
            (factor,), (variance,) = term.factors, term.variances
            shared = factor.lengths["latitude"] * 2**0.5
            lengths = {**factor.lengths, "latitude": shared, "mirrored_latitude": shared}
            variances = (variance / 2, variance) if number else (variance,)
            factors = (replace(factor, lengths=lengths),)
            terms.append(replace(term, variances=variances, factors=factors))
        return replace(model, terms=tuple(terms))


class MagneticKriging:
    """Finds how a field kriged on `lattice` would differ if it followed the dip equator.

    It works on a lattice of its own, which is no finer than its gain calls for. The covariance is
    fitted at the first call, and each call may use any of the `observed` nodes.
    """

    def __init__(
        self,
        sphere: Sphere,
        lattice: Lattice,
        observed: np.ndarray,
        batches: int,
        rng: np.random.Generator,
    ) -> None:
        steps = (_STEPS[0] if sphere.sees_sun else 0.0, *_STEPS[1:])
        self.coarse = Lattice.spaced(lattice.nodes, steps, lattice.threads)
        hours, rows, columns = self.coarse.nodes
        belt, dips = rows[np.abs(rows) <= _BELT[1]], dip_latitude(rows, columns[:, None])
        ticks, self.batches, self.rng = (hours, belt, columns), batches, rng
        self.sphere = MagneticSphere(ticks, sphere.hours_per_tick, sphere.sees_sun, False)
        sources = np.array([np.interp(belt, column, rows) for column in dips])
        self._straighten, self._nearby = _shifts(rows, sources, True), _shifts(rows, sources, False)
        self._bend = _shifts(belt, np.clip(dips, belt[0], belt[-1]), True)
        fading = np.interp(np.abs(dips), _BELT, (0, np.pi / 2))
        self._bend *= np.square(np.cos(fading), dtype=np.float32)[..., None]
        self._seen_in_all = self._seen(observed)
        self._fitted: tuple[np.ndarray, LatticeKriging] | None = None
        self._solved: LatticeSolution | None = None

    @staticmethod
    def suits(sphere: Sphere, lattice: Lattice) -> bool:
        """Say whether the grid is fixed to the Earth, and has the rows to tell two crests apart."""
        rows = lattice.nodes[1]
        spans = rows[0] <= -_BELT[0] and rows[-1] >= _BELT[0]
        return bool(spans and usual_step(rows) <= _WIDEST_ROWS and not sphere.follows_sun)

    def change(self, field: np.ndarray, observed: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return what to add to `field`, which was kriged from the `observed` nodes.

        The change fades where the field's error `variance` is less than what the coarser lattice
        gets wrong, so that nothing is lost near the data. All arrays are over the first lattice.
        """
        coarse = self.coarse
        sampler = Lattice(coarse.nodes, coarse.cells, coarse.threads)
        first = _shifted(sampler.interpolate(field)(slice(None)), self._straighten)
        doubt = _shifted(sampler.interpolate(variance, False)(slice(None)), self._nearby)
        seen = self._seen(observed)
        if np.count_nonzero(seen) < _FEWEST_NODES:
            return np.zeros_like(field)
        values = np.where(seen, first, np.nan)
        noise, kriging = self._fitted = self._fitted or self._fit(values)
        kriging.set_noise(np.maximum(noise, doubt))
        self._solved = kriging.solve(values, _TOLERANCE, self._solved)
        kriging.forget()
        change = coarse.interpolate(_shifted(self._solved.field - first, self._bend))(slice(None))
        return change * variance / (variance + np.mean(np.square(change[observed])) + 1e-12)

    def _seen(self, observed: np.ndarray) -> np.ndarray:
        """Mark the shifted nodes that stand for some of the `observed` ones."""
        seen = self.coarse.total(lambda part: observed[part].astype(np.float32)) > 1e-3
        return _shifted(seen.astype(np.float32), self._nearby) >= 0.5

    def _fit(self, values: np.ndarray) -> tuple[np.ndarray, LatticeKriging]:
        """Learn the covariance, and return each node's noise and the solver for all folds."""
        own = Lattice(self.sphere.ticks, self.sphere.ticks, self.coarse.threads)
        sites = Averages.of(own, values, None).batches(self.sphere, self.batches, self.rng)
        model = fit_model(self.sphere.starting_model(), sites, own.threads, _EVALUATIONS)
        features = self.sphere.features(*np.ix_(*own.nodes))
        covariance = LatticeCovariance(model, features, own.shape, own.threads)
        anywhere = np.where(self._seen_in_all, np.float32(0), np.nan)
        noise = Averages.of(own, anywhere, None).noise(self.sphere, model)
        return noise, LatticeKriging(covariance, noise, self.rng)


class MagneticWeight:
    """How much of the change to make: each fold's least-squares weight, pooled with a prior.

    A fold holds only a few holes in the tropics, whose errors go together, so it counts as one
    trial. That tells the more, the larger the change is beside the errors that it leaves.
    """

    def __init__(self, ionospheric: bool) -> None:
        self._precision = _PRIOR_DEVIATION**-2
        self._total = self._precision * _USUAL_WEIGHT * ionospheric

    def add(self, errors: np.ndarray, changes: np.ndarray) -> None:
        """Take in the first solve's errors at one fold's withheld nodes, and the change there."""
        errors, changes = errors.astype(float), changes.astype(float)
        squares = np.square(changes)
        if squares.any():
            best = float(errors @ changes / squares.sum())
            left = np.square(errors - np.clip(best, 0, 1) * changes)
            precision = 1 / (float(squares @ left / (squares @ squares)) + 1e-6)
            self._total, self._precision = (
                self._total + precision * best,
                self._precision + precision,
            )

    @property
    def weight(self) -> float:
        """Between 0 and 1."""
        weight = self._total / self._precision
        return min(weight, 1.0) if weight >= _LEAST_WEIGHT else 0.0


def _shifts(rows: np.ndarray, targets: np.ndarray, smoothly: bool) -> np.ndarray:
    """For each column, the matrix that interpolates its `rows` at its own `targets`."""
    matrix = interpolator(rows, targets.ravel(), False, smoothly)
    assert matrix is not None
    return matrix.reshape(*targets.shape, len(rows))


def _shifted(maps: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray((shifts @ np.ascontiguousarray(maps.T)).T)
