"""VISTA: video imputation with softImpute, temporal smoothing and auxiliary data.

The source is Sun, Hua, Ren, Zou, Sun and Chen, "Matrix completion methods for the total electron
content video reconstruction" (arXiv:2012.01618). Each frame is of low rank, close to the frames
before and after it, and close to a smooth auxiliary map. The last two terms fill large patches,
where low rank alone fails. `pipeline` prepares the data, and `solvers` minimises the objective.

These departures from the paper cannot be undone, and stay under `--preset paper`:

- A step in time is weighted in inverse proportion to its length. The paper's steps are even, and
  frames on either side of an outage should not be tied like neighbours.
- Frames, rows and columns that no loss term covers are interpolated, as the objective alone would
  put the mean there.
- Values are floored before Box-Cox, since maps hold a few zeros and negative values. Signed data
  has no logarithm, and gets no power.

Where a `rank` limit binds, Algorithm 1 continues from ADMM's result: the limit is not convex, and
ADMM can cycle under it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tecfill.engine.numerics.backgrounds import usable_backgrounds
from tecfill.engine.numerics.globe.harmonics import MAX_DEGREE
from tecfill.engine.numerics.holdout import withhold_like_gaps
from tecfill.engine.papers.vista.pipeline import Pipeline
from tecfill.engine.papers.vista.solvers import (
    ADMM_TOLERANCE,
    ALS_TOLERANCE,
    FrameFactors,
    Minimum,
    Objective,
    last_shrinkage,
    minimise_by_admm,
    minimise_by_als,
)
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution

_AUXILIARY_WEIGHTS = (0.03, 0.2, 1.0)  # the authors', and those that a good background may earn
_WITHHELD = 0.15  # of the observations, to choose among them


@dataclass(frozen=True)
class MatrixParameters:
    """The settings that `vista` shares with `softimpute`. Weights apply to standardised values."""

    rank_weight: float | None = parameter(
        None,
        "weight of each frame's nuclear norm; if unset 0.9, and less on frames under 180 x 360",
        symbol="lambda_1",
        above=0,
        search=(0.01, 0.03, 0.1, 0.25, 0.5, 0.9, 1.5, 3.0),
    )
    rank: int | None = parameter(
        None, "the highest rank of a frame; no limit if unset", symbol="r", minimum=1
    )
    power: float | None = parameter(
        None,
        "Box-Cox power, for positive data; 1 for none. If unset, 0.1 on maps and 1 otherwise",
        minimum=0,
        maximum=1,
    )
    solver: str = parameter(
        "admm",
        "admm solves the convex form; als is the paper's Algorithm 1",
        choices=("admm", "als"),
    )
    final_shrinkage: bool = parameter(False, "end with steps 10 to 14 of the paper's Algorithm 1")
    tolerance: float | None = parameter(
        None,
        "where to stop: the scaled residual of admm (0.02 if unset), or the change of als (1e-5)",
        symbol="tau",
        above=0,
    )
    max_iterations: int = parameter(500, "the most iterations", symbol="K", minimum=1)


@dataclass(frozen=True)
class Parameters(MatrixParameters):
    """The settings that VISTA adds. The default weights are those of the authors' code."""

    temporal_weight: float = parameter(
        0.268,
        "weight of the change from frame to frame, at the median time step",
        symbol="lambda_2",
        minimum=0,
        search=(0.0, 0.05, 0.15, 0.268, 0.6, 1.5, 4.0, 10.0),
    )
    auxiliary_weight: float = parameter(
        _AUXILIARY_WEIGHTS[0],
        "weight of the auxiliary maps; with --background, withheld cells may raise the default",
        symbol="lambda_3",
        minimum=0,
        search=(0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0),
    )
    auxiliary: str | None = parameter(
        None,
        "FILE[:VAR] of auxiliary maps, used as they are in place of harmonics or --background",
        file="field",
    )
    degree: int = parameter(
        11, "highest degree of the harmonics", symbol="l_max", minimum=0, maximum=MAX_DEGREE
    )
    damping: float = parameter(0.1, "damping of the harmonics", symbol="v", minimum=0)
    frame: str = parameter(
        "local-time",
        "where global maps are solved: fixed to the Sun, in magnetic local time, or as given",
        choices=("local-time", "magnetic", "earth"),
    )


def solve(problem: Problem, parameters: Parameters, method: str = "vista") -> Solution:
    """Fill a video of maps with VISTA. `method` is the name to use in messages."""
    is_open = parameters.auxiliary_weight == _AUXILIARY_WEIGHTS[0] and not parameters.auxiliary
    if is_open and usable_backgrounds(problem):
        parameters = replace(parameters, auxiliary_weight=_learn_weight(problem, parameters))
    return _solve(problem, parameters, method)


def _learn_weight(problem: Problem, parameters: Parameters) -> float:
    """Raise the auxiliary weight for as long as that lowers the error at withheld cells."""
    rng = np.random.default_rng(problem.seed)
    hidden = withhold_like_gaps(problem.observed, problem.axes, _WITHHELD, rng, problem.domain)
    training = replace(problem, values=np.where(hidden, np.nan, problem.values))
    best, least = _AUXILIARY_WEIGHTS[0], np.inf
    for weight in _AUXILIARY_WEIGHTS:
        estimate = _solve(training, replace(parameters, auxiliary_weight=weight), "vista").estimate
        loss = np.nansum((estimate - problem.values)[hidden] ** 2, dtype=float)
        if not loss < least:
            break
        best, least = weight, float(loss)
    return best


def _solve(problem: Problem, parameters: Parameters, method: str) -> Solution:
    pipeline = Pipeline(problem, parameters, method)
    objective, start = pipeline.build_objective()
    if problem.start is not None:
        earlier = pipeline.forward(problem.start)
        np.copyto(start, earlier, where=np.isfinite(earlier))
        del earlier
    tolerance = parameters.tolerance or (
        ALS_TOLERANCE if parameters.solver == "als" else ADMM_TOLERANCE
    )
    minimum = _minimise(objective, start, tolerance, problem, parameters)
    scores = minimum.frames
    value = objective.value(scores, minimum.singular_values)
    if parameters.final_shrinkage:
        data = pipeline.forward(problem.values)
        for index in np.ndindex(scores.shape[:2]):
            scores[index] = last_shrinkage(scores[index], data[index], pipeline.rank_weight)
    return Solution(
        pipeline.backward(scores, objective),
        minimum.iterations,
        minimum.converged,
        resolved={
            "rank_weight": pipeline.rank_weight,
            "power": pipeline.power,
            "tolerance": tolerance,
        }
        | ({"auxiliary_weight": parameters.auxiliary_weight} if problem.backgrounds else {}),
        details={
            "objective": value,
            "frame": pipeline.reference.name,
            "auxiliary": pipeline.auxiliary_source,
            "box_cox": pipeline.transform.power is not None,
            "background_weights": pipeline.background_weights,
        },
        warnings=tuple(pipeline.warnings),
    )


def _minimise(
    objective: Objective,
    start: np.ndarray,
    tolerance: float,
    problem: Problem,
    parameters: Parameters,
) -> Minimum:
    """Run the chosen solver, and continue with Algorithm 1 if ADMM exceeds a rank limit."""
    rank, most = parameters.rank, parameters.max_iterations
    if parameters.solver == "als":
        warm = None if problem.start is None else start
        factors = FrameFactors(objective, rank, problem.seed, warm)
        return minimise_by_als(factors, tolerance, most, problem.progress)
    convex = minimise_by_admm(objective, start, tolerance, most, problem.threads, problem.progress)
    if rank is None or all(len(values) <= rank for values in convex.singular_values or ()):
        return convex
    # A rank limit that binds is not convex, and ADMM can cycle under it. Algorithm 1 cannot.
    factors = FrameFactors(objective, rank, problem.seed, convex.frames)
    limited = minimise_by_als(factors, (tolerance / 20) ** 2, most, problem.progress)
    return limited._replace(iterations=convex.iterations + limited.iterations)
