"""The low-rank candidate: a variational Bayesian factorisation that finds its rank and noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tecfill.axis import Role
from tecfill.engine.auto.candidate import Candidate, Fill
from tecfill.engine.auto.state import AutoState, Fold, mean_step
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.problem import Problem

_FIRST_RANK = 16
_MAX_ITERATIONS = 80
_SMOOTH = 0.5  # steps between neighbours, in standard deviations; unrelated ones give 1.1
_EXACT = 1e-11  # a noise variance below which the matrix counts as recovered


@dataclass(frozen=True, eq=False)
class Factor:
    """The posterior of each row of a factor: its mean, and its covariance."""

    mean: np.ndarray
    covariance: np.ndarray

    def moments(self) -> np.ndarray:
        """Return the expected outer product of each row with itself."""
        return self.covariance + self.mean[:, :, None] * self.mean[:, None, :]

    def times(self, matrix: np.ndarray) -> Factor:
        """Multiply the factor by `matrix`, in two large products and none for each row."""
        half = np.tensordot(self.covariance, matrix, 1).swapaxes(1, 2)
        return Factor(self.mean @ matrix, np.tensordot(half, matrix, 1))


@dataclass(frozen=True, eq=False)
class Factorisation:
    """matrix = left right' + white noise of the variance `noise`."""

    left: Factor
    right: Factor
    noise: float
    iterations: int = 0
    converged: bool = False

    def variance(self) -> np.ndarray:
        """Return the variance of a new observation at each entry."""
        left, right = self.left, self.right
        variance = _packed(left.moments(), 2) @ _packed(right.covariance).T
        spread = right.mean[:, :, None] * right.mean[:, None, :]
        return (
            np.maximum(variance + _packed(left.covariance, 2) @ _packed(spread).T, 0) + self.noise
        )


class LowRank(Candidate):
    """The array as a matrix of one axis against all the others."""

    name = "low-rank"
    fit: Factorisation | None = None

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Accept tables, matrices, and cubes that are neither maps nor video."""
        is_matrix = _matrix_axis(state.problem) is not None
        return None if is_matrix else "The array is not a table, a matrix or a stack of bands."

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds. Noisy series take far more iterations than low-rank matrices."""
        return (2e-5 if state.is_series else 3e-6) * state.problem.values.size

    def fill(self, fold: Fold) -> Fill:
        """Return the posterior mean and deviation; NaN in rows and columns never observed."""
        problem, axis = fold.training, _matrix_axis(self.state.problem) or 0
        scale = float(np.sqrt(np.nanmean(np.square(fold.whole.values, dtype=np.float64)))) or 1.0
        moved = np.moveaxis(problem.values, axis, 0)
        matrix = moved.reshape(len(moved), -1).astype(float) / scale
        grows = not _is_smooth(self.state)
        fit = self.fit = factorise(matrix, self.fit, self.rng, problem.threads, grows)
        seen = np.isfinite(matrix)
        known = seen.any(1)[:, None] & seen.any(0)
        mean, std = (
            np.moveaxis(np.where(known, a * scale, np.nan).reshape(moved.shape), 0, axis)
            for a in (fit.left.mean @ fit.right.mean.T, np.sqrt(fit.variance()))
        )
        self.details = {"rank": fit.left.mean.shape[1], "axis": problem.axes[axis].name}
        return Fill(mean.astype(problem.values.dtype), std, None, fit.iterations, fit.converged)


def _is_smooth(state: AutoState) -> bool:
    """Tell whether the array is a matrix whose neighbours agree along both axes, as in a picture.

    Its rank would grow without end, at a cubic cost, and kriging would still do better.
    """
    values = state.problem.values
    if values.ndim != 2 or state.is_series or Role.UNORDERED in state.problem.roles:
        return False
    return max(mean_step(values, axis) for axis in (0, 1)) < _SMOOTH * float(np.nanstd(values))


def _matrix_axis(problem: Problem) -> int | None:
    """Choose the axis to set against the others: an unordered or spectral one, or a matrix's."""
    shape, roles = problem.values.shape, problem.roles
    if sum(size > 1 for size in shape) < 2 or Role.LATITUDE in roles:
        return None
    if Role.UNORDERED in roles:
        return max(
            (i for i, role in enumerate(roles) if role is Role.UNORDERED), key=shape.__getitem__
        )
    if len(shape) == 2:
        return 1
    if Role.CHANNEL in roles:
        return len(shape) - 1 if shape[-1] > 4 else None
    is_video = roles[0] is Role.TIME and not problem.axes[0].guessed
    if is_video or len(shape) > 3:
        return None
    return min(range(3), key=lambda axis: mean_step(problem.values, axis))  # spectra are smoothest


def factorise(
    matrix: np.ndarray,
    start: Factorisation | None,
    rng: np.random.Generator,
    threads: int,
    grows: bool = True,
) -> Factorisation:
    """Factorise a matrix with NaN gaps by variational Bayes.

    Components that the data does not support die out. If it `grows`, the rank doubles until one
    does.
    """
    seen = np.isfinite(matrix).astype(np.float64)
    values, count = np.nan_to_num(matrix), seen.sum()
    rows, columns = matrix.shape
    affordable = min((2e10 / matrix.size) ** 0.5, (2e7 / (rows + columns)) ** 0.5)
    most = int(max(min(rows, columns, affordable, 0.7 * count / (rows + columns) + 2), 1))
    fit = start or _grown(None, values, seen, min(_FIRST_RANK, most), rng)
    may_grow, since_growth = grows and start is None, 0
    for iteration in range(1, _MAX_ITERATIONS + 1):
        rank, previous = fit.left.mean.shape[1], fit.noise
        fit = _sweep(fit, values, seen, threads)
        since_growth += 1
        may_grow = may_grow and fit.left.mean.shape[1] == rank < most
        if may_grow and since_growth == 4:
            fit, since_growth = _grown(fit, values, seen, min(2 * rank, most), rng), 0
        elif fit.noise < _EXACT or (since_growth > 4 and abs(fit.noise / previous - 1) < 2e-3):
            return Factorisation(fit.left, fit.right, fit.noise, iteration, True)
    return Factorisation(fit.left, fit.right, fit.noise, _MAX_ITERATIONS, False)


def _sweep(fit: Factorisation, values: np.ndarray, seen: np.ndarray, threads: int) -> Factorisation:
    """Update both factors and the noise, then turn to principal axes to converge faster."""
    rank = fit.left.mean.shape[1]
    left, _ = _update(values, seen, fit.right, np.ones(rank), fit.noise, threads)
    prior = np.diagonal(fit.right.moments().mean(0))
    right, grams = _update(values.T, seen.T, left, prior, fit.noise, threads)
    explained = np.vdot(values @ right.mean, left.mean)
    squares = np.vdot(values, values) - 2 * explained + np.vdot(grams, right.moments())
    noise = max(squares / seen.sum(), _EXACT / 10)

    root = np.linalg.cholesky(left.moments().mean(0))
    _, turn = np.linalg.eigh(root.T @ right.moments().mean(0) @ root)
    left, right = left.times(np.linalg.inv(root).T @ turn), right.times(root @ turn)
    alive = np.square(left.mean).mean(0) > 0.03
    alive[-1] = True
    if not alive.all():
        left, right = (factor.times(np.eye(rank)[:, alive]) for factor in (left, right))
    return Factorisation(left, right, noise)


def _update(
    values: np.ndarray,
    seen: np.ndarray,
    other: Factor,
    prior: np.ndarray,
    noise: float,
    threads: int,
) -> tuple[Factor, np.ndarray]:
    """Return the posterior of each row given the other factor, and the rows' Gram matrices."""
    rank, packed = len(prior), _packed(other.moments())
    upper = np.triu_indices(rank)
    grams, covariance = np.empty((2, len(values), rank, rank))

    def solve(part: slice) -> None:
        grams[part, upper[0], upper[1]] = grams[part, upper[1], upper[0]] = seen[part] @ packed
        covariance[part] = noise * np.linalg.inv(grams[part] + np.diag(noise / prior))

    thread_map(solve, chunks(len(values), 256), threads)
    mean = (covariance @ (values @ other.mean)[:, :, None])[:, :, 0] / noise
    return Factor(mean, covariance), grams


def _grown(
    fit: Factorisation | None,
    values: np.ndarray,
    seen: np.ndarray,
    rank: int,
    rng: np.random.Generator,
) -> Factorisation:
    """Add the leading singular vectors of the residual to `fit`, up to `rank`."""
    rows, columns = values.shape
    left, right = (np.zeros((rows, 0)), np.zeros((columns, 0)))
    if fit is not None:
        left, right = fit.left.mean, fit.right.mean
    residual = (values - left @ right.T) * seen
    basis = rng.normal(size=(rows, rank - left.shape[1]))
    for _ in range(4):
        basis = np.linalg.qr(residual @ (residual.T @ basis))[0]
    left = np.hstack([left, basis * rows**0.5])
    right = np.hstack([right, residual.T @ basis / rows**0.5 / seen.mean() ** 0.5])
    noise = max(np.vdot(residual, residual) / seen.sum() / 100, _EXACT)
    tiny = 1e-12 * np.eye(rank)
    factors = (
        Factor(mean, np.broadcast_to(tiny, (len(mean), rank, rank))) for mean in (left, right)
    )
    return Factorisation(next(factors), next(factors), noise)


def _packed(matrices: np.ndarray, off_diagonal: float = 1) -> np.ndarray:
    """The upper triangles of symmetric matrices, one per row."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[:, rows, columns] * np.where(rows == columns, 1, off_diagonal)
