"""One sheet of an Excel workbook as lines of CSV, so that it is read like any other table.

openpyxl gives the cells. A formula counts as the value that was last saved with it.
"""

from __future__ import annotations

import warnings
import zipfile
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

from tecfill.errors import DataError, warn
from tecfill.formats import text
from tecfill.formats.libraries import require
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables import cells

WORKBOOK_PART = "xl/workbook.xml"
_BYTES_PER_XML_BYTE = 10  # of memory: a cell takes some 30 bytes of XML, and 300 once it is parsed
_BYTES_PER_CELL = 100
_FEWEST_ROWS = 3  # with numbers, for a sheet that is passed over to get a warning


@dataclass(frozen=True, eq=False)
class Worksheet:
    """A sheet's `lines`, one for each row, without the `left` empty columns before the table.

    Dates count their days from `epoch`. `others` are the unread sheets that hold numbers too.
    """

    title: str
    lines: list[str]
    left: int
    epoch: datetime
    others: list[str]


def is_workbook(path: Path, head: bytes) -> bool:
    """Whether a file is a zip archive with a workbook in it."""
    if not (head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path)):
        return False
    with zipfile.ZipFile(path) as archive:
        return WORKBOOK_PART in archive.namelist()


def read_worksheet(path: Path, options: ReadOptions) -> Worksheet:
    """Read the sheet that `--sheet` names, or else the visible one with the most numbers."""
    status = path.stat()
    limits = ReadOptions(sheet=options.sheet, max_bytes=options.max_bytes)
    sheet = _read(path, limits, (status.st_ino, status.st_mtime_ns, status.st_size))
    if sheet.others:
        warn(
            f"{path}: only the sheet {sheet.title!r} is read, and not {', '.join(sheet.others)}. "
            "Choose one with --sheet."
        )
    return sheet


@lru_cache(maxsize=1)  # each column that is named opens the file again, and so does the writer
def _read(path: Path, options: ReadOptions, version: object) -> Worksheet:
    openpyxl = require("openpyxl", extra="excel", purpose="An Excel workbook")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(x.file_size for x in archive.infolist() if x.filename.endswith(".xml"))
        text.check_parsing_memory(path, size * _BYTES_PER_XML_BYTE, options)
        # openpyxl warns of every feature that it would lose on saving, which is not done here.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheets = {
                each.title: _rows(path, each, options) for each in _wanted(path, book, options)
            }
    except (DataError, MemoryError, OSError):
        raise
    except Exception as error:
        raise DataError(
            f"{path} is a damaged or truncated Excel workbook ({error}). Save it again."
        ) from error
    counts = {
        title: [n for row in rows if (n := sum(type(cell) in (int, float) for cell in row))]
        for title, rows in sheets.items()
    }
    title = max(sheets, key=lambda title: sum(counts[title]))
    others = [other for other in sheets if other != title and len(counts[other]) >= _FEWEST_ROWS]
    rows = [list(map(_spelled, row)) for row in sheets[title]]
    while rows and not any(rows[-1]):
        rows.pop()
    used = {index for row in rows for index, cell in enumerate(row) if cell} or {0}
    left, right = min(used), max(used) + 1
    options.check_size(path, (len(rows), right - left), _BYTES_PER_CELL)
    lines = [",".join((row + [""] * right)[left:right]) + "\n" for row in rows]
    return Worksheet(title, lines, left, book.epoch, others)


def _wanted(path: Path, book: Any, options: ReadOptions) -> list[Any]:
    if options.sheet is None:
        found = [each for each in book.worksheets if each.sheet_state == "visible"]
    else:
        found = [each for each in book.worksheets if each.title.lower() == options.sheet.lower()]
    if not found:
        titles = ", ".join(each.title for each in book.worksheets) or "none"
        raise DataError(f"{path}: the workbook's sheets are {titles}. Name one with --sheet.")
    return found


def _rows(path: Path, sheet: Any, options: ReadOptions) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state a wrong size, at which openpyxl would stop
    rows, count = [], 0
    for row in sheet.iter_rows(values_only=True):
        rows.append(row)
        count += len(row) + 1
        text.check_parsing_memory(path, count * _BYTES_PER_CELL, options)
    return rows


def _spelled(value: object) -> str:
    return "" if value is None else cells.quoted(str(value).strip(), ",")
