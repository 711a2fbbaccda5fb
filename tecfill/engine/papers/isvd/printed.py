"""Algorithm 1 of the iSVD paper, step for step: what `--preset paper` runs.

Rules (6) and (7) are not the projection (4) from which the paper derives them. With the
retraction (5) they are a damped step of subspace iteration on Y, stable for any step length. They
remove only the symmetric off-diagonal part of U'YV, so above rank 1 they end near an SVD and not
at one. Y follows the observations by only lambda / (1 + lambda) of the misfit in an iteration, so
a run takes hundreds of iterations, each of a few products of rows x columns x rank.

The paper leaves open the constants below, the interval and the tolerance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.papers.isvd.parameters import Parameters
from tecfill.engine.papers.isvd.rank import Factors, explained_share

_STEP = 1.0  # eta, for data of mean square 1: the step that sets Y to U S V' in the gaps
_SMALL = 0.01  # the deviation of the random start of Y
_FIRST_RANK = 2  # "a small integer", and below the 5 that the paper calls larger
_PATIENCE = 10  # iterations for which E_obs must have settled


class PrintedResult(NamedTuple):
    """The factors, and Y (`completed`), in the units of the data that was given."""

    factors: Factors
    completed: np.ndarray
    iterations: int
    converged: bool


def run_algorithm_1(
    data: np.ndarray, observed: np.ndarray, parameters: Parameters, rng: np.random.Generator
) -> PrintedResult:
    """`data` is float32, with 0 in the gaps. A given rank is held fixed from the start."""
    mask = observed.astype(np.float32)
    count, full_rank = float(np.count_nonzero(observed)), min(data.shape)
    unit = math.sqrt(inner(data, data) / count) or 1.0
    data = data / np.float32(unit)
    completed = _SMALL * rng.standard_normal(data.shape, np.float32)
    rank = min(parameters.rank or _FIRST_RANK, full_rank)
    left, right = (_append(np.zeros((size, 0), np.float32), rank, rng) for size in data.shape)
    left, values = singular_values(completed, left, right)
    error, settled = math.inf, 0
    for iteration in range(1, parameters.max_iterations + 1):
        left = turn(completed, left, values, right)
        right = turn(completed.T, right, values, left)
        left, values = singular_values(completed, left, right)
        misfit = (data - completed) * mask
        completed += _STEP * (
            (left * values) @ right.T - completed + parameters.data_weight * misfit
        )
        due = parameters.rank is None and iteration % parameters.rank_interval == 0
        share = explained_share(np.sort(values)[::-1], full_rank)
        if due and len(values) < full_rank and share <= parameters.explained_share:
            left, right = _append(left, 1, rng), _append(right, 1, rng)
            left, values = singular_values(completed, left, right)
        earlier, error = error, inner(misfit, misfit) / count  # E_obs
        settled = settled + 1 if abs(error - earlier) < parameters.tolerance else 0
        if settled > _PATIENCE:
            break
    order = np.argsort(-values)
    factors = Factors(left[:, order], values[order].astype(np.float64) * unit, right[:, order])
    return PrintedResult(factors, completed * np.float32(unit), iteration, settled > _PATIENCE)


def turn(
    completed: np.ndarray, left: np.ndarray, values: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The next U by (6) and (5). With Y transposed and the factors exchanged, it is (7)."""
    image = completed @ right
    return _retract(left + _STEP * (image + left @ (image.T @ left)) * values)


def singular_values(
    completed: np.ndarray, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal of (8) made positive, after U with the signs that this takes."""
    values = np.einsum("ik,ik->k", left, completed @ right)
    return np.where(values < 0, -left, left), np.abs(values)


def _append(basis: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return _retract(np.hstack([basis, rng.standard_normal((len(basis), count), np.float32)]))


def _retract(matrix: np.ndarray) -> np.ndarray:
    """The Q of the QR decomposition whose R has a positive diagonal, so that no column flips."""
    basis, triangle = np.linalg.qr(matrix)
    return np.where(np.diag(triangle) < 0, -basis, basis)
