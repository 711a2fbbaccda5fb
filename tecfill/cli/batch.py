"""`tecfill batch`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from tecfill.cli import console, options
from tecfill.errors import DataError, UsageError, warn


@options.command()
@options.inputs
@click.option(
    "--out-dir",
    required=True,
    type=options.FILE,
    metavar="DIR",
    help="The folder for the outputs, their reports and summary.json. It is made if need be.",
)
@click.option(
    "--extension",
    default=".nc",
    metavar="EXT",
    help="The outputs' extension, which sets their format (default .nc).",
)
@click.option(
    "--report",
    type=options.FILE,
    metavar="FILE",
    help="Write the summary here in place of DIR/summary.json.",
)
@click.option(
    "--context",
    "context_hours",
    type=click.FloatRange(0, 24 * 366),
    metavar="HOURS",
    help="Borrow this much from the inputs that come before and after in time, so that maps do "
    "not jump at midnight. A new day continues the outputs that are in DIR already.",
)
@click.option(
    "--jobs",
    type=click.IntRange(min=1),
    metavar="N",
    help="Fill N files at a time, which share the threads and the memory (default 1).",
)
@options.filling
def command(
    out_dir: Path,
    extension: str,
    context_hours: float | None,
    jobs: int | None,
    scheduler: str | None,
    **arguments: Any,
) -> None:
    """Fill each IN on its own, to an output and a report that are named after it.

    An output that is up to date for the same input and settings is skipped, so a rerun resumes.
    A file that fails does not stop the others; the exit status is then 1.

    \b
    Example:
      tecfill batch madrigal/gps17*.hdf5 --out-dir filled --context 2 --jobs 4
    """
    from tecfill.steps.batch.executors import cluster, this_machine
    from tecfill.steps.batch.runner import Batch, run_batch
    from tecfill.steps.fill.filling import Request

    if scheduler and jobs:
        raise UsageError("--jobs is for this machine. With --scheduler, start more workers.")
    if context_hours is not None and math.isnan(context_hours):
        raise UsageError("--context is nan. Give a number of hours, such as 2.")
    place = (
        cluster(scheduler, own_threads=_unset("threads"), own_memory=_unset("max_bytes"))
        if scheduler
        else this_machine(jobs or 1)
    )
    line = console.command_line(leave_out=arguments["inputs"])
    batch = Batch(Request(output=out_dir, command=line, **arguments), extension, context_hours)
    with console.progress() as progress:
        counts = run_batch(batch, place, _tell, progress)["counts"]
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    if counts["failed"]:
        raise DataError(f"{tally}. {batch.summary} has the causes; a rerun tries those again.")
    console.note(tally)


def _unset(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.DEFAULT


def _tell(entry: dict[str, Any], traceback: str | None) -> None:
    name = entry["input"]
    for text in entry["warnings"]:
        warn(_about(name, text))
    console.note(traceback or f"{name}: {entry['status']}")
    if entry["error"]:
        console.say(f"tecfill: error: {_about(name, entry['error'])}")


def _about(name: str, text: str) -> str:
    return text if text.startswith(name) else f"{name}: {text}"
