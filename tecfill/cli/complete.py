"""`tecfill complete`."""

from __future__ import annotations

from typing import Any

import click

from tecfill.cli import console, options


@options.command()
@options.inputs
@options.output
@options.report
@click.option(
    "--layers",
    type=options.FILE,
    metavar="FILE",
    help="Write the result here too, with its flags, standard deviations and parts: for an OUT "
    "that holds one array, such as a picture.",
)
@options.gridding
@options.filling
def command(gridding: Any, **arguments: Any) -> None:
    """Fill the gaps in IN, or in several files joined along time.

    Observed cells are copied bit for bit. Where OUT's format holds several arrays, <var>_flag
    says where each value came from (0 observed, 1 filled, 2 outside the domain, 3 observed but
    distrusted, 4 left unfilled, 5 forecast), and <var>_std how far to trust it, if that is known.

    IN may also be points: tables with a time, a latitude, a longitude and a value in each row,
    alone or beside maps. They are put on a grid of --cell and --step, and auto allows for each
    station's offset and noise. With --slant they are a network's own slant TEC, biases and all.

    OUT appears whole or not at all, and an input is never overwritten.

    \b
    Example:
      tecfill complete sample_data/tec_gappy.nc -o filled.nc --report filled.json
    """
    from tecfill.steps.fill.filling import Request, run
    from tecfill.steps.points.routing import are_points

    request = Request(command=console.command_line(), **arguments)
    with console.progress() as progress:
        if are_points(request.inputs, request.output, request.read_options, gridding):
            from tecfill.steps.points.filling import complete_points

            report = complete_points(request, gridding, progress)
        elif gridding.shell_height:
            from tecfill.steps.points.filling import complete_on_shell

            report = complete_on_shell(request, gridding.shell_height, progress)
        else:
            report = run(request, progress)
    console.note(", ".join(f"{count} {name}" for name, count in report["counts"].items()))
    console.note(", ".join(f"{name} {value:.1f} s" for name, value in report["seconds"].items()))
