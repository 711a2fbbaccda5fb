"""How `evaluate` and `compare` print scores."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import click

from tecfill.cli.console import print_table

_PERCENTAGES = ("rse", "rse_all", "total_bias", "coverage_90", "below_05", "above_95")
_LABELS = {
    "rse": "RSE %",
    "rse_all": "RSE %, all cells",
    "bias": "bias",
    "total_bias": "bias of total %",
    "psnr": "PSNR dB",
    "coverage_90": "within 1.645 std, %",
    "width_90": "that interval's width",
    "below_05": "below 5% quantile, %",
    "above_95": "above 95% quantile, %",
}
_BY_COLUMN = ("rmse", "total_bias", "crps", "coverage_90", "below_05", "above_95")
_MOST_COLUMNS = 12


def label(metric: str) -> str:
    """Return the heading of a score's column."""
    return _LABELS.get(metric, metric.upper())


def figure(metric: str, value: float) -> str:
    """Format a score to four significant digits, or as a dash where it is undefined."""
    if math.isnan(value):
        return "-"
    return f"{100 * value if metric in _PERCENTAGES else value:#.4g}".removesuffix(".")


def interval(metric: str, mean: Mapping[str, float]) -> str:
    """Format the 95% interval of a mean over frames, or a dash if there is one frame."""
    if math.isnan(mean["low"]):
        return "-"
    return f"{figure(metric, mean['low'])} to {figure(metric, mean['high'])}"


def print_columns(per_column: Mapping[str, list[Any]] | None, heading: str = "column") -> None:
    """Print each column's scores. Of many columns, print those that are most surely wrong."""
    if per_column is None:
        return
    scored = [i for i, count in enumerate(per_column["cells"]) if count]
    shown = scored
    if len(scored) > _MOST_COLUMNS:
        shown = sorted(scored, key=lambda i: -_fault(per_column, i))[:_MOST_COLUMNS]
    metrics = [metric for metric in _BY_COLUMN if metric in per_column]
    rows = [[heading, "cells", *map(label, metrics)]]
    for i in shown:
        scores = (figure(metric, per_column[metric][i]) for metric in metrics)
        rows.append([per_column["name"][i], per_column["cells"][i], *scores])
    click.echo()
    print_table(rows)
    if shown is not scored:
        worst = "tails" if "below_05" in per_column else "totals"
        click.echo(f"These have the worst {worst} of {len(scored)} columns. --report has them all.")


def _fault(per_column: Mapping[str, list[Any]], index: int) -> float:
    """Weigh a column's heavier tail, or else its total's bias, by the root of its cell count."""
    if "below_05" in per_column:
        excess = max(per_column["below_05"][index], per_column["above_95"][index]) - 0.05
    else:
        excess = abs(per_column["total_bias"][index])
    return -math.inf if math.isnan(excess) else float(excess * per_column["cells"][index] ** 0.5)
