"""iSVD: the singular value decomposition of an incomplete, noisy matrix (Cho and Reyhani, 2012).

It minimises lambda/2 |P(Y - X)|^2 + 1/2 |Y - U S V'|^2, equation (3), over orthonormal U and V,
diagonal S and the completed matrix Y. An array of more axes is worked frame by frame.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tecfill.engine.numerics.frame_by_frame import FrameSolutions, solve_frames
from tecfill.engine.papers.isvd.parameters import Parameters
from tecfill.engine.papers.isvd.printed import run_algorithm_1
from tecfill.engine.papers.isvd.rank import search_rank, withhold
from tecfill.engine.papers.isvd.stiefel import Decomposition
from tecfill.engine.problem import Part, Problem, Solution

__all__ = ["Parameters", "solve"]


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Decompose each frame. The factors of all frames come back as the parts u, s and v."""
    frames = solve_frames(problem, "isvd", lambda frame: _decompose(frame, parameters))
    return replace(frames.solution, parts=_gather_parts(problem, frames))


def _fit_with_exact_steps(
    frame: Problem, data: np.ndarray, parameters: Parameters, rng: np.random.Generator
) -> Decomposition:
    """The model at its final rank, roughly fitted."""
    if parameters.rank is None:
        withheld = withhold(frame, rng)
        model = Decomposition(data, frame.observed & ~withheld)
        best = search_rank(
            model, data, withheld, parameters.explained_share, parameters.rank_interval, rng
        )
        model.restart(frame.observed, *best)
    else:
        model = Decomposition(data, frame.observed)
        for _ in range(min(parameters.rank, *data.shape)):
            model.grow(1, rng)
            model.fit(parameters.tolerance, 3)
    return model


def _decompose(frame: Problem, parameters: Parameters) -> Solution:
    observed, rng = frame.observed, np.random.default_rng(frame.seed)
    unit = float(np.nanmax(np.abs(frame.values))) or 1.0
    data = np.nan_to_num(frame.values / unit).astype(np.float32)
    if parameters.solver == "printed":
        factors, completed, iterations, converged = run_algorithm_1(data, observed, parameters, rng)
        left, values, right = factors.left, factors.values * unit, factors.right
        estimate = unit * completed.astype(np.float64)
    else:
        model = _fit_with_exact_steps(frame, data, parameters, rng)
        converged = model.fit(parameters.tolerance, parameters.max_iterations)
        left, values, right = model.left, model.values * unit, model.right
        pull = parameters.data_weight / (1 + parameters.data_weight)  # the fixed point of (9)
        estimate = (left * values) @ right.T + pull * unit * model.misfit.astype(np.float64)
        iterations = model.iterations
    signs = np.where(left.sum(axis=0) < 0, -1, 1)
    left, right = left * signs, right * signs
    left[~observed.any(axis=1)], right[~observed.any(axis=0)] = np.nan, np.nan
    parts = {
        "u": Part(left, "left singular vectors"),
        "s": Part(values, "singular values"),
        "v": Part(right, "right singular vectors"),
    }
    details = {"rank": len(values)}
    return Solution(estimate, iterations, converged, parts=parts, details=details)


def _gather_parts(problem: Problem, frames: FrameSolutions) -> dict[str, Part]:
    """All frames' factors, padded with zeros to the highest rank. Empty frames have NaN."""
    outer = [i for i in range(len(problem.axes)) if i not in (*frames.rows, *frames.columns)]
    rank, parts = frames.solution.details["rank"], {}
    for name, along in (("u", frames.rows), ("s", ()), ("v", frames.columns)):
        shape = [problem.axes[index].size for index in (*outer, *along)]
        values = np.full((len(frames.each), math.prod(shape[len(outer) :]), rank), np.nan)
        for target, frame in zip(values, frames.each, strict=True):
            if frame is not None:
                part = frame.parts[name]
                target[...] = 0
                target[..., : part.values.shape[-1]] = part.values
        values = values.reshape(*shape, rank).astype(problem.values.dtype)
        parts[name] = Part(values, part.description, (*outer, *along, "component"))
    return parts
