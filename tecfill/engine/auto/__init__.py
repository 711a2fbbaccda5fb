"""`auto`: a blend of models, chosen and calibrated by cross-validation on the data itself.

`solve` has the four steps, and docs/auto.md explains them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tecfill.axis import Role
from tecfill.engine.auto.bounds import learn_bounds
from tecfill.engine.auto.candidates import CANDIDATES, NAMES
from tecfill.engine.auto.candidates.kriging import kriging_for, why_kriging_is_needless
from tecfill.engine.auto.cross_validation import CrossValidation
from tecfill.engine.auto.distance import log_distance
from tecfill.engine.auto.effort import EFFORTS, Effort
from tecfill.engine.auto.final import CalibratedBlend
from tecfill.engine.auto.folds import make_folds
from tecfill.engine.auto.report import describe
from tecfill.engine.auto.scaling import Scaling
from tecfill.engine.auto.spikes import find_spikes, series_spikes
from tecfill.engine.auto.stacking import Blend
from tecfill.engine.auto.state import AutoState
from tecfill.engine.auto.units import Units
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution

_FEWEST_TO_CALIBRATE = 30  # withheld cells


@dataclass(frozen=True)
class Parameters:
    """None of these needs setting: cross-validation decides the rest."""

    estimate: str = parameter(
        "mean",
        "the mean keeps totals; the median has the least absolute error, and exact zeros",
        choices=("mean", "median"),
    )
    distrust_spikes: bool = parameter(True, "leave isolated outliers out of the fit and flag them")
    power: float | None = parameter(
        None,
        "the power to which non-negative data is raised for kriging; learnt for maps, else 1",
        above=0,
        maximum=1,
    )
    adaptive_rounds: int | None = parameter(
        None, "rounds of the adaptive pass, 0 for none; withheld cells decide if unset", minimum=0
    )
    effort: str = parameter(
        "normal", "fast for a first look, best for a figure in a paper", choices=EFFORTS
    )
    candidates: tuple[str, ...] | None = parameter(
        None, "try only these models, whatever they cost; all that suit if unset", choices=NAMES
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Cross-validate the candidates, stack them, fit the distribution of the errors, and fill."""
    lowest, highest = np.nanmin(problem.values), np.nanmax(problem.values)
    if lowest == highest:
        exact = {"std": np.zeros_like(problem.values)}
        return Solution(np.full_like(problem.values, lowest), layers=exact)
    units, bounds = Units.of(problem), learn_bounds(problem)
    state, spikes = _prepare(units.pose(problem), parameters)
    kriging, named = kriging_for(problem), parameters.candidates

    # 1. Cross-validate: each candidate predicts observations that are withheld from it.
    state.folds = make_folds(state)
    validation, kinds = CrossValidation(state), (kriging, *CANDIDATES)
    if named:
        left_out = [name for name in NAMES if name not in named]
        validation.skipped = dict.fromkeys(left_out, "It is not among the candidates given.")
    elif reason := why_kriging_is_needless(state):
        validation.skipped[kriging.name] = reason
    demanded = named or (["adaptive"] if parameters.adaptive_rounds else [])
    validation.run([kind for kind in kinds if kind.name not in validation.skipped], demanded)

    # 2. Stack: find the weights with the least loss on those. With no score, fall back to kriging.
    if validation.candidates:
        blend = validation.stack(fills_left=1)
        members, errors = validation.members(blend), validation.errors_of(blend)
    else:
        blend, errors = Blend.of(kriging.name), np.zeros(0)
        members = {kriging.name: state.instance(kriging)}

    # 3. Fit the distribution of the errors that this blend made.
    floor, ceiling = map(units.forward, bounds)
    calibrated = CalibratedBlend(state, blend, members, errors, (floor, ceiling))

    # 4. Fill: run the members on all observations, and read every layer from that distribution.
    distance = log_distance(state.problem.observed, problem.axes, problem.threads).reshape(-1)
    estimate, layers = calibrated.fill(distance)
    estimate = units.backward(estimate, *bounds)
    for key, layer in layers.items():
        is_spread = layer.ndim == estimate.ndim
        layers[key] = units.spread(layer) if is_spread else units.backward(layer, *bounds)
    problem.blank_unobserved_series(estimate)
    fills = [member.final for member in members.values()]
    state.release()
    details = describe(validation, blend, errors, distance, units.size)
    return Solution(
        estimate,
        sum(fill.iterations for fill in fills),
        all(fill.converged for fill in fills),
        distrusted=spikes,
        layers=layers,
        details=details | {"std_factors": calibrated.distribution.widths.mean(0).tolist()},
        warnings=_warnings(validation, named, errors),
    )


def _prepare(problem: Problem, parameters: Parameters) -> tuple[AutoState, np.ndarray | None]:
    """Choose the scaling, and set spikes aside. They are returned, to be flagged."""
    scaling, spikes = Scaling.fit(problem, parameters.power), None
    effort = Effort.named(parameters.effort)
    state = AutoState(problem, scaling, effort, parameters.adaptive_rounds, parameters.estimate)
    if parameters.distrust_spikes and (state.is_series or Role.UNORDERED not in problem.roles):
        if state.is_series:
            assert state.timeline is not None
            spikes = state.timeline.backward(series_spikes(state.timeline.forward(problem.values)))
        elif np.ndim(scaling.centre):
            spikes = find_spikes(scaling.forward(problem.values), problem.axes, problem.threads)
        else:  # one scaling for all cells can be applied slab by slab, which saves a copy
            spikes = find_spikes(problem.values, problem.axes, problem.threads, scaling.forward)
        if spikes.any():
            problem = replace(problem, values=np.where(spikes, np.nan, problem.values))
            state = replace(state, problem=problem, scaling=Scaling.fit(problem, parameters.power))
    return state, spikes


def _warnings(
    validation: CrossValidation, named: tuple[str, ...] | None, errors: np.ndarray
) -> tuple[str, ...]:
    if named and validation.state.folds and not validation.candidates:
        reasons = " ".join(f"{name}: {validation.skipped[name]}" for name in named)
        return (f"None of the candidates could run, so kriging fills unchecked. {reasons}",)
    if len(errors) < _FEWEST_TO_CALIBRATE:
        return ("There are too few observed cells to check the error bars: they are a guess.",)
    return ()
