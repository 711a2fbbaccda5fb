"""The arrangement of the data as a tensor, and the alternation between factors and W."""

from __future__ import annotations

import math

import numpy as np

from tecfill.axis import Role
from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.interpolation import blank_empty_slices, interpolate
from tecfill.engine.numerics.stack import FrameStack
from tecfill.engine.numerics.standardised import ORDERED_ROLES, refuse_extreme_units
from tecfill.engine.papers.srtftv.factors import Factors
from tecfill.engine.papers.srtftv.parameters import Parameters, PlainParameters
from tecfill.engine.papers.srtftv.variation import PrintedVariation, Variation
from tecfill.engine.problem import Problem, Solution
from tecfill.errors import DataError

_HIGHEST_USUAL_RANK = 20
_OBSERVATIONS_PER_UNKNOWN = 2
_LEAST_ROUGHNESS = 1e-4
_PAPERS_PENALTY, _PAPERS_DAY_PENALTY = 80.0, 0.1  # beta and lambda of its section 5


def solve(problem: Problem, parameters: PlainParameters) -> Solution:
    """SRTFTV for `Parameters`, and TCTF for `PlainParameters`.

    An iteration costs two FFTs and two DCTs of the array, and three products of cells x rank.
    """
    tensor = _Tensor(problem, parameters)
    start = tensor.admit(np.nan_to_num(tensor.of(interpolate(problem, problem.values))))
    variation, warnings = None, []
    if isinstance(parameters, Parameters):
        variation = _variation(problem, tensor, start, parameters)
        if not tensor.ordered:
            warnings.append("No axis is ordered, so srtftv ran without total variation, as tctf.")
    rank = min(parameters.rank or _usual_rank(tensor, variation is not None), *start.shape[-2:])
    filled, proximal = start, parameters.proximal_weight
    factors = Factors(start, rank, proximal, problem.threads, parameters.left_proximal_weight)
    del start
    for iteration in range(1, parameters.max_iterations + 1):
        last, target = filled, (factors.fit(filled) + proximal * filled) / (1 + proximal)
        if variation is None:
            filled = tensor.admit(target)
        else:
            filled = variation.step(target, 1 + proximal, tensor.admit)
        change = filled - last
        unrest = max(inner(change, change), 0 if variation is None else variation.disagreement)
        problem.progress("alternation", iteration, parameters.max_iterations)
        if converged := unrest <= parameters.tolerance * inner(filled, filled):
            break

    # W repeats the observations, so there the model's own value is that of the factors.
    estimate = tensor.restore(np.where(tensor.observed, factors.fit(filled), filled))
    np.copyto(estimate, np.nan, where=~problem.observed.any(tensor.ordered or None, keepdims=True))
    if parameters.lost_days == "interpolate":  # total variation would flatten them
        if tensor.folded:
            np.copyto(estimate, np.nan, where=~problem.observed.any(axis=0))
        estimate = interpolate(problem, blank_empty_slices(estimate, problem.observed))
    return Solution(
        np.clip(estimate, *tensor.bounds),
        iteration,
        converged,
        resolved={"rank": rank},
        details={"bounds": list(tensor.bounds)},
        warnings=tuple(warnings),
    )


class _Tensor:
    """The data as (1, tube axes..., row, column), scaled as `parameters.scaling` says.

    Rows and columns are time of day and day where there are both, and otherwise those of a frame.
    A series is all that lies along the ordered axes: one pair, sensor or channel.
    """

    def __init__(self, problem: Problem, parameters: PlainParameters) -> None:
        axes, values = problem.axes, problem.values
        stack = FrameStack(axes, "srtftv" if isinstance(parameters, Parameters) else "tctf")
        self.folded = problem.roles[:2] == (Role.TIME, Role.DAY) and axes[0].size > 1
        plane = (0, 1) if self.folded else (axes.index(stack.rows), axes.index(stack.columns))
        self.order = (*(i for i in range(len(axes)) if i not in plane), *plane)
        self.ordered = tuple(
            i for i, a in enumerate(axes) if a.role in ORDERED_ROLES and a.size > 1
        )
        self.bounds = _bounds(values, parameters)
        self._dtype, self._unit = values.dtype, float(np.nanmax(np.abs(values))) or 1.0

        over, seen = self.ordered or None, problem.observed
        scaled = np.nan_to_num(values / self._unit).astype(np.float64)
        counts = np.maximum(seen.sum(over, keepdims=True), 1)
        self._means = scaled.sum(over, keepdims=True) / counts
        squares = ((scaled - self._means) ** 2).sum(over, keepdims=True, where=seen)
        # A series that is constant but for rounding must not be magnified into a signal.
        self._spreads = np.sqrt(squares / counts) + 1e-10 * np.abs(self._means) + 1e-30
        if parameters.scaling == "none":
            refuse_extreme_units(self._unit, "series")
        if parameters.scaling != "series":
            self._means[...] = 0
            self._spreads[...] = 1.0 if parameters.scaling == "maximum" else 1 / self._unit
        self._known = np.nan_to_num(self.of(values))
        self.observed = np.ascontiguousarray(seen.transpose(self.order))[None]
        self._limits = [self.of(np.full(counts.shape, bound)) for bound in self.bounds]

    def of(self, values: np.ndarray) -> np.ndarray:
        scaled = (values.astype(np.float64) / self._unit - self._means) / self._spreads
        return np.clip(scaled, -1e30, 1e30).transpose(self.order).astype(np.float32, "C")[None]

    def restore(self, tensor: np.ndarray) -> np.ndarray:
        scaled = tensor[0].transpose(np.argsort(self.order)) * self._spreads + self._means
        return (scaled * self._unit).astype(self._dtype, "C")

    def admit(self, tensor: np.ndarray) -> np.ndarray:
        """The nearest tensor that has the observations, and its other cells within the bounds."""
        return np.where(self.observed, self._known, np.clip(tensor, *self._limits))


def _bounds(values: np.ndarray, parameters: PlainParameters) -> tuple[float, float]:
    lower, upper = parameters.lower_bound, parameters.upper_bound
    lower = float(np.nanmin(values)) if lower is None else lower
    upper = float(np.nanmax(values)) if upper is None else upper
    if lower > upper:
        raise DataError(
            f"The lower bound {lower:g} is above the upper bound {upper:g}. Set lower_bound and "
            "upper_bound in the data's units; one that is left out is the extreme observed value."
        )
    return lower, upper


def _variation(
    problem: Problem, tensor: _Tensor, start: np.ndarray, parameters: Parameters
) -> Variation | PrintedVariation | None:
    """The W step, or None where no difference has a weight."""
    roles = {tensor.order.index(i) - len(tensor.order): problem.roles[i] for i in tensor.ordered}
    if parameters.ratio_weight is None:
        weights = _variation_weights(roles, start, parameters)
    else:
        scale = parameters.ratio_weight / (float(np.abs(start[tensor.observed]).sum()) or 1.0)
        weights = {axis: scale * float(np.abs(np.diff(start, axis=axis)).sum()) for axis in roles}
    if not (weights := {axis: weight for axis, weight in weights.items() if weight}):
        return None
    if parameters.solver == "constrained":
        return Variation(start, weights, parameters.rounding, parameters.penalty)
    penalties = {
        axis: _PAPERS_DAY_PENALTY if role is Role.DAY else _PAPERS_PENALTY
        for axis, role in roles.items()
    }
    return PrintedVariation(start, weights, parameters.rounding, penalties)


def _variation_weights(
    roles: dict[int, Role], start: np.ndarray, parameters: Parameters
) -> dict[int, float]:
    """The weights, by the tensor's axis counted from its last.

    Of several axes of time and space, the smoothest has the full weight, and the others less in
    proportion to their mean squared difference.
    """
    weights, roughness = {}, {}
    for place, role in roles.items():
        if role is Role.DAY:
            weights[place] = parameters.day_weight
        else:
            roughness[place] = float(np.mean(np.diff(start, axis=place) ** 2)) + _LEAST_ROUGHNESS
    for place, rough in roughness.items():
        weights[place] = parameters.variation_weight * min(roughness.values()) / rough
    return weights


def _usual_rank(tensor: _Tensor, regularised: bool) -> int:
    """Half the full rank. Without total variation, no more than the observations can settle."""
    *tubes, rows, columns = tensor.observed.shape
    rank = min((min(rows, columns) + 1) // 2, _HIGHEST_USUAL_RANK)
    unknowns = _OBSERVATIONS_PER_UNKNOWN * math.prod(tubes) * (rows + columns)
    return rank if regularised else max(min(rank, int(tensor.observed.sum()) // unknowns), 1)
