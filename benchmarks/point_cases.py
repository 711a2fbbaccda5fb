"""Measuring maps made from raw TEC measurements, at rows that were withheld."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import netCDF4
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from benchmarks.case import CaseContext, Row
from benchmarks.trial import interval_coverage
from tecfill.engine.numerics.globe.directions import unit_vectors

_WITHHELD_SHARE = 0.2  # of the receivers, or of the regions
_NEIGHBOURS = 8
_SMOKE_ROWS = 500
_SMOKE_GRID = ("--cell", 10, "--step", "6h")
_EUROPE = ("--region", "25,72,-25,48")
_LOWEST_ELEVATION, _LARGEST_SLANT = 15, 300  # degrees and TECU


def global_day(by: str, context: CaseContext) -> Iterator[Row]:
    """Map a day of the IGS's pierce points, without some of its "receivers" or "regions"."""
    with h5py.File(context.data.path("points/ccl_2024183_30_5.h5")) as file:
        rows = file["2024/183/all_data"][:]
    columns = {"lat": "lat_ipp", "lon": "lon_ipp", "elevation": "satele", "tec": "vtec"}
    points = pd.DataFrame({name: rows[stored] for name, stored in columns.items()})
    points["time"] = np.datetime64("2024-07-01", "s") + rows["sod"].astype(int)
    points["station"], points["satellite"] = rows["station"].astype(str), rows["sat"].astype(str)
    points = _sized(points, context)
    given, withheld = _split(points, "station" if by == "receivers" else _regions(points, 20))
    grid = _SMOKE_GRID if context.smoke else ("--cell", 2, "--step", "15min")
    yield from _mapped(given, withheld, grid, ["auto", "vista"], "RMSE", context)


def madrigal_epoch(context: CaseContext) -> Iterator[Row]:
    """Map one epoch of Madrigal's lines of sight, outliers and all, without some regions."""
    points = pd.read_csv(context.data.path("points/madrigal_los_global_20170906T135930.csv.gz"))
    points = _sized(points.rename(columns={"date": "time", "gdlat": "lat", "glon": "lon"}), context)
    given, withheld = _split(points, _regions(points, 10))
    grid = "--cell", 10 if context.smoke else 1, "--region", "globe"
    yield from _mapped(given, withheld, grid, ["auto"], "MAE", context)
    yield _neighbours_median(given, withheld)


def europe(context: CaseContext) -> Iterator[Row]:
    """Map a day of vertical TEC over Europe, without some of its receivers."""
    points = pd.read_csv(context.data.path("points/europe_vtec_20181104_5min.csv.gz"))
    given, withheld = _split(points[points.time < "2018-11-04T03"] if context.smoke else points)
    grid = _SMOKE_GRID if context.smoke else ("--cell", 1, "--step", "5min")
    yield from _mapped(given, withheld, (*grid, *_EUROPE), ["auto"], "MAE", context)
    yield _neighbours_median(given, withheld)


def europe_slant(context: CaseContext) -> Iterator[Row]:
    """Map that day from slant TEC with its biases in it, and predict the withheld receivers'.

    Their own biases are unknown, so the median error of each receiver and satellite is taken off.
    What is left tests the map's changes in space and time and, through the obliquity, its level.
    """
    rows = _slant_rows(context.data.path("points/europe_ppp_20181104.nc"), context.smoke)
    given, withheld = _split(rows)
    grid = _SMOKE_GRID if context.smoke else ("--cell", 1, "--step", "15min")
    inputs = {
        "`auto`": (given, ("--var", "stec", "--slant", "--shell-height", 350)),
        "with the biases left in": (given.assign(tec=given.stec / given.mapping), ("--var", "tec")),
    }
    for method, (table, options) in inputs.items():
        table.drop(columns="mapping").to_csv(context.folder / "points.csv", index=False)
        maps = context.fill([context.folder / "points.csv", *options, *grid, *_EUROPE])
        error = withheld.mapping * context.sampled(maps, withheld).tec.to_numpy() - withheld.stec
        error -= error.groupby([withheld.station, withheld.satellite]).transform("median")
        value = np.abs(error.to_numpy()).mean()
        yield {"method": method, "metric": "MAE of slant TEC, TECU", "value": value}


def _slant_rows(path: Path, smoke: bool) -> pd.DataFrame:
    """Read GPS's rows at every fifth minute, without low ones and impossible values."""
    with netCDF4.Dataset(path) as file:
        names = ("time", "lat", "lon", "elevation", "mapping", "stec")
        rows = pd.DataFrame({name: np.ma.filled(file[name][:]) for name in names})
        rows["station"] = np.take(file.stations.split(), file["station_index"][:])
        rows["satellite"] = np.take(file.satellites.split(), file["satellite_index"][:])
    rows = rows[rows.time % (60 if smoke else 5) == 0]
    rows = rows[(rows.elevation >= _LOWEST_ELEVATION) & (rows.stec.abs() < _LARGEST_SLANT)]
    rows = rows[rows.satellite.str[0] == "G"]
    return rows.assign(time=pd.to_datetime(rows.time, unit="m", origin="2018-11-04"))


def _sized(points: pd.DataFrame, context: CaseContext) -> pd.DataFrame:
    return points[:: len(points) // _SMOKE_ROWS] if context.smoke else points


def _regions(points: pd.DataFrame, degrees: int) -> list[pd.Series]:
    return [(points.lat + 90) // degrees, points.lon // degrees]


def _split(points: pd.DataFrame, by: Any = "station") -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the rows that are given and those that are withheld, which are whole groups."""
    group = points.groupby(by).ngroup()
    is_withheld = np.random.default_rng(0).random(group.max() + 1)[group] < _WITHHELD_SHARE
    return points[~is_withheld], points[is_withheld]


def _mapped(
    given: pd.DataFrame, withheld: pd.DataFrame, grid: Sequence[Any], methods: Sequence[str],
    metric: str, context: CaseContext,
) -> Iterator[Row]:  # fmt: skip
    given.to_csv(context.folder / "points.csv", index=False)
    arguments = [context.folder / "points.csv", "--var", "tec", *grid]
    for method, output in context.fills(arguments, methods):
        found = context.sampled(output, withheld)
        error = found.tec.to_numpy() - withheld.tec.to_numpy()
        value = np.abs(error).mean() if metric == "MAE" else np.sqrt(np.mean(error**2))
        row = {"method": method, "metric": f"{metric}, TECU", "value": value}
        if "tec_std" in found:
            row["coverage_90"] = interval_coverage(error, found.tec_std.to_numpy())
        yield row


def _neighbours_median(given: pd.DataFrame, withheld: pd.DataFrame) -> Row:
    """Score the median of the nearest rows, among those of the same time wherever it has enough."""

    def positions(rows: pd.DataFrame) -> np.ndarray:
        seconds = pd.to_datetime(rows.time).to_numpy().astype("datetime64[s]").astype(np.float64)
        return np.column_stack([unit_vectors(rows.lat.to_numpy(), rows.lon.to_numpy()), seconds])

    nearest = KDTree(positions(given)).query(positions(withheld), _NEIGHBOURS)[1]
    error = np.median(given.tec.to_numpy()[nearest], axis=1) - withheld.tec.to_numpy()
    method = f"the median of the {_NEIGHBOURS} nearest"
    return {"method": method, "metric": "MAE, TECU", "value": np.abs(error).mean()}
