"""The options that describe an input file. This module loads no numerical library."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tecfill.errors import DataError, shape_text
from tecfill.options import Options, option, words_in


def _marker(value: Any) -> float | str:
    """A number wherever the text is one, NaN included; otherwise a word, such as MM."""
    try:
        return float(value)
    except ValueError:
        return str(value).strip()


def _date_format(value: Any) -> str:
    """Accept the directives of strptime that pandas reads, each of them once."""
    letters = re.findall(r"%(.?)", value.replace("%%", "")) if isinstance(value, str) else []
    if not 0 < len(letters) == len(set(letters) & set("aAbBdfGHIjmMpSuUVwWyYzZ")):
        raise ValueError(value)
    return str(value)


def _assignments(given: Any) -> Any:
    """Spell a dict as the shell's NAME=VALUE, once for each value of a list."""
    if not isinstance(given, Mapping):
        return given
    lists = {key: x if isinstance(x, list | tuple) else [x] for key, x in given.items()}
    return [f"{key}={'' if x is None else x}" for key, each in lists.items() for x in each]


def _frame_size(value: Any) -> tuple[int, int]:
    width, height = map(int, words_in(value.lower() if isinstance(value, str) else value, "x"))
    if not (0 < width < 1e9 and 0 < height < 1e9):
        raise ValueError(value)
    return width, height


def _bytes(value: Any) -> int:
    """G and GB are 10^9 bytes, and GiB is 2^30."""
    if isinstance(value, int):
        return value
    pattern = r"(\d{1,40}\.?\d*|\.\d+) ?(?:([kmgt])(i?))?b?"
    match = re.fullmatch(pattern, str(value).strip().lower())
    if match is None or float(match[1]) == 0:
        raise ValueError(value)
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    return max(round(float(match[1]) * (1024 if match[3] else 1000) ** power), 1)


@dataclass(frozen=True)
class ReadOptions(Options):
    """What the user said about a file.

    `missing_values` are compared with the values as stored, before any unpacking. Words among
    them, such as "MM", move to `missing_words`, and those for one column, such as "WVHT=99", to
    `column_markers`. `max_decompressed` limits the bytes that a .gz, .Z or zip member may expand
    to. With `classes`, a picture with a palette gives class numbers in place of colours.
    """

    var: str | None = option(
        None,
        "The variable, dataset or column, where the file has several. Repeat it to fill several, "
        "each helping the others.",
        metavar="NAME",
    )
    axes: tuple[str, ...] | None = option(
        None,
        "The role of each axis: time, day, lat, lon, x, y, z, channel or unordered.",
        metavar="ROLE,...",
        parse=words_in,
    )
    missing_values: tuple[float, ...] = option(
        (),
        "One more number that marks a gap, or a word in a table. COLUMN=V holds for that column "
        "alone.",
        flag="--missing-value",
        metavar="[COLUMN=]V",
        parse=_marker,
        expects="a number or a word",
        repeated=True,
    )
    size: tuple[int, int] | None = option(
        None,
        "The frame size of raw YUV.",
        metavar="WxH",
        parse=_frame_size,
        expects="a width and height such as 176x144",
    )
    pix_fmt: str = option(
        "yuv420p", "The pixel format of raw YUV, as ffmpeg names it.", metavar="NAME"
    )
    decimal: str | None = option(
        None, "The decimal mark of a text file that could have either.", choices=(".", ",")
    )
    max_bytes: int | None = option(
        None,
        "The memory to stay within, such as 4G. By default what the machine, the cgroup and "
        "ulimit allow.",
        flag="--max-memory",
        metavar="SIZE",
        parse=_bytes,
        expects="a size such as 800M or 4G",
        saved=False,
    )
    max_decompressed: int = 4 * 2**30
    missing_words: tuple[str, ...] = ()
    date_order: str | None = option(
        None,
        "Text: the order of day, month and year, where the dates leave it open.",
        choices=("dmy", "mdy", "ymd"),
    )
    classes: bool = False
    column_markers: tuple[tuple[str, float | str], ...] = ()
    header: int | None = option(
        None, "Tables: the line, from 1, that has the names. 0 says that none has.", minimum=0
    )
    names: tuple[str, ...] | None = option(
        None,
        "Tables: the names of the columns. End with ... to name only the first ones.",
        metavar="NAME,...",
        parse=words_in,
    )
    columns: tuple[str, ...] = option(
        (),
        "Tables: the column of the time, year, month, day, doy, hour, minute, second, lat, lon, "
        "station, satellite, elevation, azimuth or error. ROLE= says that there is none.",
        flag="--column",
        metavar="ROLE=NAME",
        repeated=True,
    )
    date_format: str | None = option(
        None,
        "Tables: how the dates are written, as for strptime.",
        metavar="FORMAT",
        parse=_date_format,
        expects="a format such as '%d.%m.%y %H:%M'",
    )
    sheet: str | None = option(None, "The sheet of a workbook.", metavar="NAME")

    def __post_init__(self) -> None:
        for name in ("missing_values", "columns"):
            object.__setattr__(self, name, _assignments(getattr(self, name)))
        super().__post_init__()
        markers = (*self.missing_words, *self.missing_values)
        words = [each.rpartition("=") for each in markers if isinstance(each, str)]
        own = [(column.strip(), _marker(value)) for column, _, value in words if column]
        for name, found in (
            ("missing_values", [each for each in markers if not isinstance(each, str)]),
            ("missing_words", ["".join(word) for word in words if not word[0]]),
            ("column_markers", [*self.column_markers, *own]),
        ):
            object.__setattr__(self, name, tuple(found))

    @property
    def table_markers(self) -> list[str]:
        """The markers that only a table can have, as they are typed: words, and COLUMN=V."""
        return [*self.missing_words, *(f"{name}={value}" for name, value in self.column_markers)]

    def as_settings(self) -> dict[str, Any]:
        """Return the entries of a parameter file. Markers are text there, since one may be NaN."""
        markers = [*map(str, self.missing_values), *self.table_markers]
        return super().as_settings() | {"missing_values": markers}

    def for_another_file(self, var: str | None) -> ReadOptions:
        """Drop what describes the input alone, and says nothing of a mask's file."""
        return self.for_arrays().for_places(var)

    def for_arrays(self) -> ReadOptions:
        """Drop what describes a table's header and columns."""
        return replace(self, header=None, names=None, columns=(), date_format=None, sheet=None)

    def for_places(self, var: str | None = None) -> ReadOptions:
        """Drop the variable, its axes and its markers, for a table of which no value is read."""
        markers: dict[str, Any] = {"missing_values": (), "missing_words": (), "column_markers": ()}
        return replace(self, var=var, axes=None, classes=False, **markers)

    def check_size(self, path: Path, shape: Sequence[int], bytes_per_cell: int) -> None:
        """Refuse, from the header alone, an array that would not fit in memory."""
        needed = math.prod(shape) * bytes_per_cell
        if self.max_bytes is not None and needed > self.max_bytes:
            raise DataError(
                f"{path}: reading {shape_text(shape)} cells takes {needed / 1e6:,.0f} "
                f"MB, over the limit of {self.max_bytes / 1e6:,.0f} MB. Raise --max-memory, or "
                "cut the file into smaller ones."
            )
