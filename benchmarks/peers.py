"""The few lines that someone from each field would write, to stand beside `auto`.

Each takes the values, NaN in the gaps, and their axes. None was tuned, and a specialist's own
program would do better.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal
from scipy.interpolate import CubicSpline

from tecfill.axis import Axis
from tecfill.engine.numerics.globe.directions import unit_vectors

# Degrees an hour of M2, S2, N2, K2, K1, O1, P1, Q1, M4, MS4, M6, Mf, Mm and Ssa.
_TIDAL_SPEEDS = (
    28.9841042, 30.0, 28.4397295, 30.0821373, 15.0410686, 13.9430356, 14.9589314, 13.3986609,
    57.9682084, 58.9841042, 86.9523127, 1.0980331, 0.5443747, 0.0821373,
)  # fmt: skip
_ORDER, _CONTEXT = 512, 4096  # samples
_SWEEPS, _RIDGE = 10, 0.01


class Peer(NamedTuple):
    """A method that is not tecfill's, and its name in the tables."""

    name: str
    fill: Callable[[np.ndarray, Sequence[Axis]], np.ndarray]


def _monthly_mean(series: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Take the mean of the same calendar month in all years."""
    months = pd.to_datetime(axes[0].positions, unit="s").month
    return pd.Series(series).groupby(months).transform("mean").to_numpy()


def _inverse_distance(table: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Average the stations that report at each time, weighted by one over the squared distance."""
    assert axes[1].places is not None
    places = unit_vectors(*axes[1].places.T)
    weights = 1 / (np.sum((places[:, None] - places) ** 2, axis=2) + 1e-12)
    return np.nan_to_num(table) @ weights / (~np.isnan(table) @ weights)


def _donor_gauge(table: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Regress each gauge's logarithm on that of the best-correlated gauge that reports.

    The residual is interpolated linearly across the gap, so that the fill meets both its ends.
    """
    logs = pd.DataFrame(np.log(np.maximum(table, 1e-3 * np.nanmean(table, axis=0))))
    filled, correlation = logs.copy(), logs.corr()
    for gauge in logs:
        for donor in correlation[gauge].drop(gauge).sort_values(ascending=False).index:
            shared = logs[donor].where(logs[gauge].notna())
            fit = logs[donor] * logs[gauge].cov(shared) / shared.var()
            residual = (logs[gauge] - fit).interpolate(limit_direction="both")
            filled[gauge] = filled[gauge].fillna(fit + residual)
    return np.exp(filled.to_numpy())


def _harmonic_analysis(level: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Fit a mean and the main tidal constituents to a series whose time is in seconds."""
    phases = np.radians(np.outer(axes[0].positions / 3600, _TIDAL_SPEEDS))
    waves = np.column_stack([np.ones(len(level)), np.cos(phases), np.sin(phases)])
    seen = ~np.isnan(level)
    return waves @ np.linalg.lstsq(waves[seen], level[seen])[0]


def _linear_prediction(sound: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Continue a signal into each gap from both sides, and fade from one to the other."""
    filled = np.nan_to_num(sound)
    for (gap,) in ndimage.find_objects(ndimage.label(np.isnan(sound))[0]):
        length = gap.stop - gap.start
        forward = _continued(filled[: gap.start][-_CONTEXT:], length)
        backward = _continued(filled[gap.stop :][:_CONTEXT][::-1], length)[::-1]
        fade = np.cos(np.linspace(0, np.pi / 2, length)) ** 2
        filled[gap] = fade * forward + (1 - fade) * backward
    return filled


def _continued(past: np.ndarray, length: int) -> np.ndarray:
    """Extrapolate by an autoregression that is fitted forwards and backwards by least squares."""
    order = min(_ORDER, len(past) // 4)
    windows = sliding_window_view(past, order + 1)
    moments = windows.T @ windows
    moments = moments + moments[::-1, ::-1]
    moments += 1e-10 * moments[0, 0] * np.eye(order + 1)  # a pure tone would leave it singular
    denominator = np.r_[1, -np.linalg.solve(moments[1:, 1:], moments[1:, 0])]
    state = signal.lfiltic([1], denominator, past[::-1])
    return signal.lfilter([1], denominator, np.zeros(length), zi=state)[0]


def _cubic_spline(table: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Pass a natural cubic spline through each column."""
    steps = np.arange(len(table))

    def through(column: np.ndarray) -> np.ndarray:
        seen = ~np.isnan(column)
        return CubicSpline(steps[seen], column[seen], bc_type="natural")(steps)

    return np.apply_along_axis(through, 0, table)


def _chained_regression(table: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Start from the columns' means, and predict each from all others by ridge, in sweeps."""
    gaps, mean, spread = np.isnan(table), np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    scaled = np.column_stack([np.nan_to_num((table - mean) / spread), np.ones(len(table))])
    for column in np.tile(np.arange(table.shape[1]), _SWEEPS):
        others, lost = np.delete(scaled, column, axis=1), gaps[:, column]
        known = others[~lost]
        moments = known.T @ known + _RIDGE * len(known) * np.eye(others.shape[1])
        weights = np.linalg.solve(moments, known.T @ scaled[~lost, column])
        scaled[lost, column] = others[lost] @ weights
    return mean + spread * scaled[:, :-1]


MONTHLY_MEAN = Peer("the month's mean", _monthly_mean)
INVERSE_DISTANCE = Peer("inverse distance", _inverse_distance)
DONOR_GAUGE = Peer("the best-correlated gauge", _donor_gauge)
HARMONIC_ANALYSIS = Peer("harmonic analysis", _harmonic_analysis)
LINEAR_PREDICTION = Peer("linear prediction", _linear_prediction)
CUBIC_SPLINE = Peer("a cubic spline", _cubic_spline)
CHAINED_REGRESSION = Peer("chained regression", _chained_regression)
