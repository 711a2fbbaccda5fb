"""Maps, pictures and cubes under a learnt spectrum, in which ridges may slant and drift."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from tecfill.axis import Role, is_global
from tecfill.engine.auto.candidate import Candidate, Fill
from tecfill.engine.auto.state import AutoState, Fold
from tecfill.engine.gp.periodic import learn_spectrum
from tecfill.engine.numerics.interpolation import fill_linearly
from tecfill.engine.numerics.lines import GridLines

_PADDING, _MOST_PADDING = 0.15, 48  # a share of an axis, and cells
_SECONDS_PER_CELL = 8e-9  # of an FFT, with the arithmetic around it
_SHORTEST = 8  # cells along every axis but the channels
_MOST_CHANNELS = 4
_THREADED = 100_000  # cells from which an FFT gains from threads
_LOG_CELLS, _ROUND_SHARES = (5.7, 6.2), (1, 0.6)  # a larger field learns as much in fewer rounds
_DEPTHS, _DRAW_STEPS = (1, 4), (8, 28)  # a solve needs more steps to reach into deeper holes
_FINAL_STEPS = 2.5  # times those of a draw


class FieldSpectrum(Candidate):
    """Kriging whose covariance is not tied to the axes. It pays in holes, not in scattered gaps."""

    name = "field-spectrum"
    parallel = copies_observations = True

    @classmethod
    def objection(cls, state: AutoState) -> str | None:
        """Accept flat fields with holes, on two or three ordered axes."""
        axes = [axis for axis in state.problem.axes if axis.size > 1]
        if axes and axes[-1].role is Role.CHANNEL and axes[-1].size <= _MOST_CHANNELS:
            axes.pop()
        is_field = len(axes) in (2, 3) and all(a.is_ordered and a.size >= _SHORTEST for a in axes)
        if state.is_series or not is_field or is_global(state.problem.axes):
            return "The array is not a flat field of two or three dimensions."
        return "The gaps are scattered, and form no holes." if state.scattered else None

    @classmethod
    def cost(cls, state: AutoState) -> float:
        """Estimate the seconds of four FFTs for each step, and about ten for each round."""
        rounds, steps = _schedule(state)
        transforms = 4 * steps * (rounds + _FINAL_STEPS) + 10 * (rounds + 1)
        axes = state.problem.axes
        cells = math.prod(_padded(a.size) if a.size >= _SHORTEST else a.size for a in axes)
        return transforms * _SECONDS_PER_CELL * cells

    def fill(self, fold: Fold) -> Fill:
        """Find the conditional mean around a plane, under a spectrum learnt from this fold."""
        problem, scaling = fold.training, self.state.scaling
        scaled = scaling.forward(problem.values)
        channels = problem.axes[-1].size if problem.roles[-1] is Role.CHANNEL else 1
        shape = [a.size for a in problem.axes if a.size > 1 and a.role is not Role.CHANNEL]
        values, start = (
            np.moveaxis(array.reshape(*shape, channels), -1, 0)
            for array in (scaled, np.nan_to_num(fill_linearly(scaled, GridLines(problem.axes))))
        )
        plane = _plane(start)
        more = [(0, 0), *((0, _padded(n) - n) for n in shape)]
        values = np.pad(values - plane, more, constant_values=np.nan)
        start = _closed(start - plane, values.shape)
        rng = self.state.generator(f"{self.name} {fold.number}")
        is_alone = fold.is_final or len(self.state.folds) == 1  # else the folds have the threads
        with fft.set_workers(problem.threads if is_alone and values.size > _THREADED else 1):
            rounds, steps = _schedule(self.state)
            spectrum, start = learn_spectrum(values, start, rounds, steps, rng)
            solved = spectrum.solve(values, start, round(_FINAL_STEPS * steps)).solution
        mean = np.moveaxis(solved[tuple(map(slice, plane.shape))] + plane, 0, -1)
        return Fill(scaling.inverse(mean.reshape(scaled.shape), problem.values.dtype))


def _padded(size: int) -> int:
    return int(fft.next_fast_len(size + min(int(_PADDING * size), _MOST_PADDING) + 2, True))


def _schedule(state: AutoState) -> tuple[int, int]:
    """Return the rounds of learning, and the steps of each. The first fold tells the depth."""
    share = np.interp(np.log10(1.5 * state.problem.values.size), _LOG_CELLS, _ROUND_SHARES)
    depth = np.exp(state.folds[0].distance).mean() if state.folds else np.inf
    rounds = max(round(share * state.effort.field_spectrum_rounds), 4)
    return rounds, round(np.interp(depth, _DEPTHS, _DRAW_STEPS))


def _plane(fields: np.ndarray) -> np.ndarray:
    """Fit a least-squares plane to each of (channel, *grid), which has no gaps."""
    grid = tuple(range(1, fields.ndim))
    plane = np.zeros_like(fields) + fields.mean(grid, keepdims=True)
    for ticks in np.ix_(*(np.linspace(-1, 1, n, dtype=fields.dtype) for n in fields.shape[1:])):
        plane += ticks * np.mean(fields * ticks, grid, keepdims=True) / np.mean(ticks**2)
    return plane


def _closed(fields: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Pad the fields to `shape` by lines from each far edge back to the near one."""
    for axis in range(1, fields.ndim):
        count = shape[axis] - fields.shape[axis]
        ramp = np.linspace(0, 1, count + 2, dtype=fields.dtype)[1:-1]
        ramp = ramp.reshape(-1, *[1] * (fields.ndim - axis - 1))
        first, last = fields.take([0], axis), fields.take([-1], axis)
        fields = np.concatenate([fields, last + ramp * (first - last)], axis)
    return fields
