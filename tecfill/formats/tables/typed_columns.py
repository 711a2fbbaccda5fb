"""A result as columns of numbers, dates and text, for a new workbook or Parquet file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from tecfill.formats.product import Product
from tecfill.formats.tables import cells
from tecfill.formats.tables.matrix import matrix_rows
from tecfill.formats.tables.rewriting import Rewriting, is_rewritable

_DATE_WITHOUT_ZONE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?")


class TypedTable(NamedTuple):
    """The rows `above` the data, of which `names` is one if there are any, and the `columns`."""

    above: list[list[str]]
    names: list[str] | None
    columns: list[pd.Series]


def typed_table(products: Sequence[Product]) -> TypedTable:
    """Lay out the products as their input table was, or else as a matrix. Codes stay text."""
    if is_rewritable([product.layout for product in products]):
        table = Rewriting(products)
        sheet, rows = table.sheet, [table.cells(edit, ".") for edit in table.edits]
        above, names = table.rows_above(), sheet.heading.names
        names = names and [*names, *table.added_names]
        texts = {sheet.position(label) for label in sheet.labels}
    else:
        names, down, rows = matrix_rows(products)
        rows = [[label, *row] for label, row in zip(down, rows, strict=True)] if down else rows
        above = [names] if names else []
        texts = {0} if down and products[0].layout.axes[0].labels else set()
    columns = zip(*rows, strict=True)
    return TypedTable(above, names, [_typed(own, i in texts) for i, own in enumerate(columns)])


def _typed(column: Sequence[str], is_text: bool) -> pd.Series:
    texts = pd.Series([cell or None for cell in column], dtype=object)
    if any(column) and all(map(_DATE_WITHOUT_ZONE.fullmatch, filter(None, column))):
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
        return dates if dates.count() == texts.count() else texts
    if is_text or (all(map(str.isdigit, column)) and any(x[0] == "0" != x for x in column)):
        return texts
    if all(re.fullmatch(r"-?[0-9]{1,18}", cell) for cell in column):
        return pd.Series(list(map(int, column)))
    try:
        return pd.Series(cells.to_numbers(column, "."))
    except ValueError:
        return texts
