"""Kriging of a whole array under a covariance that some orthogonal transform makes diagonal."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from tecfill.engine.numerics.conjugate_gradients import Outcome, Step, conjugate_gradients, inner

_SHIFT = 0.05  # of the typical precision: the preconditioner's stand-in for the observations
_BORDERS, _LEAST_HOLD = 2, 0.02  # gaps up to four cells wide are held in full
_TOLERANCE = 1e-3  # of the residual's norm, relative to the right side's
_LARGEST_LAST_STEP = 1e-3  # of any one cell, in data of unit size; the norm hides a few bad cells


class DiagonalInBasis(ABC):
    """A zero-mean Gaussian array whose coefficients in a basis have the variances `power`.

    The noise is part of it, so a solution passes through the observations.
    """

    power: np.ndarray

    @abstractmethod
    def analyse(self, array: np.ndarray) -> np.ndarray:
        """The coefficients of an array."""

    @abstractmethod
    def synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `analyse`."""

    @cached_property
    def _inverse_power(self) -> np.ndarray:
        return 1 / self.power

    def precision(self, array: np.ndarray) -> np.ndarray:
        """The inverse covariance times `array`: two transforms."""
        return self.synthesise(self.analyse(array) * self._inverse_power)

    def precision_root(self, white: np.ndarray) -> np.ndarray:
        """White noise turned into noise whose covariance is the precision."""
        return self.synthesise(self.analyse(white) / np.sqrt(self.power))

    def typical_precision(self) -> np.ndarray:
        """The geometric mean, which broadcasts to `power`."""
        return np.exp(-np.log(self.power).mean())

    def solve(
        self,
        values: np.ndarray,
        start: np.ndarray,
        steps: int,
        rng: np.random.Generator | None = None,
    ) -> Outcome:
        """`values` with the conditional mean in its gaps, or a draw if `rng` is given.

        The unknowns are the gaps alone, found by at most `steps` of conjugate gradients. A draw
        solves the same system with noise added to its right side.
        """
        gaps = np.isnan(values)
        filled, mask = np.where(gaps, start, values), gaps.astype(values.dtype)
        force = -self.precision(filled)
        if rng is not None:
            force += self.precision_root(rng.standard_normal(values.shape, values.dtype))
        softened = 1 / (self._inverse_power + _SHIFT * _hold(gaps) * self.typical_precision())
        force *= mask
        goal = _TOLERANCE**2 * inner(force, force)

        def stop(step: Step) -> bool:
            if inner(step.residual, step.residual) > goal:
                return False
            return rng is not None or step.size * np.abs(step.direction).max() < _LARGEST_LAST_STEP

        change, iterations, converged = conjugate_gradients(
            lambda array: mask * self.precision(array),
            force,
            preconditioner=lambda array: mask * self.synthesise(self.analyse(array) * softened),
            tolerance=0,
            stop=stop,
            max_iterations=steps,
        )
        return Outcome(filled + change, iterations, converged)


def _hold(gaps: np.ndarray) -> float:
    """How firmly the observations hold the gaps, from 0 to 1.

    It is their share of the cells, and less where few gaps border on one: in wide gaps the long
    waves are free, and a preconditioner that damped them would take twice the steps.
    """
    count = max(int(np.count_nonzero(gaps)), 1)
    borders = sum(np.count_nonzero(np.diff(gaps, axis=axis)) for axis in range(gaps.ndim))
    return float((1 - count / gaps.size) * np.clip(_BORDERS * borders / count, _LEAST_HOLD, 1))
