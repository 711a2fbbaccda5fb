"""Read and write plain HDF5. Coordinates are dimension scales, or vectors named like `lat`."""

from __future__ import annotations

import posixpath
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tecfill.axis import Role
from tecfill.errors import warn
from tecfill.field import Origin
from tecfill.formats.cf import hdf5_file, istp, netcdf
from tecfill.formats.cf.catalogue import Variable, Variables
from tecfill.formats.cf.coordinates import place_vectors
from tecfill.formats.cf.hdf5_file import opened
from tecfill.formats.cf.variables import choose_planes, open_variable
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions, Source
from tecfill.roles import stated_role

_SUFFIXES = (".h5", ".hdf5", ".he5", ".hdf")


def sniff(path: Path, head: bytes) -> bool:
    """Accept any HDF5 file. The registry tries the formats built on HDF5 first."""
    return hdf5_file.is_hdf5(head)


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the dataset that `--var` names, or the only one that can be the field."""
    with opened(path) as stored:
        variables = istp.in_cf_terms(stored)
        chosen = choose_planes(path, variables, options.var)
        planes = [with_inferred_scales(path, plane, variables, options.axes) for plane in chosen]
        origin = Origin(path, "hdf5")
        return [open_variable(origin, opened, plane, variables, options) for plane in planes]


def write(path: Path, products: Sequence[Product]) -> None:
    """Write HDF5, through the NetCDF library if the input was NetCDF 4 with an HDF5 extension."""
    origin = products[0].layout.origin
    if origin and origin.format == "netcdf" and origin.path.suffix.lower() in _SUFFIXES:
        netcdf.write(path, products, "NETCDF4")
    else:
        from tecfill.formats.cf.hdf5_output import write_hdf5

        write_hdf5(path, products)


def with_inferred_scales(
    path: Path, variable: Variable, variables: Variables, words: Sequence[str] | None
) -> Variable:
    """Give each axis without a dimension scale a coordinate, chosen by length and name.

    The candidates are vectors whose names state a role; the one in the nearest group wins.
    """
    vectors = sorted(
        (v for v in variables.values() if v.role and _may_be_coordinate(v, variable, variables)),
        key=lambda v: (
            -len(posixpath.commonpath([f"/{v.group}", f"/{variable.group}"])),
            [*Role, None].index(v.role),
            [-ord(letter) for letter in v.name.lower()],  # z, y, x
        ),
    )
    scales = list(variable.scales)
    for index, size in enumerate(variable.shape):
        word = words[index] if words and index < len(words) else variable.dimensions[index]
        wanted = stated_role(posixpath.basename(word), {})
        fitting = [v for v in vectors if v.shape == (size,) and wanted in (None, v.role)]
        if variable.shape.count(size) == 1 and place_vectors(fitting):  # these locate stations
            fitting = [v for v in fitting if v.role not in (Role.LATITUDE, Role.LONGITUDE)]
        fitting.sort(key=lambda v: v.name.lower() != word.lower())
        if fitting and not scales[index]:
            chosen = fitting[0]
            scales[index] = chosen.key
            if not wanted and size > 1 and variable.shape[index:].count(size) > 1:
                warn(
                    f"{path}: {variable.key} has several axes of length {size}, and the first is "
                    f"taken to be {chosen.key}. Say otherwise with --axes."
                )
            several = chosen.role in (Role.SPACE, Role.UNORDERED)
            vectors = [v for v in vectors if v is not chosen and (several or v.role != chosen.role)]
    return replace(variable, scales=tuple(scales))


def _may_be_coordinate(vector: Variable, variable: Variable, variables: Variables) -> bool:
    """Return whether a vector may be a coordinate of `variable`.

    It may not if it lies in a sibling group and belongs to that group's own arrays.
    """
    if vector.key in (variable.key, *variable.scales):
        return False
    if not vector.group or f"{variable.group}/".startswith(f"{vector.group}/"):
        return True
    beside = [v for v in variables.values() if v.group == vector.group and v is not vector]
    return not any(v.name == variable.name or vector.key in v.scales for v in beside)
