"""Tables that store their cells apart, and so have no delimiter to guess: Excel and Parquet.

Each is turned into lines of CSV, one for each row, so that one reader serves them and text alike.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from tecfill.formats.source import ReadOptions
from tecfill.formats.tables import parquet_cells, workbook_cells

TEXT, EXCEL, PARQUET = "matrix", "excel", "parquet"  # as the registry names them


def format_of(path: Path) -> str:
    """Tell by its signature how a table is stored. A damaged file goes by its extension."""
    with path.open("rb") as file:
        head = file.read(len(parquet_cells.SIGNATURE))
    if head == parquet_cells.SIGNATURE:
        return PARQUET
    is_named = head.startswith(b"PK\x03") and path.suffix.lower() in (".xlsx", ".xlsm")
    return EXCEL if is_named or workbook_cells.is_workbook(path, head) else TEXT


def line_blocks(path: Path, options: ReadOptions) -> Iterator[list[str]]:
    """Yield the lines of a workbook's sheet or of a Parquet file, in blocks."""
    if format_of(path) == PARQUET:
        yield from parquet_cells.line_blocks(path)
    else:
        yield workbook_cells.read_worksheet(path, options).lines
