"""Match the cells of two fields, however each was stored, or report how their grids differ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.calendars import month_count, names_an_epoch
from tecfill.errors import DataError, shape_text
from tecfill.field import Layout
from tecfill.formats.raster.placement import in_frame_of, place_difference

_TOLERANCE = 0.02  # as a fraction of a step, for coordinates stored in float32
_PLACE_DECIMALS = 3  # stations match to this many decimals of a degree, about 100 m


@dataclass(frozen=True, eq=False)
class Alignment:
    """A reordering that puts an array on a reference grid.

    For each axis of the reference, `order` gives the matching axis and `positions` the indices to
    take along it.
    """

    order: tuple[int, ...]
    positions: tuple[np.ndarray, ...]
    shape: tuple[int, ...]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Reorder values to the reference grid, without copying if nothing moves."""
        spare = [i for i in range(values.ndim) if i not in self.order]
        values = values.transpose(*self.order, *spare)
        for axis, positions in enumerate(self.positions):
            if not np.array_equal(positions, np.arange(values.shape[axis])):
                values = values.take(positions, axis)
        return values.reshape(self.shape)


def name_of(layout: Layout, otherwise: str) -> str:
    """Return the path of a field's file for use in a message, or `otherwise` if it has none."""
    return otherwise if layout.origin is None else str(layout.origin.path)


def align(layout: Layout, reference: Layout, names: tuple[str, str]) -> Alignment:
    """Find the reordering from `layout` to `reference`, or refuse if their cells differ.

    Axes without coordinates are matched in stored order. `names` identify the two in the error.
    """
    if how := place_difference(layout, reference):
        raise _mismatch(names, how)
    layout = in_frame_of(layout, reference)
    pairs = pair_axes(layout, reference)
    if pairs is None:
        shapes = f"{shape_text(layout.shape)} and {shape_text(reference.shape)}"
        raise _mismatch(names, f"their shapes are {shapes}")
    positions = []
    for own, wanted in pairs:
        found = _same_positions(layout.axes[own], reference.axes[wanted])
        if found is None:
            first, second = extent(layout.axes[own]), extent(reference.axes[wanted])
            raise _mismatch(names, f"one has {first}, and the other {second}")
        positions.append(found)
    return Alignment(tuple(own for own, _ in pairs), tuple(positions), reference.shape)


def pair_axes(layout: Layout, reference: Layout) -> list[tuple[int, int]] | None:
    """Pair the axes of two layouts: by name, else by stated role, else in stored order.

    The pairs are in the reference's order; None means that the numbers of axes differ. Guessed
    roles are used only if the sizes rule out the stored order, as from MATLAB to a video. An axis
    of length 1 needs no match, unless both layouts state its role, as for the time of one frame.
    """
    shared = _stated_roles(layout) & _stated_roles(reference)
    shared &= {Role.TIME, Role.LATITUDE, Role.LONGITUDE}
    own, wanted = (
        [i for i, axis in enumerate(each.axes) if axis.size > 1 or axis.role in shared]
        for each in (layout, reference)
    )
    if len(own) != len(wanted):
        return None
    keys = [_stated_name, _stated_role]
    if [layout.shape[i] for i in own] != [reference.shape[i] for i in wanted]:
        keys.append(_any_role)
    for key in keys:
        own_keys = [key(layout.axes[i]) for i in own]
        wanted_keys = [key(reference.axes[i]) for i in wanted]
        if "" not in own_keys and sorted(own_keys) == sorted(wanted_keys):
            by_key = zip(
                sorted(own, key=lambda i: key(layout.axes[i])),
                sorted(wanted, key=lambda i: key(reference.axes[i])),
                strict=True,
            )
            return sorted(by_key, key=lambda pair: pair[1])
    return list(zip(own, wanted, strict=True))


def _stated_name(axis: Axis) -> str:
    return "" if axis.name.startswith("dim_") else axis.name.lower()


def _stated_role(axis: Axis) -> str:
    return "" if axis.guessed else axis.role


def _any_role(axis: Axis) -> str:
    return axis.role


def _stated_roles(layout: Layout) -> set[Role]:
    return {axis.role for axis in layout.axes if not axis.guessed}


def nearest(
    have: np.ndarray, want: np.ndarray, period: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For each value of `want`, return the index of the nearest in `have`, and the distance."""
    index = np.arange(len(have))
    if period is not None:
        have, want = have % period, want % period
        have, index = np.concatenate([have - period, have, have + period]), np.tile(index, 3)
    order = np.argsort(have, kind="stable")
    have, index = have[order], index[order]
    right = np.minimum(np.searchsorted(have, want), len(have) - 1)
    left = np.maximum(right - 1, 0)
    best = np.where(np.abs(have[left] - want) <= np.abs(have[right] - want), left, right)
    return index[best], np.abs(have[best] - want)


def typical_step(positions: np.ndarray) -> float:
    """Return the median spacing, or 0 for a single position."""
    steps = np.diff(np.unique(positions))
    return float(np.median(steps)) if steps.size else 0.0


def _same_positions(own: Axis, wanted: Axis) -> np.ndarray | None:
    """Return the index in `own` of each position of `wanted`, or None if their sets differ."""
    as_stored = np.arange(own.size) if own.size == wanted.size else None
    if own.labels is not None and wanted.labels is not None and own.labels != wanted.labels:
        if sorted(own.labels) != sorted(wanted.labels) or len(set(own.labels)) < own.size:
            return None
        where = {label: i for i, label in enumerate(own.labels)}
        return np.array([where[label] for label in wanted.labels])
    if own.places is not None and wanted.places is not None and None in (own.labels, wanted.labels):
        return _same_stations(own.places, wanted.places)
    if own.coords is None or wanted.coords is None:
        return as_stored
    if own.frame != wanted.frame:
        return None
    have, want = own.positions, wanted.positions
    least = 1e-6 * float(np.abs(want).max())
    if (clock := own.clock) and (other := wanted.clock):
        if clock.timeline != other.timeline:  # across calendars, compare the dates as text
            return as_stored if clock.dates(have) == other.dates(want) else None
        have, want, least = clock.seconds(have), other.seconds(want), 1.0
    elif (months := month_count(own.units)) and (others := month_count(wanted.units)):
        have, want = have * months[0] + months[1], want * others[0] + others[1]
    elif names_an_epoch(own.units) and names_an_epoch(wanted.units) and own.units != wanted.units:
        return None
    tolerance = _TOLERANCE * typical_step(want) or least
    if as_stored is not None and np.allclose(have, want, rtol=0, atol=tolerance, equal_nan=True):
        return as_stored
    period = 360.0 if wanted.role is Role.LONGITUDE else None
    found, apart = nearest(have, want, period)
    farthest = np.max([apart.max(), nearest(want, have, period)[1].max()])
    return found if farthest <= tolerance else None


def _same_stations(own: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """Match two lists of stations by latitude and longitude, or return None."""
    if own.shape != wanted.shape:
        return None
    keys = [np.round(places % 360, _PLACE_DECIMALS) for places in (own, wanted)]
    orders = [np.lexsort(key.T) for key in keys]
    for found in (np.arange(len(own)), orders[0][np.argsort(orders[1])]):
        if np.allclose(keys[0][found], keys[1], rtol=0, atol=2 * 10.0**-_PLACE_DECIMALS):
            return found
    return None


def extent(axis: Axis) -> str:
    """Describe an axis for a message, by its size and its two ends."""
    notes = [note for note in (axis.frame, axis.calendar) if note not in ("geographic", "standard")]
    text = " ".join([f"{axis.size} of {axis.name}", *(f"({note})" for note in notes)])
    if axis.places is not None and axis.labels is None:
        return f"{text} from {axis.places[0].tolist()} to {axis.places[-1].tolist()}"
    if axis.labels is not None:
        return f"{text} from {axis.labels[0]!r} to {axis.labels[-1]!r}"
    if (seconds := axis.unix_seconds()) is not None and np.isfinite(seconds).all():
        first, last = np.rint(seconds[[0, -1]]).astype("datetime64[s]")
        return f"{text} from {first} to {last}"
    if axis.coords is not None:
        return f"{text} from {axis.coords[0]:.10g} to {axis.coords[-1]:.10g} {axis.units}".strip()
    return text


def _mismatch(names: tuple[str, str], how: str) -> DataError:
    return DataError(
        f"The grids of {names[0]} and {names[1]} do not match: {how}. Give files with the same "
        "grid and times; nothing is interpolated."
    )
