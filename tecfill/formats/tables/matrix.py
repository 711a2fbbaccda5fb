"""Tables and bare matrices as CSV or whitespace text: the format as the registry sees it.

A wide table is (time, column), and a long one (time, station), with a third axis if it has
several variables. Arrays are written back into the table that they came from, or as a new matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tecfill.axis import Axis
from tecfill.errors import DataError, UsageError, shape_text
from tecfill.field import Layout
from tecfill.formats import text
from tecfill.formats.dates import date_of
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.tables import cells
from tecfill.formats.tables.records import read_table
from tecfill.formats.tables.rewriting import is_rewritable, rewrite


def sniff(path: Path, head: bytes) -> bool:
    """Claim no file: text has no signature, so the registry tries this format last."""
    return False


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the table as one array, or only the column that `options.var` names."""
    return [Source.of(read_table(path, options))]


def check(layouts: Sequence[Layout]) -> None:
    """Refuse arrays that no table can hold: it has one matrix, or several series of one length."""
    if is_rewritable(layouts):
        return
    shapes = {layout.shape for layout in layouts}
    most = 2 if len(layouts) == 1 else 1
    if len(shapes) > 1 or sum(size > 1 for size in layouts[0].shape) > most:
        listed = " and ".join(shape_text(layout.shape) for layout in layouts)
        raise DataError(
            f"A table holds one matrix, and the data is {listed}. Write .nc or .npz instead."
        )


def check_flag_columns(layouts: Sequence[Layout]) -> None:
    """Refuse --flag-columns unless the input is a table with a header, which is written back."""
    if not is_rewritable(layouts):
        raise UsageError("--flag-columns needs a table as the input. Use --layers FILE.nc.")
    if layouts[0].detail("table").sheet.heading.line is None:
        raise UsageError("--flag-columns needs a table with a header. Use --layers FILE.nc.")


def write(path: Path, products: Sequence[Product]) -> None:
    """Write the products as text, with numbers spelled so that they read back exactly."""
    if is_rewritable([product.layout for product in products]):
        rewrite(path, products)
        return
    header, down, rows = matrix_rows(products)
    delimiter = cells.delimiter_for(path, cells.WHITESPACE)
    # Gaps are spelled out where empty cells would read as a spacer, a header or a line's end.
    bare = down is None and not (rows[0][0] and all(map(any, rows)))
    unclear = bare or (header is None and not any(row[-1] for row in rows))
    if unclear or delimiter == cells.WHITESPACE:
        rows = [[cell or "NaN" for cell in row] for row in rows]
    for row, label in zip(rows, down or (), strict=False):
        row.insert(0, cells.quoted(cells.inert(label), delimiter))
    if header is not None:
        rows.insert(0, [cells.quoted(cells.inert(name), delimiter) for name in header])
    elif rows[0] == [str(number) for number in range(len(rows[0]))]:
        rows[0][0] = "0.0"  # or it would read as the numbers of the columns
    text.write_text(path, "".join(delimiter.join(row) + "\n" for row in rows))


def matrix_rows(
    products: Sequence[Product],
) -> tuple[list[str] | None, list[str] | None, list[list[str]]]:
    """Spell arrays as a header, a first column of labels, and rows in which gaps are empty."""
    layouts = [product.layout for product in products]
    axes = list(layouts[0].axes)
    while len(axes) > (2 if len(layouts) == 1 else 1):
        axes.remove(next(axis for axis in axes if axis.size == 1))
    values = np.hstack([p.whole().values.reshape(axes[0].size, -1) for p in products])
    rows = [
        ["" if number != number else cells.spelled(number, ".") for number in row]
        for row in values.astype(np.float64).tolist()
    ]
    return *_labels([layout.name for layout in layouts], axes, values.shape[1]), rows


def _labels(
    names: Sequence[str], axes: Sequence[Axis], width: int
) -> tuple[list[str] | None, list[str] | None]:
    """Make the header and the first column. The corner names both axes, as in `lat\\lon`."""
    down = _ticks(axes[0])
    named = list(names) if down or len(names) > 1 else None
    across = _ticks(axes[1]) if len(axes) == 2 else named
    if down is None and (across is None or all(map(cells.is_word, across))):
        return across, None
    corner = f"{axes[0].name}\\{axes[1].name if len(axes) == 2 else ''}"
    across = across or [str(index) for index in range(width)]
    return [corner, *across], down or [str(index) for index in range(axes[0].size)]


def _ticks(axis: Axis) -> list[str] | None:
    if axis.labels is not None:
        return list(axis.labels)
    if (seconds := axis.unix_seconds()) is not None:
        return [date_of(second).isoformat() for second in seconds]
    return None if axis.coords is None else [str(tick) for tick in axis.coords]
