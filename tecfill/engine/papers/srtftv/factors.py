"""The factors of a t-product X * Y, updated by proximal least squares (Yu et al., 2021).

After a DFT along the tubes, a t-product is one matrix product for each frequency. So the factors
are kept as half spectra, (tubes..., rows, rank) and (tubes..., rank, columns).
"""

from __future__ import annotations

import numpy as np

from tecfill.engine.numerics.factors.tubes import from_spectrum, map_slices, to_spectrum


class TubalFactors:
    """The factors `left` (X) and `right` (Y), which start as the truncated t-SVD of `tensor`.

    `proximal` holds both near their last values, unless X has a `left_proximal` of its own.
    """

    def __init__(
        self,
        tensor: np.ndarray,
        rank: int,
        proximal: float,
        threads: int,
        left_proximal: float | None = None,
    ) -> None:
        spectrum = to_spectrum(tensor)
        *tubes, rows, columns = spectrum.shape
        self.left = np.empty((*tubes, rows, rank), spectrum.dtype)
        self.right = np.empty((*tubes, rank, columns), spectrum.dtype)
        self._proximal, self._threads = proximal, threads
        self._left_proximal = left_proximal or proximal
        map_slices(_truncate, [spectrum, self.left, self.right], threads)

    def fit(self, tensor: np.ndarray) -> np.ndarray:
        """Update X by (4.4) and Y by (4.5), and return their product."""
        spectrum = to_spectrum(tensor)
        map_slices(self._update, [spectrum, self.left, self.right], self._threads)
        return from_spectrum(spectrum, tensor.shape)

    def _update(self, target: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        pulled = target @ _adjoint(right) + self._left_proximal * left
        left[...] = pulled @ _inverse(right @ _adjoint(right), self._left_proximal)
        adjoint = _adjoint(left)
        pulled = adjoint @ target + self._proximal * right
        right[...] = _inverse(adjoint @ left, self._proximal) @ pulled
        np.matmul(left, right, out=target)


def _inverse(gram: np.ndarray, proximal: float) -> np.ndarray:
    return np.linalg.inv(gram + proximal * np.eye(gram.shape[-1])).astype(gram.dtype)


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _truncate(target: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    rank = left.shape[-1]
    vectors, values, others = np.linalg.svd(target, full_matrices=False)
    roots = np.sqrt(values[:, :rank])
    left[...], right[...] = (
        vectors[..., :rank] * roots[:, None],
        roots[..., None] * others[:, :rank],
    )
