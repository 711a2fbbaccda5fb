"""`tecfill sh-fit`."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import click

from tecfill.cli import console, options
from tecfill.steps.io.settings import Recipe


@options.command()
@options.inputs
@options.output
@click.option(
    "--degree",
    type=click.IntRange(min=0),
    default=11,
    metavar="L",
    help="The highest degree (default 11).",
)
@click.option(
    "--damping",
    type=click.FloatRange(min=0),
    default=0.1,
    metavar="V",
    help="The weight of (l (l + 1) c)^2 for each coefficient c of degree l (default 0.1).",
)
@click.option(
    "--non-negative", is_flag=True, help="Find the best fit among those with no negative cell."
)
@options.declared(Recipe, "median_filter", "threads")
@options.report
@options.reading
@options.masks
@options.verbosity
def command(**arguments: Any) -> None:
    """Fit spherical harmonics to each map of IN, by damped least squares.

    OUT holds the smooth maps, at observed cells too, and the coefficients as <var>_cosine and
    <var>_sine by degree and order. They refer to the file's own latitudes and longitudes, and
    are 4-pi normalised, without the Condon-Shortley phase.

    \b
    Example:
      tecfill sh-fit gappy.nc -o smooth.nc --degree 15 --non-negative
    """
    from tecfill.steps.io.settings import check_parameters
    from tecfill.steps.sh_fit import FitRequest, Smoothing, fit_file

    check_parameters("sh", {key: arguments[key] for key in ("degree", "damping")})
    smoothing = Smoothing(**{field.name: arguments.pop(field.name) for field in fields(Smoothing)})
    fit_file(FitRequest(smoothing=smoothing, **arguments), console.command_line())
