"""Tables in HDF5 and NetCDF: compound datasets, and CF's discrete sampling geometries.

CF's points, time series and trajectories (chapter 9) may be orthogonal, padded or ragged. In all of
them the largest variable gives the rows, and every variable that can be spread over those rows is a
column.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tecfill.formats.cf import geometries, hdf5_file
from tecfill.formats.cf.catalogue import Opener, Variable, Variables
from tecfill.formats.packing import Packing, descriptive_attrs, with_gaps
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables.columns import chosen, has_places, key_of
from tecfill.formats.tables.table import BLOCK_ROWS, Block, Column

_BLOCK_BYTES = 2**26
_LINKS = ("sample_dimension", "instance_dimension")  # on the count or the index of a ragged array


@dataclass(frozen=True, eq=False)
class CompoundTable:
    """A `Table` in one dataset, whose path is its `title`."""

    path: Path
    title: str
    columns: Sequence[Column]

    def blocks(
        self, numbers: Sequence[str], texts: Sequence[str] = (), only: Collection[int] | None = None
    ) -> Iterator[Block]:
        """Yield columns as `Table.blocks` does. NumPy picks them faster than HDF5 would."""
        with hdf5_file.open_hdf5(self.path) as file:
            dataset = file[self.title]
            step = max(1, min(BLOCK_ROWS, _BLOCK_BYTES // dataset.dtype.itemsize))
            for start in _starts(len(dataset), step, only):
                rows = hdf5_file.read_dataset(dataset, slice(start, start + step))
                block = {name: with_gaps(rows[name].astype(np.float64), ()) for name in numbers}
                yield block | {name: rows[name] for name in texts}


def compound_tables(path: Path, choices: Mapping[str, str]) -> list[CompoundTable]:
    """List the file's tables that have places. There may be one for each day or station."""
    tables = []
    with hdf5_file.open_hdf5(path) as file:
        for key, dataset in hdf5_file.datasets(file).items():
            kinds = {name: dataset.dtype[name] for name in dataset.dtype.names or ()}
            columns = [
                Column(name, kind.kind in "biuf") for name, kind in kinds.items() if not kind.shape
            ]
            if dataset.ndim == 1 and has_places(columns, choices):
                tables.append(CompoundTable(path, key, columns))
    return tables


@dataclass(frozen=True, eq=False)
class VariableTable:
    """A `Table` with a row for each element of the variable `widest`.

    `keys` are the columns' variables. `levels` names the column of a profile's depths.
    """

    path: Path
    opened: Opener
    options: ReadOptions
    columns: Sequence[Column]
    keys: Mapping[str, str]
    widest: str
    levels: str | None
    title: str

    def blocks(
        self, numbers: Sequence[str], texts: Sequence[str] = (), only: Collection[int] | None = None
    ) -> Iterator[Block]:
        """Yield columns as `Table.blocks` does, in runs along the first dimension."""
        # A pass that asks for two columns looks only at the places, and pools no values.
        if self.levels and self.levels not in numbers and len(numbers) > 2:
            geometries.warn_of_levels(self.path, self.levels)
        with self.opened(self.path) as variables:
            sizes = _sizes(variables[self.widest])
            (along, length), *others = sizes.items()
            width = math.prod(size for _, size in others)
            self.options.check_size(self.path, [width], 8 * (len(numbers) + len(texts)))
            step = max(1, BLOCK_ROWS // max(width, 1))
            for start in _starts(length if width else 0, step, only):
                rows = slice(start, min(start + step, length))
                part = sizes | {along: rows.stop - start}
                yield {
                    name: self._column(variables, name, name in numbers, rows, part)
                    for name in (*numbers, *texts)
                }

    def _column(
        self, variables: Variables, name: str, as_number: bool, rows: slice, part: dict[str, int]
    ) -> np.ndarray:
        variable = variables[self.keys[name]]
        own, along = _sizes(variable), next(iter(part))
        if along not in own:
            self.options.check_size(self.path, variable.shape, 16)
        index = tuple(rows if dimension == along else slice(None) for dimension in own)
        values = np.array(variable.read(index or ...))
        if _is_characters(variable):
            values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
        elif as_number:
            values = Packing.of(variable.dtype, variable.attrs).unpack(values).astype(np.float64)
        if not own.keys() <= part.keys():
            chain = geometries.links_from(along, variables.values())[next(iter(own))]
            found = geometries.owners(self.path, chain, variables[self.widest], rows, len(values))
            return np.where(found < 0, np.nan, values[found]) if as_number else values[found]
        order = [list(own).index(dimension) for dimension in part if dimension in own]
        shape = [size if dimension in own else 1 for dimension, size in part.items()]
        return np.broadcast_to(values.transpose(order).reshape(shape), [*part.values()]).flatten()


def variable_tables(
    path: Path, opened: Opener, options: ReadOptions, choices: Mapping[str, str]
) -> list[VariableTable]:
    """Return the file's one table, if its latitude and longitude share their dimensions.

    On a grid they have one each, and the list is empty.
    """
    with opened(path) as variables:
        usable = [v for v in variables.values() if v.dtype.kind in "biufSOU"]
        every = {Column(v.name, v.is_numeric, descriptive_attrs(v.attrs)): v for v in usable}
        lat, lon = (chosen(list(every), role, choices) for role in ("lat", "lon"))
        if lat is None or lon is None or _sizes(every[lat]) != _sizes(every[lon]):
            return []
        links = [v for v in usable if any(mark in v.attrs for mark in _LINKS)]

        def spreads(variable: Variable, over: Variable) -> bool:
            own, rows = _sizes(variable), _sizes(over)
            linked = geometries.links_from(next(iter(rows)), links) if len(rows) == 1 else {}
            return own.keys() <= rows.keys() or (len(own) == 1 and own.keys() <= linked.keys())

        bounds = {str(v.attrs.get("bounds")) for v in usable}
        arrays = [v for v in usable if v.is_numeric and v.shape and v.name not in bounds]
        arrays = [v for v in arrays if spreads(every[lat], v)]
        wanted = [v for v in arrays if key_of(v.name) == key_of(options.var or "")]
        if not arrays:
            return []
        widest = max(wanted or arrays, key=lambda v: (math.prod(v.shape), len(v.shape)))
        kept = {c.name: (c, v) for c, v in every.items() if spreads(v, widest) and v not in links}
        columns = [
            Column(name, c.is_numeric and (c in (lat, lon) or _may_be_value(v, widest)), c.attrs)
            for name, (c, v) in kept.items()
        ]
        keys = {name: variable.key for name, (_, variable) in kept.items()}
        others = [v for _, v in kept.values() if v is not widest]
        levels = geometries.levels_among(others, every[lat])
        name = levels.name if levels else None
        return [VariableTable(path, opened, options, columns, keys, widest.key, name, widest.group)]


def _starts(length: int, step: int, only: Collection[int] | None) -> list[int]:
    """List the first row of each block that is wanted."""
    return [start for start in range(0, length, step) if only is None or start // step in only]


def _may_be_value(variable: Variable, widest: Variable) -> bool:
    """Whether a variable is a time or has a value in every row, unlike a station's height."""
    is_time = "since" in str(variable.attrs.get("units", "")) or "time" in variable.name.lower()
    return is_time or _sizes(variable) == _sizes(widest)


def _is_characters(variable: Variable) -> bool:
    return variable.dtype == np.dtype("S1") and bool(variable.shape)


def _sizes(variable: Variable) -> dict[str, int]:
    """Map dimensions to sizes, without that of a text's letters. Unnamed ones go by length."""
    pairs = list(zip(variable.dimensions, variable.shape, strict=True))
    pairs = pairs[:-1] if _is_characters(variable) else pairs
    return {name or f"{place}:{size}": size for place, (name, size) in enumerate(pairs)}
