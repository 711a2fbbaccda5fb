"""Find the table in a text: below its title, header and units, with its columns as numbers."""

from __future__ import annotations

import io
import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from tecfill.errors import DataError
from tecfill.formats import text
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables import cells, parquet_cells, stored_cells
from tecfill.formats.tables.columns import (
    choose_column,
    is_station_name,
    is_time_name,
    stated_columns,
)
from tecfill.formats.tables.headings import (
    Heading,
    find_names_of_places,
    is_amount,
    names_rows,
    split_heading,
    stated_header,
    stated_names,
)
from tecfill.formats.tables.rows import (
    Row,
    blank_word,
    delimiter_of,
    refuse_totals,
    split_rows,
    usual_width,
    without_spacers,
)
from tecfill.formats.tables.stored_cells import PARQUET, TEXT

# The memory that parsing takes for each letter of the text, most of it for one object a cell.
BYTES_PER_LETTER = 30
_CODE = re.compile(r"0[0-9]+")
_REMARKS = re.compile(r"(?:note|comment|remark|description)s?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table with all that is needed to write it again, letter for letter.

    `frame` has one row for each of `body`, indexed by its line. Its columns are float64, but for
    `labels`, which are text. Each has its own name: that in the header, with its position in
    brackets where the header has none or repeats it. `faults` says why a column that should hold
    numbers does not, which matters only to whoever asks for that column. `format` is
    the registry's name for how the table is stored.
    """

    lines: Sequence[str]
    style: text.Style
    delimiter: str
    decimal: str
    heading: Heading
    body: Sequence[Row]
    frame: pd.DataFrame
    labels: tuple[str, ...]
    faults: dict[str, DataError]
    format: str

    def position(self, column: str) -> int:
        """Return the index of a column in each row."""
        return int(self.frame.columns.get_loc(column))

    def numbers(self, columns: Sequence[str], path: Path) -> np.ndarray:
        """Return float64 (rows, columns), with NaN for the words that mark a gap."""
        for column in columns:
            if column in self.faults:
                raise self.faults[column]
        parsed = {
            column: cells.column_numbers(
                path, self.frame[column].tolist(), self.frame.index, self.decimal
            )
            for column in columns
            if column in self.labels
        }
        return self.frame[list(columns)].assign(**parsed).to_numpy(np.float64, copy=True)


def read_sheet(path: Path, options: ReadOptions) -> Sheet:
    """Parse the whole table. What cannot be one is refused, with the line at fault."""
    format = stored_cells.format_of(path)
    typed = parquet_cells.text_positions(path, options) if format == PARQUET else set()
    lines, style = _read_lines(path, options, format)
    delimiter, heading, body = _split(path, lines, options, format)
    if options.names:
        found = heading.names or [""] * len(body[0].cells)
        heading = replace(heading, names=stated_names(path, options.names, found))
    names = _own_names(heading.names or [""] * len(body[0].cells))
    for name, marker in options.column_markers:
        position = names.index(str(choose_column(names, name, path)))
        if isinstance(marker, str):
            blank_word(body, position, marker)
    texts = _by_column([row for row in body if not row.is_empty], names)
    spelled = _spelled_columns(path, names, options) + _notes_beside(texts, heading)
    spelled += [names[i] for i in typed if any(map(_CODE.fullmatch, texts[names[i]]))]
    labels = [n for n in names if n in spelled or _holds_labels(texts[n], n, names, heading)]
    kept = without_spacers(path, body, [names.index(name) for name in labels])
    refuse_totals(path, kept[-1])
    if len(kept) != len(body) or len(kept) != len(texts[names[0]]):
        texts = _by_column(kept, names)
    index = pd.Index([row.line for row in kept], name="line")
    numeric = [name for name in names if name not in labels]
    every_cell = (cell for name in numeric for cell in texts[name] if not cell.isdigit())
    decimal = "."
    if format == TEXT:
        decimal = options.decimal or cells.find_decimal(path, every_cell, delimiter)
    columns: dict[str, object] = {}
    faults = {}
    for name in names:
        try:
            own = texts[name]
            columns[name] = (
                own if name in labels else cells.column_numbers(path, own, index, decimal)
            )
        except DataError as error:
            columns[name], faults[name] = np.full(len(kept), np.nan), error
    frame = pd.DataFrame(columns, index)
    return Sheet(
        lines, style, delimiter, decimal, heading, kept, frame, tuple(labels), faults, format
    )


def _split(
    path: Path, lines: list[str], options: ReadOptions, format: str
) -> tuple[str, Heading, list[Row]]:
    """Find the delimiter, the heading and the rows of data."""
    if format == PARQUET:  # which leaves nothing to guess
        (names,) = cells.split(lines[:1], ",")
        body = split_rows(path, lines[1:], ",", options.missing_words, 2)
        usual_width(path, body)
        body = [row._replace(cells=row.cells or [""]) for row in body]
        return ",", Heading([Row(1, names, 1)], 1, names), body
    delimiter = None if format == TEXT else ","
    known = stated_header(path, lines, options, delimiter)
    if options.header is None and (found := find_names_of_places(lines, {})) and found.fits:
        known = found
    delimiter = delimiter or (known.delimiter if known else None)
    delimiter = delimiter or delimiter_of(lines, options.decimal, options.missing_words)
    above = options.header or 0
    rows = split_rows(path, lines[above:], delimiter, options.missing_words, above + 1)
    return delimiter, *split_heading(path, rows, lines, delimiter, known, options.header)


def _read_lines(path: Path, options: ReadOptions, format: str) -> tuple[list[str], text.Style]:
    if format != TEXT:
        lines, letters = [], 0
        for block in stored_cells.line_blocks(path, options):
            lines += block
            letters += sum(map(len, block))
            text.check_parsing_memory(path, letters * BYTES_PER_LETTER, options)
        return lines, text.Style()
    raw, style = text.read_text(path, options, BYTES_PER_LETTER), text.style_of(path, options)
    content = text.decode_legacy(path, raw)
    if content.lstrip()[:9].lower().startswith(("<!doctype", "<html", "<?xml")):
        raise DataError(
            f"{path} is not a table as text: it starts with {content[:24]!r}. Save it as CSV, or "
            "fetch it again if it is truncated or an error page."
        )
    if "\0" in content:
        line = content.count("\n", 0, content.index("\0")) + 1
        raise DataError(
            f"{path}, line {line}: a zero byte (NUL), which text does not have. A power failure "
            "leaves them, and so does a truncated download. Remove them, or fetch it again."
        )
    style = style if content == raw else replace(style, encoding=text.LEGACY)
    return io.StringIO(content).readlines(), style


def _spelled_columns(path: Path, names: Sequence[str], options: ReadOptions) -> list[Hashable]:
    """List the columns whose digits are to stay text: codes, and dates in a stated format."""
    stated = stated_columns(names, options.columns, path)
    dates = stated.get("time", [name for name in names if is_time_name(name)])
    codes = [*stated.get("station", ()), *stated.get("satellite", ())]
    return [*codes, *(dates if options.date_format else ())]


def _notes_beside(texts: Mapping[str, Sequence[str]], heading: Heading) -> list[Hashable]:
    """List the mostly empty columns beyond an empty one without a name, such as a few sums."""
    pairs = enumerate(zip(heading.names or (), texts.values(), strict=False))
    blank = next((i for i, (name, own) in pairs if i and not (name or any(own))), len(texts))
    return [name for name in list(texts)[blank:] if 2 * texts[name].count("") > len(texts[name])]


def _own_names(header: Sequence[str]) -> list[str]:
    """Give each column a different name. The corner `lat\\lon` names its column `lat`."""
    names = [header[0].partition("\\")[0].strip(), *header[1:]]
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name} ({position + 1})".lstrip()
        for position, name in enumerate(names)
    ]


def _by_column(rows: Sequence[Row], names: Sequence[str]) -> dict[str, Sequence[str]]:
    return dict(zip(names, zip(*(row.cells for row in rows), strict=True), strict=True))


def _holds_labels(column: Sequence[str], name: str, names: Sequence[str], heading: Heading) -> bool:
    """Whether a column holds text, codes of stations, or an index in the first place.

    One word among numbers is a slip or an unknown mark of a gap, however often it comes.
    """
    is_first = name == names[0] and len(names) > 1
    if is_station_name(name) or _REMARKS.fullmatch(name):
        return len(names) > 1 and (_REMARKS.fullmatch(name) is not None or all(column))
    if is_first and all(column):
        is_named = heading.names is not None and names_rows(heading.names[0])
        if is_named or any(map(_CODE.fullmatch, column)):
            return True
    if cells.are_plain(column):
        return False
    counts = Counter(column)
    words = [cell for cell in counts if not is_amount(cell, is_first)]
    numbers = sum(count for cell, count in counts.items() if cells.is_number(cell))
    mostly_words = sum(counts[word] for word in words) > numbers
    return bool(words) and (not numbers or (mostly_words and (is_first or len(words) > 1)))
