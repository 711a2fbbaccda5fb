"""The low-rank candidate: a variational Bayesian factorisation that finds its rank and noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tecfill.axis import Role
from tecfill.engine.auto.candidate import Candidate, Fill
from tecfill.engine.auto.state import AutoState, Fold, mean_step
from tecfill.engine.numerics.parallel import chunks, thread_map
from tecfill.engine.problem import Problem

_FIRST_RANK = 16
_MAX_ITERATIONS = 80
_SMOOTH = 0.5  # steps between neighbours, in standard deviations; unrelated ones give 1.1
# Series are never of low rank exactly, so their noise would creep down long after the fill is done.
_SETTLED, _SETTLED_SERIES = 2e-3, 3e-2
_SWEEPS, _SERIES_SWEEPS = 20, 8  # about what that takes
_EXACT = 1e-11  # a noise variance below which the matrix counts as recovered


@dataclass(frozen=True, eq=False)
class Factor:
    """The posterior of each row of a factor: its mean, and its covariance.

    The covariance is kept as it was before the factor was multiplied by `turn`, because that
    product costs as much as a sweep, and the longer factor's is needed only at the end.
    """

    mean: np.ndarray
    unturned: np.ndarray
    turn: np.ndarray | None = None

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of each row."""
        return self.unturned if self.turn is None else self.turn.T @ self.unturned @ self.turn

    def mean_moment(self) -> np.ndarray:
        """Return the mean of `moments` over the rows."""
        return self.covariance.mean(0) + self.mean.T @ self.mean / len(self.mean)

    def moments(self) -> np.ndarray:
        """Return the expected outer product of each row with itself."""
        return self.covariance + self.mean[:, :, None] * self.mean[:, None, :]

    def times(self, matrix: np.ndarray) -> Factor:
        """Multiply the factor by `matrix`."""
        return Factor(self.mean @ matrix, self.covariance, matrix)


@dataclass(frozen=True, eq=False)
class Factorisation:
    """matrix = left right' + white noise of the variance `noise`."""

    left: Factor
    right: Factor
    noise: float
    iterations: int = 0
    converged: bool = False

    def transposed(self) -> Factorisation:
        """Return the factorisation of the transposed matrix."""
        return replace(self, left=self.right, right=self.left)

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
    parallel = True

    def __init__(self, state: AutoState) -> None:
        super().__init__(state)
        whole = state.problem
        self.axis = _matrix_axis(whole) or 0
        self.scale = float(np.sqrt(np.nanmean(np.square(whole.values, dtype=np.float64)))) or 1.0
        self.first = self._factorise(state.folds[0] if state.folds else Fold(whole), None)
        self.details = {"rank": self.first.left.mean.shape[1], "axis": whole.axes[self.axis].name}

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Accept tables, matrices, and cubes that are neither maps nor video."""
        is_matrix = _matrix_axis(state.problem) is not None
        return None if is_matrix else "The array is not a table, a matrix or a stack of bands."

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds of the sweeps, at a middling rank where only the fit can tell it."""
        values = state.problem.values
        rows = values.shape[_matrix_axis(state.problem) or 0]
        sides = rows, values.size // rows
        count = int(np.count_nonzero(state.problem.observed))
        rank = min(_supported_rank(sides, count), _highest_rank(state), 2 * _FIRST_RANK)
        return (_SERIES_SWEEPS if state.is_series else _SWEEPS) * _sweep_seconds(sides, rank)

    def fill(self, fold: Fold) -> Fill:
        """Return the posterior mean and deviation; NaN in rows and columns never observed."""
        problem, axis, scale = fold.training, self.axis, self.scale
        # The first fold has seen the cells of the others, so only the last fit starts from it.
        start = self.first if fold.is_final else None
        fit = self.first if fold.number == 0 else self._factorise(fold, start)
        moved = np.moveaxis(problem.observed, axis, 0)
        seen = moved.reshape(len(moved), -1)
        known = np.outer(seen.any(1), seen.any(0))
        mean, std = (
            np.moveaxis(np.where(known, a * scale, np.nan).reshape(moved.shape), 0, axis)
            for a in (fit.left.mean @ fit.right.mean.T, np.sqrt(fit.variance()))
        )
        return Fill(mean.astype(problem.values.dtype), std, None, fit.iterations, fit.converged)

    def _factorise(self, fold: Fold, start: Factorisation | None) -> Factorisation:
        moved, state = np.moveaxis(fold.training.values, self.axis, 0), self.state
        rng = state.generator(f"{self.name} {fold.number}")
        matrix = moved.reshape(len(moved), -1).astype(float) / self.scale
        settled = _SETTLED_SERIES if state.is_series else _SETTLED
        return factorise(matrix, start, rng, fold.whole.threads, _highest_rank(state), settled)


def _supported_rank(shape: tuple[int, ...], count: float) -> int:
    """Return the highest rank that `count` observations can tell, and that memory allows."""
    affordable = min((2e10 / (shape[0] * shape[1])) ** 0.5, (2e7 / sum(shape)) ** 0.5)
    return int(max(min(*shape, affordable, 0.7 * count / sum(shape) + 2), 1))


def _sweep_seconds(shape: tuple[int, ...], rank: float) -> float:
    """Estimate the seconds of the Gram matrices, and of an inverse for each row and column."""
    products = shape[0] * shape[1] * (1e-8 + 8e-11 * rank**2)
    return products + sum(shape) * (2e-6 + 1.5e-8 * rank**2 + 4e-10 * rank**3)


def _highest_rank(state: AutoState) -> float:
    """Limit the rank of series, and of pictures, whose neighbours agree along two axes.

    Theirs would grow without end, at a cubic cost, and other candidates would still do better.
    """
    values = state.problem.values
    if state.is_series:
        return 2 * _FIRST_RANK
    if {Role.UNORDERED, Role.CHANNEL} & {*state.problem.roles}:
        return np.inf
    steps = sorted(mean_step(values, axis) for axis in range(values.ndim))
    return _FIRST_RANK if steps[1] < _SMOOTH * float(np.nanstd(values)) else np.inf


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
    highest_rank: float = np.inf,
    settled: float = _SETTLED,
) -> Factorisation:
    """Factorise a matrix with NaN gaps by variational Bayes.

    Components that the data does not support die out. The rank doubles until one does, up to
    `highest_rank`. It ends when a sweep changes the noise by less than the share `settled`.
    """
    if len(matrix) < matrix.shape[1]:
        start = start and start.transposed()
        return factorise(matrix.T.copy(), start, rng, threads, highest_rank, settled).transposed()
    seen = np.isfinite(matrix).astype(np.float64)
    values, count = np.nan_to_num(matrix), seen.sum()
    most = int(min(_supported_rank(matrix.shape, count), highest_rank))
    fit = start or _grown(None, values, seen, min(_FIRST_RANK, most), rng)
    may_grow, since_growth = start is None, 0
    for iteration in range(1, _MAX_ITERATIONS + 1):
        rank, previous = fit.left.mean.shape[1], fit.noise
        fit = _sweep(fit, values, seen, threads)
        since_growth += 1
        may_grow = may_grow and fit.left.mean.shape[1] == rank < most
        if may_grow and since_growth == 4:
            fit, since_growth = _grown(fit, values, seen, min(2 * rank, most), rng), 0
        elif fit.noise < _EXACT or (since_growth > 4 and abs(fit.noise / previous - 1) < settled):
            return Factorisation(fit.left, fit.right, fit.noise, iteration, True)
    return Factorisation(fit.left, fit.right, fit.noise, _MAX_ITERATIONS, False)


def _sweep(fit: Factorisation, values: np.ndarray, seen: np.ndarray, threads: int) -> Factorisation:
    """Update both factors and the noise, then turn to principal axes to converge faster."""
    rank = fit.left.mean.shape[1]
    left, _ = _update(values, seen, fit.right, np.ones(rank), fit.noise, threads)
    prior = np.diagonal(fit.right.mean_moment())
    right, grams = _update(values.T, seen.T, left, prior, fit.noise, threads)
    explained = np.vdot(values @ right.mean, left.mean)
    squares = np.vdot(values, values) - 2 * explained + np.vdot(grams, right.moments())
    noise = max(squares / seen.sum(), _EXACT / 10)

    root = np.linalg.cholesky(left.mean_moment())
    _, turn = np.linalg.eigh(root.T @ right.mean_moment() @ root)
    unturn = np.linalg.inv(root).T @ turn
    alive = np.square(left.mean @ unturn).mean(0) > 0.03
    alive[-1] = True
    return Factorisation(left.times(unturn[:, alive]), right.times((root @ turn)[:, alive]), noise)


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
    upper, places = np.triu_indices(rank), np.empty((rank, rank), np.intp)
    places[upper] = places.T[upper] = np.arange(packed.shape[1])
    grams, covariance = np.empty((2, len(values), rank, rank))

    def solve(part: slice) -> None:
        # Neighbouring rows with the same gaps, as in an outage, have the same covariance.
        rows = seen[part]
        is_new = np.append(True, (rows[1:] != rows[:-1]).any(1))
        distinct, which = (rows[is_new] @ packed).take(places, 1), np.cumsum(is_new) - 1
        grams[part] = distinct[which]
        covariance[part] = np.linalg.inv(distinct / noise + np.diag(1 / prior))[which]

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
    packed = matrices.reshape(len(matrices), -1).take(rows * matrices.shape[-1] + columns, 1)
    return packed if off_diagonal == 1 else packed * np.where(rows == columns, 1, off_diagonal)
