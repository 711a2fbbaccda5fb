"""TNN: completion by the least tensor nuclear norm of the t-SVD (Zhang, Ely, Aeron et al., 2014).

The norm is the mean of the nuclear norms of the frames after a DFT along all other axes: time for
a video, and the channels for a picture.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from tecfill.engine.numerics.factors.tubes import from_spectrum, map_slices, to_spectrum
from tecfill.engine.numerics.nuclear_admm import AdmmLimits, minimise_norms
from tecfill.engine.numerics.shrinkage import shrink_singular_values
from tecfill.engine.numerics.stack import FrameStack
from tecfill.engine.problem import Problem, Solution

Parameters = AdmmLimits


def solve(problem: Problem, parameters: AdmmLimits) -> Solution:
    """Fill with TNN. An iteration costs two FFTs and an SVD of half the frames' spectra."""
    stack = FrameStack(problem.axes, "tnn")

    def shrink(array: np.ndarray, threshold: float) -> np.ndarray:
        shrunk = shrink_tubal(stack.of(array), threshold, problem.threads)
        return np.ascontiguousarray(stack.undo(shrunk))

    threshold = math.sqrt(problem.values.size / max(stack.shape[2:]))
    return minimise_norms(problem, [shrink], threshold, parameters)


def shrink_tubal(tensor: np.ndarray, threshold: float, threads: int = 1) -> np.ndarray:
    """Apply the proximal operator of the tensor nuclear norm."""
    spectrum = to_spectrum(tensor)
    map_slices(partial(_shrink_each, threshold), [spectrum], threads)
    return from_spectrum(spectrum, tensor.shape)


def _shrink_each(threshold: float, matrices: np.ndarray) -> None:
    for matrix in matrices:
        real = not matrix.imag.any()
        matrix[...] = shrink_singular_values(matrix.real.copy() if real else matrix, threshold)[0]
