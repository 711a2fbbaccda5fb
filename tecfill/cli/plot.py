"""`tecfill plot`."""

from __future__ import annotations

import math
from typing import Any

import click

from tecfill.cli import console, options
from tecfill.options import words_in
from tecfill.steps.io.settings import Selection
from tecfill.steps.plot.request import COORDINATES, PANELS, VIEWS, PlotRequest
from tecfill.steps.points.request import Gridding


def _limits(
    ctx: click.Context, param: click.Parameter, ends: tuple[float, float] | None
) -> tuple[float, float] | None:
    if ends is not None and not -math.inf < ends[0] < ends[1] < math.inf:
        raise click.BadParameter(f"{ends[0]:g} to {ends[1]:g} is no range. Give the lower first.")
    return ends


def _numbers(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    """Parse as many finite numbers as the option's metavar names; one is returned by itself."""
    if text is None:
        return None
    try:
        numbers = tuple(map(float, words_in(text)))
    except ValueError:
        numbers = ()
    if len(numbers) != len(words_in(param.metavar)) or not math.isfinite(sum(numbers)):
        raise click.BadParameter(f"{text!r} is not {param.metavar} in numbers, with west negative.")
    return numbers if numbers[1:] else numbers[0]


@options.command()
@options.inputs
@click.option(
    "-o",
    "--output",
    required=True,
    type=options.FILE,
    metavar="PICTURE",
    help="A .png, .pdf or .svg of one frame, or a .gif or .mp4 of them all.",
)
@click.option(
    "--truth",
    type=options.SPEC,
    metavar="FILE[:VAR]",
    help="Also show this, and the error against it.",
)
@click.option(
    "--points",
    multiple=True,
    type=options.FILE,
    metavar="FILE[:VAR]",
    help="Draw these measurements over the map of their time, in its colours. May be repeated.",
)
@options.declared(Gridding, "min_elevation")
@click.option(
    "--frame",
    metavar="N|TIME",
    help="The frame's number, from 0, or its time in UTC (14:30, 2019-04-25T14:30). By default "
    "the middle one. Of a table along time, the column to draw as a line.",
)
@click.option(
    "--coordinates",
    type=click.Choice(COORDINATES, case_sensitive=False),
    default=COORDINATES[0],
    help="Draw maps by longitude (the default), by local time, or by magnetic local time.",
)
@click.option(
    "--view",
    type=click.Choice(VIEWS, case_sensitive=False),
    help="Draw maps around that pole, down to 30 degrees or to the edge of --region.",
)
@click.option(
    "--region", callback=_numbers, metavar="S,N,W,E", help="Draw only this part of the map."
)
@click.option(
    "--keogram", callback=_numbers, metavar="LON", help="Draw latitude against time, at LON."
)
@click.option(
    "--at",
    callback=_numbers,
    metavar="LAT,LON",
    help="Draw the series of this cell, or of the nearest station, with its error band.",
)
@click.option(
    "--minus",
    type=options.SPEC,
    metavar="FILE[:VAR]",
    help="Also show this day, or the mean of these days, and the difference by time of day.",
)
@click.option(
    "--panels",
    type=words_in,
    metavar="NAME,...",
    help=f"Which of {', '.join(PANELS)} to show, in this order. By default all that there are.",
)
@click.option(
    "--metric",
    "metrics",
    multiple=True,
    metavar="NAME",
    help="Of a report, the score to draw, such as rse or psnr. May be repeated.",
)
@click.option(
    "--limits",
    type=(float, float),
    callback=_limits,
    metavar="LOW HIGH",
    help="The ends of the shared colour scale (with --minus, of the difference), or of the "
    "vertical axis.",
)
@click.option("--colormap", metavar="NAME", help="One of matplotlib's (default viridis, or gray).")
@click.option("--title", metavar="TEXT", help="Put before the frame's time; '' leaves out both.")
@click.option(
    "--dpi",
    type=click.IntRange(30, 1200),
    metavar="N",
    help="Dots per inch (default 300; 150 for an animation). A figure is up to 7.2 inches wide.",
)
@click.option(
    "--fps",
    type=click.IntRange(1, 50),
    default=10,
    metavar="N",
    help="Frames per second of an animation (default 10).",
)
@options.reading
@options.declared(Selection, "observed")
@options.verbosity
def command(**arguments: Any) -> None:
    """Draw data as maps, pictures or lines, or the per-frame scores of reports.

    A filled file gives the observed cells, the fill and its standard deviation, side by side.
    Several files share one colour scale; give the file with gaps first if the filled one has no
    flags. IN may also be reports of `evaluate` or `compare`.

    \b
    Example:
      tecfill plot filled.nc --truth day.nc --frame 14:30 -o filled.pdf
      tecfill plot storm.nc --minus quiet.nc --keogram -115 -o keogram.pdf
    """
    from tecfill.steps.plot.plotting import plot_files

    with console.progress() as progress:
        plot_files(PlotRequest(**arguments), progress)
