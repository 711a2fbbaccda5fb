"""Singular value shrinkage: the proximal step of the nuclear norm."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

# A Gram matrix resolves singular values down to about sqrt(eps) of the largest.
_SAFETY = 4.0
_SPARE_VECTORS = 14
_TRACKED_RANGE = 300.0  # the largest singular value over the threshold


class Shrunk(NamedTuple):
    """The result, and its singular values that are not zero, in descending order."""

    matrix: np.ndarray
    singular_values: np.ndarray


def shrink_singular_values(matrix: np.ndarray, threshold: float, rank: int | None = None) -> Shrunk:
    """Lower every singular value by `threshold`, not below zero, and keep at most `rank`.

    The matrix may be real or complex, and the result has its type.
    """
    if matrix.shape[0] > matrix.shape[1]:
        transposed = shrink_singular_values(matrix.T, threshold, rank)
        return Shrunk(transposed.matrix.T, transposed.singular_values)
    vectors, values = _left_singular_pairs(matrix, threshold)
    threshold = float(threshold)
    kept = int(np.count_nonzero(values[:rank] > threshold))
    vectors, values = vectors[:, :kept], values[:kept]
    scaled = vectors * (1 - threshold / values)
    return Shrunk(np.linalg.multi_dot([scaled, vectors.conj().T, matrix]), values - threshold)


def largest_singular_value(matrix: np.ndarray) -> float:
    """The spectral norm, from the smaller Gram matrix: the threshold that shrinks all to zero."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    return float(np.sqrt(np.linalg.eigvalsh(wide @ wide.T)[-1]))


class Tracker:
    """Shrinks a stack of real matrices that change little from one call to the next.

    It keeps their leading singular vectors and a few spare ones, and refreshes them by one step of
    subspace iteration, which for a low rank costs a third of the exact step. The exact step is
    taken on request, where a rank is high, and whenever the spare vectors run out.

    It takes a stack because one matrix's products are so short that threads would spend their
    time handing over the GIL.
    """

    def __init__(self, shape: tuple[int, ...], threshold: float) -> None:
        self._threshold = float(threshold)
        self._bases: np.ndarray | None = None
        if min(shape[-2:]) > 4 * _SPARE_VECTORS:
            self._bases = _cosines(min(shape[-2:]))[:, : 2 * _SPARE_VECTORS]

    def shrink(self, stack: np.ndarray, exact: bool = False) -> tuple[np.ndarray, list[np.ndarray]]:
        """The result, and each matrix's singular values that are not zero."""
        if stack.shape[1] > stack.shape[2]:
            transposed, lowered = self.shrink(stack.mT, exact)
            return transposed.mT, lowered
        found = None if exact or self._bases is None else self._refresh(stack, self._bases)
        if found is None:
            pairs = [_left_singular_pairs(matrix, self._threshold) for matrix in stack]
            vectors, values = map(np.stack, zip(*pairs, strict=True))
            found = vectors, values, vectors[..., : self._rank(values)].mT @ stack
        vectors, values, rows = found
        rank, size = rows.shape[1], stack.shape[1]
        self._bases, width = None, rank + _SPARE_VECTORS
        if 2 * width < size and values.max() < _TRACKED_RANGE * self._threshold:
            added = _cosines(size)[:, vectors.shape[2] : width]
            added = np.broadcast_to(added, (len(stack), *added.shape))
            self._bases = np.concatenate([vectors[..., :width], added], axis=2)
        excess = np.maximum(values[:, :rank] - self._threshold, 0)
        shares = np.divide(excess, values[:, :rank], out=np.zeros_like(excess), where=excess > 0)
        return (vectors[..., :rank] * shares[:, None]) @ rows, [row[row > 0] for row in excess]

    def _rank(self, values: np.ndarray) -> int:
        return int((values > self._threshold).sum(1).max())

    def _refresh(self, stack: np.ndarray, bases: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """Left vectors, singular values, and the stack in the basis of the vectors that are kept.

        None if the bases do not suffice.
        """
        # The small multiple of the old basis keeps the columns independent at any rank.
        images = stack @ (stack.mT @ bases) + 0.05 * self._threshold**2 * bases
        precise = images.astype(np.float64)
        try:
            factors = np.linalg.cholesky(precise.mT @ precise)
            bases = (precise @ np.stack([dtrtri(f.T)[0] for f in factors])).astype(stack.dtype)
            projected = bases.mT @ stack
            precise = projected.astype(np.float64)
            squares, rotations = np.linalg.eigh(precise @ precise.mT)
        except np.linalg.LinAlgError:
            return None
        values = np.sqrt(np.maximum(squares[:, ::-1], 0)).astype(stack.dtype)
        if not (values[:, -1] < self._threshold).all():
            return None
        rotations = rotations[..., ::-1].astype(stack.dtype)
        return bases @ rotations, values, rotations[..., : self._rank(values)].mT @ projected


@lru_cache(maxsize=2)
def _cosines(size: int) -> np.ndarray:
    """Ever faster waves, which stand in for singular vectors that are not known yet."""
    angles = np.outer(np.arange(size) + 0.5, np.arange(size // 2)) * np.pi / size
    return (np.cos(angles) * np.sqrt(2 / size)).astype(np.float32)


def _left_singular_pairs(matrix: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Left vectors and singular values of a wide matrix, largest first, accurate to `threshold`.

    The eigenvectors of the Gram matrix cost a fraction of an SVD. Where the threshold is too
    small for them, the work is done again in double precision, and then by an SVD.
    """
    for dtype in dict.fromkeys([matrix.dtype, np.result_type(matrix.dtype, np.float64)]):
        precise = matrix.astype(dtype, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            gram = precise @ precise.conj().T
        limits = np.finfo(dtype)
        if not limits.tiny / limits.eps < gram.diagonal().real.max() < limits.max * limits.eps:
            continue
        squares, vectors = np.linalg.eigh(gram)
        values, vectors = np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]
        if max(threshold, values[-1]) >= _SAFETY * np.sqrt(limits.eps) * values[0]:
            break
    else:
        vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors.astype(matrix.dtype), values.astype(matrix.real.dtype)
