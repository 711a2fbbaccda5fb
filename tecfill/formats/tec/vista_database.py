"""The layout of the published VISTA database: `data/VISTA` as (latitude, local time, frame).

Local time is given to the solvers as a longitude, marked `frame = "local_time"`. Its unit is the
plain degree, since `degrees_east` would tell other programs that it is a longitude.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tecfill.axis import Axis, Role, is_global
from tecfill.errors import DataError
from tecfill.field import Flag, Layout, Origin
from tecfill.formats.cf import hdf5, hdf5_file
from tecfill.formats.cf.catalogue import Variable, Variables
from tecfill.formats.cf.coordinates import read_axes
from tecfill.formats.cf.variables import choose_planes, open_variable
from tecfill.formats.dates import parse_dates, time_axis
from tecfill.formats.product import Piece, Product
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.tec.maps import as_maps, latitude_axis, map_positions, tecu_per_unit
from tecfill.formats.units import TEC_ATTRS
from tecfill.roles import make_axis

_KEY = "data/VISTA"
_FORMAT = "The VISTA database layout"
_LATITUDES, _DEGREES = np.arange(-90.0, 91), np.arange(361.0)


def sniff(path: Path, head: bytes) -> bool:
    """Recognise an HDF5 file with a three-dimensional dataset `data/VISTA`."""
    if not hdf5_file.is_hdf5(head):
        return False
    with hdf5_file.open_hdf5(path) as file:
        dataset = hdf5_file.datasets(file).get(_KEY)
        return dataset is not None and dataset.ndim == 3


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open `data/VISTA` or the array that `--var` names. One of its shape gets its axes."""
    with hdf5_file.opened(path) as variables:
        if _KEY not in variables:
            return hdf5.open_sources(path, options)
        (variable,) = choose_planes(path, variables, options.var or _KEY)
        if variable.shape != variables[_KEY].shape:
            return hdf5.open_sources(path, options)
        axes = _axes(path, variable, variables, options)
    variable = replace(variable, attrs={"units": TEC_ATTRS["units"], **variable.attrs})
    return [
        open_variable(Origin(path, "vista"), hdf5_file.opened, variable, variables, options, axes)
    ]


def _axes(path: Path, variable: Variable, variables: Variables, options: ReadOptions) -> list[Axis]:
    """Build the axes from the file's coordinates if it has any, else from the layout's rules."""
    rows, columns, frames = variable.shape
    vectors = [
        read_axes(path, replace(v, dimensions=(key,), scales=(key,)), variables, options)[0]
        for key, v in variables.items()
        if v.shape in ((rows,), (frames,)) and v.role in (Role.LATITUDE, Role.TIME)
    ]
    latitudes = [v.positions for v in vectors if (v.role, v.size) == (Role.LATITUDE, rows)]
    dated = [v.unix_seconds() for v in vectors if (v.role, v.size) == (Role.TIME, frames)]
    seconds = next((s for s in dated if s is not None), _times_in_name(path.name, frames))
    attrs = {"long_name": "local time, 15 degrees an hour", "units": "degree"}
    local_time = np.linspace(0, 360, columns)
    return [
        latitude_axis(latitudes[0] if latitudes else np.linspace(-90, 90, rows), "latitude"),
        make_axis("local_time", columns, local_time, {**attrs, "frame": "local_time"}),
        make_axis("time", frames) if seconds is None else time_axis(seconds),
    ]


def _times_in_name(name: str, frames: int) -> np.ndarray | None:
    """Date the frames from the day in the file's name, at the middles of equal time bins."""
    date = re.search(r"(?<!\d)(?:20)?(\d\d)(\d\d)(\d\d)(?!\d)", name)
    midnight = parse_dates([f"20{date[1]}-{date[2]}-{date[3]}"]) if date else None
    return None if midnight is None else midnight + (np.arange(frames) + 0.5) * 86400 / frames


def check(layouts: Sequence[Layout]) -> None:
    """Refuse anything but one series of dated global maps, or data read from this layout."""
    layout = layouts[0]
    if len(layouts) > 1 and layout.format != "vista":
        raise DataError(f"{_FORMAT} holds one variable. Fill one at a time, or write NetCDF.")
    if layout.format != "vista":
        map_positions(layout, _FORMAT)
    if not is_global(layout.axes):
        raise DataError(
            f"{_FORMAT} holds global maps, and {layout.name} is not global. Give the output a "
            "name that does not start with VISTA_ and a date."
        )


def write(path: Path, products: Sequence[Product]) -> None:
    """Write into a copy of a VISTA input, or else convert the maps to local time in a new file."""
    from tecfill.formats.cf import hdf5_output, storing
    from tecfill.formats.cf.other_variables import input_parts

    if input_parts(products, "vista"):
        hdf5_output.write_hdf5(path, products)
        return
    (product,) = products
    local = _LocalTime(product.layout)
    started = storing.StartedProduct.of(Product(local.layout, map(local.piece, product.pieces)))
    with hdf5_output.writing(path, "w", product.history) as store:
        keys = ("data/latitude", "data/local_time", "data/time")
        dimensions = [store.add_axis(*each) for each in zip(keys, local.layout.axes, strict=True)]
        storing.write_fields(store, [(started, _KEY, dimensions)])


class _LocalTime:
    """A converter from geographic maps to the database's grid of latitude and local time.

    It shifts by whole degrees, so that a one-degree grid is not blurred by interpolation.
    """

    def __init__(self, layout: Layout) -> None:
        self._positions = map_positions(layout, _FORMAT)
        time, latitude, longitude = (layout.axes[index] for index in self._positions)
        seconds = np.asarray(time.unix_seconds())
        is_local = longitude.frame == "local_time"
        self._shifts = np.floor(seconds % 86400 / 240 + 0.5) * (not is_local)
        self._longitudes = longitude.positions
        self._rows = _neighbours(_LATITUDES, latitude.positions, None)
        hours = make_axis("local_time", len(_DEGREES), _DEGREES / 15, {"units": "hours"})
        axes = (latitude_axis(_LATITUDES, "latitude"), hours, time_axis(seconds))
        self._factor = tecu_per_unit(layout, _FORMAT)
        self._units = {} if self._factor == 1 else {"units": TEC_ATTRS["units"]}
        attrs = {**layout.attrs, **self._units}
        self.layout = replace(layout, axes=axes, attrs=attrs, origin=None, valid_range=None)

    def piece(self, piece: Piece) -> Piece:
        layers = dict(piece.layers)
        for key, layer in layers.items():
            if layer.stacked and layer.axes:
                draws = np.stack([self._moved(each, piece.frames, False) for each in layer.values])
                layer = replace(layer, values=draws, axes=(layer.axes[0], *self.layout.axes))
            elif layer.axes is None:
                layer = replace(
                    layer, values=self._moved(layer.values, piece.frames, key == "flag")
                )
            else:
                continue
            units = self._units if "units" in layer.attrs else {}
            layers[key] = replace(layer, attrs={**layer.attrs, **units})
        return Piece(piece.frames, self._moved(piece.values, piece.frames, False), layers)

    def _moved(self, values: np.ndarray, frames: slice, is_flag: bool) -> np.ndarray:
        maps = as_maps(values, self._positions)
        moved = np.empty((len(maps), len(_LATITUDES), len(_DEGREES)), maps.dtype)
        for index, shift in enumerate(self._shifts[frames]):
            columns = _neighbours(_DEGREES - shift, self._longitudes, 360)
            across = _interpolate(maps[index], *columns, is_flag)
            moved[index] = _interpolate(across.T, *self._rows, is_flag).T
        if moved.dtype.kind == "f":
            moved *= self._factor
        return np.moveaxis(moved, 0, 2)


def _neighbours(
    wanted: np.ndarray, ticks: np.ndarray, period: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the indices on either side, the second's weight, and where the match is exact."""
    ascending, order = np.unique(ticks % period if period else ticks, return_index=True)
    if period:
        wanted = (wanted - ascending[0]) % period + ascending[0]
        ascending, order = np.append(ascending, ascending[0] + period), np.append(order, order[0])
    place = np.interp(wanted, ascending, np.arange(len(order))).round(6)
    below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
    return order[below], order[above], place - below, np.isclose(ascending[below], wanted)


def _interpolate(
    frame: np.ndarray, below: np.ndarray, above: np.ndarray, weight: np.ndarray,
    exact: np.ndarray, is_flag: bool,
) -> np.ndarray:  # fmt: skip
    """Interpolate linearly along the last axis. A cell between observed ones is flagged filled."""
    first, second = frame[:, below], frame[:, above]
    if frame.dtype.kind == "f":
        return first + weight * (second - first)
    worse = np.maximum(first, second)
    interpolated = is_flag & ~exact & np.isin(worse, (Flag.OBSERVED, Flag.DISTRUSTED))
    return np.where(interpolated, Flag.FILLED, worse)
