"""Measures of error, overall and frame by frame. `FrameAxis` puts an array's frames first."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from tecfill.axis import Role
from tecfill.field import Layout
from tecfill.formats.units import units_label
from tecfill.steps.score.error_bars import ErrorBars

SSIM_WINDOW = 11
SSIM_SIGMA = 1.5
_SPATIAL = (Role.SPACE, Role.LATITUDE, Role.LONGITUDE)
_CELLS_AT_ONCE = 2**16


@dataclass(frozen=True)
class FrameMean:
    """The mean over the frames that have a value, and its 95% interval (NaN with one frame)."""

    mean: float
    low: float
    high: float
    frames: int


@dataclass(frozen=True, eq=False)
class ScoredCells:
    """The cells that are scored, as flat arrays. `has_total` is false for angles and classes."""

    estimate: np.ndarray
    truth: np.ndarray
    has_total: np.ndarray
    bars: ErrorBars

    def sums(self, groupings: Sequence[tuple[np.ndarray, int]]) -> list[ErrorSums]:
        """Sum in float64, a part at a time. A grouping is each cell's group, and their number."""
        totals: list[dict[str, np.ndarray]] = [{} for _ in groupings]
        step = _CELLS_AT_ONCE // (1 + len(self.bars.draws) + len(self.bars.quantiles)) + 1
        for start in range(0, max(len(self.truth), 1), step):
            part = slice(start, start + step)
            for key, term in self._terms(part).items():
                for sums, (groups, count) in zip(totals, groupings, strict=True):
                    sums[key] = sums.get(key, 0.0) + np.bincount(groups[part], term, count)
        return [ErrorSums(sums) for sums in totals]

    def _terms(self, part: slice) -> dict[str, np.ndarray]:
        known, has_total = self.truth[part].astype(np.float64), self.has_total[part]
        error = self.estimate[part] - known
        return {
            "cells": np.ones(len(known)),
            "error": error,
            "absolute": np.abs(error),
            "squared": error**2,
            "truth_absolute": np.abs(known),
            "truth_squared": known**2,
            "total_error": has_total * error,
            "total": has_total * np.abs(known),
            **self.bars.changed(lambda values: values[part]).terms(error, known),
        }


def positions_along(axis: int | None, cells: np.ndarray) -> tuple[np.ndarray, int]:
    """Group the true `cells` by their position along an axis, or all together without one."""
    shape = [size if i == axis else 1 for i, size in enumerate(cells.shape)]
    count = math.prod(shape)
    positions = np.arange(count, dtype=np.min_scalar_type(-count)).reshape(shape)
    return np.broadcast_to(positions, cells.shape)[cells], count


@dataclass(frozen=True, eq=False)
class ErrorSums:
    """Sums over the scored cells of each frame or column, from which the measures follow."""

    sums: dict[str, np.ndarray]

    @classmethod
    def of(
        cls,
        estimate: np.ndarray,
        truth: np.ndarray,
        scored: np.ndarray,
        std: np.ndarray | None = None,
    ) -> ErrorSums:
        """Sum arrays whose first axis counts frames. Cells not `scored` may hold anything."""
        known, bars = truth[scored], ErrorBars(None if std is None else std[scored])
        cells = ScoredCells(estimate[scored], known, np.broadcast_to(True, known.shape), bars)
        return cells.sums([positions_along(0, scored)])[0]

    def __add__(self, other: ErrorSums) -> ErrorSums:
        return ErrorSums({key: value + other.sums[key] for key, value in self.sums.items()})

    def per_frame(self) -> dict[str, np.ndarray]:
        """Compute each measure for each frame or column; NaN where it is undefined."""
        return _measures(self.sums)

    def overall(self) -> dict[str, float]:
        """Compute each measure over the scored cells of all frames together."""
        pooled = _measures({key: value.sum(keepdims=True) for key, value in self.sums.items()})
        return {key: float(value[0]) for key, value in pooled.items()}

    def per_quantile(self) -> list[dict[str, float]]:
        """Return, for each of the fill's quantiles, the shares of truths below it and above it."""
        totals = {key: float(value.sum()) for key, value in self.sums.items()}
        levels = sorted(float(key.split()[1]) for key in totals if key.startswith("with "))
        return [
            {"level": level}
            | {
                side: totals[f"{side} {level}"] / (totals[f"with {level}"] or math.nan)
                for side in ("below", "above")
            }
            for level in levels
        ]


def _measures(sums: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    def ratio(above: str, below: str) -> np.ndarray:
        return sums[above] / np.where(sums[below] > 0, sums[below], np.nan)

    measures = {
        "rse": np.sqrt(ratio("squared", "truth_squared")),
        "mse": ratio("squared", "cells"),
        "rmse": np.sqrt(ratio("squared", "cells")),
        "mae": ratio("absolute", "cells"),
        "nmae": ratio("absolute", "truth_absolute"),
        "bias": ratio("error", "cells"),
        "total_bias": ratio("total_error", "total"),
        "crps": ratio("crps", "cells"),
    }
    if "covered" in sums:
        measures["coverage_90"] = ratio("covered", "with_std")
        measures["width_90"] = ratio("width", "with_std")
    if "with_tails" in sums:
        measures["below_05"] = ratio("below", "with_tails")
        measures["above_95"] = ratio("above", "with_tails")
    return measures


def psnr(mse: np.ndarray | float, peak: float) -> np.ndarray:
    """Peak signal-to-noise ratio in decibels; infinite where there is no error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(np.divide(peak**2, mse))


def ssim(estimate: np.ndarray, truth: np.ndarray, peak: float) -> float:
    """Mean structural similarity (Wang et al. 2004) over the last two axes.

    Only windows that lie wholly inside the picture and hold no NaN count; NaN if there is none.
    """
    if truth.ndim < 2 or min(truth.shape[-2:]) < SSIM_WINDOW or not peak > 0:
        return math.nan
    first, second = estimate.astype(np.float64), truth.astype(np.float64)
    mean_first, mean_second = _window_means(first), _window_means(second)
    product, squares = mean_first * mean_second, mean_first**2 + mean_second**2
    covariance = _window_means(first * second) - product
    variances = _window_means(first**2 + second**2) - squares
    luminance_floor, contrast_floor = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    similarity = (2 * product + luminance_floor) / (squares + luminance_floor)
    similarity *= (2 * covariance + contrast_floor) / (variances + contrast_floor)
    whole = similarity[~np.isnan(similarity)]
    return float(whole.mean()) if whole.size else math.nan


def _window_means(values: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    radius = SSIM_WINDOW // 2
    smooth = gaussian_filter(values, SSIM_SIGMA, radius=radius, axes=(-2, -1))
    return smooth[..., radius:-radius, radius:-radius]


def frame_mean(values: np.ndarray) -> FrameMean:
    """Average the finite values, with Student's interval, which takes frames as independent."""
    from scipy.special import stdtrit

    finite = values[np.isfinite(values)]
    count = len(finite)
    mean = float(finite.mean()) if count else math.nan
    half = math.nan
    if count > 1:
        half = float(stdtrit(count - 1, 0.975) * finite.std(ddof=1) / math.sqrt(count))
    return FrameMean(mean, mean - half, mean + half, count)


@dataclass(frozen=True, eq=False)
class FrameAxis:
    """The axis along which a field is cut into frames for scoring.

    It is time; else the first axis of a volume; else the channels. A series, a matrix and a grey
    picture are one frame each.
    """

    layout: Layout

    @property
    def axis(self) -> int | None:
        """The axis that counts frames, or None if all is one frame."""
        roles = {i: axis.role for i, axis in enumerate(self.layout.axes) if axis.size > 1}
        others = [i for i in roles if roles[i] is not Role.CHANNEL]
        candidates = [i for i in roles if roles[i] is Role.TIME]
        candidates += others[:1] if len(others) > 2 else [i for i in roles if i not in others]
        return candidates[0] if candidates and len(roles) > 1 else None

    @property
    def picture_axes(self) -> list[int]:
        """The two axes of space that SSIM works on, or none."""
        spatial = [
            i
            for i, axis in enumerate(self.layout.axes)
            if axis.role in _SPATIAL and axis.size > 1 and i != self.axis
        ]
        return spatial[-2:] if len(spatial) > 1 else []

    def first(self, values: np.ndarray) -> np.ndarray:
        """Return a view with frames along the first axis, and the picture along the last two."""
        last = self.picture_axes
        middle = [i for i in range(values.ndim) if i != self.axis and i not in last]
        if self.axis is None:
            return values.transpose(*middle, *last)[None]
        return values.transpose(self.axis, *middle, *last)

    def describe(self) -> dict[str, Any]:
        """Return the keys of a report that say what was scored."""
        axis = None if self.axis is None else self.layout.axes[self.axis]
        times = axis.unix_seconds() if axis is not None and axis.role is Role.TIME else None
        return {
            "variable": self.layout.name,
            "units": units_label(self.layout.units),
            "frame_axis": None if axis is None else axis.name,
            "frame_times": None if times is None else times.tolist(),
        }


def summarise(overall: dict[str, float], per_frame: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return the keys of a report that hold scores."""
    return {
        "overall": overall,
        "frame_mean": {key: asdict(frame_mean(values)) for key, values in per_frame.items()},
        "per_frame": {key: values.tolist() for key, values in per_frame.items()},
    }
