"""`fill`, the one path by which files, arrays, points and `compare` are filled."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tecfill.engine.registry import DEFAULT_METHOD
from tecfill.errors import DataError, warn
from tecfill.field import Box, Flag, Kind, Layout
from tecfill.formats.product import Layer, Piece, describe_layers, requested_layers
from tecfill.formats.source import ALL_FRAMES
from tecfill.steps.fill.context import Seam, close_seams
from tecfill.steps.fill.filled import Filled
from tecfill.steps.fill.folding import with_time_axis
from tecfill.steps.fill.limits import Limits
from tecfill.steps.fill.quantities import Quantities, quantities_of
from tecfill.steps.fill.solving import Job, SolvedTile
from tecfill.steps.fill.tiles.mosaic import Mosaic
from tecfill.steps.fill.tiles.overview import Overview
from tecfill.steps.fill.tiles.workers import Task, Workers, in_this_process
from tecfill.steps.fill.tiling import Tiling, counted_from, load_box
from tecfill.steps.io.kinds import columns_of
from tecfill.steps.io.plane import Plane, TileInputs

_TAKE_BACKGROUNDS = (DEFAULT_METHOD, "vista")


class NothingObserved(DataError):
    """A variable has no observed cell at all, which is most often due to a wrong option."""

    def __init__(self, layout: Layout) -> None:
        place = "" if layout.origin is None else f"{layout.origin.path}: "
        super().__init__(
            f"{place}{layout.name} has no observed cell, so there is nothing to fill it from. "
            "Check --var, --missing-value, --observed, --where and --domain."
        )


@dataclass
class FillSummary:
    """What `fill` has done to one variable, for the report.

    layout          of the output, without the frames borrowed from neighbouring files
    kinds           what the numbers were taken for: one kind, or one for each column
    counts          the number of cells with each flag
    beyond_limits   how many of the unfilled cells a limit left
    solves          an entry for each tile
    offsets         those of the backgrounds in each tile that has been loaded
    forecast        what the report says of the forecast, if one was appended
    """

    layout: Layout
    kinds: Sequence[Kind] = ()
    counts: dict[Flag, int] = field(default_factory=lambda: dict.fromkeys(Flag, 0))
    beyond_limits: int = 0
    solves: list[dict[str, Any]] = field(default_factory=list)
    offsets: list[dict[str, Any]] = field(default_factory=list)
    forecast: dict[str, Any] | None = None

    @property
    def background_share(self) -> float:
        """The weight that `auto` gave to its fill from the backgrounds, on average."""
        chosen = [solve["details"].get("chosen", {}) for solve in self.solves]
        return sum(each.get("background", 0.0) for each in chosen) / len(chosen)


def fill(
    plane: Plane,
    job: Job,
    summary: FillSummary,
    mosaic: Mosaic | None = None,
    seams: Sequence[Seam] = (),
    workers: Workers = in_this_process,
) -> Iterator[Piece]:
    """Fill a variable tile by tile, and yield each piece of the result as soon as it is final.

    `mosaic` says how the variable is cut and which cells are wanted. By default it is one tile,
    which gives one piece. `seams` are finished neighbouring days to continue. `summary` is
    complete once the last piece has been taken.
    """
    layout, recipe = plane.layout, job.recipe
    mosaic = mosaic or Mosaic(Tiling.whole(layout), layout.box(ALL_FRAMES))
    tiles, in_space = mosaic.tiles, mosaic.tiling.in_space
    if plane.covariates and recipe.method != DEFAULT_METHOD:
        warn(f"{recipe.method} makes no use of --covariate. Only {DEFAULT_METHOD} does.")
    if plane.backgrounds and recipe.method not in _TAKE_BACKGROUNDS and not recipe.forecast:
        users = " and ".join(_TAKE_BACKGROUNDS)
        warn(f"{recipe.method} makes no use of --background. Only {users} do.")
    limits = Limits.of(recipe, layout)
    loaded = [_load(plane, tiles[0], job)] if len(tiles) == 1 else []  # so that it is read once
    cores = (_load(plane, mosaic.tiling.core(tile), job) for tile in tiles)
    with job.stopwatch.stage("prepare"):
        quantities = quantities_of(
            replace(layout, axes=with_time_axis(layout.axes)) if recipe.period else layout,
            recipe.kind,
            loaded or cores,
            finds_signs=bool(seams),
            keeps_signs=recipe.method == DEFAULT_METHOD,
        )
    summary.kinds = quantities.kinds
    if in_space:
        overview = Overview(plane, mosaic.tiling, quantities, _job_of(len(tiles), job, {}))

    results = workers(_tasks(plane, tiles, loaded, quantities, job, summary))
    for number, tile in enumerate(tiles):
        if len(tiles) > 1:
            job.progress("tiles" if in_space else "windows", number, len(tiles))
        filled, parts = _recorded(next(results), tile, mosaic, summary)
        with job.stopwatch.stage("assemble"):
            if in_space:
                overview.mend(filled, tile)
            close_seams(filled, tile, seams, layout, quantities)
            if limits is not None:
                beyond = limits.beyond_in_tile(plane, tile, filled)
                filled.leave_unfilled(beyond)
                summary.beyond_limits += mosaic.count_once(beyond, tile)
            mosaic.add(filled)
        del filled  # Here and below, nothing large is held while the next tile is solved.
        for block in mosaic.finished_blocks():
            with job.stopwatch.stage("assemble"):
                piece = _piece(mosaic.blended(block, quantities), block, mosaic, job, summary)
            yield replace(piece, layers={**piece.layers, **parts})
            del piece
    if len(tiles) > 1:
        job.progress("tiles" if in_space else "windows", len(tiles), len(tiles))

    if not summary.counts[Flag.OBSERVED] + summary.counts[Flag.DISTRUSTED]:
        raise NothingObserved(summary.layout)
    if unexpected := summary.counts[Flag.UNFILLED] - summary.beyond_limits:
        warn(
            f"{unexpected} cells of {layout.name} stay missing (flag {Flag.UNFILLED:d}): "
            f"{recipe.method} had nothing to fill them from."
        )


def _load(plane: Plane, box: Box, job: Job) -> TileInputs:
    job.progress("reading", 0, 1)
    with job.stopwatch.stage("read"):
        return load_box(plane, box)


def _tasks(
    plane: Plane,
    tiles: Sequence[Box],
    loaded: list[TileInputs],
    quantities: Quantities,
    job: Job,
    summary: FillSummary,
) -> Iterator[Task]:
    """Load each tile when a worker is ready for it.

    All tiles start from what the first solve learnt, and not each from the one before it. So they
    do not depend on each other, and a cluster gives the same numbers as one process.
    """
    learnt: dict[str, Any] = {}
    for number, tile in enumerate(tiles):
        has_learnt = any("not_solved" not in solve["details"] for solve in summary.solves)
        own = _job_of(number, job, deepcopy(learnt) if has_learnt else learnt)
        loaded = loaded or [_load(plane, tile, job)]
        summary.offsets.append(_background_offsets(loaded[0]))
        yield loaded.pop(), quantities, own


def _background_offsets(given: TileInputs) -> dict[str, Any]:
    """Return how far the observations exceed each background on average, in a table by column."""
    offsets, ndim = {}, given.field.values.ndim
    along = tuple(range(ndim - bool(given.backgrounds and columns_of(given.field.layout))))
    for name, background in given.backgrounds.items():
        excess = given.usable - background
        count = np.count_nonzero(~np.isnan(excess), axis=along)
        offsets[name] = (np.nansum(excess, along, float) / np.where(count, count, np.nan)).tolist()
    return offsets


def _job_of(number: int, job: Job, memory: dict[str, Any]) -> Job:
    """Give a tile a seed of its own, or the tiles' draws would repeat each other."""
    return replace(job, recipe=replace(job.recipe, seed=job.recipe.seed + number), memory=memory)


def _recorded(
    solved: SolvedTile, tile: Box, mosaic: Mosaic, summary: FillSummary
) -> tuple[Filled, dict[str, Layer]]:
    """Enter a solve in the summary, and return its arrays."""
    time, axes = mosaic.tiling.time, summary.layout.axes
    frames = slice(0, 1) if time is None else counted_from(mosaic.written, tile)[time]
    place = {
        "variable": summary.layout.name,
        "frames": [frames.start, frames.stop],
        "tile": {axes[i].name: [tile[i].start, tile[i].stop] for i in mosaic.tiling.in_space},
    }
    entry: dict[str, Any] = place | solved.entry
    if offsets := summary.offsets[len(summary.solves)]:
        entry["details"] = {**entry["details"], "background_offsets": offsets}
    summary.solves.append(entry)
    return solved.filled, solved.parts


def _piece(filled: Filled, block: Box, mosaic: Mosaic, job: Job, summary: FillSummary) -> Piece:
    """Count a block's flags, and describe it for a writer."""
    for flag in Flag:
        summary.counts[flag] += int(np.count_nonzero(filled.flags == np.int8(flag)))
    layout, time = summary.layout, mosaic.tiling.time
    layers = describe_layers(layout, filled.flags, filled.layers, requested_layers(job.recipe))
    box = counted_from(mosaic.written, block)
    frames = ALL_FRAMES if time is None or block == mosaic.written else box[time]
    return Piece(frames, filled.values, layers, None if box == layout.box(frames) else box)
