"""Spherical harmonics, fitted to each map on its own by damped least squares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tecfill.engine.numerics.globe.harmonics import MAX_DEGREE, Harmonics
from tecfill.engine.numerics.stack import FrameStack
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution
from tecfill.errors import DataError


@dataclass(frozen=True)
class Parameters:
    """The settings of the fit. The defaults are those of the VISTA paper's auxiliary maps."""

    degree: int = parameter(11, "highest degree", symbol="l_max", minimum=0, maximum=MAX_DEGREE)
    damping: float = parameter(
        0.1,
        "weight of the penalty on rough maps",
        symbol="v",
        minimum=0,
        search=(0.001, 0.01, 0.1, 1.0, 10.0),
    )
    non_negative: bool | None = parameter(
        None, "constrain the maps not to be negative; if unset, where no observation is negative"
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Fit each map alone, by one Cholesky factorisation of (degree + 1)^2 rows."""
    stack = FrameStack(problem.axes, "sh")
    if not stack.is_geographic:
        raise DataError(
            "sh needs latitude and longitude axes with coordinates, and this array has none. "
            "Use the method auto, vista or linear."
        )
    non_negative = parameters.non_negative
    if non_negative is None:
        non_negative = bool(np.nanmin(problem.values) >= 0)
    harmonics = Harmonics(stack.rows.positions, stack.columns.positions, parameters.degree)
    maps, coefficients = harmonics.fit_frames(
        stack.of(problem.values), parameters.damping, non_negative, problem.threads
    )
    fitted = ~np.isnan(coefficients[..., 0])
    stack.bridge_frames(maps, fitted)
    empty = np.count_nonzero(~fitted & fitted.any(0))
    warning = f"{empty:,} maps have no observation, and were interpolated in time."
    return Solution(
        stack.undo(maps),
        resolved={"non_negative": non_negative},
        warnings=(warning,) if empty else (),
    )
