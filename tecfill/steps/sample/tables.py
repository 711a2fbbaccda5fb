"""A table of points written again with the map's values as new columns, a block at a time."""

from __future__ import annotations

import csv
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO

import numpy as np

from tecfill.errors import DataError, UsageError, warn
from tecfill.formats.libraries import upstream, while_reading, while_writing
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables.cells import WHITESPACE
from tecfill.formats.tables.clock import Clock
from tecfill.formats.tables.columns import check_choices, find_meanings, key_of, parse_choices
from tecfill.formats.tables.opening import not_points, open_tables
from tecfill.formats.tables.points import table_clock
from tecfill.formats.tables.table import Block, Table, distinct
from tecfill.formats.tables.text_table import TextTable
from tecfill.steps.io.atomic import staged
from tecfill.steps.io.output import check_destinations
from tecfill.steps.sample.sampling import Sampler

# The delimiters that each extension may keep. The first is for a table that has another.
_DELIMITERS = {".csv": ",;", ".tsv": "\t", ".txt": "\t,;| ", ".dat": "\t,;| "}
_LINES_AT_ONCE = 2**16


@dataclass(frozen=True)
class SampleRequest:
    """What `tecfill sample` was asked. `read_options` name the maps' variable and axes."""

    inputs: tuple[Path, ...]
    at: Path
    output: Path
    read_options: ReadOptions = field(default_factory=ReadOptions)
    columns: tuple[str, ...] = ()


def sample_table(request: SampleRequest) -> None:
    """Write the table with `<var>` and, if the maps have errors, `<var>_std`."""
    delimiters = _DELIMITERS.get(request.output.suffix.lower())
    if delimiters is None:
        raise UsageError(f"{request.output}: sample writes a table. Use {', '.join(_DELIMITERS)}.")
    check_destinations([request.output], [*request.inputs, request.at])
    choices, options = parse_choices(request.columns), request.read_options.for_another_file(None)
    tables = open_tables(request.at, options, choices)
    if not tables:
        raise not_points(request.at)
    check_choices(tables, choices)
    if len({tuple(column.name for column in table.columns) for table in tables}) > 1:
        raise DataError(f"{request.at} holds tables with different columns. Save one by itself.")
    sampler = Sampler.of_files(request.inputs, request.read_options)
    names = _new_names(sampler, tables[0])
    readers = [_Reader(sampler, table, options, choices) for table in tables]
    with (
        staged(request.output) as path,
        while_writing(path),
        path.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file,
    ):
        if isinstance(tables[0], TextTable):
            _write_lines(file, tables[0], readers[0], names, delimiters)
        else:
            writer = csv.writer(file, delimiter=delimiters[0], lineterminator="\n")
            writer.writerow([*(column.name for column in tables[0].columns), *names])
            writer.writerows(upstream(row for reader in readers for row in reader.spelled_rows()))
    sampler.warn_of_missed()


def _new_names(sampler: Sampler, table: Table) -> list[str]:
    """A column of the table is never replaced, since it is what the map will be compared with."""
    taken, stem = {key_of(column.name) for column in table.columns}, sampler.layout.name
    while True:
        names = [f"{stem}_{key}" if key else stem for key in sampler.keys]
        if not taken & set(map(key_of, names)):
            break
        stem += "_map"
    if stem != sampler.layout.name:
        warn(f"{table.path} has its own {sampler.layout.name}, so the map's is named {stem}.")
    return names


class _Reader:
    """The maps at the rows of one table."""

    def __init__(
        self, sampler: Sampler, table: Table, options: ReadOptions, choices: dict[str, str]
    ) -> None:
        meanings = find_meanings(table, choices)
        self.sampler, self.table = sampler, table
        self.clock = table_clock(table, options, choices)
        self.places = [meanings.lat.name, meanings.lon.name]
        timing = self.clock or Clock()
        self.numbers = [*self.places, *(column.name for column in timing.numbers)]
        self.texts = [column.name for column in timing.texts]

    def new_cells(self, block: Block, gap: str = "", decimal: str = ".") -> list[list[str]]:
        """Each new column as text, with the digits that the maps were stored with."""
        time = self.clock.seconds(block) if self.clock else None
        results = self.sampler.at(time, *(block[name] for name in self.places))
        digits = np.finfo(self.sampler.layout.dtype).precision + 1
        return [
            [gap if x != x else f"{x:.{min(digits, 12)}g}".replace(".", decimal) for x in result]
            for result in map(np.ndarray.tolist, results)
        ]

    def spelled_rows(self) -> Iterator[Sequence[str]]:
        """The rows of a binary table. A time with CF units becomes a date, as units are lost."""
        table, clock = self.table, self.clock
        floats = [c.name for c in table.columns if c.is_numeric]
        dated = clock and len(clock.numbers) == 1 and "units" in clock.numbers[0].attrs
        with while_reading(table.path):
            values = table.blocks(floats)
            stored = table.blocks([], [column.name for column in table.columns])
            needed = table.blocks(self.numbers, self.texts)
            for numbers, raw, block in zip(values, stored, needed, strict=True):
                cells = {name: _spelled(raw[name], numbers.get(name)) for name in raw}
                if clock and dated:
                    cells[clock.numbers[0].name] = _iso_dates(clock.seconds(block))
                yield from zip(*cells.values(), *self.new_cells(block), strict=True)


def _spelled(stored: np.ndarray, unpacked: np.ndarray | None) -> list[str]:
    """Numbers in their stored type where that holds them, so that a float32's 0.1 stays 0.1."""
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


def _write_lines(
    file: TextIO, table: TextTable, reader: _Reader, names: list[str], delimiters: str
) -> None:
    """Each line as it was, and then the new cells; or its cells, if the delimiter has to change."""
    header = table.header
    kept = header.delimiter in delimiters
    writer = csv.writer(
        file, delimiter=header.delimiter if kept else delimiters[0], lineterminator="\n"
    )
    gap = "NaN" if kept and header.delimiter == WHITESPACE else ""
    for text, cells, new in upstream(_with_new_cells(table, reader, names, gap)):
        if cells and not kept:
            writer.writerow([*cells, *new])
        elif cells:
            file.write(text + header.delimiter)
            writer.writerow(new) if any(new) else file.write(header.delimiter.join(new) + "\n")
        elif kept:
            file.write(text + "\n")


def _with_new_cells(
    table: TextTable, reader: _Reader, names: list[str], gap: str
) -> Iterator[tuple[str, list[str], Sequence[str]]]:
    lines = table.lines()
    while True:
        with while_reading(table.path):
            batch = list(itertools.islice(lines, _LINES_AT_ONCE))
            block = table.block_of(batch, reader.numbers, reader.texts)
        if not batch:
            return
        new = zip(*reader.new_cells(block, gap, table.decimal), strict=True)
        for line in batch:
            if line.number == table.header.above + 1:
                yield line.text, table.header.names, names
            else:
                yield line.text, line.cells, next(new) if line.cells else ()
