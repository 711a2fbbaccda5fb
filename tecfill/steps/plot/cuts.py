"""The cells that `--at`, `--keogram` and `--region` name.

Places are in degrees on a map, and else in the coordinates or the cell numbers of a frame's axes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.engine.numerics.globe.directions import unit_vectors
from tecfill.errors import DataError
from tecfill.steps.grid.alignment import extent, typical_step
from tecfill.steps.grid.resampling import in_space

_ROUNDING = 0.01  # of a step, for coordinates that were stored in float32
_NEAR = 0.02  # Earth radii; a station this near is taken, however small its network


def cell_at(axis: Axis, place: float, flag: str) -> int:
    """Return the position of the cell that holds `place`, and refuse a place beyond the axis."""
    found = in_space(axis, np.array([place]), 0, blends=False).nodes
    if not len(found) or (axis.role is Role.LATITUDE and abs(place) > 90):
        raise DataError(f"{flag} has {place:g}, but the input has {extent(axis)}. Stay within it.")
    return int(found[0])


def station_at(axis: Axis, north: float, east: float) -> int:
    """Return the position of the station nearest to a place, which must be near the network."""
    assert axis.places is not None
    stations = unit_vectors(*axis.places.T)
    apart = np.linalg.norm(stations - unit_vectors(np.array(north), np.array(east)), axis=1)
    found = int(np.argmin(np.nan_to_num(apart, nan=np.inf)))
    width = np.fmax.reduce(np.linalg.norm(stations - stations[found], axis=1))
    if not apart[found] <= max(width, _NEAR):
        raise DataError(
            f"--at {north:g},{east:g} is far from all stations: the input has {extent(axis)}. Give "
            "a place among them, with the latitude first."
        )
    return found


def within(axis: Axis, ends: Sequence[float]) -> tuple[np.ndarray, Axis]:
    """Return the positions of a sorted axis that lie between two ends, and the axis of those.

    Longitudes run east from the first end, across the date line if need be.
    """
    places, (low, high) = axis.positions, ends
    slack = _ROUNDING * typical_step(places)
    if axis.role is Role.LONGITUDE and axis.coords is not None:
        if high - low >= 360:
            return np.arange(axis.size), axis
        places = low - slack + (places - low + slack) % 360
        high = low + (high - low) % 360
    inside = np.flatnonzero((places >= low - slack) & (places <= high + slack))
    inside = inside[np.argsort(places[inside])]
    if len(inside) < 2:
        raise DataError(
            f"--region has fewer than two cells from {ends[0]:g} to {ends[1]:g}: the input has "
            f"{extent(axis)}. Give a larger one, as S,N,W,E."
        )
    if np.diff(places[inside]).max() > np.diff(axis.positions).max() * 2:
        raise DataError(
            f"--region runs east from {ends[0]:g} to {ends[1]:g}, which leaves out the middle of "
            f"the input's {extent(axis)}. Give the western edge first."
        )
    part = axis.take(inside)
    return inside, part if axis.coords is None else replace(part, coords=places[inside])
