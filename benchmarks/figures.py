"""Measure the errors that the manual publishes, on public data."""

from __future__ import annotations

import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks import pages
from benchmarks.case import CaseContext
from benchmarks.cases import CASES
from benchmarks.commands import selected
from benchmarks.trial import Data, Unavailable
from tecfill.steps.io.reports import write_report

Result = dict[str, Any]


@click.command()
@click.argument("prefixes", nargs=-1)
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--report", type=Path, default="build/figures.json", show_default=True)
@click.option("--method", help="Run this method alone, with any options: 'auto --set effort=best'.")
@click.option("--jobs", type=click.IntRange(1), default=1, help="Cases to run side by side.")
@click.option("--threads", type=click.IntRange(1), help="By default all, or one with --jobs.")
@click.option("--smoke", is_flag=True, help="Thin the inputs, only to show that all of it runs.")
def main(
    prefixes: tuple[str, ...], data: Path | None, report: Path, method: str | None, jobs: int,
    threads: int | None, smoke: bool,
) -> None:  # fmt: skip
    """Measure the cases whose names start with PREFIXES, or all, and write them into the manual.

    Every fill is a run of `tecfill complete`, and is scored on values that it did not see. Cases
    whose files are not in the folder --data are skipped, and keep their rows. With --method or
    --smoke the manual is left alone. The exit status is 1 if a run fails or leaves a hidden cell
    unfilled.
    """
    threads = threads or (1 if jobs > 1 else None)
    flags, results = ["--threads", str(threads)] if threads else [], {}
    report.parent.mkdir(parents=True, exist_ok=True)
    context = partial(CaseContext, Data(data), method=method, flags=flags, smoke=smoke)
    run = partial(_measure, context, report.parent)
    for name, result in _finished(run, selected(CASES, prefixes), jobs):
        results[name] = result
        _show(name, result)
        write_report(report, {"smoke": smoke, "cases": results})
        if not (smoke or method or result["outcome"] == "skipped"):
            pages.publish("errors", name, result)
    raise SystemExit(any(result["outcome"] == "failed" for result in results.values()))


def _finished(
    run: Callable[[str], Result], names: Sequence[str], jobs: int
) -> Iterator[tuple[str, Result]]:
    """Yield each case's result when it is ready. Jobs are processes, as HDF5 is not thread-safe."""
    if jobs == 1:
        yield from ((name, run(name)) for name in names)
        return
    pool = ProcessPoolExecutor(jobs, get_context("spawn"))
    try:
        futures = {pool.submit(run, name): name for name in names}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def _measure(make_context: Callable[[Path], CaseContext], parent: Path, name: str) -> Result:
    """Run one case in a folder of its own. A candidate's worth is its mean over the solves."""
    rows, outcome, reason, start = [], "measured", None, time.perf_counter()
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        context = make_context(Path(folder))
        try:
            rows = list(CASES[name].measure(context))
        except Unavailable as error:
            outcome, reason = "skipped", str(error)
        except subprocess.CalledProcessError as error:
            outcome, reason = "failed", f"tecfill exited with {error.returncode}"
    for row in rows:
        if not np.isfinite(row["value"]):
            outcome, reason = "failed", f"{row['method']} left hidden cells unfilled"
    worth = {candidate: statistics.fmean(each) for candidate, each in context.worth.items()}
    seconds = round(time.perf_counter() - start)
    return {"outcome": outcome, "reason": reason, "seconds": seconds, "rows": rows, "worth": worth}


def _show(name: str, result: Result) -> None:
    if result["reason"]:
        click.echo(f"{result['outcome']} {name}: {result['reason']}", err=True)
    for cells in pages.score_cells(result["rows"]):
        click.echo(f"{name} ({result['seconds']} s): {' | '.join(filter(None, cells))}")


if __name__ == "__main__":
    from benchmarks import figures  # so that the jobs' processes can find what they are to run

    figures.main()
