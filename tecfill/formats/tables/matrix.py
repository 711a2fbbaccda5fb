"""Tables and bare matrices as CSV or whitespace text: the format as the registry sees it.

A wide table is (time, column), and a long one (time, station), with a third axis if it has
several variables. `ReadOptions.var` takes one column instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tecfill.field import Layout
    from tecfill.formats.product import Product
    from tecfill.formats.source import ReadOptions, Source


def sniff(path: Path, head: bytes) -> bool:
    """Text has no signature, and raw video can look like it. The registry tries it last."""
    return False


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """The table's one array. pandas loads here, so that sniffing other files does without."""
    from tecfill.formats.source import Source
    from tecfill.formats.tables.records import read_table

    return [Source.of(read_table(path, options))]


def check(layouts: Sequence[Layout]) -> None:
    """Refuse arrays that no table can hold."""
    from tecfill.formats.tables import writing

    writing.check(layouts)


def write(path: Path, products: Sequence[Product]) -> None:
    """The table that the products were read from, filled; or else a new one."""
    from tecfill.formats.tables import writing

    writing.write(path, products)
