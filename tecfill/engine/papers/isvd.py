"""iSVD: the singular value decomposition of an incomplete, noisy matrix (Cho and Reyhani, 2012).

It minimises lambda/2 |P(Y - X)|^2 + 1/2 |Y - U S V'|^2, equation (3), over orthonormal U and V,
diagonal S and the completed matrix Y. The default solver, `StiefelSvd`, eliminates Y and so needs
far fewer iterations than the paper's, `run_algorithm_1`. An array of more than two axes is solved
frame by frame.

These departures from the paper make up the default solver, and cannot be undone singly:

- Y is set to its optimum, which the paper's gradient steps only approach.
- The steps use the projection (4) and the retraction (5). Rules (6) and (7) treat U U' as the
  identity and flip a sign, so they end near an SVD and not at one.
- Steps are scaled by the curvature and have an exact line search, as the paper gives no step size.
- The step for S keeps the off-diagonal part of (8), and removes it by rotating U and V. Dropping it
  would throw away part of the descent.
- New vectors start near the misfit's leading singular vectors, since random ones can converge to
  the pattern of the gaps.
- The rank also stops growing when the cross-validation error stops falling. With noise, rule (10)
  alone goes on to fit the noise.
- It stops on the relative fall of the misfit, which does not depend on the units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.frame_by_frame import FrameSolutions, solve_frames
from tecfill.engine.numerics.holdout import withhold_like_gaps
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Part, Problem, Solution

_EXACT = 1e-12  # the share of the data's energy that single precision cannot resolve
_POWER_STEPS = 3
_WITHHELD_SHARE = 0.1
_MOST_WITHHELD = 10_000
_RANK_GROWTH = 0.3
_RANK_PATIENCE = 2  # increases of the rank without a gain after which the search ends
_GAIN = 0.995  # a higher rank must bring the withheld error below this share of the best so far
_NEGLIGIBLE = 1e-7  # of the mean square of the data
_ROUGH_TOLERANCE = 0.01
_STEP = 1.0  # eta, for data of mean square 1: the step that sets Y to U S V' in the gaps
_START_DEVIATION = 0.01  # the deviation of the random start of Y
_FIRST_RANK = 2  # "a small integer", and below the 5 that the paper calls larger
_CALM_ITERATIONS = 10  # iterations for which E_obs must have settled


@dataclass(frozen=True)
class Parameters:
    """The settings of iSVD. None of them depends on the data's units."""

    rank: int | None = parameter(
        None, "number of singular values; by default it is found", symbol="k", minimum=1
    )
    explained_share: float = parameter(
        0.9,
        "share of the sum of all singular values at which the rank stops growing",
        symbol="tau",
        above=0,
        maximum=1,
        search=(0.5, 0.7, 0.9, 0.99),
    )
    data_weight: float = parameter(
        0.1,
        "pull of the observations on the estimate; it changes only what --denoise writes",
        symbol="lambda",
        above=0,
    )
    rank_interval: int = parameter(
        30, "most iterations between two increases of the rank", symbol="n_r", minimum=1
    )
    max_iterations: int = parameter(1000, "most iterations at the final rank", minimum=1)
    tolerance: float = parameter(
        1e-3,
        "relative fall of the squared misfit to stop at; for solver=printed, the change of E_obs",
        symbol="epsilon",
        above=0,
    )
    solver: str = parameter(
        "exact-steps",
        "exact-steps eliminates Y and cross-validates the rank; printed is the paper's Algorithm 1",
        choices=("exact-steps", "printed"),
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Decompose each frame, and return all frames' factors as the parts u, s and v."""
    frames = solve_frames(problem, "isvd", lambda frame: _decompose(frame, parameters))
    return replace(frames.solution, parts=_gather_parts(problem, frames))


def _fit_with_exact_steps(
    frame: Problem, data: np.ndarray, parameters: Parameters, rng: np.random.Generator
) -> StiefelSvd:
    """Grow a model to the given or cross-validated rank, fitting it only roughly."""
    if parameters.rank is None:
        withheld = _withhold(frame, rng)
        model = StiefelSvd(data, frame.observed & ~withheld)
        best = search_rank(
            model, data, withheld, parameters.explained_share, parameters.rank_interval, rng
        )
        model.restart(frame.observed, *best)
    else:
        model = StiefelSvd(data, frame.observed)
        for _ in range(min(parameters.rank, *data.shape)):
            model.grow(1, rng)
            model.fit(parameters.tolerance, 3)
    return model


def _decompose(frame: Problem, parameters: Parameters) -> Solution:
    """Decompose one frame. Rows and columns without observations get NaN in U and V."""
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
    """Stack all frames' factors, padded with zeros to the highest rank. Empty frames get NaN."""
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


def project(basis: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Project `gradient` on the tangent space of the Stiefel manifold at `basis`: equation (4)."""
    overlap = basis.T @ gradient
    return gradient - basis @ (overlap + overlap.T) / 2


def precondition(basis: np.ndarray, tangent: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Divide the tangent by the curvature, so that weak components move as fast as strong ones."""
    squares = values**2 + _EXACT * values[0] ** 2 + np.finfo(np.float32).tiny
    turn = basis.T @ tangent
    return (tangent - basis @ turn) / squares + basis @ (2 * turn / np.add.outer(squares, squares))


class StiefelSvd:
    """U S V' fitted to the observed cells by steps on the Stiefel manifolds of U and V.

    With Y at its optimum, objective (3) is a multiple of the squared misfit R at observed cells,
    and its gradient in U is a multiple of -R V S. Every step uses an exact line search.

    `data` must be 0 outside the `fitted` cells. `left` (U), the descending `values` (S) and `right`
    (V) are small and kept in float64; arrays of the matrix's size are float32.
    """

    def __init__(self, data: np.ndarray, fitted: np.ndarray) -> None:
        self._data, self._floor = data, _EXACT * inner(data, data)
        self.left, self.right = (np.zeros((size, 0)) for size in data.shape)
        self.values = np.zeros(0)
        self.iterations = 0
        self.restart(fitted, self.left, self.values, self.right)

    def restart(
        self, fitted: np.ndarray, left: np.ndarray, values: np.ndarray, right: np.ndarray
    ) -> None:
        """Continue from these factors on another set of cells, as after cross-validation."""
        self._mask = fitted.astype(np.float32)
        self.left, self.values, self.right = left, values, right
        self.misfit = (self._data - _product(left * values, right)) * self._mask

    def grow(self, count: int, rng: np.random.Generator) -> None:
        """Add `count` components, found by subspace iteration on the misfit.

        Data far from zero starts from its mean instead. The leading vectors of its misfit would
        show only where the gaps are, and leave them near zero.
        """
        energy = inner(self.misfit, self.misfit) * inner(self._mask, self._mask)
        if not len(self.values) and count == 1 and 2 * inner(self.misfit, self._mask) ** 2 > energy:
            left, right = self._mask.max(axis=1)[:, None], self._mask.max(axis=0)[:, None]
        else:
            right = rng.standard_normal((len(self.right), count))
            for _ in range(_POWER_STEPS):
                left = np.linalg.qr(self.misfit @ right.astype(np.float32))[0]
                right = self.misfit.T @ left
        step = self._advance(left, right)
        self._orthonormalise(
            np.hstack([self.left * self.values, step * left]), np.hstack([self.right, right])
        )

    def fit(self, tolerance: float, limit: int) -> bool:
        """Iterate until the squared misfit falls by less than `tolerance` of itself."""
        before = inner(self.misfit, self.misfit)
        for _ in range(limit):
            self.iterations += 1
            self._step_left()
            self._transpose()
            self._step_left()
            self._transpose()
            self._step_values()
            after = inner(self.misfit, self.misfit)
            if after <= self._floor or before - after <= tolerance * before:
                return True
            before = after
        return False

    def _step_left(self) -> None:
        gradient = self.misfit @ self.right.astype(np.float32) * self.values
        tangent = precondition(self.left, project(self.left, gradient), self.values)
        step = self._advance(tangent * self.values, self.right)
        self.left, triangle = np.linalg.qr(self.left + step * tangent)  # the retraction (5)
        self._diagonalise(triangle * self.values)

    def _step_values(self) -> None:
        """Update S by equation (8), keeping the off-diagonal part, which rotates U and V."""
        gradient = self.left.T @ (self.misfit @ self.right.astype(np.float32))
        step = self._advance(self.left @ gradient, self.right)
        self._diagonalise(np.diag(self.values) + step * gradient)

    def _advance(self, left: np.ndarray, right: np.ndarray) -> float:
        """Return the optimal step along left right', and subtract that step from the misfit."""
        change = _product(left, right) if self._is_row_major else _product(right, left).T
        change *= self._mask
        flat, misfit = change.ravel("K"), self.misfit.ravel("K")
        step = inner(flat, misfit) / (inner(flat, flat) or 1.0)
        flat *= step
        misfit -= flat
        return step

    @property
    def _is_row_major(self) -> bool:
        return self.misfit.flags.c_contiguous

    def _transpose(self) -> None:
        self.left, self.right = self.right, self.left
        self.misfit, self._mask = self.misfit.T, self._mask.T

    def _orthonormalise(self, left: np.ndarray, right: np.ndarray) -> None:
        (self.left, first), (self.right, second) = np.linalg.qr(left), np.linalg.qr(right)
        self._diagonalise(first @ second.T)

    def _diagonalise(self, core: np.ndarray) -> None:
        left, self.values, right = np.linalg.svd(core)
        self.left, self.right = self.left @ left, self.right @ right.T


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left.astype(np.float32) @ right.astype(np.float32).T


class SvdFactors(NamedTuple):
    """A truncated SVD: U (rows, rank), descending singular values, and V (columns, rank)."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray


def explained_share(values: np.ndarray, full_rank: int) -> float:
    """Bound from below the share of `values` in the sum of all singular values: equation (10)."""
    return float(values.sum() / (values.sum() + (full_rank - len(values)) * values[-1] or 1.0))


def _withhold(frame: Problem, rng: np.random.Generator) -> np.ndarray:
    """Choose validation cells shaped like the gaps, leaving every row and column some data."""
    share = min(_WITHHELD_SHARE, _MOST_WITHHELD / np.count_nonzero(frame.observed))
    withheld = withhold_like_gaps(frame.observed, frame.axes, share, rng)
    kept = frame.observed & ~withheld
    return withheld & kept.any(axis=0) & kept.any(axis=1)[:, None]


def search_rank(
    model: StiefelSvd,
    data: np.ndarray,
    withheld: np.ndarray,
    share: float,
    interval: int,
    rng: np.random.Generator,
) -> SvdFactors:
    """Choose the rank by cross-validation, and return the best leading components.

    `model`, which is not fitted to `withheld`, grows until the paper's rule (10) holds or the error
    at the withheld cells stops falling.
    """
    rows, columns = np.nonzero(withheld)
    known = data[rows, columns].astype(np.float64)
    floor = _NEGLIGIBLE * float(known @ known)
    least, failures, full_rank = math.inf, 0, min(data.shape)
    best = SvdFactors(model.left, model.values, model.right)
    while failures < _RANK_PATIENCE and (rank := len(model.values)) < full_rank:
        model.grow(min(max(round(_RANK_GROWTH * rank), 1), full_rank - rank), rng)
        model.fit(_ROUGH_TOLERANCE, interval)
        sums = np.cumsum(model.left[rows] * model.values * model.right[columns], axis=1)
        errors = ((sums - known[:, None]) ** 2).sum(axis=0) + floor
        failures += 1
        if errors.min() < _GAIN * least:
            least, failures = errors.min(), 0
            kept = int(np.argmax(_GAIN * errors <= least)) + 1
            best = SvdFactors(model.left[:, :kept], model.values[:kept], model.right[:, :kept])
        if explained_share(model.values, full_rank) > share:
            break
    return best


class PrintedResult(NamedTuple):
    """The result of Algorithm 1: the factors and Y (`completed`), in the data's units."""

    factors: SvdFactors
    completed: np.ndarray
    iterations: int
    converged: bool


def run_algorithm_1(
    data: np.ndarray, observed: np.ndarray, parameters: Parameters, rng: np.random.Generator
) -> PrintedResult:
    """Run the paper's Algorithm 1 step for step, as `--preset paper` does.

    `data` is float32, with 0 in the gaps. A given rank is held fixed from the start. The paper
    leaves open the step, the start, the first rank, the interval and the stopping rule.

    Rules (6) and (7) are not the projection (4) from which the paper derives them. With the
    retraction (5) they are a damped step of subspace iteration on Y, stable for any step length.
    They remove only the symmetric off-diagonal part of U'YV, so above rank 1 they end near an SVD
    and not at one. Y moves by only lambda / (1 + lambda) of the misfit in an iteration, so a run
    takes hundreds of iterations, each of a few products of rows x columns x rank.
    """
    mask = observed.astype(np.float32)
    count, full_rank = float(np.count_nonzero(observed)), min(data.shape)
    unit = math.sqrt(inner(data, data) / count) or 1.0
    data = data / np.float32(unit)
    completed = _START_DEVIATION * rng.standard_normal(data.shape, np.float32)
    rank = min(parameters.rank or _FIRST_RANK, full_rank)
    left, right = (
        _add_random_columns(np.zeros((size, 0), np.float32), rank, rng) for size in data.shape
    )
    left, values = singular_values(completed, left, right)
    error, settled = math.inf, 0
    for iteration in range(1, parameters.max_iterations + 1):
        left = update_basis(completed, left, values, right)
        right = update_basis(completed.T, right, values, left)
        left, values = singular_values(completed, left, right)
        misfit = (data - completed) * mask
        completed += _STEP * (
            (left * values) @ right.T - completed + parameters.data_weight * misfit
        )
        due = parameters.rank is None and iteration % parameters.rank_interval == 0
        share = explained_share(np.sort(values)[::-1], full_rank)
        if due and len(values) < full_rank and share <= parameters.explained_share:
            left, right = _add_random_columns(left, 1, rng), _add_random_columns(right, 1, rng)
            left, values = singular_values(completed, left, right)
        earlier, error = error, inner(misfit, misfit) / count  # E_obs
        settled = settled + 1 if abs(error - earlier) < parameters.tolerance else 0
        if settled > _CALM_ITERATIONS:
            break
    order = np.argsort(-values)
    factors = SvdFactors(left[:, order], values[order].astype(np.float64) * unit, right[:, order])
    return PrintedResult(
        factors, completed * np.float32(unit), iteration, settled > _CALM_ITERATIONS
    )


def update_basis(
    completed: np.ndarray, left: np.ndarray, values: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Update U by (6) and (5). With Y transposed and the factors exchanged, this is (7)."""
    image = completed @ right
    return _retract(left + _STEP * (image + left @ (image.T @ left)) * values)


def singular_values(
    completed: np.ndarray, left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return U and the diagonal of (8), with signs flipped so that the diagonal is positive."""
    values = np.einsum("ik,ik->k", left, completed @ right)
    return np.where(values < 0, -left, left), np.abs(values)


def _add_random_columns(basis: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return _retract(np.hstack([basis, rng.standard_normal((len(basis), count), np.float32)]))


def _retract(matrix: np.ndarray) -> np.ndarray:
    """Return Q of the QR decomposition whose R has a positive diagonal, so that no column flips."""
    basis, triangle = np.linalg.qr(matrix)
    return np.where(np.diag(triangle) < 0, -basis, basis)
