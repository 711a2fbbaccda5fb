"""`tecfill grid`."""

from __future__ import annotations

from typing import Any

import click

from tecfill.cli import console, options
from tecfill.steps.io.settings import Recipe, Selection


@options.command()
@click.argument("inputs", nargs=-1, required=True, type=options.FILE, metavar="POINTS...")
@options.output
@options.report
@click.option(
    "--step",
    metavar="TIME",
    help="The time between maps, such as 15min or 1d. By default 5min, or more in a long record.",
)
@options.gridding
@options.declared(Selection, "where")
@options.declared(Recipe, "kind")
@options.reading
@options.verbosity
def command(step: str | None, **arguments: Any) -> None:
    """Bin POINTS into maps, and nothing more: cells with no point stay empty.

    POINTS is a table with a time, a latitude, a longitude and a value in each row, of any length.
    Each cell gets the median of its rows, their number as <var>_count, and the median's standard
    error as <var>_observation_error, which `complete` weights by.

    \b
    Example:
      tecfill grid los_20240101.001.h5 -o binned.nc --cell 1 --step 5min --min-elevation 20
    """
    from tecfill.steps.points.gridding import GridRequest, grid_files

    with console.progress() as progress:
        report = grid_files(GridRequest(command=console.command_line(), **arguments), progress)
    console.note(f"{report['points']['used']:,} rows in {report['observed_cells']:,} cells")
