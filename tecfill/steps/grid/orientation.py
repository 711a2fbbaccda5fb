"""Convert arrays to standard orientation and back, so that no result depends on storage order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.errors import warn

_SAME_DEGREES = 1e-4  # larger than float32's rounding of a longitude
_SPACE_ORDER = {
    name: place
    for place, names in enumerate(
        (
            "z depth altitude alt gdalt level lev plev pressure slice band bands wavelength",
            "y height rlat northing south_north grid_latitude projection_y_coordinate",
            "x width rlon easting west_east grid_longitude projection_x_coordinate",
        )
    )
    for name in names.split()
}


class Orientation:
    """The mapping between a file's axes and the standard ones that `Problem` describes.

    `axes` are the standard axes, and `order` says which stored axis each of them is.
    `slots[i]` gives the standard position of each stored position of stored axis i, or is None
    where nothing moves. Only the copies of a seam column share a slot.
    """

    def __init__(self, stored: Sequence[Axis]) -> None:
        self.stored = tuple(stored)
        results = [_sorted_axis(axis) for axis in stored]
        self._sorted = [axis for axis, _ in results]
        self.slots = [None if _in_place(slots) else slots for _, slots in results]
        kept = [i for i, axis in enumerate(self._sorted) if axis.size > 1 or axis.role is Role.TIME]
        self.order = _standard_order(self._sorted, kept)
        self.axes = tuple(self._sorted[i] for i in self.order)
        self._transposition = [*self.order, *(i for i in range(len(stored)) if i not in kept)]

    def forward(self, array: np.ndarray) -> np.ndarray:
        """Return the array C-contiguous in standard orientation, copying only if needed.

        A repeated seam column is merged: by the mean of the copies that are not NaN, or by logical
        or.
        """
        array = np.broadcast_to(array, [axis.size for axis in self.stored])
        for index, slots in enumerate(self.slots):
            if slots is not None:
                array = _gather(array, slots, index)
        shape = [axis.size for axis in self.axes]
        return np.ascontiguousarray(array.transpose(self._transposition)).reshape(shape)

    def backward(self, array: np.ndarray) -> np.ndarray:
        """Return an array on the standard axes to the file's orientation, possibly as a view."""
        array = array.reshape([self._sorted[i].size for i in self._transposition])
        array = array.transpose(np.argsort(self._transposition))
        for index, slots in enumerate(self.slots):
            if slots is not None:
                array = array.take(slots, index)
        return array

    def backward_along(self, array: np.ndarray, along: int, axis: int) -> tuple[np.ndarray, Axis]:
        """Restore the stored order of dimension `along`, which is the standard axis `axis`."""
        slots = self.slots[self.order[axis]]
        return array if slots is None else array.take(slots, along), self.stored[self.order[axis]]

    def forward_square(self, matrix: np.ndarray) -> np.ndarray:
        """Sort the rows and columns of a matrix over one axis, such as a graph, like that axis."""
        fitting = [i for i in self.order if matrix.shape == (self.stored[i].size,) * 2]
        slots = self.slots[fitting[0]] if len(fitting) == 1 else None
        if slots is None:
            return matrix
        first = np.unique(slots, return_index=True)[1]
        return matrix[np.ix_(first, first)]


def _sorted_axis(axis: Axis) -> tuple[Axis, np.ndarray | None]:
    """Sort an axis to strictly ascending coordinates, or drop them if they are unusable.

    Also returns the new index of each stored position, or None if nothing is sorted.
    """
    if axis.coords is None or not axis.is_ordered:
        return replace(axis, coords=None), None
    positions = axis.positions
    if not np.isfinite(positions).all() or (axis.size > 1 and np.ptp(positions) == 0):
        warn(f"The coordinates of {axis.name} have gaps or do not vary; even steps are assumed.")
        return replace(axis, coords=None), None
    if _beyond_the_globe(axis):
        warn(
            f"{axis.name} runs from {positions.min():g} to {positions.max():g}, which cannot be "
            f"degrees of {axis.role}. It is taken as a plain space axis."
        )
        axis = replace(axis, role=Role.SPACE)
    if axis.role is Role.LONGITUDE:
        return _sorted_longitudes(axis)
    steps = np.diff(positions)
    if axis.guessed and not ((steps > 0).all() or (steps < 0).all()):  # numeric labels
        return replace(axis, coords=None), None
    if axis.role is Role.TIME and (running := _without_clock_changes(axis)) is not None:
        warn(f"{axis.name} goes back by an hour, as clocks do, so it is taken in the stored order.")
        return replace(axis, coords=running), None
    order = np.argsort(positions, kind="stable")
    ascending = _spread_repeats(positions[order], axis.name)
    return replace(axis.take(order), coords=ascending), np.argsort(order)


def _without_clock_changes(axis: Axis) -> np.ndarray | None:
    """Return ascending times if they go back only where an hour comes twice, and else None.

    Sorting would shuffle the records of those two hours into each other.
    """
    steps, unit = np.diff(axis.positions), axis.seconds_per_unit()
    if not unit or not (steps < 0).any() or (usual := np.median(steps)) <= 0:
        return None
    hour = 3600 / unit
    steps = np.where((steps < 0) & (np.abs(steps + hour - usual) < usual / 2), usual, steps)
    return np.cumsum(np.r_[axis.positions[0], steps]) if (steps > 0).all() else None


def _beyond_the_globe(axis: Axis) -> bool:
    if axis.role is Role.LATITUDE:
        return bool(np.abs(axis.positions).max() > 90.01)
    east = np.unwrap(axis.positions, period=360.0)
    return axis.role is Role.LONGITUDE and min(np.ptp(east), np.ptp(axis.positions)) > 400


def _spread_repeats(ascending: np.ndarray, name: str) -> np.ndarray:
    """Spread equal coordinates, which float32 makes of close times, over the next step."""
    distinct, first, group, counts = np.unique(
        ascending, return_index=True, return_inverse=True, return_counts=True
    )
    if len(distinct) == len(ascending):
        return ascending
    warn(f"Some coordinates of {name} are repeated. They are taken as successive positions.")
    steps = np.diff(distinct)
    room = np.minimum(np.append(steps, np.inf), np.median(steps)) / counts
    return ascending + (np.arange(len(ascending)) - first[group]) * room[group]


def _sorted_longitudes(axis: Axis) -> tuple[Axis, np.ndarray]:
    """Sort longitudes from -180 if they span the globe, and else from the widest gap."""
    wrapped = axis.positions - 360 * np.floor((axis.positions + 180 + _SAME_DEGREES) / 360)
    order = np.argsort(wrapped, kind="stable")
    is_new = np.diff(wrapped[order], prepend=-np.inf) > _SAME_DEGREES
    slots = (np.cumsum(is_new) - 1)[np.argsort(order)]
    east = wrapped[order][is_new]
    gaps = np.diff(east, prepend=east[-1] - 360)
    start = int(np.argmax(gaps))
    if len(east) >= 3 and gaps[start] < 1.5 * np.median(np.delete(gaps, start)):
        start = 0
    east = np.concatenate([east[start:], east[:start] + 360])
    result = replace(axis, size=len(east), coords=east, labels=None, places=None)
    return result, (slots - start) % len(east)


def _standard_order(axes: Sequence[Axis], kept: list[int]) -> list[int]:
    """Order axes by role, and space axes as z, y, x if the metadata identifies them all."""
    places = {i: _space_place(axes[i]) for i in kept if axes[i].role is Role.SPACE}
    if -1 in places.values():
        places = {}
    return sorted(kept, key=lambda i: (list(Role).index(axes[i].role), places.get(i, 0)))


def _space_place(axis: Axis) -> int:
    vertical = "z" if "positive" in axis.attrs else ""
    words = (axis.attrs.get("axis"), vertical, axis.attrs.get("standard_name"), axis.name)
    return next((_SPACE_ORDER[w] for w in (str(w).lower() for w in words) if w in _SPACE_ORDER), -1)


def _in_place(slots: np.ndarray | None) -> bool:
    return slots is None or np.array_equal(slots, np.arange(len(slots)))


def _gather(array: np.ndarray, slots: np.ndarray, axis: int) -> np.ndarray:
    _, first, counts = np.unique(slots, return_index=True, return_counts=True)
    gathered = array.take(first, axis)
    for slot in np.flatnonzero(counts > 1):
        copies = array.take(np.flatnonzero(slots == slot), axis)
        if array.dtype == bool:
            merged = copies.any(axis)
        else:
            with np.errstate(invalid="ignore"):
                merged = np.nansum(copies, axis, np.float64) / (~np.isnan(copies)).sum(axis)
        np.moveaxis(gathered, axis, 0)[slot] = merged
    return gathered
