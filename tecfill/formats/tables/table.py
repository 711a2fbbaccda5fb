"""What every file of points is to the code that reads it: named columns, in blocks of rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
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
    """`name` is spelled as in the file. `attrs` are CF attributes, such as units."""

    name: str
    is_numeric: bool
    attrs: Mapping[str, Any] = field(default_factory=dict)


class Table(Protocol):
    """It opens its file anew for each pass, so there is nothing to close."""

    @property
    def path(self) -> Path:
        """The file."""

    @property
    def columns(self) -> Sequence[Column]:
        """In the file's order."""

    @property
    def title(self) -> str:
        """Where a date may stand that the rows lack, such as the path of an HDF5 group."""

    def blocks(self, numbers: Sequence[str], texts: Sequence[str] = ()) -> Iterator[Block]:
        """Every row, in order. `numbers` come as float64 with NaN in gaps.

        `texts` come as they are stored, which may be as bytes or numbers; see `distinct`.
        """


def distinct(cells: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The different texts of a column, and the index among them of each row's."""
    import pandas as pd

    if cells.dtype.kind == "S" and cells.dtype.itemsize <= 8:  # hashed ten times faster as numbers
        index, keys = pd.factorize(cells.astype("S8").view(np.uint64))
        found = keys.view("S8")
    else:
        native = cells.astype(cells.dtype.newbyteorder("="), copy=False)
        index, found = pd.factorize(native, use_na_sentinel=False)
    return [_cell_text(cell) for cell in found.tolist()], index


def _cell_text(cell: object) -> str:
    """A stored cell as text: bytes decoded, a whole number without its point, NaN as nothing."""
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "replace").strip("\0 ")
    if isinstance(cell, float):
        return "" if cell != cell else repr(cell).removesuffix(".0")
    return str(cell).strip()


def as_text(column: pd.Series) -> pd.Series:
    """Each cell as text, with whole numbers as such whatever their type."""
    if column.dtype.kind == "f":
        known = column.dropna().to_numpy(np.float64)
        if (np.abs(known) < 2**53).all() and not (known % 1).any():
            column = column.astype("Int64")
    return column.astype(str).mask(column.isna(), "").str.strip()


def finite_numbers(column: pd.Series) -> np.ndarray | None:
    """The numbers of a column of any type, or None if a cell is empty or no number."""
    import pandas as pd

    if column.dtype.kind not in "iuf":
        column = pd.to_numeric(as_text(column).str.replace(",", "."), errors="coerce")
    numbers = column.to_numpy(np.float64, na_value=np.nan)
    return numbers if np.isfinite(numbers).all() else None
