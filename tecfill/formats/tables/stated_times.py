"""What the user says of a table's time, with `--column`, `--date-format` and `--date-order`."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
import pandas as pd

from tecfill.errors import DataError
from tecfill.formats.dates import dates_at
from tecfill.formats.tables.columns import TIME_WORD, may_hold_time, part_named
from tecfill.formats.tables.date_spellings import Speller, unix_seconds
from tecfill.formats.tables.table import distinct


@dataclass(frozen=True)
class StatedTime:
    """The `columns` of each role in `TIME_ROLES` that was stated, and how dates are written.

    A role with no column says that the table has none. `order` is "dmy", "mdy" or "ymd", and
    `format` is for strptime.
    """

    columns: Mapping[str, Sequence[Hashable]] = field(default_factory=dict)
    order: str | None = None
    format: str | None = None

    @property
    def named(self) -> list[Hashable]:
        """All the columns that were named."""
        return [column for columns in self.columns.values() for column in columns]

    @property
    def gives_day_in_parts(self) -> bool:
        """Whether a part of the day was named, so that a column of whole dates does not count."""
        return any(self.columns.get(role) for role in ("year", "month", "day", "doy"))

    def renamed(self, names: Mapping[Hashable, str]) -> dict[Hashable, str]:
        """Give each named column the usual name of its role, and drop its rivals from `names`.

        The time is then found by the same rules as in a table that has those names.
        """
        own = {column: role for role, columns in self.columns.items() for column in columns}
        for column in self.columns.get("time", ()):
            if may_hold_time(names.get(column, "")):  # such as mjd, which tells the unit
                own[column] = names[column]
        if "time" in self.columns:
            return own
        taken = {part_named(role) for role in self.columns}
        return own | {
            column: name
            for column, name in names.items()
            if column not in own and (part_named(name) not in taken or TIME_WORD.search(name))
        }

    def check(self, used: Sequence[Hashable], rows: pd.DataFrame, source: object) -> None:
        """Refuse a statement that the cells do not bear out. The time was read from `used`."""
        unused = [column for column in self.named if column not in used]
        if self.format and not used:
            texts = [column for column in rows if rows[column].dtype.kind not in "biuf"]
            column = [*unused, *texts, *rows][0]
            raise DataError(
                f"{source}: no column has dates like --date-format {self.format!r}; {column} "
                f"starts with {_first_cell(rows[column])!r}. Correct the format, or name the "
                "column with --column time=NAME."
            )
        for role, columns in self.columns.items():
            for column in set(columns) & set(unused):
                remedy = "Check the name, and name the other parts of the time too"
                remedy = "Say how it is written with --date-format" if role == "time" else remedy
                raise DataError(
                    f"{source}: {column}, which starts with {_first_cell(rows[column])!r}, cannot "
                    f"be used as the {role} that --column makes it. {remedy}."
                )


def _first_cell(column: pd.Series) -> str:
    return distinct(column.to_numpy()[:1])[0][0][:40]


@dataclass(frozen=True)
class FormattedDates:
    """Dates in a format of strptime. Each of `pieces` is a column with its part of the format."""

    pieces: Mapping[Hashable, str]

    @classmethod
    def among(cls, columns: Sequence[Hashable], format: str) -> Iterator[FormattedDates]:
        """Yield the places where the format may lie: in one column, or split at its spaces."""
        yield from (cls({column: format}) for column in columns)
        words = format.split()
        for start in range(len(columns) - len(words) + 1) if len(words) > 1 else ():
            yield cls(dict(zip(columns[start:], words, strict=False)))

    @property
    def spellers(self) -> dict[Hashable, Speller]:
        """The function that writes each column for new times."""

        def speller(piece: str) -> Speller:
            return lambda times: list(pd.DatetimeIndex(dates_at(times), tz="UTC").strftime(piece))

        return {column: speller(piece) for column, piece in self.pieces.items()}

    def read(self, rows: Mapping[Hashable, np.ndarray] | pd.DataFrame) -> np.ndarray:
        """Return the Unix seconds of each row, or NaN where it does not fit the format."""
        columns = []
        for column, piece in self.pieces.items():
            texts, index = distinct(np.asarray(rows[column]))
            if re.fullmatch(r"(?:%[YymdjHMS])+", piece):  # spreadsheets drop the first zero
                width = len(datetime(2000, 1, 1).strftime(piece))
                least = 1 if piece.startswith("%H") else width - 1
                texts = [text.zfill(width) if len(text) >= least else "" for text in texts]
            columns.append(np.array(texts, object)[index])
        joined = np.array([" ".join(row) for row in zip(*columns, strict=True)], object)
        format = " ".join(self.pieces.values())
        return unix_seconds(pd.to_datetime(joined, format=format, errors="coerce", utc=True))
