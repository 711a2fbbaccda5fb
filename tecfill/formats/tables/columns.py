"""Which column of a table is the latitude, the station or the value: by its name, or as told."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tecfill.axis import Role
from tecfill.errors import DataError, UsageError
from tecfill.formats.tables.table import Column, Table
from tecfill.roles import stated_role

ROLES = ("time", "lat", "lon", "station", "satellite", "elevation", "error")
# In order of preference: the pierce point comes before a plain "lat", which may be the receiver's.
_NAMES = {
    "lat": "gdlat lat_ipp ipp_lat ipplat latipp lat_pp pierce_lat lat latitude glat lats lat_deg",
    "lon": "glon gdlon lon_ipp ipp_lon ipplon lonipp lon_pp pierce_lon lon longitude long lng lons "
    "lon_deg",
    "station": "gps_site station station_id station_name stationid station_code site site_id "
    "site_name sta stn receiver rx buoy buoy_id gauge gauge_id platform platform_id "
    "platform_code sensor sensor_id wmo wmo_id",
    "satellite": "sat_id satellite sat prn sv svid",
    "elevation": "elm satele sat_elevation elevation_angle elevation elev ele el",
    "system": "gnss_type constellation",
    "tec": "tec vtec",
}
_ALWAYS_ANGLES = ("elm", "satele", "sat_elevation", "elevation_angle")
_ERROR_NAMES = "d{} {}_std {}_stddev {}_sigma {}_err {}_error {}_rms {}_observation_error sigma_{}"
_IDENTIFIERS = ("timeseries_id", "trajectory_id")  # values of CF's cf_role
_UNITS_IN_NAME = re.compile(r"\s*[(\[](.*)[)\]]\s*$")


@dataclass(frozen=True)
class Meanings:
    """The column of each role. A satellite may take two: its system, and its number there."""

    lat: Column
    lon: Column
    station: Column | None
    satellite: tuple[Column, ...]
    elevation: Column | None

    @property
    def columns(self) -> list[Column]:
        """All that have a role."""
        named = (self.lat, self.lon, self.station, *self.satellite, self.elevation)
        return [column for column in named if column]


def key_of(name: str) -> str:
    """A column's name without its case, spaces and units: "Lat (deg)" is "lat"."""
    return re.sub(r"[\s.-]+", "_", _UNITS_IN_NAME.sub("", name).strip().lower())


def split_units(name: str) -> tuple[str, str]:
    """A heading such as "rain (mm)" as its name and its units."""
    units = _UNITS_IN_NAME.search(name)
    return (name[: units.start()] or name, units[1]) if units else (name, "")


def parse_choices(assignments: Sequence[str]) -> dict[str, str]:
    """The roles and names of `--column ROLE=NAME`. An empty name says that no column has it."""
    choices = {}
    for assignment in assignments:
        role, sign, name = assignment.partition("=")
        role = {"latitude": "lat", "longitude": "lon"}.get(key_of(role), key_of(role))
        if not sign or role not in ROLES:
            raise UsageError(
                f"--column got {assignment!r}. Write it as ROLE=NAME, where ROLE is one of "
                f"{', '.join(ROLES)}."
            )
        if role in choices:
            raise UsageError(f"--column names the {role} twice. Keep one.")
        choices[role] = name.strip()
    return choices


def check_choices(tables: Sequence[Table], choices: Mapping[str, str]) -> None:
    """Refuse a name that no input has, which would otherwise yield to a usual name unseen."""
    columns = [column for table in tables for column in table.columns]
    for role, names in choices.items():
        for name in names.split(",") if role == "time" else [names]:
            if name and not named(columns, name):
                raise DataError(
                    f"--column {role}={name} names no column of the input, which has "
                    f"{listed(columns) or 'no table'}."
                )


def named(columns: Sequence[Column], *names: str) -> Column | None:
    """The column of the first of these names that there is, in any spelling."""
    for name in names:
        found = [c for c in columns if c.name == name] or [
            c for c in columns if key_of(c.name) == key_of(name)
        ]
        if found:
            return found[0]
    return None


def usual(columns: Sequence[Column], role: str) -> Column | None:
    """The column with a usual name for this role, or else with CF attributes that state it."""
    found = named(columns, *_NAMES[role].split())
    if role == "station":
        return next((c for c in columns if c.attrs.get("cf_role") in _IDENTIFIERS), found)
    wanted = {"lat": Role.LATITUDE, "lon": Role.LONGITUDE}.get(role)
    stated = (c for c in columns if wanted and stated_role("", c.attrs) is wanted)
    return found or next(stated, None)


def chosen(columns: Sequence[Column], role: str, choices: Mapping[str, str]) -> Column | None:
    """The user's choice where the table has it. Other inputs may go by the usual names."""
    if choices.get(role) == "":
        return None
    return named(columns, *filter(None, [choices.get(role)])) or usual(columns, role)


def has_places(columns: Sequence[Column], choices: Mapping[str, str]) -> bool:
    """Whether there is a latitude and a longitude, which is what makes a table one of points."""
    return all(chosen(columns, role, choices) for role in ("lat", "lon"))


def find_meanings(table: Table, choices: Mapping[str, str]) -> Meanings:
    """A rain gauge's "elevation" is a height, so it counts only beside a satellite or TEC."""
    columns = table.columns
    for role in ("lat", "lon"):
        if sum(key_of(c.name) == key_of(role) for c in columns) > 1 and role not in choices:
            raise DataError(f"{table.path} has two columns named {role}. Rename one.")
    lat, lon, station, satellite, elevation = (
        chosen(columns, role, choices) for role in ROLES[1:6]
    )
    if lat is None or lon is None:
        raise no_places(table.path, columns)
    if elevation and not (
        satellite
        or "elevation" in choices
        or usual(columns, "tec")
        or key_of(elevation.name) in _ALWAYS_ANGLES
        or str(elevation.attrs.get("units", "")).lower().startswith("deg")
    ):
        elevation = None
    satellites = filter(None, [usual(columns, "system"), satellite] if satellite else [])
    return Meanings(lat, lon, station, tuple(satellites), elevation)


def find_value(
    table: Table, var: str | None, taken: Sequence[Column], tested: Sequence[Column] = ()
) -> Column:
    """The column that `--var` names, or TEC, or the only numbers that have no other role.

    A column that `--where` has `tested` is a quality code, unless there is no other.
    """
    tec = usual(table.columns, "tec")
    numbers = [c for c in table.columns if c.is_numeric and c.name and c not in taken]
    errors = [find_error(table, column, {}) for column in numbers]
    numbers = [c for c in numbers if c not in errors and "flag_meanings" not in c.attrs]
    numbers = [c for c in numbers if c not in tested] or numbers
    if var is None:
        found = tec or (numbers[0] if len(numbers) == 1 else None)
    else:
        found = named(table.columns, var, var.rpartition("/")[2])
        found = found or (tec if is_tec(var) else None)
    if found is None:
        problem = f"has no column {var!r}" if var else f"has {len(numbers)} columns of values"
        raise DataError(
            f"{table.path} {problem}. Choose one with --var: {listed(numbers or table.columns)}."
        )
    return found


def find_error(table: Table, value: Column, choices: Mapping[str, str]) -> Column | None:
    """The stated standard error. Madrigal gives only that of the slant TEC, which is in step."""
    if choices.get("error") == "":
        return None
    key = key_of(value.name)
    names = [choices.get("error", ""), *(each.format(key) for each in _ERROR_NAMES.split())]
    names += ["dlos_tec"] if key == "tec" else []
    return named([c for c in table.columns if c.is_numeric], *filter(None, names))


def is_tec(name: str) -> bool:
    """Whether a column of this name holds vertical TEC."""
    return key_of(name) in _NAMES["tec"].split()


def no_places(path: Path, columns: Sequence[Column]) -> DataError:
    """The error for a table in which no latitude and longitude were found."""
    return DataError(
        f"{path} has no columns that are known as a latitude and a longitude; it has "
        f"{listed(columns) or 'no header'}. Name them with --column lat=NAME --column lon=NAME."
    )


def listed(columns: Sequence[Column], most: int = 30) -> str:
    """Names for a message."""
    names = [column.name[:40] for column in columns if column.name]
    return ", ".join(names[:most]) + ("..." if len(names) > most else "")


def plain_name(column: Hashable) -> str:
    """A column's name in lower case with _ between its words, less any units in brackets."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", re.sub(r"[(\[].*", "", str(column)))
    return "_".join(re.findall(r"[^\W_]+", name)).lower()
