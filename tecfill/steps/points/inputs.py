"""The inputs of a run on points: opened, surveyed in one pass, and then streamed as needed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tecfill import formats
from tecfill.engine.problem import Progress, no_progress
from tecfill.errors import DataError, warn
from tecfill.formats.dates import date_of
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables.columns import check_choices, named, not_points, parse_choices
from tecfill.formats.tables.opening import open_tables
from tecfill.formats.tables.points import Measurements, Names, Rows, from_grid, usable
from tecfill.formats.tec.shell import Shell
from tecfill.formats.units import same_units
from tecfill.steps.io.conditions import Condition
from tecfill.steps.points.lines_of_sight import read_points, shell_of
from tecfill.steps.points.request import Gridding

# Rows that are kept in memory to learn offsets and noise from: 25 for each of Madrigal's 6,000
# receivers, and about ten seconds of kriging.
SAMPLE_ROWS = 150_000
_MOST_DISTINCT_TIMES = 40_000  # a century of days; more than that are no frames
_FAULTS = {
    "impossible_place": "an impossible place",
    "impossible_time": "an impossible time",
    "impossible_elevation": "an elevation beyond 90 degrees",
}


@dataclass
class Extent:
    """The least and greatest time, latitude and longitude, the last from -180 and from 0.

    `times` are all that occur, or None if they are many.
    """

    low: np.ndarray = field(default_factory=lambda: np.full(4, np.inf))
    high: np.ndarray = field(default_factory=lambda: np.full(4, -np.inf))
    times: np.ndarray | None = field(default_factory=lambda: np.zeros(0))
    rows: int = 0

    def add(self, rows: Rows) -> None:
        """Widen it to hold these rows."""
        east = rows.lon - 360 * np.floor(rows.lon / 360)
        columns = (rows.time, rows.lat, east - 360 * (east >= 180), east)
        self.low = np.minimum(self.low, [column.min() for column in columns])
        self.high = np.maximum(self.high, [column.max() for column in columns])
        self.rows += len(rows)
        if self.times is not None:
            times = np.union1d(self.times, rows.time)
            self.times = times if len(times) <= _MOST_DISTINCT_TIMES else None

    @property
    def longitudes(self) -> tuple[float, float]:
        """West and east, the narrower way round. East is beyond 180 if they lie across it."""
        way = 2 + int(self.high[3] - self.low[3] < self.high[2] - self.low[2] - 1e-6)
        return float(self.low[way]), float(self.high[way])


@dataclass
class Instrument:
    """Inputs that share one offset and one noise: a file, or files that continue each other."""

    parts: list[Measurements]
    stations: Names = field(default_factory=Names)
    satellites: Names = field(default_factory=Names)

    @property
    def label(self) -> str:
        """Its first file, for messages."""
        return str(self.parts[0].path)


@dataclass(frozen=True, eq=False)
class Survey:
    """What one pass found. `samples` has random rows of each instrument, or all if they are few.

    `shell` says how TEC was made vertical. Rows that were slant also have `details` for the report,
    and the `level_errors` that all of them share: without and with that of the shell's height.
    """

    instruments: Sequence[Instrument]
    samples: Sequence[Rows]
    extent: Extent
    counts: Counter[str]
    keeps: Callable[[Rows, Counter[str]], Rows]
    shell: Shell = field(default_factory=Shell)
    details: Mapping[str, Any] = field(default_factory=dict)
    level_errors: tuple[float, float] = (0.0, 0.0)

    @property
    def first(self) -> Measurements:
        """The input that gives the result its name, its units and its zero."""
        return self.instruments[0].parts[0]

    @property
    def is_in_memory(self) -> bool:
        """Whether the samples are all that there is."""
        return sum(map(len, self.samples)) == self.extent.rows

    def blocks(self, progress: Progress = no_progress) -> Iterator[tuple[int, Rows]]:
        """Every usable row, with the number of its instrument."""
        if self.is_in_memory:
            yield from enumerate(self.samples)
            return
        done = 0
        for number, instrument in enumerate(self.instruments):
            for part in instrument.parts:
                for block in part.read(instrument.stations, instrument.satellites):
                    rows = self.keeps(block, Counter())
                    done += len(rows)
                    progress("binning", done, self.extent.rows)
                    yield number, rows

    def describe(self) -> dict[str, Any]:
        """For the report."""
        reasons = ("no_value", *_FAULTS, "below_min_elevation", "outside_region", "unknown_bias")
        return {
            "rows": self.extent.rows + self.counts.total(),
            "used": self.extent.rows,
            "left_out": {reason: self.counts[reason] for reason in reasons},
            "columns": [
                {"path": str(part.path), **part.roles}
                for instrument in self.instruments
                for part in instrument.parts
            ],
            **self.details,
        }


def open_measurements(
    specs: Sequence[Path], options: ReadOptions, gridding: Gridding, where: Sequence[str] = ()
) -> list[Measurements]:
    """Each FILE[:VAR] as tables of points, or else as a grid whose observed cells are points.

    `where` are conditions on columns of the tables. A row that fails one has no value.
    """
    tests = [(each.variable, each.passes) for each in map(Condition.parse, where)]
    choices = parse_choices(options.columns)
    parts = [formats.split_spec(str(spec)) for spec in specs]
    files = [(path, replace(options, var=var or options.var)) for path, var in parts]
    tables = [open_tables(path, own, choices) for path, own in files]
    check_choices([table for each in tables for table in each], choices)
    for name, _ in tests:
        if not any(named(table.columns, name) for each in tables for table in each):
            raise DataError(f"--where names {name}, which is no column of the points. Check it.")
    found: list[Measurements] = []
    for (path, own), each in zip(files, tables, strict=True):
        if not each and path.is_file() and path.suffix.lower() in (".csv", ".tsv", ".dat"):
            raise not_points(path)
        found += [read_points(table, own, choices, tests, gridding.slant) for table in each]
        if gridding.slant and not each:
            raise not_points(path)
        found += [] if each else [from_grid(path, formats.open_sources([path], own)[0])]
    _check_alike(found)
    return found


def _check_alike(found: Sequence[Measurements]) -> None:
    first = found[0]
    for other in found[1:]:
        if other.dated != first.dated:
            dated, undated = (first, other) if first.dated else (other, first)
            raise DataError(
                f"{dated.path} has times and {undated.path} has none, so they cannot share a grid. "
                "Name the column with --column time=NAME."
            )
        units = [str(each.attrs.get("units", "")) for each in (first, other)]
        if all(units) and not same_units(*units):
            raise DataError(
                f"{first.path} is in {first.attrs['units']} and {other.path} in "
                f"{other.attrs['units']}. Convert one, or choose other columns as FILE:VAR."
            )


def survey(
    inputs: Sequence[Measurements], gridding: Gridding, seed: int, progress: Progress = no_progress
) -> Survey:
    """Read everything once, in bounded memory, and warn of the rows that cannot be used."""
    if gridding.min_elevation and not any("elevation" in part.roles for part in inputs):
        raise DataError(
            f"{inputs[0].path} has no elevation of the line of sight, which --min-elevation "
            "needs. Name its column with --column elevation=NAME."
        )

    def keeps(rows: Rows, counts: Counter[str]) -> Rows:
        return _within_limits(usable(rows, counts), gridding, counts)

    rng = np.random.default_rng(seed)
    whole, counts, lowest = Extent(), Counter[str](), np.inf
    found: list[tuple[Instrument, _Reservoir, list[tuple[float, float]]]] = []
    for number, part in enumerate(inputs):
        progress("reading", number, len(inputs))
        alone, reservoir, own = Instrument([part]), _Reservoir(), Counter[str]()
        first, last = np.inf, -np.inf
        for block in part.read(alone.stations, alone.satellites):
            if len(rows := keeps(block, own)):
                whole.add(rows)
                lowest = np.fmin.reduce(rows.elevation, initial=lowest)
                reservoir.add(rows, rng.random(len(rows)))
                first, last = min(first, rows.time.min()), max(last, rows.time.max())
        counts.update(own)
        _warn_of_faults(part.path, own, reservoir.seen)
        if not reservoir.seen:
            if len(inputs) > 1:
                warn(f"{part.path} has no usable row, and is left out.")
            continue
        earlier = (each for each in found if _continues(part, (first, last), each[0], each[2]))
        if (same := next(earlier, None)) is None:
            found.append((alone, reservoir, [(first, last)]))
        else:
            _merge(alone, reservoir, *same[:2])
            same[2].append((first, last))
    if not found:
        reasons = ", ".join(f"{n:,} {key.replace('_', ' ')}" for key, n in counts.items() if n)
        raise DataError(
            f"{inputs[0].path} has no usable row ({reasons or 'it has none at all'}), so no cell "
            "is observed. Check --var, --column, --region and --min-elevation."
        )
    samples = [reservoir.sample()[0] for _, reservoir, _ in found]
    _warn_of_stray_times(samples, whole)
    shell = shell_of(inputs, gridding, lowest)
    return Survey([each for each, _, _ in found], samples, whole, counts, keeps, shell)


def _within_limits(rows: Rows, gridding: Gridding, counts: Counter[str]) -> Rows:
    tests = {}
    if gridding.min_elevation is not None:
        tests["below_min_elevation"] = rows.elevation < gridding.min_elevation
    if gridding.region:
        south, north, west, east = gridding.region
        beside = (rows.lon - west) % 360 > ((east - west) % 360 or 360)
        tests["outside_region"] = (rows.lat < south) | (rows.lat > north) | beside
    kept = np.ones(len(rows), bool)
    for reason, failed in tests.items():
        counts[reason] += int(np.count_nonzero(kept & failed))
        kept &= ~failed
    return rows.take(kept)


class _Reservoir:
    """A uniform sample of a stream: the rows with the smallest random keys, in their own order."""

    def __init__(self) -> None:
        self.seen, self._limit = 0, 1.0
        self._rows: list[Rows] = []
        self._keys: list[np.ndarray] = []

    def add(self, rows: Rows, keys: np.ndarray) -> None:
        self.seen += len(rows)
        self._rows.append(rows.take(keys < self._limit))
        self._keys.append(keys[keys < self._limit])
        if sum(map(len, self._keys)) > 2 * SAMPLE_ROWS:
            self.sample()

    def sample(self) -> tuple[Rows, np.ndarray]:
        rows, keys = Rows.joined(self._rows), np.concatenate(self._keys)
        if len(keys) > SAMPLE_ROWS:
            self._limit = float(np.partition(keys, SAMPLE_ROWS)[SAMPLE_ROWS])
        self._rows, self._keys = [rows.take(keys < self._limit)], [keys[keys < self._limit]]
        return self._rows[0], self._keys[0]


def _continues(
    part: Measurements,
    span: tuple[float, float],
    instrument: Instrument,
    spans: Sequence[tuple[float, float]],
) -> bool:
    """Files with the same columns are one instrument if they name their stations or take turns.

    An offset between files that share no time could not be told from a change in the field.
    """
    first = instrument.parts[0]
    if (first.name, first.roles) != (part.name, part.roles):
        return False
    apart = all(span[0] >= end or span[1] <= start for start, end in spans)
    return "station" in part.roles or first.path == part.path or (part.dated and apart)


def _merge(new: Instrument, sampled: _Reservoir, into: Instrument, kept: _Reservoir) -> None:
    rows, keys = sampled.sample()
    codes = {}
    for role, own, shared in (
        ("station", new.stations, into.stations.numbers),
        ("satellite", new.satellites, into.satellites.numbers),
    ):
        numbers = [shared.setdefault(name, len(shared)) for name in own.numbers]
        codes[role] = np.array([*numbers, -1], np.int32)[getattr(rows, role)]
    into.parts += new.parts
    kept.add(replace(rows, **codes), keys)


def _warn_of_faults(path: Path, counts: Counter[str], used: int) -> None:
    if faults := [f"{counts[key]:,} with {text}" for key, text in _FAULTS.items() if counts[key]]:
        warn(f"{path}: of {used + counts.total():,} rows, {' and '.join(faults)} are left out.")


def _warn_of_stray_times(samples: Sequence[Rows], extent: Extent) -> None:
    """A clock that was not set gives a date that is possible, and stretches the grid by years."""
    low, high = np.quantile(np.concatenate([rows.time for rows in samples]), [0.01, 0.99])
    if extent.high[0] - extent.low[0] > 20 * (high - low) > 0:
        first, last, start, end = (
            f"{date_of(time):%Y-%m-%d %H:%M}" for time in (extent.low[0], extent.high[0], low, high)
        )
        warn(
            f"98% of the rows lie from {start} to {end}, but a few stretch the grid from {first} "
            f"to {last}. Remove those if their times are wrong."
        )
