"""Parse IONEX as it is published, which is not always as it is specified."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tecfill.errors import DataError
from tecfill.formats import text
from tecfill.formats.plain_arrays import truncated
from tecfill.formats.source import ReadOptions
from tecfill.formats.tec.shell import Shell

GAP = 9999
WIDTH = 5
ASSUMED_HEIGHT = "The input stated no height, so the usual one is assumed."  # a comment of ours
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)")
_ROW_LABEL = "LAT/LON1/LON2/DLON/H"
_LABELS = re.compile(
    r"(?:START|END) OF (?:TEC|RMS|HEIGHT) MAP|EPOCH OF CURRENT MAP|END OF (?:HEADER|FILE)|EXPONENT"
    rf"|{_ROW_LABEL}|(?:LAT|LON|HGT)1 ?/ ?...2 ?/ ?D...|# OF MAPS IN FILE|MAP DIMENSION"
    r"|IONEX VERSION / TYPE|(?:START|END) OF AUX DATA|COMMENT|DESCRIPTION"
)
_LETTER = re.compile(r"[A-Za-z]")


class _Line(NamedTuple):
    """A line of the file. `content` is the text before the label, or a whole line of values."""

    line: int
    label: str
    content: str


@dataclass(frozen=True, eq=False)
class IonexFile:
    """The contents of an IONEX file, with maps in TECU as (time, latitude, longitude).

    `exponent` is the smallest that occurs. `heights` are the height maps, in kilometres, as stored.
    """

    header: tuple[str, ...]
    times: np.ndarray
    latitudes: np.ndarray
    longitudes: np.ndarray
    tec: np.ndarray
    rms: np.ndarray | None
    heights: np.ndarray | None
    exponent: int


def parse(path: Path, options: ReadOptions) -> IonexFile:
    """Parse a whole file. A line that cannot be understood raises an error with its number."""
    lines = text.read_text(path, options, bytes_per_letter=6).replace("\xa0", " ").split("\n")
    return _Parser(path, lines, options).content()


def stated_shell(header: Sequence[str]) -> Shell:
    """Read the height, the cut-off and the mapping function. IONEX writes 0 for an unknown one."""
    fields = {line[60:].strip().upper()[:4]: line[:8].strip().upper() for line in header}
    height, cutoff = (_NUMBER.fullmatch(fields.get(label, "")) for label in ("HGT1", "ELEV"))
    stated = Shell(
        float(height[0]) if height and ASSUMED_HEIGHT not in "".join(header) else None,
        (float(cutoff[0]) if cutoff else 0) or None,
        None if fields.get("MAPP") == "NONE" else fields.get("MAPP"),
    )
    return Shell.of(stated.attrs)


def _records(lines: list[str]) -> Iterator[_Line]:
    """Split each line into content and label.

    A label is also accepted at the end of a line, since editors shift it out of column 61.
    """
    for number, line in enumerate(lines, 1):
        line = line.rstrip().expandtabs()
        if not _LETTER.search(line):
            if line:
                yield _Line(number, "", line)
            continue
        upper = line.upper()
        label = _LABELS.match(upper, 60) or next(
            (found for found in _LABELS.finditer(upper) if found.end() == len(upper)), None
        )
        if label is None:
            yield _Line(number, "?", line)
        else:
            yield _Line(number, re.sub(" ?/ ?", "/", label[0]), line[: label.start()])


class _Parser:
    """A single pass over an IONEX file: the header on construction, the maps in `content`."""

    def __init__(self, path: Path, lines: list[str], options: ReadOptions) -> None:
        self._path, self._records = path, _records(lines)
        self._header = self._read_header()
        first, last = (self._header[key].line for key in ("IONEX VERSION/TYPE", "END OF HEADER"))
        self._header_lines = tuple(line for line in lines[first - 1 : last] if line.strip())
        self._latitudes = self._ticks("LAT1/LAT2/DLAT", 90)
        self._longitudes = self._ticks("LON1/LON2/DLON", 720)
        self._count = round(self._numbers(self._stated("# OF MAPS IN FILE"), 1)[0])
        self._shape = (len(self._latitudes), len(self._longitudes))
        options.check_size(path, (self._count, *self._shape), 16)
        if self._shape[0] * self._shape[1] > 80 * len(lines):
            raise truncated(self._path, f"it is too short for one map of {self._shape} values")
        self._exponents = [-1]
        if "EXPONENT" in self._header:
            self._exponents = [self._exponent(self._header["EXPONENT"])]
        dimension = self._header.get("MAP DIMENSION")
        if dimension and self._numbers(dimension, 1) != [2]:
            raise self._error(dimension, "tecfill reads maps of one height; extract one first")

    def content(self) -> IonexFile:
        maps: dict[str, dict[float, np.ndarray]] = {"TEC": {}, "RMS": {}, "HEIGHT": {}}
        closed = False
        for record in self._records:
            if record.label.startswith("START OF") and record.label.endswith("MAP"):
                kind = record.label.split()[2]
                time, values = self._read_map(kind)
                if time in maps[kind]:
                    raise self._error(record, "this map has the epoch of an earlier one")
                maps[kind][time] = values
            elif record.label == "EXPONENT":
                self._exponents.append(self._exponent(record))
            elif record.label == "IONEX VERSION/TYPE":
                raise self._error(record, "a second file starts here; give the two separately")
            elif not closed and record.label in ("", "?", _ROW_LABEL):
                raise self._error(record, "this is outside any map; the file may be truncated")
            closed = closed or record.label == "END OF FILE"
        tec, rms, heights = maps.values()
        if len(tec) < max(self._count, 1) or (0 < len(rms) < len(tec) and not closed):
            raise truncated(
                self._path,
                f"it has {len(tec)} TEC and {len(rms)} RMS maps, and its header says {self._count}",
            )
        times, absent = sorted(tec), np.full(self._shape, np.nan, np.float32)
        return IonexFile(
            self._header_lines,
            np.array(times),
            self._latitudes,
            self._longitudes,
            np.stack([tec[time] for time in times]),
            np.stack([rms.get(time, absent) for time in times]) if rms else None,
            np.stack([heights.get(time, absent) for time in times]) if heights else None,
            min(self._exponents),
        )

    def _read_header(self) -> dict[str, _Line]:
        header: dict[str, _Line] = {}
        for record in self._records:
            header.setdefault(record.label, record)
            if record.label == "END OF HEADER" and "IONEX VERSION/TYPE" in header:
                return header
        if "IONEX VERSION/TYPE" in header:
            raise truncated(self._path, "it ends inside its header")
        raise DataError(
            f"{self._path} is not IONEX: it has no line 'IONEX VERSION / TYPE'. Fetch it again if "
            "it is truncated or an error page."
        )

    def _stated(self, label: str) -> _Line:
        if label not in self._header:
            raise DataError(f"{self._path}: the header has no line {label!r}. Fetch it again.")
        return self._header[label]

    def _ticks(self, label: str, limit: float) -> np.ndarray:
        record = self._stated(label)
        first, last, step = self._numbers(record, 3)
        count = (last - first) / step if abs(step) >= 0.001 else -float(first != last)
        if max(abs(first), abs(last)) > limit or count < 0 or abs(count - round(count)) > 0.01:
            raise self._error(record, "these steps do not lead from the first value to the last")
        return np.round(first + step * np.arange(round(count) + 1), 6) + 0.0

    def _exponent(self, record: _Line) -> int:
        (exponent,) = self._numbers(record, 1)
        if abs(exponent) > 20 or exponent % 1:
            raise self._error(record, "this is no usable exponent")
        return int(exponent)

    def _read_map(self, kind: str) -> tuple[float, np.ndarray]:
        """Read one map and its time. An EXPONENT applies to all that follows, until the next."""
        time, rows = None, list[tuple[_Line, int, list[str]]]()
        for record in self._records:
            if record.label == "" and rows:
                rows[-1][2].append(record.content)
            elif record.label == _ROW_LABEL:
                rows.append((record, self._exponents[-1], []))
            elif record.label == "EPOCH OF CURRENT MAP" and time is None:
                time = self._epoch(record)
            elif record.label == "EXPONENT":
                self._exponents.append(self._exponent(record))
            elif record.label == f"END OF {kind} MAP" and time is not None:
                return time, self._assemble(rows, record)
            elif record.label != "COMMENT":
                raise self._error(record, f"this does not belong in a {kind} map, or is truncated")
        raise truncated(self._path, f"it ends inside a {kind} map")

    def _assemble(self, rows: list[tuple[_Line, int, list[str]]], end: _Line) -> np.ndarray:
        values = np.full(self._shape, np.nan, np.float32)
        absent = set(range(len(values)))
        for record, exponent, lines in rows:
            latitude, first, last = self._numbers(record, 5)[:3]
            row = self._place(record, self._latitudes, latitude)
            start, stop = (self._place(record, self._longitudes, edge) for edge in (first, last))
            stored = self._integers(record, lines, abs(stop - start) + 1)
            scaled = stored * 10.0**exponent if exponent > 0 else stored / 10.0**-exponent
            columns = np.arange(len(stored)) * (1 if stop >= start else -1) + start
            values[row, columns] = np.where(stored == GAP, np.nan, scaled)
            absent.discard(row)
        if absent:
            latitude = self._latitudes[min(absent)]
            raise self._error(end, f"this map has no row for latitude {latitude:g}")
        return values

    def _place(self, record: _Line, ticks: np.ndarray, value: float) -> int:
        index = round((value - ticks[0]) / (ticks[1] - ticks[0])) if len(ticks) > 1 else 0
        if not (0 <= index < len(ticks) and abs(ticks[index] - value) < 0.051):
            raise self._error(record, f"{value:g} is not on the grid of the header")
        return index

    def _integers(self, record: _Line, lines: list[str], count: int) -> np.ndarray:
        """Parse a row by fixed columns, since values can touch, or by spaces if it was edited."""
        joined = "".join(lines)
        words = " ".join(lines).split()
        try:
            if len(joined) == WIDTH * count and len(words) != count:
                words = [joined[start : start + WIDTH] for start in range(0, len(joined), WIDTH)]
            if len(words) == count and "_" not in joined and max(map(len, words)) <= WIDTH + 2:
                return np.array(words, np.float64)
        except ValueError:
            pass
        raise self._error(record, f"the lines below are not {count} numbers, or are truncated")

    def _epoch(self, record: _Line) -> float:
        """Parse an epoch as Unix seconds. Hour 24 and second 60 occur, and are accepted."""
        year, month, day, hour, minute, second = self._numbers(record, 6)
        try:
            midnight = datetime(int(year), int(month), int(day), tzinfo=UTC).timestamp()
        except (ValueError, OverflowError):
            midnight = None
        if midnight is None or not (0 <= hour <= 24 and 0 <= minute <= 60 and 0 <= second <= 61):
            raise self._error(record, "this is not a date")
        return midnight + hour * 3600 + minute * 60 + second

    def _numbers(self, record: _Line, count: int) -> list[float]:
        words = _NUMBER.findall(record.content.replace(",", "."))
        if len(words) != count:  # fields of six columns can touch, as in "100.0100.00"
            fields = [record.content[start : start + 6] for start in range(2, 2 + 6 * count, 6)]
            words = [field.strip() for field in fields if _NUMBER.fullmatch(field.strip())]
        if len(words) != count or max(map(len, words)) > 20:
            raise self._error(record, f"{record.label} needs {count} numbers")
        return [float(word) for word in words]

    def _error(self, record: _Line, problem: str) -> DataError:
        return DataError(
            f"{self._path}, line {record.line} ({record.content.strip()[:60]!r}): {problem}. "
            "Correct the file or fetch it again."
        )
