"""Parquet files: the format as the registry sees it.

They are read by the common table reader. From Parquet to Parquet the columns keep their types and
metadata, and every cell that was not filled is copied.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.formats.product import Product
from tecfill.formats.tables import cells, parquet_cells
from tecfill.formats.tables.matrix import check, open_sources
from tecfill.formats.tables.rewriting import Cell, Rewriting, in_place

__all__ = ["check", "open_sources", "sniff", "write"]
_FIRST_ROW = 2  # the line of the first row, under the names


def sniff(path: Path, head: bytes) -> bool:
    """Recognise the file by its signature."""
    return head.startswith(parquet_cells.SIGNATURE)


def write(path: Path, products: Sequence[Product]) -> None:
    """Write the input's table with its gaps filled, or else a new one."""
    source = in_place(products, "parquet")
    table = _refilled(source, Rewriting(products)) if source else _new_table(products)
    parquet_cells.library("pyarrow.parquet").write_table(table, path)


def _new_table(products: Sequence[Product]) -> Any:
    from tecfill.formats.tables.typed_columns import typed_table

    arrow, (_, names, columns) = parquet_cells.library(), typed_table(products)
    counts = Counter(names or ())
    own = [
        name if name and counts[name] == 1 else f"{name} {position}".strip()
        for position, name in enumerate(names or [""] * len(columns))
    ]
    return arrow.table([arrow.array(column, from_pandas=True) for column in columns], names=own)


def _refilled(source: Path, rewriting: Rewriting) -> Any:
    arrow = parquet_cells.library()
    with parquet_cells.opened(source) as file:
        table = file.read()
    rows = list(rewriting.by_line(range(_FIRST_ROW, table.num_rows + _FIRST_ROW)))
    old = np.array([line for line, _ in rows]) - _FIRST_ROW
    edits = [(row, edit) for row, (_, edit) in enumerate(rows) if edit]
    fields, columns = list(table.schema), table.columns
    for position, field in enumerate(parquet_cells.column_order(table.schema)):
        new = {row: edit.new[position] for row, edit in edits if position in edit.new}
        column, index = columns[field], old.copy()
        if new:
            values = _like(column.type, list(new.values()))
            index[list(new)] = len(column) + np.arange(len(new))
            column = arrow.chunked_array([*column.cast(values.type, safe=False).chunks, values])
        columns[field] = column.take(index)
        fields[field] = fields[field].with_type(column.type)
        fields[field] = fields[field].with_nullable(fields[field].nullable or column.null_count > 0)
    for number, name in enumerate(rewriting.added_names):
        added = np.array([edit.added[number] if edit else np.nan for _, edit in rows])
        kind = arrow.uint8() if name.endswith("_flag") else arrow.float64()
        columns.append(arrow.array(added, from_pandas=True).cast(kind))
        fields.append(arrow.field(name, kind))
    return arrow.table(columns, schema=arrow.schema(fields, _metadata(table.schema, fields)))


def _like(kind: Any, values: Sequence[Cell]) -> Any:
    """Store new cells in a column's type. Whole numbers become floats if a fill needs that."""
    import pandas as pd

    arrow = parquet_cells.library()
    if parquet_cells.is_numeric(kind):
        numbers = np.array([np.nan if value == "" else value for value in values], np.float64)
        array = arrow.array(numbers, from_pandas=True)
        try:
            return array if arrow.types.is_decimal(kind) else array.cast(kind)
        except arrow.ArrowInvalid:
            return array
    texts = [x if isinstance(x, str) else cells.spelled(x, ".") if x == x else "" for x in values]
    given = pd.Series([text or None for text in texts], dtype=object)
    if arrow.types.is_duration(kind):
        given = pd.to_timedelta(given)
    elif arrow.types.is_temporal(kind):
        given = pd.to_datetime(given, format="mixed", utc=True)
    return (
        arrow.array(given, from_pandas=True).cast(kind)
        if any(texts)
        else arrow.nulls(len(texts), kind)
    )


def _metadata(schema: Any, fields: Sequence[Any]) -> dict[bytes, bytes]:
    """Copy the file's metadata, and tell pandas which columns have become floats."""
    metadata, about = dict(schema.metadata or {}), schema.pandas_metadata
    changed = {new.name for old, new in zip(schema, fields, strict=False) if old.type != new.type}
    for column in about["columns"] if about else ():
        if column.get("field_name") in changed:
            column.update(pandas_type="float64", numpy_type="float64", metadata=None)
    return metadata | ({b"pandas": json.dumps(about).encode()} if about else {})
