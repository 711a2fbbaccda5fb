"""`tecfill info`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tecfill.cli import console, options
from tecfill.errors import shape_text
from tecfill.version import SCHEMA_VERSION

if TYPE_CHECKING:
    from tecfill.formats.source import ReadOptions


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

    A role marked "guessed" comes from the array's shape alone; --axes corrects it.

    \b
    Example:
      tecfill info sample_data/tec_gappy.nc
    """
    from tecfill.steps.io.description import describe_plane
    from tecfill.steps.io.inputs import open_planes

    variables = [describe_plane(plane) for plane in open_planes(inputs, read_options, **masks)]
    if as_json:
        console.print_json({"schema_version": SCHEMA_VERSION, "variables": variables})
        return
    for index, variable in enumerate(variables):
        if index:
            click.echo()
        console.print_table(_facts(variable))
        click.echo()
        heading = ["axis", "role", "size", "first", "last", "step", "units"]
        console.print_table([heading, *map(_axis_row, variable["axes"])])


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
