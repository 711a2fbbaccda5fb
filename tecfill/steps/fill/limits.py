"""Which gaps stay missing under --max-gap, --max-distance and --inner-only.

The limits look only at where the observations are, so they work alike for every method.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from tecfill.axis import Axis, Role, find_axis
from tecfill.errors import DataError
from tecfill.field import Box, Flag, Layout
from tecfill.steps.fill import tiling
from tecfill.steps.fill.filled import Filled
from tecfill.steps.fill.folding import with_time_axis
from tecfill.steps.grid.alignment import name_of, typical_step
from tecfill.steps.grid.orientation import Orientation
from tecfill.steps.io.durations import Duration
from tecfill.steps.io.plane import Plane
from tecfill.steps.io.settings import Recipe

SPATIAL = (Role.SPACE, Role.LATITUDE, Role.LONGITUDE)
_CELLS_AT_ONCE = 2**20
_ROUNDING = 0.02  # of a step, by which a run may pass --max-gap: times may be stored in float32


class Limits:
    """The recipe's limits for one variable. Those that its axes cannot bear are refused here."""

    def __init__(self, recipe: Recipe, layout: Layout) -> None:
        self._distance, self._inner = recipe.max_distance, recipe.inner_only
        self._gap = None if recipe.max_gap is None else Duration.parse(recipe.max_gap, "--max-gap")
        self._folded = recipe.period is not None
        axes = self._axes(layout)
        time = find_axis(axes, Role.TIME)
        self._is_map = any(axis.role in SPATIAL and axis.size > 1 for axis in axes)
        name = name_of(layout, layout.name)
        if time is None and self._gap is not None:
            raise DataError(
                f"{name} has no time axis for --max-gap to count along. Name one with --axes, or "
                "use --max-distance."
            )
        if time is None and not self._is_map:
            raise DataError(f"{name} has no axis of time or space to measure a limit along.")
        self._step = self._longest = 0.0  # in the units of time, where --max-gap has some
        if self._gap is not None and self._gap.seconds is not None and time is not None:
            unit = axes[time].seconds_per_unit()
            if unit is None:
                raise DataError(
                    f"{name} states no units of time, so --max-gap cannot be {recipe.max_gap}. "
                    "Give a number of frames."
                )
            self._step = typical_step(axes[time].positions)
            self._longest = self._gap.seconds / unit + _ROUNDING * self._step
        self.reach = tuple(self._reach(axis, axes) for axis in axes)
        self._last: tuple[Box, np.ndarray] | None = None  # tiles often share their surroundings

    @classmethod
    def of(cls, recipe: Recipe, layout: Layout) -> Limits | None:
        """Return the recipe's limits, or None if it sets none."""
        unset = recipe.max_gap is None and recipe.max_distance is None and not recipe.inner_only
        return None if unset else cls(recipe, layout)

    def beyond(self, gaps: np.ndarray, observed: np.ndarray, layout: Layout) -> np.ndarray:
        """Return the gaps that must stay missing. Cells outside the domain are in neither mask.

        In a part of the variable, this is right for cells that lie `reach` or more from a cut.
        """
        orientation = Orientation(self._axes(layout))
        seen, axes = orientation.forward(observed), orientation.axes
        missing = orientation.forward(gaps) & ~seen
        beyond = np.zeros(seen.shape, bool)
        if self._gap is not None or not self._is_map:
            self._along_time(beyond, missing, seen, axes)
        if self._is_map and (self._inner or self._distance is not None):
            space = [i for i, axis in enumerate(axes) if axis.role in SPATIAL]
            wraps = axes[space[-1]].period is not None  # longitude comes last
            moved = [np.moveaxis(a, space, range(-len(space), 0)) for a in (beyond, missing, seen)]
            for frame in np.ndindex(moved[0].shape[: -len(space)]):
                if self._inner:
                    moved[0][frame] |= _open_to_the_edge(moved[1][frame], wraps)
                if self._distance is not None:
                    moved[0][frame] |= _further_than(self._distance, moved[2][frame], wraps)
        return orientation.backward(beyond & missing) & gaps

    def beyond_in_tile(self, plane: Plane, tile: Box, filled: Filled) -> np.ndarray:
        """Return the tile's gaps that must stay missing, exactly as if the plane were not cut.

        The plane is read around the tile as far as the limits reach, and only masks are kept.
        """
        layout = plane.layout
        box = tuple(map(_grown, tile, self.reach, layout.axes))
        if box == tile:
            observed = ~filled.gaps & (filled.flags != Flag.OUTSIDE_DOMAIN)
            return self.beyond(filled.gaps, observed, tiling.cropped(layout, box))
        if self._last is None or self._last[0] != box:
            gaps, observed = np.empty((2, *tiling.shape_of(box)), bool)
            time_first = sorted(range(len(box)), key=lambda axis: axis != layout.time_index)
            for slab in tiling.slabs(box, filled.values.size, time_first):
                given, place = tiling.load_box(plane, slab), tiling.counted_from(box, slab)
                observed[place] = ~np.isnan(given.usable)
                gaps[place] = ~observed[place] & (True if given.domain is None else given.domain)
            self._last = box, self.beyond(gaps, observed, tiling.cropped(layout, box))
        beyond = np.empty(filled.values.shape, bool)
        for in_tile, in_box in tiling.shared_cells(tile, box, layout.shape):
            beyond[in_tile] = self._last[1][in_box]
        return beyond

    def _axes(self, layout: Layout) -> tuple[Axis, ...]:
        return with_time_axis(layout.axes) if self._folded else layout.axes

    def _reach(self, axis: Axis, axes: tuple[Axis, ...]) -> int:
        """How many cells along this axis can decide on a cell."""
        if axis.role not in ((Role.TIME, *SPATIAL) if self._is_map else (Role.TIME,)):
            return 0
        reach = 0
        if axis.role is Role.TIME and self._gap is not None:
            steps = np.diff(np.unique(axis.positions))
            by_time = self._longest / steps.min() if steps.size else 0
            reach = math.ceil(self._gap.number if self._gap.unit is None else by_time) + 2
        if axis.role in SPATIAL or not self._is_map:
            reach = max(reach, axis.size if self._inner else math.ceil(self._distance or 0))
        runs_into_next_day = axis.role is Role.TIME and find_axis(axes, Role.DAY) is not None
        return axis.size if reach and runs_into_next_day else reach

    def _along_time(
        self, beyond: np.ndarray, missing: np.ndarray, seen: np.ndarray, axes: tuple[Axis, ...]
    ) -> None:
        """Time is first. In a record with a day axis, which is second, a day runs into the next."""
        by_day = find_axis(axes, Role.DAY) is not None
        count = len(seen) * (seen.shape[1] if by_day else 1)
        times = np.arange(count) * self._step if by_day else axes[0].positions
        # A gap at an end of the record ends one step beyond it.
        times = np.concatenate([[times[0] - self._step], times, [times[-1] + self._step]])
        missing, seen = (
            (a.swapaxes(0, 1) if by_day else a).reshape(count, -1) for a in (missing, seen)
        )
        found, own = np.zeros(seen.shape, bool), np.arange(count)[:, None]
        for series in _in_groups(seen.shape[1], count):
            if self._gap is not None:
                before, after = _around(~missing[:, series])
                if self._gap.unit is None:
                    found[:, series] = after - before - 1 > self._gap.number
                else:
                    found[:, series] = (
                        times[after + 1] - times[before + 1] - self._step > self._longest
                    )
            if not self._is_map:
                before, after = _around(seen[:, series])
                if self._inner:
                    found[:, series] |= (before < 0) | (after == count)
                if self._distance is not None:
                    found[:, series] |= ((before < 0) | (own - before > self._distance)) & (
                        (after == count) | (after - own > self._distance)
                    )
        target = beyond.swapaxes(0, 1) if by_day else beyond
        target |= found.reshape(target.shape)


def _grown(part: slice, reach: int, axis: Axis) -> slice:
    first, last = part.start - reach, part.stop + reach
    if axis.period is None:
        return slice(max(first, 0), min(last, axis.size))
    return slice(first, last) if last - first < axis.size else slice(0, axis.size)


def _in_groups(count: int, cells_each: int) -> Iterator[slice]:
    size = max(_CELLS_AT_ONCE // cells_each, 1)
    return (slice(first, first + size) for first in range(0, count, size))


def _around(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last marked row up to each cell (or -1), and the first from it on (or the length)."""
    rows = np.arange(len(marked), dtype=np.int32)[:, None]
    before = np.maximum.accumulate(np.where(marked, rows, -1))
    return before, np.minimum.accumulate(np.where(marked, rows, len(marked))[::-1])[::-1]


def _further_than(distance: float, seen: np.ndarray, wraps: bool) -> np.ndarray:
    from scipy.ndimage import distance_transform_edt

    if seen.all() or not seen.any():
        return ~seen
    width = seen.shape[-1]
    margin = min(math.ceil(distance), width) if wraps else 0
    padded = np.pad(seen, [(0, 0)] * (seen.ndim - 1) + [(margin, margin)], "wrap")
    return distance_transform_edt(~padded)[..., margin : margin + width] > distance


def _open_to_the_edge(gaps: np.ndarray, wraps: bool) -> np.ndarray:
    """The gaps that are joined to an edge through the sides of cells, at a few bytes a cell."""
    from scipy.ndimage import binary_propagation

    reached = np.zeros(gaps.shape, bool)
    for axis in range(gaps.ndim - wraps):
        np.moveaxis(reached, axis, 0)[[0, -1]] = True
    reached &= gaps
    while True:
        reached = binary_propagation(reached, mask=gaps)
        across = reached[..., [-1, 0]] & gaps[..., [0, -1]] & ~reached[..., [0, -1]]
        if not wraps or not across.any():
            return reached
        reached[..., [0, -1]] |= across
