"""A table of points written again with the map's values as new columns, a block at a time."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tecfill.errors import DataError, UsageError, warn
from tecfill.formats import text
from tecfill.formats.libraries import upstream, while_reading, while_writing
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables import cells
from tecfill.formats.tables.columns import (
    check_choices,
    find_roles,
    key_of,
    not_points,
    parse_choices,
)
from tecfill.formats.tables.opening import open_tables
from tecfill.formats.tables.points import point_times
from tecfill.formats.tables.rows import Row
from tecfill.formats.tables.table import Block, Table, distinct
from tecfill.formats.tables.text_table import TextTable
from tecfill.steps.io.atomic import staged
from tecfill.steps.io.output import check_destinations
from tecfill.steps.sample.request import Sighting
from tecfill.steps.sample.sampling import Sampler
from tecfill.steps.sample.sights import Sights, line_columns

_EXTENSIONS = (".csv", ".tsv", ".txt", ".dat")


@dataclass(frozen=True)
class SampleRequest:
    """What `tecfill sample` was asked. `read_options` name the maps' variable and axes."""

    inputs: tuple[Path, ...]
    at: Path
    output: Path
    read_options: ReadOptions = field(default_factory=ReadOptions)
    sighting: Sighting = field(default_factory=Sighting)


def sample_table(request: SampleRequest) -> None:
    """Write the table with `<var>` and, if the maps have errors, `<var>_std`."""
    if request.output.suffix.lower() not in _EXTENSIONS:
        raise UsageError(f"{request.output}: sample writes a table. Use {', '.join(_EXTENSIONS)}.")
    check_destinations([request.output], [*request.inputs, request.at])
    options = request.read_options.for_places()
    choices = parse_choices(options.columns)
    tables = open_tables(request.at, options, choices)
    if not tables:
        raise not_points(request.at)
    check_choices(tables, choices)
    if len({tuple(column.name for column in table.columns) for table in tables}) > 1:
        raise DataError(f"{request.at} holds tables with different columns. Save one by itself.")
    sampler = Sampler.of_files(request.inputs, request.read_options.for_arrays())
    sights = Sights(sampler, request.sighting)
    names = _new_names(sights, tables[0])
    readers = [_RowSampler(sights, table, options, choices) for table in tables]
    first = tables[0]
    is_text = isinstance(first, TextTable)
    style = text.style_of(first.path, options) if is_text else text.Style()
    with (
        staged(request.output) as path,
        while_writing(path),
        path.open("w", -1, style.encoding or "utf-8", "surrogateescape", style.line_end) as file,
    ):
        if isinstance(first, TextTable):
            delimiter = cells.delimiter_for(request.output, first.header.delimiter)
            file.writelines(upstream(readers[0].lines(first, names, delimiter)))
        else:
            delimiter = cells.delimiter_for(request.output, "\t")
            writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
            writer.writerow([*(column.name for column in first.columns), *names])
            writer.writerows(upstream(row for reader in readers for row in reader.spelled_rows()))
    sampler.warn_of_missed()


def _new_names(sights: Sights, table: Table) -> list[str]:
    """Name the new columns so that they replace none of the table's own."""
    taken, names = {key_of(column.name) for column in table.columns}, []
    for name, keys in sights.quantities:
        stem = name
        while taken & {key_of(f"{stem}_{key}") for key in keys}:
            stem += "_map"
        if stem != name:
            warn(f"{table.path} has its own {name}, so the map's is named {stem}.")
        names += [f"{stem}_{key}" if key else stem for key in keys]
    return names


class _RowSampler:
    """A reader of the maps at the rows of one table."""

    def __init__(
        self, sights: Sights, table: Table, options: ReadOptions, choices: dict[str, str]
    ) -> None:
        lines = {} if sights.height is None else line_columns(table, choices)
        choices = choices | lines
        meanings = find_roles(table, choices)
        self.sights, self.table = sights, table
        self.clock = point_times(table, options, choices)
        self.places = [*lines.values()] or [meanings.lat.name, meanings.lon.name]
        self.numbers = [*self.places, *(self.clock.numbers if self.clock else ())]
        self.texts = self.clock.texts if self.clock else []

    def new_cells(self, block: Block, gap: str = "", decimal: str = ".") -> list[list[str]]:
        """Spell each new column, with the digits that the maps were stored with."""
        time = self.clock.seconds(block) if self.clock else None
        found = self.sights.at(time, *(block[name] for name in self.places))
        results = [array for quantity in found for array in quantity.values()]
        digits = np.finfo(self.sights.sampler.layout.dtype).precision + 1
        return [
            [gap if x != x else f"{x:.{min(digits, 12)}g}".replace(".", decimal) for x in result]
            for result in map(np.ndarray.tolist, results)
        ]

    def lines(self, table: TextTable, names: list[str], delimiter: str) -> Iterator[str]:
        """Yield each line with the new cells. With another delimiter, only rows are kept."""
        header = table.header
        gap = "NaN" if delimiter == cells.WHITESPACE else ""
        with while_reading(table.path):
            for first, lines in table.line_blocks():
                rows = table.rows(first, lines)
                block = table.block_of(rows, self.numbers, self.texts)
                added = list(zip(*self.new_cells(block, gap, table.decimal), strict=True))
                if first <= header.line < first + len(lines):
                    rows = [Row(header.line, header.names, header.line), *rows]
                    added = [tuple(names), *added]
                done = first
                for row, new in zip(rows, added, strict=True):
                    spelled = [cells.quoted(cell, delimiter) for cell in new]
                    if delimiter == header.delimiter:
                        yield from lines[done - first : row.line - first]
                        old = "".join(lines[row.line - first : row.last + 1 - first])
                        old = old.removesuffix("\n")
                        if not row.cells[-1] and old.count(delimiter) < len(row.cells) - 1:
                            old += delimiter  # the header alone ends with one
                        yield cells.patched(old, delimiter, len(row.cells), {}, spelled) + "\n"
                    else:
                        own = (cells.quoted(cell, delimiter) for cell in row.cells)
                        yield delimiter.join([*own, *spelled]) + "\n"
                    done = row.last + 1
                yield from lines[done - first :] if delimiter == header.delimiter else ()

    def spelled_rows(self) -> Iterator[Sequence[str]]:
        """Yield a binary table's rows as text. A time with CF units becomes a date."""
        table, clock = self.table, self.clock
        floats = [c.name for c in table.columns if c.is_numeric]
        timing = self.numbers[len(self.places) :]
        dated = [c.name for c in table.columns if "units" in c.attrs and timing == [c.name]]
        with while_reading(table.path):
            values = table.blocks(floats)
            stored = table.blocks([], [column.name for column in table.columns])
            needed = table.blocks(self.numbers, self.texts)
            for numbers, raw, block in zip(values, stored, needed, strict=True):
                own = {name: _spelled(raw[name], numbers.get(name)) for name in raw}
                if clock and dated:
                    own[dated[0]] = _iso_dates(clock.seconds(block))
                yield from zip(*own.values(), *self.new_cells(block), strict=True)


def _spelled(stored: np.ndarray, unpacked: np.ndarray | None) -> list[str]:
    """Spell stored cells. Numbers keep their stored type, so that a float32's 0.1 stays 0.1."""
    if unpacked is None:
        texts, index = distinct(stored)
        return [texts[position] for position in index]
    gaps = np.isnan(unpacked)
    if not (stored == unpacked)[~gaps].all():
        stored = unpacked.astype(np.float32) if stored.dtype.itemsize < 4 else unpacked
    return np.where(gaps, "", stored.astype(str)).tolist()


def _iso_dates(seconds: np.ndarray) -> list[str]:
    unit, scale = ("ms", 1000) if (np.nan_to_num(seconds).round(3) % 1).any() else ("s", 1)
    dates = np.rint(np.nan_to_num(seconds) * scale).astype(np.int64).astype(f"M8[{unit}]")
    return np.where(np.isnan(seconds), "", np.char.add(dates.astype(str), "Z")).tolist()
