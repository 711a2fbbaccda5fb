"""Choose a variable in a NetCDF, HDF5, Zarr or GRIB catalogue, and open it as a `Source`."""

from __future__ import annotations

import math
import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.errors import DataError, shape_text
from tecfill.field import Box, Field, Layout, Origin
from tecfill.formats.cf import istp, radar
from tecfill.formats.cf.catalogue import (
    LAYER_MARK,
    PLANES_ATTR,
    REFERENCE_ATTRS,
    ROLES_ATTR,
    Opener,
    Variable,
    Variables,
    referenced_variables,
)
from tecfill.formats.cf.coordinates import read_axes, scalar_time
from tecfill.formats.cf.file_dates import (
    START_ATTRS,
    VAGUE_DATE_ATTRS,
    checked_times,
    date_in_attributes,
)
from tecfill.formats.packing import (
    Packing,
    descriptive_attrs,
    is_quantity,
    stated_markers,
    warn_of_long_integers,
)
from tecfill.formats.plain_arrays import CRS_ATTR
from tecfill.formats.product import ERRORS_LAYER, LAYERS
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.units import same_units
from tecfill.roles import settle_roles

_SAMPLE_CELLS = 2**18


def open_chosen(origin: Origin, opened: Opener, options: ReadOptions) -> list[Source]:
    """Open the variable that `--var` names, the file's only field, or the planes of a video."""
    with opened(origin.path) as stored:
        variables = istp.in_cf_terms(stored)
        planes = choose_planes(origin.path, variables, options.var)
        return [open_variable(origin, opened, plane, variables, options) for plane in planes]


def open_variable(
    origin: Origin,
    opened: Opener,
    variable: Variable,
    variables: Variables,
    options: ReadOptions,
    axes: Sequence[Axis] | None = None,
) -> Source:
    """Open one variable as a source that reads only the cells that it is asked for.

    `axes` override those in the file, for a format whose layout is known. The origin's details let
    writers find the file's other contents, and give `join` the time of a single map.
    """
    path, key, errors = origin.path, variable.key, errors_of(variable, variables)
    _refuse_ragged(path, variable, variables)
    nearby = radar.described(variable)
    variable = replace(variable, attrs={**nearby.attrs, **variable.attrs})
    variable = _with_inherited_markers(variable)
    packing = Packing.of(variable.dtype, variable.attrs, options.missing_values)
    packing = packing.checked_against(variable.attrs, partial(_sample, variable))
    attrs = _attributes(variable, variables, packing)
    instant, instant_key = scalar_time(path, variable, variables) or (None, "")
    stated = axes or read_axes(path, variable, variables, options)
    if nearby.axes and not any(variable.scales[-2:]):
        stated = [*stated[:-2], *nearby.axes]
    stated = [checked_times(path, axis, variable) for axis in stated]
    instant = instant and checked_times(path, instant, variable)
    axes = _settled(stated, str(attrs.pop(ROLES_ATTR, "")).split(), instant is not None, options)
    details = {"key": key, "axes": axes, "scales": variable.scales, "opened": opened}
    details |= {
        "scaling": (packing.scale, packing.offset),
        "restated": nearby.restated,
        "instant": instant,
        "instant_key": instant_key,
        "date": date_in_attributes(variable, START_ATTRS),
        "vague_date": date_in_attributes(variable, VAGUE_DATE_ATTRS),
    }
    origin = replace(origin, details=details)
    layout = Layout(variable.name, axes, attrs, packing.unpacked_dtype, origin=origin)
    layout = replace(layout, valid_range=packing.valid_range)

    def load_box(box: Box) -> Field:
        part = layout.crop(box)
        width = variable.dtype.itemsize + layout.dtype.itemsize * (2 if errors else 1)
        options.check_size(path, part.shape, width)
        with opened(path) as stored:
            if stored[key].shape != layout.shape:
                raise DataError(f"{path} changed while it was being read. Run again.")
            field = Field(packing.unpack(stored[key].read(box)), part)
            warn_of_long_integers(field.values, packing.unpacked_dtype)
            return with_errors(field, errors and stored[errors.key], box, options)

    return Source(layout, lambda frames: load_box(layout.index(frames)), True, load_box)


def _with_inherited_markers(variable: Variable) -> Variable:
    """Give a variable that states no marker of gaps that of its group, or else of its file."""
    if stated_markers(variable.attrs) or LAYER_MARK.keys() <= variable.attrs.keys():
        return variable
    for group in (variable.group, ""):
        if markers := stated_markers(variable.groups.get(group, {})):
            return replace(variable, attrs={**variable.attrs, "missing_value": np.array(markers)})
    return variable


def _attributes(variable: Variable, variables: Variables, packing: Packing) -> dict[str, Any]:
    """Return the attributes of the unpacked values, with the map projection and flag values."""
    attrs = descriptive_attrs(variable.attrs)
    if packing.codes:
        attrs["flag_values"] = packing.unpacked_codes
    if mappings := referenced_variables(variable, "grid_mapping", variables):
        attrs[CRS_ATTR] = descriptive_attrs(mappings[0].attrs)
    return attrs


def _sample(variable: Variable) -> np.ndarray:
    """Read stored values from a box at the middle of the array."""
    sizes = list(variable.shape)
    while math.prod(sizes) > _SAMPLE_CELLS:
        sizes[sizes.index(max(sizes))] //= 2
    pairs = zip(variable.shape, sizes, strict=True)
    return variable.read(tuple(slice((all_ - n) // 2, (all_ + n) // 2) for all_, n in pairs))


def _refuse_ragged(path: Path, variable: Variable, variables: Variables) -> None:
    """Refuse a ragged array (CF 9.3), whose stations would be filled as one long series."""
    dimensions = {posixpath.basename(name) for name in variable.dimensions}
    for item in variables.values():
        indexed = "instance_dimension" in item.attrs and item.dimensions == variable.dimensions[:1]
        counted = str(item.attrs.get("sample_dimension")) in dimensions and item.shape != (1,)
        if indexed or counted:
            raise DataError(
                f"{path}: {variable.key} is a ragged array, in which {item.key} tells the stations "
                "apart. Save it as a table with a column of stations, or as (time, station)."
            )


def errors_of(variable: Variable, variables: Variables) -> Variable | None:
    """Find the observations' standard errors: tecfill's layer, a CF ancillary, or `dtec`."""
    found = [v for key, v in variables.items() if key == f"{variable.key}_{ERRORS_LAYER}"]
    found += [
        v
        for v in referenced_variables(variable, "ancillary_variables", variables)
        if str(v.attrs.get("standard_name")).endswith("standard_error")
    ]
    for errors in found + _dtec_beside(variable, variables):
        units = [str(v.attrs.get("units", "")) for v in (variable, errors)]
        pairs = zip(errors.dimensions, variable.dimensions, strict=False)
        same_cells = errors.shape == variable.shape and all(a == b or not a for a, b in pairs)
        if same_cells and errors.is_numeric and ("" in units or same_units(*units)):
            return errors
    return None


def _dtec_beside(variable: Variable, variables: Variables) -> list[Variable]:
    if variable.name.lower() != "tec":
        return []
    return [v for v in variables.values() if (v.group, v.name.lower()) == (variable.group, "dtec")]


def with_errors(field: Field, errors: Variable | None, index: Any, options: ReadOptions) -> Field:
    """Attach the standard errors at `index`. Those not above zero are codes, and become NaN."""
    if errors is None:
        return field
    packing = Packing.of(errors.dtype, errors.attrs, options.missing_values)
    values = packing.unpack(np.array(errors.read(index)))
    values /= float(np.ravel(errors.attrs.get("standard_error_multiplier", 1))[0]) or 1  # CF app. C
    return replace(field, errors=np.where((values > 0) & ~np.isnan(field.values), values, np.nan))


def _settled(
    axes: Sequence[Axis], recorded: list[str], is_one_instant: bool, options: ReadOptions
) -> tuple[Axis, ...]:
    """Apply `--axes`, else the roles that tecfill recorded in the file, else guess them.

    A file with a scalar time holds one instant, so none of its axes is guessed to be time.
    """
    if options.axes is None and len(recorded) == len(axes) and set(recorded) <= set(Role):
        pairs = zip(axes, recorded, strict=True)
        return tuple(replace(axis, role=Role(word)) for axis, word in pairs)
    settled = settle_roles(axes, options.axes)
    if not is_one_instant:
        return settled
    return tuple(
        replace(axis, role=Role.SPACE) if axis.guessed and axis.role is Role.TIME else axis
        for axis in settled
    )


def choose_planes(path: Path, variables: Variables, wanted: str | None) -> list[Variable]:
    """Return the variable that `--var` names, the file's only field, or a video's planes.

    If the choice is ambiguous, the error lists the candidates.
    """
    arrays = [variable for variable in variables.values() if variable.is_numeric and variable.shape]
    if not arrays and (tables := [v.key for v in variables.values() if v.dtype.names and v.shape]):
        raise DataError(
            f"{path} holds only compound tables, such as {tables[0]}, and no array. Export the "
            "columns that you need as CSV, or ask Madrigal for its array layout or NetCDF."
        )
    if not arrays:
        raise DataError(
            f"{path} holds no array of real numbers for --var to choose. Check the step that "
            "wrote it."
        )
    found = _candidates(arrays, variables) if wanted is None else _named(arrays, wanted)
    if len(found) == 1:
        return found
    planes = str(found[0].attrs.get(PLANES_ATTR, "")).split() if found else []
    if planes and sorted(planes) == sorted(variable.key for variable in found):
        return [variables[name] for name in planes]
    problem = "holds several arrays" if found else f"has no numeric array {wanted!r}"
    listed = [
        f"{v.key} ({f'{radar.quantity_of(v)} {shape_text(v.shape)}'.strip()})"
        for v in found or arrays
    ]
    more = f" and {len(listed) - 30} more" if len(listed) > 30 else ""
    raise DataError(f"{path} {problem}. Choose one with --var: {', '.join(listed[:30])}{more}.")


def _named(arrays: list[Variable], wanted: str) -> list[Variable]:
    """Match `wanted` by path, else by name, else by either or a radar's quantity in any case."""
    wanted = wanted.strip("/")
    return (
        [array for array in arrays if array.key == wanted]
        or [array for array in arrays if array.name == wanted]
        or [array for array in arrays if f"/{array.key}".lower().endswith(f"/{wanted.lower()}")]
        or [array for array in arrays if radar.quantity_of(array).lower() == wanted.lower()]
    )


def _candidates(arrays: list[Variable], variables: Variables) -> list[Variable]:
    """Return the arrays with the most axes, leaving out coordinates, flags and ancillaries."""
    auxiliary = set()
    for variable in variables.values():
        auxiliary |= {
            v.key for key in REFERENCE_ATTRS for v in referenced_variables(variable, key, variables)
        }
        auxiliary |= {*(f"{variable.key}_{key}" for key in ("flag", *LAYERS)), *variable.scales}
        auxiliary |= {errors.key for errors in _dtec_beside(variable, variables)}
        if istp.is_support(variable) or re.search(r"/quality\d+/data$", variable.key):
            auxiliary.add(variable.key)
    free = [array for array in arrays if array.key not in auxiliary]
    data = [a for a in free if a.stated_role not in (Role.TIME, Role.LATITUDE, Role.LONGITUDE)]
    measured = [
        array
        for array in data
        if "flag_meanings" not in array.attrs
        or is_quantity(array.attrs)
        or "scale_factor" in array.attrs
    ]
    fields = measured or data or free or arrays
    ranks = [(sum(size > 1 for size in array.shape), len(array.shape)) for array in fields]
    return [array for array, rank in zip(fields, ranks, strict=True) if rank == max(ranks)]
