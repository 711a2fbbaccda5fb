"""Build a variable's axes from its coordinates, and find station places and a single map's time."""

from __future__ import annotations

import math
import posixpath
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.calendars import Clock, names_an_epoch, unit_seconds
from tecfill.errors import DataError, warn
from tecfill.formats.cf.catalogue import Variable, Variables, decoded_text, referenced_variables
from tecfill.formats.dates import parse_dates, time_axis
from tecfill.formats.packing import Packing, descriptive_attrs
from tecfill.formats.source import ReadOptions
from tecfill.roles import make_axis, stated_role

_YEARS = range(1800, 2200)  # years in which a number such as 20200131 is read as a date
_PLACE_ROLES = (Role.LATITUDE, Role.LONGITUDE)


def with_scales(variables: Variables) -> dict[str, Variable]:
    """Find the coordinate variable of each named dimension, and record it in `scales`.

    That is the variable with the dimension's name, or else a monotonic time, latitude or longitude
    along the dimension.
    """
    along: dict[str, list[Variable]] = {}
    for item in variables.values():
        if item.is_vector:
            along.setdefault(item.dimensions[0], []).append(item)
    scales = {dimension: _scale_among(dimension, items) for dimension, items in along.items()}
    return {
        key: replace(item, scales=tuple(scales.get(name, "") for name in item.dimensions))
        for key, item in variables.items()
    }


def _scale_among(dimension: str, vectors: Sequence[Variable]) -> str:
    name = posixpath.basename(dimension)
    if namesakes := [vector for vector in vectors if vector.name.lower() == name.lower()]:
        return namesakes[-1].key
    own = stated_role(name, {})
    # With both a latitude and a longitude the dimension lists stations or a track, not a grid.
    roles = (Role.TIME,) if place_vectors(vectors) else (Role.TIME, *_PLACE_ROLES)
    fitting = [v for v in vectors if v.role in roles and own in (None, Role.SPACE, v.role)]
    return next((v.key for v in reversed(fitting) if v.is_numeric and _is_in_order(v)), "")


def _is_in_order(vector: Variable) -> bool:
    steps = np.diff(np.asarray(vector.read(slice(0, 2**20)), np.float64))
    if vector.role is Role.LONGITUDE:
        steps = (steps + 180) % 360 - 180
    return bool((steps > 0).all() or (steps < 0).all())


def read_axes(
    path: Path, variable: Variable, variables: Variables, options: ReadOptions
) -> list[Axis]:
    """Build an axis for each dimension, with the role that the file states or marked guessed."""
    mapped = {
        dimension
        for item in referenced_variables(variable, "coordinates", variables)
        if len(item.shape) == 2 and item.stated_role in _PLACE_ROLES
        for dimension in item.dimensions
    }
    axes = []
    for index, size in enumerate(variable.shape):
        name = posixpath.basename(variable.dimensions[index] or variable.scales[index])
        scale = variables.get(variable.scales[index])
        if scale is None or not scale.is_vector or scale.shape[0] != size:
            axis = make_axis(name or f"dim_{index}", size)
        else:
            options.check_size(path, scale.shape, 16)
            axis = replace(_axis_of(path, scale, name), name=name)
        if axis.guessed and variable.dimensions[index] in mapped - {""}:  # a curvilinear grid
            axis = replace(axis, guessed=False)
        elif axis.role in (Role.SPACE, Role.UNORDERED):
            axis = _with_stations(axis, _along(variable, index, variables))
        if axis.guessed and axis.labels is not None and size < math.prod(variable.shape):
            axis = replace(axis, role=Role.UNORDERED, guessed=False)  # names have no order
        axes.append(axis)
    return axes


def place_vectors(vectors: Sequence[Variable]) -> list[Variable]:
    """Return the latitude and longitude among one axis's variables, or [] if one is absent."""
    found = [next((v for v in vectors if v.role is r and v.is_numeric), None) for r in _PLACE_ROLES]
    return [] if None in found else [vector for vector in found if vector]


def scalar_time(path: Path, variable: Variable, variables: Variables) -> tuple[Axis, str] | None:
    """Return the scalar time coordinate of a single map (CF 5.7) as an axis, with its key."""
    named = referenced_variables(variable, "coordinates", variables)
    loose = [v for v in variables.values() if v.group in ("", variable.group)]
    times = [
        item
        for item in (*named, *(v for v in loose if v.name.lower() in ("time", "date")))
        if item.shape in ((), (1,))
        and item.key not in variable.scales
        and item.stated_role is Role.TIME
    ]
    times.sort(key=lambda item: item.attrs.get("standard_name") == "forecast_reference_time")
    for item in times:
        with suppress(DataError):  # an empty time is harmless for a single map
            axis = _axis_of(path, item, item.name)
            if axis.coords is not None and names_an_epoch(axis.units):
                return replace(axis, name=item.name), item.key
    return None


def _along(variable: Variable, index: int, variables: Variables) -> list[Variable]:
    """List the variables along one axis, starting with those that `coordinates` names.

    If dimensions have no names, variables match by length, provided no other axis has that length.
    """
    size, dimension = variable.shape[index], variable.dimensions[index]
    by_length = variable.shape.count(size) == 1 and size > 1
    return [
        item
        for item in (*referenced_variables(variable, "coordinates", variables), *variables.values())
        if item.shape[:1] == (size,)
        and item.key != variable.key
        and (item.key == variable.scales[index] or item.key not in variable.scales)
        and (item.dimensions[0] == dimension if item.dimensions[0] else by_length)
    ]


def _with_stations(axis: Axis, vectors: Sequence[Variable]) -> Axis:
    """Add the places and names of stations to an axis (CF 9.5 and appendix H.2)."""
    names = next((v for v in vectors if "cf_role" in v.attrs and not v.is_numeric), None)
    if names is not None and axis.labels is None:
        axis = replace(axis, role=Role.UNORDERED, guessed=False, labels=_labels(names))
    if not (pair := place_vectors(vectors)):
        return axis
    places = np.stack([_unpacked(vector) for vector in pair], axis=1).astype(np.float64)
    role = Role.UNORDERED if axis.guessed else axis.role  # a transect in x keeps its order
    known = bool((np.abs(places) <= (90, 360)).all())
    return replace(axis, role=role, guessed=False, places=places if known else None)


def _labels(variable: Variable) -> tuple[str, ...]:
    stored = np.asarray(variable.read(...))
    if stored.dtype == "S1" and stored.ndim == 2:  # classic NetCDF's rows of characters
        return tuple(decoded_text(row.tobytes()).strip() for row in stored)
    return tuple(str(decoded_text(label)) for label in stored.ravel())


def _packing(scale: Variable) -> Packing:
    """Return a coordinate's packing without its valid range.

    The range is often stale, such as -180 to 180 on longitudes of 0 to 360, and marks no gap.
    """
    unlimited = {k: v for k, v in scale.attrs.items() if not k.lower().startswith("valid")}
    return Packing.of(scale.dtype, unlimited)


def _unpacked(scale: Variable) -> np.ndarray:
    return _packing(scale).unpack(np.array(scale.read(...)).ravel())


def _axis_of(path: Path, scale: Variable, dimension: str) -> Axis:
    """Build an axis from a coordinate variable of numbers, dates or text labels."""
    name, attrs = scale.name if scale.role else dimension, descriptive_attrs(scale.attrs)
    attrs.pop("_Encoding", None)
    if not scale.is_numeric:
        labels = _labels(scale)
        is_time = stated_role(name, attrs) is Role.TIME
        seconds = parse_dates(labels, compact=is_time)
        axis = make_axis(name, len(labels), None, attrs) if seconds is None else time_axis(seconds)
        return replace(axis, labels=labels)
    packing, stored = _packing(scale), np.asarray(scale.read(...)).ravel()
    values = packing.unpack(stored.copy())
    if stored.dtype == np.int64:
        values[stored == np.iinfo(np.int64).min] = np.nan  # how xarray stores a missing time
    if scale.role is Role.TIME and _lacks_inner_times(values):
        known = np.flatnonzero(~np.isnan(values))
        warn(
            f"{path}: {len(values) - len(known):,} of the records have no {scale.name}, and count "
            "as evenly spaced between their neighbours in the file."
        )
        return make_axis(
            name, len(values), np.interp(range(len(values)), known, values[known]), attrs
        )
    if np.isnan(values).any():
        raise DataError(
            f"{path}: the coordinate {scale.key} has no value at index "
            f"{np.isnan(values).argmax()}. The file may be truncated or still being written; "
            "repair the coordinate or cut that index out."
        )
    coords = values if packing.is_packed else stored.astype(packing.raw_dtype)
    if (seconds := _numeric_dates(name, coords, attrs)) is not None:
        return time_axis(seconds)
    return make_axis(name, len(coords), coords, attrs)


def _lacks_inner_times(times: np.ndarray) -> bool:
    """Whether some times are missing, but only between others, which are in order."""
    missing = np.isnan(times)
    inner = missing.any() and not (missing[0] or missing[-1])
    return bool(inner and (np.diff(times[~missing]) > 0).all())


def _numeric_dates(name: str, coords: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray | None:
    """Parse dates written as numbers (202001, 20200131, CDO's 20200131.5) to Unix seconds."""
    units = str(attrs.get("units", ""))
    spelled = re.search(r"%Y%m|yyyy-?mm", units, re.IGNORECASE)
    bare = stated_role(name, attrs) in (Role.TIME, Role.DAY) and unit_seconds(units) is None
    if not (spelled or bare) or Clock.of(units) or not coords.size:
        return None
    whole = np.floor(coords.astype(np.float64))
    digits = len(f"{whole[0]:.0f}")
    if digits not in (6, 8, 10, 12, 14) or int(whole[0] // 10 ** (digits - 4)) not in _YEARS:
        return None
    texts = [f"{number:.0f}" + "01" * (digits == 6) for number in whole]
    seconds = parse_dates(texts, compact=True)
    return None if seconds is None else seconds + (coords - whole) * 86400 * (digits == 8)
