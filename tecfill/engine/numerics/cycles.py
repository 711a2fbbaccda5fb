"""The cycles of a record, of any period and shape, and its mean over each.

A cycle shows as a line in the periodogram. Its shape is the mean at each phase, so a sharp shape
costs no more than a sine. A line counts only if that mean, taken from the other repeats alone,
predicts the record: red noise has peaks too, but they do not recur.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from tecfill.engine.numerics.parallel import chunks
from tecfill.engine.numerics.timeline import bridge

REACH = 10.0  # repeats: a cycle may change its shape this slowly and still be one cycle
_MOST_CYCLES = 4
_FEWEST_REPEATS = 2.5
_SAMPLED_CELLS = 100_000  # series are sampled down to about this, as they share their cycles
_OVERSAMPLING = 4
_REPEATS_AT_ONCE = 64
_LINES_TRIED = 4
_LINE_HEIGHT = 5.0  # over the median of the periodogram around it
_MULTIPLES = (2, 3, 4, 5, 6, 7)  # the strongest line may be a harmonic: two rush hours, seven days
_LEAST_EXPLAINED = 0.02  # of the variance on the cycle's own time scale
_LEAST_OF_STRONGEST = 0.003  # of its variance: what is left below that is mostly red noise


def find_cycles(series: np.ndarray) -> list[float]:
    """The periods, in ticks, of the cycles that (series, ticks) share, the strongest first."""
    rest = _standardised_sample(series)
    periods: list[float] = []
    length, least = series.shape[1], 0.0
    while len(rest) and len(periods) < _MOST_CYCLES:
        lines = _lines(rest)
        longer = [_rounded(k * p, length) for p in (*periods[-1:], *lines[:1]) for k in _MULTIPLES]
        exact = longer[: len(_MULTIPLES) * bool(periods)]
        tried = {next((q for q in exact if _alike(p, q, length)), p) for p in (*lines, *longer)}
        tried = {p for p in tried if _FEWEST_REPEATS * p <= length and p not in periods}
        gains = {p: _recurring_variance(rest, p) for p in sorted(tried)}
        if (gain := max(gains.values(), default=0.0)) <= least:
            break
        least = max(least, _LEAST_OF_STRONGEST * gain)
        periods.append(_fundamental(gains, length))
        rest = rest - phase_mean(rest - level(rest, periods[-1]), periods[-1], REACH)
    return periods


def _fundamental(gains: dict[float, float], length: int) -> float:
    """The period that explains most, or a part of it that explains twice its share, as a day does
    of a week."""
    best = max(gains, key=gains.__getitem__)
    for period in sorted(gains, reverse=True):
        parts = round(best / period)
        divides = period < best and _alike(period, best / parts, length)
        if divides and parts > 1 and gains[period] > min(2 / parts, 0.8) * gains[best]:
            best = period
    return best


def _alike(first: float, second: float, length: int) -> bool:
    """Whether a record of this length cannot tell two periods apart."""
    return abs(1 / first - 1 / second) < 0.5 / length


def _rounded(period: float, length: int) -> float:
    """A whole number of ticks, if over the whole record that drifts by under a tenth of a cycle."""
    return float(
        round(period) if abs(period - round(period)) * length < 0.1 * period**2 else period
    )


def distinct(periods: list[float], length: int) -> list[float]:
    """Without the side bands of earlier cycles, which only say that those grow or fade."""
    return [
        period
        for number, period in enumerate(periods)
        if not any(
            (parts := round(other / period)) > 0 and abs(1 / period - parts / other) < 2 / length
            for other in periods[:number]
        )
    ]


def level(series: np.ndarray, period: float) -> np.ndarray:
    """The running mean over one period, in which that cycle cancels; lines bridge long gaps."""
    seen, size = np.isfinite(series), max(round(period), 1)
    share = ndimage.uniform_filter1d(seen.astype(series.dtype), size, mode="constant")
    total = ndimage.uniform_filter1d(np.where(seen, series, 0), size, mode="constant")
    enough = (
        share > 0.6 * np.quantile(share[:, :: size // 4 + 1], 0.9, axis=1, keepdims=True) + 1e-4
    )
    enough |= ~enough.any(1, keepdims=True) & seen
    return bridge(np.divide(total, share, out=np.full_like(total, np.nan), where=enough))


def phase_mean(
    series: np.ndarray, period: float, reach: float = np.inf, leave_out: bool = False
) -> np.ndarray:
    """At each tick, the mean of the observations at the same phase; 0 where there are none.

    Repeats are weighted by a Gaussian of `reach` periods. `leave_out` omits the tick's own repeat.
    """
    folded, back = _fold(series, period)
    seen = np.isfinite(folded)
    known = np.where(seen, folded, 0)
    if reach * 2 >= folded.shape[1]:
        total, count = known.sum(1, keepdims=True), seen.sum(1, keepdims=True, dtype=known.dtype)
    else:
        total, count = (_over_repeats(a, reach) for a in (known, seen.astype(known.dtype)))
    if leave_out:
        total, count = total - known, count - seen
    mean = np.broadcast_to(total / np.maximum(count, 1e-6) * (count > 1e-4), folded.shape)
    return _between(mean.reshape(len(series), -1), back)


def _over_repeats(folded: np.ndarray, reach: float) -> np.ndarray:
    """Sums along the middle axis under a Gaussian, plus a trace of the mean for where that is 0.

    Products with blocks of the banded matrix take a fifth of the time of a convolution.
    """
    repeats, radius = folded.shape[1], round(4 * reach)
    lags = np.arange(_REPEATS_AT_ONCE)[:, None] - np.arange(-radius, _REPEATS_AT_ONCE + radius)
    weights = (np.exp(-0.5 * (lags / reach) ** 2) * (np.abs(lags) <= radius)).astype(folded.dtype)
    padded, sums = np.pad(folded, ((0, 0), (radius, radius), (0, 0))), np.empty_like(folded)
    for part in chunks(repeats, _REPEATS_AT_ONCE):
        count = part.stop - part.start
        nearby = padded[:, part.start : part.stop + 2 * radius]
        sums[:, part] = weights[:count, : count + 2 * radius] @ nearby
    return sums + 1e-3 * folded.mean(1, keepdims=True)


def _fold(series: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """(series, repeat, phase) with a whole number of phases, and where each tick lies in it."""
    length, phases = series.shape[1], int(np.ceil(period - 1e-9))
    repeats = int(np.ceil(length / period)) + (phases != period)
    padded = np.pad(series, ((0, 0), (0, 1)), constant_values=np.nan)
    folded = _between(padded, np.minimum(np.arange(repeats * phases) * (period / phases), length))
    return folded.reshape(len(series), repeats, phases), np.arange(length) * (phases / period)


def _between(series: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The series at fractional ticks; the nearer tick serves where the other is missing."""
    before = places.astype(np.intp)
    first = series.take(before, 1)
    if np.array_equal(before, places):
        return first
    second = series.take(before + 1, 1, mode="clip")
    weight = (places - before).astype(series.dtype)
    line = first + weight * (second - first)
    return np.where(np.isnan(line), np.where(weight < 0.5, first, second), line)


def _standardised_sample(series: np.ndarray) -> np.ndarray:
    """Some of the series that vary, at unit size, with bursts cut down."""
    usable = np.flatnonzero(np.count_nonzero(np.isfinite(series), axis=1) >= 8)
    sample = series[usable[:: len(usable) * series.shape[1] // _SAMPLED_CELLS + 1]].astype(float)
    if not len(sample):
        return sample
    sample -= np.nanmean(sample, 1, keepdims=True)
    size = np.nanmean(np.abs(sample), 1)
    return np.clip(sample[size > 0] / size[size > 0, None], -8, 8)


def _lines(series: np.ndarray) -> list[float]:
    """The periods of the strongest peaks that stand clear of the periodogram around them."""
    length = series.shape[1]
    centred = np.nan_to_num(series - level(series, length / _FEWEST_REPEATS))
    size = fft.next_fast_len(_OVERSAMPLING * length, True)
    taper = np.sin(np.pi * np.minimum((np.arange(length) + 0.5) / length * 2.5, 0.5)) ** 2
    power = np.sum(np.abs(fft.rfft(centred * taper * taper[::-1], size)) ** 2, 0)
    knots = np.unique(np.geomspace(1, len(power), 40).astype(int))
    halves = np.minimum(np.maximum(knots // 3, 6 * _OVERSAMPLING), knots)
    medians = [np.median(power[k - half : k + half]) for k, half in zip(knots, halves, strict=True)]
    background = np.exp(np.interp(np.arange(len(power)), knots, np.log(np.add(medians, 1e-300))))
    is_line = (power == ndimage.maximum_filter1d(power, 2 * _OVERSAMPLING + 1)) & (
        power > _LINE_HEIGHT * background
    )
    is_line[: int(_FEWEST_REPEATS * size / length)] = False
    peaks = np.flatnonzero(is_line)
    periods = []
    for peak in peaks[np.argsort(-power[peaks])][:_LINES_TRIED]:
        left, top, right = np.log(power[[peak - 1, peak, min(peak + 1, size - peak - 1)]] + 1e-300)
        period = size / (peak + (left - right) / min(2 * (left - 2 * top + right), -1e-12))
        periods.append(_rounded(period, length))
    return [period for period in periods if period >= 2]


def _recurring_variance(series: np.ndarray, period: float) -> float:
    """The variance that the other repeats predict; 0 if chance could explain as much."""
    anomaly = series - level(series, period)
    seen = np.isfinite(anomaly)
    predicted = np.where(seen, phase_mean(anomaly, period, leave_out=True), 0)
    anomaly = np.where(seen, anomaly, 0)
    shared, spread = np.vdot(predicted, anomaly), np.vdot(predicted, predicted)
    if shared <= 0:
        return 0.0
    share = min(shared / spread, 1)
    explained = float(2 * share * shared - share**2 * spread)
    chance = min(3 * period / series.shape[1], 0.5) / min(len(series), 4) ** 0.5
    return explained * (explained > max(_LEAST_EXPLAINED, chance) * np.vdot(anomaly, anomaly))


def seasonal_part(
    series: np.ndarray, periods: list[float], reach: float = REACH, passes: int = 3
) -> np.ndarray:
    """The sum over the cycles of the mean departure from the level at each tick's phase.

    Each pass takes the level again, since a gap biases it until the cycles are out of the way.
    """
    cycles = np.zeros_like(series)
    for _ in range(passes):
        rest = series - level(series - cycles, max(periods))
        cycles[...] = 0
        for period in sorted(periods):
            cycles += phase_mean(rest - cycles, period, reach)
    return cycles
