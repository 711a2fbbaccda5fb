"""The roles of a table's columns, from their usual names or from the user's `--column`.

This module has the one list of names that all table readers use. Names are compared without
their case, punctuation and units.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from tecfill.axis import Role
from tecfill.errors import DataError, UsageError
from tecfill.formats.tables.table import Column, Table
from tecfill.roles import stated_role

TIME_ROLES = ("time", "year", "month", "day", "doy", "hour", "minute", "second")
_POINT_ROLES = ("lat", "lon", "station", "satellite", "elevation")
ROLES = (*TIME_ROLES, *_POINT_ROLES, "error", "azimuth")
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
    "azimuth": "azm azimuth satazi sat_azimuth azimuth_angle azim azi az",
    "slant_tec": "los_tec stec slant_tec tec_slant",
    "shell_height": "pierce_alt pierce_height shell_height ipp_height height_ipp",
    "receiver_lat": "gdlatr receiver_lat rx_lat lat_rx station_lat site_lat lat_sta sta_lat",
    "receiver_lon": "gdlonr receiver_lon rx_lon lon_rx station_lon site_lon lon_sta sta_lon",
}
_PART_NAMES = {
    "year": "year yr yyyy yyy yy jahr",
    "month": "month mon mo mm monat",
    "day": "day dd dy dom tag",
    "day_of_year": "doy dayofyear yday jday julianday yearday ddd",
    "hour": "hour hours hr hh hrs hhmm hrmin hourminute time ut uth utc stunde",
    "minute": "minute min mn mi",
    "second": "second sec ss",
    "second_of_day": "sod secofday secondofday secondsofday",
}
_PART_OF_NAME = {name: part for part, names in _PART_NAMES.items() for name in names.split()}
# The next patterns match plain names. This one is found in any name of a date or a time.
TIME_WORD = re.compile(
    r"(?:^|_)(?:date|time|datetime|timestamp|datum|zeit|fecha|epoch|utc?|unix|yyyymm\w*)s?(?:_|$)"
)
# Whole names under which plain numbers count time.
COUNTED_TIME = re.compile(
    r"(?:time|timestamp|date|date_?time|epoch|year|day|doy|hour|minute|second|week|month|frame|step"
    r"|utc?|m?jd|unix|ut1_unix)s?(?:_(?:s|ms|sec|min|h|hr|d|utc?|unix|seconds|hours|days))?"
    r"|(?:decimal|dec|elapsed|unix|epoch|valid|obs)_?(?:year|date|time|seconds)"
)
_STATION = re.compile(
    r"(?:station|site|stn|location|gauge|gage|well|buoy)s?(?:_?(?:id|code|no|nr|number|name))?"
    r"|\w+_id|(?:sensor|device|logger|meter|plot|node)_?(?:id|code|no|nr|number|name)"
)
_SERIES = re.compile(
    r"id|name|device|logger|meter|plot|node|probe|channel|tag|series|variable|parameter"
    r"|city|country|region|subject|animal|" + _NAMES["station"].replace(" ", "|")
)
_ALWAYS_ANGLES = ("elm", "satele", "sat_elevation", "elevation_angle")
_ERROR_NAMES = "d{} {}_std {}_stddev {}_sigma {}_err {}_error {}_rms {}_observation_error sigma_{}"
_IDENTIFIERS = ("timeseries_id", "trajectory_id")  # values of CF's cf_role
_UNITS_IN_NAME = re.compile(r"\s*[(\[](.*)[)\]]\s*$")


@dataclass(frozen=True)
class PointRoles:
    """The column of each role. A satellite may take two: its system, and its number there."""

    lat: Column
    lon: Column
    station: Column | None
    satellite: tuple[Column, ...]
    elevation: Column | None

    @property
    def columns(self) -> list[Column]:
        """All the columns that have one of these roles."""
        named = (self.lat, self.lon, self.station, *self.satellite, self.elevation)
        return [column for column in named if column]


def plain_name(column: Hashable) -> str:
    """Return a name in lower case, with _ between its words and without units in brackets."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", re.sub(r"[(\[].*", "", str(column)))
    return "_".join(re.findall(r"[^\W_]+", name)).lower()


@lru_cache(maxsize=4096)
def key_of(name: str) -> str:
    """Reduce a name to what is compared: "Lat. IPP (deg)" and "lat_ipp" are both "latipp"."""
    return plain_name(name).replace("_", "") or name


def part_named(name: str) -> str | None:
    """Return the part of a date that a plain name stands for, such as "day_of_year" for doy."""
    return _PART_OF_NAME.get(re.sub(r"_(?:utc?|lst|local)$|_", "", name))


def is_time_name(column: Hashable) -> bool:
    """Whether a column of this name is expected to hold the time, or its year."""
    name = plain_name(column)
    return bool(TIME_WORD.search(name)) or part_named(name) == "year"


def may_hold_time(name: str) -> bool:
    """Whether numbers under this plain name may be a time or a part of one."""
    is_usual = name in ("t", "year_month") or part_named(name)
    return bool(is_usual or TIME_WORD.search(name) or COUNTED_TIME.fullmatch(name))


def is_station_name(column: Hashable) -> bool:
    """Whether a column of this name holds codes, even where they look like numbers."""
    return _STATION.fullmatch(plain_name(column)) is not None


def may_name_series(column: Hashable) -> bool:
    """Whether the name suggests codes of series, if its cells are text or whole numbers."""
    return _SERIES.fullmatch(plain_name(column)) is not None


def split_units(name: str) -> tuple[str, str]:
    """Split a heading such as "rain (mm)" into its name and its units."""
    units = _UNITS_IN_NAME.search(name)
    return (name[: units.start()] or name, units[1]) if units else (name, "")


def parse_choices(assignments: Sequence[str]) -> dict[str, str]:
    """Parse `--column ROLE=NAME`. An empty name says that no column has the role."""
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


def names_of(role: str, choice: str) -> list[str]:
    """List the columns that were chosen for a role. Only the time may have several."""
    return list(filter(None, map(str.strip, choice.split(",") if role == "time" else [choice])))


def choose_column(names: Sequence[Hashable], wanted: str, source: object) -> Hashable:
    """Find a column by its name, also in any case and without its units, or by its place from 1."""
    for spelling in (str, lambda name: str(name).lower(), plain_name):
        found = [name for name in names if spelling(name) == spelling(wanted) != ""]
        if len(found) == 1:
            return found[0]
    if wanted.isdecimal() and 0 < int(wanted) <= len(names):
        return names[int(wanted) - 1]
    listed = ", ".join(map(str, names[:30])) + (", ..." if len(names) > 30 else "")
    raise DataError(f"{source} has no column {wanted!r}. Name one of: {listed}.")


def stated_columns(
    names: Sequence[Hashable], assignments: Sequence[str], source: object
) -> dict[str, list[Hashable]]:
    """Find the columns of each role that `--column` states, and refuse a name that none has."""
    return {
        role: [choose_column(names, name, source) for name in names_of(role, choice)]
        for role, choice in parse_choices(assignments).items()
    }


def check_choices(tables: Sequence[Table], choices: Mapping[str, str]) -> None:
    """Refuse a name that no input has, since a usual name would silently replace it."""
    columns = [column for table in tables for column in table.columns]
    for role, names in choices.items():
        for name in names_of(role, names):
            if not named(columns, name):
                raise DataError(
                    f"--column {role}={name} names no column of the input, which has "
                    f"{listed(columns) or 'no table'}."
                )


def named(columns: Sequence[Column], *names: str) -> Column | None:
    """Find the column with the first of these names that occurs, in any spelling."""
    for name in names:
        found = [c for c in columns if c.name in (name, f"({name})")]
        if found := found or [c for c in columns if key_of(c.name) == key_of(name)]:
            return found[0]
    return None


def usual(columns: Sequence[Column], role: str) -> Column | None:
    """Find the column with a usual name for this role, or with CF attributes that state it."""
    found = named(columns, *_NAMES[role].split())
    if role == "station":
        return next((c for c in columns if c.attrs.get("cf_role") in _IDENTIFIERS), found)
    wanted = {"lat": Role.LATITUDE, "lon": Role.LONGITUDE}.get(role)
    stated = (c for c in columns if wanted and stated_role("", c.attrs) is wanted)
    return found or next(stated, None)


def chosen(columns: Sequence[Column], role: str, choices: Mapping[str, str]) -> Column | None:
    """Find the column that the user chose for a role. A table without it uses the usual names."""
    if choices.get(role) == "":
        return None
    return named(columns, *filter(None, [choices.get(role)])) or usual(columns, role)


def has_places(columns: Sequence[Column], choices: Mapping[str, str]) -> bool:
    """Whether there is a latitude and a longitude, which is what makes a table one of points."""
    return all(chosen(columns, role, choices) for role in ("lat", "lon"))


def find_roles(table: Table, choices: Mapping[str, str]) -> PointRoles:
    """Find the columns of the place, the station, the satellite and the elevation.

    A rain gauge's "elevation" is a height, so that name counts only beside a satellite or TEC.
    """
    columns = table.columns
    for role in ("lat", "lon"):
        if sum(key_of(c.name) == key_of(role) for c in columns) > 1 and role not in choices:
            raise DataError(f"{table.path} has two columns named {role}. Rename one.")
    lat, lon, station, satellite, elevation = (
        chosen(columns, role, choices) for role in _POINT_ROLES
    )
    if lat is None or lon is None:
        raise not_points(table.path)
    if elevation and not (
        satellite
        or "elevation" in choices
        or usual(columns, "tec")
        or named([elevation], *_ALWAYS_ANGLES)
        or str(elevation.attrs.get("units", "")).lower().startswith("deg")
    ):
        elevation = None
    satellites = filter(None, [usual(columns, "system"), satellite] if satellite else [])
    return PointRoles(lat, lon, station, tuple(satellites), elevation)


def find_value(
    table: Table, var: str | None, taken: Sequence[Column], tested: Sequence[Column] = ()
) -> Column:
    """Find the column that `--var` names, or TEC, or the only numbers with no other role.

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
    """Find the column of standard errors. For Madrigal's TEC, that of the slant TEC serves."""
    if choices.get("error") == "":
        return None
    key = key_of(value.name)
    ancillary = str(value.attrs.get("ancillary_variables", "")).split()  # CF 3.4 and appendix C
    names = [choices.get("error", "")] + [
        column.name
        for column in table.columns
        if column.name in ancillary
        and str(column.attrs.get("standard_name")).endswith("standard_error")
    ]
    names += [each.format(key) for each in _ERROR_NAMES.split()]
    names += ["dlos_tec"] if key == "tec" else []
    return named([c for c in table.columns if c.is_numeric], *filter(None, names))


def is_tec(name: str) -> bool:
    """Whether a column of this name holds vertical TEC."""
    return key_of(name) in _NAMES["tec"].split()


def not_points(path: Path) -> DataError:
    """Make the error for a file in which no table with a latitude and a longitude was found."""
    if not path.is_file():
        return DataError(f"{path} cannot be read: it is no file. Check the path.")
    if not path.stat().st_size:
        return DataError(f"{path} is empty: it was truncated to 0 bytes. Fetch or save it again.")
    return DataError(
        f"{path} has no columns that are known as a latitude and a longitude. Name them with "
        "--column lat=NAME --column lon=NAME, and if need be give --header or --names."
    )


def listed(columns: Sequence[Column], most: int = 30) -> str:
    """Join the columns' names for a message."""
    names = [column.name[:40] for column in columns if column.name]
    return ", ".join(names[:most]) + ("..." if len(names) > most else "")
