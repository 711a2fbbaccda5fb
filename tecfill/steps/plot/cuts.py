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


def cell_at(axis: Axis, place: float, flag: str) -> int:
    """Return the position of the cell that holds `place`, and refuse a place beyond the axis."""
    found = in_space(axis, np.array([place]), 0, blends=False).nodes
    if not len(found) or (axis.role is Role.LATITUDE and abs(place) > 90):
        raise DataError(f"{flag} has {place:g}, but the input has {extent(axis)}. Stay within it.")
    return int(found[0])


def station_at(axis: Axis, north: float, east: float) -> int:
    """Return the position of the station that is nearest to a place on the globe."""
    assert axis.places is not None
    closeness = unit_vectors(*axis.places.T) @ unit_vectors(np.array(north), np.array(east))
    return int(np.argmax(np.nan_to_num(closeness, nan=-1)))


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
    part = axis.take(inside)
    return inside, part if axis.coords is None else replace(part, coords=places[inside])
