"""From the data to the objective, and from its minimum back to the data's units (figure 3)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tecfill.axis import Axis, Role, is_global
from tecfill.engine.numerics.globe.harmonics import Harmonics
from tecfill.engine.numerics.parallel import thread_map
from tecfill.engine.numerics.stack import FrameStack, bridge
from tecfill.engine.papers.vista.boxcox import BoxCox
from tecfill.engine.papers.vista.local_time import choose_reference
from tecfill.engine.papers.vista.objective import Objective
from tecfill.engine.papers.vista.parameters import Parameters
from tecfill.engine.problem import Problem

_POWER_ON_MAPS = 0.1
_PAPERS_RANK_WEIGHT, _PAPERS_CELLS = 0.9, 180 * 360
_STRONGEST_LINK = 100.0  # of the temporal weight, for frames that almost share a time


class Pipeline:
    """Holds the transforms of one problem. `warnings` grows as its steps run.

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
        known = stack.of(problem.observed).any((1, 2, 3))
        if self.auxiliary_source == "file":
            known |= ~np.isnan(stack.of(problem.arrays["auxiliary"])).all((1, 2, 3))
        self._times = np.flatnonzero(known)
        self.warnings = list(self.reference.warnings)
        if parameters.auxiliary_weight and self.auxiliary_source == "none":
            self.warnings.append(
                "The grid is not global, so vista ran without its spherical harmonics. Give maps "
                "of your own with --set auxiliary=FILE, or set auxiliary_weight=0."
            )

    def forward(
        self, values: np.ndarray, smooth: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> np.ndarray:
        """An array like the problem's values: stacked, in local time, smoothed and standardised."""
        stacked = self._stack.of(values)
        scores = np.empty((len(self._times), *stacked.shape[1:]), np.float32)

        def convert(index: tuple[int, ...]) -> None:
            time = self._times[index[0]]
            frame = self.reference.enter(stacked[time, index[1]], time)
            scores[index] = self.transform.forward(smooth(frame))

        thread_map(convert, np.ndindex(scores.shape[:2]), self._problem.threads)
        return scores

    def backward(self, scores: np.ndarray, objective: Objective) -> np.ndarray:
        """The estimate at every time, in the problem's orientation and units."""
        scores = self._mend(scores, objective)
        values = np.empty(scores.shape, self._problem.values.dtype)

        def convert(index: tuple[int, ...]) -> None:
            values[index] = self.reference.leave(self.transform.inverse(scores[index]), index[0])

        thread_map(convert, np.ndindex(scores.shape[:2]), self._problem.threads)
        return self._stack.undo(values)

    def pose(self) -> tuple[Objective, np.ndarray]:
        """The objective, and a first guess: the data, with the auxiliary maps in its gaps."""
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

    def _mend(self, scores: np.ndarray, objective: Objective) -> np.ndarray:
        """Supply the frames, rows and columns that no loss reaches.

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
        mended = ~(frames[..., None, None] & rows[..., None] & columns[..., None, :])
        if mended.any() and self._problem.domain is not None:
            domain = stack.of(self._problem.domain)
            for index in np.ndindex(frames.shape):
                mended[index] &= self.reference.enter(domain[index], index[0]) > 0
        if count := np.count_nonzero(mended & ~np.isnan(scores)):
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
        return "harmonics" if is_global((self._stack.rows, self._stack.columns)) else "none"

    def _auxiliary(self) -> np.ndarray | None:
        problem, parameters, stack = self._problem, self._parameters, self._stack
        if self.auxiliary_source == "none":
            return None
        if self.auxiliary_source == "file":
            return self.forward(problem.arrays["auxiliary"])
        harmonics = Harmonics(stack.rows.positions, stack.columns.positions, parameters.degree)
        positive = self.transform.power is not None

        def smooth(frame: np.ndarray) -> np.ndarray:
            return harmonics.evaluate(harmonics.fit(frame, parameters.damping, positive))

        return self.forward(problem.values, smooth)

    def _links(self) -> np.ndarray:
        """The weight of each step in time, in inverse proportion to its length (a random walk)."""
        if self._stack.time is None or len(self._times) < 2:
            return np.empty(0)
        positions = self._stack.time.positions
        steps = np.diff(positions[self._times]) / np.median(np.diff(positions))
        return self._parameters.temporal_weight / np.maximum(steps, 1 / _STRONGEST_LINK)


def _positions(axis: Axis) -> np.ndarray | None:
    return None if axis.role in (Role.UNORDERED, Role.CHANNEL) else axis.positions
