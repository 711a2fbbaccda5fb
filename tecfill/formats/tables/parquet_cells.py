"""A Parquet file as lines of CSV, so that it is read like any other table."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tecfill.errors import DataError
from tecfill.formats import text
from tecfill.formats.libraries import require
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables import cells

SIGNATURE = b"PAR1"
_BLOCK_CELLS = 2**18
_BYTES_PER_CELL = 300  # of memory, for a table that is parsed whole


def library(module: str = "pyarrow") -> Any:
    """Import a module of pyarrow."""
    return require(module, extra="parquet", purpose="A Parquet file")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open the file, and name the format if pyarrow cannot read it."""
    arrow = library()
    try:
        with path.open("rb") as file:
            yield library("pyarrow.parquet").ParquetFile(file)
    except (arrow.ArrowException, OSError) as error:
        cause = " ".join(str(error).split())[:150].rstrip(".")
        raise DataError(
            f"{path} is a damaged or truncated Parquet file ({cause}). Fetch or save it again."
        ) from error


def column_order(schema: Any) -> list[int]:
    """List the fields in the order of the table's columns. pandas stores its index last."""
    index = (schema.pandas_metadata or {}).get("index_columns", ())
    return sorted(range(len(schema)), key=lambda field: schema.names[field] not in index)


def text_positions(path: Path, options: ReadOptions) -> set[int]:
    """Find the columns that are stored as text, after refusing a table too large to parse whole."""
    with opened(path) as file:
        about, schema = file.metadata, file.schema_arrow
    options.check_size(path, (about.num_rows, len(schema)), _BYTES_PER_CELL)
    stored = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    text.check_parsing_memory(path, stored, options)
    kinds = [schema.types[field] for field in column_order(schema)]
    return {position for position, kind in enumerate(kinds) if not is_numeric(kind)}


def is_numeric(kind: Any) -> bool:
    """Whether an Arrow type holds numbers."""
    types = library().types
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def line_blocks(path: Path) -> Iterator[list[str]]:
    """Yield the line of names, and then the rows in blocks. Numbers read back exactly."""
    with opened(path) as file:
        order, names = column_order(file.schema_arrow), file.schema_arrow.names
        names = ["" if name.startswith("__index_level_") else name for name in names]
        yield [",".join(cells.quoted(names[field], ",") for field in order) + "\n"]
        for batch in file.iter_batches(max(_BLOCK_CELLS // max(len(order), 1), 1)):
            columns = [_spelled(batch.column(field)) for field in order]
            yield [",".join(row) + "\n" for row in zip(*columns, strict=True)]


def _spelled(column: Any) -> list[str]:
    arrow = library()
    if is_numeric(column.type):
        return list(column.cast(arrow.string()).fill_null("NaN").to_pylist())
    if arrow.types.is_timestamp(column.type) or arrow.types.is_duration(column.type):
        times = column.to_pandas()
        return list(times.astype(str).mask(times.isna(), ""))
    return ["" if cell is None else cells.quoted(str(cell), ",") for cell in column.to_pylist()]
