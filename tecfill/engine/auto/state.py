"""What all candidates share in a run of `auto`: the problem, its structure and its folds."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from tecfill.axis import Role
from tecfill.engine.auto.distance import log_distance
from tecfill.engine.auto.effort import Effort
from tecfill.engine.auto.scaling import Scaling
from tecfill.engine.auto.stacking import loss_of
from tecfill.engine.numerics.cycles import distinct, find_cycles
from tecfill.engine.numerics.holdout import is_scattered
from tecfill.engine.numerics.timeline import Timeline
from tecfill.engine.problem import Problem

Model = TypeVar("Model")
SPATIAL = (Role.SPACE, Role.LATITUDE, Role.LONGITUDE)
_TABLE_CONTRAST = 2.0  # steps across a table over steps along it; in pictures this is near 1
_LONG_TABLE = 8  # rows for each column, which suffice to learn the covariance of the columns
_FEW_COLUMNS = 8  # a matrix this narrow is a table, not a picture


@dataclass(frozen=True, eq=False)
class Fold:
    """One fold of the cross-validation, or the final fill, which withholds nothing.

    whole   the problem with all its observations
    hidden  the observed cells that are withheld, in the problem's shape; None in the final fill
    cells   the hidden cells that are scored: a bounded sample, as ascending flat indices
    number  counts from 0, and is -1 in the final fill
    holes   about how many independent gaps the hidden cells form
    """

    whole: Problem
    hidden: np.ndarray | None = None
    cells: np.ndarray = field(default_factory=lambda: np.zeros(0, np.intp))
    number: int = -1
    holes: float = np.inf

    @property
    def is_final(self) -> bool:
        """True if this is the final fill, from all observations."""
        return self.hidden is None

    @property
    def training(self) -> Problem:
        """The problem without the hidden cells. Each call copies the values, so keep the result."""
        if self.hidden is None:
            return self.whole
        return replace(self.whole, values=np.where(self.hidden, np.nan, self.whole.values))

    @cached_property
    def truth(self) -> np.ndarray:
        """The observations at the scored cells."""
        return self.at_cells(self.whole.values)

    @cached_property
    def distance(self) -> np.ndarray:
        """The log effective distance from each scored cell to the observations that are left."""
        left = self.whole.observed if self.hidden is None else self.whole.observed & ~self.hidden
        return self.at_cells(log_distance(left, self.whole.axes, self.whole.threads))

    def at_cells(self, array: np.ndarray) -> np.ndarray:
        """Pick the scored cells from an array of the problem's shape, in double precision."""
        return array[np.unravel_index(self.cells, array.shape)].astype(np.float64)


@dataclass(eq=False)
class AutoState:
    """A problem on its way through `auto`, and what has been found out about it.

    scaling          the change of variable under which the values are closest to Gaussian
    adaptive_rounds  the user's parameter of that name
    estimate         likewise: "mean" or "median"
    parent           in a pilot trial, the state of the whole array and the block cut from it
    """

    problem: Problem
    scaling: Scaling = field(default_factory=Scaling)
    effort: Effort = field(default_factory=lambda: Effort.named("normal"))
    adaptive_rounds: int | None = None
    estimate: str = "mean"
    folds: list[Fold] = field(default_factory=list)
    parent: tuple[AutoState, tuple[slice, ...]] | None = None
    _instances: dict[type, Any] = field(default_factory=dict, init=False)

    def instance(self, kind: type[Model]) -> Model:
        """Return the one candidate of this class, so that others can build on what it fitted."""
        if kind not in self._instances:
            self._instances[kind] = kind(self)  # type: ignore[call-arg]
        return self._instances[kind]

    def release(self) -> None:
        """Free the candidates' arrays now. They refer to this state, so Python would wait."""
        self._instances.clear()

    def generator(self, purpose: str) -> np.random.Generator:
        """Return a random stream for one purpose, so that adding a candidate changes no other."""
        return np.random.default_rng([self.problem.seed, zlib.crc32(purpose.encode())])

    @cached_property
    def scattered(self) -> bool:
        """True if the gaps fall independently of each other, and form no holes or runs."""
        return is_scattered(self.problem.observed, wanted_cells(self.problem))

    @cached_property
    def timeline(self) -> Timeline | None:
        """The array as series in time, if it has a time axis or is a table without roles.

        A bare matrix is such a table if one axis is much smoother than the other, or if it is long
        and has unrelated neighbours across, as samples by features have. A picture is neither.
        """
        axes, values = self.problem.axes, self.problem.values
        if axes[0].role is Role.TIME:
            return Timeline(axes) if axes[0].size > 1 else None
        if values.ndim == 1 and axes[0].role is Role.SPACE:
            return Timeline(axes)
        if values.ndim == 2 and all(axis.guessed for axis in axes):
            if min(values.shape) < _FEW_COLUMNS:
                return Timeline(axes, int(np.argmax(values.shape)))
            steps = [mean_step(values, axis) for axis in (0, 1)]
            if max(steps) > _TABLE_CONTRAST * min(steps):
                return Timeline(axes, int(np.argmin(steps)))
        if values.ndim == 2 and all(axis.guessed or not axis.is_ordered for axis in axes):
            long = int(np.argmax(values.shape))
            if values.shape[long] >= _LONG_TABLE * values.shape[1 - long] and (
                not axes[1 - long].is_ordered or mean_step(values, 1 - long) > np.nanstd(values) / 2
            ):
                return Timeline(axes, long)
        return None

    @cached_property
    def is_series(self) -> bool:
        """True if the array is one or more time series, and not a field in space."""
        roles = self.problem.roles
        return self.timeline is not None and not (roles[0] is Role.TIME and {*roles} & {*SPATIAL})

    @property
    def time_axis(self) -> int | None:
        """The position of the axis along which time runs; of the days, if time is folded."""
        if self.timeline is None:
            return None
        return 1 if self.timeline.is_folded else self.timeline.along

    @property
    def robust(self) -> bool:
        """True if the loss counts absolute errors as well as squared ones."""
        return self.is_series or self.estimate == "median"

    @cached_property
    def loses_frames(self) -> bool:
        """True if most of the gaps lie in time steps at which nothing at all was observed."""
        problem = self.problem
        if problem.roles[0] is not Role.TIME:
            return False
        wanted = wanted_cells(problem)
        empty = ~problem.observed.reshape(len(wanted), -1).any(1)
        return bool(2 * np.count_nonzero(wanted[empty]) > np.count_nonzero(wanted))

    @cached_property
    def cycles(self) -> list[float]:
        """The periods in the data, in ticks of the timeline, the strongest first."""
        timeline = self.timeline
        return [] if timeline is None else find_cycles(timeline.sample(self.problem.values))

    def describe_cycles(self) -> list[dict[str, Any]]:
        """List each period for the report: in time steps, and in hours if the time has units."""
        if self.timeline is None:
            return []
        unit = self.timeline.axis.seconds_per_unit()
        hours = None if unit is None else self.timeline.step * unit / 3600
        return [
            {"steps": round(period, 4), "hours": hours and round(float(period * hours), 4)}
            for period in distinct(self.cycles, self.timeline.length)
        ]

    def loss(self, errors: np.ndarray) -> float:
        """Return the loss that cross-validation minimises, in the data's units squared.

        For the mean of a field that is the mean squared error. Series have bursts that nothing
        predicts and that would drown the comparison, so there, and for a median, it is the RMSE
        times the mean absolute error.
        """
        return loss_of(errors, self.robust)


def wanted_cells(problem: Problem) -> np.ndarray:
    """Mark the cells that are to be filled: the gaps inside the domain."""
    return ~problem.observed if problem.domain is None else ~problem.observed & problem.domain


def needed_cells(fold: Fold) -> np.ndarray:
    """Mark the cells at which a fill is needed: a fold's scored ones, or at last the real gaps."""
    if fold.is_final:
        return wanted_cells(fold.whole)
    needed = np.zeros(fold.whole.values.shape, bool)
    needed.flat[fold.cells] = True
    return needed


def mean_step(values: np.ndarray, axis: int) -> float:
    """Return the mean difference between observed neighbours along an axis, or inf if none."""
    steps = np.abs(np.diff(values, axis=axis))
    steps = steps[np.isfinite(steps)]
    return float(steps.mean(dtype=np.float64)) if len(steps) else np.inf
