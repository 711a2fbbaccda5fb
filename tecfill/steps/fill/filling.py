"""One run of `tecfill complete`: check, open, plan, fill, write, and report."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tecfill import formats
from tecfill.engine.problem import Progress, no_progress
from tecfill.engine.registry import find_method
from tecfill.errors import DataError, shape_text, warn
from tecfill.field import Flag, Layout
from tecfill.formats.product import Piece, Product, requested_layers
from tecfill.formats.source import ALL_FRAMES
from tecfill.runtime.replacing import all_or_nothing
from tecfill.runtime.resources import peak_memory, warn_if_over_memory
from tecfill.steps.fill.context import Lengthened, with_context
from tecfill.steps.fill.driver import FillSummary, fill
from tecfill.steps.fill.forecasting import Forecaster
from tecfill.steps.fill.request import Request
from tecfill.steps.fill.solving import Job
from tecfill.steps.fill.tiles.mosaic import Mosaic
from tecfill.steps.fill.tiles.planning import Plan, Resources, plan_cuts
from tecfill.steps.fill.tiles.workers import workers_at
from tecfill.steps.io.atomic import free_space, workspace
from tecfill.steps.io.description import describe_layout
from tecfill.steps.io.output import Spool, check_destinations, files_of, write_together
from tecfill.steps.io.plane import Plane
from tecfill.steps.io.reports import (
    describe_file,
    plain,
    recorded_warnings,
    write_report,
)
from tecfill.steps.io.settings import Recipe
from tecfill.steps.io.stored_layers import with_stored_layers
from tecfill.version import __version__

__all__ = ["OpenedInput", "Request", "run"]


@dataclass(frozen=True, eq=False)
class OpenedInput:
    """The variables of a run's input, and the recipe that they are filled by.

    Points also have a last stage, `finish`, for the whole filled map, and more to `report`.
    `finish` is also given the summary's `background_share`.
    """

    planes: Sequence[Plane]
    recipe: Recipe
    finish: Callable[[Piece, float], Piece] | None = None
    report: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)


def _open_grids(request: Request, job: Job) -> OpenedInput:
    job.progress("reading", 0, 1)
    with job.stopwatch.stage("read"):
        return OpenedInput(request.open(*request.inputs), request.recipe)


@all_or_nothing()
def run(
    request: Request,
    progress: Progress = no_progress,
    open_input: Callable[[Request, Job], OpenedInput] = _open_grids,
) -> dict[str, Any]:
    """Fill the request's input, write the output, and return the report.

    Whatever can be refused is refused before any solving, and all solving is done before the
    output is opened. Meanwhile the pieces of a variable that is cut wait on the output's disk.
    """
    job = Job(request.recipe, request.parts, progress)
    with recorded_warnings() as warnings, ExitStack() as stack:
        request.check()
        check_destinations(request.destinations, request.protected)
        sources = request.sources if request.report else []
        files = _describe([file for _, file in sources], job)  # now, so that a later change shows
        opened = open_input(request, job)
        job = replace(job, recipe=opened.recipe)
        with job.stopwatch.stage("read"):
            ahead = opened.planes if job.recipe.forecast else ()
            forecasters = [Forecaster(each, job, request.read_options.max_bytes) for each in ahead]
            _check_output(request, [each.layout for each in forecasters or opened.planes])
            variables, resources, plan = _plan(request, opened)
        workers = stack.enter_context(workers_at(request.scheduler))

        products, summaries = [], []
        for number, (plane, kept, seams) in enumerate(variables):
            tiling, layout = plan.tiling(plane.layout), plane.layout.window(kept)
            is_cut = len(tiling.tiles()) > 1
            folder = stack.enter_context(workspace(request.output)) if is_cut else None
            mosaic = Mosaic(tiling, plane.layout.box(kept), resources.writes_boxes, folder)
            uses = len(request.outputs) + bool(forecasters)
            summary, spool = FillSummary(layout), Spool(folder, uses, progress)
            for piece in fill(plane, job, summary, mosaic, seams, workers):
                with job.stopwatch.stage("write"):
                    spool.append(piece)
                del piece  # before the next tile is solved
            product = _product(request, opened, summary, spool)
            if formats.writer_for(request.output).name == "ionex":  # RMS maps cover every value
                product = product.with_errors(plane.load(kept).field.errors)
            products.append(forecasters[number].appended(product, summary) if ahead else product)
            summaries.append(summary)
        with job.stopwatch.stage("write"):
            write_together(request.outputs, products)

        _warn_if_gaps_are_unmarked(request, summaries)
        warn_if_over_memory(request.read_options.max_bytes, "give a smaller --window or --tile")
        written = request.outputs if request.report else []
        outputs = _describe([file for path in written for file in files_of(path)], job)
    cuts = {"window": plan.frames or request.window, "tile": plan.side or request.tile}
    report = {
        "version": __version__,
        "command": request.command,
        "inputs": [{"role": role, **file} for (role, _), file in zip(sources, files, strict=True)],
        "outputs": outputs,
        **_describe_fills(job.recipe, summaries),
        "settings": {**request.settings, **opened.settings, **(cuts if plan.for_memory else {})},
        "windowed_for_memory": plan.for_memory,
        "context_hours": request.context.hours if request.context else None,
        "seconds": job.stopwatch.seconds(),
        "peak_memory_bytes": peak_memory(),
        "warnings": warnings,
        **opened.report,
    }
    if request.report:
        write_report(request.report, report)
    return report


def _check_output(request: Request, layouts: Sequence[Layout]) -> None:
    """Refuse what the formats cannot hold, and what would fill the disk only after hours."""
    for path in request.outputs:
        formats.writer_for(path).check(layouts)
    if request.flag_columns:
        from tecfill.formats.tables.matrix import check_flag_columns

        check_flag_columns(layouts)
    size = sum(math.prod(layout.shape) * layout.dtype.itemsize for layout in layouts)
    added = requested_layers(request.recipe).values()
    size *= 1 + sum(math.prod(axis.size for axis in axes) for axes in added)
    draws = f" with {request.recipe.draws:,} --draws" if request.recipe.draws else ""
    is_large = size > (request.read_options.max_bytes or size)
    if is_large and size > (free := free_space(request.output)):
        raise DataError(
            f"{request.inputs[0]}: its {shape_text(layouts[0].shape)} cells{draws} take "
            f"{size / 1e9:,.1f} GB, which is over --max-memory, and the disk of {request.output} "
            f"has {free / 1e9:,.1f} GB free. Write to another disk, or "
            f"{'ask for fewer draws' if draws else 'cut the input'}."
        )


def _plan(request: Request, opened: OpenedInput) -> tuple[list[Lengthened], Resources, Plan]:
    """Add the neighbouring days' frames to each variable, and decide how to cut them all."""
    variables = [Lengthened(plane, ALL_FRAMES) for plane in opened.planes]
    if request.context:
        variables = with_context(opened.planes, request.context, request.open)
    writers = [formats.writer_for(path) for path in request.outputs]
    resources = Resources(
        request.read_options.max_bytes,
        all(writer.streams for writer in writers),
        all(writer.takes_boxes for writer in writers),
    )
    planes, cuts = [each.plane for each in variables], (request.window, request.tile)
    plan = plan_cuts(planes, opened.recipe, *((0, 0) if request.parts else cuts), resources)
    if request.parts and plan_cuts(planes, opened.recipe, *cuts, Resources()).frames:
        warn(
            "--parts solves all frames at once, and without it they are solved day by day. Give "
            "--window 0 to get this same fill in a run without --parts."
        )
    return variables, resources, plan


def _product(
    request: Request, opened: OpenedInput, summary: FillSummary, pieces: Iterable[Piece]
) -> Product:
    """Make what the writer takes. A file that was only converted keeps its own layers."""
    history = f"{request.command} (tecfill {__version__}, method {request.recipe.method})"
    if citation := find_method(request.recipe.method).citation:
        history += f". Cite: {citation}"
    product = Product(summary.layout, pieces, history, request.flag_columns)
    if opened.finish is not None:
        return replace(product, pieces=[opened.finish(product.whole(), summary.background_share)])
    if summary.counts[Flag.FILLED] or request.recipe.denoise:
        return product
    return with_stored_layers(product, request.inputs, request.read_options)


def _describe(files: Sequence[Path], job: Job) -> list[dict[str, Any]]:
    described = []
    with job.stopwatch.stage("checksum"):
        for number, file in enumerate(files):
            job.progress("checksums", number, len(files))
            described.append(describe_file(file))
    return described


def _describe_fills(recipe: Recipe, summaries: Sequence[FillSummary]) -> dict[str, Any]:
    """Return the keys that docs/reports.md lists from `method` to `solves`."""
    solves = [solve for summary in summaries for solve in summary.solves]
    solved = [solve for solve in solves if "not_solved" not in solve["details"]]
    first, *others = (plain(solve["parameters"]) for solve in solved or solves)

    def counts(*counted: FillSummary) -> dict[str, int]:
        return {flag.name.lower(): sum(each.counts[flag] for each in counted) for flag in Flag}

    return {
        "method": recipe.method,
        "citation": find_method(recipe.method).citation or None,
        # Where tiles chose differently, a parameter is None, as if it were left to the method.
        "parameters": {
            key: value if all(other.get(key) == value for other in others) else None
            for key, value in first.items()
        },
        "seed": recipe.seed,
        "threads": recipe.threads,
        "variables": [
            describe_layout(each.layout)
            | {"kinds": [*map(str, each.kinds)], "counts": counts(each), "forecast": each.forecast}
            for each in summaries
        ],
        "counts": counts(*summaries),
        "beyond_limits": sum(summary.beyond_limits for summary in summaries),
        "convergence": {
            "converged": all(solve["converged"] for solve in solves),
            "iterations": max(solve["iterations"] for solve in solves),
        },
        "background_gain": _background_gain(solves),
        "solves": solves,
    }


def _background_gain(solves: Sequence[Mapping[str, Any]]) -> float | None:
    """Return the share of the withheld RMSE that --background saved, as a mean over the solves."""
    scores = (solve["details"].get("candidates", {}).get("background", {}) for solve in solves)
    gains = [each["gain"] for each in scores if "gain" in each]
    return sum(gains) / len(gains) if gains else None


def _warn_if_gaps_are_unmarked(request: Request, summaries: Sequence[FillSummary]) -> None:
    """Warn of a picture or a video that comes back unchanged. It most likely lacked its mask."""
    origin, options = summaries[0].layout.origin, request.read_options
    marked = request.observed or request.holes or request.where or options.missing_values
    gaps = sum(each.counts[Flag.FILLED] + each.counts[Flag.UNFILLED] for each in summaries)
    changed = request.recipe.denoise or request.recipe.forecast
    bare = [each.name for each in formats.FORMATS if not each.holds_gaps]
    if origin and origin.format in bare and not (marked or gaps or changed):
        warn(
            f"{origin.path} has no gaps, so it was copied. Mark the gaps with --holes, --observed "
            "or --missing-value."
        )
