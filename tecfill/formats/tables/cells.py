"""The cells of a text table: what separates them, and which are numbers, gaps or words."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from tecfill.errors import DataError

WHITESPACE = " "
DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_GAP_WORDS = frozenset(
    [
        *("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "+nan", "nan%"),
        *("null", "(null)", "nil", "none", "missing", "\\n", "?", ".", "-", "--", "---"),
        *("\u2013", "\u2014", "inf", "+inf", "-inf", "infinity", "+infinity", "-infinity"),
        *("#num!", "#div/0!", "#value!", "1.#qnan", "-1.#ind", "1.#ind", "1.#inf", "-1.#inf"),
    ]
)
_USUAL_GAPS = frozenset(["", "NaN", "NAN", "NA", "N/A", "#N/A", "NULL", "null", "None", "-"])
_SPELLING = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'", "D": "e", "d": "e"}
    | {chr(ord(letter) + 0xFEE0): letter for letter in "0123456789.-"}  # full-width forms
)
_NUMBER = {
    decimal: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)(?:[{decimal}][0-9]*)?"
        rf"|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for decimal, group in (".,", ",.")
}
_PLAIN = {
    decimal: re.compile(rf"[-+0-9eE{decimal}\n]*") for decimal in ".,"
}  # cells of only these letters need no cleaning
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"|(\S+)')


def is_gap(cell: str) -> bool:
    """Whether a stripped cell is empty, or a word that some program writes for no value."""
    return cell.lower() in _GAP_WORDS


def is_number(cell: str, decimals: str = ".,") -> bool:
    """Whether a cell is a number with one of these decimal marks. Thousands may be marked."""
    cell = cell.translate(_SPELLING)
    return any(_NUMBER[decimal].fullmatch(cell) for decimal in decimals)


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor a gap. A date counts as a word."""
    return not (is_number(cell) or is_gap(cell))


def are_plain(cells: Sequence[str]) -> bool:
    """Test quickly whether all cells are floats or gaps, so that none needs a closer look."""
    return _plain_numbers(cells, ".") is not None


def _plain_numbers(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """Parse cells that need no cleaning with NumPy, which unchecked would accept 1_0."""
    joined = "\n".join(["nan" if cell in _USUAL_GAPS else cell for cell in cells])
    if not _PLAIN[decimal].fullmatch(joined.replace("nan", "")):
        return None
    try:
        return np.array(joined.replace(",", ".").split("\n"), np.float64).reshape(len(cells))
    except ValueError:
        return None


def split(lines: Iterable[str], delimiter: str) -> Iterable[list[str]]:
    """Split lines into rows of stripped cells. A blank line has no cells."""
    if delimiter != WHITESPACE:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        return ([cell.strip() for cell in row] for row in rows)
    return (
        [bare or quoted.replace('""', '"') for quoted, bare in _SPACED_CELL.findall(line)]
        if '"' in line
        else line.split()
        for line in lines
    )


def patched(
    line: str, delimiter: str, width: int, new: Mapping[int, str], added: Sequence[str]
) -> str:
    """Replace the cells at the positions in `new`, and put `added` after the first `width` cells.

    Every other letter of the line stays, including quotes, padding and a closing delimiter.
    """
    if new:
        found = _spans(line, delimiter)
        for position in sorted(new, reverse=True):
            start, end = found[position]
            line = line[:start] + new[position] + line[end:]
    if not added:
        return line
    if delimiter == WHITESPACE:
        end = len(line.rstrip().removesuffix(" |").rstrip())
    elif '"' not in line and line.count(delimiter) < width:
        end = len(line.rstrip(" "))
    else:
        end = _spans(line, delimiter)[:width][-1][1]
    return delimiter.join([line[:end], *added]) + line[end:]


def _spans(line: str, delimiter: str) -> list[tuple[int, int]]:
    """Find where each cell starts and ends, with its quotes and without its padding."""
    if delimiter == WHITESPACE:
        return [cell.span() for cell in _SPACED_CELL.finditer(line)]
    mark = re.escape(delimiter)
    pattern = rf'(?:^|(?<={mark})) *((?:"(?:[^"]|"")*")?[^{mark}]*?) *(?:{mark}|(\Z))'
    found = []
    for cell in re.finditer(pattern, line):
        found.append(cell.span(1))
        if cell[2] is not None:
            break
    return found


def find_delimiter(
    lines: Sequence[str], decimal: str | None = None, top: Sequence[str] = ()
) -> str:
    """Find the delimiter of these lines of data. `top` are the file's first lines.

    It is one that splits a header and the data alike; or else that which leaves the most numbers.
    The first cell may be a label.
    """

    def fits_header(delimiter: str) -> bool:
        rows, heads = (
            [row for x in part for row in split([x[:2000]], delimiter)] for part in (lines, top)
        )
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        alike = [row for row in rows if len(row) == width]
        return (
            width > 1
            and 2 * len(alike) > len(rows)
            and all(map(is_word, next((row for row in heads if len(row) == width), [""])))
            and any(not all(map(is_word, row)) for row in alike)
        )

    def share_of_numbers(delimiter: str) -> float:
        rows = [row for line in lines for row in split([line[:2000]], delimiter) if row]
        if 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            return 0.0
        tails = [row[1:40] for row in rows if len(row) > 1]
        return sum(sum(not is_word(cell) for cell in tail) / len(tail) for tail in tails)

    usable = [delimiter for delimiter in DELIMITERS if delimiter != decimal]
    if headed := [delimiter for delimiter in usable[:-1] if fits_header(delimiter)]:
        return headed[0]
    best = max(usable, key=share_of_numbers)
    return best if share_of_numbers(best) else ("\t" if decimal == "," else ",")


def find_decimal(path: Path, cells: Iterable[str], delimiter: str) -> str:
    """Find the decimal mark, from the first number that can be read in only one way.

    1,234 and 1.234 can be read in two. They are refused, unless the delimiter tells the custom.
    """
    doubtful = ""
    for cell in cells:
        if "," in cell or "." in cell:
            fitting = [decimal for decimal in ".," if is_number(cell, decimal)]
            if len(fitting) == 1:
                return fitting[0]
            if fitting and (("," in cell) != (delimiter == ";")):
                doubtful = doubtful or cell
            elif fitting and delimiter == ";":
                doubtful = doubtful or ","
    if len(doubtful) > 1:
        raise DataError(
            f"{path}: in {doubtful!r} the mark may stand for decimals or for thousands. Say which "
            "is the decimal mark, with --decimal . or --decimal ,"
        )
    return doubtful or "."


def to_numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """Convert cells to float64, with NaN for gaps. A word raises `ValueError(index)`."""
    if (plain := _plain_numbers(cells, decimal)) is not None:
        return plain
    values = np.full(len(cells), np.nan)
    grouping = str.maketrans({decimal: ".", ",."[decimal == ","]: None, " ": None, "'": None})
    for index, cell in enumerate(cells):
        if is_number(cell, decimal):
            values[index] = float(cell.translate(_SPELLING).translate(grouping))
        elif not is_gap(cell):
            raise ValueError(index)
    return values


def column_numbers(
    path: Path, column: Sequence[str], lines: Sequence[int], decimal: str
) -> np.ndarray:
    """Convert a column to float64, and refuse a word in it with its line and a remedy."""
    try:
        return to_numbers(column, decimal)
    except ValueError as error:
        line, cell = lines[error.args[0]], column[error.args[0]]
    remedy = "Correct it, or if it marks a gap, give it to --missing-value."
    if is_number(cell):
        remedy = f"Other numbers have the decimal mark {decimal!r}; use one mark throughout."
    raise DataError(f"{path}, line {line}: {cell[:40]!r} is not a number. {remedy}")


def delimiter_for(path: Path, preferred: str) -> str:
    """Choose an output's delimiter: the preferred one, if the extension allows it."""
    if path.suffix.lower() == ".csv":
        return preferred if preferred == ";" else ","
    return "\t" if path.suffix.lower() == ".tsv" else preferred


def spelled(number: float, decimal: str) -> str:
    """Write the shortest text that reads back as the same number."""
    return repr(number).removesuffix(".0").replace(".", decimal)


def with_decimal(cell: str, old: str, new: str) -> str:
    """Change the decimal mark of a number. Other cells stay as they are."""
    if ("," not in cell and "." not in cell) or not is_number(cell, old):
        return cell
    return cell.translate(str.maketrans({old: new, new: None}))


def inert(label: str) -> str:
    """Escape a label such as `=cmd`, which a spreadsheet would run as a formula."""
    return f"'{label}" if label.startswith(tuple("=+-@")) and is_word(label) else label


def quoted(cell: str, delimiter: str) -> str:
    """Put a cell in quotes if it would otherwise split, vanish or start a comment."""
    spaced = delimiter == WHITESPACE
    cell = " ".join(cell.split()) if spaced else cell
    special = any(letter in cell for letter in f'"\n\r{delimiter}')
    if special or (cell.startswith(("#", "%")) and not is_gap(cell)) or (spaced and not cell):
        return '"' + cell.replace('"', '""') + '"'
    return cell
