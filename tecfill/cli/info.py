"""`tecfill info`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tecfill.cli import console, options
from tecfill.errors import DataError, shape_text, warn
from tecfill.version import SCHEMA_VERSION

if TYPE_CHECKING:
    from tecfill.formats.source import ReadOptions

_MOST_COLUMNS = 100


@options.command()
@options.inputs
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
@options.reading
@options.masks
@options.verbosity
def command(
    inputs: tuple[Path, ...], as_json: bool, read_options: ReadOptions, **masks: Any
) -> None:
    """Show what was understood of IN: the variable, its axes and their roles, and its gaps.

    A role marked "guessed" comes from the array's shape alone; --axes corrects it. A table also
    gets a line for each column, and points their extent.

    \b
    Example:
      tecfill info sample_data/tec_gappy.nc
    """
    from tecfill.steps.io.description import describe_plane
    from tecfill.steps.io.inputs import open_planes

    points = _points(inputs, read_options)
    try:
        variables = [describe_plane(plane) for plane in open_planes(inputs, read_options, **masks)]
    except DataError:
        if not points:  # which need not also make an array
            raise
        variables = []
    if as_json:
        described = {"variables": variables} | ({"points": points} if points else {})
        console.print_json({"schema_version": SCHEMA_VERSION, **described})
        return
    for index, variable in enumerate(variables):
        if index:
            click.echo()
        console.print_table(_facts(variable))
        click.echo()
        heading = ["axis", "role", "size", "first", "last", "step", "units"]
        console.print_table([heading, *map(_axis_row, variable["axes"])])
        _print_columns(variable.get("columns", ()))
    for index, table in enumerate(points):
        if index or variables:
            click.echo()
        console.print_table(_facts_of_points(table))
        _print_columns(() if variables and variables[0].get("columns") else table["columns"])


def _points(inputs: tuple[Path, ...], read_options: ReadOptions) -> list[dict[str, Any]]:
    """Describe the inputs as points, if `complete` would make maps of them."""
    from tecfill.steps.points.request import Gridding
    from tecfill.steps.points.routing import are_points

    if not are_points(inputs, None, read_options, Gridding()):
        return []
    from tecfill.formats.tables.summary import describe_points

    try:
        return [table for path in inputs for table in describe_points(path, read_options)]
    except DataError as error:
        warn(f"As points, this cannot be read. {error}")
        return []


def _facts_of_points(table: dict[str, Any]) -> list[tuple[str, Any]]:
    facts = {
        "points": f"{table['rows']} rows in {table['path']}",
        "times": table["start"] and f"{table['start']} to {table['end']}",
        **{key: "{:.6g} to {:.6g}".format(*table[key]) for key in ("lat", "lon")},
        "maps": "`tecfill complete` makes them, unless it writes a table",
    }
    return [(name, fact) for name, fact in facts.items() if fact]


def _print_columns(columns: Sequence[dict[str, Any]]) -> None:
    """Print a line for each column. A marker with ? is only likely, and still counts as data."""
    rows = []
    for column in columns[:_MOST_COLUMNS]:
        stated = [each if isinstance(each, str) else f"{each:.10g}" for each in column["markers"]]
        markers = " ".join([*stated, *(f"{each:.10g}?" for each in column["likely_markers"])])
        gaps = "" if column["gaps"] is None else column["gaps"]
        rows.append([column["name"], column["role"], column["units"], markers, gaps])
    if rows:
        click.echo()
        console.print_table([["column", "role", "units", "markers", "gaps"], *rows])
    if len(columns) > len(rows):
        click.echo(f"and {len(columns) - len(rows)} more, which --json shows")


def _facts(variable: dict[str, Any]) -> list[tuple[str, Any]]:
    cells, observed = variable["cells"], variable["observed"]
    time = next((axis for axis in variable["axes"] if axis.get("start")), None)
    facts = {
        "variable": variable["name"],
        "format": variable["format"],
        "units": variable["units"],
        "shape": shape_text(variable["shape"]) + f" ({variable['dtype']})",
        "grid": variable["global"] and "global",
        "times": time and f"{time['start']} to {time['end']}",
        "missing": f"{variable['share_missing'] or 0:.1%} ({cells - observed} of {cells} cells)",
        "empty frames": variable["empty_frames"],
        "values": observed and f"{variable['minimum']:.6g} to {variable['maximum']:.6g}",
        "errors": variable["has_errors"] and "given for the observations",
    }
    return [(name, fact) for name, fact in facts.items() if fact]


def _axis_row(axis: dict[str, Any]) -> list[Any]:
    def text(value: Any) -> str:
        return f"{value:.10g}" if isinstance(value, float) else value or ""

    uneven = axis["step"] is None and axis["size"] > 1 and isinstance(axis["first"], float)
    step = "uneven" if uneven else text(axis["step"])
    role = axis["role"] + (" (guessed)" if axis["guessed"] else "")
    role += " (with places)" if axis.get("has_places") else ""
    ends = text(axis["first"]), text(axis["last"])
    return [axis["name"], role, axis["size"], *ends, step, axis["units"]]
