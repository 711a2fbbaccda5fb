"""What a published error figure is, and the commands by which it is measured."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.commands import tecfill
from benchmarks.trial import Data, Trial

# One method's score: its `method`, `metric` and `value`, and perhaps `coverage_90`, `total_bias`
# and `bands`. Among the rows of one metric, tecfill's own comes first and its peers follow.
Row = dict[str, Any]
_SMOKE_POSITIONS = 12


@dataclass(frozen=True)
class CaseContext:
    """Where a case reads and writes. `method` replaces the case's own; `flags` go to each run.

    `worth` collects, for each candidate of `auto`, its worth in every solve that tried it.
    """

    data: Data
    folder: Path
    method: str | None = None
    flags: Sequence[str] = ()
    smoke: bool = False
    worth: dict[str, list[float]] = field(default_factory=dict)

    def fill(self, arguments: Sequence[Any], method: str = "auto") -> Path:
        """Run `tecfill complete` with a method and its options, and return the output file."""
        output, report = self.folder / "filled.nc", self.folder / "report.json"
        options = ["--report", report, "--method", *(self.method or method).split(), *self.flags]
        tecfill("complete", *arguments, "-o", output, *options)
        for solve in json.loads(report.read_text())["solves"]:
            for name, scores in solve.get("details", {}).get("candidates", {}).items():
                self.worth.setdefault(name, []).append(scores.get("worth", 0.0))
        return output

    def fills(self, arguments: Sequence[Any], methods: Sequence[str]) -> Iterator[tuple[str, Path]]:
        """Run each of the methods, and yield its name, as Markdown, with its output file."""
        for method in [self.method] if self.method else methods:
            yield f"`{method}`", self.fill(arguments, method)

    def sampled(self, maps: Path, points: pd.DataFrame) -> pd.DataFrame:
        """Sample the maps at the times and places of `points`, with `tecfill sample`."""
        at, output = self.folder / "at.csv", self.folder / "sampled.csv"
        points[["time", "lat", "lon"]].to_csv(at, index=False)
        tecfill("sample", maps, "--at", at, "-o", output)
        return pd.read_csv(output)

    def sized(self, trial: Trial) -> Trial:
        """Return the trial, thinned if this is a smoke run."""
        return trial.thinned(_SMOKE_POSITIONS) if self.smoke else trial


@dataclass(frozen=True)
class Case:
    """The data of one published error figure, what is hidden of it, and how it is measured.

    `in_development` says that this data guided `auto`'s design.
    """

    data: str
    hidden: str
    measure: Callable[[CaseContext], Iterator[Row]]
    in_development: bool = True
