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
    """What an axis means, which is all that a solver may assume about it.

    The order here is the order of axes in standard orientation.
    """

    TIME = "time"
    DAY = "day"  # the slow axis of a folded record, whose time axis is then the time of day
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
    """One axis. `coords` are as the file has them, in `attrs["units"]`; `labels` are text ticks.

    `guessed` is set where the role comes from the array's shape alone. `places` is the latitude
    and longitude of each station on an unordered axis, as (size, 2), where the file has them.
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
        """The units of the coordinates as the file spells them, or nothing."""
        return str(self.attrs.get("units", ""))

    @property
    def positions(self) -> np.ndarray:
        """The coordinates as float64, or 0, 1, 2... where there are none."""
        if self.coords is None:
            return np.arange(self.size, dtype=np.float64)
        return np.asarray(self.coords, dtype=np.float64)

    @property
    def period(self) -> float | None:
        """360 for longitudes that go all the way round, with or without the seam column."""
        if self.role is not Role.LONGITUDE or self.coords is None or self.size < 3:
            return None
        steps = np.abs(np.diff(np.unwrap(self.positions, period=360.0)))
        return 360.0 if 360.0 - steps.sum() < 1.5 * np.median(steps) else None

    def take(self, index: slice | np.ndarray) -> Axis:
        """The axis at the positions that `index` selects."""
        kept = np.arange(self.size)[index]
        coords = None if self.coords is None else self.coords[kept]
        labels = None if self.labels is None else tuple(self.labels[i] for i in kept)
        places = None if self.places is None else self.places[kept]
        return replace(self, size=len(kept), coords=coords, labels=labels, places=places)

    @property
    def frame(self) -> str:
        """What a latitude or longitude is measured in: "geographic", "magnetic" or "local_time"."""
        words = f"{self.attrs.get('long_name', '')} {self.attrs.get('standard_name', '')}".lower()
        if self.name.lower() in ("mlat", "mlon") or "magnetic" in words:
            return "magnetic"
        named = "local_time" if self.name.lower() == "local_time" else "geographic"
        return str(self.attrs.get("frame", named))

    @property
    def calendar(self) -> str:
        """The CF calendar of a time axis, in its one spelling."""
        return calendar_named(self.attrs.get("calendar", "standard"))

    @property
    def clock(self) -> Clock | None:
        """What turns the coordinates into instants, where the units name an epoch."""
        return None if self.coords is None else Clock.of(self.units, self.calendar)

    def seconds_per_unit(self) -> float | None:
        """The length of one unit of a time axis; a mean length for months and years."""
        return None if self.coords is None else unit_seconds(self.units, self.calendar)

    def unix_seconds(self) -> np.ndarray | None:
        """Seconds since 1970 UTC, or None where the units or the calendar give no real dates."""
        clock = self.clock
        return clock.seconds(self.positions) if clock and clock.timeline == "real" else None

    def hours_of_day(self) -> np.ndarray | None:
        """Universal time in hours, 0 to 24, in any calendar; None where it is unknown."""
        clock = self.clock
        return None if clock is None else clock.seconds(self.positions) % 86400 / 3600


def find_axis(axes: tuple[Axis, ...], role: Role) -> int | None:
    """The position of the first axis with this role."""
    return next((index for index, axis in enumerate(axes) if axis.role is role), None)


def is_global(axes: tuple[Axis, ...]) -> bool:
    """Whether the grid wraps in longitude and spans at least 120 degrees of latitude."""
    latitude, longitude = find_axis(axes, Role.LATITUDE), find_axis(axes, Role.LONGITUDE)
    if latitude is None or longitude is None or axes[latitude].coords is None:
        return False
    return axes[longitude].period is not None and bool(np.ptp(axes[latitude].positions) >= 120)
