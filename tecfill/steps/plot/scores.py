"""Line charts of the per-frame scores in reports of `evaluate` and `compare`."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tecfill.axis import Axis, Role
from tecfill.errors import DataError, UsageError
from tecfill.formats.dates import time_axis
from tecfill.formats.units import units_label
from tecfill.steps.plot import figures
from tecfill.steps.plot.request import PlotRequest

_PERCENT = {
    "rse": "RSE",
    "rse_all": "RSE, all cells",
    "nmae": "NMAE",
    "coverage_90": "Coverage",
    "total_bias": "Bias of total",
    "below_05": "Below 5% quantile",
    "above_95": "Above 95% quantile",
}
_IN_UNITS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "bias": "Bias",
    "width_90": "Interval width",
    "crps": "CRPS",
}
_IDEAL = {"bias": 0, "total_bias": 0, "coverage_90": 90, "below_05": 5, "above_95": 5}
_DASHES = ("-", "--", ":")


@dataclass(frozen=True, eq=False)
class _Scores:
    """The per-frame scores of one file or method, and the metrics to show by default."""

    label: str
    frames: Axis
    units: str
    per_frame: dict[str, np.ndarray]
    default_metrics: tuple[str, ...]


def draw_scores(request: PlotRequest) -> figures.Drawing:
    """Draw one chart for each metric, with a line for each report or method."""
    paths = request.inputs
    distinct = len({path.stem for path in paths}) == len(paths)
    runs = [run for p in paths for run in _read(p, p.stem if distinct else str(p), len(paths) > 1)]
    known = list(dict.fromkeys(metric for run in runs for metric in run.per_frame))
    for metric in request.metrics:
        if metric not in known:
            raise UsageError(f"--metric {metric!r} is in no report. Use {', '.join(known)}.")
    metrics = (
        list(request.metrics) or [m for m in runs[0].default_metrics if m in known] or known[:1]
    )
    if not metrics:
        raise DataError(f"{paths[0]} holds no score that is defined for any frame.")
    if len({(run.frames.coords is None, run.units) for run in runs}) > 1:
        raise DataError("The reports differ in units, or in having dates. Plot them one by one.")
    figure, charts = figures.stacked_rows(
        len(metrics), request.title or "", 1.3 if metrics[1:] else 2
    )
    entries: dict[str, Any] = {}
    for axes, metric in zip(charts, metrics, strict=True):
        axes.set_ylabel(_label(metric, runs[0].units))
        entries |= _draw_metric(axes, metric, runs)
    if request.limits:
        charts[0].set_ylim(request.limits)
    ticks = np.unique(np.concatenate([run.frames.positions for run in runs]))
    dated = runs[0].frames.coords is not None
    figures.label_axis(charts[-1].xaxis, time_axis(ticks) if dated else runs[0].frames)
    figures.legend_below(figure, entries)
    return figures.Drawing(figure)


def _draw_metric(axes: Axes, metric: str, runs: list[_Scores]) -> dict[str, Any]:
    """Draw one metric's lines and their means, and return the legend entries."""
    entries: dict[str, Any] = {}
    for index, run in enumerate(runs):
        if metric in run.per_frame:
            values = run.per_frame[metric] * (100 if metric in _PERCENT else 1)
            turn, place = divmod(index, len(figures.COLOURS))
            colour, dash = figures.COLOURS[place], _DASHES[turn % len(_DASHES)]
            size = 4 if len(values) < 40 or np.isnan(values).any() else 0
            (entries[run.label if runs[1:] else "per frame"],) = axes.plot(
                figures.positions(run.frames), values, f".{dash}", color=colour, markersize=size
            )
            mean = axes.axhline(np.nanmean(values), color=colour, linewidth=0.6, dashes=(6, 4))
            if len(runs) == 1:
                entries["mean over frames"] = mean
    if metric in _IDEAL:
        axes.axhline(_IDEAL[metric], color="0.3", linewidth=0.6)
    elif metric not in ("psnr", "ssim"):
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    return entries


def _label(metric: str, units: str) -> str:
    if metric in _PERCENT:
        return f"{_PERCENT[metric]} (%)"
    if metric in _IN_UNITS:
        return figures.with_units(_IN_UNITS[metric], units)
    squared = f"{units}²" if metric == "mse" and units not in ("", "1") else ""
    return figures.with_units(metric.upper(), "dB" if metric == "psnr" else squared)


def _read(path: Path, name: str, among_others: bool) -> list[_Scores]:
    """Read the scores of an `evaluate` report, or of each method in a `compare` report."""
    try:
        report = json.loads(path.read_bytes())
        if "results" not in report:
            return [_scores(name, report, report)]
        results = [result for result in report["results"] if result["per_frame"]]
        prefix = f"{name}: " if among_others else ""
        first, *rest = (_scores(f"{prefix}{each['label']}", report, each) for each in results)
        return [first, *rest]
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise DataError(
            f"{path} holds no per-frame scores. Give the --report of `tecfill evaluate` or "
            "`tecfill compare`."
        ) from error


def _scores(label: str, report: dict[str, Any], result: dict[str, Any]) -> _Scores:
    per_frame = {key: np.array(values, float) for key, values in result["per_frame"].items()}
    ((count,),) = {values.shape for values in per_frame.values()}
    times, units = report.get("frame_times"), units_label(str(report.get("units") or ""))
    name = str(report.get("frame_axis") or "frame")
    frames = Axis("frame" if name.startswith("dim_") else name, Role.SPACE, count)
    if times is not None:
        frames = time_axis(np.array(times, float).reshape(count))
    default_metrics = (
        ("rse", "rmse", "coverage_90") if units not in ("", "1") else ("rse", "psnr", "ssim")
    )
    defined = {key: values for key, values in per_frame.items() if np.isfinite(values).any()}
    return _Scores(
        label,
        frames,
        units,
        defined,
        (report["metric"],) if "metric" in report else default_metrics,
    )
