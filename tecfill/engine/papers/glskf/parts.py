"""The two parts of the GLSKF model (Lei and Sun, 2024), each with its least-squares update.

The global part is a CP decomposition whose factors have Gaussian-process priors. The local part is
a Gaussian process with a separable, tapered covariance. Both updates use conjugate gradients, and
never form a Kronecker or Khatri-Rao product. Arrays have the data's shape and are float32; factors
are (size of the axis, rank). Equation numbers are the paper's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tecfill.engine.numerics.conjugate_gradients import conjugate_gradients
from tecfill.engine.numerics.kronecker import mode_product
from tecfill.engine.numerics.parallel import chunks, thread_map

_CELLS_PER_TASK = 1 << 18
_LEAST_VARIANCE = 1e-10  # eigenvalues under this share of the largest are rounding error
_PLAIN_STEPS, _PLAIN_RESIDUAL = 1000, 1e-6  # the limits of the paper's Algorithm 1
_SMALL_START = 0.1  # the deviation of "small random values" in the authors' notebooks
_STEPS_PER_UPDATE = 100
_RIDGE = 3e-3  # without it, repeated learning drives the channel covariance to rank 1
_ROWS_PER_BLOCK = 24


class FactorPrior:
    """The prior covariance K of one CP factor, as K = root root' with orthogonal columns.

    A factor is root @ coefficients, whose covariance norm is the coefficients' plain norm.
    So K, which is nearly singular for smooth kernels, is never inverted.
    """

    def __init__(self, covariance: np.ndarray) -> None:
        self._covariance = covariance
        variances, vectors = np.linalg.eigh(covariance)
        kept = variances > _LEAST_VARIANCE * variances[-1]
        self.variances = variances[kept]
        self.root = vectors[:, kept] * np.sqrt(self.variances)

    def coefficients(self, factor: np.ndarray) -> np.ndarray:
        """Express a factor in the basis of the root, where its penalty is a sum of squares."""
        return self.root.T @ factor / self.variances[:, None]

    def solve(
        self, blocks: np.ndarray, right_side: np.ndarray, weight: float, start: np.ndarray
    ) -> np.ndarray:
        """Solve equation (20) for the factor, given each row's R x R block of the data term.

        With every block replaced by their mean the system is a Sylvester equation, solved exactly
        by the preconditioner. Scattered gaps then need only a few steps.
        """
        strengths, rotation = np.linalg.eigh(blocks.mean(axis=0))
        spectrum = np.outer(self.variances, np.maximum(strengths, 0)) + weight

        def data_term(factor: np.ndarray) -> np.ndarray:
            return (blocks @ factor[:, :, None])[:, :, 0]

        coefficients = self.coefficients(start)
        residual = self.root.T @ (right_side - data_term(self.root @ coefficients))
        step = conjugate_gradients(
            lambda trial: self.root.T @ data_term(self.root @ trial) + weight * trial,
            residual - weight * coefficients,
            preconditioner=lambda error: (error @ rotation / spectrum) @ rotation.T,
            tolerance=1e-2,
            max_iterations=30,
        )
        return self.root @ (coefficients + step.solution)

    def solve_plainly(
        self, blocks: np.ndarray, right_side: np.ndarray, weight: float, start: np.ndarray
    ) -> np.ndarray:
        """Solve equation (20) by the paper's Algorithm 1, which often takes all 1000 steps."""
        return conjugate_gradients(
            lambda trial: (blocks @ trial[:, :, None])[:, :, 0] + weight * (self._inverse @ trial),
            right_side,
            start,
            tolerance=_PLAIN_RESIDUAL / (float(np.linalg.norm(right_side)) or 1.0),
            max_iterations=_PLAIN_STEPS,
        ).solution

    @cached_property
    def _inverse(self) -> np.ndarray:
        jitter = _LEAST_VARIANCE * self.variances[-1] * np.eye(len(self._covariance))
        return np.linalg.inv(self._covariance + jitter)


class GlobalPart:
    """The global part: a CP decomposition with smooth factors U_d, by equations (12) to (20).

    A covariance of None is the identity, and `weight` is rho. With `small_start` and `plain_steps`,
    and without `balance`, it is fitted as printed.
    """

    def __init__(
        self,
        observed: np.ndarray,
        covariances: Sequence[np.ndarray | None],
        rank: int,
        weight: float,
        rng: np.random.Generator,
        threads: int = 1,
        *,
        small_start: bool = False,
        plain_steps: bool = False,
        balance: bool = True,
    ) -> None:
        self._plain_steps, self._balanced = plain_steps, balance
        self._observed, self._weight, self._threads = observed, weight, threads
        self._priors = [None if each is None else FactorPrior(each) for each in covariances]
        self.factors = [rng.standard_normal((size, rank)) for size in observed.shape]
        for axis, prior in enumerate(self._priors):
            if small_start:
                self.factors[axis] *= _SMALL_START
            elif prior is not None:
                self.factors[axis] = prior.root @ self.factors[axis][: len(prior.variances)]

    def update(self, target: np.ndarray) -> None:
        """Update each factor once. `target` is the data minus the local part, and 0 in gaps."""
        for axis, prior in enumerate(self._priors):
            blocks, right_side = self._normal_equations(target, axis)
            if prior is None:
                blocks += self._weight * np.eye(blocks.shape[1])
                self.factors[axis] = np.linalg.solve(blocks, right_side[:, :, None])[:, :, 0]
            else:
                solve = prior.solve_plainly if self._plain_steps else prior.solve
                self.factors[axis] = solve(blocks, right_side, self._weight, self.factors[axis])
        if self._balanced:
            self._balance()

    def values(self) -> np.ndarray:
        """Evaluate the decomposition, M of equation (14), at every cell as float32."""
        *leading, last = (_as_float32(factor) for factor in self.factors)
        rows = np.ones(last.shape[1], np.float32)
        for factor in leading:
            rows = rows[..., None, :] * factor
        return mode_product(rows, last, rows.ndim - 1, self._threads)

    def _balance(self) -> None:
        """Give each term's factors equal covariance norms, which minimises the penalty."""
        norms = np.array(
            [
                np.linalg.norm(factor if prior is None else prior.coefficients(factor), axis=0)
                for factor, prior in zip(self.factors, self._priors, strict=True)
            ]
        ).clip(min=1e-30)
        for factor, scale in zip(self.factors, np.exp(np.log(norms).mean(0)) / norms, strict=True):
            factor *= scale

    def _normal_equations(self, target: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Form the blocks of H'PH, once for all CG steps of an update, and H'P target."""
        rank = self.factors[axis].shape[1]
        first, second = np.triu_indices(rank)
        products = [factor[:, first] * factor[:, second] for factor in self.factors]
        upper = contract(self._observed, products, axis, self._threads)
        blocks = np.empty((len(upper), rank, rank))
        blocks[:, first, second] = blocks[:, second, first] = upper
        diagonal = np.arange(rank)
        blocks[:, diagonal, diagonal] *= 1 + 1e-5  # outweighs the rounding of float32 sums
        return blocks, contract(target, self.factors, axis, self._threads)


def contract(
    array: np.ndarray, factors: Sequence[np.ndarray], axis: int, threads: int = 1
) -> np.ndarray:
    """Multiply the unfolding along `axis` by the Khatri-Rao product of the other factors.

    That product is never formed. The work is least where the last axis is the longest.
    """
    others = [_as_float32(factor) for other, factor in enumerate(factors) if other != axis]
    columns = factors[axis].shape[1]
    slabs = np.moveaxis(array, axis, 0)
    if not others:
        return np.outer(array, np.ones(columns))

    def contract_slabs(part: slice) -> np.ndarray:
        fibres = np.ascontiguousarray(slabs[part], np.float32).reshape(-1, len(others[-1]))
        partial = fibres @ others[-1]
        for factor in reversed(others[:-1]):
            partial = np.einsum("ijc,jc->ic", partial.reshape(-1, len(factor), columns), factor)
        return partial

    parts = chunks(len(slabs), _CELLS_PER_TASK // slabs[0].size)
    return np.concatenate(thread_map(contract_slabs, parts, threads), dtype=np.float64)


def _as_float32(factor: np.ndarray) -> np.ndarray:
    """Convert to float32, and zero tiny entries, whose subnormal products would be very slow."""
    return np.where(np.abs(factor) < 1e-9, 0, factor).astype(np.float32)


class LocalPart:
    """The local part: kriging of the global part's residual, by equation (23).

    It is R = K a, where (K + gamma I) a = residual on the observed cells, and a is 0 in gaps.

    K is the Kronecker product of `covariances`, in which None is the identity.
    """

    def __init__(
        self,
        observed: np.ndarray,
        covariances: Sequence[np.ndarray | None],
        weight: float,
        threads: int = 1,
    ) -> None:
        self._cells, self._weight, self._threads = np.flatnonzero(observed), weight, threads
        self._matrices = {
            axis: BandedMatrix(covariance.astype(np.float32))
            for axis, covariance in enumerate(covariances)
            if covariance is not None
        }
        self._scattered = np.zeros(observed.shape, np.float32)
        self._buffers = np.empty((2, *observed.shape), np.float32)
        self._coefficients = np.zeros(len(self._cells), np.float32)
        self.values = np.zeros(observed.shape, np.float32)

    def update(self, residual: np.ndarray, tolerance: float) -> bool:
        """Fit the observed cells of `residual`, and return whether `tolerance` was reached."""
        outcome = conjugate_gradients(
            lambda trial: self._covariance_product(trial).take(self._cells) + self._weight * trial,
            residual.take(self._cells),
            self._coefficients,
            tolerance=tolerance,
            max_iterations=_STEPS_PER_UPDATE,
        )
        self._coefficients = outcome.solution
        self.values[...] = self._covariance_product(outcome.solution)
        return outcome.converged

    def learn_covariance(self, axis: int, normalise: bool = True) -> np.ndarray:
        """Estimate the covariance along `axis` from the current values, and use it from now on.

        Normalised, it has a mean variance of 1. Otherwise it is the paper's sample covariance,
        which is in the data's units and so changes the meaning of gamma.
        """
        rows = np.moveaxis(self.values, axis, 0).reshape(self.values.shape[axis], -1)
        covariance = (rows @ rows.T).astype(np.float64)
        variance = np.diag(covariance).mean()
        identity = np.eye(len(rows))
        if variance == 0:
            covariance = identity
        elif normalise or rows.shape[1] < 2:
            covariance = covariance / variance + _RIDGE * identity
        else:
            covariance = np.atleast_2d(np.cov(rows))
        self._matrices[axis] = BandedMatrix(covariance.astype(np.float32))
        return covariance

    def _covariance_product(self, coefficients: np.ndarray) -> np.ndarray:
        """Compute K a on the whole grid, in a buffer that the next call overwrites."""
        array = self._scattered
        array.reshape(-1)[self._cells] = coefficients
        for turn, (axis, matrix) in enumerate(self._matrices.items()):
            matrix.apply(array, axis, self._buffers[turn % 2], self._threads)
            array = self._buffers[turn % 2]
        return array


class BandedMatrix:
    """A banded square matrix, stored so that products run at the speed of dense BLAS.

    It is kept as blocks of rows, each without the zero columns at its two ends. Any matrix gives
    the right product; a band of 19 in 176 columns takes a quarter of the work.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self._blocks = []
        for rows in chunks(len(matrix), _ROWS_PER_BLOCK):
            used = np.flatnonzero(matrix[rows].any(axis=0))
            columns = slice(used[0], used[-1] + 1) if used.size else slice(0, 0)
            self._blocks.append((rows, columns, np.array(matrix[rows, columns], order="F")))

    def apply(self, array: np.ndarray, axis: int, out: np.ndarray, threads: int = 1) -> None:
        """Multiply every fibre along `axis` into `out`, a separate C-contiguous array."""
        size, after = array.shape[axis], math.prod(array.shape[axis + 1 :])
        source, result = array.reshape(-1, size, after), out.reshape(-1, size, after)

        def multiply(piece: tuple[slice, slice]) -> None:
            outer, inner = piece
            for rows, columns, block in self._blocks:
                if after == 1:
                    np.matmul(source[outer, columns, 0], block.T, out=result[outer, rows, 0])
                else:
                    np.matmul(block, source[outer, columns, inner], out=result[outer, rows, inner])

        fibres = _CELLS_PER_TASK // size
        pieces = [
            (outer, inner)
            for outer in chunks(len(source), fibres // after)
            for inner in chunks(after, fibres)
        ]
        thread_map(multiply, pieces, threads)
