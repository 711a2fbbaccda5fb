"""`tecfill compare`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click
from click.shell_completion import CompletionItem

from tecfill.cli import console, options
from tecfill.cli.score_tables import figure, interval, label, print_columns
from tecfill.engine.registry import METHODS
from tecfill.steps.io.settings import Recipe, Selection, parse_assignments
from tecfill.steps.score.method_choice import SHARED_OPTIONS, ValidationOptions


def _complete_method(ctx: click.Context, param: click.Parameter, word: str) -> list[CompletionItem]:
    return [CompletionItem(name) for name in METHODS if name.startswith(word)]


@options.command()
@options.inputs
@options.declared(ValidationOptions, "methods", shell_complete=_complete_method)
@click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="Set a parameter of every method that has it. It is then not tuned.",
)
@options.declared(ValidationOptions, "holdout", "share", "folds", "metric", "tune", "preset")
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    metavar="FILE",
    help="Write the winner's settings here, for --params. With --tune the default is IN's name "
    "with .params.json, in the current folder.",
)
@options.report
@options.declared(Recipe, *SHARED_OPTIONS)
@options.gridding
@options.reading_several
@options.declared(Selection)
@options.verbosity
def command(
    assignments: tuple[str, ...], output: Path | None, gridding: Any, **arguments: Any
) -> None:
    """Rank methods on IN, with no need of a truth.

    Observed cells are withheld before any filtering, and every method fills the same ones.
    Tuning has withheld cells of its own, which never count in the table.

    Of points, whole stations are withheld, and the map of the others is read at their rows.

    \b
    Example:
      tecfill compare gappy.nc --method auto --method vista --tune -o best.json
    """
    from tecfill.steps.points.routing import are_points
    from tecfill.steps.score.comparison import ComparisonRequest, compare_files

    if output is None and arguments["tune"]:
        output = Path(f"{arguments['inputs'][0].stem}.params.json")
    own = options.take(ValidationOptions, arguments)
    base = Recipe(**options.take(Recipe, arguments))
    validation = ValidationOptions(parameters=parse_assignments(assignments), base=base, **own)
    request = ComparisonRequest(validation=validation, output=output, **arguments)
    with console.progress() as progress:
        if are_points(request.inputs, None, request.read_options, gridding):
            from tecfill.steps.points.comparison import compare_points

            report = compare_points(request, gridding, progress)
        else:
            report = compare_files(request, progress)
    _print_ranking(report["results"], report["metric"])
    if output is not None:
        winner = report["results"][0]["label"]
        console.print_table([[f"The settings of {winner} are in {output}, for --params."]])


def _print_ranking(results: list[dict[str, Any]], metric: str) -> None:
    others = [
        "mae" if metric == "nmae" else "rmse",
        "total_bias",
        "mae" if metric == "crps" else "crps",
    ]
    heading = ["", "method", label(metric), "frame mean", "95% interval", *map(label, others)]
    rows = [[*heading, "frames won", "seconds", ""]]
    for place, result in enumerate(results, 1):
        if result["error"] is not None:
            rows.append(["-", result["label"], *["-"] * 8, f"failed: {result['error']}"])
            continue
        overall, mean = result["overall"], result["frame_mean"][metric]
        row = [str(place), result["label"], figure(metric, overall[metric])]
        row += [figure(metric, mean["mean"]), interval(metric, mean)]
        row += [figure(key, overall[key]) for key in others]
        row += [f"{result['frames_won']}/{result['frames_scored']}", f"{result['seconds']:.1f}"]
        rows.append([*row, _remarks(result)])
    console.print_table(rows)
    print_columns(results[0]["per_column"], f"{results[0]['label']}, by column")


def _remarks(result: dict[str, Any]) -> str:
    remarks = []
    if result["unfilled"]:
        remarks.append(f"{result['unfilled']} cells unfilled")
    if not result["converged"]:
        remarks.append("did not converge")
    if result["tuning"] and not result["label"].endswith("(tuned)"):
        remarks.append("tuning found nothing better")
    if "below_05" in (overall := result["overall"]):
        below, above = overall["below_05"], overall["above_95"]
        remarks.append(
            f"90% interval held {1 - below - above:.0%} ({below:.0%} below, {above:.0%} above)"
        )
    return "; ".join(remarks)
