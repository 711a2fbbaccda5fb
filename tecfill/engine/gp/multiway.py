"""Kriging of a tensor under covariances that are learnt along each of its axes.

In a table of place x day x time of day, some places are alike, and so are some days and some hours,
whatever their order. The basis along each axis is the eigenvectors of the covariance along it (the
higher-order SVD). It is the Gaussian counterpart of a low Tucker rank: weak components are not cut
off, but shrunk by as much as they are uncertain. It is learnt as `periodic.py` learns a spectrum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tecfill.engine.gp.basis import DiagonalInBasis
from tecfill.engine.gp.kernels import squared_exponential

_BLUR = 0.3  # of the logarithm of a component's rank, over which the variances are averaged
_DYNAMIC_RANGE = 1e-7
_STEPS, _ROUGH_STEPS = (10, 16), (7, 10)  # of a draw, and of a mean
_AVERAGED = 3  # the last rounds, whose fills are averaged since each basis is partly chance


@dataclass(frozen=True, eq=False)
class MultiwayCovariance(DiagonalInBasis):
    """`bases` has orthonormal columns for each axis, the strongest first."""

    bases: tuple[np.ndarray, ...]
    power: np.ndarray

    @classmethod
    def of(cls, tensor: np.ndarray) -> MultiwayCovariance:
        """Estimated from a tensor without gaps: a product over the axes, times a smooth rest."""
        bases, blurs = [], []
        for axis, size in enumerate(tensor.shape):
            rows = np.moveaxis(tensor, axis, 0).reshape(size, -1).astype(np.float64)
            bases.append(np.linalg.eigh(rows @ rows.T)[1][:, ::-1].astype(tensor.dtype))
            ranks = np.log(np.arange(1, size + 1))
            weights = squared_exponential(np.abs(ranks[:, None] - ranks) / _BLUR) + 1e-9
            blurs.append((weights / weights.sum(0)).astype(tensor.dtype))
        squares = _along_every_axis(tensor, bases) ** 2
        squares += _DYNAMIC_RANGE * squares.mean() + 1e-20
        product = np.ones_like(squares)
        for axis in 3 * list(range(tensor.ndim)):
            others = tuple(other for other in range(tensor.ndim) if other != axis)
            product *= np.mean(squares / product, others, keepdims=True)
        return cls(tuple(bases), product * _along_every_axis(squares / product, blurs))

    def analyse(self, array: np.ndarray) -> np.ndarray:
        """The core tensor."""
        return _along_every_axis(array, list(self.bases))

    def synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `analyse`."""
        return _along_every_axis(coefficients, [basis.T for basis in self.bases])


def fill_tensor(
    values: np.ndarray,
    start: np.ndarray,
    rounds: int,
    rng: np.random.Generator,
    rough: bool = False,
) -> np.ndarray:
    """The conditional mean of float32 `values` of about unit size, from a first fill `start`.

    A `rough` one takes under half the work, which is enough to judge the model by.
    """
    rounds, learning, solving = _schedule(rounds, rough)
    draw = mean = np.where(np.isnan(values), start, values)
    means = []
    for left in reversed(range(rounds)):
        model = MultiwayCovariance.of(draw)
        if left < _AVERAGED:
            mean = model.solve(values, mean, solving).solution
            means.append(mean)
        if left:
            draw = model.solve(values, draw, learning, rng).solution
    return np.mean(means, 0)


def tensor_transforms(rounds: int, rough: bool) -> int:
    """How many products along every axis `fill_tensor` takes at most."""
    rounds, learning, solving = _schedule(rounds, rough)
    return 4 * ((rounds - 1) * (learning + 2) + _AVERAGED * solving)


def _schedule(rounds: int, rough: bool) -> tuple[int, int, int]:
    if rough:
        return max(rounds // 2, min(rounds, _AVERAGED)), *_ROUGH_STEPS
    return rounds, *_STEPS


def _along_every_axis(tensor: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Each product moves the first axis to the end, so that none needs a copy."""
    for matrix in matrices:
        tensor = (tensor.reshape(len(matrix), -1).T @ matrix).reshape(*tensor.shape[1:], -1)
    return tensor
