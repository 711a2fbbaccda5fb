"""An axis of an array: its role, its coordinates, and what they mean in time or on the globe."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from tecfill.calendars import UNIX_UNITS, Clock, calendar_named, unit_seconds

__all__ = ["UNIX_UNITS", "Axis", "Role", "find_axis", "is_global"]


class Role(StrEnum):
    """The meaning of an axis, which is all that a solver may assume about it.

    The members are listed in the order that axes have in standard orientation.
    """

    TIME = "time"
    DAY = "day"  # days of a series folded as (day, time of day)
    SPACE = "space"
    LATITUDE = "latitude"
    LONGITUDE = "longitude"
    UNORDERED = "unordered"
    CHANNEL = "channel"

    @property
    def is_ordered(self) -> bool:
        """True if neighbouring positions are near each other, unlike stations or colours."""
        return self not in (Role.UNORDERED, Role.CHANNEL)


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of an array, with its role and coordinates.

    `coords` are as the file has them, in `attrs["units"]`. `labels` name the positions in text,
    such as station codes. `guessed` is true if the role was inferred from the array's shape alone.
    `places` holds the latitude and longitude of each station on an unordered axis, as (size, 2), if
    the file has them.
    """

    name: str
    role: Role
    size: int
    coords: np.ndarray | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    labels: tuple[str, ...] | None = None
    guessed: bool = False
    places: np.ndarray | None = None

    def __repr__(self) -> str:
        text = f"{self.name}: {self.size}, {self.role}"
        if self.coords is not None and len(self.coords):
            text += f", {self.coords[0]!s} to {self.coords[-1]!s} {self.units}".rstrip()
        return f"<Axis {text}>"

    @property
    def is_ordered(self) -> bool:
        """True if neighbouring positions are near each other, unlike stations or colours."""
        return self.role.is_ordered

    @property
    def units(self) -> str:
        """The units of the coordinates as the file spells them, or "" if it has none."""
        return str(self.attrs.get("units", ""))

    @property
    def positions(self) -> np.ndarray:
        """The coordinates as float64, or 0, 1, 2... where there are none."""
        if self.coords is None:
            return np.arange(self.size, dtype=np.float64)
        return np.asarray(self.coords, dtype=np.float64)

    @property
    def period(self) -> float | None:
        """360 for longitudes that span the globe, with or without the seam column; else None."""
        if self.role is not Role.LONGITUDE or self.coords is None or self.size < 3:
            return None
        steps = np.abs(np.diff(np.unwrap(self.positions, period=360.0)))
        return 360.0 if 360.0 - steps.sum() < 1.5 * np.median(steps) else None

    def take(self, index: slice | np.ndarray) -> Axis:
        """Return the axis reduced to the positions that `index` selects."""
        kept = np.arange(self.size)[index]
        coords = None if self.coords is None else self.coords[kept]
        labels = None if self.labels is None else tuple(self.labels[i] for i in kept)
        places = None if self.places is None else self.places[kept]
        return replace(self, size=len(kept), coords=coords, labels=labels, places=places)

    @property
    def frame(self) -> str:
        """The coordinate system of a latitude or longitude: geographic, magnetic or local_time."""
        words = f"{self.attrs.get('long_name', '')} {self.attrs.get('standard_name', '')}".lower()
        if self.name.lower() in ("mlat", "mlon") or "magnetic" in words:
            return "magnetic"
        named = "local_time" if self.name.lower() == "local_time" else "geographic"
        return str(self.attrs.get("frame", named))

    @property
    def calendar(self) -> str:
        """The canonical name of a time axis's CF calendar."""
        return calendar_named(self.attrs.get("calendar", "standard"))

    @property
    def clock(self) -> Clock | None:
        """The converter from coordinates to instants, or None if the units name no epoch."""
        return None if self.coords is None else Clock.of(self.units, self.calendar)

    def seconds_per_unit(self) -> float | None:
        """Return the seconds in one unit of a time axis. Months and years have a mean length."""
        return None if self.coords is None else unit_seconds(self.units, self.calendar)

    def unix_seconds(self) -> np.ndarray | None:
        """Return seconds since 1970 UTC, or None if the units or calendar give no real dates."""
        clock = self.clock
        return clock.seconds(self.positions) if clock and clock.timeline == "real" else None

    def hours_of_day(self) -> np.ndarray | None:
        """Return universal time in hours, 0 to 24, in any calendar; None if it is unknown."""
        clock = self.clock
        return None if clock is None else clock.seconds(self.positions) % 86400 / 3600


def find_axis(axes: tuple[Axis, ...], role: Role) -> int | None:
    """Return the index of the first axis with this role, or None."""
    return next((index for index, axis in enumerate(axes) if axis.role is role), None)


def is_global(axes: tuple[Axis, ...]) -> bool:
    """Return whether the grid wraps in longitude and spans 120 degrees of latitude or more."""
    latitude, longitude = find_axis(axes, Role.LATITUDE), find_axis(axes, Role.LONGITUDE)
    if latitude is None or longitude is None or axes[latitude].coords is None:
        return False
    return axes[longitude].period is not None and bool(np.ptp(axes[latitude].positions) >= 120)
