"""A text table with latitudes and longitudes, streamed in blocks so that it may be of any size.

Cells, rows and the header follow the same rules as in `sheet`, which holds a whole table.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tecfill.errors import DataError
from tecfill.formats import text
from tecfill.formats.packing import with_gaps
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables import cells, stored_cells
from tecfill.formats.tables.columns import named
from tecfill.formats.tables.headings import NamesLine, column_units, has_width
from tecfill.formats.tables.rows import Row, blank_word, is_comment, split_rows
from tecfill.formats.tables.table import Block, Column

_SAMPLE_ROWS = 2000  # enough to tell numbers from text, and to find the decimal mark
_MADRIGAL_WORDS = {"assumed": "-1", "knownbad": "-2"}  # in its columns of errors


@dataclass(frozen=True, eq=False)
class TextTable:
    """A `Table` in a text file, plain or compressed, or in a workbook or a Parquet file."""

    path: Path
    header: NamesLine
    options: ReadOptions
    columns: Sequence[Column] = ()
    decimal: str = "."
    title: str = ""

    @classmethod
    def of(cls, path: Path, header: NamesLine, options: ReadOptions) -> TextTable:
        """Open the table. Its first rows show the columns of numbers and their decimal mark."""
        table, lines = cls(path, header, options), []
        for _, more in table.line_blocks():
            lines += more
            if len(lines) > header.line + _SAMPLE_ROWS:
                break
        rows = table.rows(1, lines[: header.line + _SAMPLE_ROWS])
        has_units = header.line > 0 and (not rows or rows[0].line > header.line + 1)
        below = "".join(lines[header.line : header.line + has_units]).lstrip("#% ")
        (units,) = cells.split([below or " "], header.delimiter)
        columns, numbers = [], []
        for index, name in enumerate(header.names):
            sample = [x for x in {row.cells[index]: 0 for row in rows} if not cells.is_gap(x)]
            sample = [_MADRIGAL_WORDS.get(cell.lower(), cell) for cell in sample]
            is_numeric = 2 * sum(map(cells.is_number, sample)) >= len(sample)
            numbers += sample if is_numeric else []
            unit = column_units(name, units[index] if len(units) == len(header.names) else None)
            columns.append(Column(name, is_numeric, {"units": unit} if unit else {}))
        decimal = options.decimal or cells.find_decimal(path, numbers, header.delimiter)
        return replace(table, columns=columns, decimal=decimal)

    def blocks(
        self, numbers: Sequence[str], texts: Sequence[str] = (), only: Collection[int] | None = None
    ) -> Iterator[Block]:
        """Yield columns as `Table.blocks` does, with NumPy's fast parser where it applies."""
        for number, (first, lines) in enumerate(self.line_blocks()):
            if only is None or number in only:
                own = lines[max(0, self.header.line + 1 - first) :]
                block = self._plain_block(own, numbers, texts)
                if block is None:  # Madrigal may put a heading and the names over each record
                    bare = [x for x in own if not (is_comment(x) or self._is_header(x))]
                    block = self._plain_block(bare, numbers, texts) if bare != own else None
                yield block or self.block_of(self.rows(first, lines), numbers, texts)
            elif number > max(only, default=-1):
                return

    def line_blocks(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the lines in blocks, each with its first line's number. None ends within quotes."""
        first, waiting, lines = 1, "", list[str]()
        if stored_cells.format_of(self.path) != stored_cells.TEXT:
            for lines in stored_cells.line_blocks(self.path, self.options):
                yield first, lines
                first += len(lines)
            return
        for block in text.text_blocks(self.path, self.options):
            block, waiting = waiting + block, ""
            if block.count('"') % 2 and len(block) < 2**23:
                waiting = block
                continue
            before, lines = lines[-5:], io.StringIO(block).readlines()
            if not block.endswith("\n"):
                self._check_end([*before, *lines][-6:], first + len(lines) - 1)
            yield first, lines
            first += len(lines)
        if waiting:
            yield first, io.StringIO(waiting).readlines()

    def rows(self, first: int, lines: list[str]) -> list[Row]:
        """Split a block into its rows of data, without units or a header that is repeated."""
        names, skipped = self.header.names, max(0, self.header.line + 1 - first)
        words, found = self.options.missing_words, []
        for row in split_rows(
            self.path, lines[skipped:], self.header.delimiter, words, first + skipped
        ):
            if not any(cell[-1:].isdigit() or cells.is_number(cell) for cell in row.cells):
                if len(row.cells) != len(names) or not all(map(cells.is_gap, row.cells)):
                    continue
            elif not has_width(row.cells, names):
                raise DataError(
                    f"{self.path}, line {row.line}: {len(row.cells)} cells under {len(names)} "
                    "column names. Correct the line, or fetch the file again if it is truncated."
                )
            elif row.line == self.header.line + 1 and sum(map(cells.is_word, row.cells)) == len(
                names
            ):
                continue  # units such as m s-1
            found.append(Row(row.line, [*row.cells, ""][: len(names)], row.last))
        for name, marker in self.options.column_markers:
            column = named([Column(each, False) for each in names], name)
            if column and isinstance(marker, str):
                blank_word(found, names.index(column.name), marker)
        return found

    def block_of(self, rows: list[Row], numbers: Sequence[str], texts: Sequence[str] = ()) -> Block:
        """Take the named columns from these rows, with numbers in any spelling."""
        block, lines = {}, [row.line for row in rows]
        for name in (*numbers, *texts):
            index = self.header.names.index(name)
            column = [row.cells[index] for row in rows]
            if name in texts:
                block[name] = np.array(column, object)
            else:
                column = [_MADRIGAL_WORDS.get(cell.lower(), cell) for cell in column]
                block[name] = with_gaps(
                    cells.column_numbers(self.path, column, lines, self.decimal), ()
                )
        return block

    def _is_header(self, line: str) -> bool:
        names = self.header.names
        return names[-1] in line and list(cells.split([line], self.header.delimiter)) == [names]

    def _check_end(self, lines: list[str], number: int) -> None:
        """Refuse a last line that is cut, which shows where columns are aligned at their right."""
        *before, last = [len(line.rstrip()) for line in lines]
        is_aligned = self.header.delimiter == cells.WHITESPACE and "  " in lines[-1]
        if is_aligned and len(before) > 2 and len(set(before)) == 1 and 0 < last < before[0]:
            raise DataError(f"{self.path} is truncated in line {number}. Fetch it again.")

    def _plain_block(
        self, lines: list[str], numbers: Sequence[str], texts: Sequence[str]
    ) -> Block | None:
        """Parse rows of plain numbers with NumPy. Return None if any line needs more care."""
        names, delimiter = self.header.names, self.header.delimiter
        if self.decimal != "." or any(line[0] in "#%" for line in lines):
            return None
        # Without a column of numbers, a row of units would pass for data.
        checked = numbers or [column.name for column in self.columns if column.is_numeric]
        kinds = [("", "O" if n in texts else "f8" if n in checked else "U1") for n in names]
        separator = None if delimiter == cells.WHITESPACE else delimiter
        try:
            with warnings.catch_warnings(action="ignore"):  # of a block with no rows
                rows = np.loadtxt(lines, kinds, None, separator, quotechar='"', ndmin=1)
        except ValueError:
            return None
        block = {name: rows[f"f{names.index(name)}"] for name in (*numbers, *texts)}
        return block | {name: with_gaps(block[name].copy(), ()) for name in numbers}
