"""Measures of error, overall and frame by frame. `FrameAxis` puts an array's frames first."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from tecfill.axis import Role
from tecfill.field import Layout
from tecfill.formats.units import units_label

INTERVAL_90 = NormalDist().inv_cdf(0.95)  # half the width of a 90% interval, in deviations
SSIM_WINDOW = 11
SSIM_SIGMA = 1.5
_SUMS = ("cells", "error", "absolute", "squared", "truth_absolute", "truth_squared")
_SPATIAL = (Role.SPACE, Role.LATITUDE, Role.LONGITUDE)
_CELLS_AT_ONCE = 2**19


@dataclass(frozen=True)
class FrameMean:
    """The mean over the frames that have a value, and its 95% interval (NaN with one frame)."""

    mean: float
    low: float
    high: float
    frames: int


@dataclass(frozen=True, eq=False)
class ErrorSums:
    """Sums over the scored cells of each frame, from which the measures follow."""

    sums: dict[str, np.ndarray]

    @classmethod
    def of(
        cls,
        estimate: np.ndarray,
        truth: np.ndarray,
        scored: np.ndarray,
        std: np.ndarray | None = None,
    ) -> ErrorSums:
        """Sum in float64, a few frames at a time. Cells not `scored` may hold anything."""
        keys = _SUMS if std is None else (*_SUMS, "with_std", "covered", "width")
        sums = {key: np.zeros(len(truth)) for key in keys}
        step = max(1, _CELLS_AT_ONCE // truth[0].size)
        for start in range(0, len(truth), step):
            frames = slice(start, start + step)
            cells = scored[frames]
            known = np.where(cells, truth[frames], 0).astype(np.float64)
            error = np.where(cells, estimate[frames], 0) - known
            terms = [cells, error, np.abs(error), error**2, np.abs(known), known**2]
            if std is not None:
                stated = cells & np.isfinite(std[frames])
                half = INTERVAL_90 * np.where(stated, std[frames], 0).astype(np.float64)
                terms += [stated, stated & (np.abs(error) <= half), 2 * half]
            for key, term in zip(keys, terms, strict=True):
                sums[key][frames] = term.reshape(len(term), -1).sum(1)
        return cls(sums)

    def __add__(self, other: ErrorSums) -> ErrorSums:
        return ErrorSums({key: value + other.sums[key] for key, value in self.sums.items()})

    def per_frame(self) -> dict[str, np.ndarray]:
        """Compute each measure for each frame; NaN where it is undefined."""
        return _measures(self.sums)

    def overall(self) -> dict[str, float]:
        """Compute each measure over the scored cells of all frames together."""
        pooled = _measures({key: value.sum(keepdims=True) for key, value in self.sums.items()})
        return {key: float(value[0]) for key, value in pooled.items()}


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
    }
    if "covered" in sums:
        measures["coverage_90"] = ratio("covered", "with_std")
        measures["width_90"] = ratio("width", "with_std")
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
