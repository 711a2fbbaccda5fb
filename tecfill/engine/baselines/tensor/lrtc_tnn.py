"""LRTC-TNN: the least sum of truncated nuclear norms of all unfoldings (Chen, Yang and Sun, 2020).

It is HaLRTC, except that the largest singular values of each unfolding are not shrunk, so the main
patterns keep their size. The problem is not convex: ADMM starts with a high threshold, which lets
in only the main patterns, and lowers it step by step. A table of series is first folded by its
cycle, as the paper's tensors are place x day x time of day.

It is written from recollection of the paper's algorithm. Data that starts near zero, such as
counts, is left uncentred, as in the paper.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tecfill.axis import Role
from tecfill.engine.numerics.conjugate_gradients import Outcome, inner
from tecfill.engine.numerics.cycles import find_cycles
from tecfill.engine.numerics.interpolation import blank_empty_slices, interpolate
from tecfill.engine.numerics.parallel import thread_map
from tecfill.engine.numerics.timeline import Timeline
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution
from tecfill.errors import DataError

_FIRST_THRESHOLD = 0.3  # of the array's norm


@dataclass(frozen=True)
class Parameters:
    """The settings of LRTC-TNN: the truncation, and the schedule of the ADMM penalty."""

    truncation: float = parameter(
        0.1,
        "share of each unfolding's singular values that are not shrunk",
        symbol="theta",
        minimum=0,
        maximum=1,
        search=(0.05, 0.1, 0.2, 0.3),
    )
    growth: float = parameter(1.05, "factor on the ADMM penalty in each iteration", above=1)
    max_iterations: int = parameter(200, "most iterations", minimum=1)
    tolerance: float = parameter(1e-3, "relative misfit and change to stop at", above=0)


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Fill with LRTC-TNN. An iteration costs a Gram matrix and its eigenvectors for each axis."""
    timeline, period = Timeline(problem.axes), 0
    if problem.roles[0] is Role.TIME and problem.values.ndim <= 2 and not timeline.is_folded:
        period = folding_period(find_cycles(timeline.sample(problem.values)), timeline.length)
    tensor = fold(timeline.forward(problem.values), period) if period else problem.values
    if sum(size > 1 for size in tensor.shape) < 2:
        raise DataError("lrtc-tnn needs two axes, or a series with a cycle. Use auto or linear.")
    estimate, iterations, converged = complete_tensor(tensor, parameters, problem.threads)
    if period:
        estimate = timeline.backward(unfold(estimate, timeline.length))
    details = {"folded_by": period or None}
    return Solution(interpolate(problem, estimate), iterations, converged, details=details)


def folding_period(periods: list[float], length: int) -> int:
    """Choose the whole-number period that folds the series most nearly square, or 0 if none."""
    whole = [round(period) for period in periods if period == round(period) and period >= 4]
    return min(whole, key=lambda period: abs(math.log(period**2 / length)), default=0)


def fold(series: np.ndarray, period: int) -> np.ndarray:
    """Reshape (series, steps) to (series, repeat, phase), padding the last repeat with NaN."""
    padded = np.pad(series, ((0, 0), (0, -series.shape[1] % period)), constant_values=np.nan)
    return padded.reshape(len(series), -1, period)


def unfold(tensor: np.ndarray, length: int) -> np.ndarray:
    """Reshape (series, repeat, phase) back to (series, steps), without the padding."""
    return tensor.reshape(len(tensor), -1)[:, :length]


def complete_tensor(tensor: np.ndarray, parameters: Parameters, threads: int) -> Outcome:
    """Fill the gaps of `tensor` by ADMM. Slices without any observation stay NaN."""
    gaps = np.isnan(tensor)
    # The paper's traffic counts are proportional to one another, so data near zero is not centred.
    # Data far from zero is, or its mean would use up the precision of float32.
    least, most = float(np.nanmin(tensor)), float(np.nanmax(tensor))
    centre = 0.0 if 0 <= least < most / 2 else float(np.nanmean(tensor, dtype=np.float64))
    unit = float(np.nanmax(np.abs(tensor - centre))) or 1.0
    filled = np.where(gaps, 0, (tensor - centre) / unit).astype(np.float32)
    axes = [axis for axis, size in enumerate(tensor.shape) if size > 1]
    axes = axes[:1] if len(axes) == 2 else axes  # the two unfoldings of a matrix have one norm
    norm = math.sqrt(inner(filled, filled) / (1 - gaps.mean())) or 1.0
    threshold, weights = _FIRST_THRESHOLD * norm, gaps.astype(np.float32) / len(axes)
    multipliers = {axis: np.zeros_like(filled) for axis in axes}

    def misfit(axis: int) -> np.ndarray:
        shrunk = shrink_beyond(filled - multipliers[axis], axis, threshold, parameters.truncation)
        multipliers[axis] += shrunk - filled
        return shrunk - filled

    for iteration in range(1, parameters.max_iterations + 1):  # noqa: B007
        worst = max(inner(each, each) for each in thread_map(misfit, axes, threads))
        step = weights * sum(multipliers.values())
        filled += step
        threshold /= parameters.growth
        for multiplier in multipliers.values():
            multiplier -= step
            multiplier /= parameters.growth
        converged = max(worst, inner(step, step)) <= (parameters.tolerance * norm) ** 2
        if converged:
            break
    estimate = filled.astype(tensor.dtype) * unit + centre
    return Outcome(blank_empty_slices(estimate, ~gaps), iteration, converged)


def shrink_beyond(tensor: np.ndarray, axis: int, threshold: float, truncation: float) -> np.ndarray:
    """Lower the unfolding's singular values by `threshold`, except the largest `truncation` share.

    As in the authors' method, a value under the threshold goes to zero even among the largest.
    """
    moved = np.moveaxis(tensor, axis, 0)
    matrix = moved.reshape(len(moved), -1)
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    squares, vectors = np.linalg.eigh(wide @ wide.T)
    values = np.sqrt(np.maximum(squares, 0))
    kept = values > threshold
    spared = np.arange(len(values))[::-1] < math.ceil(truncation * len(values))
    shares = np.where(spared[kept], 1, 1 - threshold / values[kept]).astype(tensor.dtype)
    shrunk = np.linalg.multi_dot([vectors[:, kept] * shares, vectors[:, kept].T, wide])
    return np.moveaxis((shrunk if wide is matrix else shrunk.T).reshape(moved.shape), 0, axis)
