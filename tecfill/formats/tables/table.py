"""The interface between a source of cells and the code that interprets them.

A `Table` gives named columns in blocks of rows, so that its size does not matter. Text, compound
HDF5 datasets and CF variables implement it; roles and times are found on top of it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

BLOCK_ROWS = 2**18  # tens of megabytes of the widest tables, and few enough calls to cost nothing
Block = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Column:
    """A column's `name` as the file spells it, and its CF attributes, such as units."""

    name: str
    is_numeric: bool
    attrs: Mapping[str, Any] = field(default_factory=dict)


class Table(Protocol):
    """Rows under named columns. Each pass opens the file anew, so there is nothing to close."""

    @property
    def path(self) -> Path:
        """The file that holds the table."""

    @property
    def columns(self) -> Sequence[Column]:
        """The columns, in the file's order."""

    @property
    def title(self) -> str:
        """Text that may hold a date which the rows lack, such as the path of an HDF5 group."""

    def blocks(
        self, numbers: Sequence[str], texts: Sequence[str] = (), only: Collection[int] | None = None
    ) -> Iterator[Block]:
        """Yield the named columns of every block of rows, or of the blocks numbered in `only`.

        `numbers` come as float64 with NaN in gaps. `texts` come as they are stored, which may be
        as bytes or numbers; `distinct` turns them into text.
        """


def distinct(cells: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the different texts of a column, and the index among them of each row's."""
    import pandas as pd

    if cells.dtype.kind == "S" and cells.dtype.itemsize <= 8:  # hashed ten times faster as numbers
        index, keys = pd.factorize(cells.astype("S8").view(np.uint64))
        found = keys.view("S8")
    else:
        native = cells.astype(cells.dtype.newbyteorder("="), copy=False)
        index, found = pd.factorize(native, use_na_sentinel=False)
    return [_cell_text(cell) for cell in found.tolist()], index


def _cell_text(cell: object) -> str:
    """Convert a stored cell to text. A whole number has no point, and NaN is empty."""
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "replace").strip("\0 ")
    if isinstance(cell, float):
        return "" if cell != cell else repr(cell).removesuffix(".0")
    return str(cell).strip()


def as_text(column: pd.Series) -> pd.Series:
    """Convert a column to text, with whole numbers written as such whatever their type."""
    if column.dtype.kind == "f":
        known = column.dropna().to_numpy(np.float64)
        if (np.abs(known) < 2**53).all() and not (known % 1).any():
            column = column.astype("Int64")
    return column.astype(str).mask(column.isna(), "").str.strip()


def as_numbers(cells: np.ndarray | pd.Series) -> np.ndarray:
    """Convert cells of any type to float64, with NaN for each that is no number."""
    import pandas as pd

    array = np.asarray(cells)
    if array.dtype.kind in "iuf":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind in "bMm":
        return np.full(len(array), np.nan)
    texts, index = distinct(array)
    numbers = pd.to_numeric([text.replace(",", ".") for text in texts], errors="coerce")
    return np.asarray(numbers, np.float64)[index]


def finite_numbers(cells: pd.Series) -> np.ndarray | None:
    """Convert cells to float64, or return None if one is empty or no number."""
    numbers = np.array(as_numbers(cells))
    return numbers if np.isfinite(numbers).all() else None
