"""Write a table back as it was read, with only its filled cells changed.

Lines are edited and not made anew, which is what keeps the title, comments, quotes, padding and
the spelling of every number and date.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tecfill.field import Layout
from tecfill.formats import text
from tecfill.formats.product import Piece, Product
from tecfill.formats.tables import cells
from tecfill.formats.tables.arrangement import absent_rows, merged_order, positions_of, steps_on
from tecfill.formats.tables.records import RecordTable, open_table
from tecfill.formats.tables.rows import Row, states_delimiter
from tecfill.formats.tables.sheet import Sheet
from tecfill.formats.tables.stored_cells import TEXT

_FLAG_COLUMNS = ("flag", "std")
Cell = float | str  # a number, which is NaN for a gap, or text


class Edit(NamedTuple):
    """A row of the output: a `row` of an input, with `new` cells and `added` ones after its last.

    A row that `is_new` stands for an absent time, and `row` is then only its model.
    """

    sheet: Sheet
    row: Row
    new: Mapping[int, Cell]
    added: Sequence[float]
    is_new: bool = False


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


def in_place(products: Sequence[Product], format: str) -> Path | None:
    """Return the input, if it is a single table of this format that the products fit."""
    layouts = [product.layout for product in products]
    origin = layouts[0].origin
    is_own = origin and origin.format == format and "parts" not in origin.details
    return origin.path if origin and is_own and is_rewritable(layouts) else None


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


class Rewriting:
    """The rows of a filled table as `edits` of its inputs' rows, whatever format is written.

    Rows of joined inputs follow each other under the heading of the first, which is `sheet`.
    """

    def __init__(self, products: Sequence[Product]) -> None:
        layouts, pieces = [p.layout for p in products], [p.whole() for p in products]
        parts = _parts(layouts)
        self.tables = tables = parts[0].tables
        self.sheet, self.options, self.is_joined = (
            tables[0].sheet,
            tables[0].options,
            len(parts) > 1,
        )
        shape = (len(pieces[0].values), int(np.prod(tables[0].arrangement.shape[1:])), -1)
        self._values = np.concatenate([piece.values.reshape(shape) for piece in pieces], 2)
        self._added = {
            f"{column}_{key}": values.reshape(shape)[..., index]
            for table, piece in zip(tables, pieces, strict=True)
            for index, column in enumerate(table.columns)
            for key, values in (_layers_in_columns(piece) if products[0].flag_columns else ())
        }
        self.added_names = list(self._added)
        self.edits = [edit for part in parts for edit in self._filled_rows(part)]
        time, every_station = layouts[0].axes[0], layouts[0].detail("step") is not None
        steps = np.concatenate([part.steps[part.steps >= 0] for part in parts])
        series = np.concatenate([part.series[part.steps >= 0] for part in parts])
        absent = absent_rows(time, steps, series, every_station)
        if absent.size and tables[0].arrangement.times:
            times = positions_of(time)
            self.edits += self._new_rows(parts[0], absent, times[absent[:, 0]])
            self.edits = [self.edits[i] for i in merged_order(steps, series, absent, times)]

    def added_headings(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each line of the heading, with its cells for the added columns."""
        heading = self.sheet.heading
        for row in heading.rows:
            yield row.line, [name if row.line == heading.line else "-" for name in self._added]

    def rows_above(self) -> list[list[str]]:
        """Return the cells of the title and the heading. A comment is one cell."""
        sheet, added = self.sheet, dict(self.added_headings())
        heads = {row.line: [*row.cells, *added[row.line]] for row in sheet.heading.rows}
        lines = enumerate(sheet.lines[: sheet.body[0].line - 1], 1)
        rows = [heads.get(n) or [line.strip(f"\n {sheet.delimiter}")] for n, line in lines]
        if sheet.heading.names and sheet.heading.line is None:  # those of --names
            rows.append([*sheet.heading.names, *self.added_names])
        return rows

    def by_line(self, lines: Iterable[int]) -> Iterator[tuple[int, Edit | None]]:
        """Yield each line of a single input with its edit, and new rows in their places."""
        own, above, waiting = {}, {}, list[Edit]()
        for edit in self.edits:
            if edit.is_new:
                waiting.append(edit)
            else:
                own[edit.row.line], above[edit.row.line], waiting = edit, waiting, []
        last = max(own)
        for line in lines:
            yield from ((edit.row.line, edit) for edit in above.get(line, ()))
            yield line, own.get(line)
            yield from ((edit.row.line, edit) for edit in waiting if line == last)

    def cells(self, edit: Edit, decimal: str, gap: str = "", own: Sequence[str] = ()) -> list[str]:
        """Spell a row anew under the first input's columns. `own` replaces the cells as read."""
        sheet, spelled = edit.sheet, []
        for position, column in enumerate(self.sheet.frame):
            source = sheet.position(column) if column in sheet.frame else None
            cell = "" if source is None else (own or edit.row.cells)[source]
            if column not in self.sheet.labels and sheet.decimal != decimal:
                cell = cells.with_decimal(cell, sheet.decimal, decimal)
            new = edit.new.get(position if source is None else source)
            spelled.append(cell if new is None else _spelled(new, decimal, gap))
        return [*spelled, *(_spelled(number, decimal, gap) for number in edit.added)]

    def _filled_rows(self, part: _InputRows) -> Iterator[Edit]:
        sheet = part.tables[0].sheet
        observed = np.hstack([table.observed for table in part.tables])
        values = self._values[part.steps, part.series]
        changed = (values != observed) & ~(np.isnan(values) & np.isnan(observed))
        own = [sheet.position(column) for table in part.tables for column in table.columns]
        new: dict[int, dict[int, Cell]] = {}
        for (index, i), value in zip(
            np.argwhere(changed).tolist(), values[changed].tolist(), strict=True
        ):
            new.setdefault(index, {})[own[i]] = value
        added = self._added_cells(part.steps, part.series)
        for index in np.flatnonzero(part.steps >= 0).tolist():
            yield Edit(sheet, sheet.body[index], new.get(index, {}), added[index])

    def _new_rows(self, part: _InputRows, absent: np.ndarray, times: np.ndarray) -> Iterator[Edit]:
        """Yield rows for absent times. They copy what never changes at their station."""
        sheet, found = self.sheet, part.tables[0].arrangement.times
        assert found is not None
        spelled = {
            sheet.position(str(column)): spell(times) for column, spell in found.spellers.items()
        }
        models = [sheet.body[index] for index in np.unique(part.series, return_index=True)[1]]
        fixed = (sheet.frame.groupby(part.series).nunique(dropna=False) == 1).to_numpy()
        gaps: list[Cell] = ["" if column in sheet.labels else np.nan for column in sheet.frame]
        own = [sheet.position(column) for table in self.tables for column in table.columns]
        added = self._added_cells(*absent.T)
        for index, (step, series) in enumerate(absent):
            new = {i: gap for i, gap in enumerate(gaps) if not fixed[series, i]}
            new |= {position: texts[index] for position, texts in spelled.items()}
            new |= dict(zip(own, self._values[step, series].tolist(), strict=True))
            yield Edit(sheet, models[series], new, added[index], is_new=True)

    def _added_cells(self, steps: np.ndarray, series: np.ndarray) -> Sequence[Sequence[float]]:
        columns = [values[steps, series].astype(np.float64) for values in self._added.values()]
        return np.column_stack(columns).tolist() if columns else [()] * len(steps)


def _layers_in_columns(piece: Piece) -> Iterator[tuple[str, np.ndarray]]:
    """Yield what `--flag-columns` adds for each column, under the ending of its name."""
    yield from ((key, piece.layers[key].values) for key in _FLAG_COLUMNS if key in piece.layers)
    if (layer := piece.layers.get("quantiles")) and layer.axes:
        names = (f"q{level:g}" for level in layer.axes[0].positions)
        yield from zip(names, layer.values, strict=True)


def _spelled(cell: Cell, decimal: str, gap: str) -> str:
    if isinstance(cell, str):
        return cell.replace(".", decimal) if cells.is_number(cell, ".") else cell
    return gap if cell != cell else cells.spelled(cell, decimal)


def rewrite(path: Path, products: Sequence[Product]) -> None:
    """Write the filled table as text, in the delimiter that the extension allows."""
    table = Rewriting(products)
    sheet = table.sheet
    content = "".join(_TextWriter(path, table).lines())
    ends_bare = not sheet.lines[-1].endswith("\n") and not table.is_joined
    text.write_text(path, content.removesuffix("\n") if ends_bare else content, sheet.style)


class _TextWriter:
    """A writer of the output's lines, which edits those of the input where it can."""

    def __init__(self, path: Path, table: Rewriting) -> None:
        self.table, self.sheet = table, table.sheet
        self.delimiter = cells.delimiter_for(path, self.sheet.delimiter)
        self.decimal = "." if self.delimiter == "," != self.sheet.delimiter else self.sheet.decimal
        self.gap = _usual_gap(table.tables, self.delimiter)

    def lines(self) -> Iterator[str]:
        """Yield the heading and the rows, with the comments between those of a single input."""
        sheet, line, added = self.sheet, 1, dict(self.table.added_headings())
        for row in sheet.heading.rows:
            yield from map(self._aside, sheet.lines[line - 1 : row.line - 1])
            yield self._line(Edit(sheet, row, {}, ()), added[row.line])
            line = row.last + 1
        yield from map(self._aside, sheet.lines[line - 1 : sheet.body[0].line - 1])
        line = sheet.body[0].line
        for edit in self.table.edits:
            if not (edit.is_new or self.table.is_joined):
                yield from map(self._aside, sheet.lines[line - 1 : edit.row.line - 1])
                line = edit.row.last + 1
            yield self._line(edit)
        after = [] if self.table.is_joined else sheet.lines[sheet.body[-1].last :]
        yield from map(self._aside, after)

    def _aside(self, line: str) -> str:
        """Copy a title, comment or spacer, so that it is no row under another delimiter."""
        line = line.removesuffix("\n") + "\n"
        if self.delimiter == self.sheet.delimiter or not line.strip():
            return line
        is_spacer = states_delimiter(line) or not line.strip(f"\n {self.sheet.delimiter}")
        return "" if is_spacer else f"# {line.lstrip('# ')}"

    def _line(self, edit: Edit, names: Sequence[str] = ()) -> str:
        """Spell a row. `names` follow its last cell, if it is one of the heading."""
        sheet, row = edit.sheet, edit.row
        old = "".join(sheet.lines[row.line - 1 : row.last]).removesuffix("\n")
        is_text = sheet.format == TEXT
        if is_text and sheet is self.sheet and self.delimiter == sheet.delimiter:
            if not (edit.new or edit.added or names):
                return old + "\n"
            new = {position: self._cell(cell) for position, cell in edit.new.items()}
            added = [*map(self._cell, edit.added), *map(self._cell, names)]
            return cells.patched(old, self.delimiter, len(row.cells), new, added) + "\n"
        (own,) = cells.split([old or '""'], sheet.delimiter)
        is_heading = row.line < sheet.body[0].line
        own = row.cells if is_heading else own + [""] * (len(row.cells) - len(own))
        spelled = [*self.table.cells(edit, self.decimal, self.gap, own), *names]
        spelled = spelled if is_text else list(map(cells.inert, spelled))
        return self.delimiter.join(cells.quoted(cell, self.delimiter) for cell in spelled) + "\n"

    def _cell(self, cell: Cell) -> str:
        blank = "NA" if self.delimiter == cells.WHITESPACE else ""
        return cells.quoted(_spelled(cell, self.decimal, self.gap) or blank, self.delimiter)


def _usual_gap(tables: Sequence[RecordTable], delimiter: str) -> str:
    """Find the table's own mark of a gap. It is not empty where that could read as no row."""
    sheet, marks = tables[0].sheet, Counter[str]()
    for table in tables:
        for row, index in np.argwhere(np.isnan(table.observed))[:100]:
            marks[sheet.body[row].cells[sheet.position(table.columns[index])]] += 1
    mark = marks.most_common(1)[0][0] if marks else ""
    is_clear = sheet.labels and sheet.heading.names and delimiter != cells.WHITESPACE
    return mark if re.fullmatch(r"[\w.+-]+", mark) else "" if is_clear else "NaN"
