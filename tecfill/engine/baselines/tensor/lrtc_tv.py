"""LRTC-TV-I: HaLRTC plus the total variation of the array itself (Li, Ye and Xu, 2017).

It minimises the mean of the unfoldings' nuclear norms plus lambda times the absolute differences
along the rows and columns of each frame, among the arrays that keep the observations. Both terms
grow in proportion to the data, so lambda has no units. Written from the SMF-LRTC paper's summary
of it (Table 1) and the description at the head of the authors' code; the ADMM is that of `halrtc`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tecfill.axis import Role
from tecfill.engine.baselines.tensor.halrtc import first_threshold, unfolding_shrinkages
from tecfill.engine.numerics import nuclear_admm
from tecfill.engine.parameters import parameter
from tecfill.engine.problem import Problem, Solution

_DUAL_STEPS = 4


@dataclass(frozen=True)
class Parameters(nuclear_admm.AdmmLimits):
    """The settings of LRTC-TV: the weight of the total variation, and when to stop."""

    variation_weight: float = parameter(
        0.1,
        "weight of the total variation against the mean nuclear norm",
        symbol="lambda",
        minimum=0,
        search=(0.005, 0.02, 0.1, 0.5),
    )


def solve(problem: Problem, parameters: Parameters) -> Solution:
    """Fill with LRTC-TV, taking differences along the last two ordered axes without wrapping."""
    shrinkages = unfolding_shrinkages(problem, "lrtc-tv")
    ordered = [i for i, a in enumerate(problem.axes) if a.is_ordered and a.size > 1]
    axes = [index for index in ordered if problem.roles[index] is not Role.DAY][-2:]
    if axes and parameters.variation_weight:
        weight = parameters.variation_weight * len(shrinkages)
        shrinkages.append(VariationShrinkage(problem.values.shape, axes, weight))
    return nuclear_admm.minimise_norms(problem, shrinkages, first_threshold(problem), parameters)


class VariationShrinkage:
    """The proximal step of `weight` times the absolute differences along `axes`.

    Each call takes a few projected gradient steps on the dual problem (Chambolle, 2004), from
    where the last call ended. So it becomes exact as the outer ADMM converges.
    """

    def __init__(self, shape: tuple[int, ...], axes: list[int], weight: float) -> None:
        self._weight = weight
        self._signs = {axis: np.diff(np.zeros(shape, np.float32), axis=axis) for axis in axes}

    def __call__(self, array: np.ndarray, threshold: float) -> np.ndarray:
        """Return `array` after the proximal step, with less total variation."""
        strength = threshold * self._weight
        rate = 1 / (4 * len(self._signs) * strength)  # |D|^2 is under 4 for each axis
        for _ in range(_DUAL_STEPS):
            smooth = self._primal(array, strength)
            for axis, signs in self._signs.items():
                signs += rate * np.diff(smooth, axis=axis)
                np.clip(signs, -1, 1, out=signs)
        return self._primal(array, strength)

    def _primal(self, array: np.ndarray, strength: float) -> np.ndarray:
        smooth = array.copy()
        for axis, signs in self._signs.items():
            lines, pull = smooth.swapaxes(0, axis), strength * signs.swapaxes(0, axis)
            lines[:-1] += pull
            lines[1:] -= pull
        return smooth
