"""How the rows of a table lie in an array: along time, and in a long table also by station.

This works on any DataFrame, so that a file and a frame in a notebook are understood alike.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from tecfill.axis import Axis, Role
from tecfill.errors import warn
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables.columns import (
    TIME_ROLES,
    is_station_name,
    may_name_series,
    plain_name,
    stated_columns,
    usual,
)
from tecfill.formats.tables.row_order import in_order
from tecfill.formats.tables.stated_times import StatedTime
from tecfill.formats.tables.table import Column, as_text, finite_numbers
from tecfill.formats.tables.times import Times, find_times
from tecfill.roles import make_axis, stated_role

_QUALITY = re.compile(r"(?:^|_)(?:qc|fqc|qa|qn|qual|quality|flag|flags)(?:_\d+)?$|^(?:qc|flag)_")
_DEGREES = {Role.LATITUDE: 90.0, Role.LONGITUDE: 360.0}
# A clock that is put back repeats an hour. Where more rows than this share repeat a time, the
# table has several series.
_STRAY_REPEATS = 0.1


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The axes of a table's array, and the `index` of each row on them.

    `axes` are (rows,), or (time, station) for a long table. `variables` are the columns that hold
    data; the others give times, places, labels or quality codes, as `roles` says of each.
    """

    axes: tuple[Axis, ...]
    index: tuple[np.ndarray, ...]
    variables: tuple[Hashable, ...]
    times: Times | None = None
    roles: Mapping[Hashable, str] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of one variable."""
        return tuple(axis.size for axis in self.axes)

    @property
    def series(self) -> np.ndarray:
        """The number of each row's station, which is 0 throughout in a wide table."""
        return self.index[1] if len(self.index) > 1 else np.zeros_like(self.index[0])

    def spread(self, columns: np.ndarray) -> np.ndarray:
        """Lay out (rows, columns) as (*shape, columns), with NaN where there is no row."""
        values = np.full((*self.shape, columns.shape[1]), np.nan, columns.dtype)
        values[self.index] = columns
        return values


def arrange(
    frame: pd.DataFrame,
    labels: Sequence[Hashable],
    source: object = "",
    options: ReadOptions | None = None,
) -> Arrangement:
    """Find the time, the stations and their places. `labels` are the columns that cannot be data.

    Rows keep their order unless the table is long. Messages start with `source`. What `options`
    state of the columns replaces any guess.
    """
    options = options or ReadOptions()
    stated = stated_columns(list(frame), options.columns, source)
    timing = {role: columns for role, columns in stated.items() if role in TIME_ROLES}
    aside = [c for role, columns in stated.items() if role not in timing for c in columns]
    told = StatedTime(timing, options.date_order, options.date_format)
    times = find_times(frame.drop(columns=aside), source, told)
    others = [column for column in frame if times is None or column not in times.columns]
    places = _place_columns(frame, others, labels, stated)
    keys = [*stated.get("station", ()), *stated.get("satellite", ())] if times else []
    if times is not None and "station" not in stated:
        keys = list(dict.fromkeys([*_series_keys(frame, times, others, labels, places), *keys]))
    aside = [column for column in aside if column not in places]
    if not keys and frame[places].isna().any(axis=None):  # a track, whose gaps are to be filled
        places = []
    if times is not None and not times.dated and _repeats(frame, times, keys) > _STRAY_REPEATS:
        if told.named or times.columns[0] == frame.columns[0]:  # hours without their day, say
            warn(f"{source}: {times.columns[0]} repeats, so its rows count as evenly spaced times.")
            times, keys = replace(times, values=np.arange(len(frame), dtype=np.float64)), []
        else:
            times, keys, others = None, [], list(frame)
    if times is not None and times.dated:
        series = _series_of(frame, keys) if keys else np.zeros(len(frame), int)
        times = replace(times, values=in_order(times.values, series, source))
    kept = {*labels, *keys, *places, *aside}
    numeric = [column for column in others if column not in kept]
    axes: tuple[Axis, ...]
    index: tuple[np.ndarray, ...]
    if keys:
        assert times is not None
        axes, index = _long_axes(frame, times, keys, places)
        about = {column for column in numeric if _is_fixed(frame[column], index[1])}
    else:
        axes, index = (_row_axis(frame, times, labels, places),), (np.arange(len(frame)),)
        about = set()
    quality = {column for column in numeric if _describes_another(frame, column)}
    about |= quality
    variables = [column for column in numeric if column not in about] or numeric
    roles: dict[Hashable, str] = dict.fromkeys(frame, "text")
    for role, columns in (
        *(("fixed", about), ("quality", quality), ("station", keys), ("place", places)),
        *(("time", times.columns if times else ()), *stated.items(), ("data", variables)),
    ):
        roles |= dict.fromkeys(columns, role)
    return Arrangement(axes, index, tuple(variables), times, roles)


def labelled_axis(name: str, labels: Sequence[str]) -> Axis:
    """Make an axis from labels. Numbers become coordinates if its name implies an order."""
    axis = replace(make_axis(name, len(labels)), labels=tuple(labels))
    numbers = finite_numbers(pd.Series(labels, dtype=str))
    if numbers is None:
        return replace(axis, role=Role.UNORDERED) if axis.guessed else axis
    return axis if axis.guessed or axis.role is Role.UNORDERED else replace(axis, coords=numbers)


def _place_columns(
    frame: pd.DataFrame,
    columns: Sequence[Hashable],
    labels: Sequence[Hashable],
    stated: Mapping[str, Sequence[Hashable]],
) -> list[Hashable]:
    """Find the latitude and the longitude, unless they are the table's only data."""
    found: dict[Role, Hashable] = {}
    likely = [column for column in columns if re.search("(?i)lat|lon|lng", str(column))]
    by_name = {Column(str(column), True): column for column in likely}
    for role, key in ((Role.LATITUDE, "lat"), (Role.LONGITUDE, "lon")):
        if key in stated:
            found |= dict(zip([role], stated[key], strict=False))
            continue
        best = usual(list(by_name), key)
        for column in [*([by_name[best]] if best else []), *likely]:
            words = plain_name(column).split("_")  # such as station_lat
            is_named = len(words) <= 2 and any(stated_role(word, {}) is role for word in words)
            if role not in found and (is_named or (best and column == by_name[best])):
                numbers = finite_numbers(frame[column].dropna())
                if numbers is not None and numbers.size and abs(numbers).max() <= _DEGREES[role]:
                    found[role] = column
    places = [found[role] for role in _DEGREES if role in found]
    has_data = any(column not in (*places, *labels) for column in columns)
    return places if len(set(places)) == 2 and has_data else []


def _repeats(frame: pd.DataFrame, times: Times, keys: Sequence[Hashable]) -> float:
    """Compute the share of rows that repeat the time and the keys of an earlier row."""
    return float(frame[list(keys)].assign(**{" time": times.values}).duplicated().mean())


def _series_keys(
    frame: pd.DataFrame,
    times: Times,
    columns: Sequence[Hashable],
    labels: Sequence[Hashable],
    places: Sequence[Hashable],
) -> list[Hashable]:
    """Find the columns that tell the series of a long table apart. A wide table has none.

    A column named like a station counts even where stations never share a time. Others are added
    while times repeat: text first, then the place, then numbers such as a depth.
    """
    rows = len(frame)
    named = [c for c in columns if is_station_name(c)]
    named += [c for c in columns if _names_series(frame, c, columns, labels)]
    named = [c for c in named if 1 < frame[c].nunique() <= rows / 2]
    keys, repeats = named[:1], _repeats(frame, times, named[:1])
    if repeats <= _STRAY_REPEATS and keys:
        return keys
    most_at_once = pd.Series(times.values).value_counts().iloc[0]
    groups = [[column] for column in (*named[1:], *labels) if column in columns]
    groups += [list(places)] if places else []
    numbered = [c for c in columns if c not in labels and frame[c].notna().all()]
    if not times.dated:  # beside an hour, a number is as likely to be the day
        numbered = [c for c in numbered if stated_role(str(c), {}) in (Role.SPACE, Role.UNORDERED)]
    if sum(column not in labels for column in columns) > 1:
        groups += [[c] for c in sorted(numbered, key=lambda column: frame[column].nunique())]
    for group in groups if repeats > 0 else ():
        distinct = len(frame[group].drop_duplicates())
        is_station = group == list(places) or is_station_name(group[0])
        # A key has about as many values as there are rows at one time. Remarks and data have more.
        if group[0] in keys or not (distinct <= 2 * most_at_once or is_station):
            continue
        fewer = _repeats(frame, times, [*keys, *group])
        if fewer < repeats and (repeats > _STRAY_REPEATS or is_station):
            keys, repeats = [*keys, *group], fewer
    return keys if repeats <= _STRAY_REPEATS or named else []


def _names_series(
    frame: pd.DataFrame, column: Hashable, columns: Sequence[Hashable], labels: Sequence[Hashable]
) -> bool:
    if not may_name_series(column):
        return False
    if column in labels:
        return True
    has_other_data = sum(other not in labels for other in columns) > 1
    return has_other_data and bool((frame[column] % 1 == 0).all())


def _series_of(frame: pd.DataFrame, keys: Sequence[Hashable]) -> np.ndarray:
    return frame.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()


def _long_axes(
    frame: pd.DataFrame, times: Times, keys: Sequence[Hashable], places: Sequence[Hashable]
) -> tuple[tuple[Axis, Axis], tuple[np.ndarray, np.ndarray]]:
    """Make ascending times, and stations in their first order. A repeated time is a new step."""
    series = _series_of(frame, keys)
    rows = pd.DataFrame({"time": times.values, "series": series})
    rows["turn"] = rows.groupby(["time", "series"]).cumcount()
    steps = rows.groupby(["time", "turn"]).ngroup().to_numpy()
    time = times.axis(times.values[np.unique(steps, return_index=True)[1]])
    firsts = frame.iloc[np.unique(series, return_index=True)[1]]
    name = str(keys[0]) if len(keys) == 1 and re.fullmatch(r"\w+", str(keys[0])) else "station"
    stations = labelled_axis(name, _joined(firsts, keys))
    if stations.coords is None or stations.role is Role.TIME:
        stations = replace(stations, role=Role.UNORDERED, coords=None, guessed=False)
    located = _places(frame[list(places)].groupby(series).first(), places)
    return (time, replace(stations, places=located)), (steps, series)


def _row_axis(
    frame: pd.DataFrame, times: Times | None, labels: Sequence[Hashable], places: Sequence[Hashable]
) -> Axis:
    if times is not None:
        spelled = [column for column in times.columns[:1] if column in labels]
        is_whole = spelled and len(times.columns) == 1
        return times.axis(times.values, _joined(frame, spelled) if is_whole else None)
    first = str(frame.columns[0])
    name = first if frame.columns[0] in labels and not first.startswith("(") else "dim_0"
    if places:
        names = _joined(frame, [column for column in labels if column not in places] or places)
        stations = Axis("station", Role.UNORDERED, len(frame), labels=tuple(names))
        return replace(stations, places=_places(frame, places))
    return labelled_axis(name, _joined(frame, labels)) if labels else make_axis(name, len(frame))


def _joined(frame: pd.DataFrame, columns: Sequence[Hashable]) -> list[str]:
    cells = (as_text(frame[column]) for column in columns)
    return [" ".join(row) for row in zip(*cells, strict=True)]


def _places(frame: pd.DataFrame, columns: Sequence[Hashable]) -> np.ndarray | None:
    found = [numbers for c in columns if (numbers := finite_numbers(frame[c])) is not None]
    if 0 < len(columns) != len(found):
        warn("A station has no latitude or longitude, so the places of the others are not used.")
    return np.column_stack(found) if len(found) == 2 else None


def _is_fixed(column: pd.Series, series: np.ndarray) -> bool:
    """Whether the column describes the station, as its height does."""
    return bool(column.notna().all() and (column.groupby(series).nunique() == 1).all())


def _describes_another(frame: pd.DataFrame, column: Hashable) -> bool:
    """Whether a column holds quality codes, or the flags and errors of an earlier fill."""
    name = str(column)
    stem = re.sub(r"_(?:std|q0\.\d+)$", "", name)
    is_deviation = stem != name and f"{stem}_flag" in frame
    return is_deviation or _QUALITY.search(plain_name(name)) is not None


def positions_of(axis: Axis) -> np.ndarray:
    """Return a table's times as its spellers take them: Unix seconds, or its own numbers."""
    seconds = axis.unix_seconds()
    return axis.positions if seconds is None else seconds


def steps_on(read: Axis, now: Axis) -> np.ndarray:
    """Find each position of the axis `read` on the axis `now`, or -1. Repeats match in order."""
    if np.array_equal(read.positions, now.positions):
        return np.arange(now.size)

    def with_turns(values: np.ndarray) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([values, pd.Series(values).groupby(values).cumcount()])

    return with_turns(now.positions).get_indexer(with_turns(read.positions))


def absent_rows(
    time: Axis, steps: np.ndarray, series: np.ndarray, every_station: bool
) -> np.ndarray:
    """List the (step, series) of each row to insert, given those of the rows that exist.

    Rows are absent at times that no station has, or with `every_station` wherever one has none.
    """
    present = np.zeros((time.size, series.max() + 1), bool)
    present[steps, series if every_station else slice(None)] = True
    # The second of a repeated hour is no reason for a row at the other stations.
    present[pd.Index(time.positions).duplicated()] = True
    return np.argwhere(~present)


def merged_order(
    steps: np.ndarray, series: np.ndarray, absent: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Order old and new rows. Old rows keep their order, and a new one follows its predecessor.

    That is the previous time among all rows if the table is sorted by time, else in its own series.
    """
    changes = np.sign(np.diff(times[steps]))
    sign = -1 if changes.sum() < 0 else 1
    by_time = bool((sign * changes >= 0).all())
    rows = pd.DataFrame(
        {
            "time": sign * times[np.r_[steps, absent[:, 0]]],
            "series": np.r_[series, absent[:, 1]],
            "place": np.r_[np.arange(len(steps)), np.full(len(absent), np.nan)],
        }
    ).sort_values(["time", "series"], kind="stable")
    group = rows.place.groupby(np.zeros(len(rows)) if by_time else rows.series)
    rows["place"] = rows.place.fillna(group.ffill() + 0.25).fillna(group.bfill() - 0.25)
    return rows.sort_values("place", kind="stable").index.to_numpy()
