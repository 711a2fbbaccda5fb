"""Run the benchmarks, print each figure beside its target, and write them as JSON."""

from __future__ import annotations

import os
import platform
import re
import statistics
import subprocess
import tempfile
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import click

from benchmarks.inputs import FULL, SMOKE
from benchmarks.runs import Runs
from benchmarks.targets import BENCHMARKS, Figure
from benchmarks.trial import Unavailable
from tecfill.runtime.resources import default_threads
from tecfill.steps.io.reports import write_report


@click.command()
@click.argument("prefixes", nargs=-1)
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder that benchmarks.download fills.",
)
@click.option(
    "--report", type=click.Path(path_type=Path), default="build/bench.json", show_default=True
)
@click.option("--runs", "rounds", type=click.IntRange(1), default=3, show_default=True)
@click.option("--threads", type=click.IntRange(1), default=default_threads, help="For both sides.")
@click.option("--smoke", is_flag=True, help="Use tiny inputs, only to show that all of it runs.")
def main(
    prefixes: tuple[str, ...],
    data: Path | None,
    report: Path,
    rounds: int,
    threads: int,
    smoke: bool,
) -> None:
    """Run the benchmarks whose names start with PREFIXES, or all. Use a quiet machine.

    Each figure is the median of --runs rounds, and each round runs both sides anew. The maps, the
    large fields and the colour video are simulated. The exit status is 1 if a benchmark fails or
    misses its target.
    """
    names = [name for name in BENCHMARKS if name.startswith(prefixes or "")]
    if unknown := [p for p in prefixes if not any(name.startswith(p) for name in names)]:
        raise click.UsageError(f"None starts with {unknown[0]}. There are {', '.join(BENCHMARKS)}.")
    results = {}
    report.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=report.parent) as folder:
        runs = Runs(Path(folder), SMOKE if smoke else FULL, data, threads)
        machine = _machine(threads) | {"rounds": rounds, "coverage": runs.coverage[0]}
        print(", ".join(f"{key} {value}" for key, value in machine.items()), flush=True)
        for name in names:
            results[name] = _measure(name, runs, rounds, judged=not smoke)
            content = {"machine": machine, "size": asdict(runs.size), "benchmarks": results}
            write_report(report, content | {"runs": runs.done})
    print(f"Wrote {report}")
    raise SystemExit(any(result["outcome"] in ("missed", "failed") for result in results.values()))


def _measure(name: str, runs: Runs, rounds: int, judged: bool) -> dict[str, Any]:
    """Run one benchmark, keeping any figures measured before a failure or a missing peer."""
    taken: list[list[Figure]] = []
    runs.benchmark = name
    outcome, reason = "met" if judged else "not judged", None
    for runs.round in range(rounds):
        taken.append([])
        try:
            taken[-1].extend(BENCHMARKS[name](runs))
        except Unavailable as error:
            outcome, reason = "skipped", str(error)
        except subprocess.CalledProcessError as error:
            outcome, reason = "failed", f"a command exited with {error.returncode}"
            break
    figures = [_median(name, each, judged) for each in zip(*taken, strict=False)]
    if reason:
        print(f"{outcome:7} {name}: {reason}", flush=True)
    missed = outcome != "failed" and any(figure["outcome"] == "missed" for figure in figures)
    return {"outcome": "missed" if missed else outcome, "reason": reason, "figures": figures}


def _median(name: str, rounds: tuple[Figure, ...], judged: bool) -> dict[str, Any]:
    values = [figure.value for figure in rounds]
    figure = replace(rounds[0], value=statistics.median(values))
    verdict = ("met" if figure.met else "missed") if judged and figure.target else "not judged"
    notes = [f"target {figure.target}"] if figure.target else []
    notes += ["median of " + ", ".join(f"{value:.4g}" for value in values)] * (len(values) > 1)
    text = f"{figure.what}: {figure.value:.4g}" + f" ({'; '.join(notes)})" * bool(notes)
    print(f"{verdict.replace('not judged', ''):7} {name}: {text}", flush=True)
    return asdict(figure) | {"outcome": verdict, "rounds": values}


def _hardware() -> str:
    about = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*:\s*(.+)", about.read_text() if about.exists() else "")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    processor = model[1] if model else platform.machine()
    return f"{processor} ({os.cpu_count()} CPUs, {memory:.0f} GB, {platform.system()})"


def _machine(threads: int) -> dict[str, Any]:
    return {
        "hardware": _hardware(),
        "threads": threads,
        "load": round(os.getloadavg()[0], 1),
        "python": platform.python_version(),
        **{package: version(package) for package in ("tecfill", "numpy", "scipy")},
    }


if __name__ == "__main__":
    main()
