"""Global maps: a smooth part on the sphere, plus a fine part that every observation enters.

docs/models.md gives the model.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from tecfill.engine.auto.candidate import Candidate, Fill, Prediction
from tecfill.engine.auto.effort import EFFORTS
from tecfill.engine.auto.sharp import Tiles, find_sharp_tiles, restore_sharp_structures
from tecfill.engine.auto.state import AutoState, Fold
from tecfill.engine.gp.fitting import fit_model
from tecfill.engine.gp.globe.averages import Averages
from tecfill.engine.gp.globe.circulant import LatticeCovariance
from tecfill.engine.gp.globe.fine_part import FinePart
from tecfill.engine.gp.globe.lattice import Frames, Lattice
from tecfill.engine.gp.globe.lattice_kriging import LatticeKriging, LatticeSolution
from tecfill.engine.gp.globe.magnetic import MagneticKriging, MagneticWeight
from tecfill.engine.gp.globe.sphere import Sphere, with_time
from tecfill.engine.gp.neighbours import zero_gaps
from tecfill.engine.numerics.parallel import thread_map


@dataclass(frozen=True)
class Settings:
    """What an effort buys.

    nodes             of the lattice; 540,000 hold a day at 15 minutes x 2.5 x 5 degrees
    hours             to which its time step may double, unless the gaps move
    batches           of the fit
    magnetic_batches  of the fit along the dip equator
    evaluations       of the likelihood, at most
    tolerance         of the lattice's solver
    neighbours        of each cell in the fine part
    tiles             that may be kriged again as sharp structures
    """

    nodes: int
    hours: float
    batches: int
    magnetic_batches: int
    evaluations: int
    tolerance: float
    neighbours: int
    tiles: int


FAST = Settings(70_000, 0.5, 12, 6, evaluations=6, tolerance=0.1, neighbours=6, tiles=400)
NORMAL = Settings(540_000, 0.5, 48, 16, evaluations=10, tolerance=0.04, neighbours=12, tiles=4000)
BEST = Settings(
    1_200_000, 0, 300, 100, evaluations=24, tolerance=0.015, neighbours=32, tiles=40_000
)
_FIRST_ANSWER, _IN_FOLDS = 3, 2  # factors on the tolerance, for solves that enter no fill
_ROUGHNESS_RADIUS = 3.0  # degrees over which the residuals' size is averaged
_POLAR = 70.0  # degrees of latitude beyond which short waves in longitude are damped


class _Kriged(NamedTuple):
    """A standardised estimate on the grid, and its variance from a new observation.

    `noise` gives the part of that variance which is the observation's own.
    """

    estimate: np.ndarray
    variance: np.ndarray
    noise: Frames
    solved: LatticeSolution
    sharp: tuple[np.ndarray, np.ndarray] | None = None


class Globe(Candidate):
    """Kriging on the sphere. The covariance is fitted once, and each solve starts from the last."""

    name = "kriging"
    baseline = True

    def __init__(self, state: AutoState) -> None:
        super().__init__(state)
        problem, self.settings = (
            state.problem,
            (FAST, NORMAL, BEST)[EFFORTS.index(state.effort.name)],
        )
        self.axes = with_time(problem.axes)
        self.shape = tuple(axis.size for axis in self.axes)
        self.sphere = sphere = Sphere.of(self.axes)
        finest = Lattice.over(sphere.ticks, self.settings.nodes, problem.threads)
        self.lattice = lattice = finest.coarser_in_time(self.settings.hours)
        stated = state.scaling.stated_variance(problem)
        self.stated = None if stated is None else stated.reshape(self.shape)
        self.precisions = None
        if stated is not None:
            # They leave out what else is wrong, so in an average none counts as perfect. Where
            # nothing is averaged, the fitted noise sees to that.
            usual = float(np.median(stated[problem.observed])) + 1e-30
            least = 0.01 if lattice.is_grid else 0.25
            self.precisions = zero_gaps((1 + least) / (least + stated / usual)).reshape(self.shape)

        self.averages = Averages.of(lattice, self.values, self.precisions)
        if lattice is not finest and self.averages.blurs_moving_gaps:
            self.lattice = lattice = finest
            self.averages = Averages.of(lattice, self.values, self.precisions)
        memory = f"sphere, sees the sun: {sphere.sees_sun}"
        self.model = problem.memory[memory] = fit_model(
            sphere.starting_model(),
            self.averages.batches(sphere, self.settings.batches, self.rng),
            problem.threads,
            self.settings.evaluations // (2 if memory in problem.memory else 1),
            problem.memory.get(memory),
            partial(problem.progress, "learning the covariance"),
        )
        features = sphere.features(*np.ix_(*lattice.nodes))
        covariance = LatticeCovariance(self.model, features, lattice.shape, problem.threads)
        self.noise = self.averages.noise(sphere, self.model)
        self.kriging = LatticeKriging(covariance, self.noise, self.rng)
        self.magnetic = None
        if MagneticKriging.suits(sphere, lattice):
            batches, rng = self.settings.magnetic_batches, state.generator("magnetic")
            self.magnetic = MagneticKriging(sphere, lattice, self.averages.observed, batches, rng)
        self.evidence = MagneticWeight(ionospheric=problem.units == "TECU")
        self.solved: LatticeSolution | None = None
        self.fine: FinePart | None = None
        self.details = {"terms": sphere.describe(self.model), "sharp_tiles": 0}

    @cached_property
    def values(self) -> np.ndarray:
        """The standardised observations, as time x latitude x longitude."""
        values, given = (
            np.empty(self.shape, np.float32),
            self.state.problem.values.reshape(self.shape),
        )
        self.lattice.each_part(lambda p: np.copyto(values[p], self.state.scaling.forward(given[p])))
        return values

    def predict(self, fold: Fold) -> Prediction:
        """The same as `fill`, but with the fine part at the fold's cells alone."""
        wanted = np.zeros(self.shape, bool)
        wanted.flat[fold.cells] = True
        estimate, variance = (a.take(fold.cells) for a in self._standardised(fold, wanted)[:2])
        scaling = self.state.scaling
        std = scaling.deviation(estimate, np.sqrt(variance))
        return Prediction(scaling.inverse(estimate, np.dtype(float)), std.astype(float))

    def fill(self, fold: Fold) -> Fill:
        """Both parts, mended where the field is sharp, and with one value at each pole."""
        problem, scaling, latitudes = fold.whole, self.state.scaling, self.sphere.ticks[1]
        wanted = ~problem.observed.reshape(self.shape) if problem.gaps_only else None
        if wanted is not None:  # polar rows are smoothed, so their observed cells reach the gaps
            wanted[:, np.abs(latitudes) > _POLAR] = True
        estimate, variance, noise, solved, sharp = self._standardised(fold, wanted)
        del self.values  # the blend comes next, and needs the room
        mean = estimate if problem.values.dtype == np.float32 else np.empty(self.shape)
        field_std = np.empty_like(variance) if problem.field_std else None

        def in_units(part: slice) -> None:
            _even_at_poles(estimate[part], latitudes)
            total = np.log(variance[part])
            _even_at_poles(total, latitudes)
            total = np.exp(total)
            if field_std is not None:
                own = np.maximum(1 - noise(part) / variance[part], 1e-4) * total
                field_std[part] = scaling.deviation(estimate[part], np.sqrt(own))
            variance[part] = scaling.deviation(estimate[part], np.sqrt(total))
            mean[part] = scaling.inverse(estimate[part], mean.dtype)

        self.lattice.each_part(in_units)
        shape = problem.values.shape
        field_std = None if field_std is None else field_std.reshape(shape)
        return Fill(
            mean.reshape(shape), variance.reshape(shape), field_std, *solved[2:], sharp=sharp
        )

    def _training(self, fold: Fold) -> np.ndarray:
        if fold.hidden is None:
            return self.values
        values, hidden = np.empty_like(self.values), fold.hidden.reshape(self.shape)
        self.lattice.each_part(
            lambda p: np.copyto(values[p], np.where(hidden[p], np.nan, self.values[p]))
        )
        return values

    def _standardised(self, fold: Fold, wanted: np.ndarray | None) -> _Kriged:
        """Krige the fold's observations. The result is complete only at the `wanted` cells."""
        values, kriging = self._training(fold), self.kriging
        averages, noises = self.averages, self.noise
        if not fold.is_final:
            averages = Averages.of(self.lattice, values, self.precisions)
            noises = averages.noise(self.sphere, self.model)
        kriging.set_noise(noises)
        tasks: tuple[Callable[[], Any], ...] = (
            partial(self._smooth_part, kriging, averages, fold),
            partial(kriging.variance, averages.observed, self.rng),
        )
        solved, variance = thread_map(lambda task: task(), tasks, self.lattice.threads)
        by_latitude = kriging.spread_by_latitude(averages.means) ** 2
        variance *= by_latitude
        kriging.forget()
        solved = solved._replace(field=self._follow_magnetism(solved.field, averages, variance))
        if self.lattice.is_grid:
            self.details["noise_variance"] = float(np.nanmedian(kriging.noise))
            noise = by_latitude * self.details["noise_variance"]
            kriged = _Kriged(solved.field.copy(), variance + noise, lambda _: noise, solved)
            residuals = values - kriged.estimate
        else:
            residuals = np.empty_like(values) if values is self.values else values
            kriged = self._add_fine_part(fold, averages, solved, variance, residuals, wanted)
        tiles = self._find_sharp_tiles(residuals, wanted)
        del values, residuals, averages  # the next step makes the training values again
        return self._restore_sharp_structures(tiles, fold, kriged)

    def _follow_magnetism(
        self, field: np.ndarray, averages: Averages, variance: np.ndarray
    ) -> np.ndarray:
        """Move a smooth part towards the one along the dip equator, as withheld nodes favour.

        That solve takes the data's own units. A power that evens the roughness flattens the crests,
        and two solves that differ more average better.
        """
        withheld = self.averages.observed & ~averages.observed
        if self.magnetic is None or not (withheld.any() or self.evidence.weight):
            return field
        scaling = self.state.scaling
        plain = scaling.inverse(field, field.dtype)
        known = plain[averages.observed].astype(float)
        level, size = float(known.mean()), float(known.std()) or 1.0
        variance = np.square(scaling.deviation(field, np.sqrt(variance)) / size)
        change = self.magnetic.change((plain - level) / size, averages.observed, variance)
        if withheld.any():
            errors = (scaling.inverse(self.averages.means, field.dtype) - plain) / size
            # Nodes count by area, and by their variance, as real gaps lie further from data.
            area = np.cos(np.radians(self.lattice.nodes[1])).clip(0)[:, None]
            emphasis = np.sqrt(area * variance)[withheld]
            self.evidence.add(emphasis * errors[withheld], emphasis * change[withheld])
        self.details["magnetic_weight"] = weight = self.evidence.weight
        return field + (scaling.forward(plain + weight * size * change) - scaling.forward(plain))

    def _add_fine_part(
        self,
        fold: Fold,
        averages: Averages,
        solved: LatticeSolution,
        smooth_variance: np.ndarray,
        residuals: np.ndarray,
        wanted: np.ndarray | None,
    ) -> _Kriged:
        """Interpolate the smooth part to the grid, and add the kriged residuals at `wanted` cells.

        The residuals are written to `residuals`. In a fold that array comes holding the training
        values, which saves one copy of the grid.
        """
        lattice, values = self.lattice, self.values if fold.hidden is None else residuals
        smooth, estimate = lattice.interpolate(solved.field), np.empty_like(values)

        def subtract(part: slice) -> np.ndarray:
            estimate[part] = smooth(part)
            np.subtract(values[part], estimate[part], out=residuals[part])
            return zero_gaps(np.abs(residuals[part])) * averages.weights(part)

        at_nodes = _roughness(self.kriging, lattice.total(subtract), averages)
        roughness = lattice.interpolate(at_nodes, smoothly=False)
        if self.fine is None:
            self.fine = FinePart(
                residuals, self.stated, lattice, self.settings.neighbours, self.rng
            )
            self.details["terms"] += self.fine.describe(self.sphere.hours_per_tick)
            self.details["noise_variance"] = self.fine.noise
        noise, progress = self.fine.noise, partial(fold.whole.progress, "fine part")
        variance = self.fine.krige(residuals, estimate, wanted, progress)
        log_variance = lattice.interpolate(np.log(smooth_variance), smoothly=False)

        def add_up(part: slice) -> None:
            variance[part] = np.exp(log_variance(part)) + roughness(part) * (variance[part] + noise)

        lattice.each_part(add_up)
        return _Kriged(estimate, variance, lambda part: noise * roughness(part), solved)

    def _find_sharp_tiles(self, misfits: np.ndarray, wanted: np.ndarray | None) -> Tiles:
        noise, threads = self.details["noise_variance"], self.lattice.threads
        tiles = find_sharp_tiles(misfits, noise, threads, self.settings.tiles).holding(wanted)
        self.details["sharp_tiles"] = len(tiles.centres)
        return tiles

    def _restore_sharp_structures(self, tiles: Tiles, fold: Fold, kriged: _Kriged) -> _Kriged:
        if not len(tiles.centres):
            return kriged
        values, noise = self._training(fold), self.details["noise_variance"]
        sharp = restore_sharp_structures(
            tiles, values, kriged.estimate, kriged.variance, noise, self.axes, self.lattice.threads
        )
        return kriged._replace(sharp=sharp)

    def _smooth_part(
        self, kriging: LatticeKriging, averages: Averages, fold: Fold
    ) -> LatticeSolution:
        """Averaging blurs, and displaces values at the edge of the data. So a first answer is
        averaged in the same way, and the difference is taken out of the means for a second."""
        progress, tolerance = partial(fold.whole.progress, "smooth part"), self.settings.tolerance
        means, iterations = averages.means, 0
        tolerance *= 1 if fold.is_final else _IN_FOLDS
        if not self.lattice.is_grid:
            self.solved = kriging.solve(means, _FIRST_ANSWER * tolerance, self.solved, progress)
            means, iterations = means - averages.blur(self.solved.field), self.solved.iterations
        self.solved = kriging.solve(means, tolerance, self.solved, progress)
        return self.solved._replace(iterations=iterations + self.solved.iterations)


def _roughness(kriging: LatticeKriging, sizes: np.ndarray, averages: Averages) -> np.ndarray:
    """How large the residuals are around each node, as a factor that is 1 far from any."""
    totals = zero_gaps(averages.totals)
    usual, counts = float(sizes.sum() / totals.sum()) + 1e-30, totals / np.nanmean(averages.totals)
    sizes = np.minimum(zero_gaps(sizes / averages.totals) / usual, 8) * counts
    return (kriging.nearby(sizes, _ROUGHNESS_RADIUS) + 0.3) / (
        kriging.nearby(counts, _ROUGHNESS_RADIUS) + 0.3
    )


def _even_at_poles(maps: np.ndarray, latitudes: np.ndarray) -> None:
    """Take out the waves in longitude that crowd together near a pole, and all of them on it."""
    polar = np.abs(latitudes) > _POLAR
    waves = fft.rfft(maps[:, polar])
    number = np.arange(waves.shape[-1])
    limit = 2 * maps.shape[-1] * np.cos(np.radians(latitudes[polar]))[:, None]
    waves *= np.exp(-(np.minimum(number / np.maximum(limit, 1e-9), 2.5) ** 4)).astype(np.float32)
    maps[:, polar] = fft.irfft(waves, maps.shape[-1])
