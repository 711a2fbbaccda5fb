"""The rows of a text table, without its comments, blank lines and spacers."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tecfill.errors import DataError, warn
from tecfill.formats.tables import cells

SAMPLE_LINES = 20
_WIDTH_SAMPLE = 1000  # rows at each end
_MADRIGAL_HEADING = re.compile(r": \d{4}-\d\d-\d\d \d{4}:\d\d-\d{4}:\d\d\s*$")  # over each record


class Row(NamedTuple):
    """A row's stripped cells, and its first and last line from 1. A quoted cell can span lines."""

    line: int
    cells: list[str]
    last: int

    @property
    def is_empty(self) -> bool:
        """Whether the row is a blank line, or has only delimiters."""
        return not any(self.cells)


def states_delimiter(line: str) -> bool:
    """Whether a line is `sep=;` or the like, with which Excel may start a file."""
    return re.fullmatch(r"sep=.\n", line, re.IGNORECASE) is not None


def delimiter_of(lines: Sequence[str], decimal: str | None, missing_words: Collection[str]) -> str:
    """Find the delimiter of a whole text, from its first and last lines that are no comments."""
    if lines and states_delimiter(lines[0]):
        return lines[0][4]
    written = [line for line in lines if line.strip() and not is_comment(line)]
    sample = written[-SAMPLE_LINES:]
    for word in missing_words:
        sample = [line.replace(word, "NaN") for line in sample]
    return cells.find_delimiter(sample, decimal, written[:SAMPLE_LINES])


def split_rows(
    path: Path, lines: Sequence[str], delimiter: str, missing_words: Collection[str], first: int = 1
) -> list[Row]:
    """Split lines into rows, without the comments. `first` is the number of the first line.

    `missing_words` become NaN, but not in a header at the top, where MM is the month.
    """
    read: list[int] = []

    def uncommented() -> Iterator[str]:
        for number, line in enumerate(lines, first):
            if read or not (is_comment(line) or (number == 1 and states_delimiter(line))):
                read.append(number)
                yield line

    rows: list[Row] = []
    words = {word.lower() for word in missing_words}
    try:
        for row in cells.split(uncommented(), delimiter):
            if words and (len(rows) > SAMPLE_LINES or _starts_like_data(row, words)):
                row = ["NaN" if cell.lower() in words else cell for cell in row]
            rows.append(Row(read[0], row, read[-1]))
            read.clear()
    except csv.Error:
        raise DataError(
            f"{path}, line {read[0]}: a quotation mark is never closed. Correct the line, or "
            "fetch the file again if it is truncated."
        ) from None
    return rows


def blank_word(rows: Sequence[Row], position: int, word: str) -> None:
    """Turn a word that marks the gaps of one column into NaN, in place."""
    for row in rows:
        if row.cells[position].lower() == word.lower():
            row.cells[position] = "NaN"


def _starts_like_data(row: list[str], missing_words: Collection[str]) -> bool:
    others = [cell for cell in row if cell.lower() not in missing_words]
    return not others or any(cell[:1].isdigit() or cells.is_number(cell) for cell in others)


def is_comment(line: str) -> bool:
    """Whether a line is a comment, as `# 1,2` and `#note` are, and `#N/A,1` and `#7,a` are not."""
    if not line.startswith(("#", "%")):
        return line.startswith("```") or (":" in line[-9:] and bool(_MADRIGAL_HEADING.search(line)))
    first, *rest = re.split(r"[,;|\t]", line.strip())
    if cells.is_gap(first.split()[0]) or (rest and re.fullmatch(r"#[A-Za-z]*\d{1,5}", first)):
        return False
    return line[1:2].isspace() or not rest or any(map(cells.is_word, rest))


def usual_width(path: Path, rows: list[Row]) -> int:
    """Find the commonest length of the rows that hold numbers."""

    def counted(some: list[Row]) -> Counter[int]:
        return Counter(len(row.cells) for row in some if any(map(cells.is_number, row.cells)))

    ends = rows[:_WIDTH_SAMPLE] + rows[_WIDTH_SAMPLE:][-_WIDTH_SAMPLE:]
    lengths = counted(ends) or counted(rows)
    if not lengths:
        first = next((", ".join(row.cells) for row in rows if not row.is_empty), "")
        raise DataError(
            f"{path} holds no numbers, so no cell is observed; it starts with {first[:40]!r}. "
            "Separate numbers by commas, semicolons, tabs or spaces."
        )
    return max(lengths, key=lambda length: (lengths[length], length))


def full_rows(path: Path, rows: list[Row], width: int, lines: Sequence[str]) -> list[Row]:
    """Refuse rows of another width, and drop blank lines. In a single column those are gaps."""
    filled = [index for index, row in enumerate(rows) if not row.is_empty]
    if width == 1 and 1 in np.diff(filled):
        inner = range(filled[0], filled[-1])
        rows = [r._replace(cells=r.cells or [""]) if i in inner else r for i, r in enumerate(rows)]
    for line, row, _ in rows:
        if any(row) and (len(row) < width or any(row[width:])):
            raise DataError(
                f"{path}, line {line}: {len(row)} cells, where other rows have {width}. "
                + _remedy_for_width(line, [rows[index].line for index in filled], lines)
            )
    kept = (row for row in rows if len(row.cells) >= width)
    return [
        row if len(row.cells) == width else Row(row.line, row.cells[:width], row.last)
        for row in kept
    ]


def _remedy_for_width(line: int, body: Sequence[int], lines: Sequence[str]) -> str:
    """Name the likeliest cause of a row of another width, given the lines of all the rows."""
    texts, own = [lines[number - 1].rstrip("\n") for number in body], lines[line - 1].rstrip("\n")
    is_aligned = any("  " in text for text in texts) and not any(mark in own for mark in ",;\t")
    if is_aligned and sum(len(text) == len(own) for text in texts) >= max(0.9 * len(texts), 3):
        return (
            "Its columns have fixed widths, as in GHCN's .dly files, and some cells touch or are "
            "blank. Split them by position, as pandas.read_fwf does, and save the table as CSV."
        )
    if line == body[-1]:
        return "The file is truncated, and needs fetching again; or remove a footer."
    return "Mark each gap with NaN or an empty cell, or give --header N if the table starts below."


def without_spacers(path: Path, body: list[Row], label_columns: list[int]) -> list[Row]:
    """Drop the rows that have no label and no number.

    In a table without labels such a row is a lost frame. It is dropped only at the ends, where
    spreadsheets leave empty rows.
    """
    if label_columns:
        return [
            row
            for row in body
            if any(row.cells[i].strip("-") for i in label_columns)
            or not all(map(cells.is_gap, row.cells))
        ]
    if len(body[0].cells) == 1:
        return body
    filled = [index for index, row in enumerate(body) if not row.is_empty]
    inner = body[filled[0] : filled[-1] + 1]
    if len(inner) < len(body):
        warn_of(path, "rows of empty cells at its ends are left out; write NaN if they are gaps")
    if empty := [row.line for row in inner if row.is_empty]:
        warn_of(path, f"rows of empty cells, the first in line {empty[0]}, are taken for gaps")
    return inner


def without_closing_delimiter(
    path: Path, header: list[str] | None, body: list[Row]
) -> tuple[list[str] | None, list[Row]]:
    """Drop the empty last column that comes from ending each line with a delimiter."""
    while (
        len(body[0].cells) > 1 and not (header or [""])[-1] and not any(r.cells[-1] for r in body)
    ):
        if header is None:
            warn_of(path, "its empty last column is left out; write NaN if it holds gaps")
        header, body = header and header[:-1], [row._replace(cells=row.cells[:-1]) for row in body]
    return header, body


def refuse_totals(path: Path, last: Row) -> None:
    """Refuse a last row that sums the others, as spreadsheets often have."""
    if re.fullmatch(r"(grand )?totals?:?|sum:?|mean:?|average:?", last.cells[0].lower()):
        raise DataError(
            f"{path}, line {last.line}: the row {last.cells[0]!r} would be taken for observations. "
            "Remove it, or rename it if that is what it holds."
        )


def warn_of(path: Path, text: str) -> None:
    """Warn, in a sentence that starts with the file."""
    warn(f"{path}: {text}.")
