"""Run the benchmarks, print each figure beside its target, and write them into the manual."""

from __future__ import annotations

import os
import platform
import re
import shlex
import statistics
import subprocess
import tempfile
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import click

from benchmarks import pages
from benchmarks.commands import selected
from benchmarks.inputs import FULL, SMOKE
from benchmarks.runs import Runs
from benchmarks.targets import BENCHMARKS, Figure
from benchmarks.trial import Unavailable
from tecfill.runtime.resources import default_threads
from tecfill.steps.io.reports import write_report
from tecfill.version import __version__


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
@click.option("--old", default="", help="The command of release 0.2, by its absolute path.")
@click.option("--runs", "rounds", type=click.IntRange(1), help="By default three or one.")
@click.option("--threads", type=click.IntRange(1), default=default_threads, help="For both sides.")
@click.option("--smoke", is_flag=True, help="Use tiny inputs, only to show that all of it runs.")
def main(
    prefixes: tuple[str, ...], data: Path | None, report: Path, old: str, rounds: int | None,
    threads: int, smoke: bool,
) -> None:  # fmt: skip
    """Run the benchmarks whose names start with PREFIXES, or the routine ones, on a quiet machine.

    Each figure is the median of --runs rounds, and each round runs both sides anew. It replaces
    its row of the manual, unless the benchmark is skipped or --smoke is given. The exit status is
    1 if a benchmark fails or misses its target.
    """
    names = [n for n in selected(BENCHMARKS, prefixes) if prefixes or BENCHMARKS[n].routine]
    command, results = _old_command(old), {}
    report.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=report.parent) as folder:
        runs = Runs(Path(folder), SMOKE if smoke else FULL, data, threads, command)
        machine, load = _machine(threads, runs.coverage[0]), round(os.getloadavg()[0], 1)
        print(f"{machine} The load is {load}.", flush=True)
        for name in names:
            result = _measure(name, runs, rounds or BENCHMARKS[name].rounds, judged=not smoke)
            results[name] = result
            content = {"machine": machine, "load": load, "size": asdict(runs.size)}
            write_report(report, content | {"benchmarks": results, "runs": runs.done})
            if not smoke and result["outcome"] != "skipped":
                pages.publish("speed", name, {"machine": machine, **result})
    print(f"Wrote {report}")
    raise SystemExit(any(result["outcome"] in ("missed", "failed") for result in results.values()))


def _old_command(text: str) -> list[str]:
    """Split --old into words, and make sure that it runs release 0.2, from any folder."""
    if not (words := shlex.split(text)):
        return words
    try:
        answer = subprocess.check_output([*words, "--version"], cwd=os.sep, text=True).strip()
    except (OSError, subprocess.CalledProcessError) as error:
        raise click.BadParameter(f"it does not run: {error}", param_hint="--old") from error
    if " 0.2." not in answer:
        raise click.BadParameter(f"it is {answer}, and not release 0.2.", param_hint="--old")
    return words


def _measure(name: str, runs: Runs, rounds: int, judged: bool) -> dict[str, Any]:
    """Run one benchmark, keeping any figures measured before a failure or a missing peer."""
    taken: list[list[Figure]] = []
    runs.benchmark = name
    outcome, reason = "met" if judged else "not judged", None
    for runs.round in range(rounds):
        taken.append([])
        try:
            taken[-1].extend(BENCHMARKS[name].measure(runs))
        except Unavailable as error:
            outcome, reason = "skipped", str(error)
        except subprocess.CalledProcessError as error:
            outcome, reason = "failed", f"a command exited with {error.returncode}"
            break
    figures = [_median(name, each, judged) for each in zip(*taken, strict=False)]
    if reason:
        print(f"{outcome:7} {name}: {reason}", flush=True)
    missed = not reason and any(figure["outcome"] == "missed" for figure in figures)
    return {"outcome": "missed" if missed else outcome, "reason": reason, "figures": figures}


def _median(name: str, rounds: tuple[Figure, ...], judged: bool) -> dict[str, Any]:
    """Print and return the middle round's figure, or of two middle ones that which is larger."""
    values = [figure.value for figure in rounds]
    figure = rounds[values.index(statistics.median_high(values))]
    verdict = ("met" if figure.met else "missed") if judged and figure.target else "not judged"
    notes = [f"target {figure.target}"] * bool(figure.target) + [figure.detail] * bool(
        figure.detail
    )
    notes += ["median of " + ", ".join(f"{value:.4g}" for value in values)] * (len(values) > 1)
    text = f"{figure.what}: {figure.value:.4g}" + f" ({'; '.join(notes)})" * bool(notes)
    print(f"{verdict.replace('not judged', ''):7} {name}: {text}", flush=True)
    return figure._asdict() | {"outcome": verdict, "rounds": values}


def _hardware() -> str:
    about = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*:\s*(.+)", about.read_text() if about.exists() else "")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    processor = model[1] if model else platform.machine()
    return f"{processor} ({os.cpu_count()} CPUs, {memory:.0f} GB, {platform.system()})"


def _machine(threads: int, coverage: str) -> str:
    software = ", ".join(f"{package} {version(package)}" for package in ("numpy", "scipy"))
    return (
        f"Version {__version__}: {threads} threads of {_hardware()}, with Python "
        f"{platform.python_version()}, {software}; maps within {coverage} coverage."
    )


if __name__ == "__main__":
    main()
