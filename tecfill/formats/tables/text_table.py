"""Points as CSV or text: a line of column names, perhaps under a title, and a row for each."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tecfill.errors import DataError
from tecfill.formats import text
from tecfill.formats.packing import with_gaps
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables import cells
from tecfill.formats.tables.columns import has_places, split_units
from tecfill.formats.tables.table import Block, Column

_DELIMITERS = (",", ";", "\t", "|", cells.WHITESPACE)
_TITLE_LINES = 200
_SAMPLE_ROWS = 2000  # enough to tell numbers from text, and the decimal mark
_COMMENT_MARKS = ("#", "%")
_MADRIGAL_WORDS = {"assumed": "-1", "knownbad": "-2"}  # in its columns of errors
# A stream takes no memory, so gzip may expand to more than other inputs: Madrigal's days do.
_MOST_STREAMED_BYTES = 2**38


class Line(NamedTuple):
    """A row as it is spelled, or a comment, a blank line or a row of units: those have no cells."""

    number: int
    text: str
    cells: list[str]


class Header(NamedTuple):
    """The line of column names, which has so many lines `above` it."""

    above: int
    delimiter: str
    names: list[str]


def find_header(start: str, choices: Mapping[str, str]) -> Header | None:
    """The first line that names a latitude and a longitude, and is as wide as the rows below."""
    lines = start.split("\n", _TITLE_LINES + 20)[: _TITLE_LINES + 20]
    found = []
    for index, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in _DELIMITERS if len(line) < 2**14 and "\0" not in line else ():
            (names,) = cells.split([line.lstrip("#% ")], delimiter)
            words = [Column(name, False) for name in names if cells.is_word(name)]
            if has_places(words, choices):
                below = [each for each in lines[index + 1 :] if each.strip()[:1] not in "#%"]
                widths = [len(row) for row in cells.split(below[:3], delimiter)]
                if len(names) in widths:
                    return Header(index, delimiter, names)
                found += [] if delimiter == cells.WHITESPACE else [Header(index, delimiter, names)]
    return found[0] if found else None


@dataclass(frozen=True, eq=False)
class TextTable:
    """A `Table` of text, plain or compressed."""

    path: Path
    header: Header
    options: ReadOptions
    columns: Sequence[Column] = ()
    decimal: str = "."
    title: str = ""

    @classmethod
    def of(cls, path: Path, header: Header, options: ReadOptions) -> TextTable:
        """The first rows decide which columns hold numbers, and the decimal mark."""
        table = cls(path, header, replace(options, max_decompressed=_MOST_STREAMED_BYTES))
        lines = list(itertools.islice(table.lines(), header.above + 1 + _SAMPLE_ROWS))
        rows = [line.cells for line in lines if line.cells]
        below = "".join(line.text for line in lines[header.above + 1 :][:1] if not line.cells)
        (units,) = cells.split([below.lstrip("#% ")], header.delimiter)
        columns, numbers = [], []
        for index, name in enumerate(header.names):
            sample = [cell for cell in {row[index]: 0 for row in rows} if not cells.is_gap(cell)]
            is_numeric = 2 * sum(map(cells.is_number, sample)) >= len(sample)
            numbers += sample if is_numeric else []
            unit = split_units(name)[1] or (units[index] if len(units) == len(header.names) else "")
            columns.append(Column(name, is_numeric, {"units": unit} if unit else {}))
        decimal = options.decimal or cells.find_decimal(path, numbers, header.delimiter)
        return replace(table, columns=columns, decimal=decimal)

    def lines(self) -> Iterator[Line]:
        """Every line of the file, for a writer that keeps their spelling."""
        for first, lines in self._blocks_of_lines():
            yield from self._split(first, lines)

    def blocks(self, numbers: Sequence[str], texts: Sequence[str] = ()) -> Iterator[Block]:
        """See `Table`."""
        for first, lines in self._blocks_of_lines():
            above = max(0, self.header.above + 2 - first)
            block = self._quickly(lines[above:], numbers, texts)
            if block is None:
                block = self.block_of(self._split(first, lines), numbers, texts)
            yield block

    def block_of(
        self, lines: Iterable[Line], numbers: Sequence[str], texts: Sequence[str] = ()
    ) -> Block:
        """The columns of these lines, with numbers in any spelling."""
        rows = [line for line in lines if line.cells]
        block = {}
        for name in (*numbers, *texts):
            index = self.header.names.index(name)
            column = [row.cells[index] for row in rows]
            block[name] = np.array(column, object) if name in texts else self._numbers(column, rows)
        return block

    def _blocks_of_lines(self) -> Iterator[tuple[int, list[str]]]:
        """With the number of each block's first line. A block never ends within quotes."""
        first, waiting = 1, ""
        for block in text.text_blocks(self.path, self.options):
            block, waiting = waiting + block, ""
            if block.count('"') % 2 and len(block) < 2**23:
                waiting = block
                continue
            lines = block.removesuffix("\n").split("\n")
            if not block.endswith("\n"):
                self._check_end(lines, first + len(lines) - 1)
            yield first, lines
            first += len(lines)
        if waiting:
            yield first, waiting.removesuffix("\n").split("\n")

    def _check_end(self, lines: list[str], number: int) -> None:
        """Where rows are equally long, as Madrigal's are, a cut in the last number shows."""
        *before, last = [len(line.rstrip()) for line in lines[-20:]]
        aligned = self.header.delimiter == cells.WHITESPACE and "  " in lines[-1]
        if aligned and len(set(before)) == 1 and 0 < last < before[0]:
            raise DataError(f"{self.path} is truncated in line {number}. Fetch it again.")

    def _split(self, first: int, lines: list[str]) -> Iterator[Line]:
        """Rows with no number are no rows: units, or the header again in joined files."""
        width, delimiter = len(self.header.names), self.header.delimiter
        rest = iter(enumerate(lines, first))
        for number, line in rest:
            if number <= self.header.above + 1 or _is_comment(line, delimiter):
                yield Line(number, line, [])
                continue
            (row,) = cells.split([line], delimiter)
            while line.count('"') % 2 and len(row) <= width and _opens_quote(line, delimiter):
                more = next(rest, None)
                if more is None:
                    break
                line += "\n" + more[1]
                (row,) = cells.split([line], delimiter)
            if not any(cell[-1:].isdigit() or cells.is_number(cell) for cell in row):
                empty = len(row) == width and all(map(cells.is_gap, row))
                yield Line(number, line, row if empty else [])
            elif len(row) < width - (not self.header.names[-1]) or any(row[width:]):
                raise DataError(
                    f"{self.path}, line {number}: {len(row)} cells under {width} column names. "
                    "Correct the line, or fetch the file again if it is truncated."
                )
            else:
                yield Line(number, line, [*row, ""][:width])

    def _quickly(
        self, lines: list[str], numbers: Sequence[str], texts: Sequence[str]
    ) -> Block | None:
        """NumPy's parser, for blocks of plain numbers in rows of the right length."""
        if self.decimal != "." or not numbers or any(line[:1] in "#%" for line in lines):
            return None
        names, delimiter = self.header.names, self.header.delimiter
        kinds = [("", "O" if n in texts else "f8" if n in numbers else "U1") for n in names]
        separator = None if delimiter == cells.WHITESPACE else delimiter
        try:
            with warnings.catch_warnings(action="ignore"):  # of a block with no rows
                rows = np.loadtxt(lines, kinds, None, separator, quotechar='"', ndmin=1)
        except ValueError:
            return None
        block = {name: rows[f"f{names.index(name)}"] for name in (*numbers, *texts)}
        return block | {name: with_gaps(block[name].copy(), ()) for name in numbers}

    def _numbers(self, column: list[str], rows: list[Line]) -> np.ndarray:
        words = _MADRIGAL_WORDS | dict.fromkeys(self.options.missing_words, "")
        try:
            values = cells.to_numbers([words.get(cell, cell) for cell in column], self.decimal)
        except ValueError as error:
            (index,) = error.args
            number = rows[index].number
            raise cells.not_a_number(self.path, number, column[index], self.decimal) from None
        return with_gaps(values, ())


def _is_comment(line: str, delimiter: str) -> bool:
    """`#N/A,1,2` and `#7,1,2` are rows; `# 1,2,3` and `#note` are comments."""
    return line.startswith(_COMMENT_MARKS) and (line[1:2] in "#% " or delimiter not in line)


def _opens_quote(line: str, delimiter: str) -> bool:
    """Whether the last quote starts a cell, and is not the inch mark of 5" or the like."""
    before = line[: line.replace('""', "  ").rfind('"')]
    return delimiter != cells.WHITESPACE and before.rstrip(" ")[-1:] in ("", delimiter)
