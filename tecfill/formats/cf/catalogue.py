"""A common description of the arrays in a NetCDF, HDF5, Zarr or GRIB file: its catalogue."""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tecfill.axis import Role
from tecfill.calendars import unit_seconds
from tecfill.roles import stated_role

# Attributes whose words are the names of other variables.
REFERENCE_ATTRS = (
    *("ancillary_variables", "bounds", "cell_measures"),
    *("climatology", "coordinates", "grid_mapping"),
)
ROLES_ATTR = "axis_roles"
PLANES_ATTR = "planes"  # on each plane of a video: the names of all its planes
LAYER_MARK = {"created_by": "tecfill"}


@dataclass(frozen=True, eq=False)
class Variable:
    """An array in an open file. `read(index)` gives its values as stored.

    `key` is its path, with no leading slash. `dimensions` identify its axes within the file, and
    `scales` are the keys of their coordinate variables; either is "" where there is none.
    `groups` has the attributes of each group of the file by its path, the root's under "".
    """

    key: str
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]
    dimensions: tuple[str, ...]
    scales: tuple[str, ...]
    read: Callable[[Any], np.ndarray]
    groups: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The last component of the variable's path."""
        return posixpath.basename(self.key)

    @property
    def group(self) -> str:
        """The path of the variable's group, which is "" for the root."""
        return posixpath.dirname(self.key)

    @property
    def is_numeric(self) -> bool:
        """True if the variable holds booleans, integers or floats."""
        return self.dtype.kind in "biuf"

    @property
    def is_vector(self) -> bool:
        """True if the variable has one axis, or is classic NetCDF's array of strings."""
        return len(self.shape) == 1 or (len(self.shape) == 2 and self.dtype == "S1")

    @property
    def role(self) -> Role | None:
        """The role that the variable would give an axis as its coordinate, if it is 1-D."""
        return self.stated_role if len(self.shape) == 1 else None

    @property
    def stated_role(self) -> Role | None:
        """The role that the variable's name and attributes state.

        A variable named `t` counts as a temperature unless its shape and units suit a time.
        """
        units = str(self.attrs.get("units", ""))
        unlike_time = len(self.shape) > 1 or (units and unit_seconds(units) is None)
        is_data = self.name.lower() == "t" and unlike_time and self.key not in self.dimensions
        return stated_role("" if is_data else self.name, self.attrs)

    def is_layer_of(self, other: Variable) -> bool:
        """Return whether tecfill wrote this variable as a layer of `other`, such as its flags."""
        marked = all(str(self.attrs.get(key)) == value for key, value in LAYER_MARK.items())
        return marked and self.key.startswith(f"{other.key}_")


Variables = Mapping[str, Variable]
Opener = Callable[[Path], AbstractContextManager[Variables]]


def referenced_variables(
    variable: Variable, attribute: str, variables: Variables
) -> list[Variable]:
    """Return the variables that an attribute names, by path or in the nearest group (CF 2.7)."""
    found = []
    for word in str(variable.attrs.get(attribute, "")).split():
        name, groups = word.removesuffix(":") if attribute == "grid_mapping" else word, []
        for group in (Path(variable.group), *Path(variable.group).parents):
            groups.append(posixpath.normpath(posixpath.join("/", group, name)).lstrip("/"))
        found += [variables[key] for key in groups if key in variables][:1]
    return found


def decoded_text(value: Any) -> Any:
    """Decode an attribute's bytes to text, and unwrap an array that holds a single string.

    The formats do not state the encoding. Text that is not UTF-8 is usually Latin-1.
    """
    if isinstance(value, str):
        return decoded_text(value.encode("utf-8", "surrogateescape"))
    if isinstance(value, bytes):
        try:
            return value.decode().rstrip("\0")
        except UnicodeDecodeError:
            return value.decode("latin-1").rstrip("\0")
    if isinstance(value, np.ndarray) and value.dtype.kind in "OSU":
        items = [decoded_text(item) for item in value.ravel().tolist()]
        if all(isinstance(item, str) for item in items):
            return items[0] if len(items) == 1 else items
    return value
