"""`tecfill grid`: the median, the count and the standard error of the points in each cell."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tecfill import formats
from tecfill.engine.points.bins import standard_errors
from tecfill.engine.problem import Progress, no_progress
from tecfill.errors import DataError, UsageError
from tecfill.field import Field, Kind, Layout
from tecfill.formats.product import Layer, Product
from tecfill.formats.source import ReadOptions
from tecfill.formats.tables.columns import is_tec
from tecfill.formats.tables.points import Measurements, Names, Rows
from tecfill.formats.tables.times import as_seconds
from tecfill.formats.units import TEC_ATTRS
from tecfill.runtime.resources import default_memory, default_threads, peak_memory
from tecfill.steps.io.atomic import workspace
from tecfill.steps.io.description import describe_layout
from tecfill.steps.io.kinds import kind_of
from tecfill.steps.io.output import check_destinations, write_products
from tecfill.steps.io.reports import recorded_warnings, report_head, write_report
from tecfill.steps.points.cells import Cells, plan_cells
from tecfill.steps.points.grouping import grouped
from tecfill.steps.points.inputs import Survey, open_measurements
from tecfill.steps.points.request import Gridding
from tecfill.steps.points.slant import survey_vertical
from tecfill.version import __version__

BYTES_PER_CELL = 40  # three arrays of four bytes, and what the errors and a writer copy of them
_COARSEST_ROUNDING = 1e-4  # of the values' spread; float32 is used if it rounds by less
_UNNAMED = ("", "None", "nan", "<NA>")  # what missing names become as text


class Binned(NamedTuple):
    """Maps with NaN in empty cells and the standard errors of the others, and each cell's rows."""

    field: Field
    counts: np.ndarray

    @property
    def layers(self) -> dict[str, Layer]:
        """`<var>_count`, to write beside the values."""
        about = {"long_name": f"number of measurements of {self.field.name}", "units": "1"}
        return {"count": Layer(self.counts, about)}


@dataclass(frozen=True)
class GridRequest:
    """What `tecfill grid` was asked. Each input is a FILE[:VAR]; `command` is for history."""

    inputs: Sequence[Path]
    output: Path
    gridding: Gridding = field(default_factory=Gridding)
    read_options: ReadOptions = field(default_factory=ReadOptions)
    report: Path | None = None
    command: str = "tecfill grid"
    where: Sequence[str] = ()
    kind: str | None = None


def grid_files(request: GridRequest, progress: Progress = no_progress) -> dict[str, Any]:
    """Bin and write, and return the report."""
    files = [str(spec) for spec in request.inputs]
    with recorded_warnings() as warnings:
        writer = formats.writer_for(request.output)
        check_destinations([request.output, request.report], files)
        inputs = open_measurements(
            request.inputs, request.read_options, request.gridding, request.where
        )
        found = survey_vertical(inputs, request.gridding, 0, default_threads(), progress)
        cells = plan_cells(found, request.gridding, BYTES_PER_CELL, request.read_options.max_bytes)
        writer.check([layout_of(found, cells)])
        refuse_angles_and_classes(layout_of(found, cells), request.kind)
        with workspace(request.output) as folder:
            binned = bin_medians(found, cells, folder, progress)
        history = f"{request.command} (tecfill {__version__})"
        write_products(request.output, [Product.of(binned.field, binned.layers, history)])
    report = report_head("grid", files if request.report else []) | {
        "variables": [describe_layout(binned.field.layout)],
        "points": found.describe() | cells.describe(),
        "observed_cells": int(np.count_nonzero(binned.counts)),
        "peak_memory_bytes": peak_memory(),
        "warnings": warnings,
    }
    if request.report:
        write_report(request.report, report)
    return report


def grid_arrays(
    time: ArrayLike | None,
    lat: ArrayLike,
    lon: ArrayLike,
    values: ArrayLike,
    *,
    cell: float | tuple[float, float] | None = None,
    step: str | float | None = None,
    region: Sequence[float] | None = None,
    name: str = "value",
    min_elevation: float | None = None,
    slant: bool = False,
    shell_height: float | None = None,
    **columns: Any,
) -> Binned:
    """Bin points that are in memory, as `tecfill grid` does. `step` is "15min", or seconds.

    `time` holds dates, their ISO text or Unix seconds. The arrays must broadcast together, and so
    must the further `columns` of `measurements_of`.

    >>> binned = grid_arrays(None, [0.1, 0.2, -0.1, 1], 7, [1, 2, 50, 4], cell=1)
    >>> binned.field.values.ravel().tolist(), binned.counts.ravel().tolist()
    ([nan, 2.0, 4.0], [0, 3, 1])
    """
    points = measurements_of(time, lat, lon, values, name=name, **columns)
    gridding = gridding_of(cell, step, region, min_elevation, slant, shell_height)
    found = survey_vertical([points], gridding, 0, default_threads())
    return bin_medians(found, plan_cells(found, gridding, BYTES_PER_CELL, default_memory()), None)


def gridding_of(
    cell: float | tuple[float, float] | None,
    step: str | float | None,
    region: Sequence[float] | None,
    min_elevation: float | None = None,
    slant: bool = False,
    shell_height: float | None = None,
) -> Gridding:
    """Check Python's keywords for a grid. `step` is such as "15min", or a number of seconds."""
    sizes = None if cell is None else np.broadcast_to(np.asarray(cell, float), 2)
    if sizes is not None and not ((sizes > 0) & (sizes <= 90)).all():
        raise UsageError(f"cell is {cell!r}. Use degrees above 0 and up to 90.")
    return Gridding(
        None if sizes is None else (float(sizes[0]), float(sizes[1])),
        None if region is None else tuple(region),
        min_elevation,
        slant,
        shell_height,
        step=step if step is None or isinstance(step, str) else f"{step:f}s",
    )


def measurements_of(
    time: ArrayLike | None,
    lat: ArrayLike,
    lon: ArrayLike,
    values: ArrayLike,
    *,
    name: str = "value",
    units: str = "",
    station: ArrayLike | None = None,
    satellite: ArrayLike | None = None,
    elevation: ArrayLike | None = None,
    error: ArrayLike | None = None,
) -> Measurements:
    """Present arrays that broadcast together as a table of points.

    `station` and `satellite` hold names or numbers, with None, NaN or "" where unknown.
    """
    numbers = {"lat": lat, "lon": lon, "value": values, "elevation": elevation, "error": error}
    labels = {"station": station, "satellite": satellite}
    columns = {"time": np.zeros(()) if time is None else as_seconds(time)}
    try:
        for key, each in numbers.items():
            if each is not None:
                columns[key] = np.ma.filled(np.ma.masked_invalid(each).astype(float), np.nan)
        columns |= {key: np.asarray(each, str) for key, each in labels.items() if each is not None}
        arrays = np.broadcast_arrays(*columns.values())
    except ValueError as problem:
        raise UsageError(f"time, lat, lon and values must fit together: {problem}") from None
    columns = {key: array.ravel() for key, array in zip(columns, arrays, strict=True)}

    def read(stations: Names, satellites: Names) -> Iterator[Rows]:
        coded = dict(columns)
        for key, known in (("station", stations.numbers), ("satellite", satellites.numbers)):
            if key in columns:
                names, index = np.unique(columns[key], return_inverse=True)
                codes = [
                    -1 if n in _UNNAMED else known.setdefault(n, len(known)) for n in names.tolist()
                ]
                coded[key] = np.array(codes, np.int32)[index]
        yield Rows.of(**coded)

    attrs = {"units": units} if units else TEC_ATTRS if is_tec(name) else {}
    roles = {key: key for key in columns}
    return Measurements(Path(name), name, attrs, time is not None, roles, read)


def layout_of(found: Survey, cells: Cells) -> Layout:
    """Return the maps' layout. They are float32, unless that would round their variation."""
    values = found.samples[0].value
    largest = np.abs(values).max() or 1  # its square, too, must fit
    rounding = float(np.median(np.abs(values))) * np.finfo(np.float32).eps
    single = rounding <= _COARSEST_ROUNDING * np.std(values) and 1e-15 < largest < 1e15
    dtype = np.dtype(np.float32 if single else np.float64)
    name = found.first.name.replace("/", "_")
    return Layout(name, cells.axes, {**found.first.attrs, **found.shell.attrs}, dtype)


def refuse_angles_and_classes(layout: Layout, stated: str | None) -> None:
    """Refuse what cannot be averaged in a cell, such as 350 and 10 degrees. `stated` is --kind."""
    kind = Kind(stated) if stated else kind_of(layout)
    if kind in (Kind.ANGLE, Kind.CATEGORY):
        remedy = "its sine and its cosine" if kind is Kind.ANGLE else "a 0 or 1 for each class"
        raise DataError(
            f"{layout.name} is of the kind {kind}, and the points of a cell cannot be averaged. "
            f"Map {remedy} instead, or give --kind plain if that is what it is."
        )


def bin_medians(
    found: Survey, cells: Cells, folder: Path | None, progress: Progress = no_progress
) -> Binned:
    """Bin the rows by their medians. `folder` takes 12 bytes a row, where they are millions."""
    layout, size = layout_of(found, cells), math.prod(cells.shape)
    kind = np.dtype([("cell", np.min_scalar_type(max(size, 2**16))), ("value", np.float64)])

    def records() -> Iterator[np.ndarray]:
        for _, rows in found.blocks(progress):
            block = np.empty(len(rows), kind)
            block["cell"], block["value"] = cells.locate(rows.time, rows.lat, rows.lon), rows.value
            yield block

    medians, spreads = np.full(size, np.nan, layout.dtype), np.full(size, np.nan, layout.dtype)
    counts = np.zeros(size, np.int32)
    for part, groups in grouped(records(), found.extent.rows, folder):
        at = part["cell"][groups.starts]
        medians[at], spreads[at] = groups.quantile(part["value"], 0.5), groups.spread(part["value"])
        counts[at] = groups.counts
    errors = standard_errors(spreads, counts)
    errors = None if errors is None else errors.reshape(cells.shape)
    return Binned(Field(medians.reshape(cells.shape), layout, errors), counts.reshape(cells.shape))
