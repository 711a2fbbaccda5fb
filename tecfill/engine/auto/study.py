"""What all candidates share in a run of `auto`: the problem, its folds and the measure of error."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from tecfill.axis import Role
from tecfill.engine.auto.blending import Blend, loss_of
from tecfill.engine.auto.remoteness import log_remoteness
from tecfill.engine.auto.scaling import Scaling
from tecfill.engine.numerics.cycles import distinct, find_cycles
from tecfill.engine.numerics.holdout import is_scattered
from tecfill.engine.numerics.timeline import Timeline
from tecfill.engine.problem import Problem

Setting = TypeVar("Setting")
EFFORTS = ("fast", "normal", "best")
SPATIAL = (Role.SPACE, Role.LATITUDE, Role.LONGITUDE)
_TABLE_CONTRAST = 2.0  # steps across a table over steps along it; in pictures this is near 1
_FEW_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class Fold:
    """One rehearsal: the observed cells that are `hidden`, and those of them that are scored.

    `hidden` has the problem's shape, and is None in the final run. `cells` are ascending flat
    indices, a bounded sample of the hidden cells. `number` counts from 0, and is -1 when final.
    `holes` is about how many independent gaps the hidden cells form.
    """

    whole: Problem
    hidden: np.ndarray | None = None
    cells: np.ndarray = field(default_factory=lambda: np.zeros(0, np.intp))
    number: int = -1
    holes: float = np.inf

    @property
    def is_final(self) -> bool:
        """Whether nothing is withheld."""
        return self.hidden is None

    @property
    def training(self) -> Problem:
        """The problem without the hidden cells. Each call copies the values, so keep the result."""
        if self.hidden is None:
            return self.whole
        return replace(self.whole, values=np.where(self.hidden, np.nan, self.whole.values))

    @cached_property
    def truth(self) -> np.ndarray:
        """The observations at `cells`."""
        return self.at_cells(self.whole.values)

    @cached_property
    def depth(self) -> np.ndarray:
        """The log remoteness of `cells` from the observations that are left."""
        left = self.whole.observed if self.hidden is None else self.whole.observed & ~self.hidden
        return self.at_cells(log_remoteness(left, self.whole.axes, self.whole.threads))

    def at_cells(self, array: np.ndarray) -> np.ndarray:
        """The entries at `cells` of an array of the problem's shape, in double precision."""
        return array[np.unravel_index(self.cells, array.shape)].astype(np.float64)


@dataclass(eq=False)
class Study:
    """A problem on its way through `auto`.

    scaling      the change of variable under which the values are closest to Gaussian
    rounds       the user's `adaptive_rounds`
    rehearsed    the candidates that have been tried so far, by name; later ones build on them
    predictions  theirs, for each fold that they have run on
    blend        the best blend of them, once only the stacking candidates are left
    """

    problem: Problem
    scaling: Scaling
    effort: str = "normal"
    rounds: int | None = None
    folds: list[Fold] = field(default_factory=list)
    rehearsed: dict[str, Any] = field(default_factory=dict)
    predictions: dict[str, list[Any]] = field(default_factory=dict)
    blend: Blend | None = None
    _fills: dict[str, Any] = field(default_factory=dict, init=False)

    def finished(self, name: str) -> Any:
        """A rehearsed candidate's fill from all observations, which is made once."""
        if name not in self._fills:
            self._fills[name] = self.rehearsed[name].fill(Fold(self.problem))
        return self._fills[name]

    def release(self) -> None:
        """Free the candidates' arrays now: they refer to the study, so counting would not."""
        self.rehearsed.clear()

    def by_effort(self, fast: Setting, normal: Setting, best: Setting) -> Setting:
        """The one of three settings that the user's effort selects."""
        return (fast, normal, best)[EFFORTS.index(self.effort)]

    def generator(self, purpose: str) -> np.random.Generator:
        """A random stream for each purpose, so that adding a candidate changes no other."""
        return np.random.default_rng([self.problem.seed, zlib.crc32(purpose.encode())])

    @cached_property
    def scattered(self) -> bool:
        """Whether the gaps fall independently of each other, and form no holes or runs."""
        return is_scattered(self.problem.observed, wanted_cells(self.problem))

    @cached_property
    def timeline(self) -> Timeline | None:
        """The array as series in time, if it has a time axis or is a table without roles.

        A bare matrix is such a table if one axis is much smoother than the other; a picture is not.
        """
        axes, values = self.problem.axes, self.problem.values
        if axes[0].role is Role.TIME:
            return Timeline(axes) if axes[0].size > 1 else None
        if values.ndim == 1 and axes[0].role is Role.SPACE:
            return Timeline(axes)
        if values.ndim == 2 and all(axis.guessed for axis in axes):
            steps = [mean_step(values, axis) for axis in (0, 1)]
            if max(steps) > _TABLE_CONTRAST * min(steps) or min(values.shape) < _FEW_COLUMNS:
                few = min(values.shape) < _FEW_COLUMNS
                return Timeline(axes, int(np.argmax(values.shape) if few else np.argmin(steps)))
        return None

    @cached_property
    def is_record(self) -> bool:
        """Whether the array is one or more series, and not a field in space."""
        problem = self.problem
        timed = problem.roles[0] is Role.TIME
        return self.timeline is not None and not (timed and set(problem.roles) & set(SPATIAL))

    @cached_property
    def loses_frames(self) -> bool:
        """Whether most of the gaps lie in time steps at which nothing at all was observed."""
        problem = self.problem
        if problem.roles[0] is not Role.TIME:
            return False
        wanted = wanted_cells(problem)
        empty = ~problem.observed.reshape(len(wanted), -1).any(1)
        return bool(2 * np.count_nonzero(wanted[empty]) > np.count_nonzero(wanted))

    @cached_property
    def cycles(self) -> list[float]:
        """The periods in the record, in ticks of the timeline, the strongest first."""
        timeline = self.timeline
        return [] if timeline is None else find_cycles(timeline.sample(self.problem.values))

    def describe_cycles(self) -> list[dict[str, Any]]:
        """For the report: each period in time steps, and in hours where the time has units."""
        if self.timeline is None:
            return []
        unit = self.timeline.axis.seconds_per_unit()
        hours = None if unit is None else self.timeline.step * unit / 3600
        return [
            {"steps": round(period, 4), "hours": hours and round(float(period * hours), 4)}
            for period in distinct(self.cycles, self.timeline.length)
        ]

    def loss(self, errors: np.ndarray) -> float:
        """What the choice minimises, in the data's units squared.

        For fields that is the mean squared error. Records have bursts that nothing predicts and
        that would drown the comparison, so there it is the RMSE times the mean absolute error.
        """
        return loss_of(errors, self.is_record)

    def best_mix(self, first: np.ndarray, second: np.ndarray) -> float:
        """The least loss of any mix of two candidates, given the errors of each."""
        return min(self.loss(first + share * (second - first)) for share in np.linspace(0, 1, 11))


def wanted_cells(problem: Problem) -> np.ndarray:
    """The gaps inside the domain."""
    return ~problem.observed if problem.domain is None else ~problem.observed & problem.domain


def mean_step(values: np.ndarray, axis: int) -> float:
    """The mean difference between observed neighbours along an axis; infinite if there are none."""
    steps = np.abs(np.diff(values, axis=axis))
    steps = steps[np.isfinite(steps)]
    return float(steps.mean(dtype=np.float64)) if len(steps) else np.inf
