"""`tecfill sample`."""

from __future__ import annotations

from typing import Any

import click

from tecfill.cli import options
from tecfill.steps.sample.request import Sighting


@options.command()
@click.argument("inputs", nargs=-1, required=True, type=options.FILE, metavar="FILLED...")
@click.option(
    "--at",
    required=True,
    type=options.FILE,
    metavar="POINTS",
    help="A table with a time, a latitude and a longitude in each row.",
)
@click.option(
    "-o",
    "--output",
    required=True,
    type=options.FILE,
    metavar="OUT",
    help="The table to write: .csv, .tsv, .txt or .dat.",
)
@options.declared(Sighting)
@options.reading
@options.verbosity
def command(**arguments: Any) -> None:
    """Read FILLED, which may be any maps or IONEX, at the time and place of each row of POINTS.

    OUT has the rows and columns of POINTS as they were, and then <var> and <var>_std. Values are
    linear between the maps' times, latitudes and longitudes. A row outside them stays empty,
    with a warning. Several files are joined along time.

    \b
    Example:
      tecfill sample filled.nc --at track.csv -o along_track.csv
      tecfill sample filled.nc --at sky.csv -o delays.csv --slant --frequency 1575.42MHz
    """
    from tecfill.steps.sample.tables import SampleRequest, sample_table

    sighting = Sighting(**options.take(Sighting, arguments))
    sample_table(SampleRequest(sighting=sighting, **arguments))
