"""`tecfill mask`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import click

from tecfill.cli import console, options
from tecfill.steps.io.settings import Recipe
from tecfill.steps.mask.names import PATTERNS, Pattern

_LISTING = "\n".join(f"  {name:15} {summary}" for name, (summary, _) in PATTERNS.items())
_HELP = f"""Remove cells from IN in a pattern, so that a fill can be scored against IN.

A format without NaN gets 0 in the gaps, and a mask beside it (OUT's name with _mask before the
extension) for `complete --observed` and `evaluate --masked`.

\b
Patterns:
{_LISTING}

\b
Example:
  tecfill mask day.nc -o gappy.nc --pattern drifting-patch --width 63
"""


def _deviation(ctx: click.Context, param: click.Parameter, value: float) -> float:
    if not 0 <= value < math.inf:
        raise click.BadParameter(f"{value} is not a standard deviation. Give 0 or more.")
    return value


@options.command(help=_HELP)
@click.argument("source", type=options.FILE, metavar="IN")
@options.output
@click.option(
    "--pattern",
    "name",
    required=True,
    type=click.Choice(list(PATTERNS), case_sensitive=False),
    metavar="NAME",
    help="One of the patterns above.",
)
@options.declared(Pattern, default=None)
@click.option(
    "--noise",
    default=0.0,
    callback=_deviation,
    metavar="SIGMA",
    help="Add Gaussian noise of this standard deviation to the cells that stay.",
)
@click.option(
    "--mask-output", type=options.FILE, metavar="FILE", help="Write the mask here, for any OUT."
)
@options.declared(Recipe, "seed")
@options.report
@options.reading
@options.masks
@options.verbosity
def command(source: Path, output: Path, name: str, **arguments: Any) -> None:
    """Run `tecfill mask`. Its help text is `_HELP`, which lists the patterns."""
    from tecfill.steps.mask.masking import MaskRequest, mask_file

    pattern = Pattern.checked(name, **options.take(Pattern, arguments))
    report = mask_file(MaskRequest(source, output, pattern, **arguments), console.command_line())
    for plane in report["planes"]:
        console.note("removed {removed} of the {cells} cells of {variable}".format(**plane))
