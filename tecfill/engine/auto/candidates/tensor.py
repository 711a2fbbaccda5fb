"""Tables as tensors, on a time axis that is folded by a cycle where it is not folded yet."""

from __future__ import annotations

import math

import numpy as np

from tecfill.axis import Role
from tecfill.engine.auto.candidate import Candidate, Fill
from tecfill.engine.auto.scaling import counting_power
from tecfill.engine.auto.state import AutoState, Fold
from tecfill.engine.baselines.tensor import lrtc_tnn
from tecfill.engine.gp.multiway import fill_tensor, tensor_transforms
from tecfill.engine.numerics.interpolation import blank_empty_slices

_SCHEDULE = lrtc_tnn.Parameters(growth=1.07, tolerance=3e-3)  # looser than the method's own
_FOLD_SCHEDULE = lrtc_tnn.Parameters(growth=1.12, tolerance=5e-3)  # loses up to 2%
_ITERATIONS = 55  # between what those two take
_ROUGH_SCHEDULE = lrtc_tnn.Parameters(growth=1.2, tolerance=1e-2)  # for a first fill


class Tensor(Candidate):
    """LRTC-TNN: low rank along place, day and time of day at once, which reaches into lost days."""

    name = "tensor"
    parallel = copies_observations = True

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Accept tables of three axes or more, and series that a cycle folds into three."""
        is_table = state.is_series or Role.UNORDERED in state.problem.roles
        if is_table and sum(size > 1 for size in _shape(state)) >= 3:
            return None
        return "The array is not a table of three axes, and no cycle folds it into one."

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds of the iterations, each with an eigenproblem for every axis."""
        cells = state.problem.values.size
        sides = [min(side, cells // side) for side in _shape(state)]
        each = cells * (2.5e-8 + 7e-11 * sum(sides)) + 1.5e-10 * sum(side**3 for side in sides)
        return _ITERATIONS * each

    def fill(self, fold: Fold) -> Fill:
        """Complete the tensor. Slices without an observation stay NaN."""
        values, timeline, period = fold.training.values, self.state.timeline, _period(self.state)
        if not period or timeline is None:
            return Fill(self._complete(values, fold))
        self.details["folded_by"] = period
        filled = self._complete(lrtc_tnn.fold(timeline.forward(values), period), fold)
        return Fill(timeline.backward(lrtc_tnn.unfold(filled, timeline.length)))

    def _complete(self, tensor: np.ndarray, fold: Fold) -> np.ndarray:
        threads = fold.whole.threads if fold.is_final else 1
        schedule = _SCHEDULE if fold.is_final else _FOLD_SCHEDULE
        return lrtc_tnn.complete_tensor(tensor, schedule, threads).solution


class Multiway(Tensor):
    """Kriging under covariances between places, between days and between times of day."""

    name = "multiway"

    def __init__(self, state: AutoState) -> None:
        super().__init__(state)
        self.power = self.details["power"] = counting_power(state.problem)

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds of the products along every axis, and of the eigenproblems."""
        sides, rounds = _shape(state), state.effort.multiway_rounds
        count = (tensor_transforms(rounds, True) * tensor_transforms(rounds, False)) ** 0.5
        products = count * state.problem.values.size * _product_seconds(sides)
        return products + 4e-10 * rounds * sum(float(side) ** 3 for side in sides)

    def _complete(self, tensor: np.ndarray, fold: Fold) -> np.ndarray:
        power = self.power
        values = tensor.astype(np.float64) ** power
        centre = np.nanmean(values) if power == 1 else 0.0  # counts scale with one another
        unit = np.nanstd(values) or 1.0
        values = ((values - centre) / unit).astype(np.float32)
        start = np.nan_to_num(lrtc_tnn.complete_tensor(values, _ROUGH_SCHEDULE, 1).solution)
        rng = self.state.generator(f"{self.name} {fold.number}")
        rounds = self.state.effort.multiway_rounds
        mean = centre + unit * fill_tensor(values, start, rounds, rng, rough=not fold.is_final)
        mean = mean if power == 1 else np.maximum(mean, 0) ** (1 / power)
        return blank_empty_slices(mean.astype(tensor.dtype), np.isfinite(tensor))


def _product_seconds(sides: tuple[int, ...]) -> float:
    """Estimate the seconds for each cell of a product along every axis."""
    return 8e-9 + 4e-11 * sum(sides)


def _period(state: AutoState) -> int:
    """Return the period by which a table of time against series is folded, or 0 if none."""
    problem, timeline = state.problem, state.timeline
    if timeline is None or timeline.is_folded or problem.values.ndim != 2 or not state.is_series:
        return 0
    return lrtc_tnn.folding_period(state.cycles, timeline.length)


def _shape(state: AutoState) -> tuple[int, ...]:
    """Return the shape of the tensor, after folding."""
    period, timeline, values = _period(state), state.timeline, state.problem.values
    if not period or timeline is None:
        return values.shape
    return values.size // timeline.axis.size, math.ceil(timeline.length / period), period
