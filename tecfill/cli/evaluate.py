"""`tecfill evaluate`."""

from __future__ import annotations

from typing import Any

import click

from tecfill.cli import console, options
from tecfill.cli.score_tables import figure, interval, label, print_columns
from tecfill.errors import UsageError

_SOURCES = {"std": "a normal", "quantiles": "the quantiles", "draws": "the draws", None: "nothing"}


def _peak(ctx: click.Context, param: click.Parameter, text: str | None) -> float | str | None:
    if text is None or text == "max":
        return text
    return click.FloatRange(min=0, min_open=True)(text, param, ctx)


@options.command()
@click.argument("filled", type=options.SPEC)
@click.option(
    "--truth", required=True, type=options.SPEC, metavar="FILE[:VAR]", help="The true values."
)
@click.option(
    "--masked",
    type=options.SPEC,
    metavar="FILE[:VAR]",
    help="What the method was given: the file with gaps, or its mask. --observed may stand in.",
)
@click.option(
    "--peak",
    callback=_peak,
    metavar="V|max",
    help="The peak of PSNR and SSIM. By default the format's (255 for 8 bits), or else max: the "
    "truth's maximum.",
)
@options.report
@options.reading
@options.masks
@options.verbosity
def command(**arguments: Any) -> None:
    """Score FILLED against the truth, overall and frame by frame.

    Errors are taken over the withheld cells: those that the masked file lacks and the truth has.
    PSNR and SSIM are taken over whole frames. The standard deviations, quantiles and draws that
    FILLED has are scored too, and so is each column of a table. The files must share one grid, in
    any orientation.

    \b
    Example:
      tecfill evaluate filled.nc --truth day.nc --masked gappy.nc --report score.json
    """
    if arguments["masked"] is None and arguments["observed"] is None:
        raise UsageError("Give --masked (or --observed), to say which cells were withheld.")
    from tecfill.steps.score.evaluation import EvaluationRequest, evaluate_files

    report = evaluate_files(EvaluationRequest(**arguments))
    _print_scores(report)
    for plane in report["other_planes"]:
        click.echo()
        _print_scores(plane)


def _print_scores(scores: dict[str, Any]) -> None:
    cells, peak = scores["cells"], scores["peak"]
    name = scores["variable"] + (f" ({scores['units']})" if scores["units"] else "")
    heading = (
        f"{name}: {cells['withheld']} cells withheld, {cells['unfilled']} unfilled; "
        f"peak {peak['value']:.6g} ({peak['source']})"
    )
    console.print_table([[heading]])
    rows = [["", "overall", f"mean over {scores['frame_axis']}", "95% interval"]]
    for metric, value in scores["overall"].items():
        mean = scores["frame_mean"][metric]
        shown = figure(metric, value), figure(metric, mean["mean"]), interval(metric, mean)
        if metric == "total_bias":  # nearly dry frames would swamp a mean of ratios
            shown = shown[0], "", ""
        rows.append([label(metric), *shown])
    console.print_table(rows if scores["frame_axis"] else [row[:2] for row in rows])
    if (sources := scores["error_bars"])["crps"] is not None:
        crps, tails = (_SOURCES[sources[key]] for key in ("crps", "tails"))
        both = f"CRPS and the tails are from {crps}."
        click.echo(both if crps == tails else f"CRPS is from {crps}, and the tails from {tails}.")
    if any(each["level"] not in (0.05, 0.95) for each in scores["per_quantile"]):
        shares = scores["per_quantile"]
        rows = [["quantile, %", *(f"{100 * each['level']:g}" for each in shares)]]
        for side in ("below", "above"):
            rows.append([f"truth {side}, %", *(f"{100 * each[side]:.1f}" for each in shares)])
        click.echo()
        console.print_table(rows)
    print_columns(scores["per_column"])
