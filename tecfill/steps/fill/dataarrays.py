"""xarray objects as fields, and back with all their coordinates and attributes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tecfill.axis import UNIX_UNITS, Axis, Role
from tecfill.errors import DataError
from tecfill.field import Field, Layout, Origin
from tecfill.formats.dates import dates_at, parse_dates, time_axis
from tecfill.formats.libraries import require
from tecfill.formats.packing import Packing, describing
from tecfill.formats.product import Layer
from tecfill.roles import make_axis, settle_roles, stated_role

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "xarray"
_SCALING = ("scale_factor", "add_offset")
_SECOND = np.timedelta64(1, "s")


def from_xarray(data: Any, var: str | None = None) -> Field:
    """A DataArray or a Dataset's variable, with the roles, times and places of its coordinates.

    It may be decoded or not: markers, packing and valid ranges in its attributes apply.
    """
    source = type(data).__name__
    if hasattr(data, "data_vars"):
        dataset, name = data, _chosen(data, var)
        array = data[name]
    elif var is not None and var in data.coords:
        return from_xarray(data.coords[var])
    else:
        name = "data" if data.name is None or data.name in data.coords else str(data.name)
        dataset, array = data.to_dataset(name=name), data
    if array.dtype.kind not in "biuf" or not array.size or not array.ndim:
        raise DataError(
            f"{name} has {array.dtype} values of shape {array.shape}. Give an array of real "
            "numbers with NaN in its gaps."
        )
    packing = Packing.of(array.dtype, _unpacked_attrs(array))
    values = packing.unpack(np.array(array))
    axes = settle_roles([_axis_of(array, str(dimension)) for dimension in array.dims])
    path = Path(data.encoding.get("source") or source)  # so that `write` spares that file
    origin = Origin(path, FORMAT, {"dataset": dataset.copy(), "read": axes})
    layout = Layout(name, axes, describing(array.attrs), packing.unpacked_dtype, origin=origin)
    return Field(values, replace(layout, valid_range=packing.valid_range))


def to_xarray(
    layout: Layout, values: np.ndarray, layers: Mapping[str, Layer] | None = None
) -> xr.Dataset:
    """A Dataset of the values and of each layer as `<var>_<key>`, as a NetCDF output has them.

    If the layout came from xarray, the other variables and coordinates are there too.
    """
    xr = require("xarray", extra="xarray", purpose="to_xarray")
    axes, name = layout.axes, layout.name
    if layout.origin is not None and layout.origin.format == FORMAT:
        dataset = layout.origin.details["dataset"]
        dimensions = dataset[name].dims
        for dimension, old, new in zip(
            dimensions, layout.origin.details["read"], axes, strict=True
        ):
            if not np.array_equal(old.positions, new.positions):
                dataset = _retimed(dataset, dimension, old, new)
        kept = {
            key: value for key, value in dataset[name].encoding.items() if key == "grid_mapping"
        }
    else:
        dimensions, kept = tuple(axis.name for axis in axes), {}
        dataset = xr.Dataset(coords={k: v for axis in axes for k, v in _coordinates(axis).items()})
    attrs = {key: value for key, value in layout.attrs.items() if key != "column_units"}
    variables = {name: xr.Variable(dimensions, values, attrs, kept)}
    for key, layer in (layers or {}).items():
        own = dimensions if layer.axes is None else tuple(axis.name for axis in layer.axes)
        variables[f"{name}_{key}"] = xr.Variable(own, layer.values, dict(layer.attrs))
        for axis in layer.axes or ():
            if axis.name not in dataset.dims:
                dataset = dataset.assign_coords(_coordinates(axis))
    return dataset.assign(variables)


def _chosen(dataset: xr.Dataset, var: str | None) -> str:
    """Without a name, the one variable of numbers that describes no other."""
    names = [str(name) for name in dataset.data_vars]
    bounds = [each.attrs.get("bounds") for each in dataset.variables.values()]
    candidates = [
        name
        for name in names
        if dataset[name].ndim and dataset[name].dtype.kind in "biuf" and name not in bounds
        if not (name.endswith(("_flag", "_std", "_draws")) and name.rpartition("_")[0] in names)
    ]
    if var in dataset.variables or (var is None and len(candidates) == 1):
        return var or candidates[0]
    problem = "several variables, or none" if var is None else f"no variable {var!r}"
    raise DataError(f"The Dataset has {problem}. Choose with var=: {', '.join(candidates)}.")


def _unpacked_attrs(array: xr.DataArray) -> dict[str, Any]:
    """xarray unpacks the values, but leaves their valid range and their codes packed."""
    attrs, encoding = dict(array.attrs), array.encoding
    if not any(key in encoding for key in _SCALING):
        return attrs
    stored = np.dtype(encoding.get("dtype", array.dtype))
    packing = Packing.of(
        stored, attrs | {key: encoding[key] for key in _SCALING if key in encoding}
    )
    attrs = {key: value for key, value in attrs.items() if not key.startswith("valid_")}
    if packing.valid_range is not None:  # with room for the rounding of unpacked values
        slack = abs(packing.scale) * 1e-2
        attrs["valid_range"] = np.add(packing.valid_range, [-slack, slack])
    return attrs


def _axis_of(array: xr.DataArray, name: str) -> Axis:
    along = {str(key): each for key, each in array.coords.items() if each.dims == (name,)}
    dated = [each for each in along.values() if each.dtype.kind == "M"]
    own = along.get(name, dated[0] if dated else None)
    axis = make_axis(name, array.sizes[name]) if own is None else _ticked(name, own)
    degrees = {stated_role(key, each.attrs): each for key, each in along.items()}
    if axis.role is not Role.TIME and {Role.LATITUDE, Role.LONGITUDE} <= degrees.keys():
        places = np.column_stack([degrees[Role.LATITUDE], degrees[Role.LONGITUDE]]).astype(float)
        if np.isfinite(places).all():
            return replace(axis, role=Role.UNORDERED, guessed=False, places=places)
    return axis


def _ticked(name: str, coordinate: xr.DataArray) -> Axis:
    ticks, attrs = coordinate.to_numpy(), describing(coordinate.attrs)
    if ticks.dtype.kind == "M":
        return time_axis((ticks - np.datetime64(0, "s")) / _SECOND, name)
    if ticks.dtype.kind == "m":
        return Axis(name, Role.TIME, len(ticks), ticks / _SECOND, {"units": "seconds"})
    if ticks.dtype.kind in "iuf":
        return make_axis(name, len(ticks), ticks, attrs)
    if calendar := getattr(ticks[0], "calendar", None):
        import cftime

        axis = time_axis(cftime.date2num(ticks, UNIX_UNITS, calendar), name)
        return replace(axis, attrs={**axis.attrs, "calendar": calendar})
    labels = tuple(map(str, ticks))
    if (seconds := parse_dates(labels)) is not None:
        return replace(time_axis(seconds, name), labels=labels)
    axis = replace(make_axis(name, len(ticks), None, attrs), labels=labels)
    return replace(axis, role=Role.UNORDERED) if axis.guessed else axis


def _coordinates(axis: Axis) -> dict[str, tuple[Any, ...]]:
    found: dict[str, tuple[Any, ...]] = {}
    attrs = dict(axis.attrs)
    if (seconds := axis.unix_seconds()) is not None:
        attrs = {key: value for key, value in attrs.items() if key not in ("units", "calendar")}
        found[axis.name] = axis.name, dates_at(seconds), attrs
    elif axis.coords is not None or axis.labels is not None:
        found[axis.name] = (
            axis.name,
            list(axis.labels or ()) if axis.coords is None else axis.coords,
            attrs,
        )
    if axis.places is not None:
        found["lat"] = axis.name, axis.places[:, 0], {"units": "degrees_north"}
        found["lon"] = axis.name, axis.places[:, 1], {"units": "degrees_east"}
    return found


def _retimed(dataset: xr.Dataset, dimension: str, old: Axis, new: Axis) -> xr.Dataset:
    """The dataset at the times of `new`, which are written in the type of its own."""
    ticks = dataset[dimension].to_numpy() if dimension in dataset.coords else old.positions
    times: np.ndarray = new.positions
    if ticks.dtype.kind == "m":
        times = np.round(times * 1e9).astype("timedelta64[ns]")
    elif calendar := getattr(ticks[0], "calendar", None):
        import cftime

        times = cftime.num2date(times, UNIX_UNITS, calendar)
    elif ticks.dtype.kind not in "iuf":
        times = dates_at(times)
    attrs = dataset[dimension].attrs
    dataset = dataset.assign_coords({dimension: old.positions}).reindex({dimension: new.positions})
    return dataset.assign_coords({dimension: (dimension, times, attrs)})
