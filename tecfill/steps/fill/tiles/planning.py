"""How a variable is cut into windows of time and tiles of space: by its length, and by memory."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tecfill.axis import Axis, Role, find_axis
from tecfill.engine.registry import find_method
from tecfill.errors import DataError, UsageError, shape_text
from tecfill.field import Layout
from tecfill.formats.product import requested_layers
from tecfill.runtime.resources import PROGRAM_BYTES
from tecfill.steps.fill.limits import SPATIAL, Limits
from tecfill.steps.fill.tiles.mosaic import SLAB_CELLS
from tecfill.steps.fill.tiling import Cut, Tiling
from tecfill.steps.grid.alignment import name_of
from tecfill.steps.io.inputs import Plane
from tecfill.steps.io.settings import Recipe

_CACHE_BYTES = 100_000_000  # GDAL or HDF5 with the blocks that they keep of a large map
_SHORTEST = 6  # frames
_WORTH_A_WINDOW = 12  # frames; where fewer fit, tiles in space keep more of the time
_FRAMES_IN_TILES = 32  # enough for a pixel to be seen between clouds
_NARROWEST, _WIDE_ENOUGH = 32, 256  # cells along a side of a tile
_WIDEST_OVERLAP = 128  # cells; further into a hole the overview takes over
_SMALL_RECORD = 4_000_000  # cells; below this, windows save nothing worth having
_BLENDING_BYTES = 60  # for each cell of a slab, or of a tile that fades into the overview
_LIMIT_BYTES = 8  # for each cell that a limit looks at


class Plan(NamedTuple):
    """`frames` in a window and cells along the `side` of a tile, 0 for no cut.

    `for_memory` if the limit on memory decided them.
    """

    frames: int = 0
    side: int = 0
    for_memory: bool = False

    def tiling(self, layout: Layout) -> Tiling:
        """Cut a variable by this plan.

        Windows overlap by a thirteenth, which is 2 hours of 26. Tiles overlap by an eighth, since
        correlations reach further across a map than along time.
        """
        cuts = []
        for axis in layout.axes:
            if axis.role is Role.TIME and _is_in_order(axis):
                overlap = max(self.frames // 13, min(self.frames // 3, 4))
                cuts.append(Cut.of(axis.size, self.frames, overlap))
            elif axis.role in SPATIAL and _is_in_order(axis):
                overlap = min(self.side // 8, _WIDEST_OVERLAP)
                cuts.append(Cut.of(axis.size, self.side, overlap, axis.period is not None))
            else:
                cuts.append(Cut.of(axis.size))
        return Tiling(tuple(cuts), layout.time_index)


@dataclass(frozen=True)
class Resources:
    """The memory limit, and whether the output can be written frame by frame or tile by tile."""

    memory: int | None = None
    writes_frames: bool = True
    writes_boxes: bool = False


def plan_cuts(
    planes: Sequence[Plane],
    recipe: Recipe,
    window: int | None,
    tile: int | None,
    resources: Resources,
) -> Plan:
    """Decide from the headers alone, and refuse at once what cannot fit in memory.

    `window` and `tile` are the options: None leaves the choice here, and 0 forbids a cut.
    """
    layout = max((plane.layout for plane in planes), key=lambda each: math.prod(each.shape))
    count, obstacle = frame_count(layout), _obstacle(layout)
    widest = max((a.size for a in layout.axes if a.role in SPATIAL and _is_in_order(a)), default=0)
    _check_options(layout, window, tile, widest)
    frames = window if window is not None or obstacle else _by_the_day(layout, recipe)
    wanted = Plan(frames if frames and frames < count else 0, tile if tile and tile < widest else 0)

    def needed(frames: int, side: int) -> int:
        return _memory_needed(planes, recipe, Plan(frames, side), resources)

    def fits(frames: int, side: int) -> bool:
        return resources.memory is None or needed(frames, side) <= resources.memory

    if fits(wanted.frames, wanted.side):
        return wanted
    shortest = max(_SHORTEST, 3 * (recipe.period or 0))
    lengths = (
        range(shortest, wanted.frames or count) if window is None and not obstacle else range(0)
    )
    sides = range(_NARROWEST, widest) if tile is None and window != 0 else range(0)
    longest = _last(lengths, lambda frames: fits(frames, wanted.side))
    if longest >= _WORTH_A_WINDOW:
        return Plan(longest, wanted.side, for_memory=True)
    frames = wanted.frames
    if lengths:
        frames = _last(lengths[:_FRAMES_IN_TILES], lambda each: fits(each, _WIDE_ENOUGH))
        frames = max(frames, min(_WORTH_A_WINDOW, lengths[-1]), shortest)
        frames = wanted.frames if frames == lengths[-1] else frames
    for length in (frames, *lengths[:1]):
        if side := _last(sides, lambda each: fits(length, each)):  # noqa: B023
            return Plan(length, side, for_memory=True)
    if longest:
        return Plan(longest, wanted.side, for_memory=True)
    finest = Plan(lengths[0] if lengths else wanted.frames, sides[0] if sides else wanted.side)
    least = needed(finest.frames, finest.side)
    without_draws = _memory_needed(planes, replace(recipe, draws=0), finest, resources)
    if recipe.draws and without_draws <= (resources.memory or 0):
        remedy = f"give --draws fewer than {recipe.draws:,}"
    elif window is not None and not obstacle:
        remedy = "give --window fewer frames"
    elif tile is not None:
        remedy = "give --tile fewer cells"
    elif lengths or sides:
        remedy = "use NetCDF, HDF5 or Zarr for IN and OUT, which are read and written in parts"
    else:
        remedy = "cut the array into smaller ones"
    raise DataError(
        f"{name_of(layout, layout.name)}: filling {shape_text(layout.shape)} cells with "
        f"{recipe.method} takes about {min(least, needed(0, 0)) / 1e6:,.0f} MB of memory, over the "
        f"limit of {(resources.memory or 0) / 1e6:,.0f} MB. Raise --max-memory, or {remedy}."
    )


def frame_count(layout: Layout) -> int:
    """Return the length of the time axis, which is 1 for a single map."""
    return 1 if layout.time_index is None else layout.shape[layout.time_index]


def _last(choices: range, fits: Callable[[int], bool]) -> int:
    """The largest of the choices that fits, or 0."""
    count = bisect.bisect(choices, False, key=lambda choice: not fits(choice))
    return choices[count - 1] if count else 0


def _memory_needed(
    planes: Sequence[Plane], recipe: Recipe, plan: Plan, resources: Resources
) -> int:
    """Estimate the peak. Planes are solved in turn, but their data may wait in memory."""
    solving, held, fixed = 0, 0, find_method(recipe.method).fixed_bytes
    extra = sum(math.prod(a.size for a in axes) for axes in requested_layers(recipe).values())
    for plane in planes:
        layout, width = plane.layout, plane.layout.dtype.itemsize
        cells, result = (
            math.prod(layout.shape),
            2 * width + 1 + width * extra,
        )
        lengths = [_length(axis, plan) for axis in layout.axes]
        tile, frame = math.prod(lengths), cells // frame_count(layout)
        per_cell = find_method(recipe.method).bytes_per_cell * width // 4
        per_cell += width * (3 * plane.side_arrays + 4 * extra)
        in_space = any(
            n < a.size for n, a in zip(lengths, layout.axes, strict=True) if a.role in SPATIAL
        )
        blending = _BLENDING_BYTES * (2 + extra) // 2
        working = tile * (max(per_cell, 2 * blending) + result if in_space else per_cell)
        if tile < cells and (limits := Limits.of(recipe, layout)) is not None:
            spans = zip(lengths, limits.reach, layout.shape, strict=True)
            held += _LIMIT_BYTES * math.prod(min(n + 2 * reach, size) for n, reach, size in spans)
        if in_space:
            fixed += _CACHE_BYTES if plane is planes[0] else 0
            held += blending * (min(SLAB_CELLS, tile) if resources.writes_boxes else frame)
            held += 0 if plane.reads_boxes else 3 * width * frame
        if tile < cells:
            held += 0 if plane.streams or plane.reads_boxes else 2 * width * cells
            held += (
                0
                if resources.writes_frames or (in_space and resources.writes_boxes)
                else 2 * result * cells
            )
        held += tile * result if plane is not planes[0] else 0
        solving = max(solving, working)
    # A small limit must still leave room for cells, or it would buy thousands of tiny tiles.
    fixed = min(fixed, max((resources.memory or 0) - PROGRAM_BYTES, 0) // 2)
    return PROGRAM_BYTES + fixed + held + solving


def _length(axis: Axis, plan: Plan) -> int:
    longest = plan.frames if axis.role is Role.TIME else plan.side if axis.role in SPATIAL else 0
    return longest if 0 < longest < axis.size and _is_in_order(axis) else axis.size


def _check_options(layout: Layout, window: int | None, tile: int | None, widest: int) -> None:
    name, count, obstacle = name_of(layout, layout.name), frame_count(layout), _obstacle(layout)
    if window and window < min(count, _SHORTEST):
        raise UsageError(f"--window is {window}. Use at least {_SHORTEST} frames, or 0 for none.")
    if window and obstacle and (window < count or layout.time_index is None):
        raise DataError(f"{name}: --window cannot be used, as {obstacle}.")
    if tile and tile < _NARROWEST:
        raise UsageError(f"--tile is {tile}. Use at least {_NARROWEST} cells, or 0 for none.")
    if tile and not widest:
        raise DataError(f"{name}: --tile needs an axis of space with its coordinates in order.")


def _is_in_order(axis: Axis) -> bool:
    """Whether cells that are stored side by side lie side by side."""
    steps = np.diff(axis.positions)
    steps = (steps + 180) % 360 - 180 if axis.role is Role.LONGITUDE else steps
    return bool((steps >= 0).all() or (steps <= 0).all())


def _obstacle(layout: Layout) -> str:
    """Return the reason why a variable cannot be cut along time, or nothing."""
    if layout.time_index is None:
        return "there is no time axis (--axes can name one)"
    return "" if _is_in_order(layout.axes[layout.time_index]) else "the times are not in order"


def _by_the_day(layout: Layout, recipe: Recipe) -> int:
    """Return the frames of a day and its overlap for a long series of maps, and else 0."""
    time = layout.axes[layout.time_index or 0]
    unit = time.seconds_per_unit()
    folded = recipe.period or find_axis(layout.axes, Role.DAY) is not None
    is_maps = sum(size > 1 for size in layout.shape) >= 3 and any(
        a.role in SPATIAL for a in layout.axes
    )
    if unit is None or folded or not is_maps or math.prod(layout.shape) < _SMALL_RECORD:
        return 0
    step = unit * float(np.median(np.abs(np.diff(time.positions)))) if time.size > 1 else 0
    if not 0 < step <= 2 * 3600:
        return 0
    frames = max(round(86400 / step), 96) * 13 // 12
    return frames if time.size > 1.5 * frames else 0
