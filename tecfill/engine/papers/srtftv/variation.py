"""SRTFTV's W step: total variation along the ordered axes of a tensor, by ADMM (Yu et al., 2021).

The linear system of each ADMM round is diagonal after a DCT, so a round costs two transforms.
`Variation` keeps the observations as a constraint of the ADMM, and so reaches the minimum.
`PrintedVariation` follows the paper, which imposes them afterwards. Axes are counted from the last,
as negative numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from scipy import fft

from tecfill.engine.numerics.conjugate_gradients import inner


def difference_adjoint(differences: np.ndarray, axis: int) -> np.ndarray:
    """Apply the adjoint of `np.diff`, which is the paper's L without its row of zeros."""
    zero = differences.dtype.type(0)
    return -np.diff(differences, axis=axis, prepend=zero, append=zero)


def solve_smoothing(
    right_side: np.ndarray, shift: float, penalties: Mapping[int, float]
) -> np.ndarray:
    """Solve (shift + the sum over axes of penalty L'L) W = right_side by the DCT-II: (4.19)."""
    divisor = np.full([1] * right_side.ndim, shift)
    for axis, penalty in penalties.items():
        size = right_side.shape[axis]
        values = 4 * np.sin(np.arange(size) * np.pi / (2 * size)) ** 2
        divisor = divisor + penalty * values.reshape(-1, *[1] * (-axis - 1))
    spectrum = fft.dctn(right_side, axes=list(penalties))
    spectrum /= divisor.astype(spectrum.dtype)
    return fft.idctn(spectrum, axes=list(penalties), overwrite_x=True)


class Variation:
    """ADMM for the least pull |W - target|^2 / 2 + variation of W, over admissible W.

    The variation is the sum over axes of weight (|L W|_1 + rounding |L W|^2 / 2).
    `weights` is by axis, counted from the last. Like the differences Q, the admissible W is a
    copy of its own with a multiplier. The multipliers are kept from one call to the next.
    """

    def __init__(
        self, start: np.ndarray, weights: Mapping[int, float], rounding: float, penalty: float
    ) -> None:
        self._free = start
        self._threshold, self._shrink_factor = 1 / penalty, penalty / (penalty + rounding)
        self._penalties = {axis: penalty * weight for axis, weight in weights.items()}
        self._coupling = penalty * max(weights.values())
        self._multipliers = {axis: np.zeros_like(np.diff(start, axis=axis)) for axis in weights}
        self._offset = np.zeros_like(start)
        self.disagreement = 0.0  # the squared distance between W and its admissible copy

    def step(
        self, target: np.ndarray, pull: float, project: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Run one round of (4.7) to (4.11). `project` maps a tensor to the admissible set."""
        ahead = self._free + self._offset
        projected = project((pull * target + self._coupling * ahead) / (pull + self._coupling))
        right_side = self._coupling * (projected - self._offset)
        for axis, multiplier in self._multipliers.items():
            shrunk = np.diff(self._free, axis=axis) + multiplier
            shrunk -= np.clip(shrunk, -self._threshold, self._threshold)
            multiplier -= self._shrink_factor * shrunk
            right_side -= self._penalties[axis] * difference_adjoint(multiplier, axis)
        self._free = solve_smoothing(right_side, self._coupling, self._penalties)
        for axis, multiplier in self._multipliers.items():
            multiplier += np.diff(self._free, axis=axis)
        gap = self._free - projected
        self._offset += gap
        self.disagreement = inner(gap, gap)
        return projected


class PrintedVariation:
    """The W step as the paper prints it: one round of ADMM, and then the projection (4.20).

    The solve does not know the observations, so it smooths them too, and they are put back after
    it. `weights` (alpha) and `penalties` (beta, lambda) are by axis, counted from the last.
    """

    disagreement = 0.0  # there is no second copy of W

    def __init__(
        self,
        start: np.ndarray,
        weights: Mapping[int, float],
        rounding: float,
        penalties: Mapping[int, float],
    ) -> None:
        self._last, self._weights, self._rounding = start, weights, rounding
        self._penalties = {axis: penalties[axis] for axis in weights}
        self._multipliers = {axis: np.zeros_like(np.diff(start, axis=axis)) for axis in weights}

    def step(
        self, target: np.ndarray, pull: float, project: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Run one round of (4.7) to (4.11), with P and Z stored divided by their penalties."""
        right_side = pull * target
        for axis, multiplier in self._multipliers.items():
            penalty, threshold = self._penalties[axis], self._weights[axis] / self._penalties[axis]
            shrunk = np.diff(self._last, axis=axis) - multiplier
            shrunk -= np.clip(shrunk, -threshold, threshold)
            multiplier += shrunk / (1 + self._rounding * threshold)
            right_side += penalty * difference_adjoint(multiplier, axis)
        self._last = project(solve_smoothing(right_side, pull, self._penalties))
        for axis, multiplier in self._multipliers.items():
            multiplier -= np.diff(self._last, axis=axis)
        return self._last
