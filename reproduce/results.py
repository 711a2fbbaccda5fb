"""Reading our results and the papers' published figures, and describing their difference."""

from __future__ import annotations

import csv
import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from reproduce.design import Measure
from reproduce.jobs import Job

_EQUAL_DECIBELS = 0.05
_EQUAL_RATIO = 1.05


@dataclass(frozen=True)
class Result:
    """One run: a figure for each of its experiment's measures, and what went wrong in it."""

    figures: tuple[float, ...]
    faults: tuple[str, ...]
    rank: int | None


@dataclass(frozen=True)
class Published:
    """A paper's figures for one case and method, as printed. `rank` may be empty."""

    figures: tuple[str, str]
    rank: str


def read_result(job: Job, work: Path) -> Result | None:
    """Read a job's result; None if it has not run since its command, code or gaps changed."""
    score = job.file(work, "score.json")
    needs = [Path(f"{score}.command"), score.with_name("mask.json")]
    if not score.exists() or any(n.exists() and _age(n) > _age(score) for n in needs):
        return None
    scores, report = (json.loads(path.read_text()) for path in (score, job.file(work, "json")))
    faults = [] if report["convergence"]["converged"] else ["did not converge"]
    if scores["cells"]["unfilled"]:
        faults.append(f"left {scores['cells']['unfilled']} cells unfilled")
    figures = tuple(measure.of(scores) for measure in job.experiment.measures)
    rank = report["solves"][0]["details"].get("rank")
    return Result(figures, tuple(faults), rank)


def _age(path: Path) -> int:
    return path.stat().st_mtime_ns


@cache
def published() -> dict[tuple[str, str], Published]:
    """Return the papers' figures from published.csv, by case and method."""
    with Path(__file__).with_name("published.csv").open(newline="") as file:
        return {
            (row["case"], row["method"]): Published((row["first"], row["second"]), row["rank"])
            for row in csv.DictReader(file)
        }


def shortfall(measure: Measure, ours: float, theirs: float) -> str | None:
    """Describe how far `ours` is behind `theirs`, or return None if it is level or ahead."""
    if measure.higher_is_better:
        return f"{theirs - ours:.2f} dB below" if theirs - ours > _EQUAL_DECIBELS else None
    if ours <= _EQUAL_RATIO * theirs:
        return None
    if ours < 2 * theirs:
        return f"{ours / theirs - 1:.0%} more error than"
    return (
        f"{ours / theirs:.2g} times the error of" if ours < 100 * theirs else "far more error than"
    )
