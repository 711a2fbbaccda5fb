"""Excel workbooks: the format as the registry sees it.

They are read by the common table reader. A workbook that is written as a workbook is its input
with only the filled cells changed (`worksheet_xml`). Any other result gets a new one.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tecfill.errors import DataError, shape_text
from tecfill.field import Layout
from tecfill.formats.libraries import require
from tecfill.formats.product import Product
from tecfill.formats.tables import matrix, workbook_cells
from tecfill.formats.tables.matrix import open_sources
from tecfill.formats.tables.rewriting import Rewriting, in_place
from tecfill.formats.tables.worksheet_xml import MOST_COLUMNS, MOST_ROWS, write_edited

__all__ = ["check", "open_sources", "sniff", "write"]


def sniff(path: Path, head: bytes) -> bool:
    """Recognise a zip archive with a workbook in it."""
    return workbook_cells.is_workbook(path, head)


def check(layouts: Sequence[Layout]) -> None:
    """Refuse what no table can hold, and what is too large for a sheet."""
    require("openpyxl", extra="excel", purpose="An Excel workbook")
    matrix.check(layouts)
    if not matrix.is_rewritable(layouts):
        _check_size([size + 1 for size in layouts[0].shape if size > 1])


def write(path: Path, products: Sequence[Product]) -> None:
    """Write the input's workbook with its gaps filled, or else a new one."""
    source = in_place(products, "excel")
    has_macros = bool(source and source.suffix.lower() == ".xlsm")
    if has_macros != (path.suffix.lower() == ".xlsm"):
        raise DataError(
            f"{path.name}: Excel opens a workbook with macros only as .xlsm, and any other only as "
            f".xlsx. Name the output {path.stem}{'.xlsm' if has_macros else '.xlsx'}."
        )
    if source:
        write_edited(path, source, Rewriting(products))
        return
    from tecfill.formats.tables.typed_columns import typed_table

    openpyxl = require("openpyxl", extra="excel", purpose="An Excel workbook")
    above, _, columns = typed_table(products)
    _check_size([len(above) + len(columns[0]), len(columns)])
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("filled")

    def cell(value: Any) -> Any:
        if not isinstance(value, str | float):
            return value if value == value else None  # NaT
        if value == "" or value != value:
            return None if len(columns) > 1 else cell("NaN")  # or the row would be lost
        is_text = isinstance(value, str)
        text = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", value) if is_text else repr(value)
        stored = openpyxl.cell.WriteOnlyCell(sheet, text)
        # Left to itself, openpyxl takes "=A1" for a formula and rounds numbers to 16 digits.
        stored.data_type = "s" if is_text else "n"
        return stored

    for row in (*above, *zip(*(column.tolist() for column in columns), strict=True)):
        sheet.append(list(map(cell, row)))
    book.save(path)


def _check_size(shape: Sequence[int]) -> None:
    if any(size > most for size, most in zip(shape, (MOST_ROWS, MOST_COLUMNS), strict=False)):
        raise DataError(
            f"A sheet of Excel holds {MOST_ROWS:,} rows of {MOST_COLUMNS:,} cells, and this takes "
            f"{shape_text(shape)}. Write .csv or .parquet instead."
        )
