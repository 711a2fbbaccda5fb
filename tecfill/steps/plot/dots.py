"""The measurements that are drawn over a map: those nearest in time to each frame shown."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from tecfill.errors import DataError, warn
from tecfill.formats.tables.points import Measurements, Names, usable
from tecfill.steps.grid.alignment import nearest, typical_step
from tecfill.steps.plot.request import PlotRequest
from tecfill.steps.plot.view import View
from tecfill.steps.points.inputs import open_measurements
from tecfill.steps.points.request import Gridding
from tecfill.steps.points.routing import are_points

_MOST_DOTS = 5000  # in a frame; more would hide the map, so they are thinned at random


def separate_points(request: PlotRequest) -> PlotRequest:
    """Move inputs that are scattered points from `inputs` to `points`, as --points does."""
    first, *rest = request.inputs
    points = [p for p in rest if are_points([p], None, request.read_options, Gridding())]
    maps = [first, *(path for path in rest if path not in points)]
    return replace(request, inputs=tuple(maps), points=(*request.points, *points))


def read_dots(view: View, request: PlotRequest) -> list[np.ndarray]:
    """Stream the point files, and return (longitude, latitude, value) rows for each frame."""
    if not request.points:
        return []
    if not view.is_map:
        raise DataError(f"{request.inputs[0]} is no map, so points cannot be drawn over it.")
    layout, shown = view.layout, view.time_axis
    seconds = shown.unix_seconds() if shown else None
    every = None if layout.time_index is None else layout.axes[layout.time_index].unix_seconds()
    reach = np.inf if every is None else typical_step(every) / 2 or np.inf
    rng, kept = np.random.default_rng(0), np.zeros((0, 5))
    for part in _open(request, layout.name):
        for block in part.read(Names(), Names()):
            rows = usable(block, Counter())
            frames, distance = np.zeros((2, len(rows)))
            if part.dated and seconds is not None:
                frames, distance = nearest(seconds, rows.time)
            table = np.c_[frames, rng.random(len(rows)), rows.lon, rows.lat, rows.value]
            low = rows.elevation < (request.min_elevation or -np.inf)
            kept = np.r_[kept, table[(distance <= reach) & ~low]]
            if len(kept) > 2 * _MOST_DOTS * len(view.frames):
                kept = _thinned(kept)
    if not len(kept):
        warn(f"No point of {request.points[0]} lies at the time shown, so none is drawn.")
    kept = _thinned(kept)
    return np.split(kept[:, 2:], np.searchsorted(kept[:, 0], np.arange(1, len(view.frames))))


def _open(request: PlotRequest, name: str) -> list[Measurements]:
    """Open the points with the column named like the map, or else their only value column."""
    gridding, options = Gridding(), replace(request.read_options, axes=None)
    try:
        return open_measurements(request.points, replace(options, var=name), gridding)
    except DataError:
        return open_measurements(request.points, replace(options, var=None), gridding)


def _thinned(table: np.ndarray) -> np.ndarray:
    """Sort the rows by frame, and keep a random `_MOST_DOTS` of each frame."""
    table = table[np.lexsort((table[:, 1], table[:, 0]))]
    return table[np.arange(len(table)) - np.searchsorted(table[:, 0], table[:, 0]) < _MOST_DOTS]
