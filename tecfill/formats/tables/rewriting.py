"""Write a table back as it was read, with only its filled cells changed.

Lines are edited and not made anew, which is what keeps the title, comments, quotes, padding and
the spelling of every number and date.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tecfill.field import Layout
from tecfill.formats import text
from tecfill.formats.product import Piece, Product
from tecfill.formats.tables import cells
from tecfill.formats.tables.arrangement import absent_rows, merged_order, positions_of, steps_on
from tecfill.formats.tables.records import RecordTable, open_table
from tecfill.formats.tables.rows import Row, states_delimiter
from tecfill.formats.tables.sheet import Sheet

_FLAG_COLUMNS = ("flag", "std")


@dataclass(frozen=True, eq=False)
class _InputRows:
    """One input's table for each product, and each row's step in the products, or -1."""

    tables: Sequence[RecordTable]
    steps: np.ndarray

    @property
    def series(self) -> np.ndarray:
        """The number of each row's station."""
        return self.tables[0].arrangement.series


def is_rewritable(layouts: Sequence[Layout]) -> bool:
    """Whether the layouts come from one table, and differ from it at most in their times."""
    for layout in layouts:
        details = layout.origin.details if layout.origin else {}
        read = details.get("axes", ())
        if "table" not in details or len(read) != len(layout.axes):
            return False
        if [axis.size for axis in read[1:]] != list(layout.shape[1:]):
            return False
        has_times = details["table"].arrangement.times and layout.axes[0].coords is not None
        if not has_times and (read[0].size != layout.shape[0] or "parts" in details):
            return False
    return len({layout.origin.path for layout in layouts if layout.origin}) == 1


def rewrite(path: Path, products: Sequence[Product]) -> None:
    """Write the filled table. Rows of joined inputs follow each other under the first heading."""
    layouts, pieces = [p.layout for p in products], [p.whole() for p in products]
    parts = _parts(layouts)
    sheet = parts[0].tables[0].sheet
    editor = _Editor(path, parts[0].tables, pieces, products[0].flag_columns)
    rows = [
        edited
        for part in parts
        for edited in editor.filled_rows(part, as_read=part is parts[0] and len(parts) == 1)
    ]
    steps = np.concatenate([part.steps[part.steps >= 0] for part in parts])
    series = np.concatenate([part.series[part.steps >= 0] for part in parts])
    absent = absent_rows(layouts[0].axes[0], steps, series, layouts[0].detail("step") is not None)
    if absent.size and parts[0].tables[0].arrangement.times:
        times = positions_of(layouts[0].axes[0])
        rows += editor.new_rows(parts[0], absent, times[absent[:, 0]])
        rows = [rows[index] for index in merged_order(steps, series, absent, times)]
    after = sheet.lines[sheet.body[-1].last :] if len(parts) == 1 else []
    content = "".join([*editor.heading(), *rows, *map(editor.aside, after)])
    ends_bare = not sheet.lines[-1].endswith("\n") and len(parts) == 1
    text.write_text(path, content.removesuffix("\n") if ends_bare else content, sheet.style)


def _parts(layouts: Sequence[Layout]) -> list[_InputRows]:
    origins = [layout.origin for layout in layouts if layout.origin]
    tables: list[RecordTable] = [origin.details["table"] for origin in origins]
    moved = steps_on(origins[0].details["axes"][0], layouts[0].axes[0])
    if "parts" not in origins[0].details:
        return [_InputRows(tables, moved[tables[0].arrangement.index[0]])]
    parts = []
    for part in origins[0].details["parts"]:
        own = tables
        if part.path != origins[0].path:
            own = [open_table(part.path, table.options) for table in tables]
        steps = np.full(own[0].arrangement.shape[0], -1)
        steps[part.frames] = moved[part.places]
        parts.append(_InputRows(own, steps[own[0].arrangement.index[0]]))
    return parts


class _Editor:
    """A writer of the output's lines, in the delimiter that its extension allows."""

    def __init__(
        self, path: Path, tables: Sequence[RecordTable], pieces: Sequence[Piece], with_flags: bool
    ) -> None:
        self.sheet = sheet = tables[0].sheet
        self.delimiter = cells.delimiter_for(path, sheet.delimiter)
        self.decimal = "." if self.delimiter == "," != sheet.delimiter else sheet.decimal
        self.columns = [column for table in tables for column in table.columns]
        shape = (len(pieces[0].values), int(np.prod(tables[0].arrangement.shape[1:])), -1)
        self.values = np.concatenate([piece.values.reshape(shape) for piece in pieces], 2)
        self.gap = _usual_gap(tables, self.delimiter)
        self.added = [
            (f"{column}_{key}", piece.layers[key].values.reshape(shape)[..., index])
            for table, piece in zip(tables, pieces, strict=True)
            for index, column in enumerate(table.columns)
            for key in _FLAG_COLUMNS
            if with_flags and key in piece.layers
        ]

    def heading(self) -> Iterator[str]:
        """Yield all the lines above the first row, with the names of added columns."""
        heading, line = self.sheet.heading, 1
        for row in heading.rows:
            yield from map(self.aside, self.sheet.lines[line - 1 : row.line - 1])
            names = [name if row.line == heading.line else "-" for name, _ in self.added]
            yield self._line(self.sheet, row, {}, [cells.quoted(n, self.delimiter) for n in names])
            line = row.last + 1
        yield from map(self.aside, self.sheet.lines[line - 1 : self.sheet.body[0].line - 1])

    def aside(self, line: str) -> str:
        """Copy a title, comment or spacer, so that it is no row under another delimiter."""
        line = line.removesuffix("\n") + "\n"
        if self.delimiter == self.sheet.delimiter or not line.strip():
            return line
        is_spacer = states_delimiter(line) or not line.strip(f"\n {self.sheet.delimiter}")
        return "" if is_spacer else f"# {line.lstrip('# ')}"

    def filled_rows(self, part: _InputRows, as_read: bool) -> Iterator[str]:
        """Yield each row of an input, after the comments above it if written `as_read`."""
        sheet = part.tables[0].sheet
        observed = np.hstack([table.observed for table in part.tables])
        values = self.values[part.steps, part.series]
        changed = (values != observed) & ~(np.isnan(values) & np.isnan(observed))
        own = [sheet.position(column) for table in part.tables for column in table.columns]
        line = sheet.body[0].line
        for index, (row, step, series) in enumerate(
            zip(sheet.body, part.steps, part.series, strict=True)
        ):
            if step < 0:
                continue
            new = {own[i]: self._number(values[index, i]) for i in changed[index].nonzero()[0]}
            above = sheet.lines[line - 1 : row.line - 1] if as_read else []
            edited = self._line(sheet, row, new, self._added_cells(step, series))
            yield "".join([*map(self.aside, above), edited])
            line = row.last + 1

    def new_rows(self, part: _InputRows, absent: np.ndarray, times: np.ndarray) -> Iterator[str]:
        """Yield rows for absent times. They copy what never changes at their station."""
        sheet, found = self.sheet, part.tables[0].arrangement.times
        assert found is not None
        spelled = {
            sheet.position(str(column)): spell(times) for column, spell in found.spellers.items()
        }
        models = [sheet.body[index] for index in np.unique(part.series, return_index=True)[1]]
        fixed = (sheet.frame.groupby(part.series).nunique(dropna=False) == 1).to_numpy()
        blank = "NA" if self.delimiter == cells.WHITESPACE else ""
        gaps = [blank if column in sheet.labels else self.gap for column in sheet.frame]
        own = [sheet.position(column) for column in self.columns]
        for index, (step, series) in enumerate(absent):
            new = {i: gap for i, gap in enumerate(gaps) if not fixed[series, i]}
            for position, texts in spelled.items():
                cell = texts[index]
                cell = cell.replace(".", self.decimal) if cells.is_number(cell, ".") else cell
                new[position] = cells.quoted(cell, self.delimiter)
            new |= dict(zip(own, map(self._number, self.values[step, series]), strict=True))
            yield self._line(sheet, models[series], new, self._added_cells(step, series))

    def _number(self, value: float) -> str:
        if np.isnan(value):
            return self.gap
        return cells.quoted(cells.spelled(float(value), self.decimal), self.delimiter)

    def _added_cells(self, step: int, series: int) -> list[str]:
        return [self._number(values[step, series]) for _, values in self.added]

    def _line(self, sheet: Sheet, row: Row, new: Mapping[int, str], added: Sequence[str]) -> str:
        """Spell a row with `new` cells at some positions, and `added` after its last."""
        old = "".join(sheet.lines[row.line - 1 : row.last]).removesuffix("\n")
        if sheet is self.sheet and self.delimiter == sheet.delimiter:
            return cells.patched(old, self.delimiter, len(row.cells), new, added) + "\n"
        (own,) = cells.split([old or '""'], sheet.delimiter)
        own = [""] * (len(row.cells) - len(own)) + own  # R leaves the corner out
        spelled = []
        for position, column in enumerate(self.sheet.frame):
            cell = own[sheet.position(column)] if column in sheet.frame else ""
            if column not in self.sheet.labels and sheet.decimal != self.decimal:
                cell = cells.with_decimal(cell, sheet.decimal, self.decimal)
            source = sheet.position(column) if column in sheet.frame else position
            spelled.append(new.get(source, cells.quoted(cell, self.delimiter)))
        return self.delimiter.join([*spelled, *added]) + "\n"


def _usual_gap(tables: Sequence[RecordTable], delimiter: str) -> str:
    """Find the table's own mark of a gap. It is not empty where that could read as no row."""
    sheet, marks = tables[0].sheet, Counter[str]()
    for table in tables:
        for row, index in np.argwhere(np.isnan(table.observed))[:100]:
            marks[sheet.body[row].cells[sheet.position(table.columns[index])]] += 1
    mark = marks.most_common(1)[0][0] if marks else ""
    is_clear = sheet.labels and sheet.heading.names and delimiter != cells.WHITESPACE
    return mark if re.fullmatch(r"[\w.+-]+", mark) else "" if is_clear else "NaN"
