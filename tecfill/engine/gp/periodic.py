"""Kriging under a spectrum that is learnt from the data, by periodic embedding (Guinness 2019).

The array is padded with gaps and taken as periodic, so that its covariance is diagonal in the
Fourier basis. Then the gaps are filled by a conditional draw, the periodogram of the result is
smoothed into a new spectrum, and so on. The draw matters: a conditional mean is too smooth, and
the spectrum would shrink. Nothing is assumed of the spectrum's shape, so it can hold cycles,
slanted ridges and drift.

Arrays here are (variable, *grid). Several variables are turned to their principal components, each
with a spectrum of its own, and tied by a coherence matrix in each band of frequencies, which is
how one variable can lead or lag another.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from tecfill.engine.gp.basis import DiagonalInBasis
from tecfill.engine.gp.periodogram import Frequencies, smooth_periodogram
from tecfill.engine.numerics.conjugate_gradients import inner
from tecfill.engine.numerics.cycles import seasonal_part
from tecfill.engine.numerics.timeline import bridge

_SHRINKAGE = 1.5  # times the share of a coherence matrix that chance explains; draws add to chance
_OUTLYING, _ROBUST_ROUNDS = 2.0, 3  # in standard deviations; Gaussian data loses next to nothing
_STEP_SHARES = (1.0, 0.5, 0.25, 0.12, 0.06, 0.0)
_AVERAGED = 3  # the last draws, whose mean periodogram is less a matter of chance
_PADDING, _MOST_PADDING = (
    0.1,
    5000,
)  # room for the end of a series to find its way back to the start
# Of a draw, which need not be exact as the next goes on from it; of the mean; of a robust round.
_STEPS, _ROUGH_STEPS = (8, 20, 8), (6, 12, 4)
_LONG_STEPS = 4  # times as many for a lone series: it is cheap, and only its edges reach into a gap


def learn_spectrum(
    values: np.ndarray,
    start: np.ndarray,
    rounds: int,
    steps: int,
    rng: np.random.Generator,
    related: bool = True,
) -> tuple[SpectralCovariance, np.ndarray]:
    """The spectrum of padded `values` with NaN gaps, by stochastic EM, and a start for a solve.

    `start` is a first fill. Each round costs `steps` iterations of four FFTs each. Variables that
    are not `related` are taken as independent.
    """
    frequencies, draws = Frequencies(values.shape[1:]), [start]
    for _ in range(rounds):
        spectrum = SpectralCovariance.of(draws[-1:], frequencies, related)
        draws = [*draws[-_AVERAGED + 1 :], spectrum.solve(values, draws[-1], steps, rng).solution]
    draws = draws[-max(rounds // 2, 1) :]
    return SpectralCovariance.of(draws, frequencies, related), np.mean(draws, 0)


@dataclass(frozen=True, eq=False)
class SpectralCovariance(DiagonalInBasis):
    """The covariance of periodic fields on `frequencies`.

    rotation   (variable, component), orthogonal
    power      (component, *frequencies), the variance of each orthonormal Fourier coefficient
    coherence  for each band of a one-dimensional grid, its slice and the components' correlations
    """

    frequencies: Frequencies
    rotation: np.ndarray
    power: np.ndarray
    coherence: tuple[tuple[slice, np.ndarray], ...] = ()

    @classmethod
    def of(
        cls, draws: list[np.ndarray], frequencies: Frequencies, related: bool
    ) -> SpectralCovariance:
        """Estimated from one or more fills of the same array."""
        flat = draws[-1].reshape(len(draws[-1]), -1)
        rotation = np.eye(len(flat), dtype=flat.dtype)
        if related:
            rotation[...] = np.linalg.eigh((flat @ flat.T).astype(np.float64))[1]
        waves = np.array([frequencies.forward(_turn(rotation.T, draw)) for draw in draws])
        power = smooth_periodogram(np.mean(np.abs(waves) ** 2, 0), frequencies).astype(flat.dtype)
        if not related or len(flat) == 1 or len(frequencies.shape) > 1:
            return cls(frequencies, rotation, power)
        waves /= np.sqrt(power)
        bands = _bands(power.shape[1], len(flat))
        return cls(
            frequencies, rotation, power, tuple((b, _coherence(waves[..., b])) for b in bands)
        )

    @cached_property
    def _inverse_coherence(self) -> list[np.ndarray]:
        return [np.linalg.inv(matrix) for _, matrix in self.coherence]

    @cached_property
    def _inverse_root(self) -> np.ndarray:
        return self.power**-0.5

    def precision(self, fields: np.ndarray) -> np.ndarray:
        """The inverse covariance times `fields`: two FFTs."""
        if not self.coherence:
            return super().precision(fields)
        waves = self.analyse(fields) * self._inverse_root
        for (band, _), inverse in zip(self.coherence, self._inverse_coherence, strict=True):
            waves[:, band] = inverse @ waves[:, band]
        return self.synthesise(waves * self._inverse_root)

    def typical_precision(self) -> np.ndarray:
        """The geometric mean for each component."""
        return np.exp(-np.log(self.power).mean(self.frequencies.axes, keepdims=True))

    def without_outliers(self, values: np.ndarray, mean: np.ndarray, steps: int) -> np.ndarray:
        """The conditional `mean` of series again, with outlying observations drawn in (Huber).

        The precision times the mean, over its diagonal, is each observation's leave-one-out error.
        What exceeds the bound is taken off the observation, so a burst does not spread into gaps.
        Neighbours that all do so at once overshoot, so each step is cut back to the least loss.
        """
        weights = self.frequencies.shape[0] ** -1 * 2 / self.power  # half of them are stored
        diagonal = np.zeros((len(values), 1), values.dtype)
        for (band, _), inverse in zip(self.coherence, self._inverse_coherence, strict=True):
            root = np.sqrt(weights[:, band])
            precision = inverse.real * (root @ root.T)
            diagonal[:, 0] += np.sum(self.rotation @ precision * self.rotation, 1)
        if not self.coherence:
            diagonal = self.rotation**2 @ weights.sum(1, keepdims=True)
        bound, excess = _OUTLYING / np.sqrt(diagonal), np.zeros_like(values)
        for _ in range(_ROBUST_ROUNDS):
            force = self.precision(mean)
            errors = force / diagonal + excess
            more = (errors - np.clip(errors, -bound, bound) - excess) / 2
            change = self.solve(values - excess - more, mean, steps).solution - mean
            slope, curvature = inner(change, force), inner(change, self.precision(change))
            losses = [
                share * slope
                + share**2 * curvature / 2
                + np.sum(diagonal * bound * np.abs(excess + share * more), dtype=np.float64)
                for share in _STEP_SHARES
            ]
            share = _STEP_SHARES[int(np.argmin(losses))]
            excess, mean = excess + share * more, mean + share * change
        return np.where(np.isnan(values), mean, values)

    def precision_root(self, white: np.ndarray) -> np.ndarray:
        """White noise turned into noise whose covariance is the precision."""
        waves = self.frequencies.forward(white)
        for (band, _), inverse in zip(self.coherence, self._inverse_coherence, strict=True):
            waves[:, band] = np.linalg.cholesky(inverse) @ waves[:, band]
        return self.synthesise(waves * self._inverse_root)

    def analyse(self, fields: np.ndarray) -> np.ndarray:
        """The Fourier coefficients of the principal components."""
        return self.frequencies.forward(_turn(self.rotation.T, fields))

    def synthesise(self, waves: np.ndarray) -> np.ndarray:
        """The inverse of `analyse`."""
        return _turn(self.rotation, self.frequencies.backward(waves))


def _turn(matrix: np.ndarray, fields: np.ndarray) -> np.ndarray:
    if len(matrix) == 1:
        return fields
    return (matrix @ fields.reshape(len(fields), -1)).reshape(fields.shape)


def _bands(count: int, variables: int) -> list[slice]:
    """Octaves, joined at the low end until each has enough frequencies for its matrix."""
    edges = [count]
    while edges[-1] // 2 >= max(2 * variables, 24):
        edges.append(edges[-1] // 2)
    return [slice(low, high) for high, low in zip(edges, [*edges[1:], 0], strict=True)]


def _coherence(white: np.ndarray) -> np.ndarray:
    """The correlations of whitened coefficients, shrunk by the share that is chance."""
    count, identity = white.shape[2], np.eye(white.shape[1], dtype=white.dtype)
    matrix = np.sum(white @ white.conj().mT, 0)
    size = np.sqrt(matrix.diagonal().real) + 1e-12
    others = matrix / np.outer(size, size) * (1 - identity)
    chance = _SHRINKAGE * len(matrix) * (len(matrix) - 1) / count
    kept = np.clip(1 - chance / (np.sum(np.abs(others) ** 2) + 1e-30), 0, 0.98)
    return identity + np.float32(kept) * others


def fill_series(
    series: np.ndarray,
    periods: list[float],
    rounds: int,
    rng: np.random.Generator,
    related: bool = True,
    rough: bool = False,
) -> np.ndarray:
    """(series, ticks) with the conditional mean in its gaps; empty or constant series stay so.

    Each loses its linear trend first. The padded length is a whole number of the cycles in
    `periods`, so that their harmonics fall on single frequencies. A `rough` fill takes under half
    the steps, for errors that are a few percent larger, which is enough to judge the model by.
    """
    filled = bridge(series.astype(np.float64))
    known = filled.min(1) < filled.max(1)
    if not known.any():
        return filled
    values, length = series[known].astype(np.float64), series.shape[1]
    start, ticks = filled[known], np.linspace(-1, 1, length)
    if periods:
        centre, span = start.mean(1, keepdims=True), np.ptp(start, 1, keepdims=True)
        scaled = ((values - centre) / span).astype(np.float32)
        cycles = span * seasonal_part(scaled, periods, passes=1 if rough and len(values) > 1 else 3)
        start = cycles + bridge(values - cycles)
    trend = start.mean(1, keepdims=True) + np.outer(start @ ticks / (ticks @ ticks), ticks)
    size = np.std(start - trend, 1, keepdims=True) + 1e-12 * np.abs(trend).max() + 1e-300
    more = ((0, 0), (0, _padded_length(length, periods) - length))

    def padded(array: np.ndarray) -> np.ndarray:
        return np.pad(((array - trend) / size).astype(np.float32), more, constant_values=np.nan)

    values, start = padded(values), padded(start)
    start[:, -1] = start[:, 0]
    start = bridge(start)
    rounds, learning, solving, robust = _schedule(values.shape, rounds, related, rough)
    spectrum, start = learn_spectrum(values, start, rounds, learning, rng, related)
    solved = spectrum.solve(values, start, solving).solution
    solved = spectrum.without_outliers(values, solved, robust)
    filled[known] = solved[:, :length] * size + trend
    return filled


def series_transforms(shape: tuple[int, ...], rounds: int, related: bool, rough: bool) -> int:
    """How many FFTs of the whole array `fill_series` takes at most."""
    rounds, learning, solving, robust = _schedule(shape, rounds, related, rough)
    return 4 * (rounds * (learning + 1) + solving + _ROBUST_ROUNDS * (robust + 2))


def _schedule(shape: tuple[int, ...], rounds: int, related: bool, rough: bool) -> tuple[int, ...]:
    """The rounds of learning, and the steps of a draw, of the mean and of a robust round."""
    factor = max(_LONG_STEPS // (shape[0] if related else shape[0] * shape[1] // 60_000 + 1), 1)
    if rough:
        rounds, factor = max(rounds // 2, min(rounds, 3)), (factor + 1) // 2
    return rounds, *(factor * steps for steps in (_ROUGH_STEPS if rough else _STEPS))


def _padded_length(length: int, periods: list[float]) -> int:
    """Of the lengths that the FFT is quick on, a short one that holds nearly whole cycles."""
    period = max([p for p in periods if 6 * p < length] or periods[:1] or [1])
    least = length + min(int(_PADDING * length), _MOST_PADDING) + 2
    sizes = [fft.next_fast_len(least)]
    while sizes[-1] < 1.25 * least + period:
        sizes.append(fft.next_fast_len(sizes[-1] + 1))

    def fault(size: int) -> float:
        awkward = fft.next_fast_len(size, real=True) != size  # it has a factor of 7 or 11
        return 8 * abs(size / period - round(size / period)) + size / least + 0.15 * awkward

    return min(sizes, key=fault)
