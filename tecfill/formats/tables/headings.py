"""Which rows of a text table are its title, its header and its units."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tecfill.axis import Role
from tecfill.errors import DataError
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables import cells
from tecfill.formats.tables.columns import (
    has_places,
    is_station_name,
    is_time_name,
    part_named,
    plain_name,
    split_units,
)
from tecfill.formats.tables.rows import (
    SAMPLE_LINES,
    Row,
    delimiter_of,
    full_rows,
    is_comment,
    split_rows,
    usual_width,
    warn_of,
    without_closing_delimiter,
)
from tecfill.formats.tables.table import Column, as_numbers
from tecfill.roles import stated_role

_INDEX_WORDS = ("", "index", "id", "year", "month", "step", "minute", "second", "unnamed: 0")
_LIKE_UNITS = re.compile(
    r"[(\[].*[)\]]|.*(?:[/%\u00b0\u00b5\u03bc^]|[a-z]-\d).*|-*|deg\w*|[kmc]?m|[hk]?pa|pp[mbt]v?"
    r"|k|s|h|1|tecu|mb(?:ar)?|utc|yyyy.*|\d+[sdn]",
    re.IGNORECASE,
)
_NO_UNITS = re.compile(r"[-\u2013]*|none|n/?a|\d+[sdn]", re.IGNORECASE)
_TITLE_LINES = 200
_STATION_ROWS = ("elevation", "elev", "altitude", "alt", "height")


@dataclass(frozen=True, eq=False)
class Heading:
    """The `rows` above the data that have a cell for each column. The `names` are in `line`.

    `places` is (columns, 2), where rows of latitudes and longitudes follow the names.
    """

    rows: Sequence[Row] = ()
    line: int | None = None
    names: list[str] | None = None
    units: list[str] | None = None
    places: np.ndarray | None = None


class NamesLine(NamedTuple):
    """A line of column names, counted from 1. It `fits` if the rows below it have its width."""

    line: int
    delimiter: str
    names: list[str]
    fits: bool


def stated_header(
    path: Path, lines: Sequence[str], options: ReadOptions, delimiter: str | None
) -> NamesLine | None:
    """Split the line that `--header` names, even if it is a comment."""
    if not (line := options.header):
        return None
    if line > len(lines) or not (own := lines[line - 1].lstrip("#% ")).strip():
        raise DataError(f"{path} has no names in line {line}, which --header gives. Count from 1.")
    delimiter = delimiter or delimiter_of(
        [own, *lines[line:]], options.decimal, options.missing_words
    )
    (names,) = cells.split([own], delimiter)
    return NamesLine(line, delimiter, _without_bar(names), True)


def stated_names(path: Path, names: Sequence[str], own: Sequence[str]) -> list[str]:
    """Put `--names` in place of a table's `own`. After "...", the columns keep theirs."""
    given = [*names[:-1], *own[len(names) - 1 :]] if names[-1] == "..." else list(names)
    if len(given) != len(own):
        raise DataError(
            f"{path} has {len(own)} columns, and --names gives {len(given)}. Name them all, or end "
            "with ... to name only the first ones."
        )
    return given


def find_header_of_points(
    path: Path,
    lines: Sequence[str],
    options: ReadOptions,
    choices: Mapping[str, str],
    delimiter: str | None = None,
) -> NamesLine | None:
    """Find the names in a file's first lines, stated or not, if they are those of points."""
    header = stated_header(path, lines, options, delimiter)
    is_numbered = all(choices.get(role, "").isdigit() for role in ("lat", "lon"))
    if header is None and not (options.names or is_numbered):
        return None if options.header == 0 else find_names_of_places(lines, choices)
    if header is None:
        delimiter = delimiter or delimiter_of(lines, options.decimal, options.missing_words)
        rows = split_rows(path, lines[:-1] or lines, delimiter, options.missing_words)
        width = usual_width(path, rows)
        first = rows[_first_of_body(path, rows, width, headed=False)]
        header = NamesLine(first.line - 1, delimiter, [f"({i + 1})" for i in range(width)], True)
    if options.names:
        header = header._replace(names=stated_names(path, options.names, header.names))
    return header if _names_places(header.names, choices) else None


def find_names_of_places(lines: Sequence[str], choices: Mapping[str, str]) -> NamesLine | None:
    """Find the line that names a latitude and a longitude, even in a comment or under a title.

    It needs only the start of a file, so it also tells which files hold points. A line that does
    not fit is returned only for want of a better one, so that the error can cite the faulty row.
    """
    misfit = None
    for index, line in enumerate(lines[:_TITLE_LINES]):
        if not ("lat" in choices or "lat" in line.lower()) or len(line) > 2**14 or "\0" in line:
            continue
        below = lines[index + 1 : index + _TITLE_LINES]
        below = [x[:4000] for x in below if x.strip() and not is_comment(x)][:SAMPLE_LINES]
        for delimiter in cells.DELIMITERS:
            (names,) = cells.split([line.lstrip("#% ") or " "], delimiter)
            if not _names_places(names, choices):
                continue
            rows = [row for each in below for row in cells.split([each], delimiter)]
            if rows and _is_better_header(rows[0], names, choices):
                continue
            fitting = [
                r for r in rows if has_width(r, names) and len(r) - sum(map(cells.is_word, r)) > 1
            ]
            if (
                rows
                and 2 * len(fitting) >= sum(any(map(str.isdigit, "".join(r))) for r in rows) > 0
            ):
                return NamesLine(index + 1, delimiter, names, True)
            if delimiter != cells.WHITESPACE:
                misfit = misfit or NamesLine(index + 1, delimiter, names, False)
    return misfit


def has_width(row: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a row has a cell for each name. Either may end with a needless delimiter."""
    return len(row) >= len(names) - (not names[-1]) and not any(row[len(names) :])


def column_units(name: str, below: str | None) -> str:
    """Take a column's units from its cell in a row of units, or else from `flow (m3/s)`."""
    units = re.sub(r"^[(\[](.*)[)\]]$", r"\1", below) if below else split_units(name)[1]
    return "" if _NO_UNITS.fullmatch(units) else units


def _names_places(row: Sequence[str], choices: Mapping[str, str]) -> bool:
    return has_places([Column(cell, False) for cell in row if cells.is_word(cell)], choices)


def _is_better_header(row: list[str], names: list[str], choices: Mapping[str, str]) -> bool:
    """Whether `row` is the true header, so that the `names` above it are only a title."""
    is_named = any(map(is_time_name, row)) or _names_places(row, choices)
    return (
        is_named
        and row != names
        and all(map(cells.is_word, filter(None, row)))
        and not _looks_like_units(row)
    )


def _looks_like_units(row: Sequence[str]) -> bool:
    return 2 * sum(_LIKE_UNITS.fullmatch(cell) is not None for cell in row) >= len(row)


def split_heading(
    path: Path,
    rows: list[Row],
    lines: Sequence[str],
    delimiter: str,
    known: NamesLine | None,
    stated: int | None,
) -> tuple[Heading, list[Row]]:
    """Separate the heading from the rows of data, which come back with one width.

    `known` is a line that is known to hold the names. Without it the names are guessed: they are
    the words that stand above columns of numbers. `stated` is `--header`, and `rows` then start
    below that line.
    """
    width = usual_width(path, rows)
    start = _first_of_body(path, rows, width, headed=bool(stated))
    if stated is None:
        start = _below_last_names(rows, start, width, lines, delimiter)
    body = full_rows(path, rows[start:], width, lines)
    if stated == 0:
        return Heading(), without_closing_delimiter(path, None, body)[1]
    above = [r._replace(cells=_without_bar(r.cells)) for r in rows[:start] if not r.is_empty]
    heads: list[Row] = []
    while above and _is_header(above[-1].cells, body[-1].cells):
        heads.insert(0, above.pop())
    if not (heads or stated) and _is_numbered_header(path, body):
        heads, body = body[:1], body[1:]
    for below in (body[0], *heads[:1]):
        if not any(is_time_name(cell) for row in heads for cell in row.cells):
            heads = sorted([*heads, *_commented_header(lines, below.line, delimiter, width)])
    if stated and known:
        if not _is_header(known.names, body[-1].cells):
            raise DataError(
                f"{path}, line {stated}: {len(known.names)} names over rows of {width} cells. "
                "Check --header, which counts every line from 1, or give --names in its place."
            )
        heads = [Row(stated, known.names, stated), *(row for row in heads if row.line > stated)]
    elif known and not heads and len(known.names) == width:
        heads = [Row(known.line, known.names, known.line)]
    # R leaves out the first name. Where rows end with a delimiter, it is the last that is absent.
    closed = not any(row.cells[-1] for row in body)
    for index, row in enumerate(heads):
        own, absent = row.cells[:width], [""] * (width - len(row.cells))
        heads[index] = row._replace(cells=own + absent if closed else absent + own)
    if not heads:
        return Heading(), without_closing_delimiter(path, None, body)[1]
    chosen = _row_of_names(heads, known)
    units_above = [r.cells for r in heads[:chosen] if all(r.cells) and _looks_like_units(r.cells)]
    heads = heads[chosen:]
    repeated = [row.cells for row in heads if any(map(cells.is_word, row.cells))]
    body = [row for row in body if row.cells not in repeated]  # files that were joined with cat
    _refuse_second_header(path, body)
    about = {}
    while len(body) > 1 and (key := _describes_stations(body[0], body[-1])):
        about[key], body = body[0], body[1:]
    if not body:
        raise _no_rows(path)
    names, body = without_closing_delimiter(path, heads[0].cells, body)
    heads = [
        row._replace(cells=row.cells[: len(body[0].cells)]) for row in [*heads, *about.values()]
    ]
    units = heads[1].cells if len(heads) - len(about) > 1 else next(iter(units_above), None)
    return Heading(heads, heads[0].line, names, units, _places(about)), body


def _refuse_second_header(path: Path, body: list[Row]) -> None:
    """Refuse other names below the first rows, which are then a table of their own."""
    wordy = _wordy_columns(body, len(body[0].cells)) if body else set()
    for line, row, _ in body[:_TITLE_LINES]:
        words = {cell for i, cell in enumerate(row) if i not in wordy and cell[:1].isalpha()}
        if sum(map(cells.is_word, words)) > 2 and not any(map(_has_a_number, row)):
            raise DataError(
                f"{path}, line {line}: other names follow the first rows. If the table to fill "
                f"starts there, give --header {line}; else remove that line."
            )


def _row_of_names(heads: Sequence[Row], known: NamesLine | None) -> int:
    """Choose the row of names. Units may be below it, and a title or names of groups above."""
    lines = [row.line for row in heads]
    if known and known.line in lines:
        return lines.index(known.line)

    def names_time(row: Row) -> bool:
        return any(map(is_time_name, row.cells)) and len(set(row.cells)) == len(row.cells)

    plain = [index for index, row in enumerate(heads) if not _looks_like_units(row.cells)] or [0]
    return next((index for index in plain if names_time(heads[index])), plain[-1])


def _commented_header(lines: Sequence[str], first: int, delimiter: str, width: int) -> list[Row]:
    """Find names behind a #, as NumPy and agencies write them, in the lines above line `first`."""
    found: list[Row] = []
    written = [n for n in range(max(first - 5, 1), first) if lines[n - 1].strip("#% \n")]
    for line in reversed(written[-2:]):
        (row,) = cells.split([lines[line - 1].lstrip("#% ").replace('"', "")], delimiter)
        if len(row) != width or not lines[line - 1].startswith(("#", "%")):
            break
        found.insert(0, Row(line, row, line))
    while found and not _names_a_record(found[0].cells, delimiter):
        found.pop(0)
    return found


def _names_a_record(row: Sequence[str], delimiter: str) -> bool:
    """Whether a comment's words are names, and not a sentence that has one word for each column."""
    is_list = delimiter != cells.WHITESPACE or is_station_name(row[0])
    parts = {part_named(plain_name(cell)) for cell in row} - {None}
    return is_time_name(row[0]) or len(parts) > 2 or (is_list and any(map(is_time_name, row)))


def _without_bar(row: list[str]) -> list[str]:
    """Drop the | with which IAGA-2002 closes each line of its header."""
    return row[:-1] if row[-1:] == ["|"] else row


def _describes_stations(row: Row, last: Row) -> object:
    """Return the role of a row such as `lat,52.2,55.4` above the dates, if it has one."""
    name = plain_name(row.cells[0])
    role = stated_role(name, {})
    key = role if role in (Role.LATITUDE, Role.LONGITUDE) else name in _STATION_ROWS and name
    return key if last.cells[0][:1].isdigit() else None


def _places(about: dict[object, Row]) -> np.ndarray | None:
    if Role.LATITUDE not in about or Role.LONGITUDE not in about:
        return None
    rows = (about[Role.LATITUDE].cells, about[Role.LONGITUDE].cells)
    places = np.column_stack([as_numbers(np.array(row, object)) for row in rows])
    return places if np.isfinite(places[1:]).all() else None


def _no_rows(path: Path) -> DataError:
    return DataError(f"{path} has no row of numbers under its header. Check how it was saved.")


def _wordy_columns(rows: list[Row], width: int) -> set[int]:
    """Find the columns that have mostly words in the last rows."""
    full = (row.cells for row in reversed(rows) if len(row.cells) == width)
    sample = list(islice((row for row in full if any(map(cells.is_number, row))), SAMPLE_LINES))
    wordy = [row for row in sample if not cells.are_plain(row)]
    return {i for i in range(width) if 2 * sum(cells.is_word(r[i]) for r in wordy) > len(sample)}


def _below_last_names(
    rows: list[Row], start: int, width: int, lines: Sequence[str], delimiter: str
) -> int:
    """Move the start of the data past a block with numbers of its own, if names follow that block.

    Such a block describes the station, and has no row that is like those of the table.
    """
    wordy, is_ragged = _wordy_columns(rows, width), False
    for index, (line, row, _) in enumerate(rows[start : start + _TITLE_LINES], start):
        own = [cell for i, cell in enumerate(row) if i not in wordy]
        words, numbers = sum(map(cells.is_word, own)), sum(map(cells.is_number, own))
        if len(row) == width and numbers:
            return index if _commented_header(lines, line, delimiter, width) else start
        if words + is_ragged > 1 and sum(map(bool, row)) > 1 and not any(map(_has_a_number, row)):
            start = index + 1
        is_ragged |= len(row) not in (0, width)
    return start


def _has_a_number(cell: str) -> bool:
    return cell[:1].isdigit() or cells.is_number(cell)


def _first_of_body(path: Path, rows: list[Row], width: int, headed: bool) -> int:
    """Find the first row of data. Rows above it have words where the last rows have none.

    `headed` says that the names are above all of the `rows`.
    """
    wordy, start = _wordy_columns(rows, width), 0
    for index, (_, row, _) in enumerate(rows):
        words = {i for i, cell in enumerate(row) if cells.is_word(cell)}
        numbers = sum(map(cells.is_number, row))
        if len(row) != width:
            above = bool(words) and (numbers < max(len(words), width / 2) or 0 in words - wordy)
        elif words == {0} and not any(row[1:]):
            above = not _is_empty_record(rows, index, wordy, headed)
        elif headed:  # a second header, of units
            above = _is_units(row, words, wordy)
        else:
            above = headed = _names_columns(path, row, words - wordy, numbers)
        if above:
            start = index + 1
        elif any(row):
            break
    if start == len(rows):
        raise _no_rows(path)
    return start


def _is_units(row: list[str], words: set[int], wordy: set[int]) -> bool:
    """Whether a row has words or dashes where numbers belong, and no number but the unit 1."""
    if all(re.fullmatch(r"\d+[sdn]", cell) for cell in row):  # widths and types, in USGS's tables
        return True
    misplaced = [row[index] for index in words - wordy]
    if len(set(misplaced)) > 1 and not any(map(_has_a_number, row[1:])):  # whatever its corner
        return True
    if any(row[index][:1].isdigit() for index in wordy | {0}):
        return False
    if any(cells.is_number(cell) and cell != "1" for cell in row):
        return False
    if "1" in row:
        return any(map(_LIKE_UNITS.fullmatch, misplaced))
    is_dashes = "-" in row and not (row[0] or words)
    return bool(misplaced) or is_dashes or (row[0] == "-" and 0 not in wordy)


def _names_columns(path: Path, row: list[str], misplaced: set[int], numbers: int) -> bool:
    """Whether the words above columns of numbers are names, and not slips in the first row."""
    if not misplaced:
        return False
    if len(misplaced) > numbers or (row[0] and names_rows(row[0])):
        return True
    if 0 not in misplaced or any(letter.isdigit() for letter in row[0]):
        return False
    guess = f"the row that starts with {row[0][:40]!r} is taken for a header of numbers"
    warn_of(path, f"{guess}; --header says which line has the names")
    return True


def _is_empty_record(rows: list[Row], index: int, wordy: set[int], headed: bool) -> bool:
    """Whether a lone label is a row of gaps, and not a title above the header."""
    label = rows[index].cells[0]
    following = next((row for row in rows[index + 1 :] if not row.is_empty), None)
    if headed or 0 not in wordy or following is None:
        return headed or 0 in wordy
    if any(cells.is_word(cell) for i, cell in enumerate(following.cells) if i not in wordy):
        return False
    return label.count(" ") <= following.cells[0].count(" ")


def _is_header(row: list[str], model: list[str]) -> bool:
    """Whether a row is as wide as a header. R omits the corner, and spreadsheets pad titles."""
    while len(row) > len(model) and not row[-1]:
        row = row[:-1]
    if len(row) == len(model) or (1 < len(row) < len(model) and not any(model[len(row) :])):
        return len(row) == 1 or any(row[1:])
    is_numbered = len(row) > 1 and model[0].isdigit()
    return len(row) == len(model) - 1 and (
        is_numbered or (cells.is_word(model[0]) and len(row) > 1)
    )


def _is_numbered_header(path: Path, body: list[Row]) -> bool:
    """Whether the first row numbers the columns, as pandas does, or gives their coordinates."""
    if len(body) < 2 or len(body[0].cells) < 2:
        return False
    corner, *rest = body[0].cells
    if not all(map(cells.is_number, rest)):
        return False
    column = [row.cells[0] for row in body[1:] if not row.is_empty]
    if not column:
        return False
    if all(map(cells.is_word, column)):
        dated = _is_date(column[0]) and not _is_date(corner) and not corner[:1].isdigit()
        return dated or names_rows(corner)
    if corner == "":
        across, down = _progression(rest), _progression(column)
        counted = rest == _counted(len(rest)) and column == _counted(len(column))
        return counted or bool(across and down and across != down)
    decimals = any(not cell.isdigit() for row in body[1:] for cell in row.cells if cell)
    if len(rest) > 1 and body[0].cells == _counted(len(rest) + 1) and decimals:
        guess = "its first row (0, 1, 2...) is taken for the numbers of the columns"
        warn_of(path, f"{guess}; give --header 0 if it is data")
        return True
    return False


def _is_date(cell: str) -> bool:
    import pandas as pd  # only here, so that telling formats apart does without it

    from tecfill.formats.tables.date_spellings import read_dates

    return read_dates(pd.Series([cell])) is not None


def _counted(count: int) -> list[str]:
    return [str(number) for number in range(count)]


def _progression(ticks: Sequence[str]) -> tuple[float] | None:
    """Extrapolate evenly spaced ticks one step back. A matrix's row and column agree there."""
    if len(ticks) < 3 or not all(cells.is_number(tick, ".") for tick in ticks):
        return None
    numbers = cells.to_numbers(ticks, ".")
    with np.errstate(all="ignore"):
        steps = np.diff(numbers)
        even = steps[0] != 0 and np.allclose(steps, steps[0])
        return (round(numbers[0] - steps[0], 6),) if even else None


def names_rows(corner: str) -> bool:
    """Whether the corner's name says that the first column is an index. `x` or `t` does not."""
    role = stated_role(corner, {})
    is_axis = role not in (None, Role.CHANNEL, Role.SPACE) and len(corner) > 1
    return is_axis or "\\" in corner or corner.lower() in _INDEX_WORDS


def is_amount(cell: str, in_first_column: bool) -> bool:
    """Whether a cell was meant as a number, as (1.5), 12% and 3 km are.

    Such cells are refused, and do not make their column one of labels. A first column may have 3a.
    """
    unit = r"[^\w]" if in_first_column else r"[^\d]"
    dressed = re.fullmatch(rf"[^\w#]{{0,2}}\d[\d,]*\.?\d*{unit}{{0,6}}", cell)
    return dressed is not None or not cells.is_word(cell)
