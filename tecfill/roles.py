"""Assign a role to each axis: from `--axes`, else from the file's metadata, else from the shape."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.calendars import names_an_epoch
from tecfill.errors import DataError, UsageError, shape_text

# The attributes by which CF readers recognise geographic coordinates (CF 4.1 and 4.2).
GEOGRAPHIC_ATTRS = {
    Role.LATITUDE: {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
    Role.LONGITUDE: {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
}
_NAMES = {
    Role.TIME: "time times t timestamp timestamps epoch frame frames date datetime time_of_day "
    "tod hour hours ut utc valid_time",
    Role.DAY: "day days",
    Role.LATITUDE: "lat lats latitude latitudes gdlat glat mlat",
    Role.LONGITUDE: "lon lons long longitude longitudes glon gdlon mlon",
    Role.SPACE: "space x y z depth height width altitude alt gdalt level lev slice band bands "
    "wavelength",
    Role.CHANNEL: "channel channels c colour color rgb component",
    Role.UNORDERED: "unordered row rows column columns col pair pairs sensor sensors station "
    "stations site node link user item sample feature member",
}
_ROLE_OF_NAME = {name: role for role, names in _NAMES.items() for name in names.split()}
# Names that give the role of a dimension. A variable with such a name is usually data.
_NAMES_OF_AXES_ONLY = {
    Role.SPACE: "rlat rlon plev pressure isobaricinhpa levels layer xc yc easting northing nx ny "
    "nz ni nj south_north west_east bottom_top grid_latitude grid_longitude air_pressure "
    "projection_x_coordinate projection_y_coordinate model_level_number",
    Role.UNORDERED: "realization ensemble ens number draw quantile nstations station_id sites "
    "location",
}
_ROLE_OF_AXIS = {name: r for r, names in _NAMES_OF_AXES_ONLY.items() for name in names.split()}
_PRESSURE_OR_LENGTH = re.compile(
    r"[hk]?pa|(hecto|kilo)?pascals?|[md]?bars?|(milli|deci)bars?|mb|hpa|atm"
    r"|[kcmun]?m|(kilo|centi|milli|micro|nano)?met(er|re)s?|ft|feet|rad(ians?)?"
)
_UNIQUE_ROLES = (Role.TIME, Role.DAY, Role.LATITUDE, Role.LONGITUDE)


def stated_role(name: str, attrs: Mapping[str, Any]) -> Role | None:
    """Return the role that units, CF attributes or a name state, in any letter case, or None."""
    units = re.sub(r"[\s_]+", " ", str(attrs.get("units", "")).lower()).strip()
    if re.fullmatch(r"deg(ree)?s? ?n(orth)?", units):
        return Role.LATITUDE
    if re.fullmatch(r"deg(ree)?s? ?e(ast)?", units):
        return Role.LONGITUDE
    if attrs.get("frame") == "local_time":
        return Role.LONGITUDE
    if names_an_epoch(str(attrs.get("units", ""))) or str(attrs.get("axis")).upper() == "T":
        return Role.TIME
    for word in (str(attrs.get("standard_name", "")), name):
        if word.strip().lower() in _ROLE_OF_NAME:
            return _ROLE_OF_NAME[word.strip().lower()]
    return Role.SPACE if str(attrs.get("axis")).upper() in ("X", "Y", "Z") else None


def make_axis(
    name: str, size: int, coords: np.ndarray | None = None, attrs: Mapping[str, Any] | None = None
) -> Axis:
    """Build an axis with the role that its metadata states.

    If the metadata states none, the axis is marked as guessed, for `settle_roles` to decide.
    """
    role = _implied_role(name, attrs or {})
    return Axis(name, role or Role.SPACE, size, coords, attrs or {}, guessed=role is None)


def _implied_role(name: str, attrs: Mapping[str, Any]) -> Role | None:
    """Infer the role of a known dimension, by more rules than are safe for any variable.

    Units of pressure make it vertical (CF 4.3). Attributes outrank the name: a `lat` in metres, or
    on a rotated grid, is plain space.
    """
    role = stated_role(name, attrs)
    in_degrees = role in (Role.LATITUDE, Role.LONGITUDE)
    spatial = "positive" in attrs or _PRESSURE_OR_LENGTH.fullmatch(
        str(attrs.get("units", "")).strip().lower()
    )
    if spatial and (role is None or in_degrees):
        return Role.SPACE
    if "compress" in attrs or "cf_role" in attrs:  # CF 8.2 and 9.5: lists of places
        return Role.UNORDERED
    standard = _ROLE_OF_AXIS.get(str(attrs.get("standard_name", "")).strip().lower())
    return standard or role or _ROLE_OF_AXIS.get(name.strip().lower())


def bare_axes(shape: Sequence[int]) -> tuple[Axis, ...]:
    """Build axes named dim_0, dim_1... for an array that has no metadata."""
    return tuple(make_axis(f"dim_{index}", size) for index, size in enumerate(shape))


def settle_roles(
    axes: Sequence[Axis], words: Sequence[str] | None = None, *, time_last: bool = False
) -> tuple[Axis, ...]:
    """Apply the roles given with `--axes`, or else guess those that the file does not state.

    Axes of length 1 are ignored. An axis of length 3 or 4 that follows two others is the channel.
    Unless exactly two axes remain, the first is time (the last with `time_last`, as in MATLAB).
    """
    if words is not None:
        return _named_roles(axes, words)
    settled = list(axes)
    real = [i for i, axis in enumerate(axes) if axis.size > 1]
    for i in reversed(real[2:]):
        if axes[i].guessed and axes[i].size in (3, 4):
            settled[i] = replace(axes[i], role=Role.CHANNEL)
            real.remove(i)
            break
    open_ = [i for i in real if axes[i].guessed]
    roles = [axis.role for axis in axes]
    if Role.TIME not in roles and Role.DAY in roles:  # a lone "day" axis is plain time
        day = roles.index(Role.DAY)
        settled[day] = replace(axes[day], role=Role.TIME)
    elif Role.TIME not in roles and open_ and len(real) != 2:
        time = open_[-1 if time_last else 0]
        settled[time] = replace(axes[time], role=Role.TIME)
    return _without_repeats(settled)


def _without_repeats(axes: list[Axis]) -> tuple[Axis, ...]:
    """If several axes claim one unique role, such as time, leave it to the longest."""
    for role in _UNIQUE_ROLES:
        claims = sorted(
            (i for i, axis in enumerate(axes) if axis.role is role), key=lambda i: -axes[i].size
        )
        for i in claims[1:]:
            axes[i] = replace(axes[i], role=Role.SPACE, guessed=True)
    return tuple(axes)


def _named_roles(axes: Sequence[Axis], words: Sequence[str]) -> tuple[Axis, ...]:
    words = [word.strip().lower() for word in words]
    for word in words:
        if word not in _ROLE_OF_NAME:
            raise UsageError(
                f"--axes has the unknown role {word!r}. Use time, day, lat, lon, x, y, z, "
                "channel or unordered."
            )
    roles = [_ROLE_OF_NAME[word] for word in words]
    for role in _UNIQUE_ROLES:
        if roles.count(role) > 1:
            raise UsageError(f"--axes names {role} twice. Only one axis can have that role.")
    if len(words) != len(axes):
        shape = shape_text(axis.size for axis in axes)
        raise DataError(
            f"--axes names {len(words)} axes, but the array is {shape}. Give one role per axis."
        )
    return tuple(
        replace(
            axis,
            role=role,
            guessed=False,
            name=word if axis.name.startswith("dim_") and words.count(word) == 1 else axis.name,
        )
        for axis, role, word in zip(axes, roles, words, strict=True)
    )
