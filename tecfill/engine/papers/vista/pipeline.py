"""VISTA's processing before and after the solver: figure 3 of Sun et al. (2022).

Global maps are rotated to local time, where the ionosphere changes slowly. A Box-Cox transform
makes them nearly normal, and a fit of spherical harmonics provides the auxiliary maps. The solver's
result, (time, layer, row, column), is taken back through the same steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from tecfill.axis import Axis, is_global
from tecfill.engine.numerics.backgrounds import fit_trend, usable_backgrounds
from tecfill.engine.numerics.globe.harmonics import Harmonics
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.numerics.stack import FrameStack, bridge
from tecfill.engine.papers.vista.solvers import Objective
from tecfill.engine.problem import Problem
from tecfill.errors import DataError

if TYPE_CHECKING:
    from tecfill.engine.numerics.globe.magnetic import MagneticGrid
    from tecfill.engine.papers.vista import Parameters

_POWER_ON_MAPS = 0.1
_PAPERS_RANK_WEIGHT, _PAPERS_CELLS = 0.9, 180 * 360
_STRONGEST_LINK = 100.0  # of the temporal weight, for frames that almost share a time
_FLOOR_OF_MEDIAN = 0.01
_MOST_BELOW_FLOOR = 0.1


class Pipeline:
    """The transforms between one problem and VISTA's objective. Its steps add to `warnings`.

    Times at which nothing is known stay out of the objective: there the nuclear norm would fade
    the frames to the mean, and drag their neighbours along.
    """

    def __init__(self, problem: Problem, parameters: Parameters, method: str = "vista") -> None:
        self._problem, self._parameters = problem, parameters
        self._stack = stack = FrameStack(problem.axes, method)
        self.reference = choose_reference(stack, parameters.frame)
        on_maps = _POWER_ON_MAPS if stack.is_geographic else 1.0
        self.power = on_maps if parameters.power is None else parameters.power
        # Losses grow with the number of cells and singular values with its root, so this keeps
        # the paper's balance on a coarser grid.
        coarseness = min(stack.rows.size * stack.columns.size / _PAPERS_CELLS, 1.0) ** 0.5
        self.rank_weight = parameters.rank_weight or _PAPERS_RANK_WEIGHT * coarseness
        self.transform = BoxCox.fit(problem.values, self.power)
        self.auxiliary_source = self._choose_auxiliary()
        self.background_weights: dict[str, float] = {}
        known = stack.of(problem.observed).any((1, 2, 3))
        if self.auxiliary_source == "file":
            known |= ~np.isnan(stack.of(problem.arrays["auxiliary"])).all((1, 2, 3))
        self._times = np.flatnonzero(known)
        self.warnings = list(self.reference.warnings)
        if parameters.auxiliary_weight and self.auxiliary_source == "none":
            self.warnings.append(
                "The grid is not global, so vista ran without its spherical harmonics. Give maps "
                "of your own with --background, or set auxiliary_weight=0."
            )

    def forward(
        self, values: np.ndarray, smooth: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> np.ndarray:
        """Stack an array shaped like the data, rotate it to local time, smooth and transform it."""
        stacked = self._stack.of(values)
        scores = np.empty((len(self._times), *stacked.shape[1:]), np.float32)

        def convert(index: tuple[int, ...]) -> None:
            time = self._times[index[0]]
            frame = self.reference.enter(stacked[time, index[1]], time)
            scores[index] = self.transform.forward(smooth(frame))

        thread_map(convert, np.ndindex(scores.shape[:2]), self._problem.threads)
        return scores

    def backward(self, scores: np.ndarray, objective: Objective) -> np.ndarray:
        """Return the estimate at every time, in the problem's orientation and units."""
        scores = self._interpolate_unobserved(scores, objective)
        values = np.empty(scores.shape, self._problem.values.dtype)

        def convert(index: tuple[int, ...]) -> None:
            values[index] = self.reference.leave(self.transform.inverse(scores[index]), index[0])

        thread_map(convert, np.ndindex(scores.shape[:2]), self._problem.threads)
        return self._stack.undo(values)

    def build_objective(self) -> tuple[Objective, np.ndarray]:
        """Return the objective and a first guess: the data, with the auxiliary maps in its gaps."""
        parameters, data = self._parameters, self.forward(self._problem.values)
        auxiliary = self._auxiliary()
        objective = Objective.of(
            data, auxiliary, self._links(), self.rank_weight, parameters.auxiliary_weight
        )
        for time, frame in enumerate(data):
            if auxiliary is not None:
                np.copyto(frame, auxiliary[time], where=np.isnan(frame))
            frame[np.isnan(frame)] = 0
        return objective, data

    def _interpolate_unobserved(self, scores: np.ndarray, objective: Objective) -> np.ndarray:
        """Fill the frames, rows and columns in which no cell has a loss.

        The nuclear norm alone would put the mean there. They are interpolated from their
        neighbours, or left missing along an axis that has no order.
        """
        stack, reached = self._stack, objective.weights > 0
        rows, columns = (self._at_all_times(np.max(reached, axis)) for axis in (3, 2))
        scores, frames = self._at_all_times(scores), np.max(rows, 2)
        if objective.links.any():
            rows[:], columns[:] = rows.any(0), columns.any(0)
        for time, layer in np.argwhere(frames):
            bridge(scores[time, layer], rows[time, layer], _positions(stack.rows))
            bridge(scores[time, layer].T, columns[time, layer], _positions(stack.columns))
        stack.bridge_frames(scores, frames)
        interpolated = ~(frames[..., None, None] & rows[..., None] & columns[..., None, :])
        if interpolated.any() and self._problem.domain is not None:
            domain = stack.of(self._problem.domain)
            for index in np.ndindex(frames.shape):
                interpolated[index] &= self.reference.enter(domain[index], index[0]) > 0
        if count := np.count_nonzero(interpolated & ~np.isnan(scores)):
            self.warnings.append(
                f"{count:,} cells lie in frames, rows or columns without any observation, and "
                "were interpolated from their neighbours."
            )
        return scores

    def _at_all_times(self, array: np.ndarray) -> np.ndarray:
        if len(array) == self._stack.shape[0]:
            return array
        padded = np.zeros((self._stack.shape[0], *array.shape[1:]), array.dtype)
        padded[self._times] = array
        return padded

    def _choose_auxiliary(self) -> str:
        if not self._parameters.auxiliary_weight:
            return "none"
        if "auxiliary" in self._problem.arrays:
            return "file"
        if usable_backgrounds(self._problem):
            return "background"
        return "harmonics" if is_global((self._stack.rows, self._stack.columns)) else "none"

    def _auxiliary(self) -> np.ndarray | None:
        """Return the transformed auxiliary maps, or None if there are none."""
        problem, parameters, stack = self._problem, self._parameters, self._stack
        if self.auxiliary_source == "none":
            return None
        if self.auxiliary_source == "file":
            return self.forward(problem.arrays["auxiliary"])
        if self.auxiliary_source == "background":
            return self._from_backgrounds()
        harmonics = Harmonics(stack.rows.positions, stack.columns.positions, parameters.degree)
        positive = self.transform.power is not None

        def smooth(frame: np.ndarray) -> np.ndarray:
            return harmonics.evaluate(harmonics.fit(frame, parameters.damping, positive))

        return self.forward(problem.values, smooth)

    def _from_backgrounds(self) -> np.ndarray:
        """Return the backgrounds' weighted sum, corrected by a smooth fit to its misfit.

        The fit is of harmonics on the globe, and each frame's mean elsewhere. So a background
        that gets no weight leaves nearly the paper's own auxiliary maps.
        """
        problem, parameters, stack = self._problem, self._parameters, self._stack
        trend, self.background_weights = fit_trend(problem)
        maps, misfits = stack.of(trend).copy(), stack.of(problem.values - trend)
        harmonics = None
        if is_global((stack.rows, stack.columns)):
            harmonics = Harmonics(stack.rows.positions, stack.columns.positions, parameters.degree)
        for index in np.ndindex(maps.shape[:2]):
            if np.isnan(misfit := misfits[index]).all():
                maps[index] = np.nan
            elif harmonics is None:
                maps[index] += np.nanmean(misfit)
            else:
                maps[index] += harmonics.evaluate(harmonics.fit(misfit, parameters.damping, False))
        return self.forward(stack.undo(maps))

    def _links(self) -> np.ndarray:
        """Weigh each time step in inverse proportion to its length, as for a random walk."""
        if self._stack.time is None or len(self._times) < 2:
            return np.empty(0)
        positions = self._stack.time.positions
        steps = np.diff(positions[self._times]) / np.median(np.diff(positions))
        return self._parameters.temporal_weight / np.maximum(steps, 1 / _STRONGEST_LINK)


def _positions(axis: Axis) -> np.ndarray | None:
    return axis.positions if axis.is_ordered else None


@dataclass(frozen=True)
class BoxCox:
    """The transform ((y / unit)^power - 1) / power, standardised to mean 0 and deviation 1.

    Values under `floor` count as `floor`. With `power` None the data is only standardised. The
    transformed values do not depend on the data's units.
    """

    power: float | None
    unit: float = 1.0
    floor: float = 0.0
    mean: float = 0.0
    deviation: float = 1.0

    @classmethod
    def fit(cls, values: np.ndarray, power: float | None) -> BoxCox:
        """Fit the transform to the values that are not NaN.

        A few zeros or negative values, as noise leaves them, are floored. Data that is constant,
        or of which over a tenth lies under 1% of the median, gets no power.
        """
        observed = values[~np.isnan(values)]
        lowest, median = float(observed.min()), float(np.median(observed))
        floor = max(lowest, _FLOOR_OF_MEDIAN * median)
        applies = (
            median > 0
            and lowest < observed.max()
            and np.mean(observed < floor) <= _MOST_BELOW_FLOOR
        )
        plain = cls(power, median, floor) if applies and power not in (None, 1) else cls(None)
        parts = (plain._apply_power(observed[part]) for part in chunks(observed.size, 1 << 16))
        sizes, means, variances = np.transpose([(p.size, p.mean(), p.var()) for p in parts])
        mean = float(np.average(means, weights=sizes))
        deviation = float(np.sqrt(np.average(variances + (means - mean) ** 2, weights=sizes)))
        return replace(plain, mean=mean, deviation=deviation or abs(mean) or 1.0)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Return the transformed values as float32, computed in float64. NaN stays NaN."""
        return ((self._apply_power(values) - self.mean) / self.deviation).astype(np.float32)

    def inverse(self, scores: np.ndarray) -> np.ndarray:
        """Return values in the data's units, as float64 and never under the floor."""
        powered = scores.astype(np.float64) * self.deviation + self.mean
        if self.power is None:
            return powered
        np.maximum(powered, self._apply_power(np.array(self.floor)), out=powered)
        logarithm = np.log1p(self.power * powered) / self.power if self.power else powered
        return np.exp(logarithm) * self.unit

    def _apply_power(self, values: np.ndarray) -> np.ndarray:
        values = values.astype(np.float64)
        if self.power is None:
            return values
        logarithm = np.log(np.maximum(values, self.floor) / self.unit)
        return np.expm1(self.power * logarithm) / self.power if self.power else logarithm


@dataclass(frozen=True, eq=False)
class ReferenceFrame:
    """Coordinates in which global maps change slowly, as the ionosphere follows the Sun.

    Each map is resampled on `grid`, if there is one, and rolled east by `shifts` whole columns.
    """

    name: str
    shifts: np.ndarray
    grid: MagneticGrid | None = None
    warnings: tuple[str, ...] = ()

    def enter(self, frame: np.ndarray, time: int) -> np.ndarray:
        """Convert the geographic map of step `time` to this frame of reference."""
        frame = frame if self.grid is None else self.grid.to_magnetic(frame)
        return np.roll(frame, self.shifts[time], axis=1)

    def leave(self, frame: np.ndarray, time: int) -> np.ndarray:
        """Convert a complete map back to the geographic grid."""
        frame = np.roll(frame, -self.shifts[time], axis=1)
        return frame if self.grid is None else self.grid.to_geographic(frame)


def choose_reference(stack: FrameStack, wanted: str) -> ReferenceFrame:
    """Return the frame `wanted`, or the Earth's if the grid or times do not allow local time."""
    no_shifts = np.zeros(stack.shape[0], int)
    if wanted == "magnetic":
        return _magnetic(stack)
    if _in_local_time(stack):
        return ReferenceFrame("local-time", no_shifts)
    if wanted == "earth" or len(no_shifts) == 1 or not is_global((stack.rows, stack.columns)):
        return ReferenceFrame("earth", no_shifts)
    hours = None if stack.time is None else stack.time.hours_of_day()
    if hours is None or not _evenly_spaced(stack):
        cause = "the time of day is unknown" if hours is None else "longitudes are unevenly spaced"
        return ReferenceFrame(
            "earth", no_shifts, warnings=(f"vista ran without local time: {cause}.",)
        )
    return ReferenceFrame("local-time", _columns(hours, stack))


def _magnetic(stack: FrameStack) -> ReferenceFrame:
    from tecfill.engine.numerics.globe.magnetic import MagneticGrid, magnetic_hours

    seconds = None if stack.time is None else stack.time.unix_seconds()
    on_globe = is_global((stack.rows, stack.columns)) and _evenly_spaced(stack)
    if seconds is None or not on_globe or _in_local_time(stack):
        raise DataError(
            "frame=magnetic needs dated global maps with evenly spaced geographic longitudes. "
            "Leave the parameter out."
        )
    shifts = _columns(magnetic_hours(seconds), stack)
    grid = MagneticGrid(stack.rows.positions, stack.columns.positions, float(np.median(seconds)))
    return ReferenceFrame("magnetic", shifts, grid)


def _columns(hours: np.ndarray, stack: FrameStack) -> np.ndarray:
    """Convert hours to whole columns. Halves round up, so even time steps give even shifts."""
    return np.floor(hours / 24 * stack.columns.size + 0.501).astype(int)


def _in_local_time(stack: FrameStack) -> bool:
    return stack.columns.attrs.get("frame") == "local_time"


def _evenly_spaced(stack: FrameStack) -> bool:
    return np.allclose(np.diff(stack.columns.positions), 360 / stack.columns.size, rtol=0.02)
