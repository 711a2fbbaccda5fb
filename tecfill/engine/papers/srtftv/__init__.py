"""SRTFTV: t-product factors with total variation (Yu, Wang, Wan, Qi and Xu, 2021).

It minimises |X * Y - W|^2 / 2 + alpha1 |D1 * W|_1 + alpha2 |W * D2|_1, equation (3.3), over W that
keeps the observations and the bounds. Proximal alternating minimisation updates the factors X and
Y, and then W. The paper's tensor is network traffic, time of day x day x origin-destination pair;
other arrays are arranged by `tensor_order`.

The paper covers only such tables. Without a day axis the matrices are the frames. Variation then
counts along every ordered axis, less along the rougher ones, and does not wrap in longitude.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tecfill.axis import Role
from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.interpolation import blank_empty_slices, interpolate
from tecfill.engine.numerics.stack import FrameStack
from tecfill.engine.numerics.standardised import refuse_extreme_units
from tecfill.engine.papers.srtftv.factors import TubalFactors
from tecfill.engine.papers.srtftv.variation import PrintedVariation, Variation
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution
from tecfill.errors import DataError

_HIGHEST_DEFAULT_RANK = 20
_OBSERVATIONS_PER_UNKNOWN = 2
_LEAST_ROUGHNESS = 1e-4
_PAPERS_PENALTY, _PAPERS_DAY_PENALTY = 80.0, 0.1  # beta and lambda of its section 5


@dataclass(frozen=True)
class TctfParameters:
    """The settings of the factors, bounds and outer iteration, shared by `tctf` and `srtftv`."""

    rank: int | None = parameter(
        None,
        "tubal rank; by default it follows the size, and for tctf the number of observations",
        symbol="r",
        minimum=1,
        search=(1, 2, 4, 8, 16),
    )
    lower_bound: float | None = parameter(
        None, "least filled value, in the data's units; by default the least seen", symbol="v_min"
    )
    upper_bound: float | None = parameter(
        None, "greatest filled value; by default the greatest seen", symbol="v_max"
    )
    proximal_weight: float = parameter(
        0.01, "weight that holds each update near the last", symbol="rho", above=0
    )
    max_iterations: int = parameter(1500, "most iterations", minimum=1)
    tolerance: float = parameter(
        1e-6, "squared relative change in an iteration to stop at", symbol="epsilon", above=0
    )
    left_proximal_weight: float | None = parameter(
        None, "the weight that holds X alone; by default proximal_weight", symbol="rho1", above=0
    )
    scaling: str = parameter(
        "series",
        "series gives each pair mean 0 and deviation 1; maximum divides all by the largest "
        "value; none, as in the paper, leaves the weights to depend on the units",
        choices=("series", "maximum", "none"),
    )
    lost_days: str = parameter(
        "interpolate",
        "a day on which a pair was never seen comes from the other days, or from the model",
        choices=("interpolate", "model"),
    )


@dataclass(frozen=True)
class Parameters(TctfParameters):
    """The settings that SRTFTV adds: the total variation, and the ADMM of the W step."""

    variation_weight: float = parameter(
        3.0,
        "weight of the total variation along time or space, for data of deviation 1",
        symbol="alpha1",
        minimum=0,
        search=(0.03, 0.1, 0.3, 1.0, 3.0, 10.0),
    )
    day_weight: float = parameter(
        0.02,
        "weight of the total variation from day to day",
        symbol="alpha2",
        minimum=0,
        search=(0.005, 0.02, 0.1, 0.5),
    )
    rounding: float = parameter(
        3.0, "weight of squared differences beside the absolute ones; 0 in the paper", minimum=0
    )
    penalty: float = parameter(
        5.0, "ADMM penalty of each variation term, over its weight", symbol="beta, lambda", above=0
    )
    ratio_weight: float | None = parameter(
        None,
        "if set, it replaces both weights by the paper's: this times the start's variation over "
        "the sum of the absolute observations",
        symbol="mu",
        above=0,
    )
    solver: str = parameter(
        "constrained",
        "constrained solves the W step with the observations; printed imposes them afterwards, "
        "as (4.20) does, with the paper's penalties 80 and 0.1",
        choices=("constrained", "printed"),
    )


def solve(problem: Problem, parameters: TctfParameters) -> Solution:
    """Run SRTFTV if given `Parameters`, and TCTF if given only `TctfParameters`.

    An iteration costs two FFTs and two DCTs of the array, and three products of cells x rank.
    """
    tensor = _ScaledTensor(problem, parameters)
    start = tensor.project(np.nan_to_num(tensor.of(interpolate(problem, problem.values))))
    variation, warnings = None, []
    if isinstance(parameters, Parameters):
        variation = _variation(problem, tensor, start, parameters)
        if not tensor.ordered:
            warnings.append("No axis is ordered, so srtftv ran without total variation, as tctf.")
    rank = min(parameters.rank or _default_rank(tensor, variation is not None), *start.shape[-2:])
    filled, proximal = start, parameters.proximal_weight
    factors = TubalFactors(start, rank, proximal, problem.threads, parameters.left_proximal_weight)
    del start
    for iteration in range(1, parameters.max_iterations + 1):
        last, target = filled, (factors.fit(filled) + proximal * filled) / (1 + proximal)
        if variation is None:
            filled = tensor.project(target)
        else:
            filled = variation.step(target, 1 + proximal, tensor.project)
        change = filled - last
        residual = max(inner(change, change), 0 if variation is None else variation.disagreement)
        problem.progress("alternation", iteration, parameters.max_iterations)
        if converged := residual <= parameters.tolerance * inner(filled, filled):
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


def tensor_order(problem: Problem, method: str) -> tuple[int, ...]:
    """Order the axes for a t-product: the tubes, then the rows and columns of the matrices.

    The matrices are time of day x day where there are both, and otherwise the frames. `method`
    is the name to use in errors.
    """
    axes, stack = problem.axes, FrameStack(problem.axes, method)
    plane = (0, 1) if _is_folded(problem) else (axes.index(stack.rows), axes.index(stack.columns))
    return (*(i for i in range(len(axes)) if i not in plane), *plane)


def half_rank(rows: int, columns: int) -> int:
    """Return the default tubal rank: half the full rank, up to a limit."""
    return min((min(rows, columns) + 1) // 2, _HIGHEST_DEFAULT_RANK)


def _is_folded(problem: Problem) -> bool:
    return problem.roles[:2] == (Role.TIME, Role.DAY) and problem.axes[0].size > 1


class _ScaledTensor:
    """The data as (1, tube axes..., row, column), scaled as `parameters.scaling` says.

    A series is all that lies along the ordered axes: one pair, sensor or channel.
    """

    def __init__(self, problem: Problem, parameters: TctfParameters) -> None:
        axes, values = problem.axes, problem.values
        self.folded = _is_folded(problem)
        method = "srtftv" if isinstance(parameters, Parameters) else "tctf"
        self.order = tensor_order(problem, method)
        self.ordered = tuple(i for i, a in enumerate(axes) if a.is_ordered and a.size > 1)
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

    def project(self, tensor: np.ndarray) -> np.ndarray:
        """Restore the observations in `tensor`, and clip its other cells to the bounds."""
        return np.where(self.observed, self._known, np.clip(tensor, *self._limits))


def _bounds(values: np.ndarray, parameters: TctfParameters) -> tuple[float, float]:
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
    problem: Problem, tensor: _ScaledTensor, start: np.ndarray, parameters: Parameters
) -> Variation | PrintedVariation | None:
    """Build the solver of the W step, or return None if no difference has a weight."""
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
    """Return the total variation's weight for each axis of the tensor, counted from the last.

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


def _default_rank(tensor: _ScaledTensor, regularised: bool) -> int:
    """Return half the full rank; without total variation, at most what the data can determine."""
    *tubes, rows, columns = tensor.observed.shape
    rank = half_rank(rows, columns)
    unknowns = _OBSERVATIONS_PER_UNKNOWN * math.prod(tubes) * (rows + columns)
    return rank if regularised else max(min(rank, int(tensor.observed.sum()) // unknowns), 1)
