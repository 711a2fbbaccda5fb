"""Convert xarray objects to fields, and back with all their coordinates and attributes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tecfill.axis import UNIX_UNITS, Axis, Role
from tecfill.errors import DataError
from tecfill.field import Field, Layout, Origin
from tecfill.formats.cf.catalogue import Variable, Variables
from tecfill.formats.cf.coordinates import read_axes, with_scales
from tecfill.formats.cf.variables import choose_planes, open_variable
from tecfill.formats.dates import dates_at, time_axis
from tecfill.formats.libraries import require
from tecfill.formats.packing import Packing, descriptive_attrs
from tecfill.formats.plain_arrays import CRS_ATTR
from tecfill.formats.product import LAYERS, Layer
from tecfill.formats.source import ReadOptions

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "xarray"
_SCALING = ("scale_factor", "add_offset")
_SECOND = np.timedelta64(1, "s")


def from_xarray(data: Any, var: str | None = None) -> Field:
    """Read a DataArray, or a variable of a Dataset, exactly as its NetCDF file would be read.

    It may be decoded or not: markers, packing and valid ranges in its attributes apply.
    """
    source = type(data).__name__
    if hasattr(data, "data_vars"):
        dataset = data
    else:
        own = "data" if data.name is None or data.name in data.coords else str(data.name)
        dataset, var = data.to_dataset(name=own), own if var is None else var
    variables = _catalogue(dataset)
    chosen = _choose(dataset, variables, var, source)
    path, options = Path(data.encoding.get("source") or source), ReadOptions()
    axes = [  # names say nothing of order, so they are stations and not steps
        replace(axis, role=Role.UNORDERED) if axis.guessed and axis.labels else axis
        for axis in read_axes(path, chosen, variables, options)
    ]
    origin, opened = Origin(path, FORMAT), lambda _: nullcontext(variables)
    field = open_variable(origin, opened, chosen, variables, options, axes).read()
    origin = Origin(path, FORMAT, {"dataset": dataset.copy(), "read": field.axes})
    attrs = {key: value for key, value in field.layout.attrs.items() if key != "coordinates"}
    attrs = (
        descriptive_attrs(dataset[chosen.key].attrs) | attrs
    )  # with the caller's own `coordinates`
    return replace(field, layout=replace(field.layout, name=chosen.key, attrs=attrs, origin=origin))


def to_xarray(
    layout: Layout, values: np.ndarray, layers: Mapping[str, Layer] | None = None
) -> xr.Dataset:
    """Build a Dataset of the values and of each layer as `<var>_<key>`, like a NetCDF output.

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
    attrs = {
        key: value for key, value in layout.attrs.items() if key not in ("column_units", CRS_ATTR)
    }
    variables = {name: xr.Variable(dimensions, values, attrs, kept)}
    for key, layer in (layers or {}).items():
        own = dimensions if layer.axes is None else tuple(axis.name for axis in layer.axes)
        variables[f"{name}_{key}"] = xr.Variable(own, layer.values, dict(layer.attrs))
        for axis in layer.axes or ():
            if axis.name not in dataset.dims:
                dataset = dataset.assign_coords(_coordinates(axis))
    return dataset.assign(variables)


def _catalogue(dataset: xr.Dataset) -> Variables:
    """Present the Dataset as `formats.cf` sees a file.

    Dates along a dimension with no coordinate of its own make it time, whatever it is called. A
    coordinate of numbers that has a NaN is left out, since it cannot give positions.
    """
    broken = [k for k, x in dataset.indexes.items() if x.dtype.kind == "f" and x.hasnans]
    keys = [key for key in dataset.variables if key not in broken]
    variables = with_scales({str(key): _variable(dataset, key) for key in keys})
    dated = {
        str(each.dims[0]): str(key)
        for key, each in reversed(list(dataset.coords.items()))
        if each.ndim == 1 and each.dtype.kind == "M" and each.dims[0] not in dataset.coords
    }
    return {
        key: replace(each, scales=tuple(map(dated.get, each.dimensions, each.scales)))
        for key, each in variables.items()
    }


def _variable(dataset: xr.Dataset, key: Hashable) -> Variable:
    """Describe a variable as a file holds it, with what xarray decoded put back in attributes."""
    array = dataset[key]
    attrs = _unpacked_attrs(array)
    if key in dataset.data_vars:
        attrs["coordinates"] = " ".join(
            str(name) for name in array.coords if name not in array.dims
        )
    if "grid_mapping" in array.encoding:
        attrs["grid_mapping"] = array.encoding["grid_mapping"]
    stored: Any = array.variable
    if key in dataset.coords and (times := _as_seconds(array)) is not None:
        stored, attrs = times
    elif key in dataset.dims and array.dtype.kind == "b":  # labels, and not positions
        stored = array.to_numpy().astype(str)

    def read(index: Any) -> np.ndarray:
        return np.array(stored[index])

    dimensions = tuple(map(str, array.dims))
    dtype = stored.dtype if isinstance(stored.dtype, np.dtype) else np.dtype(object)
    return Variable(str(key), array.shape, dtype, attrs, dimensions, (), read)


def _as_seconds(coordinate: xr.DataArray) -> tuple[np.ndarray, dict[str, Any]] | None:
    """Encode dates or durations as seconds with CF attributes. Other values give None."""
    if coordinate.dtype.kind not in "MmO" or not coordinate.size:
        return None
    ticks, attrs = coordinate.to_numpy(), dict(time_axis(np.empty(0)).attrs)
    if ticks.dtype.kind == "M":
        return np.asarray((ticks - np.datetime64(0, "s")) / _SECOND), attrs
    if ticks.dtype.kind == "m":
        return np.asarray(ticks / _SECOND), {"units": "seconds", "axis": "T"}
    if calendar := getattr(ticks.flat[0], "calendar", None):
        import cftime

        seconds = np.asarray(cftime.date2num(ticks, UNIX_UNITS, calendar), np.float64)
        return seconds, attrs | {"calendar": calendar}
    return None


def _choose(dataset: xr.Dataset, variables: Variables, var: str | None, source: str) -> Variable:
    """Return the named variable or coordinate, or else the only one that can be the field."""
    if var is not None and var in variables:
        chosen = variables[var]
        if not (chosen.is_numeric and chosen.shape and all(chosen.shape)):
            raise DataError(
                f"{var} has {chosen.dtype} values of shape {chosen.shape}. Give an array of real "
                "numbers with NaN in its gaps."
            )
        return chosen
    if var is not None:
        raise DataError(f"The {source} has no variable {var!r}. Use one of {', '.join(variables)}.")
    names = [str(name) for name in dataset.data_vars]
    layers = {f"{name}_{key}" for name in names for key in ("flag", *LAYERS)}
    bounds = {str(each.attrs.get("bounds")) for each in dataset.variables.values()}
    free = {name: variables[name] for name in names if name not in layers | bounds}
    with suppress(DataError):
        return _choose(dataset, variables, choose_planes(Path(source), free, None)[0].key, source)
    raise DataError(
        f"The {source} has several variables, or none. Choose with var=: {', '.join(free)}."
    )


def _unpacked_attrs(array: xr.DataArray) -> dict[str, Any]:
    """Return the attributes with the valid range unpacked, which xarray does only to the values."""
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
    """Reindex the dataset to the times of `new`, written in the type of its own coordinate."""
    ticks = dataset[dimension].to_numpy() if dimension in dataset.coords else old.positions
    times: np.ndarray = new.positions
    if ticks.dtype.kind == "m":
        times = np.round(times * 1e9).astype("timedelta64[ns]")
    elif calendar := getattr(ticks[0], "calendar", None):
        import cftime

        times = cftime.num2date(times, UNIX_UNITS, calendar)
    elif ticks.dtype.kind not in "iuf" or not np.allclose(ticks, old.positions):  # or 20210301
        times = dates_at(times)
    attrs = dataset[dimension].attrs
    dataset = dataset.assign_coords({dimension: old.positions}).reindex({dimension: new.positions})
    return dataset.assign_coords({dimension: (dimension, times, attrs)})
