"""HaLRTC: the least sum of the nuclear norms of all unfoldings (Liu et al., 2013).

It is solved by ADMM. All unfoldings have equal weight, except that the one along colour channels,
to which the paper gives a thousandth of the weight, is left out.

The ADMM penalty balances the two residuals, so unlike the paper's it needs no setting.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from tecfill.axis import Role
from tecfill.engine.numerics.nuclear_admm import AdmmLimits, Shrinkage, minimise_norms
from tecfill.engine.numerics.shrinkage import shrink_singular_values
from tecfill.engine.numerics.stack import FrameStack
from tecfill.engine.problem import Problem, Solution

Parameters = AdmmLimits


def solve(problem: Problem, parameters: AdmmLimits) -> Solution:
    """Fill with HaLRTC. An iteration costs a Gram matrix and its eigenvectors for each axis."""
    shrinkages = unfolding_shrinkages(problem, "halrtc")
    return minimise_norms(problem, shrinkages, first_threshold(problem), parameters)


def unfolding_shrinkages(problem: Problem, method: str) -> list[Shrinkage]:
    """Return the proximal operator of each unfolding's nuclear norm. Errors name `method`."""
    FrameStack(problem.axes, method)  # refuses a single series
    real = [index for index, axis in enumerate(problem.axes) if axis.size > 1]
    unfolded = [index for index in real if problem.roles[index] is not Role.CHANNEL]
    if len(real) == 2 or not unfolded:  # the two unfoldings of a matrix have one norm
        unfolded = real[:1]
    return [partial(shrink_unfolding, axis) for axis in unfolded]


def first_threshold(problem: Problem) -> float:
    """Return a typical singular value of the longest axis's unfolding, at unit variance."""
    return math.sqrt(problem.values.size / max(problem.values.shape))


def shrink_unfolding(axis: int, tensor: np.ndarray, threshold: float) -> np.ndarray:
    """Lower the singular values of the unfolding of `tensor` along `axis` by `threshold`."""
    moved = np.moveaxis(tensor, axis, 0)
    shrunk = shrink_singular_values(moved.reshape(len(moved), -1), threshold).matrix
    return np.ascontiguousarray(np.moveaxis(shrunk.reshape(moved.shape), 0, axis))
