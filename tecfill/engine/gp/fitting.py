"""A covariance model's parameters, from the exact likelihood of many small batches of cells.

Each batch is taken as multivariate Student, which is a Gaussian with a scale of its own. Real
fields are rough in places and calm in others, and the roughest batch would otherwise set the shape.

The search takes Newton steps with the average information in the place of the Hessian (Gilmour,
Thompson and Cullis, 1995). That matrix costs no more than the gradient, and about ten steps do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from tecfill.engine.gp.covariance import Features, Model, Pairs
from tecfill.engine.gp.pairwise import PairwiseModel
from tecfill.engine.numerics.cholesky import factorise, invert_factorised
from tecfill.engine.numerics.parallel import thread_map

_PRIOR_WEIGHT = 0.25  # a Gaussian prior of 2 around each starting logarithm steadies small inputs
_FREEDOM = 10.0  # of the Student distribution
_REACH = 8.0  # how far a logarithm may move
_LONGEST_STEP = 1.0  # of a logarithm; the quadratic model is no good further out
_SETTLED = 2e-4  # a gain in deviance, for each cell, that changes no prediction
_THINNING, _ENOUGH_TO_THIN = 5, 40  # most of the way is found on each fifth of so many batches
_MOST_VARIANCE = 20.0  # very smooth data would drive it up until float32 gives out
_JITTER = 2e-6  # of the variance: what float32 covariances need to stay positive definite


@dataclass(frozen=True, eq=False)
class SiteBatch:
    """Observed cells whose joint likelihood is taken, with the variances that the file states."""

    features: Features
    values: np.ndarray
    stated: np.ndarray
    _inputs: dict[tuple[object, ...], np.ndarray] = field(default_factory=dict)

    def inputs(self, model: PairwiseModel) -> np.ndarray:
        """The distances of the lower triangle's pairs, row by row. They are computed once."""
        key = (*model.names, model.channels)
        if key not in self._inputs:
            square = model.inputs(Pairs.among(self.features))
            lower = _lower_triangle(len(self.values))
            self._inputs[key] = square.reshape(len(square), -1).take(lower, 1)
        return self._inputs[key]


class Likelihood(NamedTuple):
    """Twice the negative log likelihood, with derivatives in the order of `Model.to_vector`.

    `misfit` is the size of the values in the model's standard deviations.
    """

    deviance: float
    gradient: np.ndarray
    information: np.ndarray
    misfit: float


def fit_model(
    start: Model,
    batches: Sequence[SiteBatch],
    threads: int,
    evaluations: int = 20,
    guess: Model | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Model:
    """The most likely model near `start`, searched from `guess` if an earlier fit gives one.

    An evaluation takes about a millisecond for each batch of 200 cells.
    """
    if guess is None and len(batches) >= _ENOUGH_TO_THIN:
        guess = fit_model(start, batches[::_THINNING], threads, evaluations)
        evaluations = (evaluations + 1) // 2
    origin = start.to_vector()
    capped = [replace(t, variances=(_MOST_VARIANCE,) * len(t.variances)) for t in start.terms]
    is_variance = replace(start, terms=tuple(capped)).to_vector() != origin
    lowest = origin - _REACH
    highest = np.where(is_variance, math.log(_MOST_VARIANCE), origin + _REACH)
    settled = _SETTLED * sum(len(batch.values) for batch in batches)

    def score(vector: np.ndarray) -> Likelihood:
        model = start.from_vector(vector)
        table = PairwiseModel(model)
        parts = thread_map(lambda batch: score_batch(model, batch, table), batches, threads)
        deviance, gradient, information, misfit = map(sum, zip(*parts, strict=True))
        moved = vector - origin
        return Likelihood(
            deviance + _PRIOR_WEIGHT * moved @ moved,
            gradient + 2 * _PRIOR_WEIGHT * moved,
            information + 2 * _PRIOR_WEIGHT * np.eye(len(vector)),
            misfit / len(batches),
        )

    vector = np.clip((guess or start).to_vector(), lowest, highest)
    best, longest = score(vector), _LONGEST_STEP
    for done in range(1, evaluations):
        progress(done, evaluations)
        held = np.where(best.gradient > 0, vector <= lowest, vector >= highest)
        step = _damped_step(best, ~held, longest)
        if -best.gradient @ step < settled:
            break
        moved = np.clip(vector + step, lowest, highest)
        trial = score(moved)
        if trial.deviance < best.deviance:
            vector, best, longest = moved, trial, min(1.5 * longest, _LONGEST_STEP)
        else:
            longest = float(np.abs(step).max()) / 3
    # The Student likelihood says little about the overall scale, which the error bars need.
    return start.from_vector(vector).scaled(min(max(best.misfit**2, 0.5), 4.0))


def _damped_step(score: Likelihood, free: np.ndarray, longest: float) -> np.ndarray:
    """Levenberg's step in the `free` parameters, damped until none moves more than `longest`."""
    curvatures, directions = np.linalg.eigh(score.information[np.ix_(free, free)])
    slopes, damping = directions.T @ score.gradient[free], 0.0
    step = np.zeros(len(free))
    while True:
        step[free] = -directions @ (slopes / (np.abs(curvatures) + damping))
        if not np.abs(step).max() > longest:
            return step
        damping = 1.5 * damping + _PRIOR_WEIGHT


def score_batch(model: Model, batch: SiteBatch, table: PairwiseModel | None = None) -> Likelihood:
    """One batch's share of the score. `table` spares making it from the model again."""
    table = table or PairwiseModel(model)
    covariance, derivatives = table.with_derivatives(batch.inputs(table))
    values, count = batch.values.astype(np.float64), len(batch.values)
    noises = np.array([np.full(count, model.nugget), model.gain * batch.stated], np.float64)
    lower, jitter = _lower_triangle(count), _JITTER * float(covariance[0])
    matrix = np.zeros((count, count))  # its upper triangle stays zero
    while True:
        matrix.ravel()[lower] = covariance
        matrix.ravel()[:: count + 1] += noises.sum(0) + jitter
        if factorise(matrix):
            break
        if not 0 < jitter < model.variance:
            raise np.linalg.LinAlgError("the covariance is not finite")
        jitter *= 10
    log_determinant = 2 * float(np.log(matrix.diagonal()).sum())
    invert_factorised(matrix)
    matrix.ravel()[:: count + 1] /= 2  # the inverse is now this plus its transpose
    weights = matrix @ values + values @ matrix
    traces = derivatives @ matrix.take(lower).astype(np.float32)
    traces = 2 * np.append(traces, noises @ matrix.diagonal())
    single = weights.astype(np.float32)
    images = np.vstack(  # each derivative of the covariance times the weights
        [*(blas.sspmv(count, 1, packed, single) for packed in derivatives), noises * weights]
    )
    square, explained = weights @ values, images @ weights
    trust, half = (count + _FREEDOM) / (square + _FREEDOM), images @ matrix @ images.T
    rescaled = np.outer(explained, explained) / (square + _FREEDOM)
    return Likelihood(
        log_determinant + (count + _FREEDOM) * math.log1p(square / _FREEDOM),
        traces - trust * explained,
        trust * (half + half.T - rescaled),
        math.sqrt(square / count),
    )


@lru_cache(maxsize=8)
def _lower_triangle(size: int) -> np.ndarray:
    """Return the flat indices of a square matrix's lower triangle, row by row."""
    return np.flatnonzero(np.tri(size, dtype=bool))
