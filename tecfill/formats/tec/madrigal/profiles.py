"""Madrigal's tables of radars, which have a record at each time and in it a row for each gate.

A table with one row in each record, such as a magnetometer's, is a series.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.errors import DataError, warn
from tecfill.field import Field, Layout, Origin
from tecfill.formats.cf import hdf5_file
from tecfill.formats.dates import time_axis
from tecfill.formats.packing import with_gaps
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.tables.binary_tables import CompoundTable
from tecfill.formats.tec.madrigal.arrays import TABLE
from tecfill.formats.tec.madrigal.table import chosen_names

_PARAMETERS = "Metadata/Data Parameters"
_LEVELS, _POINTING = ("range", "gdalt"), ("azm", "elm")
_STEADY_DEGREES = 1.0


def open_profiles(path: Path, options: ReadOptions) -> Source:
    """Open the parameter that `--var` names as (time, gate), at the middle of each record."""
    with hdf5_file.open_hdf5(path) as file:
        stored, rows = {name.lower(): name for name in file[TABLE].dtype.names}, len(file[TABLE])
        about = file[_PARAMETERS][:] if _PARAMETERS in file else ()
        units = {row[0].decode().lower(): row[3].decode(errors="replace") for row in about}
    if options.var is None:
        raise DataError(
            f"{path} is a Madrigal table of another instrument than GNSS. Choose a parameter with "
            f"--var: {', '.join(stored)}."
        )
    name = chosen_names(path, list(stored), options)[0]
    level = next((key for key in _LEVELS if key in stored), None)
    keys = [key for key in ("ut1_unix", "ut2_unix", level, *_POINTING, name) if key in stored]
    options.check_size(path, (rows, len(keys)), 24)
    blocks = list(CompoundTable(path, TABLE, ()).blocks([stored[key] for key in keys]))
    table = {key: np.concatenate([[], *(block[stored[key]] for block in blocks)]) for key in keys}
    middles = (table["ut1_unix"] + table.get("ut2_unix", table["ut1_unix"])) / 2
    times, records = np.unique(middles, return_inverse=True)
    axes, index = [time_axis(times)], [records]
    if len(times) < rows:
        beams = [table[key] for key in _POINTING if key in table]
        levels, gates = _gates(path, records, table[level] if level else np.zeros(rows), beams)
        axes.append(Axis(level or "gate", Role.SPACE, len(levels), levels, {"units": "km"}))
        index.append(gates)
    if any(
        np.ptp(np.unwrap(table[k], period=360)) > _STEADY_DEGREES for k in _POINTING if k in table
    ):
        warn(f"{path}: the antenna moves, and its records are filled as if it did not.")
    options.check_size(path, [axis.size for axis in axes], 8)
    values = np.full([axis.size for axis in axes], np.nan)
    values[tuple(index)] = with_gaps(table[name], options.missing_values)
    attrs = {} if units.get(name, "N/A") == "N/A" else {"units": units[name]}
    layout = Layout(name, tuple(axes), attrs, values.dtype, origin=Origin(path, "madrigal"))
    return Source.of(Field(values, layout))


def _gates(
    path: Path, records: np.ndarray, levels: np.ndarray, beams: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Find the level of each gate, and the gate of each row. `beams` are the rows' directions.

    A radar's ranges shift a little from one record to the next. The gates are then the median
    levels of the fullest records, and each row goes to the nearest, or by its rank in its record.
    """
    order, counts = np.lexsort((levels, records)), np.bincount(records)
    fullest = levels[order][counts[records[order]] == counts.max()].reshape(-1, counts.max())
    medians, ranks = np.median(fullest, 0), np.empty(len(levels), np.intp)
    ranks[order] = np.arange(len(levels)) - (np.cumsum(counts) - counts)[records[order]]
    ways = [
        (x, np.searchsorted((x[1:] + x[:-1]) / 2, levels)) for x in (np.unique(levels), medians)
    ]
    has_one_beam = len(np.unique(np.column_stack([records, *np.nan_to_num(beams)]), axis=0)) == len(
        counts
    )
    for centres, gates in [*ways, (medians, ranks)] if has_one_beam else ():
        if 1 < len(centres) <= 2 * counts.max() and (np.diff(centres) > 0).all():
            is_near = np.abs(levels - centres[gates]) <= np.gradient(centres)[gates]
            if is_near.all() and len(np.unique(records * len(centres) + gates)) == len(levels):
                return centres, gates
    raise DataError(
        f"{path} is a Madrigal table whose records do not share their gates, as when a radar has "
        "several beams. Export one beam, or give gdlat and glon too and fill it as points."
    )
