"""The factorisations A X of an array's unfoldings in SMF-LRTC (Zheng et al., 2019).

`Unfolding` is the plain proximal update, which is all that TMac needs. `SmoothUnfolding` adds total
variation on the columns of A and a `Pictures` penalty on the rows of X, each by an inner ADMM loop.
A is (size of the axis, rank) in float64. X is float32, and has the array's shape with the rank in
place of that axis. Equation numbers are the paper's.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from tecfill.engine.numerics.framelets import Framelet
from tecfill.engine.numerics.kronecker import mode_product
from tecfill.engine.numerics.parallel import chunks, thread_map

if TYPE_CHECKING:
    from tecfill.engine.papers.smf_lrtc import Parameters

_CELLS_PER_TASK = 1 << 19
_COLUMN_SIZE = 0.5  # root mean square of a new column of A, near that of the paper's uniform start
_PICTURE_CELLS_PER_TASK = 1 << 15  # with nine bands of each, about what a core's cache holds


def unfolded_product(
    first: np.ndarray, second: np.ndarray, axis: int, threads: int = 1
) -> np.ndarray:
    """Multiply the unfolding of `first` along `axis` by the transpose of that of `second`."""
    after = math.prod(first.shape[axis + 1 :])
    left, right = (array.reshape(-1, array.shape[axis], after) for array in (first, second))
    fibres = max(_CELLS_PER_TASK // first.shape[axis], 1024)

    def product(piece: tuple[slice, slice]) -> np.ndarray:
        one, other = (array[piece[0], :, piece[1]].swapaxes(0, 1) for array in (left, right))
        return one.reshape(len(one), -1) @ other.reshape(len(other), -1).T

    pieces = [(a, b) for a in chunks(len(left), fibres // after) for b in chunks(after, fibres)]
    return np.array(thread_map(product, pieces, threads), np.float64).sum(axis=0)


class Unfolding:
    """The factorisation A X of one unfolding, computed without rearranging the array.

    `basis` is A. `coefficients` is X, folded like the array with the rank along `axis`. `proximal`
    is rho over the mode's weight alpha. The rank is 0 until `grow` is called.
    """

    def __init__(self, shape: tuple[int, ...], axis: int, proximal: float, threads: int) -> None:
        self.axis, self._proximal, self._threads = axis, proximal, threads
        self.basis = np.zeros((shape[axis], 0))
        self.coefficients = np.zeros((*shape[:axis], 0, *shape[axis + 1 :]), np.float32)

    @property
    def rank(self) -> int:
        """The current number of columns of A."""
        return self.basis.shape[1]

    def values(self) -> np.ndarray:
        """Return A X, folded to the array's shape."""
        return self._apply(self.basis, self.coefficients)

    def update(self, array: np.ndarray) -> None:
        """Take a proximal step in X and then in A: equations (13) and (14)."""
        self.coefficients = self._next_coefficients(array)
        gram = self._product(self.coefficients, self.coefficients)
        gram += np.diag(self._proximal + 1e-6 * np.diag(gram))  # above the rounding of float32
        right_side = self._product(array, self.coefficients) + self._proximal * self.basis
        self.basis = self._next_basis(gram, right_side)

    def grow(self, residual: np.ndarray, count: int, rng: np.random.Generator) -> None:
        """Add `count` components, found by subspace iteration on `residual`."""
        columns = rng.standard_normal((len(self.basis), count))
        for _ in range(2):
            columns = np.linalg.qr(self._product(residual, self._apply(columns.T, residual)))[0]
        norm = _COLUMN_SIZE * math.sqrt(len(columns))
        self._append(columns * norm, self._apply(columns.T / norm, residual))

    def grow_at_random(self, count: int, rng: np.random.Generator) -> None:
        """Add `count` columns of A and rows of X that are uniform on (0, 1), as the paper does."""
        shape = list(self.coefficients.shape)
        shape[self.axis] = count
        self._append(rng.random((len(self.basis), count)), rng.random(shape, np.float32))

    def _append(self, columns: np.ndarray, rows: np.ndarray) -> None:
        self.basis = np.hstack([self.basis, columns])
        self.coefficients = np.concatenate([self.coefficients, rows], self.axis)

    def _next_coefficients(self, array: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(self.basis.T @ self.basis + self._proximal * np.eye(self.rank))
        coefficients = self._apply(inverse @ self.basis.T, array)
        coefficients += self._apply(self._proximal * inverse, self.coefficients)
        return coefficients

    def _next_basis(self, gram: np.ndarray, right_side: np.ndarray) -> np.ndarray:
        return np.linalg.solve(gram, right_side.T).T

    def _apply(self, matrix: np.ndarray, array: np.ndarray) -> np.ndarray:
        matrix = np.where(np.abs(matrix) < 1e-15, 0, matrix)  # subnormal products are very slow
        return mode_product(array, matrix.astype(np.float32), self.axis, self._threads)

    def _product(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return unfolded_product(first, second, self.axis, self._threads)


class Pictures(ABC):
    """The ADMM state of a roughness penalty on some `rows` of X, each seen as a picture.

    The penalty is a norm of W X, where the operator W has a norm of at most 1. `wraps` has a key
    for each axis of a picture, True where that axis is periodic. If W'W is the identity, `pull` is
    a step of ADMM; otherwise it is one of linearised ADMM, which has the same limit.
    """

    def __init__(
        self, rows: slice, shape: tuple[int, ...], wraps: Mapping[int, bool], parameters: Parameters
    ) -> None:
        self.rows, self._wraps, self._parameters = rows, wraps, parameters
        self._synthesised = np.zeros(shape, np.float32)
        self._multipliers = np.zeros((self._prepare(), self._synthesised.size), np.float32)

    def pull(self, pictures: np.ndarray, threshold: float) -> np.ndarray:
        """Update the multipliers, and return W'(V - u) of equation (18)."""
        earlier, self._synthesised = self._synthesised, self._advance(pictures, threshold)
        return pictures + earlier - 2 * self._synthesised

    def reset(self) -> None:
        """Set the multipliers to zero, so that the next loop starts afresh."""
        self._multipliers[...] = 0
        self._synthesised[...] = 0

    @abstractmethod
    def _prepare(self) -> int:
        """Set up W, and return the number of its bands."""

    @abstractmethod
    def _advance(self, pictures: np.ndarray, threshold: float) -> np.ndarray:
        """Add W pictures to the multipliers u, clip them to `threshold`, and return W'u."""


class FrameletPictures(Pictures):
    """The paper's penalty: the sum of the absolute framelet coefficients."""

    def _prepare(self) -> int:
        self._framelet = Framelet(self._synthesised.shape, self._wraps)
        return self._framelet.bands

    def _advance(self, pictures: np.ndarray, threshold: float) -> np.ndarray:
        self._multipliers += self._framelet.analyse(pictures)
        np.clip(self._multipliers, -threshold, threshold, out=self._multipliers)
        if not self._parameters.shrink_low_pass:  # shrinking it biases wide gaps to the mean
            self._multipliers[0] = 0
        return self._framelet.synthesise(self._multipliers)


def difference(matrix: np.ndarray) -> np.ndarray:
    """Apply D, the periodic forward difference between rows."""
    return np.roll(matrix, -1, axis=0) - matrix


def difference_adjoint(matrix: np.ndarray) -> np.ndarray:
    """Apply D', the adjoint of `difference`."""
    return np.roll(matrix, 1, axis=0) - matrix


def solve_sylvester(
    gram: tuple[np.ndarray, np.ndarray], weight: float, right_side: np.ndarray
) -> np.ndarray:
    """Solve A G + weight D'D A = right_side for A by (29), given G's eigenvalues and vectors."""
    (values, vectors), size = gram, len(right_side)
    spectrum = np.fft.rfft(right_side @ vectors, axis=0)
    roughness = 2 - 2 * np.cos(2 * np.pi * np.fft.rfftfreq(size))
    spectrum /= values + weight * roughness[:, None]
    return np.fft.irfft(spectrum, size, axis=0) @ vectors.T


class SmoothUnfolding(Unfolding):
    """The factorisation of the paper's third mode, with smooth factors: equations (16) to (29).

    That mode is the first axis here. `wraps` has a key for each ordered axis, True where it is
    periodic. Total variation applies if the first axis is among them, and the penalty `pictures`
    along the last two of the others.

    Both ADMM loops eliminate the split variable. With a scaled multiplier u, soft thresholding
    leaves u' = clip(u + z) of the transformed factor z, and pulls the next solve to z + u - 2 u'.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        proximal: float,
        threads: int,
        wraps: Mapping[int, bool],
        parameters: Parameters,
        pictures: type[Pictures] = FrameletPictures,
    ) -> None:
        super().__init__(shape, 0, proximal, threads)
        self._parameters, self._ordered = parameters, 0 in wraps
        self._wraps = {axis: wraps[axis] for axis in sorted(wraps.keys() - {0})[-2:]}
        self._variation_multipliers = np.zeros_like(self.basis)
        self._pictures = pictures
        self._batches: list[Pictures] = []

    def _append(self, columns: np.ndarray, rows: np.ndarray) -> None:
        old, count = self.rank, len(rows)
        super()._append(columns, rows)
        self._variation_multipliers = np.pad(self._variation_multipliers, ((0, 0), (0, count)))
        if self._wraps and self._parameters.framelet_weight > 0:
            for part in chunks(count, _PICTURE_CELLS_PER_TASK // rows[0].size):
                place = slice(old + part.start, old + part.stop)
                batch = self._pictures(place, rows[part].shape, self._wraps, self._parameters)
                self._batches.append(batch)

    def _next_coefficients(self, array: np.ndarray) -> np.ndarray:
        """Update X under the penalty on its pictures, by the ADMM loop of equation (18)."""
        if not self._batches:
            return super()._next_coefficients(array)
        threshold = 1 / self._parameters.framelet_penalty
        penalty = self._parameters.framelet_weight / threshold
        normal = self.basis.T @ self.basis + (self._proximal + penalty) * np.eye(self.rank)
        inverse = np.linalg.inv(normal)
        fixed = self._apply(self.basis.T, array)
        fixed += self._proximal * self.coefficients
        coefficients, right_side = self.coefficients, np.empty_like(fixed)

        def assemble(batch: Pictures) -> None:
            pull = batch.pull(coefficients[batch.rows], threshold)
            np.add(fixed[batch.rows], penalty * pull, out=right_side[batch.rows])

        steps = self._parameters.framelet_steps
        if not self._parameters.keep_multipliers:  # the first solve of (18), with V = Lambda = 0
            for batch in self._batches:
                batch.reset()
            coefficients, steps = self._apply(inverse, fixed), steps - 1
        for _ in range(steps):
            thread_map(assemble, self._batches, self._threads)
            coefficients = self._apply(inverse, right_side)
        return coefficients

    def _next_basis(self, gram: np.ndarray, right_side: np.ndarray) -> np.ndarray:
        """Update A under its total variation, by the ADMM loop of equation (22)."""
        if not self._ordered or self._parameters.variation_weight == 0:
            return super()._next_basis(gram, right_side)
        threshold = 1 / self._parameters.variation_penalty
        penalty = self._parameters.variation_weight / threshold
        basis, eigenpairs = self.basis, np.linalg.eigh(gram)
        rounds = self._parameters.variation_steps
        if not self._parameters.keep_multipliers:  # the first solve of (22), with M = Theta = 0
            self._variation_multipliers[...] = 0
            basis, rounds = solve_sylvester(eigenpairs, penalty, right_side), rounds - 1
        for _ in range(rounds):
            steps = difference(basis) + self._variation_multipliers
            self._variation_multipliers = np.clip(steps, -threshold, threshold)
            pull = difference_adjoint(steps - 2 * self._variation_multipliers)
            basis = solve_sylvester(eigenpairs, penalty, right_side + penalty * pull)
        return basis
