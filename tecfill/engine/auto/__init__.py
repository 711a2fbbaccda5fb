"""`auto`: kriging with a covariance learnt from the observed cells, checked on withheld ones."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tecfill.axis import Role
from tecfill.engine.auto.candidates import CANDIDATES
from tecfill.engine.auto.folds import make_folds
from tecfill.engine.auto.scaling import Scaling
from tecfill.engine.auto.selection import fill_with_best
from tecfill.engine.auto.spikes import find_spikes
from tecfill.engine.auto.study import EFFORTS, Study
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution

_FEWEST_TO_CALIBRATE = 30


@dataclass(frozen=True)
class Parameters:
    """None of them needs setting: withheld cells decide the rest."""

    distrust_spikes: bool = parameter(
        True, "leave isolated outliers out of the fit and flag them; never done in tables"
    )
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


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Rehearse the candidates on withheld cells, and fill with their best blend."""
    lowest, highest = np.nanmin(problem.values), np.nanmax(problem.values)
    if lowest == highest:
        exact = {"std": np.zeros_like(problem.values)}
        return Solution(np.full_like(problem.values, lowest), layers=exact)
    scaling = Scaling.fit(problem, parameters.power)
    spikes = None
    if parameters.distrust_spikes and Role.UNORDERED not in problem.roles:
        spikes = _spikes(problem, scaling)
        if spikes.any():
            problem = replace(problem, values=np.where(spikes, np.nan, problem.values))
            scaling = Scaling.fit(problem, parameters.power)

    study = Study(problem, scaling, parameters.effort, parameters.adaptive_rounds)
    study.folds = make_folds(study)
    solution = fill_with_best(study, CANDIDATES)
    study.release()
    _leave_unobserved_series(problem, solution)

    warnings: tuple[str, ...] = ()
    if solution.details["withheld_cells"] < _FEWEST_TO_CALIBRATE:
        warnings = ("There are too few observed cells to check the error bars: they are a guess.",)
    details = {**solution.details, "power": scaling.power}
    return replace(solution, distrusted=spikes, details=details, warnings=warnings)


def _spikes(problem: Problem, scaling: Scaling) -> np.ndarray:
    """One scaling for all cells can be applied slab by slab, which saves a copy of the array."""
    if np.ndim(scaling.centre):
        return find_spikes(scaling.forward(problem.values), problem.axes, problem.threads)
    return find_spikes(problem.values, problem.axes, problem.threads, scaling.forward)


def _leave_unobserved_series(problem: Problem, solution: Solution) -> None:
    """Nothing is known of a sensor or a channel that was never observed, so it stays missing."""
    if problem.values.ndim == 1:
        return
    for position, role in enumerate(problem.roles):
        if role in (Role.UNORDERED, Role.CHANNEL):
            others = tuple(i for i in range(problem.values.ndim) if i != position)
            np.moveaxis(solution.estimate, position, 0)[~problem.observed.any(others)] = np.nan
